"""The settings of the VGG reproductions."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    """The defaults are the paper's for CIFAR-10 (appendix A.2), which gives no batch size."""

    data: str = "cifar10"
    image_size: int = 32
    depth: int = 9
    width: float = 1.0
    dropout: bool = True
    steps: int = 48
    stride: int = 2
    ann_epochs: int = 300
    ann_lr: float = 0.1
    ann_lr_epochs: int = 100  # The rate falls tenfold this often.
    ann_batch_size: int = 64
    snn_epochs: int = 25
    snn_lr: float = 1e-4
    snn_lr_epochs: int = 5  # The rate halves this often.
    snn_batch_size: int = 32
    calibration_images: int = 512
    ann_images: int = 0  # For this and the next two, 0 means all.
    snn_images: int = 0
    test_images: int = 0


PRESETS = {
    "vgg9-cifar10": Preset(),
    "vgg11-cifar100": Preset(data="cifar100", depth=11),
    "vgg13-tinyimagenet": Preset(data="data/tiny-imagenet-200", image_size=64, depth=13, stride=4, ann_lr=0.01),
    "reduced": Preset(
        depth=5,
        width=0.125,
        ann_epochs=6,
        ann_lr=0.03,
        ann_lr_epochs=5,
        snn_epochs=1,
        snn_lr=3e-4,
        snn_batch_size=16,
        calibration_images=128,
        snn_images=4000,
    ),
}
