"""Encoders for live signals. Every few samples, the DCT of the latest window feeds the signed generator."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..checks import checked_int
from ..data.batches import Batches, raw_batches
from ..data.preprocessing import in_own_units
from ..data.statistics import Reservoir
from ..torch_utils.tensors import upload, widen, widest_dtype
from .base import Encoder, encoder_kind
from .generator import generate_at_once
from .pipeline import note_operations
from .transform import dct_basis
from .units import can_be_read

if TYPE_CHECKING:
    from typing_extensions import Self

LEVELS = 63  # A current is a whole number of these parts of a spike, so that no rounding error can build up.
BLOCK_VALUES = 2**18  # Windows are transformed in blocks of about this size, which stay in cache.
MIN_BLOCK_STEPS = 64  # Neighbouring blocks overlap by a window, which is then transformed twice.
CALIBRATION_WINDOWS = 2**13
CALIBRATION_SAMPLES = 2**23  # Of each channel. Long windows are fewer.
MAX_WINDOW = 2**12  # Of a sensor. The DCT's table has the square of that.
ROUNDING = 1e-12  # A coefficient that is this small beside the largest of its channel counts as 0.
USUAL = 0.95  # Calibration counts the values above this quantile as if they lay on it, so that outliers cannot rule.


class StreamState(NamedTuple):
    """What `step` carries from one chunk to the next."""

    samples: Tensor  # [N, C, fewer than a window]: those that the next window begins with.
    charge: Tensor  # [N, features]: that of the generator.
    seen: int  # The samples so far.


class WindowEncoder(Encoder):
    """What `StreamEncoder` and `SoundEncoder` share. They differ in the coefficients that they take of a window."""

    fires = True
    takes_pictures = False
    strength: float  # The root mean square that calibration gives each coefficient, in spikes per step.
    option_names: tuple[str, ...]  # The constructor's arguments.

    def __init__(self, window: int, hop: int, frequencies: int, layout: str | None) -> None:
        super().__init__()
        self.window = checked_int("window", window)
        self.hop = checked_int("hop", hop)
        self.frequencies = checked_int("frequencies", frequencies)
        self.features = self.frequencies  # The spike trains of one channel.
        if self.hop > self.window:
            raise ValueError(f"hop is {hop}, and would skip samples between windows of {window}. Use at most {window}.")
        if layout is not None and sorted(layout) not in (["L"], ["C", "L"], ["L", "N"], ["C", "L", "N"]):
            raise ValueError(f'layout orders the axes N, C and L, as "NCL" and "NLC" do, but got {layout!r}.')
        self.layout = layout
        # [channels, 2 + features]: each channel's offset, its level, and its gains. As it is no tensor, `.half()`
        # cannot spoil it.
        self._calibration: Any = None

    def forward(self, recordings: Any) -> Tensor:
        """Whole recordings -> spikes [L // hop, N, C * features] in {-1, 0, 1}. A channel's spikes lie together."""
        return self.step(recordings)[0]

    def step(self, chunk: Any, state: StreamState | None = None) -> tuple[Tensor, StreamState | None]:
        """The spikes of the steps that a chunk of any length completes, and the state to go on from.

        The state is None at first, and is never changed in place. The chunks' spikes, put together, are exactly those
        of the whole recordings.

        Examples:
            >>> recordings = torch.randn(2, 3, 100)
            >>> encoder = dct_encode.StreamEncoder().calibrate(recordings)
            >>> first, state = encoder.step(recordings[..., :10], None)
            >>> rest, state = encoder.step(recordings[..., 10:], state)
            >>> torch.equal(torch.cat([first, rest]), encoder(recordings))
            True
        """
        given = self.as_floats(chunk)
        x = self._as_ncl(given).detach()
        offsets, levels, gains = self._calibration_for(x, state)
        _require_finite(x, state.seen if state else 0)
        samples = torch.cat([state.samples.to(offsets) if state else self._lead_in(x).to(offsets), x], 2).to(offsets)
        charge = state.charge if state else offsets.new_zeros(len(x), gains.numel())
        parts = [given.new_empty(0, *charge.shape)]
        for block in self._blocks(samples):
            currents = (self._coefficients(block - offsets, levels) * (gains * LEVELS)).round_().clamp_(-LEVELS, LEVELS)
            spikes, charge = generate_at_once(currents.permute(2, 0, 1, 3).flatten(2), charge, LEVELS)
            parts.append(spikes.to(given.dtype))
        spikes = torch.cat(parts)
        note_operations(spikes.shape[:2].numel() * x.shape[1] * self._multiplications())
        if state or x.shape[2]:
            seen = x.shape[2] + (state.seen if state else 0)
            state = StreamState(samples[..., len(spikes) * self.hop :].clone(), charge, seen)
        return spikes if "N" in self._layout_for(given.ndim) else spikes[:, 0], state

    def calibrate(self, recordings: Batches) -> "Self":
        """Learn each channel's offset, and each frequency's gain. `state_dict` keeps them.

        Args:
            recordings: A batch, a list of batches or of single recordings, a Dataset or a DataLoader. They may have
                labels, and may differ in length. Use the training data, in the units that the sensor gives.

        Examples:
            >>> dct_encode.StreamEncoder().calibrate([torch.randn(3, 500), torch.randn(3, 80)])
            StreamEncoder(window=12, hop=4, frequencies=5, layout='NCL')
        """
        windows = self._drawn_windows(recordings)
        offsets = windows[..., -1].median(0).values[:, None]
        windows = windows - offsets
        levels = _usual_size(windows[:, :, None, -self.hop :].square().mean(3, keepdim=True).sqrt())
        sizes = _usual_size(self._coefficients(windows, levels[:, None]))
        gains = torch.where(sizes > 0, self.strength / sizes, 0)
        self._calibration = torch.cat([offsets, levels, gains], 1).numpy()
        return self

    def _drawn_windows(self, recordings: Batches) -> Tensor:
        """[count, C, window], drawn evenly from all recordings."""
        count = min(CALIBRATION_WINDOWS, CALIBRATION_SAMPLES // self.window)
        drawn = Reservoir(count)
        waiting: list[Tensor] = []  # Each addition copies the reservoir, so short recordings are added together.
        waiting_count = 0
        for windows in self._all_windows(recordings):
            if waiting_count > count:
                drawn.add(torch.cat(waiting))
                waiting.clear()
                waiting_count = 0
            waiting.append(windows)
            waiting_count += len(windows)
        if not waiting:
            raise ValueError(f"calibrate needs a recording of at least {self.hop} samples. {self._axes()}")
        drawn.add(torch.cat(waiting))
        return drawn.columns[0].double()

    def _all_windows(self, recordings: Batches) -> Iterator[Tensor]:
        channels: set[int] = set()
        for batch, _ in raw_batches(recordings):
            for part in batch if isinstance(batch, list | tuple) else [batch]:
                x = self._as_ncl(self.as_floats(part), may_be_single=True).detach().cpu()
                _require_finite(x, 0)
                channels.add(x.shape[1])
                if len(channels) > 1:
                    raise ValueError(f"The recordings differ in their channels: {sorted(channels)}. {self._axes()}")
                for block in self._blocks(torch.cat([self._lead_in(x), x], 2)):
                    yield from block.unfold(2, self.window, self.hop).transpose(1, 2)

    def _coefficients(self, samples: Tensor, levels: Tensor) -> Tensor:
        """Samples [N, C, L] -> [N, C, windows, features], given each channel's usual amplitude [C, 1, 1]."""
        raise NotImplementedError

    def _multiplications(self) -> int:
        """For one window of one channel."""
        raise NotImplementedError

    def _lead_in(self, x: Tensor) -> Tensor:
        """The first windows reach back before the recording. Its first sample stands in, as a jump is a signal."""
        return x[..., :1].repeat(1, 1, self.window - self.hop)

    def _blocks(self, x: Tensor) -> Iterator[Tensor]:
        """Parts of x [N, C, L], in which each of its windows lies once."""
        steps = max(MIN_BLOCK_STEPS, BLOCK_VALUES // max(1, x.shape[:2].numel() * self.window))
        for start in range(0, x.shape[2] - self.window + 1, steps * self.hop):
            yield x[..., start : start + (steps - 1) * self.hop + self.window]

    def _calibration_for(self, x: Tensor, state: StreamState | None) -> tuple[Tensor, Tensor, Tensor]:
        """The offsets [C, 1], the levels [C, 1, 1] and the gains [C, 1, features], beside the input."""
        if self._calibration is None:
            raise ValueError(
                f"This {type(self).__name__} does not know its input's units yet. Call encoder.calibrate(recordings) "
                "with some training data first."
            )
        if x.shape[1] != len(self._calibration):
            raise ValueError(
                f"The encoder was calibrated on {len(self._calibration)} channels, but got {x.shape[1]}. {self._axes()}"
            )
        if state and len(state.charge) != len(x):
            raise ValueError(f"This state is not of a batch of {len(x)}. Start each new stream with state=None.")
        # In float64, the size of a chunk cannot change how a current is rounded.
        table = table_like(self._calibration, x.new_empty(0, dtype=widest_dtype(widen(x[..., :0]))))
        return table[:, :1], table[:, None, 1:2], table[:, None, 2:]

    def _layout_for(self, ndim: int) -> str:
        layout = self.layout or {1: "L", 2: "NL"}.get(ndim, "NCL")
        return "N" + layout if ndim == len(layout) + 1 and "N" not in layout else layout

    def _as_ncl(self, x: Tensor, may_be_single: bool = False) -> Tensor:
        layout = self._layout_for(x.ndim)
        layout = layout.replace("N", "") if may_be_single and x.ndim < len(layout) else layout
        if x.ndim != len(layout):
            raise ValueError(f"Expected {len(layout)} axes, but got shape {list(x.shape)}. {self._axes()}")
        missing = "".join(axis for axis in "NC" if axis not in layout)
        return x[(None,) * len(missing)].permute([(missing + layout).index(axis) for axis in "NCL"])

    def _axes(self) -> str:
        axes = f"[{', '.join(self.layout)}]" if self.layout else "[N, L] or [N, C, L]"
        return f"The encoder reads {axes}, for N recordings, C channels and L samples. Pass layout for another order."

    def as_floats(self, data: Any) -> Tensor:
        """Internal: the samples in their own units."""
        return in_own_units(data)

    def set_batch_axes(self, ndim: int) -> None:
        """Internal: refuse a layout in which a network's first axis would not be the recordings."""
        if not self._layout_for(ndim).startswith("N"):
            raise ValueError('A network takes the recordings along its first axis. Use a layout such as "NLC".')

    def time_axis(self, ndim: int) -> int:
        """Internal: that of the samples."""
        return self._layout_for(ndim).index("L")

    def encode_batch(self, inputs: Tensor) -> Tensor:
        """Internal: `forward`, for a network, which needs at least one step."""
        self.set_batch_axes(inputs.ndim)
        if not len(spikes := self(inputs)):
            raise ValueError(
                f"A step takes {self.hop} samples, but got recordings of shape {list(inputs.shape)}. Pad them."
            )
        return spikes

    def step_shape(self, sample_shape: Sequence[int]) -> Sequence[int]:
        """Internal: all channels' features in a row."""
        return (math.prod(sample_shape) // sample_shape[self.time_axis(len(sample_shape) + 1) - 1] * self.features,)

    def get_extra_state(self) -> Tensor:
        """The calibration, after the settings that it holds for."""
        fitted = [] if self._calibration is None else self._calibration.flatten()
        return torch.tensor([self.window, self.hop, self.features, *fitted], dtype=torch.float64, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Restore what `get_extra_state` gave."""
        window, hop, features, *fitted = state.tolist()
        if (window, hop, features) != (self.window, self.hop, self.features) or not state.isfinite().all():
            raise ValueError(
                f"This state is of an encoder with windows of {window:g} samples, a hop of {hop:g} and {features:g} "
                f"features, which does not suit {self}. Build the encoder as that one was."
            )
        self._calibration = np.reshape(fitted, (-1, 2 + self.features)) if fitted else None

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Internal: the options and tensors to save."""
        return {name: getattr(self, name) for name in self.option_names}, {"calibration": self.get_extra_state()}

    @classmethod
    def build(cls, options: dict[str, Any], tensors: dict[str, Tensor]) -> "WindowEncoder":
        """Internal: the encoder that `describe` described."""
        encoder = cls(**options)
        encoder.set_extra_state(tensors["calibration"])
        return encoder

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.describe()[0].items())


def table_like(table: Any, x: Tensor) -> Tensor:
    """A NumPy array on the device of x, and in its dtype."""
    return upload(torch.from_numpy(table).to(x.dtype), x.device)


def windowed_dct(x: Tensor, cosines: Any, hop: int) -> Tensor:
    """x [N, C, L, ...] -> [N, C, windows, ..., F], for cosines [F, window] and a window every `hop` values."""
    windows = x.unfold(2, cosines.shape[1], hop).contiguous()  # Else torch multiplies many tiny matrices.
    return windows @ table_like(cosines, x).T


def _usual_size(values: Tensor) -> Tensor:
    """[windows, C, 1, F] -> [C, F]: the root mean square over the windows, with the largest values cut down."""
    sizes = values[:, :, 0].abs()
    is_signal = sizes > ROUNDING * sizes.amax((0, 2), keepdim=True)
    limits = torch.where(is_signal, sizes, torch.nan).nanquantile(USUAL, 0).nan_to_num(0)
    return torch.minimum(sizes, limits).square().mean(0).sqrt()


def _require_finite(x: Tensor, earlier_samples: int) -> None:
    if can_be_read(x) and not all(map(math.isfinite, torch.stack(x.aminmax()).tolist())):
        sample, recording, channel = (~x.isfinite()).permute(2, 0, 1).nonzero()[0].tolist()
        place = f"sample {sample}"
        if earlier_samples:
            place += f" of this chunk, which is sample {earlier_samples + sample} of the stream"
        raise ValueError(
            f"Recording {recording} holds {x[recording, channel, sample].item()} in channel {channel}, at {place}. "
            "Fill the gap, for example with the sample before it, and pass the input again."
        )


@encoder_kind
class StreamEncoder(WindowEncoder):
    """Encode sensors as signed spikes: [N, C, L] -> [L // hop, N, C * frequencies]. Call `calibrate` first.

    Every `hop` samples, it takes the DCT of each channel's last `window` samples. Each of the lowest frequencies is
    scaled to the same strength, and feeds a generator of its own. A step never depends on later samples.

    Args:
        window: The samples in a window. The default suits human motion at about 50 Hz.
        hop: The samples in a step.
        frequencies: How many of a window's lowest frequencies are sent.
        layout: The order of the axes, for N recordings, C channels and L samples. N or C may be left out.

    Examples:
        >>> recordings = 9.81 + torch.randn(8, 6, 96)
        >>> StreamEncoder().calibrate(recordings)(recordings).shape
        torch.Size([24, 8, 30])
    """

    strength = 0.5
    option_names = ("window", "hop", "frequencies", "layout")

    def __init__(self, window: int = 12, hop: int = 4, frequencies: int = 5, *, layout: str = "NCL") -> None:
        super().__init__(window, hop, frequencies, layout)
        if not self.frequencies <= self.window <= MAX_WINDOW:
            raise ValueError(f"window must be from frequencies ({frequencies}) to {MAX_WINDOW}, but got {window}.")
        self.cosines = dct_basis(self.window, 1).T[: self.frequencies].copy()

    def _coefficients(self, samples: Tensor, levels: Tensor) -> Tensor:
        return windowed_dct(samples, self.cosines, self.hop)

    def _multiplications(self) -> int:
        return self.window * self.frequencies
