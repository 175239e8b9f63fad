"""The encoder as one opaque operation, for torch's tracers and transforms."""

from __future__ import annotations

import inspect
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..support.modes import is_exported, is_transformed
from . import pipeline
from .generator import spike_shape
from .settings import Settings


def encode(image: Tensor, settings: Settings) -> Tensor:
    """`pipeline.encode`, also inside `torch.func`."""
    if is_transformed():
        return _Unwrapped.apply(image.detach(), lambda plain: pipeline.encode(plain, settings))
    return pipeline.encode(image, settings)


def encode_traced(image: Tensor, settings: Settings, settings_json: str) -> Tensor:
    """The operator, or plain operations if the graph is to be exported."""
    if is_exported() and not (settings.percentiles and not settings.fitted_threshold):
        return pipeline.encode_plainly(image, settings)
    if is_exported() and torch.onnx.is_in_onnx_export():
        raise ValueError(
            "ONNX cannot take thresholds from each batch. Fix them first, with encoder.calibrate(batches)."
        )
    return encode_operator(image.detach(), settings_json)


class _Unwrapped(torch.autograd.Function):
    """Hands the encoder plain tensors, whose values it can check."""

    @staticmethod
    def forward(image: Tensor, encode: Any) -> Tensor:
        return encode(image)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, axes: tuple[int, None], images: Tensor, encode: Any) -> tuple[Tensor, int]:
        # One by one, since an added axis would change how the others are read, and what a batch's percentiles are.
        return torch.stack([_Unwrapped.apply(image, encode) for image in images.unbind(axes[0])]), 0


@lru_cache(maxsize=16)
def _parse(settings_json: str) -> Settings:
    return Settings.from_json(settings_json)


# The encoder keeps its tables and reads values, so `mode="reduce-overhead"` must leave it out of a CUDA graph.
_OUTSIDE_GRAPHS: dict[str, Any] = {}
if hasattr(torch.Tag, "cudagraph_unsafe") and "tags" in inspect.signature(torch.library.custom_op).parameters:
    _OUTSIDE_GRAPHS["tags"] = [torch.Tag.cudagraph_unsafe]


@torch.library.custom_op("dct_encode::encode", mutates_args=(), **_OUTSIDE_GRAPHS)
def encode_operator(image: Tensor, settings_json: str) -> Tensor:
    """`encode` as one opaque node of a compiled graph."""
    return pipeline.encode(image, _parse(settings_json)).contiguous()


@encode_operator.register_fake
def _(image: Tensor, settings_json: str) -> Tensor:
    settings = _parse(settings_json)
    return image.new_empty(spike_shape(image, settings), dtype=settings.spike_dtype(image.dtype))
