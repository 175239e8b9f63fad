"""Read an ANN's graph from one run, and check the reading against the ANN."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..checks import Refusals
from ..layers.activation import BOUNDED, ClippedReLU, QuantizedReLU, RateActivation, clipping
from ..layers.kind import is_weighted
from ..layers.operations import ONLY_PHASE, Operation
from ..layers.shape import Pack
from ..network import graph
from ..network.graph import InputSize, Node
from ..network.readout import Readout, after_last_weights, as_last_function, as_outputs, nesting_of, unpack
from ..neuron.qcfs import QCFS
from ..torch_utils.modules import tensors_in
from .recorder import Recorder
from .sizing import follow_sizes, sizes_read_by, with_sizes

# Loose enough for TF32 convolutions; a misread graph is off by far more.
TOLERANCE = 1e-2
FINEST_LEVELS = 2**22
DETECTORS = (
    "A detector resizes each image and picks boxes by their scores, which spikes cannot do. Convert what lies between, "
    "such as a module that returns model.head(list(model.backbone(x).values())), and do the rest outside."
)


class Traced(NamedTuple):
    """An ANN's nodes, what follows the average over the steps, and which sizes they take."""

    nodes: list[Node]
    readout: Readout | None
    size: InputSize


def trace(ann: nn.Module, example: Tensor, recipe: str = "calibrated") -> Traced:
    """The ANN as nodes with copies of its weights. `ann` must be in eval mode, and `example` hold several samples.

    Only the phase-coded recipe takes norms, attention and the like.
    """
    recorder = Recorder()
    returned = recorder.run(ann, example.clone())
    results, readout = _outputs(recorder, returned)
    nodes = [node._replace(inputs=(*node.inputs, *sizes_read_by(node))) for node in recorder.nodes]
    nodes = graph.needed_for(nodes, {*results, *recorder.escapes})
    for node in nodes:
        node.layer.requires_grad_()  # Also where the ANN was frozen for inference.
    _require_convertible(ann, nodes, recorder, recipe)
    if len(results) > 1:
        nodes.append(Node(":outputs", Pack(), tuple(results)))

    def agrees(candidate: list[Node], images: Tensor) -> bool | None:
        with _without_rounding(ann, *(node.layer for node in candidate)):
            return _agrees(ann, candidate, readout, images)

    # Another batch size, which the graph must not depend on.
    if not agrees(with_sizes(nodes, recorder, lambda name, axis: False), example[1:]):
        raise ValueError(
            f"The traced graph of {type(ann).__name__} does not give the model's own output. Remove its forward "
            "hooks and randomness, anything that mixes samples or moves the batch axis, and any in-place change of a "
            "view of a tensor."
        )
    sized = follow_sizes(nodes, recorder, example, agrees)
    nodes = _with_exact_clamps(graph.needed_for(sized.nodes, {nodes[-1].name}))
    size = InputSize(tuple(example.shape[1:]), sized.fixed, sized.conditions)
    is_plain = readout["nesting"] == 0 and not readout["outputs"][0]["last"]
    return Traced(nodes, None if is_plain else readout, size)


def output_functions(nodes: list[Node]) -> set[str]:
    """The activations that give the output its range, or follow one. Neurons in their place would leave that range."""
    late = after_last_weights(nodes)
    reached: set[str] = set()
    for node in nodes:
        bounded = isinstance(node.layer, RateActivation) and node.layer.name in BOUNDED
        if node.name in late and (bounded or not reached.isdisjoint(node.value_inputs)):
            reached.add(node.name)
    return reached


def _with_exact_clamps(nodes: list[Node]) -> list[Node]:
    """A last `clamp(0, 1)` gives the output its range too. ReLU6 is an ordinary activation."""
    late = after_last_weights(nodes)
    return [
        node._replace(layer=clipping(0, node.layer.ceiling))
        if node.name in late and type(node.layer) is ClippedReLU and node.layer.ceiling not in (None, 6)
        else node
        for node in nodes
    ]


def _outputs(recorder: Recorder, returned: Any) -> tuple[list[str], Readout]:
    """The nodes that give the outputs before any last function, and how to get from those to what was `returned`."""
    by_name = {node.name: node for node in recorder.nodes}
    results: list[str] = []
    outputs: list[dict[str, Any]] = []

    def note(value: Any) -> int:
        name = recorder.name_of(value)
        if name is None and isinstance(value, Tensor) and recorder.blockers:
            first = next(iter(recorder.blockers))
            raise ValueError(
                f"Cannot follow the input past '{first}' ({recorder.operations[first]}): the model takes its batch "
                f"apart, or copies values into a new tensor. {DETECTORS}"
            )
        if name is None:
            raise ValueError(
                f"The model must return tensors that follow from its input, alone or in tuples, lists or dicts, but "
                f"returns {value!r:.60}. Wrap it in a module that picks them out."
            )
        layer = by_name[name].layer if name in by_name else None
        last = as_last_function(layer)
        results.append(by_name[name].inputs[0] if last else name)
        outputs.append({"last": last})
        return len(results) - 1

    return results, {"nesting": nesting_of(returned, note), "outputs": outputs}


def needing_totals(nodes: list[Node]) -> set[str]:
    """The nodes that only the phase-coded recipe takes."""
    late = after_last_weights(nodes)
    softmaxes = {name for name, layer, _ in nodes if isinstance(layer, RateActivation) and "softmax" in layer.name}
    return {name for name, layer, _ in nodes if isinstance(layer, Operation)} | (softmaxes - late)


def has_qcfs(nodes: list[Node]) -> bool:
    """Whether the ANN was trained for rate coding."""
    return any(isinstance(node.layer, QuantizedReLU) for node in nodes)


def _require_convertible(ann: nn.Module, nodes: list[Node], recorder: Recorder, recipe: str) -> None:
    """Name every operation that is in the way, grouped by its hint."""
    may_be_phase = recipe == "phase" or (recipe == "auto" and not has_qcfs(nodes))
    only_phase = needing_totals([node for node in nodes if node.name not in recorder.blockers])
    refusals = Refusals()
    for node in nodes:
        hint = ONLY_PHASE if node.name in only_phase and not may_be_phase else recorder.blockers.get(node.name)
        if recipe == "phase" and isinstance(node.layer, QuantizedReLU):
            hint = 'QCFS stands for spikes of equal weight. Use recipe="calibrated", which maps it exactly.'
        if hint:
            refusals.add(node.name, recorder.operations[node.name], hint)
    refusals.raise_if_any("Cannot convert")
    if not any(is_weighted(node.layer) for node in nodes):
        raise ValueError(f"{type(ann).__name__} has no convolution or linear layer, so there is nothing to convert.")


@contextmanager
def _without_rounding(*modules: nn.Module) -> Iterator[None]:
    """A rounding tie in a `QCFS` would grow from layer to layer, and look like a misread graph."""
    levels = {part: part.levels for module in modules for part in module.modules() if isinstance(part, QCFS)}
    for activation in levels:
        activation.levels = FINEST_LEVELS
    try:
        yield
    finally:
        for activation, own in levels.items():
            activation.levels = own


def _agrees(ann: nn.Module, nodes: list[Node], readout: Readout, images: Tensor) -> bool | None:
    """Whether the nodes give the ANN's output; None if the ANN does not take the images."""
    try:
        expected = tensors_in(ann(images.clone()))
    except Exception:  # A model may refuse a size in any way.
        return None
    try:
        outputs = [output[0] for output in as_outputs(graph.run(nodes, images[None]))]
    except (RuntimeError, IndexError, ZeroDivisionError):
        outputs = []
    if not all(each.shape[:1] == images.shape[:1] for each in expected):  # `view(-1, 400)` at another size.
        return None
    found = tensors_in(unpack(readout, outputs, finish=True)) if outputs else []
    return [each.shape for each in found] == [each.shape for each in expected] and not any(
        (ours - theirs).abs().max() > TOLERANCE * theirs.abs().max()
        for ours, theirs in zip(found, expected, strict=True)
    )
