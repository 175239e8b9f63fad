"""SpikingJelly's converters on an ImageNet model, with the images of phase.py. Needs SpikingJelly 2.0.

PYTHONPATH=examples/recipes python benchmarks/spikingjelly_imagenet.py timm/resnet18.a1_in1k --data imagenet
"""

from __future__ import annotations

import argparse
import copy
import json
from pathlib import Path

import phase
import torch
from spikingjelly.activation_based import ann2snn, functional
from torch import Tensor, nn

from common import data
from common.training import provenance

MODES = ("max", "99.9%", "99%")
PASSES = 2  # Of local threshold balancing, whose thresholds rise with every batch.
VALIDATION_IMAGES = 16


@torch.no_grad()
def summed_outputs(snn: nn.Module, split: data.Split, model: str, steps: int) -> Tensor:
    """[first step counted, N, classes]. Leaving early steps out of the readout often helps."""
    parts = []
    for images in phase.batches(split, model):
        functional.reset_net(snn)
        outputs = torch.stack([snn(images) for _ in range(steps)])
        parts.append(outputs.flip(0).cumsum(0).flip(0))
    return torch.cat(parts, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--test-images", type=int)
    args = parser.parse_args()
    ann = phase.load_model(args.model)
    train, test = (phase.imagenet(args.data / name) for name in ("train", "val"))
    test = test[: args.test_images]
    validation = train[-VALIDATION_IMAGES:]
    calibration = [(images,) for images in phase.batches(train[:-VALIDATION_IMAGES], args.model)]

    # The setting and the first counted step whose logits follow the ANN's best, as so few answers would be noise.
    with torch.no_grad():
        wanted = torch.cat([ann(images) for images in phase.batches(validation, args.model)])
    candidates = []
    # Max pooling after its neurons, which is the default, leaves a ResNet-18 at chance.
    options = {"channel_wise": True, "half_threshold": True, "pre_spike_maxpool": True}
    recipes = {f"rate coding, {mode}": ann2snn.RateCodingRecipe(calibration, mode=mode, **options) for mode in MODES}
    small_batches = [(images,) for (batch,) in calibration for images in batch.split(4)]
    recipes["local threshold balancing"] = ann2snn.LocalThresholdBalancingRecipe(small_batches * PASSES)
    for name, recipe in recipes.items():
        snn = ann2snn.Converter(recipe).convert(copy.deepcopy(ann)).eval()
        sums = summed_outputs(snn, validation, args.model, args.steps)
        centred = [each - each.mean(-1, keepdim=True) for each in (sums, wanted)]
        likeness = torch.cosine_similarity(*centred, dim=-1).mean(1)
        candidates.append((float(likeness.max()), int(likeness.argmax()), name, snn))
    _, first, name, snn = max(candidates, key=lambda candidate: candidate[0])

    expected = phase.answers(ann, phase.batches(test, args.model))
    found = summed_outputs(snn, test, args.model, args.steps)[first].argmax(1)
    row = {"setting": name, "first_step": first, "latency": args.steps, "test_images": len(test)}
    print(json.dumps(row | phase.scores(expected, found, test.labels) | provenance()))


if __name__ == "__main__":
    main()
