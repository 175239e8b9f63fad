"""Measure a trained network on both frameworks' neurons, and write down all that its run found."""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from dct_encode import SpikingNetwork, analysis

from ..data import Batch, Split
from ..training import provenance
from . import frameworks
from .reproduction import Reproduction
from .scoring import scores

CACHED_NEURONS = 2**19  # Of the first layer, over a batch. Larger batches leave the cache, and are slower.
GPU_BATCH_SIZE = 50
TWO_CYCLES = 32
KEPT = (1, 2, 4, 8, 16)
FREQUENCY_IMAGES = 1000
FREQUENCY_SHARE = 0.1  # Of the first test images, in a preset that is too dear to measure on all.
ENERGY_IMAGES = 100


def measure(stage: str, paper: Reproduction, net: SpikingNetwork) -> None:
    """Log the accuracy after each step on the first test images, or on all where the preset sets no number."""
    _log_curve(stage, paper, net, _first_images(paper))


def measure_on_all(stage: str, paper: Reproduction, net: SpikingNetwork) -> None:
    """The same on all test images. The first ones' own accuracy is kept, to set beside the other stages."""
    first = _first_images(paper)
    rest = paper.test[len(first) :]
    if not rest:
        _log_curve(stage, paper, net, first)
        return
    of_first = _log_curve(f"{stage}, first images", paper, net, first)
    of_rest = _curve(f"{stage}, other images", paper, net, rest)
    correct = [round(a * len(first) + b * len(rest)) for a, b in zip(of_first, of_rest, strict=True)]
    curve = [count / len(paper.test) for count in correct]
    paper.run.log(stage=stage, test_accuracy=curve[-1], per_step=curve)


def measure_in(framework: str, paper: Reproduction, net: SpikingNetwork) -> None:
    """`measure` on this framework's neurons."""
    compile = getattr(paper.preset, "compile", False) and paper.run.device.type == "cpu"
    measure(framework, paper, frameworks.for_evaluation(net, framework, compile))


def measure_with_more_steps(paper: Reproduction, net: SpikingNetwork) -> None:
    """The same weights with a longer input, if the preset asks for it."""
    if steps := paper.preset.more_steps:
        longer = copy.deepcopy(net)
        longer.encoder = net.encoder.replace(num_steps=steps)
        measure(f"{steps} steps", paper, longer)


def measure_frequencies(paper: Reproduction, net: SpikingNetwork) -> None:
    """Log the accuracy after two cycles, the second of which keeps only its lowest frequencies."""
    short = copy.deepcopy(net)
    sample = paper.test.sample(math.ceil(FREQUENCY_SHARE * paper.preset.framework_images) or FREQUENCY_IMAGES)
    short.encoder = net.encoder.replace(num_steps=TWO_CYCLES)

    def score(batches: list[Batch]) -> list[float]:
        return list(analysis.accuracy_per_frequency(short, batches, KEPT, last_cycle=True, progress=False).values())

    accuracies = _scores("frequencies", paper, short, sample, score)
    paper.run.log(stage="frequencies", test_images=len(sample), accuracy=dict(zip(KEPT, accuracies, strict=True)))


def write(paper: Reproduction) -> None:
    """Gather the run's log in `<preset>.json`."""
    if paper.run.rank:
        return
    metrics = paper.run.metrics()
    last = {line["stage"]: line for line in metrics if "epoch" not in line}
    record: dict[str, Any] = provenance() | {
        "hours": round(paper.run.core_hours, 2),
        "seed": paper.run.seed,
        "steps": paper.preset.steps,
        "test_images": len(paper.test),
        "framework_images": len(_first_images(paper)),
        "accuracy": {stage: line["test_accuracy"] for stage, line in last.items() if "test_accuracy" in line},
        "energy_ratio": last["energy"]["ratio"],
        "spike_rates": last["energy"]["spike_rates"],
    }
    print(json.dumps(record, indent=2))
    record["accuracy_per_step"] = last["finetuned"]["per_step"]
    record["second_cycle"] = {key: last["frequencies"][key] for key in ("test_images", "accuracy")}
    record["learning_curve"] = [line for line in metrics if "epoch" in line]
    (paper.run.folder / f"{paper.name}.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def _first_images(paper: Reproduction) -> Split:
    return paper.test[: paper.preset.framework_images or None]


def _log_curve(stage: str, paper: Reproduction, net: SpikingNetwork, images: Split) -> list[float]:
    curve = _curve(stage, paper, net, images)
    paper.run.log(stage=stage, test_accuracy=curve[-1], per_step=curve)
    return curve


def _curve(stage: str, paper: Reproduction, net: SpikingNetwork, images: Split) -> list[float]:
    return _scores(stage, paper, net, images, partial(analysis.accuracy_per_step, net, progress=False))


def _scores(
    stage: str, paper: Reproduction, net: SpikingNetwork, images: Split, score: Callable[[list[Batch]], list[float]]
) -> list[float]:
    pixels = net.encoder.ann_input(images.pixels[:1] / 255)[0, 0].numel()
    batch_size = max(2, CACHED_NEURONS // (pixels * len(next(net.parameters()))))
    if paper.run.device.type != "cpu":
        batch_size = GPU_BATCH_SIZE
    return scores(paper.run, stage, net, images, score, batch_size=batch_size, scale=paper.scale)
