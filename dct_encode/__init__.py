"""DCT spike encoding for snnTorch and SpikingJelly.

The public names are those in `__all__` here and in `analysis`, `export`, `models`, `plots` and the two adapters.
Every other module is internal.
"""

from . import analysis, backends, export, migrations, models, plots  # noqa: F401
from .conversion.balancing import balance_thresholds
from .conversion.convert import convert
from .data.batches import collate_time_first
from .encoding.encoder import DCTEncoder
from .encoding.plain import DirectEncoder, FrameEncoder
from .encoding.sound import SoundEncoder
from .encoding.spikegen import spikegen
from .encoding.streams import StreamEncoder
from .network.module import SpikingNetwork
from .network.storage import load, save
from .neuron.lif import LIF
from .neuron.qcfs import QCFS
from .quantization.quantize import quantize
from .training.evaluation import evaluate
from .training.finetuning import finetune
from .training.fit import fit

__version__ = "0.5.0"

__all__ = [
    "LIF",
    "QCFS",
    "DCTEncoder",
    "DirectEncoder",
    "FrameEncoder",
    "SoundEncoder",
    "SpikingNetwork",
    "StreamEncoder",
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
