"""What a network does before its first node and after its last."""

from collections.abc import Sequence
from typing import NamedTuple

from ..data.preprocessing import Preprocessing
from .graph import InputSize
from .readout import Readout


class NetworkConfig(NamedTuple):
    """All that a network holds beside its encoder and its nodes. A saved file has each field under its name."""

    image_ndim: int  # The axes of a batch of input.
    min_steps: int = 1
    readout: Readout | None = None
    classes: Sequence[str] | None = None
    input_size: InputSize | None = None
    preprocessing: Preprocessing | None = None
    reduction: str = "mean"  # The logits are the "mean" of the steps' outputs, their "sum", or the "last".
    frozen: Sequence[str] = ()  # The parameters that an imported module did not train.
