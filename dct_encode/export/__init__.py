"""Ways out of torch. For ONNX, pass a network to `torch.onnx.export`."""

from .nir_graph import to_nir

__all__ = ["to_nir"]
