"""What a training run keeps apart from its weights: a seed, a folder, a log, and its place among `torchrun`'s ranks."""

from __future__ import annotations

import atexit
import json
import os
import time
import zlib
from collections.abc import Callable, Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any, BinaryIO

import torch
import torch.distributed as dist
from torch import Tensor
from tqdm.auto import tqdm

Batch = tuple[Tensor, Tensor]


class Run:
    """The folder, if there is one, holds `metrics.jsonl` and a checkpoint for each stage.

    Every step seeds itself from (seed, stage, step), so a resumed run repeats an unbroken one exactly without saving
    any random state.
    """

    def __init__(
        self,
        folder: Path | None,
        settings: dict[str, Any],
        seed: int = 0,
        device: torch.device | str = "cpu",
        checkpoint_seconds: float = 60,
        progress: bool = True,
    ) -> None:
        self._folder = folder
        self.seed = seed
        self.checkpoint_seconds = checkpoint_seconds
        self.device = _join_ranks(torch.device(device))
        self.rank = dist.get_rank() if _is_distributed() else 0
        self.ranks = dist.get_world_size() if _is_distributed() else 1
        self.progress = progress and self.rank == 0
        self._claim_folder({**settings, "seed": seed})
        self.reseed("start")
        clock = self._existing("seconds.json")
        self._earlier_seconds = json.loads(clock.read_bytes()) if clock else 0

    @property
    def core_hours(self) -> float:
        """The processor time of this process times the ranks, and of earlier attempts up to their last checkpoint."""
        return (self._earlier_seconds + self.ranks * time.process_time()) / 3600

    def reseed(self, *place: object) -> None:
        """Seed torch from the run's seed and a place in the run."""
        torch.manual_seed(zlib.crc32(repr((self.seed, *place)).encode()))

    def shuffled(
        self, stage: str, count: int, batch_size: int, load: Callable[[Tensor], Batch], per_epoch: int | None = None
    ) -> Callable[[int, int], Iterator[Batch]]:
        """A stage's `batches`: this rank's share of what `load` gives for random indices below `count`."""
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

        return batches

    def log(self, **metrics: object) -> None:
        """Append a line to `metrics.jsonl`, and print it."""
        line = json.dumps(metrics)
        earlier = [json.dumps(each) for each in self.metrics()]
        if line not in earlier:  # A resumed run may repeat a measurement.
            self._write("metrics.jsonl", lambda file: file.write("\n".join([*earlier, line, ""]).encode()))
        if self.progress:
            tqdm.write(line)

    def metrics(self) -> list[dict[str, Any]]:
        """All that was logged to the folder."""
        path = self._existing("metrics.jsonl")
        return list(map(json.loads, path.read_text(encoding="utf-8").splitlines())) if path else []

    def checkpoint(self, stage: str, state: dict[str, Any]) -> None:
        """Replace the stage's checkpoint."""
        self._write(f"{stage}.pt", lambda file: torch.save(state, file))
        self._write("seconds.json", lambda file: file.write(json.dumps(3600 * self.core_hours).encode()))

    def restore(self, stage: str) -> dict[str, Any] | None:
        """The stage's checkpoint, if it has one."""
        self.wait_for_all_ranks()  # So that all read the same one.
        path = self._existing(f"{stage}.pt")
        return torch.load(path, map_location="cpu", weights_only=True) if path else None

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

    def _claim_folder(self, settings: dict[str, Any]) -> None:
        if not self._folder:
            return
        self._folder.mkdir(parents=True, exist_ok=True)
        wanted = json.loads(json.dumps(settings, default=str))
        path = self._existing("settings.json")
        if path and any(file.suffix in (".pt", ".safetensors") for file in self._folder.iterdir()):
            found = json.loads(path.read_text(encoding="utf-8"))
            if changed := sorted(key for key in {*found, *wanted} if found.get(key) != wanted.get(key)):
                raise ValueError(
                    f"{self._folder} holds a run with another {', '.join(changed)}. "
                    "Repeat its settings to resume it, or choose a new folder."
                )
        else:
            self._write("settings.json", lambda file: file.write(json.dumps(wanted, indent=2).encode()))

    def _existing(self, name: str) -> Path | None:
        return self._folder / name if self._folder and (self._folder / name).exists() else None

    def _write(self, name: str, fill: Callable[[BinaryIO], object]) -> None:
        if self._folder and self.rank == 0:
            partial = (self._folder / name).with_suffix(".partial")
            with partial.open("wb") as file:
                fill(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self._folder / name)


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
