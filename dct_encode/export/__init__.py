"""Export to C and to NIR. For ONNX, pass a network to `torch.onnx.export`."""

from .c import CReport, to_c
from .hard_reset import with_hard_reset
from .nir_graph import to_nir

__all__ = ["CReport", "to_c", "to_nir", "with_hard_reset"]
