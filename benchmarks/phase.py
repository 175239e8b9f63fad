"""Convert a published model with the default call and no labels, and compare it with its ANN on real images.

PYTHONPATH=examples/recipes python benchmarks/phase.py resnet20.npz --data cifar10
PYTHONPATH=examples/recipes python benchmarks/phase.py timm/resnet18.a1_in1k --data imagenet

An ImageNet folder holds train/<class index>/ and val/<class index>/, with images of at least 224x224.
"""

from __future__ import annotations

import argparse
import json
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor, nn
from torchvision.transforms.v2.functional import center_crop, pil_to_tensor

import dct_encode
from common import data
from common.networks import resnet
from common.training import provenance

ENERGY_IMAGES = 20


def load_model(name: str) -> nn.Module:
    """A CIFAR ResNet's .npz file, or a model of timm or transformers by its name on Hugging Face."""
    if name.endswith(".npz"):
        return resnet.load(Path(name))
    if name.startswith("timm/"):
        import timm

        return timm.create_model(f"hf-hub:{name}", pretrained=True).eval()
    from transformers import AutoModelForImageClassification

    return AutoModelForImageClassification.from_pretrained(name).eval()


def imagenet(folder: Path) -> data.Split:
    """The middle 224x224 of each image, in a fixed random order. A folder's name is its class."""
    paths = sorted(path for path in folder.glob("*/*") if not path.name.startswith("."))
    paths = [paths[index] for index in torch.randperm(len(paths), generator=torch.Generator().manual_seed(0))]
    pixels = [center_crop(pil_to_tensor(Image.open(path).convert("RGB")), [224, 224]) for path in paths]
    return data.Split(torch.stack(pixels), torch.tensor([int(path.parent.name) for path in paths]))


def batches(split: data.Split, model: str) -> Iterator[Tensor]:
    """Scaled as the model was trained."""
    return map(data.to_signed if model.startswith("google/vit") else resnet.normalize, split.pixels.split(16))


@torch.no_grad()
def answers(net: nn.Module, images: Iterator[Tensor]) -> Tensor:
    """The class of each image."""
    return torch.cat([getattr(output, "logits", output).argmax(1) for output in map(net, images)])


def scores(expected: Tensor, found: Tensor, labels: Tensor) -> dict[str, float]:
    """In percent: the ANN's accuracy, the converted network's, and the share of their answers that are the same."""
    hits = {"ann": expected == labels, "converted": found == labels, "same": found == expected}
    return {name: round(100 * each.float().mean().item(), 2) for name, each in hits.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("--data", required=True, help="CIFAR-10 for an .npz file, and else an ImageNet folder")
    parser.add_argument("--tolerance", type=float)
    parser.add_argument("--rate-steps", type=int, help="use the calibrated recipe, with this many steps")
    parser.add_argument("--samples", type=int, default=512)
    parser.add_argument("--test-images", type=int)
    args = parser.parse_args()
    ann = load_model(args.model)
    if args.model.endswith(".npz"):
        train, test = data.load(args.data)
    else:
        train, test = (imagenet(Path(args.data) / name) for name in ("train", "val"))
    test = test[: args.test_images]

    options = {"recipe": "phase", "tolerance": args.tolerance}
    if args.rate_steps:
        options = {"encoder": dct_encode.DCTEncoder(args.rate_steps, schedule="progressive")}
    start = time.monotonic()
    net = dct_encode.convert(ann, batches(train[:1000], args.model), samples=args.samples, progress=False, **options)
    row = {"seconds": round(time.monotonic() - start), "latency": net.latency, "test_images": len(test)}
    report = dct_encode.analysis.energy(net, batches(test[:ENERGY_IMAGES], args.model), progress=False)
    row["energy_ratio"] = round(report.ratio, 2)
    row["spikes_per_synapse"] = round(report.synaptic_ops / sum(layer.ann_ops for layer in report.layers), 2)
    expected, found = (answers(each, batches(test, args.model)) for each in (ann, net))
    row |= scores(expected, found, test.labels)
    row["gigabytes"] = round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, 2)
    print(json.dumps(row | provenance()))


if __name__ == "__main__":
    main()
