"""Train a network of `dct_encode.models.pretrained` from nothing, measure it, and write its record.

python examples/pretrain.py cifar10
python examples/pretrain.py cifar100 --distorted-epochs 8
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import dct_encode
from common import data
from common.data import Split, to_signed
from common.data.class_names import CLASS_NAMES, class_names
from common.networks.quantized_resnet import WIDTHS, QuantizedResNet
from common.training import Run, pretraining, provenance
from dct_encode import DCTEncoder, SpikingNetwork, analysis
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

STEPS = 4
WATCHED_IMAGES = 500  # The validation images that are scored after every epoch.
CALIBRATION_IMAGES = 64


def measure(net: SpikingNetwork, test: Split) -> dict[str, Any]:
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
        "energy_ratio": report.ratio,
        "spike_rates": report.spike_rates,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", choices=CLASS_NAMES)
    parser.add_argument("--data", help=f"a local copy of it: {data.SOURCES}")
    parser.add_argument("--gain", type=float, default=1.5, help="the encoder's `whiten`")
    parser.add_argument("--widths", type=int, nargs=len(WIDTHS), default=WIDTHS, help="channels at each resolution")
    parser.add_argument("--batch-size", type=int, default=384, help="on counts; on spikes it is a quarter of that")
    parser.add_argument("--cropped-epochs", type=int, default=35, help="on counts, for small distorted crops")
    parser.add_argument("--distorted-epochs", type=int, default=10, help="then for whole distorted images")
    parser.add_argument("--spiking-epochs", type=int, default=1, help="then on real spikes")
    parser.add_argument("--out", type=Path, help="the run's folder; the same command resumes it")
    args = parser.parse_args()
    train, test = data.load(args.data or args.name)
    train, validation = train.hold_out(pretraining.VALIDATION_IMAGES)
    settings = {name: value for name, value in vars(args).items() if name not in ("data", "out")}
    run = Run(args.out or Path("runs") / args.name, settings)

    # 1. Train on spike counts, where an epoch costs a quarter of a spiking one, and then on real spikes.
    run.reseed("weights")
    encoder = DCTEncoder(STEPS, whiten=args.gain)
    ann = QuantizedResNet(int(train.labels.max()) + 1, args.widths)
    for stage, epochs in [
        (pretraining.CROPPED, args.cropped_epochs),
        (pretraining.DISTORTED, args.distorted_epochs),
        (pretraining.SPIKING, args.spiking_epochs),
    ]:
        stage.fit(run, ann, encoder, train, validation[:WATCHED_IMAGES], epochs, args.batch_size)

    # 2. Convert it.
    net = ann.as_spiking(encoder, to_signed(train.pixels[:CALIBRATION_IMAGES]))
    net.classes = class_names(args.name, train)
    dct_encode.save(net, run.folder / f"{args.name}.safetensors")

    # 3. Measure it in both frameworks.
    record = provenance() | measure(net, test) | {"core_hours": round(run.core_hours, 2)}
    print(json.dumps(record, indent=2))
    record["learning_curve"] = run.metrics()
    (run.folder / f"pretrained-{args.name}.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
