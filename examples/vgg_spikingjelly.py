"""The paper's whole method, with the spiking network in SpikingJelly.

python examples/vgg_spikingjelly.py --preset quick
python examples/vgg_spikingjelly.py --preset vgg9-cifar10 --device cuda

recipes/reproduce.py does the same with checkpoints and on several GPUs, and has a shorter recipe.
"""

import argparse

import torch
import torch.nn.functional as F
from spikingjelly.activation_based import functional, layer
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset
from torchvision.transforms import v2

import dct_encode
import lesson_data
from dct_encode.adapters import spikingjelly as dct_sj

PAPER = {"data": "cifar10", "depth": 9, "width": 1.0, "stride": 2, "steps": 48, "ann_epochs": 300, "ann_lr": 0.1}
PAPER |= {"snn_epochs": 25, "snn_lr": 1e-4, "snn_images": 50_000, "calibration_images": 512, "test_images": 10_000}
SMALL = {"depth": 5, "ann_lr": 0.03, "snn_epochs": 1, "snn_lr": 3e-4, "calibration_images": 64}
PRESETS = {
    "quick": PAPER | SMALL | {"width": 0.125, "stride": 4, "ann_epochs": 5, "snn_images": 1600, "test_images": 1000},
    "reduced": PAPER | SMALL | {"width": 0.125, "ann_epochs": 6, "snn_images": 4000},
    "vgg5-cifar10": PAPER | {"depth": 5, "stride": 4},
    "vgg9-cifar10": PAPER,
    "vgg11-cifar100": PAPER | {"data": "cifar100", "depth": 11},
}

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--preset", choices=PRESETS, default="quick")
parser.add_argument("--device", default="cpu")
parser.add_argument("--seed", type=int, default=0)
for name, value in PAPER.items():
    parser.add_argument(f"--{name.replace('_', '-')}", type=type(value), help="in place of the preset's")
given = {name: value for name, value in vars(parser.parse_args()).items() if value is not None}
args = argparse.Namespace(**PRESETS[given["preset"]] | given)
torch.manual_seed(args.seed)

train, test = lesson_data.load(args.data)
test = Subset(test, range(len(test))[: args.test_images])
shift_and_mirror = v2.Compose([v2.RandomCrop(train[0][0].shape[1:], padding=4), v2.RandomHorizontalFlip()])


def batches(dataset: Subset, size: int, augment: bool = False) -> DataLoader:
    """Images in [-1, 1] and their labels, on the device."""

    def collate(samples: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        pixels = torch.stack([shift_and_mirror(image) if augment else image for image, _ in samples])
        labels = torch.stack([label for _, label in samples])
        return pixels.to(args.device) / 255 * 2 - 1, labels.to(args.device)

    return DataLoader(dataset, size, shuffle=augment, collate_fn=collate)


def train_for(model: nn.Module, loader: DataLoader, scheduler: torch.optim.lr_scheduler.StepLR, epochs: int) -> None:
    """The usual loop, for the ANN and the spiking network alike."""
    model.train()
    for _ in range(epochs):
        for images, labels in loader:
            scheduler.optimizer.zero_grad()
            F.cross_entropy(model(images), labels).backward()
            scheduler.optimizer.step()
        scheduler.step()


# 1. The encoder. It sends one of a block's 16 frequencies at each step, and its thresholds are percentiles.
calibration = batches(Subset(train, torch.randperm(len(train))[: args.calibration_images].tolist()), 32)
encoder = dct_encode.DCTEncoder.paper(args.steps, stride=args.stride).calibrate(calibration)

# 2. The ANN. It has no biases or batch norm, and learns on the images as the encoder lays them out.
_, channels, side, _ = encoder.ann_input(train[:1][0]).shape
classes = int(train[:][1].max()) + 1
vgg = dct_encode.models.vgg(args.depth, classes, width=args.width, in_channels=channels, input_size=side)
ann = nn.Sequential(v2.Lambda(encoder.ann_input), vgg).to(args.device)
sgd = torch.optim.SGD(ann.parameters(), args.ann_lr, momentum=0.9, weight_decay=1e-4)
train_for(ann, batches(train, 64, augment=True), torch.optim.lr_scheduler.StepLR(sgd, 100, 0.1), args.ann_epochs)
print(f"ANN: {dct_encode.evaluate(ann, batches(test, 100)):.1%}")


# 3. The spiking network. It has the ANN's weights, and a leaky neuron in place of each ReLU.
class SpikingVGG(nn.Module):
    """`LIFNode` neurons in multi-step mode, where each layer takes all steps at once."""

    def __init__(self, vgg: nn.Sequential) -> None:
        super().__init__()
        self.layers = nn.Sequential()
        for part in [*vgg.features, vgg.flatten, *vgg.classifier]:
            if isinstance(part, nn.ReLU):
                self.layers.append(dct_sj.lif(leak=0.9901, delay=True, step_mode="m"))
            elif isinstance(part, nn.Dropout):
                self.layers.append(layer.Dropout(0.2, step_mode="m"))  # One mask for all steps.
            else:
                self.layers.append(layer.SeqToANNContainer(part))

    def forward(self, images: Tensor) -> Tensor:
        functional.reset_net(self.layers)
        # The last layer only adds up its input.
        return self.layers(encoder(images)).mean(0)


snn = SpikingVGG(vgg).to(args.device)

# 4. Threshold balancing. Layer by layer, each threshold becomes the 99.9th percentile of the neurons' input.
thresholds = dct_encode.balance_thresholds(snn, calibration, percentile=99.9)
print("thresholds:", *(f"{threshold:.2f}" for threshold in thresholds.values()))
print(f"converted: {dct_encode.evaluate(snn, batches(test, 32)):.1%}")

# 5. Fine-tuning, by backpropagation through time with the neurons' triangular surrogate gradient.
some = Subset(train, torch.randperm(len(train))[: args.snn_images].tolist())
adam = torch.optim.Adam(snn.parameters(), args.snn_lr, weight_decay=5e-4)
train_for(snn, batches(some, 32, augment=True), torch.optim.lr_scheduler.StepLR(adam, 5, 0.5), args.snn_epochs)
print(f"fine-tuned: {dct_encode.evaluate(snn, batches(test, 32)):.1%}")

# 6. The paper's estimate of the energy.
print(dct_encode.analysis.energy(snn, calibration))
