"""`fit`: train on spike counts, convert, and finish on real spikes."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..conversion.convert import convert
from ..encoding.encoder import DCTEncoder
from ..network.module import SpikingNetwork, set_preprocessing
from ..network.readout import logits_in
from ..neuron import LIF, QCFS
from ..support.batches import BATCH_SIZE, Batches
from ..support.checks import whole_number
from ..support.inputs import upload
from ..support.modules import deep_copy, mode
from ..training import evaluate
from ..training.loop import Stage, train
from ..training.objective import Objective
from ..training.optimizers import muon, relative_adam
from ..training.run import Batch, Run
from . import augmentation
from .counting import RATE_PENALTY, SMOOTHING, counting_loss
from .images import LabelledImages, read_all
from .resnet import NARROW_WIDTHS, WIDTHS, QuantizedResNet

MOST_VALIDATION_IMAGES = 2000
DEFAULT_IMAGES_SEEN = 625_000
LONG_RUN = 1_500_000  # Images seen. From here on, the full width pays.
COMPILED_RUN = 200_000  # From here on, so does the minute that torch.compile takes.
DISTORTED_EPOCHS = 20  # A shorter run has no time to overfit.
SPIKING_RATE = 3e-3  # As a share of each layer's typical weight.
SURROGATE_HEIGHT = 0.5


class Epochs(NamedTuple):
    """Of each stage."""

    cropped: int
    whole: int
    spiking: float


def fit(
    dataset: Batches,
    num_steps: int = 4,
    epochs: int | tuple[int, int, int] | None = None,
    *,
    validation: Batches | None = None,
    model: nn.Module | None = None,
    image_size: int | tuple[int, int] | None = None,
    augment: bool = True,
    whiten: bool | float | Literal["auto"] = "auto",
    batch_size: int | None = None,
    device: torch.device | str = "cpu",
    checkpoints: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> SpikingNetwork:
    """Train a spiking classifier from scratch: images [N, C, H, W] -> logits, with an answer after every step.

    The network comes back in eval mode, with the data's class names, and its `classify` takes pictures of any size.
    Under `torchrun`, the ranks share each batch.

    Args:
        dataset: Labelled images: an `ImageFolder` or other Dataset, a DataLoader, or an (images, labels) pair. It is
            read once, so leave random transforms out.
        num_steps: The network's steps.
        epochs: The passes over the data; by default 10 to 60, the more the smaller it is. Three numbers give those on
            small crops, on whole images and on real spikes.
        validation: Labelled images to score after each epoch. By default a random tenth of the data, but at most 2,000
            images, is held out for that.
        model: An ANN with `QCFS` activations, of which a copy is trained. By default a residual network of seven
            convolutions, as wide as the length of the run warrants.
        image_size: Cut out the middle of each image, and resize it to this side or (height, width). By default
            tensors of one size keep it, and other images become squares of at most 64.
        augment: Shift the images, add noise to some, and distort them in runs of 20 epochs or more. They are also
            mirrored, unless that seems to change their class.
        whiten: The encoder's. Pass True or a number if the task needs absolute brightness.
        batch_size: On all ranks together; by default up to 256. On real spikes it is divided by `num_steps`.
        device: Where to train, and where the network is afterwards.
        checkpoints: A folder for the log, and for a checkpoint each minute. The same call resumes from it.
        seed: Decides the first weights, the held-out images and all else. torch's own generator is left as it was.
        progress: Show progress bars and each epoch's scores.

    Examples:
        >>> net = fit((images, labels), num_steps=4, epochs=1, progress=False)
        >>> net(images).shape[0], net.latency
        (32, 4)
    """
    if not whiten:
        raise ValueError('fit trains on whitened spikes. Pass whiten="auto", True or a number.')
    encoder = DCTEncoder(num_steps, whiten=whiten, layout="CHW")
    device = torch.device(device)
    accelerators = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(accelerators, device_type=device.type), torch.inference_mode(False):
        torch.manual_seed(whole_number("seed", seed, least=0))

        # 1. Read the data, and hold some out.
        data = read_all(dataset, validation, _as_size(image_size), progress and os.environ.get("RANK", "0") == "0")
        if validation is None:
            count = min(MOST_VALIDATION_IMAGES, len(data.labels) // 10)
            held_out, training = torch.randperm(len(data.labels)).tensor_split([count])
        else:
            count = len(data.labels) - data.given_for_validation
            training = torch.randperm(count)
            held_out = torch.arange(count, len(data.labels))
        plan = _planned(epochs, len(training))
        images_seen = (plan.cropped + plan.whole) * len(training)

        # 2. Build the ANN.
        widths = WIDTHS if images_seen >= LONG_RUN else NARROW_WIDTHS
        ann = QuantizedResNet(data.preprocessing.shape, len(data.classes), widths) if model is None else _own(model)
        settings = {
            "data": data.checksum(),
            "model": [list(parameter.shape) for parameter in ann.parameters()],
            "num_steps": num_steps,
            "epochs": plan,
            "augment": augment,
            "whiten": whiten,
            "batch_size": batch_size,
        }
        run = Run(None if checkpoints is None else Path(checkpoints), settings, seed, device, progress=progress)
        ann.to(run.device)
        sample = data.images(training[:BATCH_SIZE], run.device)
        _check_model(ann, encoder, sample[:4], len(data.classes))  # Now, and not after hours.
        mirrors = augment and not _is_one_sided(data, training)
        trainer = _Trainer(run, data, training, held_out, augment, mirrors)
        batch_size = batch_size or min(256, max(16, len(training) // 20), len(training)) // run.ranks * run.ranks
        whole_number("batch_size", batch_size, least=2 * run.ranks)

        # 3. Train it on spike counts, where an epoch costs a quarter of a spiking one; on small crops, less still.
        side = min(sample.shape[2:])
        trim = side // 4 if augment and side >= 24 and _takes(ann, sample[:2, :, side // 4 :, side // 4 :]) else 0
        distorts = plan.cropped + plan.whole >= DISTORTED_EPOCHS
        last_rate = 0.5 if plan.whole else 0
        for name, count, rates, change in [
            ("cropped", plan.cropped, (1, last_rate), partial(trainer.augmented, trim=trim, distorts=distorts)),
            ("whole", plan.whole, (0.5 if plan.cropped else 1, 0), partial(trainer.augmented, distorts=distorts)),
        ]:
            with muon(ann) as optimizers, counting_loss(ann, encoder, images_seen >= COMPILED_RUN) as loss:
                on_counts = _OnCounts(encoder, ann)
                trainer.train(name, ann, optimizers, count, batch_size, rates, change, loss, on_counts)

        # 4. Put integrate-and-fire neurons in place of its activations.
        _measure_norms(_OnCounts(encoder, ann), trainer, batch_size)
        net = _converted(ann, encoder, sample)
        net.classes = data.classes
        set_preprocessing(net, data.preprocessing)

        # 5. Backpropagate through time, from every step's answer.
        objective = Objective(net, nn.CrossEntropyLoss(label_smoothing=SMOOTHING), True, RATE_PENALTY, None)
        batch_size = min(batch_size, max(16, batch_size // num_steps)) // run.ranks * run.ranks
        optimizers = [relative_adam(net, SPIKING_RATE)]
        trainer.train("spiking", net, optimizers, plan.spiking, batch_size, (1, 0), trainer.augmented, objective, net)
    return net.eval()


@dataclass(frozen=True)
class _Trainer:
    """What the stages share."""

    run: Run
    data: LabelledImages
    training: Tensor  # Indices into the data.
    validation: Tensor
    augments: bool
    mirrors: bool

    def augmented(self, images: Tensor, trim: int = 0, distorts: bool = False) -> Tensor:
        """Random changes. The padding is a reflection, as whitening would make a black border a strong edge."""
        if not self.augments:
            return images
        images = augmentation.crop(images, min(images.shape[2:]) // (32 if trim else 10), trim)
        images = augmentation.mirror(images) if self.mirrors else images
        return augmentation.add_noise(augmentation.distort(images) if distorts else images)

    def batch(self, indices: Tensor) -> Batch:
        """On the device."""
        return self.data.images(indices, self.run.device), upload(self.data.labels[indices], self.run.device)

    def train(
        self,
        name: str,
        model: nn.Module,
        optimizers: Sequence[Optimizer],
        epochs: float,
        batch_size: int,
        rates: tuple[float, float],
        change: Callable[[Tensor], Tensor],
        loss: Callable[[Tensor, Tensor], Tensor],
        classifier: nn.Module,
    ) -> None:
        """After a short warm-up, the learning rate falls in a line from the first of `rates` to the second."""
        if not epochs:
            return
        passes = math.ceil(epochs)
        per_epoch = max(1, int(len(self.training) // batch_size * epochs / passes))
        warm_up = max(1, min(per_epoch / 3, passes * per_epoch / 10))

        def load(indices: Tensor) -> Batch:
            images, labels = self.batch(self.training[indices])
            return change(images), labels

        def rate(epoch: int, batch: int) -> float:
            step = epoch * per_epoch + batch
            return min(1, (step + 1) / warm_up) * (rates[0] + (rates[1] - rates[0]) * step / (passes * per_epoch))

        def validate() -> float:
            return round(evaluate(classifier, map(self.batch, self.validation.split(BATCH_SIZE)), progress=False), 4)

        batches = self.run.shuffled(name, len(self.training), batch_size, load, per_epoch)
        scored = validate if len(self.validation) else None
        train(
            Stage(name, model, optimizers, passes, batches, per_epoch, loss, rate, scored), self.run, self.run.progress
        )


class _OnCounts(nn.Module):
    """Images -> the ANN's logits for their mean spikes."""

    def __init__(self, encoder: DCTEncoder, ann: nn.Module) -> None:
        super().__init__()
        self.encoder = encoder
        self.ann = ann

    def forward(self, images: Tensor) -> Tensor:
        return self.ann(self.encoder(images).mean(0).contiguous(memory_format=torch.channels_last))


def _as_size(size: int | tuple[int, int] | None) -> tuple[int, int] | None:
    if size is None:
        return None
    height, width = size if isinstance(size, Sequence) else (size, size)
    return whole_number("image_size", height), whole_number("image_size", width)


def _planned(epochs: int | tuple[int, int, int] | None, images: int) -> Epochs:
    if isinstance(epochs, Sequence):
        if len(epochs) != len(Epochs._fields) or not any(epochs):
            raise ValueError(f"epochs must be a number, or three: on crops, whole images and spikes. Got {epochs}.")
        return Epochs(*(whole_number("epochs", each, least=0) for each in epochs))
    total = min(60, max(10, round(DEFAULT_IMAGES_SEEN / images))) if epochs is None else whole_number("epochs", epochs)
    cropped = 3 * total // 4
    return Epochs(cropped, total - cropped, total / 25)


def _own(model: nn.Module) -> nn.Module:
    if not isinstance(model, nn.Module) or not any(isinstance(module, QCFS) for module in model.modules()):
        raise ValueError(
            "model must be an nn.Module with dct_encode.QCFS() in place of each ReLU. To keep its ReLUs, train it as "
            "usual and call dct_encode.convert."
        )
    return deep_copy(model).float()


def _check_model(ann: nn.Module, encoder: DCTEncoder, images: Tensor, classes: int) -> None:
    with torch.no_grad():
        logits = logits_in(_converted(ann, encoder, images)(images))
    if not isinstance(logits, Tensor) or logits.shape[1:] != (classes,):
        found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        raise ValueError(
            f"The data has {classes} classes, so the model must give [N, {classes}], but it gives {found}."
        )


def _takes(ann: nn.Module, images: Tensor) -> bool:
    try:
        with torch.no_grad(), mode(ann, training=False):
            return len(logits_in(ann(images))) == len(images)
    except Exception:  # A model may refuse a size in any way.
        return False


def _is_one_sided(data: LabelledImages, training: Tensor) -> bool:
    some = training[: min(2000, 2**25 // data.stored[0].numel())]
    return len(some) < 8 or augmentation.tells_left_from_right(data.images(some, data.stored.device), data.labels[some])


@torch.no_grad()
def _measure_norms(on_counts: nn.Module, trainer: _Trainer, batch_size: int) -> None:
    """Give batch norm the statistics of plain images, and the same ones on every rank."""
    trainer.run.reseed("norms")
    batches = trainer.training[: 8 * batch_size].split(batch_size)
    images = (trainer.batch(indices)[0] for indices in batches if len(indices) > 1)
    torch.optim.swa_utils.update_bn(images, on_counts)


def _converted(ann: nn.Module, encoder: DCTEncoder, images: Tensor) -> SpikingNetwork:
    with warnings.catch_warnings():
        # Those compare it with the ANN on analog input, which it is not meant to follow.
        warnings.filterwarnings("ignore", "The (converted network|ANN|calibration images)")
        net = convert(ann, images, encoder, progress=False)
    for layer in net.layers:
        if isinstance(layer, LIF):
            layer.gamma = SURROGATE_HEIGHT
    return net
