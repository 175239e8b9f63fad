"""The encoder for waveforms. A waveform's own DCT changes sign with its phase, so this takes that of its spectrum."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import checked_int
from ..torch_utils.tensors import upload
from .base import encoder_kind
from .streams import WindowEncoder
from .transform import dct_basis

WINDOW_SECONDS = 0.032
BANDS = 32
HIGHEST_HZ = 8000
SAMPLE_RATES = range(1000, 400_000)
QUIET = 1e-3  # A band counts as silent below about this share of the calibration's usual energy.


@encoder_kind
class SoundEncoder(WindowEncoder):
    """Encode sound as signed spikes: [N, L] or [N, C, L] -> [steps, N, C * frequencies]. Call `calibrate` first.

    For each window of 32 ms, it takes the logarithm of the energy in 32 mel bands up to 8 kHz, and then the DCT across
    the bands. Each of the lowest frequencies feeds a generator of its own. Silence makes no spikes.

    Args:
        sample_rate: The samples in a second.
        hop: The samples in a step. By default a step is a whole window.
        frequencies: How many of that DCT's lowest frequencies are sent.
        layout: The order of the axes, if it is another, such as "NLC".

    Examples:
        >>> clips = torch.randint(-3000, 3000, (8, 8000), dtype=torch.int16)
        >>> SoundEncoder(8000).calibrate(clips)(clips).shape
        torch.Size([31, 8, 20])
    """

    strength = 0.5

    def __init__(self, sample_rate: int, *, hop: int | None = None, frequencies: int = 20, layout: str | None = None) -> None:
        if checked_int("sample_rate", sample_rate) not in SAMPLE_RATES:
            raise ValueError(f"sample_rate is in Hz, such as 16000, but got {sample_rate}. For slow signals, use StreamEncoder.")
        window = round(WINDOW_SECONDS * sample_rate)
        super().__init__(window, window if hop is None else hop, frequencies, layout)
        if self.frequencies > BANDS:
            raise ValueError(f"frequencies is {frequencies}, but {BANDS} bands have only {BANDS}.")
        self.sample_rate = int(sample_rate)
        self.taper = np.hanning(window + 1)[:-1]
        self.bands = _mel_bands(window, self.sample_rate) / (QUIET * window**2 / BANDS)
        self.cosines = dct_basis(BANDS, 1).T[: self.frequencies].copy()

    def _coefficients(self, windows: Tensor, levels: Tensor) -> Tensor:
        tables = (self.taper, self.bands, self.cosines)
        taper, bands, cosines = (upload(torch.from_numpy(each), windows.device).to(windows) for each in tables)
        spectrum = torch.fft.rfft(windows * taper)[..., : bands.shape[1]]
        energies = (spectrum.real.square() + spectrum.imag.square()) @ bands.T
        return (energies * torch.where(levels > 0, levels**-2, 0)).log1p() @ cosines.T

    def _multiplications(self) -> int:
        fourier = round(self.window * math.log2(self.window))
        return self.window + fourier + 2 * self.bands.shape[1] + np.count_nonzero(self.bands) + self.cosines.size

    def describe(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Internal: the options and tensors to save."""
        options = {name: getattr(self, name) for name in ("sample_rate", "hop", "frequencies", "layout")}
        return options, {"calibration": self.get_extra_state()}


def _mel_bands(window: int, sample_rate: int) -> Any:
    """[BANDS, bins]: triangles that each reach from the middle of the band below to that of the band above."""
    highest = min(sample_rate / 2, HIGHEST_HZ)
    hertz = np.fft.rfftfreq(window, 1 / sample_rate)
    hertz = hertz[hertz <= highest]
    edges = 700 * np.expm1(np.linspace(0, math.log1p(highest / 700), BANDS + 2))
    return np.stack([np.interp(hertz, edges[band : band + 3], [0, 1, 0]) for band in range(BANDS)])
