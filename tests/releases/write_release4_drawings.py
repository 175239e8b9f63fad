"""Write `release4/drawings/`. Only release 0.4.0 may do so: install it, and run this."""

from pathlib import Path

import torch
from torch import nn

import dct_encode

FOLDER = Path(__file__).parent / "release4" / "drawings"


def drawings():
    """Grey pictures that are mostly black. They come from integers, which are the same on every machine."""
    values = torch.arange(64 * 64).square() % 251
    return (values * (values > 200)).byte().view(64, 1, 8, 8)


def fitted(folder):
    own = nn.Sequential(nn.Conv2d(1, 4, 2, 2), dct_encode.QCFS(), nn.Flatten(), nn.Linear(64, 3))
    for each in own.parameters():
        each.detach().copy_((torch.arange(each.numel()).square() % 17 - 8).view(each.shape) / 32)
    data = drawings(), torch.arange(64) % 3
    return dct_encode.fit(data, 2, 4, model=own, whiten="auto", device="cpu", checkpoints=folder, progress=False)


def main():
    net = fitted(FOLDER / "run")
    dct_encode.save(net, FOLDER / "net.safetensors")
    short = torch.tensor([[1.0, 2, 7], [10, 50, 20]])
    stored = {"encoder": dct_encode.DCTEncoder(2, whiten="auto"), "net": net, "state": net.state_dict()}
    stored |= {"spikes": net.encoder(drawings()[:4]).char(), "logits": net(drawings()[:4]).detach()}
    stored |= {"encoder state": stored["encoder"].state_dict(), "short": (short, stored["encoder"](short))}
    torch.save(stored, FOLDER / "stored.pickle")


if __name__ == "__main__":
    main()
