"""One of the paper's VGGs whose activations are the firing rates of the paper's neurons, and which has no biases."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer

from dct_encode.training.optimizers import for_kernels

from ..training import bfloat16_where_fast
from ..training.run import Loss

CURRENT = 0.15  # Each channel's root mean square, as a share of the threshold. More means more and earlier spikes.
MOMENTUM = 0.1
WIDENING_NOISE = 0.2


class Normalised(nn.Module):
    """A 3x3 convolution or a linear layer, with a stand-in for batch norm that folds into its weights alone.

    Subtracting the mean would need a bias. Instead the weights are made orthogonal to the mean input,
    and `offset` learns their part along it.
    """

    mean_input: Tensor
    mean_square: Tensor

    def __init__(self, weight: Tensor, current: float = CURRENT) -> None:
        super().__init__()
        self.current = current
        self.convolves = weight.ndim == 4
        self.matrix = nn.Parameter(weight.detach().movedim(1, -1).flatten(1).clone())  # Muon takes only matrices.
        self.offset = nn.Parameter(torch.zeros(len(weight)))
        self.register_buffer("mean_input", torch.zeros(weight.shape[1]))
        self.register_buffer("mean_square", torch.zeros(len(weight)))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.centred(self._statistic(x.float(), self.mean_input))
        y = (F.conv2d(x, weight, padding=1) if self.convolves else F.linear(x, weight)).float()
        gain = self._gain(self._statistic(y.square(), self.mean_square))
        return y * (gain[:, None, None] if self.convolves else gain)

    def folded(self) -> Tensor:
        """The weights of the plain layer that computes the same."""
        return (self.centred(self.mean_input).movedim(0, -1) * self._gain(self.mean_square)).movedim(-1, 0)

    def _statistic(self, x: Tensor, running: Tensor) -> Tensor:
        if not self.training:
            return running
        mean = x.mean((0, 2, 3) if self.convolves else 0)
        running.lerp_(mean.detach(), torch.where(running.any(), MOMENTUM, 1))  # The first batch counts in full.
        return mean

    def centred(self, mean_input: Tensor) -> Tensor:
        """The weights before the gain, for an input with this mean."""
        direction = F.normalize(mean_input.repeat(9) if self.convolves else mean_input, dim=0)
        wanted = self.offset * self.matrix.detach().square().mean(1).sqrt()
        matrix = self.matrix + (wanted - (self.matrix * direction).sum(1))[:, None] * direction
        return matrix.unflatten(1, (3, 3, -1)).movedim(-1, 1) if self.convolves else matrix

    def _gain(self, mean_square: Tensor) -> Tensor:
        return self.current * (mean_square + 1e-10).rsqrt()


class Counted(nn.Module):
    """The rate of a neuron with threshold 1 after `steps` steps of a steady current, with a ReLU's gradient."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = steps

    def forward(self, current: Tensor) -> Tensor:
        clipped = F.hardtanh(current, 0, 1)
        rate = clipped + (torch.floor(clipped * self.steps) / self.steps - clipped).detach()
        kind = current.device.type
        return rate.to(torch.get_autocast_dtype(kind)) if torch.is_autocast_enabled(kind) else rate


class CountingVGG(nn.Module):
    """Input rates [N, C, H, W] -> logits, with the layers of a `dct_encode.models.vgg` but for its dropout."""

    def __init__(self, vgg: nn.Module, steps: int, current: float = CURRENT) -> None:
        super().__init__()
        self.names = list(vgg.state_dict())
        self.steps = steps
        self.current = current
        *hidden, self.last = (layer for layer in vgg.modules() if not isinstance(layer, nn.Sequential | nn.Dropout))
        self.hidden = nn.Sequential()
        for layer in hidden:
            if isinstance(layer, nn.Conv2d | nn.Linear):
                self.hidden.append(Normalised(layer.weight, current))
            else:
                self.hidden.append(Counted(steps) if isinstance(layer, nn.ReLU) else layer)
        nn.init.zeros_(self.last.weight)

    def forward(self, rates: Tensor) -> Tensor:
        return self.last(self.hidden(rates)).float()

    def normalised(self) -> list[Normalised]:
        """The hidden layers with weights."""
        return [layer for layer in self.hidden if isinstance(layer, Normalised)]

    def optimizers(self, lr: float) -> list[Optimizer]:
        """Muon for the convolutions. On the large linear layers it would cost more than the step itself."""
        layers = self.normalised()
        groups = [
            {"params": [layer.matrix for layer in layers if not layer.convolves], "lr": lr / 50, "weight_decay": 0.2},
            {"params": [layer.offset for layer in layers], "lr": lr},
            {"params": [self.last.weight], "lr": 40 * lr / self.current / self.last.in_features},
        ]
        kernels = [layer.matrix for layer in layers if layer.convolves]
        return [
            for_kernels(kernels, lr, weight_decay=0.03),
            torch.optim.AdamW(groups, weight_decay=0, fused=True),
        ]

    @torch.no_grad()
    def folded(self) -> dict[str, Tensor]:
        """The state dict of the plain VGG."""
        weights = [*(layer.folded() for layer in self.normalised()), self.last.weight]
        return {name: weight.detach().contiguous() for name, weight in zip(self.names, weights, strict=True)}

    @torch.no_grad()
    def grow_from(self, narrow: CountingVGG, noise: float = WIDENING_NOISE) -> None:
        """Start as a narrower network's twin: its channels repeated, with noise so that the copies drift apart."""
        for layer, source in zip(self.normalised(), narrow.normalised(), strict=True):
            matrix = source.matrix.unflatten(1, (-1, len(source.mean_input)))
            if layer is self._first_linear() and self.positions() > narrow.positions():
                # The narrow one read each map's mean. Its centred weights are right for every position.
                matrix = source.centred(source.mean_input)[:, None].repeat_interleave(self.positions(), -1)
            matrix = _repeated(matrix, len(layer.mean_input))
            matrix = _repeated(matrix.flatten(1).T, len(layer.matrix)).T
            matrix = F.normalize(matrix) + noise * F.normalize(torch.randn_like(matrix))
            layer.matrix.copy_(matrix * source.matrix.norm(dim=1).mean())
            longer = (layer.matrix.shape[1] / source.matrix.shape[1]) ** 0.5
            layer.offset.copy_(_repeated(source.offset, len(layer.offset)) * longer)
        copies = self.last.in_features / narrow.last.in_features
        self.last.weight.copy_(_repeated(narrow.last.weight, self.last.in_features) / copies)

    def positions(self) -> int:
        """How many values the first linear layer reads from each channel."""
        last_convolution = [layer for layer in self.normalised() if layer.convolves][-1]
        return len(self._first_linear().mean_input) // len(last_convolution.matrix)

    def _first_linear(self) -> Normalised:
        return next(layer for layer in self.normalised() if not layer.convolves)


def smoothed_loss(compile: bool) -> Loss:
    """Cross-entropy with smoothed labels. Compiling fuses the norm and the counting, and needs a C++ compiler."""

    def score(ann: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(ann(inputs), labels, label_smoothing=0.1)

    run = torch.compile(score, dynamic=False) if compile else score

    def loss(ann: nn.Module, inputs: Tensor, labels: Tensor) -> Tensor:
        with bfloat16_where_fast(inputs.device):
            return run(ann, inputs, labels)

    return loss


def _repeated(x: Tensor, length: int) -> Tensor:
    """The last axis, over and over."""
    return x[..., torch.arange(length, device=x.device) % x.shape[-1]]
