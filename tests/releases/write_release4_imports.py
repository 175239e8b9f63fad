"""Write `release4/imports.pickle`: state dicts of imported networks. Only release 0.4.0 may do so."""

import copy
from pathlib import Path

import snntorch as snn
import torch
from spikingjelly.activation_based import neuron
from torch import nn

import dct_encode
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

FILE = Path(__file__).parent / "release4" / "imports.pickle"
NEURONS = {
    "learned": (dct_snn, lambda: snn.Leaky(0.8, 0.3, learn_beta=True, learn_threshold=True, init_hidden=True)),
    "soft IF": (dct_sj, lambda: neuron.IFNode(0.3, None)),
    "parametric": (dct_sj, lambda: neuron.ParametricLIFNode(3.0, v_threshold=0.1)),
    "soft parametric": (dct_sj, lambda: neuron.ParametricLIFNode(3.0, v_threshold=0.1, v_reset=None)),
}


def forms(name, x):
    """Each module that a user could have made of such a network, with the function that gives its logits."""
    adapter, neurons = NEURONS[name]
    module = nn.Sequential(nn.Linear(16, 12, bias=False), neurons(), nn.Linear(12, 3))
    net = adapter.from_native(module, dct_encode.DCTEncoder(8), x)
    for each in (net, dct_encode.quantize(net, x, progress=False)):
        yield copy.deepcopy(each), lambda own: own(x)
        for target in (dct_snn, dct_sj):
            yield target.from_network(each), lambda own: own(x)
            yield target.to_native(each), lambda own: torch.stack([own(step) for step in net.encoder(x)]).mean(0)


if __name__ == "__main__":
    torch.manual_seed(0)
    x = torch.rand(8, 16)
    stored = {name: [(own.state_dict(), run(own).detach()) for own, run in forms(name, x)] for name in NEURONS}
    torch.save({"x": x, **stored}, FILE)
