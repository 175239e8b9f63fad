"""From a folder of photographs to a saved, measured spiking network, by three routes.

python examples/own_photos.py photos

That folder holds train/ and test/, each with a folder for each class. The last route downloads a model with timm.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from torchvision import transforms
from torchvision.datasets import ImageFolder

import dct_encode
from dct_encode import SpikingNetwork

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder", type=Path)
parser.add_argument("--routes", nargs="+", choices=["head", "fit", "timm"], default=["head", "fit", "timm"])
parser.add_argument("--epochs", type=int, help="by default fit picks its own, and timm's model gets 3")
parser.add_argument("--model", default="resnet18.a1_in1k", help="timm's name for it")
parser.add_argument("--out", type=Path, default=Path("runs/own-photos"))
parser.add_argument("--device", default="cpu")
args = parser.parse_args()
train = ImageFolder(args.folder / "train")
test = ImageFolder(args.folder / "test")


# 1. A new last layer on a pretrained spiking network.
def new_head() -> SpikingNetwork:
    net = dct_encode.models.pretrained("cifar100", classes=train.classes).to(args.device)
    dct_encode.finetune(net, train, head_only=True)
    return net


# 2. A network from scratch.
def from_scratch() -> SpikingNetwork:
    return dct_encode.fit(train, num_steps=4, epochs=args.epochs, device=args.device)


# 3. Tune an ImageNet model as an ANN, and convert it.
def from_timm() -> SpikingNetwork:
    import timm

    ann = timm.create_model(args.model, pretrained=True, num_classes=len(train.classes)).to(args.device)
    scaled = transforms.Normalize(ann.pretrained_cfg["mean"], ann.pretrained_cfg["std"])
    prepare = transforms.Compose([transforms.Resize(128), transforms.CenterCrop(128), transforms.ToTensor(), scaled])
    batches = DataLoader(ImageFolder(train.root, prepare), batch_size=32, shuffle=True)
    dct_encode.finetune(ann, batches, epochs=args.epochs or 3, lr=1e-3, schedule="one-cycle")
    net = dct_encode.convert(ann, batches, recipe="phase")
    net.classes = train.classes
    return net


# 4. Whatever the route, the saved file is all that it takes to classify pictures.
args.out.mkdir(parents=True, exist_ok=True)
paths = [path for path, _ in test.samples]
truth = [test.classes[label] for label in test.targets]
for route in args.routes:
    torch.manual_seed(0)
    start = time.monotonic()
    net = {"head": new_head, "fit": from_scratch, "timm": from_timm}[route]()
    seconds = time.monotonic() - start
    dct_encode.save(net, args.out / f"{route}.safetensors")

    names = dct_encode.load(args.out / f"{route}.safetensors").to(args.device).classify(paths)
    accuracy = sum(name == right for name, right in zip(names, truth, strict=True)) / len(truth)
    print(f"{route}: {accuracy:.1%} in {net.latency} steps, after {seconds:.0f} s of training", flush=True)
