"""The settings of the VGG reproductions."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ..networks.counting_vgg import CURRENT, WIDENING_NOISE


@dataclass(frozen=True)
class Preset:
    """The defaults are the paper's for CIFAR-10 (appendix A.2), which gives no batch size."""

    data: str = "cifar10"
    image_size: int = 32
    standardise: bool = False  # By TinyImageNet's mean and deviation, in place of scaling to [-1, 1].
    resized_crops: bool = False  # In place of padding and cropping.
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
    ann_images: int = 0  # For this and the next three, 0 means all.
    snn_images: int = 0
    test_images: int = 0
    framework_images: int = 0  # The first test images, on each framework's neurons.
    more_steps: int = 0  # If not 0, those images are also measured at this many steps.


@dataclass(frozen=True)
class ShortPreset(Preset):
    """The short recipe, which trains the same network in hours. It has no dropout, and its rates fall linearly."""

    dropout: bool = False
    narrow_epochs: int = 0  # On a narrow network, before the `ann_epochs`.
    narrow_divisors: tuple[int, ...] = ()  # Of each hidden layer's width in that network; 2 if there are none.
    narrow_size: int = 0  # The side of the crops in those epochs; 0 for whole images.
    narrow_scales: tuple[float, ...] = ()  # In place of crops, the images shrink to each of these in turn.
    narrow_identity: bool = False  # Its inner layers start as the identity, and not at random.
    widening_noise: float = WIDENING_NOISE  # As a share of each channel's weights. It takes epochs to recover from.
    widened_rate: float = 0.12  # The share of `ann_lr` at which the full width takes over.
    widened_images: int = 0  # In each of its epochs; 0 for all.
    current: float = CURRENT
    ann_epochs: int = 10
    ann_lr: float = 0.03
    ann_batch_size: int = 128
    snn_epochs: int = 1
    snn_lr: float = 5e-4  # As a share of each layer's typical weight.
    snn_batch_size: int = 16
    snn_images: int = 4000
    rate_gradient: bool = False  # Fine-tune without backpropagation through time.
    compile: bool = True  # The ANN, by `torch.compile`, which needs a C++ compiler.


PRESETS = {
    "vgg5-cifar10": Preset(depth=5, stride=4),
    "vgg9-cifar10": Preset(),
    "vgg11-cifar100": Preset(data="cifar100", depth=11, framework_images=2000),
    "vgg13-tinyimagenet": Preset(  # As in the authors' code, where that differs from the appendix.
        data="data/tiny-imagenet-200",
        image_size=64,
        standardise=True,
        resized_crops=True,
        depth=13,
        stride=4,
        ann_lr=0.01,
        snn_epochs=42,
        snn_lr_epochs=6,
        snn_batch_size=16,
        framework_images=2000,
        more_steps=125,
    ),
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
    "quick": ShortPreset(depth=5, width=0.25, stride=4, ann_epochs=3, snn_images=1600, compile=False),
}
NETWORK = ("data", "image_size", "standardise", "depth", "width", "steps", "stride", "framework_images", "more_steps")
MOSTLY_NARROW: dict[str, Any] = {  # For networks of which a CPU cannot afford one epoch at full width.
    "narrow_identity": True,
    "widening_noise": 0.03,
    "widened_rate": 0.02,
    "widened_images": 6400,
    "ann_epochs": 1,
    "ann_batch_size": 256,
    "snn_images": 2048,
    "snn_lr": 1e-3,
    "rate_gradient": True,
}
SHORT_SCHEDULES: dict[str, dict[str, Any]] = {
    "vgg5-cifar10": {"narrow_epochs": 10, "ann_epochs": 2, "snn_images": 1600},
    "vgg9-cifar10": {"narrow_epochs": 26, "narrow_size": 26, "widened_rate": 0.25, "ann_epochs": 5, "snn_images": 1024},
    "vgg11-cifar100": MOSTLY_NARROW
    | {
        "narrow_epochs": 32,
        "narrow_divisors": (2, 2, 4, 4, 4, 2, 2, 1, 4, 4),
        "narrow_scales": (0.56, 0.69, 0.81, 1.0),
        "snn_images": 6144,
    },
    "vgg13-tinyimagenet": MOSTLY_NARROW
    | {
        "narrow_epochs": 48,
        "narrow_divisors": (4, 2, 4, 2, 2, 2, 2, 2, 2, 1, 4, 4),
        # The last part has no distortions and soon overfits, so the parts are many and short.
        "narrow_scales": (0.5,) * 3 + (0.625,) * 3 + (0.75,) * 3 + (1.0,) * 3,
        "ann_lr": 0.02,
    },
}
NOTED_IF_CHANGED = (
    "standardise",
    "resized_crops",
    "current",
    "narrow_divisors",
    "narrow_scales",
    "narrow_identity",
    "widening_noise",
    "widened_images",
    "rate_gradient",
)


def shortened(name: str) -> Preset:
    """The preset's data and network, with the short recipe."""
    if isinstance(preset := PRESETS[name], ShortPreset):
        return preset
    return ShortPreset(**{key: getattr(preset, key) for key in NETWORK} | SHORT_SCHEDULES.get(name, {}))


def settings_to_resume(preset: Preset) -> dict[str, Any]:
    """What a resumed run must repeat."""
    defaults = {name: getattr(ShortPreset, name) for name in NOTED_IF_CHANGED}
    return {
        name: value
        for name, value in asdict(preset).items()
        if name not in ("framework_images", "more_steps") and defaults.get(name) != value
    }
