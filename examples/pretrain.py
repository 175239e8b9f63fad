"""Train a network of `dct_encode.models.pretrained` from nothing, measure it, and write its record.

python examples/pretrain.py cifar10
python examples/pretrain.py cifar100
"""

from __future__ import annotations

import argparse
import json
import math
from pathlib import Path
from typing import Any

import torch

import dct_encode
from common import data
from common.data import Split, to_signed
from common.data.class_names import CLASS_NAMES
from common.training import Run, pretraining, provenance
from dct_encode import SpikingNetwork, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

VALIDATION_IMAGES = 2000
WATCHED_IMAGES = 250  # Those of them that are scored after every epoch.
CALIBRATION_IMAGES = 64
EARLY_EXIT_LOSS = 0.002  # The accuracy that early exit may cost on the validation images.


def early_exit(net: SpikingNetwork, split: Split, confidence: float) -> dict[str, float]:
    """The accuracy, and the mean number of steps that an image ran."""
    results = [analysis.early_exit(net, images, confidence) for images, _ in split.batches(50)]
    logits, steps = map(torch.cat, zip(*results, strict=True))
    correct = int((logits.argmax(1) == split.labels).sum())
    return {"confidence": confidence, "accuracy": correct / len(split), "steps": int(steps.sum()) / len(split)}


def least_confidence(net: SpikingNetwork, validation: Split) -> float:
    """The lowest that costs little accuracy. Label smoothing keeps all confidences low."""
    enough = dct_encode.evaluate(net, validation.batches(20)) - EARLY_EXIT_LOSS
    classes = len(net.classes)
    confidences = (round(1.1**power / classes, 4) for power in range(4, math.ceil(math.log(classes, 1.1))))
    return next((each for each in confidences if early_exit(net, validation, each)["accuracy"] >= enough), 1.0)


def measure(net: SpikingNetwork, validation: Split, test: Split) -> dict[str, Any]:
    """The only use of the test images."""
    batches = test.batches(20)
    report = analysis.energy(net, batches[:50])
    return {
        "steps": net.encoder.num_steps,
        "test_images": len(test),
        "accuracy_per_step": analysis.accuracy_per_step(net, batches),
        "accuracy": {
            "snntorch": dct_encode.evaluate(dct_snn.from_network(net), batches),
            "spikingjelly": dct_encode.evaluate(dct_sj.from_network(net), batches),
        },
        "early_exit": early_exit(net, test, least_confidence(net, validation)),
        "energy_ratio": report.ratio,
        "spike_rates": report.spike_rates,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=CLASS_NAMES)
    parser.add_argument("--data", help=f"a local copy of it: {data.SOURCES}")
    parser.add_argument("--epochs", type=int, nargs=3, default=[50, 15, 2], metavar=("CROPPED", "WHOLE", "SPIKING"))
    parser.add_argument("--width", type=float, default=1.0)
    parser.add_argument("--out", type=Path, help="the run's folder; the same command resumes it")
    args = parser.parse_args()
    train, test = data.load(args.data or args.name)
    train, validation = train.hold_out(VALIDATION_IMAGES)
    run = Run(args.out or Path("runs") / args.name, {"epochs": args.epochs, "width": args.width})

    # 1. Train on spike counts, where an epoch costs a quarter of a spiking one, and then on real spikes.
    trained = pretraining.train(run, train, validation[:WATCHED_IMAGES], args.epochs, args.width)

    # 2. Convert it.
    net = trained.as_spiking(pretraining.ENCODER, to_signed(train.pixels[:CALIBRATION_IMAGES]))
    net.classes = CLASS_NAMES[args.name].split()
    dct_encode.save(net, run.folder / f"{args.name}.safetensors")

    # 3. Measure it in both frameworks.
    record = provenance() | measure(net, validation, test) | {"core_hours": round(run.core_hours, 2)}
    print(json.dumps(record, indent=2))
    record["learning_curve"] = run.metrics()
    (run.folder / f"pretrained-{args.name}.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
