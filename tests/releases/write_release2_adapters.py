"""Write `release2/adapters.pickle`: both adapters' copies of the saved networks. Only release 0.2.0 may do so."""

from pathlib import Path

import torch

import dct_encode
from dct_encode.adapters import snntorch, spikingjelly

FILES = Path(__file__).parent / "release2"


def write_adapters(folder, networks):
    copies = {}
    for name, net in networks.items():
        for framework, adapter in (("snntorch", snntorch), ("spikingjelly", spikingjelly)):
            for function in ("from_network", "to_native"):
                module = getattr(adapter, function)(net)
                copies[name, framework, function] = {"module": module, "state": module.state_dict()}
    torch.save(copies, folder / "adapters.pickle")


if __name__ == "__main__":
    names = ("channels", "kinds", "zero")  # An initial potential; signed neurons; a reset to zero.
    write_adapters(FILES, {name: dct_encode.load(FILES / f"{name}.safetensors") for name in names})
