"""Surrogate-gradient fine-tuning."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..checks import checked_int, one_of, warn
from ..data.batches import Batches, count_batches, with_labels
from ..data.datasets import class_names_of
from ..data.preprocessing import proven_range
from ..layers.integer import IntegerWeights, trainable
from ..network.module import (
    SpikingNetwork,
    config_of,
    configure,
    output_count,
    require_network,
    take_change_from_analog,
)
from ..torch_utils.modules import mode
from .analog import refit_first_layers
from .evaluation import Loss, batches_for, with_progress
from .head import fit_head
from .loop import train
from .objective import Objective, Teacher
from .optimizers import relative_adam
from .own_modules import OwnModule, as_classifier
from .run import Batch, Epoch

USUAL_RATE = 1e-4
RATE_AFTER_ANALOG = 0.05  # As a share of each tensor's spread. It did best of three on held-out CIFAR-10.
PAPER_WEIGHT_DECAY = 5e-4
PAPER_HALVING_EPOCHS = 5
WARM_UP = 0.05
TYPICAL_WEIGHT = 0.03  # Of a float layer.


def finetune(
    net: nn.Module,
    batches: Batches,
    epochs: int = 1,
    *,
    lr: float | None = None,
    loss: Loss | None = None,
    schedule: Literal["cosine", "paper", "one-cycle"] | None = None,
    every_step: bool = False,
    spike_penalty: float = 0.0,
    teacher: Callable[[Tensor], Tensor] | None = None,
    teacher_input: Literal["images", "ann_input"] | None = None,
    checkpoint_steps: int | None = None,
    head_only: bool = False,
    encoder: Any = None,
    output: int | str | None = None,
    progress: bool = True,
) -> list[float]:
    """Train the network in place with Adam, and return each epoch's mean loss.

    A loss or gradient that is not finite stops it with a `ValueError`, and leaves the weights as they were before.

    If the network's `DirectEncoder` was just replaced, its first layer is refitted to the new spikes first. The
    defaults are then the "one-cycle" schedule, and for each tensor a rate of a twentieth of its spread.

    Args:
        net: An ANN, a `SpikingNetwork`, or your own spiking module, which is reset around each batch.
        batches: Labelled data that can be read once per epoch. A folder, a Dataset, a list of samples or an
            (images, labels) pair is shuffled into batches of 32. Class names are matched to the network's; if none
            is shared and they are as many, the network takes the data's.
        epochs: The number of passes.
        lr: The highest learning rate; by default 1e-4.
        loss: Gives a batch's mean loss from the output and the labels, as `F.mse_loss` does. By default
            cross-entropy on class indices. For your own module without `encoder` or `output`, a loss that is not
            torch's gets whatever the module returns, since snnTorch's losses take all steps.
        schedule: "cosine", the default, lowers it from epoch to epoch. "paper" halves it every 5 epochs, with
            weight decay 5e-4. "one-cycle" moves it with each batch, up to `lr` over the first twentieth and
            then down to 0.
        every_step: Score the running mean of the output after each step, so that the network answers early.
        spike_penalty: Add this times the share of neurons that fire in a step, averaged over the layers.
        teacher: Gives logits for the images, as an ANN does. Half of the loss is then the divergence from them, at
            temperature 2.
        teacher_input: Whether the teacher gets the "images" or the encoder's "ann_input", which differ if that
            whitens. By default it gets the one on which it makes fewer mistakes, in the first 256 images.
        checkpoint_steps: Save memory by recomputing this many steps at a time; see `SpikingNetwork`.
        head_only: Fit only the last linear layer of a `SpikingNetwork`, to the features from one pass over the data.
            That is a logistic regression, which picks its own weight penalty and needs no `epochs`, `lr` or `schedule`.
        encoder: Makes the steps [T, N, ...] from each batch: one of this library's, or any function such as
            `functools.partial(spikegen.rate, num_steps=8)`. The module may then have any form that `from_native` takes.
        output: The index or key of the output to take, where the module returns several. By default it is the first.
        progress: Show a progress bar.

    Examples:
        >>> images, labels = torch.rand(32, 16), torch.randint(2, (32,))
        >>> net = dct_encode.convert(nn.Sequential(nn.Linear(16, 8), nn.ReLU(), nn.Linear(8, 2)), images)
        >>> len(finetune(net, [(images, labels)], epochs=3))
        3
    """
    one_of("schedule", schedule, (None, "cosine", "paper", "one-cycle"))
    if checked_int("epochs", epochs) > 1 and isinstance(batches, Iterator):
        raise ValueError("A generator can be read only once. For several epochs, pass a list or a DataLoader.")
    batches = with_labels(batches)
    net = as_classifier(net, encoder, output)
    if isinstance(net, OwnModule):  # A loss such as snnTorch's takes all steps.
        is_torchs = getattr(loss, "__module__", "").startswith("torch.")
        net.gives_raw_output = loss is not None and not is_torchs and encoder is None and output is None
    objective = Objective(
        net, loss, every_step, spike_penalty, None if teacher is None else Teacher(teacher, net, teacher_input)
    )
    sample: list[Tensor] = []

    def remembering(data: Iterable[Batch]) -> Iterator[Batch]:
        for images, labels in data:
            if not sample:
                sample.append(images)
            yield images, labels

    if head_only:
        require_network(net, "head_only")
        assert isinstance(net, SpikingNetwork)
        if every_step or spike_penalty or teacher is not None:
            raise ValueError("head_only fits the labels alone. Leave out every_step, spike_penalty and teacher.")
        with _checkpointing(net, checkpoint_steps):
            losses = [fit_head(net, remembering(with_progress(net, batches, "features", progress)), loss)]
    else:
        if not any(each.requires_grad or not each.is_floating_point() for each in net.parameters()):
            raise ValueError("All of the network's parameters are frozen. Call net.requires_grad_() to train them.")
        is_new_to_spikes = take_change_from_analog(net)
        if is_new_to_spikes:
            assert isinstance(net, SpikingNetwork)
            batches, first_batches = itertools.tee(batches) if isinstance(batches, Iterator) else (batches, batches)
            refit_first_layers(net, batches_for(net, first_batches, shuffle=True))
            del first_batches  # A tee would keep all that the other side reads.
        schedule = schedule or ("one-cycle" if is_new_to_spikes and count_batches(batches) else "cosine")
        teaching = mode(teacher, training=False) if isinstance(teacher, nn.Module) else nullcontext()
        first_weights = [layer.weight for layer in net.modules() if isinstance(layer, IntegerWeights)]
        with teaching, _checkpointing(net, checkpoint_steps), trainable(net) as integer_layers:
            if lr is None and is_new_to_spikes and not integer_layers:
                optimizer = relative_adam(net, RATE_AFTER_ANALOG)
            else:
                decay = PAPER_WEIGHT_DECAY if schedule == "paper" else 0
                optimizer = _adam(net, integer_layers, USUAL_RATE if lr is None else lr, decay)
            length = count_batches(batches, shuffle=True) if progress else None
            shuffled = Epoch(lambda epoch, first: remembering(batches_for(net, batches, shuffle=True)), length)
            rate = _rate(schedule, epochs, batches)
            losses = train(net, [optimizer], shuffled, objective, epochs=epochs, rate=rate, progress=progress)
        _warn_if_unmoved(integer_layers, first_weights)
    if isinstance(net, SpikingNetwork):
        net.agreement = None
        _follow_scale(net, sample[0])
        _adopt_names(net, list(class_names_of(batches).values()))
    return losses


def _adam(net: nn.Module, integer_layers: list[IntegerWeights], lr: float, decay: float) -> torch.optim.Adam:
    """Integer weights are far larger than floats, and their rate and decay follow that."""
    groups: list[dict[str, Any]] = []
    for layer in integer_layers:
        size = max(1.0, float(layer.weight.detach().square().mean().sqrt())) / TYPICAL_WEIGHT
        groups.append({"params": list(layer.parameters()), "lr": lr * size, "weight_decay": decay / size**2})
    taken = {parameter for group in groups for parameter in group["params"]}
    others = [parameter for parameter in net.parameters() if parameter not in taken]
    return torch.optim.Adam([*groups, {"params": others}] if groups else others, lr, weight_decay=decay)


def _warn_if_unmoved(layers: list[IntegerWeights], first_weights: list[Tensor]) -> None:
    """A weight must move by half a step of its grid before rounding lets it change at all."""
    if layers and all(torch.equal(layer.weight, first) for layer, first in zip(layers, first_weights, strict=True)):
        warn("No quantised weight moved as far as the next integer. Fine-tune for longer, or raise lr.")


def _follow_scale(net: SpikingNetwork, images: Tensor) -> None:
    """A classifier that was tuned on floats in other units must now scale pictures to those."""
    before = config_of(net).preprocessing
    if not (before and before.one_size):
        return
    if proven := proven_range(images):
        configure(net, config_of(net)._replace(preprocessing=before._replace(black=proven[0], white=proven[1])))
    elif before.black and before.white:
        margin = (max(before.white) - min(before.black)) / 10  # For noise, and the overshoot of resizing.
        if images.amin() < min(before.black) - margin or images.amax() > max(before.white) + margin:
            configure(net, config_of(net)._replace(preprocessing=before._replace(black=None, white=None)))


def _adopt_names(net: SpikingNetwork, names: list[str]) -> None:
    if names and set(names).isdisjoint(net.classes or ()) and len(names) == output_count(net):
        net.classes = names


def _rate(schedule: str, epochs: int, batches: Batches) -> Callable[[int, int], float]:
    """The factor on the learning rate, by epoch and batch."""
    if schedule == "paper":
        return lambda epoch, index: 0.5 ** (epoch // PAPER_HALVING_EPOCHS)
    if schedule == "cosine":
        return lambda epoch, index: (1 + math.cos(math.pi * epoch / epochs)) / 2
    per_epoch = count_batches(batches, shuffle=True)
    if per_epoch is None:
        raise ValueError('schedule="one-cycle" must know the number of batches. Pass a list, DataLoader or Dataset.')
    steps = epochs * per_epoch
    rise = math.ceil(WARM_UP * steps)

    def one_cycle(epoch: int, index: int) -> float:
        step = epoch * per_epoch + index
        return max(0, min((step + 1) / rise, (steps - step) / (steps - rise + 1)))

    return one_cycle


@contextmanager
def _checkpointing(net: nn.Module, steps: int | None) -> Iterator[None]:
    if steps is None:
        yield
        return
    require_network(net, "checkpoint_steps")
    assert isinstance(net, SpikingNetwork)
    before = net.checkpoint_steps
    net.checkpoint_steps = steps
    try:
        yield
    finally:
        net.checkpoint_steps = before
