"""Module paths that pickles of released versions name, but that no longer hold the code.

A path that became a package needs no entry, as long as the package exports the same names.
"""

import importlib
import sys

MOVED = {
    "pooling": "layers.pooling",
    "storage": "network.storage",
    "surrogate": "neuron.surrogate",
}

for old, new in MOVED.items():
    sys.modules[f"{__package__}.{old}"] = importlib.import_module(f".{new}", __package__)
