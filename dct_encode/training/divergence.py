"""Stop training before NaN or infinity reaches the weights."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..support.modules import device_of

CAUSES = "Look for NaN or infinity in the images and targets, and for labels that are no class; or lower lr."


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
