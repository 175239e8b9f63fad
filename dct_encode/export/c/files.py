"""`to_c`: put the runtime and a network's tables together in two files, and say what they need."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ...atomic_files import write_atomically
from ...data.batches import Batches
from ...encoding.base import kind_name
from ...encoding.units import deferred_checks
from ...layers.integer import IntegerWeights
from ...layers.kind import is_weighted
from ...layers.weighted import apply_weights
from ...network import graph
from ...network.graph import INPUT, Node
from ...network.module import (
    SpikingNetwork,
    config_of,
    example_spikes,
    is_phase_coded,
    no_spikes,
    nodes_of,
    require_network,
    require_no_hooks,
    sample_inputs,
)
from ...network.readout import without_last_log_softmax
from ...neuron.base import Neuron
from ...torch_utils.internals import calibrating
from ...torch_utils.modules import deep_copy
from .inputs import encoder_in_c
from .interface import class_names, header_and_source, input_order
from .layers import Layers
from .lowering import lowered
from .source import Tables, runtime_file, without_unused

HEADERS = ("limits", "math", "stdint", "string")
MARK = "/* Written by dct_encode, which replaces it only while the rest has the SHA-256 {}. */\n"
COUNTED_IMAGES = 64
# Allowances for what the compiler decides, above what gcc -O2 takes on a Cortex-M7.
CODE_BYTES = 8192
BYTES_PER_NODE = 192
STACK_BYTES = 2048


@dataclass(frozen=True)
class CReport:
    """What `to_c` wrote, and what it needs on a 32-bit microcontroller. `print` gives a summary.

    Attributes:
        files: The header and the source.
        flash: Bytes of tables and code, without libm.
        ram: Bytes of static buffers and stack, and of one stream's state.
        additions: Of weights, for one image or one step of a stream. It is the mean over any images that were given,
            and otherwise the most possible.
        is_worst_case: Whether no images were given.

    Examples:
        >>> dct_encode.export.to_c(dct_encode.quantize(net, images), tmp_path).flash < 50_000
        True
    """

    files: tuple[Path, Path]
    flash: int
    ram: int
    additions: int
    is_worst_case: bool = False

    def __str__(self) -> str:
        memory = f"{self.flash / 1e3:,.1f} kB of flash, {self.ram / 1e3:,.1f} kB of RAM"
        if self.is_worst_case:
            return f"{memory}, at most {self.additions:,} additions (the worst case; pass images= for the usual number)"
        return f"{memory}, {self.additions:,} additions"


@calibrating()
def to_c(
    net: SpikingNetwork, folder: str | os.PathLike[str], name: str = "net", *, images: Batches | None = None
) -> CReport:
    """Write `<name>.h` and `<name>.c`: C99 from an input to a class, in integers after the encoder.

    The header spells out the input's order: that of the tensor, with any channels moved last. A network whose steps
    follow its input's length gets a streaming interface: reset a state, push samples, and read the logits so far.

    Args:
        net: From `quantize`, and rate-coded. The C takes images of the size that it was quantised on.
        folder: It is made if need be. A file that `to_c` did not write, or that was edited, is never replaced.
        name: A C identifier, with which every name in the header begins.
        images: Typical ones, on which the additions are counted.

    Examples:
        >>> report = to_c(dct_encode.quantize(net, images), tmp_path, name="eye")
        >>> [file.name for file in report.files]
        ['eye.h', 'eye.c']
    """
    _require_exportable(net, name)
    net = deep_copy(net).cpu().eval()
    config = config_of(net)
    assert config.input_size
    shape = tuple(config.input_size.shape)
    order = input_order(net, shape)
    own = without_last_log_softmax(nodes_of(net))
    tables = Tables()
    with torch.device("cpu"):
        encoder = encoder_in_c(net, order, tables)
        spikes = no_spikes(net, shape)
        shapes = graph.shapes_in(own, spikes)
        nodes = lowered(own, shapes, order.is_stream)
        layers = Layers(nodes, shapes, net.latency, config.reduction, tables)
    steps = net.latency or 1  # A stream's layers take one step in a call.
    inputs = [None] if images is None else _spikes_of_each(net, images)
    additions = round(sum(_additions(nodes, shapes, layers, each) for each in inputs) * steps / len(inputs))

    parts = [
        "\n".join(f"#include <{each}.h>" for each in HEADERS),
        layers.constants(),
        encoder.constants,
        *tables.definitions,
        runtime_file("layers.c"),
        *layers.definitions(),
    ]
    output_shape = shapes[own[-1].name][1:]
    outputs = output_shape.numel()
    classes = class_names(net, output_shape)
    last: Any = own[-1].layer
    sizes: dict[str, float] = {"SPIKES": spikes.shape[2:].numel(), "OUTPUTS": outputs}
    sizes |= {"NEURON_STATE": max(1, layers.state_size)} if order.is_stream else {"STEPS": steps}
    sizes["LOGIT_SCALE"] = last.factor / (steps if config.reduction == "mean" else 1)
    header, source = header_and_source(name, "\n\n".join(parts), sizes, order, classes, encoder)
    source, used = without_unused(source)

    files = Path(folder).expanduser() / f"{name}.h", Path(folder).expanduser() / f"{name}.c"
    _write({files[1]: source, files[0]: header})
    flash = sum(size for table, size in tables.bytes.items() if table in used)
    flash += sum(5 + len(each.encode()) for each in classes) + CODE_BYTES + BYTES_PER_NODE * len(nodes)
    ram = sum(size for array, size in {**encoder.ram, **layers.ram()}.items() if array in used)
    ram += steps * spikes.shape[2:].numel() + 4 * outputs + STACK_BYTES
    ram += 16 + 12 * outputs + 4 * layers.state_size + encoder.state_bytes if order.is_stream else 0
    return CReport(files, flash, ram, additions, images is None)


def _require_exportable(net: SpikingNetwork, name: str) -> None:
    require_network(net, "to_c")
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) or name.lower() in HEADERS:
        raise ValueError(
            f"name begins C identifiers and a header's name, so {name!r} cannot serve. "
            'Use ASCII letters, digits and _, as in "eye".'
        )
    if is_phase_coded(net):
        raise ValueError('to_c takes no phase-coded network. Convert with recipe="calibrated", and quantize that.')
    if not config_of(net).input_size or not all(
        isinstance(each, IntegerWeights) for each in net.layers if is_weighted(each)
    ):
        raise ValueError("to_c takes no float network. Pass dct_encode.quantize(net, images).")
    if not kind_name(net.encoder):
        raise ValueError(f"to_c takes no encoder of type {type(net.encoder).__name__}. Give it one of this library's.")
    require_no_hooks(net, "export")


def _spikes_of_each(net: SpikingNetwork, images: Batches) -> list[Tensor]:
    samples = sample_inputs(net, images, COUNTED_IMAGES)
    example_spikes(net, samples)  # It checks the units of all.
    with deferred_checks():
        return [example_spikes(net, sample[None]) for sample in samples]


def _additions(nodes: list[Node], shapes: dict[str, Any], layers: Layers, spikes: Tensor | None) -> float:
    """In a step, on average. Each input that is not 0 adds a row of weights. Without spikes, none is 0."""
    values = {} if spikes is None else {INPUT: spikes} | {node.name: x for node, x in graph.walk(nodes, spikes, {})}

    def events(name: str) -> Tensor:
        return (values[name].ne(0) if values else torch.ones(1, 1, *shapes[name][1:], device="cpu")).double().mean(0)

    total = 0.0
    for name, layer, (source, *_) in nodes:
        if is_weighted(layer):
            ones = torch.ones_like(layer.get_parameter("weight"), dtype=torch.float64)
            total += layers.uses[name] * float(apply_weights(layer, events(source), ones, None).sum())
        elif isinstance(layer, Neuron):
            total += layer.recurrent_operations(shapes[name][1:]) * float(events(name).mean())
    return total


def _write(texts: dict[Path, str]) -> None:
    for path in filter(os.path.lexists, texts):
        mark, _, rest = (path.read_text("ascii", "replace") if path.is_file() else "").partition("\n")
        if f"{mark}\n" != _mark(rest):
            raise FileExistsError(
                f"{path} was not written by to_c, or was edited since, so nothing was written. Move it, or choose "
                "another folder or name."
            )
    next(iter(texts)).parent.mkdir(parents=True, exist_ok=True)
    write_atomically({path: (_mark(text) + text).encode() for path, text in texts.items()})


def _mark(text: str) -> str:
    return MARK.format(hashlib.sha256(text.encode()).hexdigest()[:16])
