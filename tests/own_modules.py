"""Networks as the frameworks' users write them, for images [3, 8, 8] and `STEPS` steps."""

import snntorch as snn
import torch
import torch.nn.functional as F
from spikingjelly.activation_based import functional, layer, neuron
from torch import nn

import dct_encode
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj

STEPS = 6
ENCODER = dct_encode.DCTEncoder(STEPS, whiten="auto")


def leaky(**options):
    return snn.Leaky(**{"beta": 0.9, "threshold": 0.5, "init_hidden": True} | options)


def around(neurons, last=None):
    """A convolution, the neurons and a linear layer."""
    layers = [nn.Conv2d(3, 4, 3), neurons, nn.Flatten(-3), nn.Linear(144, 10)]
    return nn.Sequential(*layers, *[last] * (last is not None))


def multi_step(module):
    functional.set_step_mode(module, "m")
    return module


def jelly(*end):
    return nn.Sequential(
        layer.Conv2d(3, 8, 3, padding=1, bias=False),
        layer.BatchNorm2d(8),
        neuron.LIFNode(v_threshold=0.5),
        layer.MaxPool2d(2),
        layer.Flatten(),
        layer.Dropout(0.2),
        layer.Linear(128, 20),
        *end,
    )


class Tutorial(nn.Module):
    """snnTorch's: its own loop, explicit membranes, and max pooling of currents."""

    def __init__(self, finish=lambda spikes, membranes: (torch.stack(spikes), torch.stack(membranes))):
        super().__init__()
        self.conv = nn.Conv2d(3, 8, 3, padding=1)
        self.lif1 = snn.Leaky(beta=0.8, threshold=0.5)
        self.fc = nn.Linear(128, 10)
        self.lif2 = snn.Leaky(beta=0.8, threshold=0.2)
        self.finish = finish

    def forward(self, x):
        mem1 = self.lif1.init_leaky()
        mem2 = self.lif2.init_leaky()
        spikes, membranes = [], []
        for step in range(x.size(0)):
            spk1, mem1 = self.lif1(F.max_pool2d(self.conv(x[step]), 2), mem1)
            spk2, mem2 = self.lif2(self.fc(spk1.view(x.size(1), -1)), mem2)
            spikes.append(spk2)
            membranes.append(mem2)
        return self.finish(spikes, membranes)


class Shortcut(nn.Module):
    """The membrane shortcut of MS-ResNet: currents are added, not spikes."""

    def __init__(self):
        super().__init__()
        self.stem = layer.SeqToANNContainer(nn.Conv2d(3, 4, 3, padding=1), nn.BatchNorm2d(4))
        self.branch = nn.Sequential(neuron.LIFNode(v_threshold=0.3), layer.Conv2d(4, 4, 3, padding=1))
        self.last = neuron.IFNode()
        self.fc = layer.Linear(4, 10)
        multi_step(self)

    def forward(self, x):
        x = self.stem(x)
        return self.fc(self.last(x + self.branch(x)).mean((3, 4))).mean(0)


class WithOurLIF(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(3, 4, 3)
        self.lif = dct_encode.LIF(0.5, 0.9)
        self.fc = nn.Linear(144, 10)

    def forward(self, x):
        return self.fc(self.lif(self.conv(x.flatten(0, 1)).unflatten(0, x.shape[:2])).flatten(2))


class OneLIFTwice(WithOurLIF):
    def forward(self, x):
        return self.lif(super().forward(x))


class ResetAtOnce(Tutorial):
    def __init__(self):
        super().__init__(lambda spikes, membranes: torch.stack(membranes))
        self.lif2 = snn.Leaky(beta=0.8, threshold=0.2, reset_mechanism="zero", reset_delay=False)


def _encoder_layer(adapter):
    return adapter.DCTEncoder(STEPS, whiten="auto")


def _each_channel(low, high):
    return torch.linspace(low, high, 4).view(4, 1, 1)


# What a call takes: "step" of spikes, "steps" of them, or "images" once for each step.
SNNTORCH = {
    "hidden state": ("step", lambda: around(leaky(), leaky(threshold=0.2, output=True))),
    "tutorial": ("steps", Tutorial),
    "membranes": ("steps", lambda: Tutorial(lambda spikes, membranes: torch.stack(membranes))),
    "mean of spikes": ("steps", lambda: Tutorial(lambda spikes, membranes: sum(spikes) / STEPS)),
    "mean over axis": ("steps", lambda: Tutorial(lambda spikes, membranes: torch.stack(spikes).mean(axis=0))),
    "one LIF twice": ("steps", OneLIFTwice),
    "membrane that is reset at once": ("steps", ResetAtOnce),
    "our LIF": ("steps", WithOurLIF),
    "our layers": (
        "images",
        lambda: nn.Sequential(
            _encoder_layer(dct_snn),
            around(dct_snn.lif(0.5, init_hidden=True)),
            dct_snn.Dropout(0.2),
            dct_snn.Accumulator(),
        ),
    ),
    "learned": ("step", lambda: around(leaky(learn_beta=True, learn_threshold=True))),
    "each channel": ("step", lambda: around(leaky(beta=_each_channel(0.3, 1.2), threshold=_each_channel(0.2, 0.8)))),
    "each neuron": ("step", lambda: around(leaky(beta=torch.rand(4, 6, 6)))),
}
for reset in ("subtract", "zero", "none"):
    for delay in (True, False):
        SNNTORCH[f"Leaky {reset} {delay}"] = (
            "step",
            lambda r=reset, d=delay: around(leaky(reset_mechanism=r, reset_delay=d)),
        )
    SNNTORCH[f"Lapicque {reset}"] = (
        "step",
        lambda r=reset: around(
            snn.Lapicque(R=5, C=1e-3, time_step=1e-3, threshold=0.4, reset_mechanism=r, init_hidden=True)
        ),
    )

SPIKINGJELLY = {
    "single-step": ("step", jelly),
    "multi-step": ("steps", lambda: multi_step(jelly())),
    "voting": ("steps", lambda: multi_step(jelly(neuron.IFNode(v_threshold=0.2), layer.VotingLayer(2)))),
    "membrane shortcut": ("steps", Shortcut),
    "our layers": ("images", lambda: nn.Sequential(_encoder_layer(dct_sj), jelly(), dct_sj.Accumulator())),
}
for v_reset in (0.0, None, -0.2):
    SPIKINGJELLY[f"IFNode {v_reset}"] = ("step", lambda v=v_reset: around(neuron.IFNode(0.5, v)))
    for kind in (neuron.LIFNode, neuron.ParametricLIFNode):
        for decay_input in (True, False):
            SPIKINGJELLY[f"{kind.__name__} {v_reset} {decay_input}"] = (
                "step",
                lambda k=kind, d=decay_input, v=v_reset: around(k(3.0, d, 0.3, v)),
            )

MODULES = {f"snntorch: {name}": (dct_snn, *each) for name, each in SNNTORCH.items()}
MODULES |= {f"spikingjelly: {name}": (dct_sj, *each) for name, each in SPIKINGJELLY.items()}
