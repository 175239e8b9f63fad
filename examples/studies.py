"""Test the paper's findings at reduced size. Each study writes a table, its data and a plot.

python examples/studies.py encoders --data fashion-mnist
python examples/studies.py bases blocks frequencies baselines --data cifar10
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from common import data
from common.studies import report, rival_encoders
from common.studies.report import Row
from common.studies.small_task import Encode, SmallNet, Task, to_unit
from dct_encode import DCTEncoder

SEEDS = (0, 1, 2)
STEPS = (2, 4, 8, 16, 48)
TUNING_STEPS = 4
KEPT = (1, 2, 4, 8, 16)
PAPER_LR = 0.005


def signed(encode: Encode) -> Encode:
    """The same encoder on images moved to [-1, 1], as in the paper."""
    return lambda images: encode(images * 2 - 1)


def paper(task: Task, steps: int = 48, **options: Any) -> DCTEncoder:
    """The paper's encoder, with thresholds fixed on training images."""
    return DCTEncoder.paper(steps, **options).calibrate(to_unit(task.train.pixels[:512]) * 2 - 1)


def row(task: Task, series: str, x: object, nets: list[SmallNet]) -> Row:
    """One result: test accuracy for each seed, and spikes per image for the first."""
    inputs, hidden = task.spikes_per_image(nets[0])
    return {"series": series, "x": x, "accuracy": [task.score(net) for net in nets], "input": inputs, "hidden": hidden}


def trained(task: Task, encode: Encode, lr: float = PAPER_LR, spiking: bool = True) -> list[SmallNet]:
    """A network for each seed."""
    return [task.fit(encode, lr, seed, spiking) for seed in SEEDS]


def encoders(task: Task) -> Iterator[Row]:
    """Accuracy against steps, by encoder."""
    builders: dict[str, Callable[[int], Encode]] = {
        "cyclic": partial(DCTEncoder, schedule="cyclic"),
        "progressive": partial(DCTEncoder, schedule="progressive"),
        "paper": lambda steps: signed(paper(task, steps)),
    }
    for rival in (rival_encoders.rate, rival_encoders.latency, rival_encoders.delta_sigma, rival_encoders.analog):
        builders[rival.__name__.replace("_", "-")] = lambda steps, rival=rival: partial(rival, steps=steps)
    example = to_unit(task.train.pixels[:8])
    for name, build in builders.items():
        lr = task.best_lr(build(TUNING_STEPS))
        for steps in STEPS:
            result = row(task, name, steps, trained(task, build(steps), lr)) | {"lr": lr}
            yield result
            # The default is one of the two schedules, so it needs no run of its own.
            if name in ("cyclic", "progressive") and DCTEncoder(steps)(example).equal(build(steps)(example)):
                yield result | {"series": "default"}


def bases(task: Task) -> Iterator[Row]:
    """Table 1: the choice of transform."""
    for basis in ("random", "orthonormal", "pca", "dct"):
        nets = [task.fit(signed(paper(task, stride=4, basis=basis, seed=seed)), PAPER_LR, seed) for seed in SEEDS]
        yield row(task, "48 steps", basis, nets)


def blocks(task: Task) -> Iterator[Row]:
    """Block size and overlap, each with the steps of at least one cycle."""
    for size, stride, steps in ((2, 2, 12), (4, 4, 48), (4, 2, 48), (8, 8, 64), (16, 16, 256)):
        encoder = paper(task, steps, block_size=size, stride=stride)
        yield row(task, "paper's encoder", f"{size}x{size}/{stride} ({steps})", trained(task, signed(encoder)))


def frequencies(task: Task) -> Iterator[Row]:
    """Figure 6 and appendix A.4: fewer frequencies at inference and in training, within 32 steps."""
    full = paper(task, 32, stride=4)
    for kept in KEPT:
        nets = trained(task, signed(paper(task, 32, stride=4, frequencies=kept)))
        yield row(task, "training, every cycle", kept, nets)
    for kept in KEPT:  # `nets` now holds the networks trained on all 16.
        for series, options in (
            ("inference, every cycle", {"frequencies": kept}),
            ("inference, second cycle cut short", {"num_steps": 16 + kept}),
        ):
            for net in nets:
                net.encode = signed(full.replace(**options))
            yield row(task, series, kept, nets)


def baselines(task: Task) -> Iterator[Row]:
    """Table 2: pixels (-p) against DCT coefficients (-d), as analog values and as Poisson spikes."""
    coefficients = rival_encoders.dct_coefficients
    contenders: dict[str, Callable[[Tensor, int], Tensor]] = {
        "ANN-p": rival_encoders.analog,
        "ANN-d": lambda images, steps: rival_encoders.analog(coefficients(images), steps),
        "SNN-p": rival_encoders.signed_rate,
        "SNN-d": lambda images, steps: rival_encoders.signed_rate(coefficients(images), steps),
    }
    for name, encode in contenders.items():
        spiking = name.startswith("SNN")
        lr = task.best_lr(signed(partial(encode, steps=TUNING_STEPS if spiking else 1)), spiking)
        nets = trained(task, signed(partial(encode, steps=48 if spiking else 1)), lr, spiking)
        yield row(task, "48 steps for the SNNs", name, nets) | {"lr": lr}
    yield row(task, "48 steps for the SNNs", "DCT-SNN", trained(task, signed(paper(task))))


X_LABELS = {
    "encoders": "steps",
    "bases": "basis",
    "blocks": "block/stride (steps)",
    "frequencies": "frequencies kept",
    "baselines": "",
}
STUDIES = {study.__name__: study for study in (encoders, bases, blocks, frequencies, baselines)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--data", default="cifar10", help=data.SOURCES)
    parser.add_argument("--train-images", type=int, default=8000)
    parser.add_argument("--test-images", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=Path("runs/studies"))
    args = parser.parse_args()
    train, test = data.load(args.data)
    validation_images = args.train_images // 4
    pool = train.sample(args.train_images + validation_images)
    task = Task(pool[validation_images:], pool[:validation_images], test.sample(args.test_images))
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.studies:
        started, rows = time.monotonic(), []
        for result in STUDIES[name](task):
            print(json.dumps(result), flush=True)
            rows.append(result)
        stem = f"{name}-{Path(args.data).stem}"
        report.write(rows, args.out / stem, X_LABELS[name], minutes=(time.monotonic() - started) / 60)


if __name__ == "__main__":
    main()
