"""`fit`: train on spike counts, convert, and finish on real spikes."""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from ..checks import checked_int
from ..conversion.convert import convert_trained_on_spikes
from ..data.batches import BATCH_SIZE, Batches
from ..encoding.base import Encoder
from ..encoding.encoder import DCTEncoder, change_settings, settings_of
from ..layers.kind import kind_of
from ..network.graph import INPUT
from ..network.module import SpikingNetwork, nodes_of
from ..network.readout import logits_in
from ..neuron.lif import LIF
from ..neuron.qcfs import QCFS
from ..torch_utils.modules import deep_copy, mode
from ..training.objective import Objective
from ..training.optimizers import muon, relative_adam
from ..training.run import Run
from .ann import NARROW_WIDTHS, RATE_PENALTY, SMOOTHING, WIDTHS, OnCounts, QuantizedResNet, counting_loss
from .choices import differ_in_brightness, prefers_fixed_gains
from .images import Form, LabelledImages, read_all, typical_form
from .trainer import MAX_VALIDATION_IMAGES, Trainer

DEFAULT_IMAGES_SEEN = 625_000
LONG_RUN = 1_500_000  # Images seen. From here on, the full width pays.
COMPILED_RUN = 200_000  # From here on, so does the minute that torch.compile takes.
DISTORTED_EPOCHS = 20  # A shorter run has no time to overfit.
TRIAL_SHARE = 0.015  # Of the run, for each of the two whitenings.
MIN_TRIAL_BATCHES = 40
MIN_TRIAL_HELD_OUT = 300
SPIKING_RATE = 3e-3  # As a share of each layer's typical weight.
SURROGATE_HEIGHT = 0.5
FIRST_WEIGHTS = "first weights (call torch.manual_seed before you build the model)"


class Epochs(NamedTuple):
    """Of each stage."""

    cropped: int
    whole: int
    spiking: float


def _identity(data: LabelledImages, net: SpikingNetwork, model: nn.Module | None) -> dict[str, Any]:
    """Checksums of the data, the converted network's layers and the user's model: a folder resumes only its own run."""
    places = {INPUT: -1} | {node.name: index for index, node in enumerate(nodes_of(net))}
    layers = [
        (kind_of(layer).name, kind_of(layer).describe(layer), [places[name] for name in inputs])
        for _, layer, inputs in nodes_of(net)
    ]
    return {
        "data": _digest([*data.stored.split(1024), data.labels]),
        "validation": data.given_for_validation,
        "layers": hashlib.sha256(json.dumps(layers, default=str).encode()).hexdigest(),
        FIRST_WEIGHTS: None if model is None else _digest([*model.parameters(), *model.buffers()]),
    }


class Conventions(NamedTuple):
    """How a run treats its data. One that is resumed keeps those that it began with."""

    whiten: bool | float | Literal["auto"] | None
    choose_form: Callable[..., Form] = typical_form
    identify: Callable[..., dict[str, Any]] = _identity
    plain_drawings: bool = True


EARLIER_RUNS: list[Callable[[Path, Conventions], Conventions]] = []
"""Each may recognise a run folder, and then gives its conventions."""


def fit(
    dataset: Batches,
    num_steps: int = 4,
    epochs: int | tuple[int, int, int] | None = None,
    *,
    validation: Batches | None = None,
    model: nn.Module | None = None,
    image_size: int | tuple[int, int] | None = None,
    augment: bool = True,
    whiten: bool | float | Literal["auto"] | None = None,
    batch_size: int | None = None,
    device: torch.device | str | None = None,
    checkpoints: str | os.PathLike[str] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> SpikingNetwork:
    """Train a spiking classifier from scratch: images [N, C, H, W] -> logits, with an answer after every step.

    The network comes back in eval mode, with the data's class names, and its `classify` takes pictures of any size.
    Under `torchrun`, the ranks share each batch.

    Args:
        dataset: Labelled images: a folder with a subfolder for each class, a Dataset, a DataLoader, or an
            (images, labels) pair. It is read once, so leave random transforms out.
        num_steps: The network's steps.
        epochs: The passes over the data; by default 10 to 60, the more the smaller it is. Three numbers give those on
            small crops, on whole images and on real spikes.
        validation: Labelled images to score after each epoch. By default a random tenth of the data, but at most 2,000
            images, is held out for that.
        model: An ANN with `QCFS` activations, of which a copy is trained. By default a residual network of seven
            convolutions, as wide as the length of the run warrants.
        image_size: Cut out the middle of each image, and resize it to this side or (height, width). By default
            tensors of one size keep it, and pictures keep their median aspect ratio, in at most 4,096 pixels.
        augment: Shift the images, add noise to some, and distort them in runs of 20 epochs or more. They are also
            mirrored, once held-out accuracy is seen to survive that.
        whiten: The encoder's. By default "auto", unless a short trial does clearly better with calibrated fixed
            gains, which keep absolute brightness.
        batch_size: On all ranks together; by default up to 256. On real spikes it is divided by `num_steps`.
        device: Where to train, and where the network is afterwards. By default it trains on the accelerator that torch
            finds, if any, and comes back on the CPU.
        checkpoints: A folder for the log, and for a checkpoint each minute. The same call resumes from it.
        seed: Decides the first weights, the held-out images and all else. torch's own generator is left as it was.
        progress: Show progress bars and each epoch's scores.

    Examples:
        >>> net = fit((images, labels), num_steps=4, epochs=1, progress=False)
        >>> net(images).shape[0], net.latency
        (32, 4)
    """
    if any(
        isinstance(each, Encoder) for each in (num_steps, *(model.modules() if isinstance(model, nn.Module) else ()))
    ):
        raise TypeError(
            "fit trains on pictures, and makes its own encoder. For another, train a spiking module with "
            "finetune(module, data, encoder=encoder), and import it with from_native."
        )
    if whiten is not None and not whiten:
        raise ValueError('fit trains on whitened spikes. Pass whiten="auto", True or a number.')
    encoder = DCTEncoder(num_steps, whiten=whiten or "auto", layout="CHW")
    folder = None if checkpoints is None else Path(checkpoints).expanduser()
    conventions = Conventions(whiten)
    for recognise in EARLIER_RUNS:
        conventions = recognise(folder, conventions) if folder else conventions
    change_settings(encoder, plain_drawings=conventions.plain_drawings)
    returns_to_cpu = device is None
    device = _found_device() if device is None else torch.device(device)
    accelerators = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(accelerators, device_type=device.type), torch.inference_mode(False):
        torch.manual_seed(checked_int("seed", seed, minimum=0))

        # 1. Read the data, and hold some out.
        shows_reading = progress and os.environ.get("RANK", "0") == "0"
        data = read_all(dataset, validation, _as_size(image_size), model, shows_reading, conventions.choose_form)
        training, held_out = _split(data, has_validation=validation is not None)
        plan = _planned(epochs, len(training))
        images_seen = (plan.cropped + plan.whole) * len(training)

        # 2. Build the ANN.
        widths = WIDTHS if images_seen >= LONG_RUN else NARROW_WIDTHS
        ann = QuantizedResNet(data.preprocessing.shape, len(data.classes), widths) if model is None else _own(model)
        for activation in ann.modules():
            if isinstance(activation, QCFS):
                activation.levels = num_steps
        untrained = _checked(ann.cpu(), encoder, data, training[:4])  # Now, and not after hours.
        settings = conventions.identify(data, untrained, model) | {
            "model": [list(parameter.shape) for parameter in ann.parameters()],
            "num_steps": num_steps,
            "epochs": plan,
            "augment": augment,
            "whiten": conventions.whiten,
            "batch_size": batch_size,
        }
        if conventions.plain_drawings:
            settings["plain_drawings"] = True
        run = Run(folder, settings, seed, device, progress=progress, stages=Epochs._fields)
        ann.to(run.device)
        trainer = Trainer(run, data, training, held_out, augment, plan.cropped + plan.whole)
        batch_size = batch_size or min(256, max(16, len(training) // 20), len(training)) // run.ranks * run.ranks
        checked_int("batch_size", batch_size, minimum=2 * run.ranks)

        # 3. Let the held-out images pick the whitening. The trainer asks them about mirroring as it goes.
        trainer.mirrors = trainer.logged("mirror") if augment and len(held_out) else False
        if conventions.whiten is None:
            encoder = _better_encoder(encoder, ann, trainer, batch_size)
        trainer.recolours = settings_of(encoder).adaptive  # Fixed gains are for classes that differ in brightness.

        # 4. Train it on spike counts, where an epoch costs a quarter of a spiking one; on small crops, less still.
        _train_on_counts(ann, encoder, trainer, plan, batch_size, compile=images_seen >= COMPILED_RUN)

        # 5. Put integrate-and-fire neurons in place of its activations.
        _measure_norms(OnCounts(encoder, ann), trainer, batch_size)
        sample = data.images(training[:BATCH_SIZE], run.device)
        net = convert_trained_on_spikes(ann, sample, encoder, data.preprocessing)
        net.classes = data.classes

        # 6. Backpropagate through time, from every step's answer.
        _train_on_spikes(net, trainer, plan.spiking, batch_size)
    return (net.cpu() if returns_to_cpu else net).eval()


def _split(data: LabelledImages, has_validation: bool) -> tuple[Tensor, Tensor]:
    """The indices of the training images, shuffled, and those of the held-out ones."""
    total = len(data.labels)
    if has_validation:
        count = total - data.given_for_validation
        return torch.randperm(count), torch.arange(count, total)
    held_out, training = torch.randperm(total).tensor_split([min(MAX_VALIDATION_IMAGES, total // 10)])
    return training, held_out


def _train_on_counts(
    ann: nn.Module, encoder: DCTEncoder, trainer: Trainer, plan: Epochs, batch_size: int, compile: bool
) -> None:
    """First on small crops, if the ANN takes them, and then on whole images."""
    sample = trainer.data.images(trainer.training[:2], trainer.run.device)
    side = min(sample.shape[2:])
    crops = trainer.augments and side >= 24 and _takes(ann, sample[:, :, side // 4 :, side // 4 :])
    distorts = plan.cropped + plan.whole >= DISTORTED_EPOCHS
    # The learning rate falls to a half in the first stage and to 0 in the second, unless there is only one.
    for name, epochs, rates, trim in [
        ("cropped", plan.cropped, (1, 0.5 if plan.whole else 0), side // 4 if crops else 0),
        ("whole", plan.whole, (0.5 if plan.cropped else 1, 0), 0),
    ]:
        change = partial(trainer.augmented, trim=trim, distorts=distorts)
        with muon(ann) as optimizers, counting_loss(ann, encoder, compile) as loss:
            trainer.train(name, ann, optimizers, epochs, batch_size, rates, change, loss, OnCounts(encoder, ann))
    if trainer.mirrors is None:
        trainer.mirrors = False
        trainer.run.log(mirror=False)


def _train_on_spikes(net: SpikingNetwork, trainer: Trainer, epochs: float, ann_batch_size: int) -> None:
    for layer in net.layers:
        if isinstance(layer, LIF):
            layer.gamma = SURROGATE_HEIGHT
    objective = Objective(net, nn.CrossEntropyLoss(label_smoothing=SMOOTHING), True, RATE_PENALTY, None)
    ranks = trainer.run.ranks
    batch_size = min(ann_batch_size, max(16, ann_batch_size // net.encoder.num_steps)) // ranks * ranks
    optimizers = [relative_adam(net, SPIKING_RATE)]
    trainer.train("spiking", net, optimizers, epochs, batch_size, (1, 0), trainer.augmented, objective, net)


def _found_device() -> torch.device:
    accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
    return accelerator or torch.device("cpu")


def _better_encoder(auto: DCTEncoder, ann: nn.Module, trainer: Trainer, batch_size: int) -> DCTEncoder:
    """Where brightness may matter, train a copy of the ANN briefly on each whitening."""
    run = trainer.run
    some = trainer.training[:512]
    sample = trainer.data.images(some, trainer.data.stored.device)
    fixed = auto.replace(whiten=True).calibrate(sample)
    if (logged := trainer.logged("whiten")) is not None:
        return auto if logged == "auto" else fixed
    if not differ_in_brightness(sample, trainer.data.labels[some]):
        run.log(whiten="auto")
        return auto

    # A tenth of a small set could not show a lead, and a trial needs few images to train on.
    borrowed = min(len(trainer.training) // 2, max(0, MIN_TRIAL_HELD_OUT - len(trainer.validation)))
    trial = replace(
        trainer,
        run=Run(None, {}, run.seed, run.device, progress=False),
        training=trainer.training[borrowed:],
        validation=torch.cat([trainer.validation, trainer.training[:borrowed]]),
    )
    batch_size = min(batch_size, 64, len(trial.training)) // run.ranks * run.ranks
    epochs = max(TRIAL_SHARE * trainer.epochs, MIN_TRIAL_BATCHES / (len(trial.training) // batch_size))
    hits = []
    for encoder in (auto, fixed):
        copy = deep_copy(ann)
        with muon(copy) as optimizers, counting_loss(copy, encoder, compile=False) as loss:
            trial.train("trial", copy, optimizers, epochs, batch_size, (1, 0), lambda images: images, loss, None)
        _measure_norms(OnCounts(encoder, copy), trial, batch_size)
        logits, labels = trial.held_out_logits(OnCounts(encoder, copy))
        hits.append(logits.argmax(1) == labels)
    is_fixed = trainer.agreed(prefers_fixed_gains(*hits))
    with_auto, with_fixed = (round(float(each.float().mean()), 4) for each in hits)
    run.log(whiten=is_fixed or "auto", with_auto=with_auto, with_fixed_gains=with_fixed)
    return fixed if is_fixed else auto


def _as_size(size: int | tuple[int, int] | None) -> tuple[int, int] | None:
    if size is None:
        return None
    height, width = size if isinstance(size, Sequence) else (size, size)
    return checked_int("image_size", height), checked_int("image_size", width)


def _planned(epochs: int | tuple[int, int, int] | None, images: int) -> Epochs:
    if isinstance(epochs, Sequence):
        if len(epochs) != len(Epochs._fields) or not any(epochs):
            raise ValueError(f"epochs must be a number, or three: on crops, whole images and spikes. Got {epochs}.")
        return Epochs(*(checked_int("epochs", each, minimum=0) for each in epochs))
    total = min(60, max(10, round(DEFAULT_IMAGES_SEEN / images))) if epochs is None else checked_int("epochs", epochs)
    cropped = 3 * total // 4
    return Epochs(cropped, total - cropped, total / 25)


def _own(model: nn.Module) -> nn.Module:
    if not isinstance(model, nn.Module) or not any(isinstance(module, QCFS) for module in model.modules()):
        raise ValueError(
            "model must be an nn.Module with dct_encode.QCFS() in place of each ReLU. To keep its ReLUs, train it as "
            "usual and call dct_encode.convert."
        )
    return deep_copy(model).float()


def _checked(ann: nn.Module, encoder: DCTEncoder, data: LabelledImages, indices: Tensor) -> SpikingNetwork:
    """The ANN converted as it is, if it converts and fits the data."""
    images = data.images(indices, data.stored.device)
    classes = len(data.classes)
    net = convert_trained_on_spikes(ann, images, encoder, data.preprocessing)
    with torch.no_grad():
        logits = logits_in(net(images))
    if not isinstance(logits, Tensor) or logits.shape[1:] != (classes,):
        found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        raise ValueError(
            f"The data has {classes} classes, so the model must give [N, {classes}], but it gives {found}."
        )
    return net


def _takes(ann: nn.Module, images: Tensor) -> bool:
    try:
        with torch.no_grad(), mode(ann, training=False):
            return len(logits_in(ann(images))) == len(images)
    except Exception:  # A model may refuse a size in any way.
        return False


@torch.no_grad()
def _measure_norms(on_counts: nn.Module, trainer: Trainer, batch_size: int) -> None:
    """Give batch norm the statistics of plain images, and the same ones on every rank."""
    trainer.run.reseed("norms")
    batches = trainer.training[: 8 * batch_size].split(batch_size)
    images = (trainer.batch(indices)[0] for indices in batches if len(indices) > 1)
    torch.optim.swa_utils.update_bn(images, on_counts)


def _digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()
