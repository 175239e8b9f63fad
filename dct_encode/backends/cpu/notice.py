"""Say so when a kernel takes long to compile. Importing this switches it on."""

import sys
import threading
from typing import Any

from numba.core import event
from tqdm.auto import tqdm

from ...dispatch import SHOWS_PROGRESS

SILENT_SECONDS = 2


class _Notice(event.Listener):
    """Says once why nothing seems to happen."""

    def __init__(self) -> None:
        self._timer: threading.Timer | None = None
        self._depth = 0
        self._is_said = False

    def on_start(self, compiling: Any) -> None:
        self._depth += 1
        is_ours = compiling.data["dispatcher"].py_func.__module__.startswith(__package__)
        if self._depth == 1 and is_ours and SHOWS_PROGRESS.get() and not self._is_said:
            self._timer = threading.Timer(SILENT_SECONDS, self._say)
            self._timer.start()

    def on_end(self, compiling: Any) -> None:
        self._depth -= 1
        if self._timer and not self._depth:
            self._timer.cancel()

    def _say(self) -> None:
        self._is_said = True
        tqdm.write("dct_encode is compiling its CPU kernels, and keeps them for later runs.", sys.stderr)


event.register("numba:compile", _Notice())
