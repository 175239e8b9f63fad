r"""Train a network of `dct_encode.models.pretrained` from nothing, measure it, and write its record.

python examples/pretrain.py cifar10 --distorted-epochs 8
python examples/pretrain.py cifar100 --gain 1.5 --widths 64 96 192 384 --batch-size 384 \
    --cropped-epochs 35 --epochs 0 --distorted-epochs 8 --spiking-epochs 1 --rounds 0
"""

from __future__ import annotations

import argparse
import json
import math
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F

import dct_encode
from common import data
from common.data import Split, to_signed
from common.data.class_names import CLASS_NAMES
from common.networks.counting_resnet import WIDTHS, CountingResNet
from common.training import Run, bfloat16_where_fast, pretraining, provenance
from dct_encode import DCTEncoder, SpikingNetwork, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

STEPS = 4
VALIDATION_IMAGES = 2000
WATCHED_IMAGES = 500  # Those of them that are scored after every epoch.
CALIBRATION_IMAGES = 64
ROUND_IMAGES = 12_000  # Fine-tuning saves its work this often.
LEARNING_RATE = 5e-5
EARLY_EXIT_LOSS = 0.002  # The accuracy that early exit may cost on the validation images.


def finetuned(run: Run, net: SpikingNetwork, train: Split, validation: Split, rounds: int) -> SpikingNetwork:
    """Fine-tune every step's answer, or go on from the last round that was saved."""
    paths = [run.folder / f"round-{index}.safetensors" for index in range(rounds + 1)]
    dct_encode.save(net, paths[0])
    for index in (index for index in range(rounds) if not paths[index + 1].exists()):
        run.reseed("round", index)
        net, chosen = dct_encode.load(paths[index]), train[torch.randperm(len(train))[:ROUND_IMAGES]]
        with bfloat16_where_fast(chosen.pixels.device):
            (loss,) = dct_encode.finetune(
                net,
                Split(pretraining.shift(chosen.pixels), chosen.labels).batches(64),
                lr=LEARNING_RATE * (1 - (index + 0.5) / rounds),
                loss=partial(F.cross_entropy, label_smoothing=0.1),
                every_step=True,
            )
        dct_encode.save(net, paths[index + 1])
        curve = analysis.accuracy_per_step(net, validation.batches(20))
        run.log(stage="snn", round=index + 1, loss=loss, validation=curve)
    return dct_encode.load(paths[-1])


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
    confidences = (round(1.2**power / classes, 4) for power in range(2, math.ceil(math.log(classes, 1.2))))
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
    parser.add_argument("--gain", type=float, default=1.0, help="the encoder's `whiten`")
    parser.add_argument("--widths", type=int, nargs=len(WIDTHS), default=WIDTHS, help="channels at each resolution")
    parser.add_argument("--batch-size", type=int, default=200, help="on counts; on spikes it is a quarter of that")
    parser.add_argument("--cropped-epochs", type=int, default=0, help="on counts, for small distorted crops")
    parser.add_argument("--epochs", type=int, default=30, help="then for whole images")
    parser.add_argument("--distorted-epochs", type=int, default=0, help="then for whole distorted images")
    parser.add_argument("--spiking-epochs", type=int, default=0, help="then on real spikes")
    parser.add_argument("--rounds", type=int, default=2, help=f"of fine-tuning, on {ROUND_IMAGES:,} images each")
    parser.add_argument("--out", type=Path, help="the run's folder; the same command resumes it")
    args = parser.parse_args()
    train, test = data.load(args.data or args.name)
    train, validation = train.hold_out(VALIDATION_IMAGES)
    settings = {name: value for name, value in vars(args).items() if name not in ("data", "out")}
    run = Run(args.out or Path("runs") / args.name, settings)

    # 1. Train on spike counts, where an epoch costs a quarter of a spiking one, and then on real spikes.
    run.reseed("weights")
    encoder, ann = DCTEncoder(STEPS, whiten=args.gain), CountingResNet(int(train.labels.max()) + 1, args.widths)
    for stage, epochs in [
        (pretraining.CROPPED, args.cropped_epochs),
        (pretraining.WHOLE, args.epochs),
        (pretraining.DISTORTED, args.distorted_epochs),
        (pretraining.SPIKING, args.spiking_epochs),
    ]:
        stage.fit(run, ann, encoder, train, validation[:WATCHED_IMAGES], epochs, args.batch_size)

    # 2. Convert it, and fine-tune the result.
    net = ann.as_spiking(encoder, to_signed(train.pixels[:CALIBRATION_IMAGES]))
    net = finetuned(run, net, train, validation, args.rounds)
    net.classes = CLASS_NAMES[args.name].split()
    dct_encode.save(net, run.folder / f"{args.name}.safetensors")

    # 3. Measure it in both frameworks.
    record = provenance() | measure(net, validation, test) | {"core_hours": round(run.core_hours, 2)}
    print(json.dumps(record, indent=2))
    record["learning_curve"] = run.metrics()
    (run.folder / f"pretrained-{args.name}.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
