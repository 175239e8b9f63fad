"""The short recipe: the paper's network and its three stages, in hours. docs/paper.md lists what differs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dct_encode
from dct_encode import SpikingNetwork

from ..data import Split, shift, shift_and_distort
from ..networks.counting_vgg import CountingVGG, smoothed_loss
from ..training import Run, bfloat16_where_fast, falling, relative_adam
from . import balancing
from .narrow import Narrow
from .presets import ShortPreset
from .rate_gradient import RateGradient
from .reproduction import Reproduction

BALANCING_IMAGES = 16  # Enough, as the ANN counts on the same ones.
DISTORTED_EPOCHS = 20  # A shorter run has no time to overfit.


class ShortReproduction(Reproduction):
    """The ANN learns on the spike counts that its neurons will see and emit, so that conversion loses little."""

    preset: ShortPreset
    _teacher: CountingVGG
    validation_images = 1000

    def __init__(self, name: str, preset: ShortPreset, run: Run) -> None:
        super().__init__(name, preset, run)
        # Each layer of neurons delays by a step, so the last steps of the input never reach the output.
        self.heard_steps = preset.steps - preset.depth
        if self.heard_steps < 1:
            raise ValueError(f"VGG{preset.depth} delays its input by {preset.depth} steps. Give it more --steps.")
        if preset.ann_epochs < 1:
            raise ValueError("The short recipe measures its normalisation in training. Give --ann-epochs 1 or more.")
        if not 0 < preset.current <= 1:
            raise ValueError(f"--current is a share of the threshold, above 0 and at most 1, but got {preset.current}.")
        self._narrow = Narrow(preset, self.encoder, self.train.pixels)
        held_out = min(self.validation_images, len(self.train) // 10)
        self.train.shuffle_()
        self.validation = self.train[:held_out]
        self.train = self.train[held_out:]
        self.calibration_images = self.scale(self.train.sample(preset.calibration_images).pixels)
        self.encoder.calibrate(self.calibration_images)
        self._heard = self.encoder.replace(num_steps=self.heard_steps, dtype=torch.int8)

    def train_ann(self) -> nn.Module:
        """Train a VGG with counted activations on the encoder's spike rates, first as a narrow one."""
        preset = self.preset
        peak = 1.0
        most_images = 0
        ann = CountingVGG(self.vgg(), self.heard_steps, preset.current).to(self.run.device)
        if preset.narrow_epochs:
            narrow = self._train_narrow()
            peak = preset.widened_rate
            most_images = preset.widened_images
            self.run.reseed("widen")
            ann.grow_from(narrow, preset.widening_noise)
        self._fit("ann", ann, preset.ann_epochs, (peak, 0), self._augment, most_images)
        with bfloat16_where_fast(self.run.device):
            self.evaluate("ann", ann, self._ann_input)
        self._teacher = ann
        return ann

    def finetune(self, snn: SpikingNetwork) -> None:
        """Teach the spiking network the ANN's answers, which takes far fewer images than the labels would."""
        preset = self.preset
        on_rates = RateGradient(snn, self.heard_steps)

        def loss(snn: nn.Module, pixels: Tensor, labels: Tensor) -> Tensor:
            rates = self._ann_input(pixels)
            with bfloat16_where_fast(pixels.device), torch.no_grad():
                taught = self._teacher(rates).log_softmax(1)
            if preset.rate_gradient:
                return _divergence(on_rates(self.scale(pixels), rates), taught)
            with bfloat16_where_fast(pixels.device):
                return self._distance(snn, self.scale(pixels), taught)

        self.run.fit(
            "snn",
            snn,
            self.train.sample(preset.snn_images or None),
            [relative_adam(snn, preset.snn_lr)],
            epochs=preset.snn_epochs,
            batch_size=preset.snn_batch_size,
            rate=partial(falling, epochs=preset.snn_epochs),
            loss=loss,
            scale=lambda pixels: pixels,
            augment=self._augment,
        )
        self._save(snn)

    def _augment(self, pixels: Tensor) -> Tensor:
        return shift_and_distort(pixels) if self.preset.ann_epochs >= DISTORTED_EPOCHS else shift(pixels)

    def _distance(self, snn: nn.Module, images: Tensor, taught: Tensor) -> Tensor:
        return _divergence(snn(images), taught)

    def _balanced(self, ann: nn.Module) -> SpikingNetwork:
        pixels = self.train.sample(min(self.preset.calibration_images, BALANCING_IMAGES)).pixels.to(self.run.device)
        net = balancing.with_neurons(ann, self.encoder)
        net.layers[-1].weight.data *= self.preset.steps / self.heard_steps  # The logits average over all steps.
        balancing.match_spike_counts(net, self.scale(pixels), ann, self._ann_input(pixels))
        return net

    def _train_narrow(self) -> CountingVGG:
        self.run.reseed("weights")
        ann = CountingVGG(self._narrow.vgg(self.classes), self.heard_steps, self.preset.current).to(self.run.device)
        for phase in self._narrow.phases():
            self._fit(phase.name, ann, phase.epochs, phase.rates, phase.augment)
        return ann

    def _fit(
        self,
        stage: str,
        ann: CountingVGG,
        epochs: int,
        rates: tuple[float, float],
        augment: Callable[[Tensor], Tensor],
        most_images: int = 0,
    ) -> None:
        """The learning rate falls from the first of `rates` to the second."""
        self.run.fit(
            stage,
            ann,
            self.train.sample(self.preset.ann_images or None)[: most_images or None],
            ann.optimizers(self.preset.ann_lr),
            epochs=epochs,
            batch_size=self.preset.ann_batch_size,
            rate=partial(falling, epochs=epochs, first=rates[0], last=rates[1]),
            loss=smoothed_loss(self.preset.compile),
            scale=self._ann_input,
            augment=augment,
            validate=partial(self._validate, ann, self._ann_input),
        )

    def _validate(self, model: nn.Module, scale: Callable[[Tensor], Tensor]) -> float | None:
        with bfloat16_where_fast(self.run.device):
            on_device = Split(self.validation.pixels.to(self.run.device), self.validation.labels)
            batches = on_device.batches(self.preset.ann_batch_size, scale) if self.validation else None
            return batches and dct_encode.evaluate(model, batches, progress=False)

    def _ann_input(self, pixels: Tensor) -> Tensor:
        counts = self._heard(self.scale(pixels)).sum(0, dtype=torch.int16)
        return (counts / self.heard_steps).contiguous(memory_format=torch.channels_last)


def _divergence(logits: Tensor, taught: Tensor) -> Tensor:
    return F.kl_div(logits.float().log_softmax(1), taught, reduction="batchmean", log_target=True)
