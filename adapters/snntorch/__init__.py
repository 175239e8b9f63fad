"""The encoder and the paper's neuron for snnTorch."""

try:
    import snntorch  # noqa: F401
except ImportError as error:
    raise ImportError(
        f'This adapter needs snnTorch ({error}). Install it: pip install "dct_encode[snntorch]"'
    ) from error

from dct_encode.migrations import upgrade_snntorch

from . import _neuron
from ._layers import Accumulator, DCTEncoder, Dropout
from ._neuron import lif, triangle
from ._translation import from_native, from_network, to_native

upgrade_snntorch(_neuron)

__all__ = ["Accumulator", "DCTEncoder", "Dropout", "from_native", "from_network", "lif", "to_native", "triangle"]
