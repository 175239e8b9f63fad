"""Sound as spikes: classify spoken digits from the waveform in 2 steps, on our spikes and on rate coding.

git clone https://github.com/Jakobovski/free-spoken-digit-dataset
python examples/spoken_digits.py free-spoken-digit-dataset/recordings

The Free Spoken Digit Dataset (CC BY-SA 4.0) has 3,000 recordings of six speakers, at 8 kHz.
"""

from __future__ import annotations

import argparse
import wave
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import snntorch.spikegen
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import dct_encode

STEPS = 2
SAMPLES = 4096  # Half a second.
RATE_GAINS = (1, 3, 10)
TAKES = {"test": range(5), "validation": range(5, 10), "train": range(10, 50)}


# 1. Each recording becomes a signal [1, SAMPLES] with one channel, as loud or quiet as it was recorded.
def read(path: Path) -> Tensor:
    """The middle of a 16-bit mono WAV file, within [-1, 1]."""
    with wave.open(str(path)) as file:
        if (file.getnchannels(), file.getsampwidth()) != (1, 2):
            raise ValueError(f"{path} is not 16-bit mono, as the data set's recordings are.")
        sound = torch.tensor(np.frombuffer(file.readframes(file.getnframes()), "<i2") / 2**15).float()
    missing = SAMPLES - len(sound)
    return nn.functional.pad(sound, (missing // 2, missing - missing // 2))[None]


def recordings(folder: Path, takes: range) -> TensorDataset:
    """The files <digit>_<speaker>_<take>.wav with these takes."""
    paths = sorted(path for take in takes for path in folder.glob(f"[0-9]_*_{take}.wav"))
    if not paths:
        raise FileNotFoundError(f"{folder} has no files like 7_jackson_{takes[0]}.wav. Pass the recordings folder.")
    return TensorDataset(torch.stack([read(path) for path in paths]), torch.tensor([int(p.name[0]) for p in paths]))


# 2. Three axes would be read as images, so the layout is stated. Rate coding gets each recording at full volume.
def ours(sound: Tensor) -> Tensor:
    """[N, 1, L] -> spikes [STEPS, N, 1, L]."""
    return dct_encode.spikegen(sound, STEPS, whiten="auto", layout="NCL")


def rate_coding(sound: Tensor, gain: float) -> Tensor:
    """The same, by spikes with the sign of the sound and its magnitude as their probability."""
    peak = sound.abs().amax(2, keepdim=True).clamp(min=1e-6)
    scaled = (gain * sound / peak).clamp(-1, 1)
    return snntorch.spikegen.rate(scaled.abs(), STEPS) * scaled.sign()


# 3. One small network for both.
class Listener(nn.Module):
    """Sound [N, 1, L] -> logits [N, 10]."""

    def __init__(self, encode: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.encode = encode
        self.neurons = dct_encode.LIF(leak=0.9, gamma=1)
        convolutions = nn.Conv1d(1, 32, 64, 8), nn.Conv1d(32, 48, 5), nn.Conv1d(48, 64, 5)
        self.blocks = nn.ModuleList(nn.Sequential(conv, nn.BatchNorm1d(conv.out_channels)) for conv in convolutions)
        self.last = nn.Linear(64 * 6, 10)

    def forward(self, sound: Tensor) -> Tensor:
        x = self.encode(sound).flatten(0, 1)
        for block in self.blocks:
            spikes = self.neurons(block(x).unflatten(0, (STEPS, -1)))
            x = nn.functional.avg_pool1d(spikes.flatten(0, 1), 4)
        return self.last(x.flatten(1)).unflatten(0, (STEPS, -1)).mean(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--epochs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    data = {name: recordings(args.recordings, takes) for name, takes in TAKES.items()}

    # 4. Train on each input, and compare.
    encoders = {'whiten="auto"': ours} | {f"rate, gain {gain}": partial(rate_coding, gain=gain) for gain in RATE_GAINS}
    print(f"{'':<16}validation   test   input spikes")
    for name, encode in encoders.items():
        torch.manual_seed(args.seed)
        net = Listener(encode).to(args.device)
        dct_encode.finetune(net, data["train"], args.epochs, lr=5e-3, schedule="one-cycle", progress=False)
        validation, test = (dct_encode.evaluate(net, data[split], progress=False) for split in ("validation", "test"))
        spikes = encode(data["test"].tensors[0]).count_nonzero() / len(data["test"])
        print(f"{name:<16}{validation:>10.1%}{test:>7.1%}{spikes:>15,.0f}", flush=True)


if __name__ == "__main__":
    main()
