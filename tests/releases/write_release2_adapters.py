"""Write `release2/adapters.pickle`: both adapters' copies of the saved networks. Only release 0.2.0 may do so."""

from pathlib import Path

import torch

import dct_encode
from dct_encode.adapters import snntorch, spikingjelly

FILES = Path(__file__).parent / "release2"

copies = {}
for name in ("channels", "kinds", "zero"):  # An initial potential; signed neurons; a reset to zero.
    net = dct_encode.load(FILES / f"{name}.safetensors")
    for framework, adapter in (("snntorch", snntorch), ("spikingjelly", spikingjelly)):
        for function in ("from_network", "to_native"):
            module = getattr(adapter, function)(net)
            copies[name, framework, function] = {"module": module, "state": module.state_dict()}
torch.save(copies, FILES / "adapters.pickle")
