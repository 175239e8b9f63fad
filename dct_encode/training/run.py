"""What a training run keeps apart from its weights: a seed, a folder, a log, and its place among `torchrun`'s ranks."""

import atexit
import io
import json
import os
import pickle
import time
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

from ..atomic_files import write_atomically

Batch = tuple[Tensor, Tensor]


class Epoch(NamedTuple):
    """A stage's batches."""

    read: Callable[[int, int], Iterable[Batch]]  # Those of an epoch, from the given one on.
    length: int | None  # A stage with checkpoints must know it.


class Run:
    """The folder, if there is one, holds `metrics.jsonl` and a checkpoint for each stage.

    Every step seeds itself from (seed, stage, step), so a resumed run repeats an unbroken one exactly without saving
    any random state. Another program's files are never overwritten, nor taken for those of the `stages`.
    """

    def __init__(
        self,
        folder: Path | None,
        settings: dict[str, Any],
        seed: int = 0,
        device: torch.device | str = "cpu",
        checkpoint_seconds: float = 60,
        progress: bool = True,
        stages: Collection[str] = (),
    ) -> None:
        self._folder = folder
        self.seed = seed
        self.checkpoint_seconds = checkpoint_seconds
        self.device = _join_ranks(torch.device(device))
        self.rank = dist.get_rank() if _is_distributed() else 0
        self.ranks = dist.get_world_size() if _is_distributed() else 1
        self.progress = progress and self.rank == 0
        self._claim_folder({**settings, "seed": seed}, stages)
        self.reseed("start")
        self._saved_at = time.monotonic()
        self._earlier_seconds = self._read("seconds.json", _json) or 0

    @property
    def core_hours(self) -> float:
        """The processor time of this process times the ranks, and of earlier attempts up to their last checkpoint."""
        return (self._earlier_seconds + self.ranks * time.process_time()) / 3600

    def reseed(self, *place: object) -> None:
        """Seed torch from the run's seed and a place in the run."""
        torch.manual_seed(zlib.crc32(repr((self.seed, *place)).encode()))

    def shuffled(
        self, stage: str, count: int, batch_size: int, load: Callable[[Tensor], Batch], per_epoch: int | None = None
    ) -> Epoch:
        """This rank's share of what `load` gives for random indices below `count`."""
        if batch_size % self.ranks or batch_size > count:
            raise ValueError(
                f"The batch size ({batch_size}) must be a multiple of the {self.ranks} ranks "
                f"and at most the {count} training images."
            )
        per_epoch = per_epoch or count // batch_size

        def batches(epoch: int, first: int) -> Iterator[Batch]:
            self.reseed(stage, "order", epoch)
            order = torch.randperm(count, device="cpu").split(batch_size)
            for index in range(first, per_epoch):
                step = epoch * per_epoch + index
                self.reseed(stage, "augment", step)
                images, labels = load(order[index])
                self.reseed(stage, "dropout", step, self.rank)
                yield images[self.rank :: self.ranks], labels[self.rank :: self.ranks]

        return Epoch(batches, per_epoch)

    def log(self, **metrics: object) -> None:
        """Append a line to `metrics.jsonl`, and print it."""
        line = json.dumps(metrics)
        earlier = [json.dumps(each) for each in self.metrics()]
        if line not in earlier:  # A resumed run may repeat a measurement.
            self._write("metrics.jsonl", "\n".join([*earlier, line, ""]).encode())
        if self.progress:
            tqdm.write(line)

    def metrics(self) -> list[dict[str, Any]]:
        """All that was logged to the folder."""
        return self._read("metrics.jsonl", lambda path: list(map(json.loads, path.read_bytes().splitlines()))) or []

    def is_checkpoint_due(self) -> bool:
        """Whether the last one is old enough."""
        return bool(self._folder) and time.monotonic() - self._saved_at > self.checkpoint_seconds

    def checkpoint(self, stage: str, state: dict[str, Any]) -> None:
        """Replace the stage's checkpoint."""
        self._saved_at = time.monotonic()
        if self._folder and self.rank == 0:
            content = io.BytesIO()  # torch's own writing would hide a full disk behind another error.
            torch.save(state, content)
            self._write(f"{stage}.pt", content.getbuffer())
            self._write("seconds.json", json.dumps(3600 * self.core_hours).encode())

    def restore(self, stage: str) -> dict[str, Any] | None:
        """The stage's checkpoint, if it has one."""
        self.wait_for_all_ranks()  # So that all read the same one.
        return self._read(f"{stage}.pt", _checkpoint)

    def wait_for_all_ranks(self) -> None:
        """Return once every rank has got here."""
        if self.ranks > 1:
            dist.barrier()

    def sum_over_ranks(self, count: int) -> int:
        """The total of a number that each rank holds."""
        if self.ranks == 1:
            return count
        total = torch.tensor(count, device=self.device)
        dist.all_reduce(total)
        return int(total)

    def _claim_folder(self, settings: dict[str, Any], stages: Collection[str]) -> None:
        if not self._folder:
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        wanted = json.loads(json.dumps(settings, default=str))
        found = self._read("settings.json", _json)
        names = {file.name for file in self._folder.iterdir()}
        own_names = {"settings.json", "metrics.jsonl", "seconds.json", *(f"{stage}.pt" for stage in stages)}
        self.wait_for_all_ranks()  # So that all see the folder as it was.
        if names & own_names and not (isinstance(found, dict) and wanted.keys() <= found.keys()):
            raise ValueError(
                f"{self._folder} holds a {min(names & own_names)} that is not from a run like this one, and that "
                "would be overwritten. Choose a new folder."
            )
        if found != wanted:
            if found and any(name.endswith((".pt", ".safetensors")) for name in names):
                changed = sorted(key for key in found if found[key] != wanted.get(key))
                raise ValueError(
                    f"{self._folder} holds a run with another {', '.join(changed)}. "
                    "Repeat its settings to resume it, or choose a new folder."
                )
            if found:
                self._write("metrics.jsonl", b"")
            self._write("settings.json", json.dumps(wanted, indent=2).encode())
        self.wait_for_all_ranks()

    def _read(self, name: str, parse: Callable[[Path], Any]) -> Any:
        if not (self._folder and (path := self._folder / name).exists()):
            return None
        try:
            return parse(path)
        except (ValueError, RuntimeError, EOFError, pickle.UnpicklingError, zipfile.BadZipFile) as error:
            fix = "Restore it, or choose a new folder." if name == "settings.json" else "Restore it, or delete it."
            raise ValueError(f"{path} is damaged, or is not from this run ({error!s:.120}). {fix}") from error

    def _write(self, name: str, content: bytes | memoryview) -> None:
        if self._folder and self.rank == 0:
            write_atomically({self._folder / name: content})


def _json(path: Path) -> Any:
    return json.loads(path.read_bytes())


def _checkpoint(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if archive.testzip():  # torch does not look at the checksums.
            raise ValueError("its contents do not match its checksum")
    return torch.load(path, map_location="cpu", weights_only=True)


def _is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def _join_ranks(device: torch.device) -> torch.device:
    """Under `torchrun`, meet the other processes, and take this one's own accelerator."""
    if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
        device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
        torch.accelerator.set_device_index(device)
    if {"RANK", "MASTER_ADDR"} <= os.environ.keys() and not _is_distributed():
        # The other ranks may have to wait while the first one converts, which can take hours.
        dist.init_process_group(dist.get_default_backend_for_device(device), timeout=timedelta(days=1))
        atexit.register(dist.destroy_process_group)
    return device
