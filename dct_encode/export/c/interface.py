"""What the user's program sees: the header, the functions that it declares, and the order of their input."""

import hashlib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from ...encoding.encoder import DCTEncoder, settings_for_batch
from ...layers.integer import BYTES
from ...network.graph import INPUT
from ...network.module import SpikingNetwork, config_of, nodes_of
from ...network.readout import last_function
from .encoder import EncoderInC
from .source import constants, runtime_file, string

SAME_EXPORT = """#if NET_EXPORT != {}
#error "This source and its header are from different exports. Call to_c again, and copy both files."
#endif"""


class InputOrder(NamedTuple):
    """The C takes a still input as [height][width][channels], and a stream as samples of `channels` values."""

    height: int
    width: int
    channels: int
    shape: tuple[int, ...]  # Of the same input as a tensor, or of one sample of a stream.
    is_stream: bool = False

    def sizes(self) -> dict[str, int]:
        """For the header's macros."""
        return {"CHANNELS": self.channels} | ({} if self.is_stream else {"HEIGHT": self.height, "WIDTH": self.width})

    def in_words(self) -> str:
        """For the header."""
        if self.is_stream and self.channels == 1:
            return "A sample is the one value that arrives at a time."
        if self.is_stream:
            return f"A sample is what arrives at one time, in the order of a tensor of shape {list(self.shape)}."
        axes = "[NET_HEIGHT][NET_WIDTH][NET_CHANNELS]"
        sizes = f"[{self.height}][{self.width}][{self.channels}]"
        change = "with its first axis moved last" if self.channels > 1 else "in that tensor's own order"
        return f"`pixels` is {axes}, here {sizes}.\n * That is a sample of shape {list(self.shape)}, {change}."


def input_order(net: SpikingNetwork, shape: tuple[int, ...]) -> InputOrder:
    """Channels go last. Only a first axis that the encoder's layout or a convolution takes for channels counts."""
    if axis := net.encoder.time_axis(len(shape) + 1):
        sample = shape[: axis - 1] + shape[axis:]
        return InputOrder(1, 1, math.prod(sample), sample, is_stream=True)
    has_channels = len(shape) > 2
    if isinstance(net.encoder, DCTEncoder):
        settings = settings_for_batch(net.encoder, len(shape) + 1)
        has_channels = len(shape) > settings.dims_for(len(shape) + 1) and not settings.unrelated_features
    is_convolved = any(isinstance(node.layer, nn.Conv1d) and node.inputs[0] in (INPUT, BYTES) for node in nodes_of(net))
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
    name: str, body: str, sizes: dict[str, float], order: InputOrder, classes: list[str], encoder: EncoderInC
) -> tuple[str, str]:
    """Both files' text, for the C that defines the encoder and `run_layers`. Each compiles only with the other."""
    # Upper case would give "eye" and "Eye" the same macros.
    prefixes = {"net": name, "NET": name.upper() if name.islower() else name}
    kind = "stream" if order.is_stream else "still"
    words = {"input_type *input": "pixel *pixels", "net_logits(input": "net_logits(pixels", "output_type": "int32_t"}
    if order.is_stream:
        words = {
            "input_type *input": "net_state *state",
            "net_logits(input": "net_logits(state",
            "output_type": "float",
        }

    def named(text: str) -> str:
        for word, meaning in words.items():
            text = text.replace(word, meaning)
        text = re.sub(r"\bpixel\b(?= \*)", encoder.pixel_type, text)
        return re.sub(r"\b(net|NET)_", lambda found: f"{prefixes[found[1]]}_", text)

    parts = [body, *map(named, encoder.definitions), named(runtime_file(f"{kind}.c"))]
    if classes:
        lines = "".join(f"    {string(each)},\n" for each in classes)
        parts += [f"const char *const {name}_class_names[] = {{\n{lines}}};", named(runtime_file("classify.c"))]
    source = "\n\n".join(part.strip() for part in parts)

    sizes = {**order.sizes(), **sizes, "CLASSES": len(classes)}
    sizes["EXPORT"] = int(hashlib.sha256(f"{sizes}{source}".encode()).hexdigest()[:7], 16) + 1
    fillings = {
        "/* FUNCTIONS */": runtime_file(f"{kind}.h").strip(),
        "/* CLASSIFY */": runtime_file("classify.h").strip()
        if classes
        else "/* The output picks no class: there is no classify. */",
        " * ORDER": f" * {order.in_words()}",
        "    /* ENCODER STATE */\n": "".join(f"    {field}\n" for field in encoder.state),
        "/* SIZES */": constants(**{f"NET_{key}": value for key, value in sizes.items()}),
    }
    header = runtime_file("interface.h")
    for gap, filling in fillings.items():
        header = header.replace(gap, filling)
    return named(header), f'#include "{name}.h"\n\n{named(SAME_EXPORT.format(sizes["EXPORT"]))}\n\n{source}\n'
