"""One small spiking network on each code for sensors and for sound. Prints the tables in docs/results.md.

Each code's setting and learning rate are chosen on held-out people, and then scored on others with three seeds.
Run it with PYTHONPATH=examples.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import mean, stdev

import snntorch.spikegen
import stream_data
import torch
import torch.nn.functional as F
from stream_data import Split, Task
from torch import Tensor, nn

import dct_encode
from dct_encode import SoundEncoder, StreamEncoder
from dct_encode.encoding import sound

WIDTH = 96
BATCHES = 600
RATES = (3e-3, 1e-2, 3e-2)

Encode = Callable[[Tensor], Tensor]  # Recordings [N, C, L] -> [steps, N, features]
Code = Callable[[Tensor], Encode]  # It is fitted to the training recordings.


def standardising(train: Tensor) -> Encode:
    """[N, C, L] -> [L, N, C], with each channel at a mean of 0 and a deviation of 1."""
    deviation, centre = torch.std_mean(train, (0, 2), keepdim=True)
    return lambda x: ((x - centre) / deviation).permute(2, 0, 1)


def mel_bands(train: Tensor, hop: int, quiet: float = sound.QUIET, masking: float = sound.MASKING) -> Encode:
    """The logarithms of the very bands that `SoundEncoder` uses. Silence is 0, and their deviation is 1."""
    ours = SoundEncoder(8000).calibrate(train)
    level = ours.get_extra_state()[4]
    weights = (torch.tensor(ours.bands + masking * ours.bands.mean(0)) / level**2).float() * sound.QUIET / quiet

    def bands(x: Tensor) -> Tensor:
        windows = F.pad(x[:, 0], (ours.frame - hop, 0)).unfold(1, ours.frame, hop) * torch.tensor(ours.taper).float()
        return (torch.fft.rfft(windows).abs().square() @ weights.T).log1p().transpose(0, 1)

    deviation = bands(train[::10]).std()
    return lambda x: bands(x) / deviation


def delta(x: Tensor, threshold: float) -> Tensor:
    return snntorch.spikegen.delta(x, threshold, padding=True, off_spike=True)


def step_forward(x: Tensor, threshold: float) -> Tensor:
    """A spike whenever the signal is a threshold away from what the spikes so far add up to."""
    sent = torch.zeros_like(x[0])
    spikes = []
    for sample in x:
        spikes.append((sample > sent + threshold).float() - (sample < sent - threshold).float())
        sent = sent + threshold * spikes[-1]
    return torch.stack(spikes)


def rate(x: Tensor, gain: float) -> Tensor:
    """Spikes with the signal's sign, and its magnitude as their probability."""
    return snntorch.spikegen.rate(gain * x.abs(), time_var_input=True) * x.sign()


def delta_sigma(x: Tensor, gain: float) -> Tensor:
    return dct_encode.spikegen((gain * x).clamp(-1, 1), time_var_input=True, layout="C")


def stacked(x: Tensor, gain: float, window: int = 12, hop: int = 4) -> Tensor:
    """The control: our window, hop and generator, with the values themselves in place of their DCT."""
    windows = torch.cat([x[:1].expand(window - hop, -1, -1), x]).unfold(0, window, hop)
    return delta_sigma(windows.flatten(2), gain)


def after(front: Code, code: Callable[[Tensor, float], Tensor], setting: float) -> Code:
    def fitted(train: Tensor) -> Encode:
        first = front(train)
        return lambda x: code(first(x), setting)

    return fitted


def baselines(front: Code) -> dict[str, list[Code]]:
    settings = {
        "`spikegen.delta`": (delta, (0.03, 0.1, 0.2, 0.4)),
        "step-forward": (step_forward, (0.1, 0.2, 0.4, 0.8)),
        "rate coding": (rate, (0.25, 0.5, 1)),
        "analog input": (torch.mul, (0.5, 1, 2)),
    }
    return {name: [after(front, code, value) for value in values] for name, (code, values) in settings.items()}


def sensor_codes() -> dict[str, list[Code]]:
    control = [after(standardising, stacked, gain) for gain in (0.25, 0.5, 1)]
    ours = [lambda train: StreamEncoder().calibrate(train)]
    return {"`StreamEncoder`": ours, "the same window without the DCT": control} | baselines(standardising)


def sound_codes() -> dict[str, list[Code]]:
    control = [after(partial(mel_bands, hop=256), partial(stacked, window=8, hop=1), gain) for gain in (0.15, 0.3, 0.6)]
    ours = [lambda train: SoundEncoder(8000).calibrate(train)]
    masked = baselines(partial(mel_bands, hop=64))
    plain = baselines(partial(mel_bands, hop=64, quiet=1e-3, masking=0))
    return {"`SoundEncoder`": ours, "the same window without the DCT": control} | {
        name: masked[name] + plain[name] for name in masked
    }


def trained(spikes: Tensor, labels: Tensor, lr: float) -> nn.Sequential:
    neurons = dct_encode.LIF(leak=0.9, gamma=1)
    hidden = nn.Linear(spikes.shape[2], WIDTH), neurons, nn.Linear(WIDTH, WIDTH), neurons
    net = nn.Sequential(*hidden, nn.Linear(WIDTH, int(labels.max()) + 1))
    optimizer = torch.optim.Adam(net.parameters(), lr, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, total_steps=BATCHES, pct_start=0.1)
    for _ in range(BATCHES):
        batch = torch.randperm(len(labels))[:64]
        optimizer.zero_grad()
        F.cross_entropy(net[-1](net[:-1](spikes[:, batch]).mean(0)), labels[batch]).backward()
        optimizer.step()
        schedule.step()
    return net


def scores(code: Code, pair: tuple[Split, Split], lr: float, seed: int, changes: dict[str, Encode]) -> list[float]:
    """The steps, the input spikes, and the accuracy on the held-out recordings and on each change of them."""
    torch.manual_seed(seed)
    (train, train_labels), (held_out, labels) = pair
    encode = code(train)
    net = trained(encode(train), train_labels, lr)
    inputs = [encode(held_out), *(encode(change(held_out)) for change in changes.values())]
    with torch.no_grad():
        accuracies = [100 * (net(each).mean(0).argmax(1) == labels).float().mean().item() for each in inputs]
    return [len(inputs[0]), inputs[0].count_nonzero().item() / len(labels), *accuracies]


def compare(task: Task, codes: dict[str, list[Code]], changes: dict[str, Encode]) -> None:
    @cache
    def validated(code: Code, lr: float) -> float:
        return mean(scores(code, fold, lr, 0, {})[2] for fold in task.folds)

    print(f"| input | {' | '.join(['accuracy', *changes])} | steps | input spikes |")
    for name, settings in codes.items():
        # The setting is chosen at the middle learning rate, and then the learning rate for that setting.
        best = max(settings, key=lambda code: validated(code, RATES[1]))
        lr = max(RATES, key=partial(validated, best))
        runs = [scores(best, task.final, lr, seed, changes) for seed in range(3)]
        steps, spikes, plain, *changed = zip(*runs, strict=True)
        cells = [name, f"{mean(plain):.1f} ± {stdev(plain):.1f}", *(f"{mean(each):.1f}" for each in changed)]
        cells += [str(steps[0]), "" if name == "analog input" else f"{mean(spikes):,.0f}"]
        print(f"| {' | '.join(cells)} | (setting {settings.index(best) + 1} of {len(settings)}, lr {lr})", flush=True)


def noisy(x: Tensor) -> Tensor:
    """With white noise 20 dB below each clip."""
    return x + torch.randn_like(x) * x.square().mean(2, keepdim=True).sqrt() / 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help='"watch", the folder of the spoken digits, or the name of a set in aeon')
    data = parser.parse_args().data
    if Path(data).is_dir():
        changes = {"12 dB quieter": lambda x: x / 4, "12 dB louder": lambda x: x * 4, "in noise": noisy}
        compare(stream_data.digits(Path(data)), sound_codes(), changes)
    else:
        compare(stream_data.watch() if data == "watch" else stream_data.archive(data), sensor_codes(), {})


if __name__ == "__main__":
    main()
