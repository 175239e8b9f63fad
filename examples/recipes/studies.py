"""Test the paper's findings by its own method, on a narrow VGG5. Each study writes a table, its data and a plot.

python examples/recipes/studies.py bases blocks encoders baselines --data cifar10
python examples/recipes/studies.py frequencies --data fashion-mnist
"""

from __future__ import annotations

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import data
from common.studies import report
from common.studies.rival_encoders import dct_coefficients
from common.studies.vgg_task import Poisson, Task, View
from common.training import Run, provenance
from dct_encode import DCTEncoder

Finding = tuple[str, object, dict[str, float]]  # The series, the place on the x axis, and the result.
PIXELS = View("pixels", lambda images: images)
COEFFICIENTS = View("coefficients", dct_coefficients)
STEPS = (16, 32, 48)
POISSON_STEPS = 100
KEPT = (1, 2, 4, 8, 16)
VALIDATION_IMAGES = 2000


def paper(
    task: Task, steps: int = 48, size: int = 4, overlap: bool = False, **options: Any
) -> tuple[str, View, DCTEncoder]:
    """The paper's encoder with thresholds fixed on training images, its name, and what its ANN sees."""
    options = {"block_size": size, "stride": size // 2 if overlap else size, "basis": "dct"} | options
    encoder = DCTEncoder.paper(steps, seed=task.run.seed, **options).calibrate(task.images)
    view = View(f"ycbcr-{encoder.ann_input(task.images[:1]).shape[-1]}{'-overlap' * overlap}", encoder.ann_input)
    return "-".join(map(str, (steps, *options.values()))), view, encoder


def poisson(task: Task, steps: int, view: View) -> dict[str, float]:
    """The result of rate coding."""
    return task.snn_result(f"{steps}-poisson-{view.name}", view, Poisson(steps, view))


def encoders(task: Task) -> Iterator[Finding]:
    """DCT spikes against Poisson spikes, by steps."""
    for steps in STEPS:
        yield "DCT", steps, task.snn_result(*paper(task, steps))
        yield "Poisson", steps, poisson(task, steps, PIXELS)


def bases(task: Task) -> Iterator[Finding]:
    """Table 1: the choice of transform."""
    for basis in ("random", "orthonormal", "pca", "dct"):
        yield "48 steps", basis, task.snn_result(*paper(task, basis=basis))


def blocks(task: Task) -> Iterator[Finding]:
    """Block size and overlap, with 48 steps or else one cycle."""
    for size, overlap in ((2, False), (4, False), (4, True), (8, False), (16, False)):
        steps = max(48, size**2)
        label = f"{size}x{size}/{size // 2 if overlap else size} ({steps})"
        yield "paper's encoder", label, task.snn_result(*paper(task, steps, size, overlap))


def frequencies(task: Task) -> Iterator[Finding]:
    """Figure 6 and appendix A.4: fewer frequencies at inference and in training, within 32 steps."""
    net = task.snn(*paper(task, 32))
    full = net.encoder
    for kept in KEPT:
        yield "training, every cycle", kept, task.snn_result(*paper(task, 32, frequencies=kept))
        net.encoder = full.replace(frequencies=kept)
        yield "inference, every cycle", kept, task.measure(net)
        net.encoder = full.replace(num_steps=16 + kept)
        yield "inference, second cycle cut short", kept, task.measure(net)


def baselines(task: Task) -> Iterator[Finding]:
    """Table 2: pixels (-p) against DCT coefficients (-d), as analog values and as Poisson spikes."""
    for ending, view in (("p", PIXELS), ("d", COEFFICIENTS)):
        yield "VGG5", f"ANN-{ending}", task.ann_result(view)
        yield "VGG5", f"SNN-{ending} ({POISSON_STEPS})", poisson(task, POISSON_STEPS, view)
    yield "VGG5", "DCT-SNN's ANN", task.ann_result(paper(task)[1])
    yield "VGG5", "DCT-SNN (48)", task.snn_result(*paper(task))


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
    parser.add_argument("--train-images", type=int, help="by default all")
    parser.add_argument("--tuning-images", type=int, default=6400, help="of those, to fine-tune on")
    parser.add_argument("--test-images", type=int, default=3000)
    parser.add_argument("--width", type=float, default=0.5)
    parser.add_argument("--ann-epochs", type=int, default=4)
    parser.add_argument("--snn-lr", type=float, default=0.003, help="of fine-tuning, relative to each layer's weights")
    parser.add_argument("--validate", action="store_true", help="score held-out training images, to choose settings")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--compile", action="store_true", help="train the ANNs faster; needs a C++ compiler")
    parser.add_argument("--out", type=Path, default=Path("runs/studies"), help="the same command resumes it")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    train, test = data.load(args.data)
    train, validation = train.hold_out(VALIDATION_IMAGES)
    test = validation if args.validate else test
    train = train.sample(args.train_images)
    test = test.sample(args.test_images)
    source = Path(args.data).stem
    budget = {name: getattr(args, name) for name in ("width", "ann_epochs", "tuning_images")}
    tasks = []
    for seed in args.seeds:
        folder = args.out / "-".join(map(str, (source, len(train), *budget.values(), seed)))
        tasks.append(Task(train, test, Run(folder, budget, seed, args.device), args.snn_lr, args.compile, **budget))
    label = source + "-validation" * args.validate
    record = {}
    for name in dict.fromkeys(args.studies):
        started = time.monotonic()
        rows = record.setdefault(name, [])
        for findings in zip(*map(STUDIES[name], tasks), strict=True):
            series, x, first = findings[0]
            rows.append({"series": series, "x": x} | first | {"accuracy": [each["accuracy"] for *_, each in findings]})
            print(json.dumps(rows[-1]), flush=True)
        report.write(rows, args.out / f"{name}-{label}", X_LABELS[name], minutes=(time.monotonic() - started) / 60)
    about = provenance() | {"core_hours": round(tasks[0].run.core_hours, 2), "test_images": len(test)}
    (args.out / f"studies-{label}.json").write_text(json.dumps(about | record, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
