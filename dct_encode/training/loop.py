"""The one training loop. It stops before NaN or infinity reaches the weights."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from tqdm.auto import tqdm

from ..torch_utils.modules import device_of, mode
from .evaluation import Loss
from .run import Epoch, Run

CAUSES = "Look for NaN or infinity in the images and targets, and for labels that are no class; or lower lr."


def train(
    model: nn.Module,
    optimizers: Sequence[Optimizer],
    batches: Epoch,
    loss: Loss,
    *,
    epochs: int,
    rate: Callable[[int, int], float],
    name: str = "epoch",
    run: Run | None = None,
    validate: Callable[[], object] | None = None,
    progress: bool = True,
) -> list[float]:
    """Train in place, and return each epoch's mean loss.

    Args:
        model: What the optimisers change.
        optimizers: Their present learning rates are the peaks.
        batches: Gives each epoch's (images, labels).
        loss: The mean for a batch's images and labels.
        epochs: The number of passes.
        rate: The factor on the learning rates, by epoch and batch.
        name: Of this stage of the run.
        run: Logs, keeps checkpoints to resume from, and shares the gradients among its ranks.
        validate: Gives a score to log after each epoch.
        progress: Show a progress bar.
    """
    peaks = {optimizer: [group["lr"] for group in optimizer.param_groups] for optimizer in optimizers}
    saved = _restore(model, optimizers, run.restore(name) if run else None)
    first_epoch, first = divmod(saved.get("step", 0), batches.length or 1)
    loss_sum = torch.zeros((), device=device_of(model)) + saved.get("loss_sum", 0)
    count = saved.get("images", 0)
    score = DistributedDataParallel(_Scored(model, loss)) if run and run.ranks > 1 else loss
    guard = DivergenceGuard(model)

    def checkpoint(run: Run, step: int) -> None:
        state = {"model": model.state_dict(), "optimizers": [each.state_dict() for each in optimizers]}
        run.checkpoint(name, state | {"step": step, "loss_sum": loss_sum, "images": count})

    losses = []
    torch.clear_autocast_cache()  # Weights that were cast under no_grad would get no gradient.
    for epoch in range(first_epoch, epochs):
        bar = tqdm(
            desc=f"{name} {epoch + 1}/{epochs}", total=batches.length, initial=first, disable=not progress, leave=False
        )
        with mode(model, training=True), torch.enable_grad(), bar:
            for done, (images, labels) in enumerate(batches.read(epoch, first), first + 1):
                model.zero_grad()
                value = score(images, labels)
                value.backward()
                guard.before_step(value, f"batch {done} of epoch {epoch + 1}")
                _set_rates(peaks, rate(epoch, done - 1))
                for optimizer in optimizers:
                    optimizer.step()
                torch.clear_autocast_cache()  # Or a surrounding autocast would go on using the old weights.
                loss_sum = loss_sum + value.detach() * len(labels)
                count += len(labels)
                bar.update()
                if run and run.is_checkpoint_due() and done != batches.length and guard.is_healthy():
                    checkpoint(run, epoch * (batches.length or 0) + done)
        guard.after_epoch(epoch + 1)
        losses.append(float(loss_sum) / count)
        loss_sum = torch.zeros_like(loss_sum)
        count = first = 0
        if run:
            scores = {"validation": validate()} if validate else {}
            run.log(stage=name, epoch=epoch + 1, loss=round(losses[-1], 5), **scores)
            if epoch + 1 == epochs or run.is_checkpoint_due():
                checkpoint(run, (epoch + 1) * (batches.length or 0))
    _set_rates(peaks, 1)
    for optimizer in optimizers:
        optimizer.zero_grad()
    return losses


def _set_rates(peaks: dict[Optimizer, list[float]], factor: float) -> None:
    for optimizer, rates in peaks.items():
        for group, peak in zip(optimizer.param_groups, rates, strict=True):
            group["lr"] = peak * factor


def _restore(model: nn.Module, optimizers: Sequence[Optimizer], saved: dict[str, Any] | None) -> dict[str, Any]:
    if saved is None:
        return {}
    model.load_state_dict(saved["model"])
    for optimizer, state in zip(optimizers, saved["optimizers"], strict=True):
        optimizer.load_state_dict(state)
    return saved


class _Scored(nn.Module):
    """The loss as a module's `forward`, since only that makes the ranks share their gradients."""

    def __init__(self, model: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.model = model
        self.forward = loss


class DivergenceGuard:
    """On the CPU it checks each step. Elsewhere that would stall the device, so it takes back a whole epoch."""

    def __init__(self, net: nn.Module) -> None:
        if any(each.dtype == torch.float16 and each.requires_grad for each in net.parameters()):
            raise ValueError(
                "Adam's update is NaN in float16, where its small numbers round to 0. Train after net.float(), inside "
                "torch.autocast for speed, and call net.half() afterwards."
            )
        self._net = net
        self._each_step = device_of(net).type == "cpu"
        self._healthy = torch.ones((), dtype=torch.bool, device=device_of(net))
        self._remember()

    def before_step(self, loss: Tensor, place: str) -> None:
        """Call this between the backward pass and the optimiser's step."""
        gradients = [each.grad for each in self._net.parameters() if each.grad is not None]
        norm = nn.utils.get_total_norm([each.coalesce().values() if each.is_sparse else each for each in gradients])
        self._healthy &= (loss.detach() + norm).isfinite().all()
        if self._each_step:
            self._check(f"The loss or its gradient is not finite in {place}, so training stopped before that step.")

    def after_epoch(self, epoch: int) -> None:
        """Call this once the epoch's steps are done."""
        if not self._each_step:
            self._check(f"A loss or gradient was not finite in epoch {epoch}, so that epoch was taken back.")

    def is_healthy(self) -> bool:
        """Whether all was finite so far. That waits for the device."""
        return bool(self._healthy)

    def _check(self, finding: str) -> None:
        if not self._healthy:
            with torch.no_grad():
                for tensor, saved in self._saved:
                    tensor.copy_(saved)
            self._net.zero_grad()
            raise ValueError(f"{finding} The weights are intact. {CAUSES}")
        self._remember()

    def _remember(self) -> None:
        # The forward pass has already changed batch norm's statistics when the loss is known.
        norms = [module for module in self._net.modules() if getattr(module, "track_running_stats", False)]
        tensors: list[Tensor] = [buffer for module in norms for buffer in module.buffers(recurse=False)]
        if not self._each_step:
            tensors += self._net.parameters()
        self._saved = [(tensor, tensor.detach().clone()) for tensor in tensors]
