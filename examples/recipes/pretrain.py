"""Train a network of `dct_encode.models.pretrained` with `fit`, measure it, and write its record.

python examples/recipes/pretrain.py cifar10
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import torch

import dct_encode
from common import data
from common.data import Split
from common.data.class_names import CLASS_NAMES, class_names
from common.data.corruptions import CORRUPTIONS
from common.networks import pretrained
from common.training import provenance
from dct_encode import SpikingNetwork, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.training.ann import WIDTHS, QuantizedResNet

STEPS = 4


def measure(net: SpikingNetwork, test: Split) -> dict[str, Any]:
    """The only use of the test images."""
    batches = test.batches(100)
    report = analysis.energy(net, batches[:10])
    return {
        "steps": net.encoder.num_steps,
        "test_images": len(test),
        "accuracy_per_step": analysis.accuracy_per_step(net, batches),
        "accuracy": {
            "snntorch": dct_encode.evaluate(dct_snn.from_network(net), batches),
            "spikingjelly": dct_encode.evaluate(dct_sj.from_network(net), batches),
        },
        "under_noise": dct_encode.evaluate(net, Split(CORRUPTIONS["noise"](test.pixels), test.labels).batches(100)),
        "energy_ratio": report.ratio,
        "spike_rates": report.spike_rates,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=CLASS_NAMES)
    parser.add_argument("--data", help=f"a local copy of it: {data.SOURCES}")
    parser.add_argument("--gain", type=float, help="whiten with this fixed gain, in place of auto")
    parser.add_argument("--widths", type=int, nargs=len(WIDTHS), default=WIDTHS, help="channels at each resolution")
    parser.add_argument("--batch-size", type=int, default=384, help="on counts; on spikes it is a quarter of that")
    parser.add_argument("--cropped-epochs", type=int, default=35, help="on counts, for small distorted crops")
    parser.add_argument("--distorted-epochs", type=int, default=10, help="then for whole distorted images")
    parser.add_argument("--spiking-epochs", type=int, default=1, help="then on real spikes")
    parser.add_argument("--start-from", type=Path, help="a saved network of these widths, in place of random weights")
    parser.add_argument("--out", type=Path, help="the run's folder; the same command resumes it")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    out = args.out or Path("runs") / args.name
    train, test = data.load(args.data or args.name)
    train, validation = train.hold_out(pretrained.VALIDATION_IMAGES)

    # 1. Train it.
    torch.manual_seed(0)
    torch.backends.cudnn.benchmark = True
    ann = QuantizedResNet(train.pixels.shape[1:], int(train.labels.max()) + 1, args.widths)
    if args.start_from:
        pretrained.take_weights(ann, dct_encode.load(args.start_from), data.to_signed(train.sample(256).pixels))
    net = dct_encode.fit(
        (train.pixels, train.labels),
        STEPS,
        (args.cropped_epochs, args.distorted_epochs, args.spiking_epochs),
        validation=(validation.pixels, validation.labels),
        model=ann,
        whiten=args.gain or "auto",
        batch_size=args.batch_size,
        device=args.device,
        checkpoints=out,
    )
    net.classes = class_names(args.name, train)
    dct_encode.save(net, out / f"{args.name}.safetensors")

    # 2. Measure it in both frameworks.
    core_hours = json.loads((out / "seconds.json").read_bytes()) / 3600
    record = provenance() | measure(net, test) | {"core_hours": round(core_hours, 2)}
    print(json.dumps(record, indent=2))
    logged = list(map(json.loads, (out / "metrics.jsonl").read_bytes().splitlines()))
    record["learning_curve"] = [line for line in logged if "epoch" in line]
    record["choices"] = [line for line in logged if "epoch" not in line]
    (out / f"pretrained-{args.name}.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
