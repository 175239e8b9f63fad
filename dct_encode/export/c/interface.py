"""What the user's program sees: the header, the functions that it declares, and the order of their input."""

import hashlib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from ...encoding.encoder import settings_for_batch
from ...network.graph import INPUT
from ...network.module import SpikingNetwork, config_of, nodes_of
from ...network.readout import last_function
from .source import constants, runtime_file, string

SAME_EXPORT = """#if NET_EXPORT != {}
#error "This source and its header are from different exports. Call to_c again, and copy both files."
#endif"""


class InputOrder(NamedTuple):
    """The C takes an input as [height][width][channels]."""

    height: int
    width: int
    channels: int
    shape: tuple[int, ...]  # Of the same input as a tensor.

    def in_words(self) -> str:
        """For the header."""
        axes = "[NET_HEIGHT][NET_WIDTH][NET_CHANNELS]"
        sizes = f"[{self.height}][{self.width}][{self.channels}]"
        change = "with its first axis moved last" if self.channels > 1 else "in that tensor's own order"
        return f"`pixels` is {axes}, here {sizes}.\n * That is a sample of shape {list(self.shape)}, {change}."


def input_order(net: SpikingNetwork, shape: tuple[int, ...]) -> InputOrder:
    """Channels go last. Only a first axis that the encoder's layout or a convolution takes for channels counts."""
    settings = settings_for_batch(net.encoder, len(shape) + 1)
    has_channels = len(shape) > settings.dims_for(len(shape) + 1) and not settings.unrelated_features
    is_convolved = any(isinstance(node.layer, nn.Conv1d) and INPUT in node.inputs for node in nodes_of(net))
    channels, *sides = shape if has_channels or (is_convolved and len(shape) > 1) else (1, *shape)
    return InputOrder(math.prod(sides[:-1]), sides[-1], channels, shape)


def class_names(net: SpikingNetwork, output_shape: Sequence[int]) -> list[str]:
    """None where one sample's output does not pick a class, as a map or a regression does not."""
    config = config_of(net)
    outputs = math.prod(output_shape)
    if outputs == 1:
        return ["0", "1"] if last_function(config.readout, net.layers[-1]) == "sigmoid" else []
    if outputs != max(output_shape):
        return []
    return list(config.classes if config.classes and len(config.classes) == outputs else map(str, range(outputs)))


def header_and_source(
    name: str, body: str, sizes: dict[str, float], order: InputOrder, classes: list[str], pixel_type: str
) -> tuple[str, str]:
    """Both files' text, for the C that defines `encode` and `run_layers`. Each compiles only with the other."""
    # Upper case would give "eye" and "Eye" the same macros.
    prefixes = {"net": name, "NET": name.upper() if name.islower() else name}

    def named(text: str) -> str:
        text = re.sub(r"\bpixel\b", pixel_type, text)
        return re.sub(r"\b(net|NET)_", lambda found: f"{prefixes[found[1]]}_", text)

    parts = [body, named(runtime_file("interface.c"))]
    if classes:
        lines = "".join(f"    {string(each)},\n" for each in classes)
        parts += [f"const char *const {name}_class_names[] = {{\n{lines}}};", named(runtime_file("classify.c"))]
    source = "\n\n".join(part.strip() for part in parts)

    sizes = {"HEIGHT": order.height, "WIDTH": order.width, "CHANNELS": order.channels, **sizes, "CLASSES": len(classes)}
    sizes["EXPORT"] = int(hashlib.sha256(f"{sizes}{source}".encode()).hexdigest()[:7], 16) + 1
    declared = (
        runtime_file("classify.h").strip() if classes else "/* The output picks no class: there is no classify. */"
    )
    header = (
        runtime_file("interface.h").replace("/* CLASSIFY */", declared).replace(" * ORDER", f" * {order.in_words()}")
    )
    header = header.replace("/* SIZES */", constants(**{f"NET_{key}": value for key, value in sizes.items()}))
    return named(header), f'#include "{name}.h"\n\n{named(SAME_EXPORT.format(sizes["EXPORT"]))}\n\n{source}\n'
