"""Why a VGG of the short recipe answers late: the `quick` preset with one thing changed, on 5,000 validation images.

PYTHONPATH=examples/recipes python benchmarks/first_answer.py cifar10
"""

from __future__ import annotations

import argparse
import json
import tempfile
from dataclasses import replace
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from common.networks.counting_vgg import CURRENT, Counted, CountingVGG
from common.paper.presets import PRESETS
from common.paper.short import ShortReproduction
from common.training import Run
from dct_encode import analysis

SHOWN_STEPS = (10, 12, 14, 16, 20, 24, 32, 48)
ENERGY_IMAGES = 100


class AsItIs(ShortReproduction):
    validation_images = 5000


class EarlySteps(AsItIs):
    """The ANN also learns on the spikes of the first 8 and 16 steps."""

    _ann: CountingVGG

    def _fit(self, stage: str, ann: CountingVGG, *schedule: object) -> None:
        self._ann = ann
        super()._fit(stage, ann, *schedule)

    def _ann_input(self, pixels: Tensor) -> Tensor:
        choices = (8, 16, self.heard_steps, self.heard_steps)
        steps = choices[int(torch.randint(len(choices), ())) if self._ann.training else -1]
        for layer in self._ann.hidden:
            if isinstance(layer, Counted):
                layer.steps = steps
        return self._heard(self.scale(pixels))[:steps].float().mean(0).contiguous(memory_format=torch.channels_last)


class EveryStep(AsItIs):
    """Fine-tuning scores the answer after each step that the input can have reached."""

    def _distance(self, snn: nn.Module, images: Tensor, taught: Tensor) -> Tensor:
        totals = snn.outputs(images).float().cumsum(0)[self.preset.depth :]
        answers = (totals / torch.arange(self.preset.depth + 1, self.preset.steps + 1)[:, None, None]).log_softmax(2)
        return F.kl_div(answers, taught.expand_as(answers), reduction="none", log_target=True).sum(2).mean()


CHANGES = {
    "none": (AsItIs, CURRENT),
    "half-thresholds": (AsItIs, 2 * CURRENT),
    "third-thresholds": (AsItIs, 3 * CURRENT),
    "early-steps": (EarlySteps, CURRENT),
    "every-step": (EveryStep, CURRENT),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--changes", nargs="+", choices=CHANGES, default=list(CHANGES))
    parser.add_argument("--depth", type=int, default=5)
    args = parser.parse_args()
    for change in args.changes:
        kind, current = CHANGES[change]
        preset = replace(PRESETS["quick"], data=args.data, depth=args.depth, current=current, test_images=1)
        with tempfile.TemporaryDirectory() as folder:
            paper = kind("quick", preset, Run(Path(folder), {}))
            paper.run.progress = False
            net = paper.convert(paper.train_ann())
            paper.finetune(net)
        batches = paper.validation.batches(20)
        curve = analysis.accuracy_per_step(net, batches, progress=False)
        accuracy = {steps: round(100 * curve[steps - 1], 1) for steps in SHOWN_STEPS}
        ratio = analysis.energy(net, batches[: ENERGY_IMAGES // 20]).ratio
        print(json.dumps({"change": change, "accuracy": accuracy, "energy_ratio": round(ratio, 2)}), flush=True)


if __name__ == "__main__":
    main()
