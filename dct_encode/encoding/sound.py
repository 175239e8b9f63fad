"""The encoder for sound. A waveform's own DCT changes sign with its phase, so this takes that of its spectrogram."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..checks import checked_int
from .base import encoder_kind
from .streams import WindowEncoder, table_like, windowed_dct
from .transform import dct_basis

FRAME_SECONDS = 0.032
FRAMES = 8  # In a window.
BANDS = 32
HIGHEST_HZ = 8000
SAMPLE_RATES = range(1000, 400_000)
QUIET = 3e-4  # A band counts as silent below about this share of the calibration's usual energy.
MASKING = 0.1  # Each band also gets this share of the mean of all, so that noise between the peaks changes little.


@encoder_kind
class SoundEncoder(WindowEncoder):
    """Encode sound as signed spikes: [N, L] or [N, C, L] -> [steps, N, C * features]. Call `calibrate` first.

    It cuts the sound into frames of 32 ms, and takes the logarithm of each frame's energy in 32 mel bands up to 8 kHz.
    At each step it takes the DCT of the last 8 frames, across the bands and along time. The lowest frequencies feed
    one generator each. Silence makes no spikes.

    By default the spikes say how the spectrum changes, which depends far less on the speaker and the microphone than
    the spectrum does. A steady hum therefore makes spikes only when it starts and stops, unless you pass `steady`.

    Args:
        sample_rate: The samples in a second.
        hop: The samples in a step. By default a step is a whole frame.
        frequencies: How many frequencies across the bands are sent. Each gives two features: its rise and its peak.
        steady: Also send the spectrum itself, as a third feature. Use it for sounds that hardly change, as of machines.
        layout: The order of the axes, if it is another, such as "NLC".

    Examples:
        >>> clips = torch.randint(-3000, 3000, (8, 8000), dtype=torch.int16)
        >>> SoundEncoder(8000).calibrate(clips)(clips).shape
        torch.Size([31, 8, 24])
    """

    strength = 0.4
    option_names = ("sample_rate", "hop", "frequencies", "steady", "layout")

    def __init__(
        self,
        sample_rate: int,
        *,
        hop: int | None = None,
        frequencies: int = 12,
        steady: bool = False,
        layout: str | None = None,
    ) -> None:
        if checked_int("sample_rate", sample_rate) not in SAMPLE_RATES:
            raise ValueError(
                f"sample_rate is in Hz, such as 16000, but got {sample_rate}. For slow signals, use StreamEncoder."
            )
        if checked_int("frequencies", frequencies) > BANDS:
            raise ValueError(f"frequencies is {frequencies}, but there are only {BANDS} bands. Use at most {BANDS}.")
        frame = round(FRAME_SECONDS * sample_rate)
        super().__init__(frame, frame if hop is None else hop, frequencies, layout)
        self.sample_rate = int(sample_rate)
        self.steady = bool(steady)
        self.frame = frame
        self.window = frame + (FRAMES - 1) * self.hop
        self.taper = np.hanning(frame + 1)[:-1]
        self.bands = _mel_bands(frame, self.sample_rate) / (QUIET * frame**2 / BANDS)
        self.cosines = dct_basis(BANDS, 1).T[: self.frequencies].copy()
        self.time_cosines = dct_basis(FRAMES, 1).T[0 if steady else 1 : 3].copy()
        self.features = self.frequencies * len(self.time_cosines)

    def _coefficients(self, samples: Tensor, levels: Tensor) -> Tensor:
        frames = samples.unfold(2, self.frame, self.hop)
        # Without its mean, a constant is silence, whatever a microphone's offset is.
        frames = (frames - frames.mean(3, keepdim=True)).mul_(table_like(self.taper, samples))
        spectrum = torch.fft.rfft(frames)[..., : self.bands.shape[1]]
        power = torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag)
        energies = power @ table_like(self.bands, samples).T * torch.where(levels > 0, levels**-2, 0)
        loudness = (energies + MASKING * energies.mean(3, keepdim=True)).log1p()
        across_bands = loudness @ table_like(self.cosines, samples).T
        return windowed_dct(across_bands, self.time_cosines, hop=1).flatten(3)

    def _multiplications(self) -> int:
        fourier = round(self.frame * math.log2(self.frame))
        spectrum = self.frame + fourier + 2 * self.bands.shape[1]
        return spectrum + int(np.count_nonzero(self.bands)) + self.cosines.size + self.features * FRAMES


def _mel_bands(frame: int, sample_rate: int) -> Any:
    """[BANDS, bins]: triangles that each reach from the middle of the band below to that of the band above."""
    highest = min(sample_rate / 2, HIGHEST_HZ)
    hertz = np.fft.rfftfreq(frame, 1 / sample_rate)
    hertz = hertz[hertz <= highest]
    edges = 700 * np.expm1(np.linspace(0, math.log1p(highest / 700), BANDS + 2))
    return np.stack([np.interp(hertz, edges[band : band + 3], [0, 1, 0]) for band in range(BANDS)])
