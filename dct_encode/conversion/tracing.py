"""Read an ANN's graph with torch.fx, and check the reading against the ANN."""

from __future__ import annotations

from typing import Any

from torch import Tensor, fx, nn

from ..layers import Add, Affine, is_weighted
from ..layers.activation import Rectifier
from ..layers.reading import Call, UnfaithfulError, read_function, read_module
from ..network import graph
from ..network.graph import INPUT, Node

SHAPE_QUERIES = ("size", "dim", "numel", "getattr")
# Loose enough for TF32 convolutions; a misread graph is off by far more.
TOLERANCE = 1e-2


def trace(ann: nn.Module, example: Tensor) -> list[Node]:
    """The ANN as nodes with copies of its weights. `ann` must be in eval mode, and ours to change."""
    # A bare layer has no graph of its own.
    root = nn.Sequential(ann) if fx.Tracer().is_leaf_module(ann, "") else ann
    try:
        traced = fx.symbolic_trace(root)
    except Exception as error:
        raise ValueError(
            f"torch.fx cannot trace {type(ann).__name__}: {error}. Its forward must not branch or loop on a "
            "tensor's values or size, and must use x.size(0) in place of len(x)."
        ) from error
    reader = _Reader(traced)
    reader.run(example.clone())
    nodes = reader.needed_nodes()
    if not any(is_weighted(node.layer) for node in nodes):
        raise ValueError(f"{type(ann).__name__} has no convolution or linear layer, so there is nothing to convert.")
    for node in nodes[:-1]:
        if isinstance(node.layer, nn.LogSoftmax):
            raise ValueError(f"Cannot convert '{node.name}' (log_softmax). It may only be the model's last operation.")
    expected, found = ann(example.clone()), graph.run(nodes, example[None], {})[0][0]
    if found.shape != expected.shape or (found - expected).abs().max() > TOLERANCE * expected.abs().max():
        raise ValueError(
            f"The traced graph of {type(ann).__name__} does not give the model's own output. Remove its forward "
            "hooks and randomness, and any in-place change of a tensor that has a second name."
        )
    return nodes


class _Reader(fx.Interpreter):
    """Runs the graph on an example, so that sizes are plain numbers, and notes a layer for each operation."""

    def __init__(self, traced: fx.GraphModule) -> None:
        super().__init__(traced, garbage_collect_values=False)
        self.extra_traceback = False
        self.nodes: list[Node] = []
        self.names: dict[fx.Node, str] = {}  # Of the values that depend on the image.
        self.result = INPUT

    def run_node(self, n: fx.Node) -> Any:
        result = super().run_node(n)
        sources: list[fx.Node] = []
        fx.map_arg((n.args, n.kwargs), lambda each: sources.append(each) if each in self.names else None)
        if n.op == "placeholder" and not self.names:
            self.names[n] = INPUT
        elif n.op == "output":
            if not isinstance(result, Tensor) or not sources:
                raise ValueError("The model must return one tensor of logits. Wrap it in a module that picks them out.")
            self.result = self.names[sources[0]]
        elif sources and (isinstance(result, Tensor) or _operation(n) not in SHAPE_QUERIES):
            self._note(n, sources, result)
        return result

    def needed_nodes(self) -> list[Node]:
        """The nodes that the output depends on."""
        needed = {self.result}
        for node in reversed(self.nodes):
            if node.name in needed:
                needed.update(node.inputs)
        return [node for node in self.nodes if node.name in needed]

    def _note(self, n: fx.Node, sources: list[fx.Node], result: Any) -> None:
        call = Call(_operation(n), [self.env[source] for source in sources], result)
        module = self.submodules[str(n.target)] if n.op == "call_module" else None
        name = self._name(n)
        try:
            if module is not None:
                layer = read_module(call, module)
            else:
                layer = read_function(call, *self.fetch_args_kwargs_from_env(n))
        except UnfaithfulError as error:
            kind = _operation(n) if module is None else type(module).__name__
            raise ValueError(f"Cannot convert '{name}' ({kind}): it has no faithful spiking form. {error}") from None
        if layer is None:
            self.names[n] = self.names[sources[0]]
            return
        self.nodes.append(Node(name, layer.eval(), tuple(self.names[source] for source in sources)))
        self.names[n] = name
        if isinstance(layer, Rectifier | Add | Affine):
            # After an in-place operation, every earlier name of that tensor means the new value.
            self.names.update({earlier: name for earlier in self.names if self.env.get(earlier) is result})

    def _name(self, n: fx.Node) -> str:
        parents = [path.split("@")[0] for path in n.meta.get("nn_module_stack", {})]
        stem = str(n.target) if n.op == "call_module" else ".".join([*parents[-1:], _operation(n)])
        taken = {INPUT, *(node.name for node in self.nodes)}
        name, use = stem, 1
        while name in taken:
            use += 1
            name = f"{stem}#{use}"
        return name


def _operation(n: fx.Node) -> str:
    return n.target if isinstance(n.target, str) else getattr(n.target, "__name__", repr(n.target))
