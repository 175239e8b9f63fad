"""The encoder and the paper's neuron for snnTorch."""

try:
    import snntorch  # noqa: F401
except ImportError as error:
    raise ImportError(
        f'This adapter needs snnTorch ({error}). Install it: pip install "dct_encode[snntorch]"'
    ) from error

from ._layers import Accumulator, DCTEncoder, Dropout
from ._native import to_native
from ._network import from_network
from ._neuron import lif, triangle

__all__ = ["Accumulator", "DCTEncoder", "Dropout", "from_network", "lif", "to_native", "triangle"]
