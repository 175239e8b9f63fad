"""What the stream encoders cost beside a training step, and on long recordings. Run it with PYTHONPATH=examples.

The input is noise, as the encoders' time does not depend on the values.
"""

from __future__ import annotations

from functools import partial

import snntorch as snn
import torch
import torch.nn.functional as F
from measure import Work, median_ms, peak_mb
from snntorch import utils
from torch import Tensor, nn

from dct_encode import SoundEncoder, StreamEncoder
from dct_encode.adapters import snntorch as dct_snn

BATCH = 64
WIDTH = 96
SAMPLE_RATE = 16_000


def beside_training(encoder: StreamEncoder | SoundEncoder, batch: Tensor) -> None:
    """The network is that of streams.py, in snnTorch and imported."""
    spikes = encoder.calibrate(batch)(batch)
    labels = torch.randint(10, (BATCH,))
    module = nn.Sequential(
        nn.Linear(spikes.shape[2], WIDTH),
        snn.Leaky(0.9, init_hidden=True),
        nn.Linear(WIDTH, WIDTH),
        snn.Leaky(0.9, init_hidden=True),
        nn.Linear(WIDTH, 10),
    )
    net = dct_snn.from_native(module, encoder, batch).train()
    net.encoder = lambda _: spikes  # So that its step does not include the encoding.
    optimizer = torch.optim.Adam([*module.parameters(), *net.parameters()], lr=0)

    def in_snntorch() -> Tensor:
        utils.reset(module)
        return torch.stack([module(step) for step in spikes]).mean(0)

    def training_step(logits: Work) -> None:
        optimizer.zero_grad()
        F.cross_entropy(logits(), labels).backward()
        optimizer.step()

    contenders = {
        "encoding": partial(encoder, batch),
        "a training step in snnTorch": partial(training_step, in_snntorch),
        "one after from_native": partial(training_step, partial(net, batch)),
    }
    times = median_ms(contenders, rounds=30)
    print(type(encoder).__name__, list(batch.shape), *(f"; {name}: {ms:.2f} ms" for name, ms in times.items()))


def listening(minutes: float) -> Work:
    sound = torch.randint(-3000, 3000, (1, round(60 * minutes * SAMPLE_RATE)), dtype=torch.int16)
    return partial(SoundEncoder(SAMPLE_RATE).calibrate(sound[:, :SAMPLE_RATE]), sound)


def main() -> None:
    torch.manual_seed(0)
    beside_training(StreamEncoder(), torch.randn(BATCH, 6, 96))
    beside_training(SoundEncoder(8000), torch.randn(BATCH, 6144))
    for minutes in (1, 6, 60):
        (ms,) = median_ms({"encoding": listening(minutes)}, rounds=3).values()
        print(f"{minutes} minutes in one call: {ms:.0f} ms, {peak_mb(listening, (0.1,), (minutes,)):.0f} MB")


if __name__ == "__main__":
    main()
