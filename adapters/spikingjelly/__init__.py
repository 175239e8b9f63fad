"""The encoder and the paper's neuron for SpikingJelly. `Dropout` is its own, which keeps one mask until a reset."""

try:
    from spikingjelly.activation_based.layer import Dropout
except ImportError as error:
    raise ImportError(
        f'This adapter needs SpikingJelly ({error}). Install it: pip install "dct_encode[spikingjelly]"'
    ) from error

from dct_encode.migrations import upgrade_spikingjelly

from . import _neuron
from ._layers import Accumulator, DCTEncoder
from ._neuron import lif, triangle
from ._translation import from_native, from_network, to_native

upgrade_spikingjelly(_neuron)

__all__ = ["Accumulator", "DCTEncoder", "Dropout", "from_native", "from_network", "lif", "to_native", "triangle"]
