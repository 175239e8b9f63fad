"""From a data set to a trained, measured and exported network, with snnTorch. Nothing is downloaded."""

import argparse
from pathlib import Path

import nir
import torch
from snntorch import functional, utils
from torch import nn
from torch.utils.data import DataLoader

import dct_encode
import lesson_data
from dct_encode.adapters import snntorch as dct_snn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("runs/walkthrough-snntorch"))
parser.add_argument("--device", default="cpu")
args = parser.parse_args()
out = args.out
out.mkdir(parents=True, exist_ok=True)
torch.manual_seed(0)

# 1. Data, and an encoder that whitens: it gives fine detail as many spikes as brightness.
train, test = lesson_data.digits()
encoder = dct_encode.DCTEncoder(4, whiten="auto")
loader = DataLoader(train, 64, shuffle=True)

# 2. Train an ANN on what the spikes will stand for.
ann = nn.Sequential(
    *(nn.Conv2d(1, 16, 5), nn.BatchNorm2d(16), nn.ReLU(), nn.AvgPool2d(2)),
    *(nn.Conv2d(16, 32, 3, stride=2), nn.BatchNorm2d(32), nn.ReLU()),
    *(nn.Flatten(), nn.Linear(800, 10)),
).to(args.device)
dct_encode.finetune(ann, [(encoder.ann_input(x), y) for x, y in loader], epochs=4, lr=5e-3, schedule="one-cycle")
print(f"ANN: {dct_encode.evaluate(ann, (encoder.ann_input(test[:][0]), test[:][1])):.1%}")

# 3. Convert it. NIR needs neurons that reset to zero; without NIR, leave that out.
net = dct_encode.convert(ann, train, encoder, reset="zero")
print(f"converted: {dct_encode.evaluate(net, test):.1%}")

# 4. Fine-tune it as an ordinary snnTorch module.
native = dct_snn.to_native(net).train()
print(native)


def run(images: torch.Tensor) -> torch.Tensor:
    """Each step's output, [T, N, classes]."""
    utils.reset(native)
    return torch.stack([native(spikes) for spikes in encoder(images)])


optimizer = torch.optim.Adam(native.parameters(), 1e-3)
for batch in loader:
    images, labels = (each.to(args.device) for each in batch)
    optimizer.zero_grad()
    functional.ce_count_loss()(run(images) / encoder.num_steps, labels).backward()
    optimizer.step()

# 5. Measure it.
native.eval()
with torch.no_grad():
    images, labels = (each.to(args.device) for each in test[:])
    print(f"fine-tuned: {functional.accuracy_rate(run(images), labels):.1%}")
print(dct_encode.analysis.energy(native, test, run=run))

# 6. Bring it back, as you would any network of your own. Then save and export it.
net = dct_snn.from_native(native, encoder, train)
dct_encode.save(net, out / "net.safetensors")
nir.write(out / "net.nir", dct_encode.export.to_nir(net, images))
torch.onnx.export(net.cpu(), (images[:2].cpu(),), out / "net.onnx", dynamic_shapes=[{0: "batch"}], verbose=False)
print(f"saved: {dct_encode.evaluate(dct_encode.load(out / 'net.safetensors'), test):.1%}, in {out}")
