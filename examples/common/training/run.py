"""A seeded training run that logs, checkpoints, resumes and spreads over `torchrun` ranks."""

from __future__ import annotations

import atexit
import json
import os
import time
import zlib
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from tqdm.auto import tqdm

from ..data import Split, crop_and_flip, to_signed

Loss = Callable[[nn.Module, Tensor, Tensor], Tensor]


def cross_entropy(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    """The usual classification loss."""
    return F.cross_entropy(model(images), labels)


class Run:
    """One output folder, holding `metrics.jsonl` and a checkpoint for each stage.

    Every step seeds itself from (seed, stage, step), so a resumed run repeats an
    unbroken one exactly without saving any random state.
    """

    def __init__(
        self,
        folder: Path,
        settings: dict[str, Any],
        seed: int = 0,
        device: str = "cpu",
        checkpoint_seconds: float = 60,
    ) -> None:
        self.folder = folder
        self.seed = seed
        self.checkpoint_seconds = checkpoint_seconds
        self.device = torch.device(device)
        if self.device.type != "cpu" and "LOCAL_RANK" in os.environ:
            self.device = torch.device(self.device.type, int(os.environ["LOCAL_RANK"]))
            torch.accelerator.set_device_index(self.device)
        if "RANK" in os.environ and not dist.is_initialized():
            # The other ranks wait while the first one converts, which can take hours.
            dist.init_process_group(dist.get_default_backend_for_device(self.device), timeout=timedelta(days=1))
            atexit.register(dist.destroy_process_group)
        self.rank = dist.get_rank() if dist.is_initialized() else 0
        self.ranks = dist.get_world_size() if dist.is_initialized() else 1
        folder.mkdir(parents=True, exist_ok=True)
        self._claim_folder({**settings, "seed": seed})
        self.reseed("start")
        self._clock = folder / "seconds.json"
        self._earlier_seconds = json.loads(self._clock.read_bytes()) if self._clock.exists() else 0

    @property
    def core_hours(self) -> float:
        """The processor time of this process times the ranks, and of earlier attempts up to their last checkpoint."""
        return (self._earlier_seconds + self.ranks * time.process_time()) / 3600

    def reseed(self, *place: object) -> None:
        """Seed torch from the run's seed and a place in the run."""
        torch.manual_seed(zlib.crc32(repr((self.seed, *place)).encode()))

    def log(self, **metrics: object) -> None:
        """Append a line to `metrics.jsonl`, and print it."""
        if self.rank == 0:
            path = self.folder / "metrics.jsonl"
            line = json.dumps(metrics)
            earlier = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
            if line not in earlier:  # A resumed run may repeat a measurement.
                self._write(path, lambda file: file.write("\n".join([*earlier, line, ""]).encode()))
            tqdm.write(line)

    def metrics(self) -> list[dict[str, Any]]:
        """All that was logged."""
        return list(map(json.loads, (self.folder / "metrics.jsonl").read_text(encoding="utf-8").splitlines()))

    def wait_for_all_ranks(self) -> None:
        """Return once every rank has got here."""
        if self.ranks > 1:
            dist.barrier()

    def sum_over_ranks(self, count: int) -> int:
        """The total of a number that each rank holds."""
        total = torch.tensor(count, device=self.device)
        if self.ranks > 1:
            dist.all_reduce(total)
        return int(total)

    def fit(
        self,
        stage: str,
        model: nn.Module,
        data: Split,
        optimizers: Sequence[Optimizer],
        *,
        epochs: int,
        batch_size: int,
        rate: Callable[[float], float],
        loss: Loss = cross_entropy,
        scale: Callable[[Tensor], Tensor] = to_signed,
        augment: Callable[[Tensor], Tensor] = crop_and_flip,
        validate: Callable[[], object] | None = None,
    ) -> None:
        """Train `model`, or go on from the stage's checkpoint.

        `rate` maps the fractional epoch to a factor on each learning rate.
        `batch_size` counts the images of all ranks together.
        """
        if batch_size % self.ranks or batch_size > len(data):
            raise ValueError(
                f"The batch size ({batch_size}) must be a multiple of the {self.ranks} ranks "
                f"and at most the {len(data)} training images."
            )
        peaks = [group["lr"] for each in optimizers for group in each.param_groups]
        steps_per_epoch = len(data) // batch_size
        steps = epochs * steps_per_epoch
        first, loss_sum = self._restore(stage, model, optimizers)
        trained = DistributedDataParallel(model) if self.ranks > 1 else model
        saved_at = time.monotonic()
        for step in tqdm(range(first, steps), stage, initial=first, total=steps, disable=self.rank > 0 or None):
            epoch, position = divmod(step, steps_per_epoch)
            if position == 0 or step == first:
                self.reseed(stage, "order", epoch)
                order = torch.randperm(len(data)).split(batch_size)
                model.train()
            groups = (group for each in optimizers for group in each.param_groups)
            for group, peak in zip(groups, peaks, strict=True):
                group["lr"] = peak * rate(step / steps_per_epoch)
            self.reseed(stage, "augment", step)
            batch = data[order[position]]
            share = Split(augment(batch.pixels), batch.labels)[self.rank :: self.ranks]
            self.reseed(stage, "dropout", step, self.rank)
            value = loss(trained, scale(share.pixels.to(self.device)), share.labels.to(self.device))
            model.zero_grad()
            value.backward()
            for optimizer in optimizers:
                optimizer.step()
            loss_sum += value.detach()
            epoch_ended = position == steps_per_epoch - 1
            if epoch_ended:
                scores = {"validation": validate()} if validate else {}
                self.log(stage=stage, epoch=epoch + 1, loss=float(loss_sum) / steps_per_epoch, **scores)
                loss_sum.zero_()
            if epoch_ended or time.monotonic() - saved_at > self.checkpoint_seconds:
                self._checkpoint(stage, model, optimizers, step + 1, loss_sum)
                saved_at = time.monotonic()
        model.eval()

    def _claim_folder(self, settings: dict[str, Any]) -> None:
        path = self.folder / "settings.json"
        wanted = json.loads(json.dumps(settings, default=str))
        if path.exists() and any(file.suffix in (".pt", ".safetensors") for file in self.folder.iterdir()):
            found = json.loads(path.read_text(encoding="utf-8"))
            if changed := sorted(key for key in {*found, *wanted} if found.get(key) != wanted.get(key)):
                raise ValueError(
                    f"{self.folder} holds a run with another {', '.join(changed)}. "
                    "Repeat its settings to resume it, or choose a new --out folder."
                )
        else:
            self._write(path, lambda file: file.write(json.dumps(wanted, indent=2).encode()))

    def _write(self, path: Path, fill: Callable[[Any], object]) -> None:
        if self.rank == 0:
            partial = path.with_suffix(".partial")
            with partial.open("wb") as file:
                fill(file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)

    def _checkpoint(
        self, stage: str, model: nn.Module, optimizers: Sequence[Optimizer], step: int, loss_sum: Tensor
    ) -> None:
        state = {
            "model": model.state_dict(),
            "optimizers": [each.state_dict() for each in optimizers],
            "step": step,
            "loss_sum": loss_sum,
        }
        self._write(self.folder / f"{stage}.pt", lambda file: torch.save(state, file))
        self._write(self._clock, lambda file: file.write(json.dumps(3600 * self.core_hours).encode()))

    def _restore(self, stage: str, model: nn.Module, optimizers: Sequence[Optimizer]) -> tuple[int, Tensor]:
        path = self.folder / f"{stage}.pt"
        if not path.exists():
            return 0, torch.zeros((), device=self.device)
        state = torch.load(path, map_location=self.device, weights_only=True)
        model.load_state_dict(state["model"])
        for optimizer, saved in zip(optimizers, state["optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        return state["step"], state["loss_sum"]
