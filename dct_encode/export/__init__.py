"""Export to NIR. For ONNX, pass a network to `torch.onnx.export`."""

from .hard_reset import with_hard_reset
from .nir_graph import to_nir

__all__ = ["to_nir", "with_hard_reset"]
