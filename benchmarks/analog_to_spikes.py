"""Train three convolutions on analog input, swap the encoder, and fine-tune for a quarter as long.

Run it with PYTHONPATH=examples.
"""

import argparse
import copy
from functools import partial

import snntorch.spikegen
import torch
from spikingjelly.activation_based import functional, layer, neuron, surrogate
from torch import Tensor, nn

import dct_encode
import lesson_data
from dct_encode.adapters import spikingjelly as dct_sj

STEPS = 4
BATCH = 64
BATCHES = 900
HELD_OUT = 5000
ENCODERS = {
    "analog, as a control": dct_encode.DirectEncoder(STEPS),
    '`whiten="auto"`': dct_encode.DCTEncoder(STEPS, whiten="auto"),
    "`DCTEncoder` without whitening": dct_encode.DCTEncoder(STEPS),
    "rate coding": partial(snntorch.spikegen.rate, num_steps=STEPS),
}


def drawn(images: Tensor, labels: Tensor, count: int) -> list[tuple[Tensor, Tensor]]:
    """That many shuffled batches."""
    order = torch.cat([torch.randperm(len(labels)) for _ in range(1 + count * BATCH // len(labels))])
    return [(images[part], labels[part]) for part in order[: count * BATCH].split(BATCH)]


def trained_on_analog(images: Tensor, labels: Tensor) -> dct_encode.SpikingNetwork:
    """Trained in SpikingJelly, and imported."""
    layers: list[nn.Module] = []
    for inputs, outputs in ((images.shape[1], 32), (32, 64), (64, 64)):
        layers += [layer.Conv2d(inputs, outputs, 3, padding=1, bias=False), layer.BatchNorm2d(outputs)]
        layers += [neuron.LIFNode(surrogate_function=surrogate.ATan(), detach_reset=True), layer.MaxPool2d(2)]
    module = nn.Sequential(*layers, layer.Flatten(), layer.Linear(64 * (images.shape[2] // 8) ** 2, 10))
    functional.set_step_mode(module, "m")
    encoder = dct_encode.DirectEncoder(STEPS)
    batches = drawn(images, labels, BATCHES)
    dct_encode.finetune(module, batches, lr=3e-3, schedule="one-cycle", encoder=encoder, progress=False)
    return dct_sj.from_native(module, encoder, images[:256])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help=lesson_data.SOURCES)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true", help="score held-out training images, not the test set")
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    train, test = lesson_data.load(args.data)
    images, labels = train[:-HELD_OUT]
    scored = train[-HELD_OUT:] if args.validate else test[:]
    scored = list(zip(scored[0].split(250), scored[1].split(250), strict=True))
    analog = trained_on_analog(images / 255, labels.long())
    print(f"analog: {100 * dct_encode.evaluate(analog, scored, progress=False):.1f}", flush=True)
    for name, encoder in ENCODERS.items():
        net = copy.deepcopy(analog)
        net.encoder = encoder
        before = dct_encode.evaluate(net, scored, progress=False)
        dct_encode.finetune(net, drawn(images, labels.long(), BATCHES // 4), progress=False)
        after = dct_encode.evaluate(net, scored, progress=False)
        print(f"{name}: {100 * before:.1f} at first, and {100 * after:.1f} after finetune", flush=True)


if __name__ == "__main__":
    main()
