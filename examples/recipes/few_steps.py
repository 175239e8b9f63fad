"""Which input is best at few steps? Train one small spiking network from scratch on each.

python examples/recipes/few_steps.py --data cifar10 --steps 2
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import dct_encode
from common import data
from common.data.corruptions import CORRUPTIONS
from common.networks.over_steps import accuracies
from common.networks.small_spiking import SmallSpiking
from common.networks.spiking_resnet import SpikingResNet18
from common.studies import rival_encoders
from common.training import Run, muon, provenance
from common.training.run import Loss

VALIDATION_IMAGES = 5000
DISTORTED_EPOCHS = 20  # A shorter run has no time to overfit.
NETWORKS = {"small": SmallSpiking, "resnet18": SpikingResNet18}
Encode = Callable[[Tensor], Tensor]

# 1. The contenders, from images, a number of steps and a gain to [T, N, C, H, W].
ENCODERS: dict[str, Callable[[Tensor, int, float], Tensor]] = {
    "auto": lambda x, steps, gain: dct_encode.spikegen(x, steps, whiten="auto"),
    "whitened": lambda x, steps, gain: dct_encode.spikegen(x, steps, whiten=gain),
    "progressive": lambda x, steps, gain: dct_encode.spikegen((x * gain).clamp(-1, 1), steps, schedule="progressive"),
    "cyclic": lambda x, steps, gain: dct_encode.spikegen((x * gain).clamp(-1, 1), steps, schedule="cyclic"),
    "rate": lambda x, steps, gain: rival_encoders.signed_rate((x * gain).clamp(-1, 1), steps),
    "delta-sigma": lambda x, steps, gain: rival_encoders.delta_sigma((x * gain).clamp(-1, 1), steps),
    "latency": lambda x, steps, gain: rival_encoders.latency(x, steps),
    "analog": lambda x, steps, gain: rival_encoders.analog(x, steps),
    "analog-whitened": lambda x, steps, gain: rival_encoders.analog(
        dct_encode.DCTEncoder(1, whiten=gain).ann_input(x), steps
    ),
}
FILTERED = ("rate", "delta-sigma", "analog")  # These are also tested behind the Wiener filter of "auto".


def contender(images: Tensor, name: str, steps: int, gain: float) -> Tensor:
    """Encode images in [-1, 1]. Latency coding needs [0, 1], where a grey image's black background is also free."""
    unsigned = name == "latency" or images.shape[1] == 1
    return ENCODERS[name]((images + 1) / 2 if unsigned else images, steps, gain)


# 2. The loss scores the answer after every step.
def score(net: nn.Module, spikes: Tensor, labels: Tensor, bfloat16: bool) -> Tensor:
    """Cross-entropy, averaged over the steps."""
    with torch.autocast(spikes.device.type, torch.bfloat16, enabled=bfloat16):
        answers = net(spikes)
    return F.cross_entropy(answers.flatten(0, 1), labels.repeat(len(answers)))


def loss_on(encode: Encode, bfloat16: bool, compile: bool) -> Loss:
    """`score` for the spikes of images."""
    torch.compiler.reset()  # Each contender compiles anew, and torch stops doing so after eight.
    scored = torch.compile(score, dynamic=False) if compile else score
    return lambda net, images, labels: scored(net, encode(images), labels, bfloat16)


def accuracy_per_step(net: nn.Module, encode: Encode, split: data.Split) -> list[float]:
    """In percent."""
    device = next(net.parameters()).device
    return [round(100 * each, 2) for each in accuracies(lambda images: net(encode(images.to(device))), split, 250)]


def robustness(net: nn.Module, encode: Encode, split: data.Split) -> dict[str, float]:
    """The accuracy after the last step, on the images as they are and under each corruption."""
    changed = {name: data.Split(corrupt(split.pixels), split.labels) for name, corrupt in CORRUPTIONS.items()}
    return {name: accuracy_per_step(net, encode, each)[-1] for name, each in ({"clean": split} | changed).items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", default="cifar10", help=data.SOURCES)
    parser.add_argument("--encoders", nargs="+", default=list(ENCODERS), help="a name, or name:gain")
    parser.add_argument("--network", choices=NETWORKS, default="small")
    parser.add_argument("--batch-size", type=int, default=128)
    parser.add_argument("--steps", type=int, default=2)
    parser.add_argument("--epochs", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--bfloat16", action="store_true", help="faster where the CPU has it")
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, help="a third faster; needs a C++ compiler")
    parser.add_argument("--robustness", action="store_true", help="also test under noise, blur, JPEG and dimming")
    parser.add_argument("--out", type=Path, default=Path("runs/few-steps"), help="the same command resumes it")
    parser.add_argument("--record", type=Path, help="also append each result to this file, for few_steps_report.py")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    contenders = [(name, float(gain or 1)) for name, _, gain in (each.partition(":") for each in args.encoders)]
    if unknown := [name for name, _ in contenders if name not in ENCODERS]:
        parser.error(f"unknown encoder {unknown[0]}; choose from {', '.join(ENCODERS)}")

    # 3. The validation images are for choosing gains. The test images are only reported.
    train, test = data.load(args.data)
    train, validation = train.hold_out(VALIDATION_IMAGES)
    setting = {"data": Path(args.data).stem, "steps": args.steps, "epochs": args.epochs, "seed": args.seed}
    setting |= {
        name: vars(args)[name] for name in ("network", "batch_size") if vars(args)[name] != parser.get_default(name)
    }
    run = Run(
        args.out / "-".join(map(str, setting.values())), setting | {"bfloat16": args.bfloat16}, args.seed, args.device
    )

    # 4. Every contender gets the same first weights, optimiser and budget.
    for name, gain in contenders:
        run.reseed("weights")
        encode = partial(contender, name=name, steps=args.steps, gain=gain)
        classes = int(train.labels.max()) + 1
        net = NETWORKS[args.network](train.pixels.shape[1:], classes, fused=not args.compile).to(run.device)
        with muon(net) as optimizers:
            run.fit(
                f"{name}-{gain:g}",
                net,
                train,
                optimizers,
                epochs=args.epochs,
                batch_size=args.batch_size,
                rate=lambda epoch: min(0.02 + 7 * epoch, 1 - epoch / args.epochs),
                loss=loss_on(encode, args.bfloat16, args.compile),
                augment=data.shift_and_distort if args.epochs >= DISTORTED_EPOCHS else data.shift,
            )
        run.reseed("evaluate")
        net.neurons.fused = True
        sample = data.to_signed(validation.pixels[:1000])
        result = {
            "encoder": name,
            "gain": gain,
            "validation": accuracy_per_step(net, encode, validation),
            "test": accuracy_per_step(net, encode, test),
            "input_spikes": round(int(encode(sample).count_nonzero()) / len(sample)),
        }
        if args.robustness:
            result["robustness"] = robustness(net, encode, test)
        if args.robustness and name in FILTERED:
            result["filtered"] = robustness(net, lambda x, encode=encode: encode(rival_encoders.denoised(x)), test)
        run.log(**result)
        if args.record:
            with args.record.open("a", encoding="utf-8") as file:
                print(json.dumps(setting | result | provenance()), file=file)


if __name__ == "__main__":
    main()
