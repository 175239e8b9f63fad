"""Modules in the forms that people publish, with a plain way to run each. All take `STEPS` steps of 12 features."""

from typing import NamedTuple

import snntorch as snn
import torch
import torch.nn.functional as F
from snntorch import surrogate as snn_surrogate
from spikingjelly.activation_based import functional, layer, neuron, surrogate
from torch import nn

from dct_encode import DirectEncoder, FrameEncoder
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.neuron.foreign import reset_all

STEPS = 7
WIDTH = 20


class Case(NamedTuple):
    adapter: object
    build: object
    takes: str = "step"  # Or "time first", "batch first" or "still".
    shape: tuple = (12,)
    output: object = None
    flattens: bool = False

    @property
    def encoder(self):
        return DirectEncoder(STEPS) if self.takes == "still" else FrameEncoder()

    def inputs(self, count=24):
        """Analog values for a still input, and else counts of events."""
        if self.takes == "still":
            return torch.rand(count, *self.shape) * torch.rand(count, *[1] * len(self.shape))
        return torch.poisson(torch.rand(count, 1, *self.shape).expand(-1, STEPS, *self.shape))

    def logits(self, module, x):
        reset_all(module)
        x = x.flatten(1) if self.flattens else x
        if self.takes == "step":
            return torch.stack([self._picked(module(step)) for step in x.unbind(1)]).mean(0)
        output = self._picked(module(x.transpose(0, 1) if self.takes == "time first" else x))
        return output.mean(int(len(output) == len(x))) if output.ndim == 3 else output

    def _picked(self, returned):
        return returned[self.output or 0] if isinstance(returned, tuple) else returned


def strong(inputs, outputs, **options):
    """So that untrained neurons fire."""
    linear = nn.Linear(inputs, outputs, **options)
    linear.weight.data *= 3
    return linear


def around(*middle):
    return nn.Sequential(strong(12, WIDTH), *middle, strong(WIDTH, 5))


def multi_step(module):
    functional.set_step_mode(module, "m")
    return module


class Looping(nn.Module):
    """snnTorch's tutorials: explicit state, and a loop of its own."""

    def __init__(self, steps_of, finish, features=12, **last):
        super().__init__()
        self.fc1 = strong(features, WIDTH)
        self.lif1 = snn.Leaky(0.9)
        self.fc2 = strong(WIDTH, 5)
        self.lif2 = snn.Leaky(0.8, **last)
        self.steps_of = steps_of
        self.finish = finish

    def forward(self, x):
        mem1, mem2, spikes, membranes = self.lif1.init_leaky(), self.lif2.init_leaky(), [], []
        for step in self.steps_of(x):
            spk1, mem1 = self.lif1(self.fc1(step), mem1)
            spk2, mem2 = self.lif2(self.fc2(spk1), mem2)
            spikes.append(spk2)
            membranes.append(mem2)
        return self.finish(spikes, membranes)


def still(x):
    return [x] * STEPS


def along_second(x):
    return (x[:, step, :] for step in range(x.size(1)))


def both(spikes, membranes):
    return torch.stack(spikes), torch.stack(membranes)


class Repeating(nn.Module):
    """SpikingJelly's convolutional tutorial. It takes any size."""

    def __init__(self, after_first=False):
        super().__init__()
        self.first = nn.Sequential(layer.Conv2d(1, 6, 3, padding=1, bias=False), layer.BatchNorm2d(6))
        self.rest = nn.Sequential(
            neuron.IFNode(surrogate_function=surrogate.ATan()),
            layer.MaxPool2d(2),
            layer.Conv2d(6, 8, 3),
            neuron.IFNode(0.3),
        )
        self.fc = layer.Linear(8, 5)
        self.after_first = after_first
        multi_step(self)
        functional.set_step_mode(self.first, "s" if after_first else "m")

    def forward(self, x):
        if self.after_first:
            x = self.first(x).unsqueeze(0).repeat(STEPS, 1, 1, 1, 1)
        else:
            x = self.first(x.unsqueeze(0).repeat(STEPS, 1, 1, 1, 1))
        return self.fc(self.rest(x).flatten(3).mean(3)).mean(0)


class PoolsBySize(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 5, 3)
        self.lif = snn.Leaky(0.9, 0.3, init_hidden=True)

    def forward(self, x):
        spikes = self.lif(self.conv(x))
        return F.avg_pool2d(spikes, spikes.size(3)).view(x.size(0), -1)


class NormForEachStep(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc1 = strong(12, WIDTH)
        self.norms = snn.BatchNormTT1d(WIDTH, STEPS)
        self.lif = snn.Leaky(0.9)
        self.fc2 = strong(WIDTH, 5)

    def forward(self, x):
        mem, total = self.lif.init_leaky(), 0
        for step in range(STEPS):
            spikes, mem = self.lif(self.norms[step](self.fc1(x)), mem)
            total = total + self.fc2(spikes)
        return total / STEPS


class Transposing(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc = strong(12, WIDTH)
        self.layers = multi_step(nn.Sequential(neuron.LIFNode(), layer.Linear(WIDTH, 5)))

    def forward(self, x):
        return self.layers(self.fc(x).permute(1, 0, 2)).transpose(0, 1)


def temporal_effective():
    norm = layer.TemporalEffectiveBatchNorm1d(STEPS, WIDTH)
    norm.scale.data.uniform_(0.5, 2)
    return multi_step(around(norm, neuron.LIFNode()))


def hidden(kind, *arguments, **options):
    return Case(dct_snn, lambda: around(kind(*arguments, init_hidden=True, **options)))


def looping(takes, steps_of, finish, output=None, **options):
    return Case(dct_snn, lambda: Looping(steps_of, finish, **options), takes, output=output)


def jelly(*builders):
    return Case(dct_sj, lambda: multi_step(around(*(build() for build in builders))), "time first")


CASES = {
    "still, own loop": looping("still", still, both),
    "still, flattened": Case(dct_snn, lambda: Looping(still, both, 16), "still", (1, 4, 4), flattens=True),
    "still, repeated": Case(dct_sj, Repeating, "still", (1, 8, 8)),
    "still, repeated after a layer": Case(dct_sj, lambda: Repeating(True), "still", (1, 8, 8)),
    "batch first": looping("batch first", along_second, lambda spikes, _: torch.stack(spikes, 1)),
    "batch first, unbound": looping("batch first", lambda x: x.unbind(1), both, output=1),
    "batch first, transposed": Case(dct_sj, Transposing, "batch first"),
    "last membrane": looping("time first", list, lambda _, membranes: membranes[-1], reset_mechanism="none"),
    "last of the record": looping("time first", list, lambda _, membranes: 2 * torch.stack(membranes)[-1]),
    "sum": looping("time first", list, lambda spikes, _: torch.stack(spikes).sum(0)),
    "pools by size": Case(dct_snn, PoolsBySize, shape=(1, 6, 6)),
    "norm for each step": Case(dct_snn, NormForEachStep, "still"),
    "learned": hidden(snn.Leaky, torch.full((WIDTH,), 0.8), learn_beta=True, learn_threshold=True),
    "sigmoid": hidden(snn.Leaky, 0.9, spike_grad=snn_surrogate.sigmoid(1.5)),
    "fast sigmoid": hidden(snn.Leaky, 0.9, spike_grad=snn_surrogate.fast_sigmoid(10)),
    "Synaptic, learned": hidden(snn.Synaptic, 0.6, 0.8, learn_alpha=True, learn_beta=True, learn_threshold=True),
    "Alpha, learned": hidden(snn.Alpha, 0.8, 0.5, learn_beta=True),
    "RLeaky, one to one": hidden(snn.RLeaky, 0.9, V=torch.linspace(-0.5, 0.5, WIDTH), all_to_all=False),
    "RLeaky, convolution": Case(
        dct_snn,
        lambda: nn.Sequential(
            nn.Conv2d(1, 3, 3),
            snn.RLeaky(0.9, conv2d_channels=3, kernel_size=3, threshold=0.4, init_hidden=True),
            nn.Flatten(),
            strong(48, 5),
        ),
        shape=(1, 6, 6),
    ),
    "Synaptic membranes": Case(
        dct_snn,
        lambda: around(snn.Leaky(0.9, init_hidden=True)).append(snn.Synaptic(0.6, 0.8, init_hidden=True, output=True)),
        output=2,
    ),
    "LIFNode": jelly(neuron.LIFNode),
    "LIFNode, soft": jelly(lambda: neuron.LIFNode(v_reset=None, surrogate_function=surrogate.ATan())),
    "IFNode, detached": jelly(lambda: neuron.IFNode(surrogate_function=surrogate.SoftSign(), detach_reset=True)),
    "ParametricLIFNode": jelly(lambda: neuron.ParametricLIFNode(3.0, v_threshold=0.5)),
    "ParametricLIFNode, soft": jelly(lambda: neuron.ParametricLIFNode(3.0, v_threshold=0.5, v_reset=None)),
    "SynapseFilter": jelly(neuron.IFNode, lambda: layer.SynapseFilter(2.0, learnable=True)),
    "slow SynapseFilter": jelly(neuron.IFNode, layer.SynapseFilter),
    "linear recurrence": jelly(lambda: layer.LinearRecurrentContainer(neuron.LIFNode(v_threshold=0.3), WIDTH, WIDTH)),
    "elementwise recurrence": jelly(
        lambda: layer.ElementWiseRecurrentContainer(neuron.IFNode(v_reset=None), torch.add)
    ),
    "linear layer in a recurrence": Case(
        dct_sj,
        lambda: nn.Sequential(
            layer.LinearRecurrentContainer(nn.Sequential(strong(12, WIDTH), neuron.IFNode()), 12, WIDTH),
            strong(WIDTH, 5),
        ),
    ),
}
if hasattr(layer, "BatchNormThroughTime1d"):
    CASES["norm through time"] = jelly(lambda: layer.BatchNormThroughTime1d(STEPS, WIDTH), neuron.LIFNode)
    CASES["temporal effective norm"] = Case(dct_sj, temporal_effective, "time first")
for reset in ("subtract", "zero", "none"):
    CASES[f"Alpha, {reset}"] = hidden(snn.Alpha, 0.8, 0.5, reset_mechanism=reset)
    CASES[f"RSynaptic, {reset}"] = hidden(snn.RSynaptic, 0.6, 0.8, linear_features=WIDTH, reset_mechanism=reset)
    for delay in (True, False) if reset != "none" else (True,):
        options = {"reset_mechanism": reset, "reset_delay": delay}
        CASES[f"Leaky, {reset}, {delay}"] = hidden(snn.Leaky, 0.9, **options)
        CASES[f"Synaptic, {reset}, {delay}"] = hidden(snn.Synaptic, 0.6, 0.8, **options)
        CASES[f"RLeaky, {reset}, {delay}"] = hidden(snn.RLeaky, 0.9, linear_features=WIDTH, **options)
