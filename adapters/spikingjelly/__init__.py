"""The encoder and the paper's neuron for SpikingJelly. `Dropout` is its own, which keeps one mask until a reset."""

try:
    from spikingjelly.activation_based.layer import Dropout
except ImportError as error:
    raise ImportError(
        f'This adapter needs SpikingJelly ({error}). Install it: pip install "dct_encode[spikingjelly]"'
    ) from error

from ._layers import Accumulator, DCTEncoder
from ._native import to_native
from ._network import from_network
from ._neuron import lif
from ._surrogate import triangle

__all__ = ["Accumulator", "DCTEncoder", "Dropout", "from_network", "lif", "to_native", "triangle"]
