"""DCT spike encoding for snnTorch and SpikingJelly.

The public names are those in `__all__` here and in `analysis`, `export`, `models`, `plots` and the two adapters.
Every other module is internal.
"""

from . import _aliases, analysis, backends, export, models, plots  # noqa: F401
from .conversion.balancing import balance_thresholds
from .conversion.convert import convert
from .encoding.encoder import DCTEncoder
from .encoding.spikegen import spikegen
from .from_scratch import fit
from .network import SpikingNetwork
from .network.storage import load, save
from .neuron import LIF, QCFS
from .quantization import quantize
from .support.collate import collate_time_first
from .training import evaluate, finetune

__version__ = "0.3.0"

__all__ = [
    "LIF",
    "QCFS",
    "DCTEncoder",
    "SpikingNetwork",
    "analysis",
    "balance_thresholds",
    "collate_time_first",
    "convert",
    "evaluate",
    "export",
    "finetune",
    "fit",
    "load",
    "models",
    "plots",
    "quantize",
    "save",
    "spikegen",
]
