"""The stages of the paper's method."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

import dct_encode
from dct_encode import DCTEncoder, SpikingNetwork, analysis, models

from .. import data
from ..data import Batch, Split
from ..training import Run
from .presets import Preset
from .scoring import scores

ENERGY_IMAGES = 256


class Reproduction:
    """One run of a preset. Every stage picks up where an earlier attempt stopped."""

    def __init__(self, name: str, preset: Preset, run: Run) -> None:
        self.name = name
        self.preset = preset
        self.run = run
        self.scale = data.standardised if preset.standardise else data.to_signed
        self.train, test = data.load(preset.data, preset.image_size)
        self.classes = int(self.train.labels.max()) + 1
        self.test = test.sample(preset.test_images or None)
        self.encoder = DCTEncoder.paper(preset.steps, stride=preset.stride)
        self.calibration_images = self.scale(self.train.sample(preset.calibration_images).pixels)

    def vgg(self) -> nn.Module:
        """The untrained ANN."""
        _, channels, height, width = self.encoder.ann_input(self.calibration_images[:1]).shape
        if height != width:
            raise ValueError(f"The VGGs take square images, but these are {list(self.train.pixels.shape[2:])}.")
        self.run.reseed("weights")
        preset = self.preset
        return models.vgg(preset.depth, self.classes, width=preset.width, in_channels=channels, input_size=width)

    def train_ann(self) -> nn.Module:
        """Train the VGG on the images as the encoder lays them out."""
        preset = self.preset
        run = self.run
        ann = self.vgg()
        for layer in ann.modules():
            if isinstance(layer, nn.Dropout) and not preset.dropout:
                layer.p = 0
        ann.to(run.device)
        if preset.ann_epochs:
            run.fit(
                "ann",
                ann,
                self.train.sample(preset.ann_images or None),
                [torch.optim.SGD(ann.parameters(), preset.ann_lr, momentum=0.9, weight_decay=1e-4)],
                epochs=preset.ann_epochs,
                batch_size=preset.ann_batch_size,
                rate=lambda epoch: 0.1 ** (epoch // preset.ann_lr_epochs),
                scale=self._ann_input,
                augment=self._augment,
            )
            self.evaluate("ann", ann, self._ann_input)
        return ann

    def convert(self, ann: nn.Module) -> SpikingNetwork:
        """Convert on the first rank only; all ranks, and a resumed run, read the same thresholds from its file."""
        path = self.run.folder / "converted.safetensors"
        if self.run.rank == 0 and not path.exists():
            dct_encode.save(self._balanced(ann), path)
        self.run.wait_for_all_ranks()
        return dct_encode.load(path).to(self.run.device)

    def finetune(self, snn: SpikingNetwork) -> None:
        """Train with surrogate gradients, and save the result."""
        preset = self.preset
        self.run.fit(
            "snn",
            snn,
            self.train.sample(preset.snn_images or None),
            [torch.optim.Adam(snn.parameters(), preset.snn_lr, weight_decay=5e-4)],
            epochs=preset.snn_epochs,
            batch_size=preset.snn_batch_size,
            rate=lambda epoch: 0.5 ** (epoch // preset.snn_lr_epochs),
            scale=self.scale,
            augment=self._augment,
        )
        self._save(snn)

    def evaluate(self, stage: str, model: nn.Module, scale: Callable[[Tensor], Tensor] | None = None) -> None:
        """Log the test accuracy."""

        def score(batches: list[Batch]) -> list[float]:
            return [dct_encode.evaluate(model, batches, progress=False)]

        batch_size = self.preset.snn_batch_size
        (accuracy,) = scores(self.run, stage, model, self.test, score, batch_size=batch_size, scale=scale or self.scale)
        self.run.log(stage=stage, test_accuracy=accuracy, test_images=len(self.test))

    def report_energy(self, snn: SpikingNetwork, images: int = ENERGY_IMAGES) -> None:
        """Print the operation counts, and log the paper's energy ratio."""
        if self.run.rank == 0:
            report = analysis.energy(snn, self._batches(self.test.sample(images), self.scale))
            print(report)
            self.run.log(stage="energy", ratio=report.ratio, spike_rates=report.spike_rates)

    def _save(self, snn: SpikingNetwork) -> None:
        if self.run.rank == 0:
            dct_encode.save(snn, self.run.folder / "finetuned.safetensors")

    def _augment(self, pixels: Tensor) -> Tensor:
        return data.resized_crop_and_flip(pixels) if self.preset.resized_crops else data.crop_and_flip(pixels)

    def _balanced(self, ann: nn.Module) -> SpikingNetwork:
        images = self.calibration_images
        return dct_encode.convert(ann, images, self.encoder, "paper", samples=len(images))

    def _batches(self, split: Split, scale: Callable[[Tensor], Tensor]) -> list[Batch]:
        return split.batches(self.preset.snn_batch_size, scale)

    def _ann_input(self, pixels: Tensor) -> Tensor:
        return self.encoder.ann_input(self.scale(pixels)).contiguous(memory_format=torch.channels_last)
