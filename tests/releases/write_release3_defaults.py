"""Store what leans on the defaults of release 0.3.0. Run it with that release on the path."""

import shutil
from pathlib import Path

import torch
from PIL import Image
from torch import nn
from torchvision.datasets import ImageFolder

import dct_encode
from dct_encode import DCTEncoder

FOLDER = Path(__file__).parent / "release3" / "defaults"
# The last one's cycle fits only for signals.
ENCODERS = [
    ({"num_steps": 16}, 4),
    ({"num_steps": 25}, 4),
    ({"num_steps": 8}, 4),
    ({"num_steps": 8, "block_size": 8}, 2),
]


def inputs(ndim):
    values = torch.linspace(-1, 1, 24 * 64).cos().mul(4000).sin()
    return values.view(24, 1, 8, 8) if ndim == 4 else values.view(24, 64)


def converted():
    torch.manual_seed(0)
    ann = nn.Sequential(nn.Flatten(), nn.Linear(64, 8), nn.ReLU(), nn.Linear(8, 3))
    return dct_encode.convert(ann, inputs(4), DCTEncoder(32), progress=False)


def fitted(pictures, checkpoints):
    """On pictures of unlike sizes, of which that release took the middle square."""
    for index, pixels in enumerate((inputs(4)[:, 0, :6] * 127 + 128).byte()):
        (pictures / str(index % 2)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels[:, index % 2 :].numpy()).save(pictures / str(index % 2) / f"{index}.png")
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 2, 3), dct_encode.QCFS(), nn.Flatten(), nn.Linear(32, 2))
    return dct_encode.fit(ImageFolder(pictures), 4, (1, 1, 1), model=model, checkpoints=checkpoints, progress=False)


if __name__ == "__main__":
    assert dct_encode.__version__ == "0.3.0"
    stored = {"fitted": fitted(FOLDER / "pictures", FOLDER / "run").layers.state_dict(), "encoders": []}
    shutil.rmtree(FOLDER / "pictures")
    for options, ndim in ENCODERS:
        encoder = DCTEncoder(**options)
        stored["encoders"].append((encoder, encoder.state_dict(), encoder(inputs(ndim)[:2]).char()))
    net = converted()
    stored["state"], stored["logits"] = net.state_dict(), net(inputs(4)).detach()
    dct_encode.save(net, FOLDER / "net.safetensors")
    net.encoder = net.encoder.replace(num_steps=20)
    stored["shortened"], stored["shortened logits"] = net, net(inputs(4)).detach()
    dct_encode.save(net, FOLDER / "shortened.safetensors")
    torch.save(stored, FOLDER / "stored.pickle")
