"""All that opens what earlier releases stored. No other package knows an old name or layout.

Importing it adds each upgrade to the class or function that meets the stored data.
"""

from . import files, pickles, run_folders, state_dicts  # noqa: F401
from .adapters import upgrade_snntorch, upgrade_spikingjelly

__all__ = ["upgrade_snntorch", "upgrade_spikingjelly"]
