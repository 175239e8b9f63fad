"""Refuse a description that no network has, quickly and before anything runs. docs/file-format.md lists the limits."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..checks import one_of
from ..data.preprocessing import Preprocessing
from ..encoding.encoder import DCTEncoder, settings_of
from ..layers.kind import kind_of
from ..layers.shape import Pack
from . import graph
from .graph import INPUT, Node, conditions_hold
from .module import SpikingNetwork, config_of, no_spikes, nodes_of
from .readout import LAST_FUNCTIONS, unpack

MAX_NODES = 2**14
MAX_CHARACTERS = 2**23
MAX_OPTION = 2**24  # Of a side, stride, padding or the like.
MAX_BLOCK = 2**16  # Values in one of the encoder's blocks. Its basis has the square of that.
MAX_IMAGE = 2**30
MAX_AXES = 16


def _at_least(minimum: int, optional: bool = False) -> Callable[[Any], bool]:
    def holds(value: Any) -> bool:
        if isinstance(value, tuple | list):
            return all(map(holds, value))
        return (optional and value is None) or (type(value) is int and minimum <= value <= MAX_OPTION)

    return holds


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


_RULES: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(("kernel_size", "dilation", "groups", "upscale_factor", "downscale_factor", "dims"), _at_least(1)),
    **dict.fromkeys(("stride", "output_size"), _at_least(1, optional=True)),
    **dict.fromkeys(("output_padding", "order"), _at_least(0)),
    **dict.fromkeys(("pad", "dim", "start_dim", "end_dim"), _at_least(-MAX_OPTION)),
    **dict.fromkeys(("value", "factor", "p", "leak", "gamma"), _is_number),
    "padding": lambda value: value in ("same", "valid") or _at_least(0)(value),
    "divisor_override": lambda value: value is None or (type(value) is int and value != 0),
    "gate": lambda value: value in (None, 0, 1),
}


def types_of(tensors: dict[str, Tensor]) -> dict[str, str]:
    """Each tensor's dtype and shape, as in "float32[64, 3]"."""
    return {key: f"{str(each.dtype).removeprefix('torch.')}{list(each.shape)}" for key, each in sorted(tensors.items())}


def check_description(network: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """What can be told before the layers are built."""
    if not 0 < len(network["nodes"]) <= MAX_NODES:
        raise ValueError(f"it has {len(network['nodes']):,} nodes, where 1 to {MAX_NODES:,} are allowed")
    if type(network["image_ndim"]) is not int or not 2 <= network["image_ndim"] <= MAX_AXES:
        raise ValueError(f"its input has {network['image_ndim']!r:.20} axes")
    if type(network.get("min_steps", 1)) is not int:
        raise ValueError("min_steps is not an integer")
    if changed := tensors.keys() ^ set(network.get("tensors", tensors)):
        raise ValueError(f"tensors are missing or unexpected: {sorted(changed)!s:.200}")
    for key, found in types_of(tensors).items():
        if (saved := network["types"][key]) != found:
            raise ValueError(f"the tensor {key!r:.80} was saved as {saved!s:.80}, but is labelled {found}")
    known = {INPUT}
    for entry in network["nodes"]:
        name = entry["name"]
        if not isinstance(name, str) or name in known or not entry["inputs"] or not known.issuperset(entry["inputs"]):
            raise ValueError(f"node {name!r:.80} must have a name of its own, and inputs that come before it")
        known.add(name)
        for option, value in entry["options"].items():
            if option in _RULES and not _RULES[option](value):
                raise ValueError(f"node {name!r:.80} has {option}={value!r:.80}")


def check_network(net: SpikingNetwork) -> None:
    """What can be told once they are."""
    nodes = nodes_of(net)
    config = config_of(net)
    if isinstance(net.encoder, DCTEncoder):
        settings = settings_of(net.encoder)
        dims = settings.dims_for(config.image_ndim)
        if settings.block(dims)[0] ** dims > MAX_BLOCK:
            raise ValueError(f"its encoder's blocks hold more than {MAX_BLOCK:,} values")
    for node in nodes:
        _check_node(node, is_last=node is nodes[-1])
    outputs = len(nodes[-1].inputs) if isinstance(nodes[-1].layer, Pack) else 1
    lasts = [each["last"] for each in config.readout["outputs"]] if config.readout is not None else [None]
    if len(lasts) != outputs or not all(not last or last[0] in LAST_FUNCTIONS for last in lasts):
        raise ValueError("its readout does not fit its last node")
    unpack(config.readout, [torch.empty(0)] * outputs, finish=False)
    one_of("reduction", config.reduction, ("mean", "sum", "last"))
    if config.input_size:
        _check_size(net)
    if config.preprocessing:
        _check_preprocessing(config.preprocessing)


def _check_size(net: SpikingNetwork) -> None:
    """Run an empty batch of the size that the network was converted for, so that each layer checks its input."""
    config = config_of(net)
    assert config.input_size
    shape = config.input_size.shape
    if len(shape) + 1 != config.image_ndim or not _at_least(1)(shape):
        raise ValueError(f"its input has the shape {shape!r:.80}")
    shapes = graph.shapes_in(nodes_of(net), no_spikes(net, shape))
    if not conditions_hold(config.input_size.conditions, shapes):
        raise ValueError("its conditions on sizes fail at its own size")
    if config.readout:
        last = nodes_of(net)[-1]
        names = last.inputs if isinstance(last.layer, Pack) else [last.name]
        unpack(config.readout, [torch.empty(shapes[name]) for name in names], finish=True)


def _check_preprocessing(preprocessing: Preprocessing) -> None:
    shape = preprocessing.shape
    ranges = [each for each in (preprocessing.black, preprocessing.white) if each is not None]
    if (preprocessing.one_size and len(shape) != 3) or not _at_least(1)(shape) or math.prod(shape) > MAX_IMAGE:
        raise ValueError(f"its images have the shape {shape!r:.80}")
    if not all(len(each) == (shape[0] if len(shape) == 3 else 1) and all(map(_is_number, each)) for each in ranges):
        raise ValueError("its black and white are not a number for each channel")


def _check_node(node: Node, is_last: bool) -> None:
    if kind_of(node.layer).input_count(node.layer) not in (None, len(node.inputs)):
        raise ValueError(f"node {node.name!r:.80} has {len(node.inputs)} inputs")
    if isinstance(node.layer, Pack) and not is_last:
        raise ValueError(f"node {node.name!r:.80} joins the outputs, but is not the last")
