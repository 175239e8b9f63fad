"""Accuracy without fine-tuning: `convert` on ternary spikes against SpikingJelly's converter on analog input.

Trains two ordinary CIFAR-10 ANNs first. SpikingJelly's setting is chosen for each number of steps
on validation images. Needs SpikingJelly 2.0.
"""

from __future__ import annotations

import argparse
import copy
from collections.abc import Iterator
from pathlib import Path

import torch
from spikingjelly.activation_based import ann2snn, functional
from torch import Tensor, nn

import dct_encode
from common import data
from common.networks import plain_anns
from common.training import Run

Batches = list[tuple[Tensor, Tensor]]
STEPS = (8, 16, 32)
VALIDATION_IMAGES = 2000
CALIBRATION_IMAGES = 512


def recipes(calibration: Batches) -> Iterator[tuple[str, ann2snn.ConversionRecipe]]:
    """SpikingJelly's recipes for convolutional networks."""
    for mode, channel_wise in (("max", True), ("99.9%", True), ("99.5%", True), ("99%", True), ("99.9%", False)):
        options = {"mode": mode, "channel_wise": channel_wise, "half_threshold": channel_wise}
        yield str(options), ann2snn.RateCodingRecipe(calibration, **options)
    small_batches = [(images,) for batch, _ in calibration for images in batch.split(8)]
    for passes in (2, 12):  # Its thresholds rise with every batch that it sees.
        recipe = ann2snn.LocalThresholdBalancingRecipe(small_batches * passes)
        yield f"local threshold balancing, {passes} passes", recipe


@torch.no_grad()
def analog_accuracies(snn: nn.Module, batches: Batches, steps: int) -> dict[tuple[int, int], float]:
    """Accuracy for each (steps, first step counted). SpikingJelly can leave early steps out of its readout."""
    hits: dict[tuple[int, int], list[Tensor]] = {}
    for images, labels in batches:
        functional.reset_net(snn)
        outputs = torch.stack([snn(images) for _ in range(steps)])
        for last in (last for last in STEPS if last <= steps):
            for first in range(last // 2 + 1):
                hits.setdefault((last, first), []).append(outputs[first:last].sum(0).argmax(1) == labels)
    return {window: torch.cat(each).float().mean().item() for window, each in hits.items()}


def compare(run: Run, name: str, ann: nn.Module, calibration: Batches, validation: Batches, test: Batches) -> None:
    """Log one network's rows."""
    run.log(network=name, converter="none", accuracy=dct_encode.evaluate(ann, test, progress=False))
    for steps in STEPS:
        net = dct_encode.convert(ann, calibration, dct_encode.DCTEncoder(steps, schedule="progressive"), progress=False)
        accuracy = dct_encode.evaluate(net, test, progress=False)
        run.log(network=name, converter="dct_encode", steps=steps, accuracy=accuracy)

    rivals = {
        label: ann2snn.Converter(recipe).convert(copy.deepcopy(ann)).eval() for label, recipe in recipes(calibration)
    }
    scores = {
        (label, *window): accuracy
        for label, snn in rivals.items()
        for window, accuracy in analog_accuracies(snn, validation, max(STEPS)).items()
    }
    results: dict[str, dict[tuple[int, int], float]] = {}
    for steps in reversed(STEPS):  # The longest first, as its pass also serves the shorter ones.
        label, _, first = max((key for key in scores if key[1] == steps), key=scores.__getitem__)
        if label not in results:
            results[label] = analog_accuracies(rivals[label], test, steps)
        run.log(
            network=name,
            converter=f"SpikingJelly, {label}",
            steps=steps,
            first_step_counted=first,
            accuracy=results[label][steps, first],
            accuracy_counting_all_steps=results[label][steps, 0],
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+", choices=("vgg", "resnet"))
    parser.add_argument("--data", default="cifar10", help=data.SOURCES)
    parser.add_argument("--test-images", type=int)
    parser.add_argument("--tuning-images", type=int, default=500, help="validation images for SpikingJelly's setting")
    parser.add_argument("--out", type=Path, default=Path("runs/conversion"))
    args = parser.parse_args()
    train, test = data.load(args.data)
    validation = train[-VALIDATION_IMAGES:]
    train = train[:-VALIDATION_IMAGES]
    run = Run(args.out, {})
    for name in args.networks:
        compare(
            run,
            name,
            plain_anns.train(run, name, train),
            train[:CALIBRATION_IMAGES].batches(64, plain_anns.normalize),
            validation[: args.tuning_images].batches(25, plain_anns.normalize),
            test[: args.test_images].batches(10, plain_anns.normalize),
        )


if __name__ == "__main__":
    main()
