"""Layers whose weights and outputs are integers, for `quantize`. Their sums do not depend on their order."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..torch_utils.internals import is_exported, without_autocast
from ..torch_utils.tensors import widen
from .arithmetic import Scale
from .kind import KINDS, Kind, register
from .pooling import tile_side
from .weighted import apply_weights

BITS = range(2, 9)
LARGEST_BYTE = 127
BYTES = ":bytes"  # The name of the node that rounds analog input.
PACKED_BITS = 4  # Weights of at most this many share bytes, in a file and in C.


def largest_weight(bits: int) -> int:
    """The range is symmetric."""
    return 2 ** (bits - 1) - 1


class IntegerWeights(nn.Module):
    """For one of torch's weighted layers to inherit: an int8 `weight` of at most `bits` bits, and an int32 `bias`."""

    float_type: type[nn.Module]
    bits: int
    weight: Any
    bias: Any

    def forward(self, input: Tensor) -> Tensor:
        return _integer_output(widen(input), self)

    def take(self, weight: Tensor, bias: Tensor | None) -> None:
        """Set both, from integers of any dtype."""
        # With the outputs innermost, the weights that one spike reaches lie together.
        order = (*range(2, weight.ndim), 1, 0)
        stored = weight.detach().to(torch.int8).permute(order).contiguous().movedim(tuple(range(weight.ndim)), order)
        self.weight = nn.Parameter(stored, requires_grad=False)
        self.bias = None if bias is None else nn.Parameter(bias.detach().int(), requires_grad=False)

    def on_grid(self) -> tuple[Tensor, Tensor | None]:
        """The weight and the bias as they take effect. They differ from the layer's own only while it trains."""
        if not self.weight.is_floating_point():
            return self.weight, self.bias
        largest = largest_weight(self.bits)
        return _rounded(self.weight, -largest, largest), None if self.bias is None else _rounded(self.bias)

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.bits, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.bits = int(state)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, bits={self.bits}"


def _rounded(x: Tensor, least: float = -math.inf, most: float = math.inf) -> Tensor:
    """With a straight-through gradient."""
    rounded = x.detach().round().clamp(least, most)
    return rounded + (x - x.detach()) if x.requires_grad else rounded


@without_autocast
def _integer_output(x: Tensor, layer: IntegerWeights) -> Tensor:
    weight, bias = (None if each is None else each.to(x.dtype) for each in layer.on_grid())
    output = apply_weights(layer, x, weight, bias)
    # A GPU may convolve by Winograd's method or an FFT, which are not exact.
    return output if x.is_cpu and not is_exported() else _rounded(output)


class IntegerLinear(IntegerWeights, nn.Linear):
    float_type = nn.Linear


class IntegerConv1d(IntegerWeights, nn.Conv1d):
    float_type = nn.Conv1d


class IntegerConv2d(IntegerWeights, nn.Conv2d):
    float_type = nn.Conv2d


class IntegerConv3d(IntegerWeights, nn.Conv3d):
    float_type = nn.Conv3d


class IntegerConvTranspose1d(IntegerWeights, nn.ConvTranspose1d):  # type: ignore[misc]
    float_type = nn.ConvTranspose1d


class IntegerConvTranspose2d(IntegerWeights, nn.ConvTranspose2d):  # type: ignore[misc]
    float_type = nn.ConvTranspose2d


class IntegerConvTranspose3d(IntegerWeights, nn.ConvTranspose3d):  # type: ignore[misc]
    float_type = nn.ConvTranspose3d


INTEGER_TYPES = {each.float_type: each for each in IntegerWeights.__subclasses__()}


def with_integer_weights(layer: nn.Module, weight: Tensor, bias: Tensor | None, bits: int) -> IntegerWeights:
    """A layer like this one, with these integers."""
    float_type = parametrize.type_before_parametrizations(layer)
    options = KINDS[float_type.__name__].describe(layer) or {}
    tensors = {"weight": weight} if bias is None else {"weight": weight, "bias": bias}
    built: Any = KINDS[INTEGER_TYPES[float_type].__name__].build(options | {"bits": bits}, tensors)
    built.take(weight, bias)
    return built


@contextmanager
def trainable(net: nn.Module) -> Iterator[list[IntegerWeights]]:
    """Within it, the integer layers have float weights to train, which they round as they run and in the end."""
    layers = [layer for layer in net.modules() if isinstance(layer, IntegerWeights)]
    for layer in layers:
        layer.weight = nn.Parameter(layer.weight.float().contiguous())
        layer.bias = None if layer.bias is None else nn.Parameter(layer.bias.float())
    try:
        yield layers
    finally:
        for layer in layers:
            layer.take(*layer.on_grid())


class SumPool(nn.Module):
    """Average pooling without its division, over one to three axes."""

    def __init__(self, kernel_size: Sequence[int], stride: Sequence[int], padding: Sequence[int]) -> None:
        super().__init__()
        self.kernel_size = tuple(kernel_size)
        self.stride = tuple(stride)
        self.padding = tuple(padding)

    def forward(self, x: Tensor) -> Tensor:
        if is_exported():  # ONNX exporters ignore `divisor_override`.
            return (self.average(x) * math.prod(self.kernel_size)).round()
        return self.average(x, divisor_override=1)

    def average(self, x: Tensor, **options: Any) -> Tensor:
        """The pooling that it stands for."""
        if len(self.kernel_size) == 1:
            window = (1, *self.kernel_size), (1, *self.stride), (0, *self.padding)
            return F.avg_pool2d(x.unsqueeze(2), *window, **options).squeeze(2)
        pool = F.avg_pool2d if len(self.kernel_size) == 2 else F.avg_pool3d
        return pool(x, self.kernel_size, self.stride, self.padding, **options)

    def tile_side(self) -> int | None:
        """The side of the windows, if they are squares that neither overlap nor leave gaps."""
        return tile_side(self.kernel_size, self.stride, self.padding, False) if len(self.kernel_size) == 2 else None

    def extra_repr(self) -> str:
        return f"kernel_size={self.kernel_size}, stride={self.stride}, padding={self.padding}"


class OutputScale(Scale):
    """A quantised network's one `factor`, from integers to logits. A cast such as `.half()` leaves it alone."""

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.factor, dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        self.factor = float(state)

    def extra_repr(self) -> str:
        return f"factor={self.factor:g}"


class Rounding(OutputScale):
    """From analog values to the bytes that integer weights take: `factor * x`, rounded, and held within ±127."""

    def forward(self, x: Tensor) -> Tensor:
        scaled = widen(x) * self.factor
        whole = (scaled.detach() + 0.5).floor().clamp(-LARGEST_BYTE, LARGEST_BYTE)
        return whole + (scaled - scaled.detach()) if scaled.requires_grad else whole


class _Integer(Kind):
    """Asks the float layer's kind for all but the tensors."""

    weighted = True
    takes_integers = True

    def __init__(self, layer_type: type[IntegerWeights]) -> None:
        self._float_kind = KINDS[layer_type.float_type.__name__]
        super().__init__(layer_type, *self._float_kind.options, "bits", tensors=("weight", "bias"))

    def saved_tensors(self, layer: Any) -> dict[str, Tensor]:
        tensors = super().saved_tensors(layer)
        weight = tensors["weight"]
        if layer.bits <= PACKED_BITS and weight.dtype == torch.int8 and _fits(weight, layer.bits):
            codes = (tensors.pop("weight").cpu() + largest_weight(layer.bits)).byte().reshape(-1, 1).numpy()
            digits = np.unpackbits(codes, axis=1, count=layer.bits, bitorder="little")
            tensors["packed_weight"] = torch.from_numpy(np.packbits(digits, bitorder="little"))
        return tensors

    def unpacked(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        if "packed_weight" not in tensors:
            return tensors
        others = dict(tensors)
        packed = others.pop("packed_weight")
        bits = options["bits"]
        shape = self._empty(options, False).weight.shape
        if bits not in BITS or packed.dtype != torch.uint8 or packed.shape != (-(-shape.numel() * bits // 8),):
            raise ValueError("its packed weights do not fit its size")
        digits = np.unpackbits(packed.numpy(), count=shape.numel() * bits, bitorder="little").reshape(-1, bits)
        codes = torch.from_numpy(np.packbits(digits, axis=1, bitorder="little"))
        return others | {"weight": codes.view(shape).char() - largest_weight(bits)}

    def build(self, options: dict[str, Any], tensors: dict[str, Tensor]) -> nn.Module:
        bits = options["bits"]
        if bits not in BITS or not _fits(tensors["weight"], bits):
            raise ValueError(f"its weights do not fit in {bits!r:.20} bits")
        layer = self._empty(options, "bias" in tensors)
        layer.bits = bits
        return layer

    def _empty(self, options: dict[str, Any], has_bias: bool) -> Any:
        sizes = {name: value for name, value in options.items() if name != "bits"}
        return self.layer_type(**sizes, bias=has_bias, device="meta").requires_grad_(False)

    def finish(self, layer: Any) -> None:
        layer.take(layer.weight, layer.bias)

    def operations(self, layer: Any, output: Tensor) -> int:
        return self._float_kind.operations(layer, output)


def _fits(weight: Tensor, bits: int) -> bool:
    return bool(weight.float().abs().amax() <= largest_weight(bits))


class _Rounding(Kind):
    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor | None:
        return counts[0] if layer.factor == 1 else None


class _SumPool(Kind):
    def spike_counts(self, layer: Any, *counts: Tensor) -> Tensor:
        return layer.average(*counts)  # Counted as the paper counts its average pooling.


register(*map(_Integer, INTEGER_TYPES.values()), _SumPool(SumPool, "kernel_size", "stride", "padding"))
register(_Rounding(Rounding, "factor"), Kind(OutputScale, "factor"))
