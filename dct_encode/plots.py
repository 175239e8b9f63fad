"""Pictures of encoders and networks. Each function returns a matplotlib figure; install the `plots` extra."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .analysis import EnergyReport
from .checks import checked_int
from .encoding.adaptive import usual_filter
from .encoding.encoder import DCTEncoder, change_settings, settings_of
from .encoding.transform import transform_matrix
from .encoding.whitening import whiten

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["accuracy", "bases", "build_up", "raster", "spike_rates"]

_POSITIVE = "#b2182b"
_NEGATIVE = "#2166ac"
MAX_BASES = 64

Curve = Sequence[float] | Mapping[int, float]


def bases(encoder: DCTEncoder) -> "Figure":
    """The encoder's basis images, or curves for signals, in the order they are sent; at most the first 64.

    Examples:
        >>> bases(dct_encode.DCTEncoder(16)).savefig(tmp_path / "bases.png")
    """
    dims = settings_of(encoder).usual_dims
    side, _, frequencies = settings_of(encoder).block(dims)
    vectors = np.linalg.inv(transform_matrix(settings_of(encoder), side, dims))[: min(frequencies, MAX_BASES)]
    if (settings := settings_of(encoder)).whiten:  # Each as strong as it is sent; faint, so that nothing is clipped.
        faint = torch.tensor(vectors * 1e-6).view(-1, 1, *[side] * dims)
        weigh = usual_filter if settings.adaptive else whiten
        vectors = weigh(faint, replace(settings, dims=dims)).flatten(1).numpy()
    columns = min(8, len(vectors))
    rows = math.ceil(len(vectors) / columns)
    figure, axes = _subplots(rows, columns, (columns, 1.2 * rows))
    for index, (axis, vector) in enumerate(zip(axes, vectors, strict=False)):
        limit = np.abs(vectors).max()
        if dims == 2:
            axis.imshow(vector.reshape(side, side), cmap="RdBu_r", vmin=-limit, vmax=limit)
        else:
            axis.plot(vector, color=_POSITIVE)
            axis.set_ylim(-1.1 * limit, 1.1 * limit)
        axis.set(xticks=[], yticks=[])
        axis.set_title(str(index), fontsize=9)
    for axis in axes[len(vectors) :]:
        axis.set_visible(False)
    return figure


def build_up(encoder: DCTEncoder, image: Any, steps: Sequence[int] | None = None) -> "Figure":
    """One image [C, H, W] decoded after each of `steps`, above the spikes of that step (red +1, blue -1).

    Each panel is brightened to the image's peak, as the first steps of a cycle carry little charge.

    Examples:
        >>> build_up(dct_encode.DCTEncoder(16), torch.rand(3, 32, 32)).savefig(tmp_path / "steps.png")
    """
    pixels = encoder.read(image).detach().float().cpu()
    pixels = pixels[None] if pixels.ndim == 2 else pixels
    if pixels.ndim != 3 or len(pixels) not in (1, 3, 4):
        raise ValueError(f"Expected one image [C, H, W] with 1, 3 or 4 channels, but got {list(pixels.shape)}.")
    encoder = encoder.replace(on_off=False, dtype=None)
    if settings_of(encoder).stated_dims != 1:
        change_settings(encoder, layout="CHW")
    if encoder.thresholds is None:
        encoder.calibrate(pixels)
    if steps is None:
        steps = sorted({round(step) for step in np.geomspace(1, encoder.num_steps, 7).tolist()})
    if not all(1 <= step <= encoder.num_steps for step in steps):
        raise ValueError(f"steps must be within 1..{encoder.num_steps}, but got {list(steps)}.")
    spikes = encoder(pixels)
    low = min(0.0, float(pixels.min()))
    high = max(float(pixels.max()), 1e-6)
    columns = len(steps) + 1
    figure, axes = _subplots(2, columns, (1.3 * columns, 2.9))
    panels = [*((f"step {step}", encoder.decode(spikes[:step])) for step in steps), ("image", pixels)]
    for axis, (title, panel) in zip(axes, panels, strict=False):
        if settings_of(encoder).adaptive:  # It decodes up to scale and offset.
            panel = (panel - panel.mean()) * (pixels.std() / panel.std().clamp(min=1e-6)) + pixels.mean()
        else:
            panel = panel * (pixels.abs().max() / panel.abs().max().clamp(min=1e-6))
        axis.imshow(((panel - low) / (high - low)).clamp(0, 1).movedim(0, -1).numpy(), cmap="gray", vmin=0, vmax=1)
        axis.set_title(title, fontsize=10)
    for axis, step in zip(axes[columns:], steps, strict=False):
        axis.imshow(spikes[step - 1].mean(0).numpy(), cmap="RdBu_r", vmin=-1.2, vmax=1.2)
    for axis in axes:
        axis.set(xticks=[], yticks=[])
    axes[0].set_ylabel("decoded")
    axes[columns].set_ylabel("spikes")
    axes[-1].set_visible(False)
    return figure


def raster(spikes: Tensor, neurons: int = 128) -> "Figure":
    """A signed raster of spikes [T, ...], for at most `neurons` evenly spaced neurons.

    Examples:
        >>> raster(dct_encode.spikegen(torch.rand(1, 8, 8), 16)).savefig(tmp_path / "raster.png")
    """
    if not spikes.ndim or not spikes.numel():
        raise ValueError(f"Expected spikes [T, ...] with at least one neuron, but got {list(spikes.shape)}.")
    trains = spikes.detach().reshape(len(spikes), -1).to("cpu", torch.float32, copy=True).numpy()
    shown = (
        np.linspace(0, trains.shape[1] - 1, min(checked_int("neurons", neurons), trains.shape[1])).round().astype(int)
    )
    figure, (axis,) = _subplots(1, 1, (6.5, 3.6))
    for sign, colour in ((1, _POSITIVE), (-1, _NEGATIVE)):
        step, neuron = np.nonzero(trains[:, shown] * sign > 0)
        axis.scatter(step + 1, shown[neuron], s=12, marker="_", color=colour, label=f"{sign:+}")
    axis.set(xlabel="step", ylabel="neuron", xlim=(0.5, len(trains) + 0.5))
    axis.locator_params(integer=True)
    figure.legend(loc="outside right upper", title="spike", markerscale=2)
    return figure


def accuracy(curves: Curve | Mapping[str, Curve], *, steps: Sequence[int] | None = None, ax: Any = None) -> "Figure":
    """Accuracy (0 to 1) against steps: one curve, or several by name.

    Args:
        curves: A curve is a list, as `analysis.accuracy_per_step` gives, or a dict from steps to accuracy.
        steps: Those that a list's values belong to. By default they are 1, 2, 3 and so on.
        ax: The matplotlib axes to draw on, in place of a new figure.

    Examples:
        >>> accuracy({"ours": [0.2, 0.6, 0.9], "rate": {2: 0.4, 4: 0.8}}).savefig(tmp_path / "accuracy.png")
    """
    are_named = isinstance(curves, Mapping) and not all(_is_number(each) for each in curves.values())
    named: Any = curves if are_named else {"": curves}
    points = {name: _points(curve, steps) for name, curve in named.items()}
    figure, (axis,) = _subplots(1, 1, (5.5, 3.4)) if ax is None else (ax.figure, [ax])
    for name, curve in points.items():
        axis.plot(list(curve), [100 * value for value in curve.values()], marker=".", label=name)
    axis.set(xlabel="steps", ylabel="accuracy (%)")
    axis.locator_params(axis="x", integer=True)
    axis.grid(alpha=0.3)
    if are_named:
        axis.legend()
    return figure


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "ndim", None) == 0


def _points(curve: Curve, steps: Sequence[int] | None) -> dict[int, float]:
    steps = range(1, len(curve) + 1) if steps is None else steps
    if not isinstance(curve, Mapping) and len(steps) != len(curve):
        raise ValueError(f"A curve has {len(curve)} values, but there are {len(steps)} steps. Give one for each.")
    pairs = sorted(curve.items()) if isinstance(curve, Mapping) else zip(steps, curve, strict=True)
    points = {step: float(value) for step, value in pairs}
    if any(value < 0 or value > 1 for value in points.values()):
        raise ValueError(f"Accuracies must be from 0 to 1, but got {[*points.values()]!s:.80}. Divide percents by 100.")
    return points


def spike_rates(report: EnergyReport) -> "Figure":
    """A bar for each layer's spikes per neuron, from `analysis.energy`.

    Examples:
        >>> spike_rates(dct_encode.analysis.energy(net, images)).savefig(tmp_path / "rates.png")
    """
    rates = report.spike_rates
    figure, (axis,) = _subplots(1, 1, (5.5, 1 + 0.3 * len(rates)))
    axis.bar_label(axis.barh(list(rates), list(rates.values()), color=_NEGATIVE), fmt="%.2f", padding=3)
    axis.set(xlabel="spikes per neuron, over all steps", ylabel="layer")
    axis.margins(x=0.12)
    axis.invert_yaxis()
    return figure


def _subplots(rows: int, columns: int, size: tuple[float, float]) -> tuple["Figure", list[Any]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib. Install the extra: pip install "dct_encode[plots]"') from error
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    return figure, list(axes.flat)
