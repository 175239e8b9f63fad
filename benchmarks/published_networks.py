"""Networks that people publish, each with the encoder and some input that it takes."""

from __future__ import annotations

import json
import runpy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import snntorch as snn
import torch
from snntorch import surrogate as snn_surrogate
from spikingjelly.activation_based import functional, layer, model, neuron, surrogate
from spikingjelly.activation_based.model import (
    parametric_lif_net,
    sew_resnet,
    snas_net,
    spike_dhs,
    spiking_resnet,
    spiking_vgg,
    spiking_vggws_ottt,
)
from torch import Tensor, nn

from dct_encode import DCTEncoder, DirectEncoder, FrameEncoder
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj


class Network(NamedTuple):
    """`takes` says what a call gets: "one step", "time first", "batch first" or a "still input"."""

    name: str
    adapter: Any
    build: Callable[[], nn.Module]
    encoder: Any
    takes: str
    shape: tuple[int, ...]  # Of one sample.
    output: int | None = None
    event_rate: float | None = None  # Without it, the input is analog.

    def inputs(self, count: int) -> Tensor:
        """Random, since the networks' own data is not at hand."""
        x = torch.rand(count, *self.shape)
        return x if self.event_rate is None else torch.poisson(2 * self.event_rate * x[:, :1].expand_as(x))


class TwoLayers(nn.Module):
    """Dense layers of snnTorch's neurons with explicit state, in a loop of its own."""

    def __init__(
        self, sizes: tuple[int, int, int], neurons: tuple[Any, Any], repeats: int = 0, bias: bool = True
    ) -> None:
        super().__init__()
        self.fc1 = nn.Linear(sizes[0], sizes[1], bias)
        self.lif1 = neurons[0]
        self.fc2 = nn.Linear(sizes[1], sizes[2], bias)
        self.lif2 = neurons[1]
        self.repeats = repeats

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        states = [each.reset_mem() for each in (self.lif1, self.lif2)]
        first, second = (each if isinstance(each, tuple) else (each,) for each in states)
        if isinstance(self.lif1, snn.RSynaptic):  # With reset_delay=False, it fails on its own empty first state.
            first = (x.new_zeros(x.shape[1], self.fc1.out_features),) * 3
        spikes = []
        membranes = []
        for step in [x] * self.repeats or x:
            hidden = self.lif1(self.fc1(step), *first)
            last = self.lif2(self.fc2(hidden[0]), *second)
            first = hidden[-len(first) :]
            second = last[-len(second) :]
            spikes.append(last[0])
            membranes.append(last[-1])
        return torch.stack(spikes), torch.stack(membranes)


def two_convolutions(channels: int, width: int, features: int) -> nn.Module:
    def leaky(**options: Any) -> nn.Module:
        return snn.Leaky(0.5, 0.3, snn_surrogate.fast_sigmoid(25), init_hidden=True, **options)

    first = nn.Conv2d(channels, 12, 5), nn.MaxPool2d(2), leaky()
    second = nn.Conv2d(12, width, 5), nn.MaxPool2d(2), leaky()
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(features, 10), leaky(output=True))


def if_node(**options: Any) -> nn.Module:
    return neuron.IFNode(surrogate_function=surrogate.ATan(), **options)


def multi_step(module: nn.Module) -> nn.Module:
    functional.set_step_mode(module, "m")
    return module


class RepeatingConvolutions(nn.Module):
    """It repeats an image over four steps itself."""

    def __init__(self, width: int = 128) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs in (1, width):
            layers += [layer.Conv2d(inputs, width, 3, padding=1, bias=False), layer.BatchNorm2d(width)]
            layers += [if_node(), layer.MaxPool2d(2)]
        layers += [layer.Flatten(), layer.Linear(width * 49, width * 16, bias=False), if_node(v_threshold=0.3)]
        self.layers = multi_step(
            nn.Sequential(*layers, layer.Linear(width * 16, 10, bias=False), if_node(v_threshold=0.3))
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x.unsqueeze(0).repeat(4, 1, 1, 1, 1)).mean(0)


def by_rows(*middle: nn.Module) -> nn.Module:
    return multi_step(nn.Sequential(layer.Linear(28, 32), *middle, layer.Linear(32, 10), if_node()))


def tutorials() -> Iterator[Network]:
    """Written after the descriptions in both frameworks' tutorials, and untrained."""
    digit = 1, 28, 28
    dense = partial(TwoLayers, (784, 1000, 10), repeats=25)
    for name, neurons in {
        "dense, `Leaky`": lambda: snn.Leaky(0.95),
        "dense, `Synaptic`": lambda: snn.Synaptic(0.9, 0.8),
        "dense, `Alpha`": lambda: snn.Alpha(0.9, 0.8, 0.2),
    }.items():
        yield Network(
            f"snnTorch: {name}", dct_snn, lambda n=neurons: dense((n(), n())), DirectEncoder(25), "still input", (784,)
        )
    convolutions = partial(two_convolutions, 1, 64, 1024)
    yield Network("snnTorch: convolutions", dct_snn, convolutions, DirectEncoder(50), "one step", digit)
    events = partial(two_convolutions, 2, 32, 800)
    yield Network("snnTorch: event frames", dct_snn, events, FrameEncoder(), "one step", (30, 2, 34, 34), None, 0.05)
    for name, neurons in {
        "`RLeaky`": lambda: snn.RLeaky(0.9, linear_features=256),
        "`RSynaptic`": lambda: snn.RSynaptic(0.6, 0.8, linear_features=256),
    }.items():
        build = lambda n=neurons: TwoLayers((64, 256, 10), (n(), snn.Leaky(0.9, reset_mechanism="none")))  # noqa: E731
        yield Network(
            f"snnTorch: 256 {name}, 100 steps", dct_snn, build, FrameEncoder(), "time first", (100, 64), 1, 0.1
        )

    def one_layer() -> nn.Module:
        return nn.Sequential(layer.Flatten(), layer.Linear(784, 10, bias=False), neuron.LIFNode(v_threshold=0.2))

    yield Network("SpikingJelly: one dense layer", dct_sj, one_layer, DCTEncoder(100), "one step", digit)
    yield Network("SpikingJelly: convolutions", dct_sj, RepeatingConvolutions, DirectEncoder(4), "still input", digit)
    for name, middle in {
        "`SynapseFilter`": lambda: (if_node(), layer.SynapseFilter(2.0, learnable=True)),
        "`LinearRecurrentContainer`": lambda: (layer.LinearRecurrentContainer(if_node(detach_reset=True), 32, 32),),
    }.items():
        yield Network(
            f"SpikingJelly: {name}", dct_sj, lambda m=middle: by_rows(*m()), FrameEncoder(), "time first", (28, 28)
        )


def spikingjelly_models() -> Iterator[Network]:
    """One of each family in `spikingjelly.activation_based.model`, small and untrained."""
    image = 3, 32, 32
    stock = {"spiking_neuron": neuron.LIFNode, "num_classes": 10, "v_threshold": 0.3}
    plif = {"spiking_neuron": neuron.ParametricLIFNode, "channels": 16, "v_threshold": 0.1}
    given_steps = {
        "`spiking_vgg11_bn`": (partial(spiking_vgg.spiking_vgg11_bn, **stock), image),
        "`spiking_resnet18`": (partial(spiking_resnet.spiking_resnet18, **stock), image),
        "`sew_resnet18`": (partial(sew_resnet.sew_resnet18, cnf="ADD", **stock), image),
        "`MNISTNet`, `FashionMNISTNet`": (partial(parametric_lif_net.MNISTNet, **plif), (1, 28, 28)),
        "`CIFAR10Net`": (partial(parametric_lif_net.CIFAR10Net, **plif), image),
        "`NMNISTNet`": (partial(parametric_lif_net.NMNISTNet, **plif), (4, 2, 34, 34)),
        "`CIFAR10DVSNet`": (partial(parametric_lif_net.CIFAR10DVSNet, **plif), (4, 2, 128, 128)),
        "`DVSGestureNet`": (partial(parametric_lif_net.DVSGestureNet, **plif), (4, 2, 128, 128)),
    }
    for name, (build, shape) in given_steps.items():
        encoder, rate = (FrameEncoder(), 0.05) if len(shape) == 4 else (DirectEncoder(4), None)
        yield Network(name, dct_sj, lambda b=build: multi_step(b()), encoder, "time first", shape, None, rate)
    small = {"T": 4, "num_classes": 10}
    residual = small | {"base_channels": 16, "layers": (1, 1, 1, 1)}
    still = {
        "`MSResNet`": partial(model.MSResNet, **residual),
        "`MaxResNet`": partial(model.MaxResNet, **residual),
        "`AttMSResNet`": partial(model.AttMSResNet, **residual),
        "`MASNN`": partial(model.MASNN, 4, 3, channels=(16, 16, 16), reduction_t=2),
        "`Spikformer`": partial(model.Spikformer, img_size_h=32, img_size_w=32, embed_dims=64, depths=1, **small),
        "`SpikeDrivenTransformer`": partial(model.SpikeDrivenTransformer, embed_dims=64, depths=1, **small),
        "`QKFormer`": partial(model.QKFormer, embed_dims=96, depths=(1, 1, 1), **small),
        "`MaxFormer`": partial(model.MaxFormer, embed_dims=128, depths=(1, 1, 1), **small),
        "`SNASNet`": _searched_network,
    }
    for name, build in still.items():
        yield Network(name, dct_sj, build, DirectEncoder(4), "still input", image)
    cells = SimpleNamespace(fea_num_layers=8, fea_filter_multiplier=48, fea_block_multiplier=3, fea_step=3)
    yield Network(
        "`SpikeDHS`", dct_sj, lambda: multi_step(spike_dhs.SpikeDHS(3, cells)), DirectEncoder(6), "still input", image
    )
    ottt = partial(spiking_vggws_ottt.ottt_spiking_vggws, num_classes=10, spiking_neuron=neuron.OTTTLIFNode)
    yield Network("`OTTTSpikingVGG`", dct_sj, ottt, DirectEncoder(4), "one step", image)


def _searched_network() -> nn.Module:
    settings = SimpleNamespace(
        dataset="cifar10", timestep=4, tau=4 / 3, threshold=0.2, second_avgpooling=2, celltype="forward"
    )
    return snas_net.SNASNet(settings, torch.tensor([[0, 3, 0, 2], [0, 0, 1, 0], [0, 0, 0, 3], [0, 0, 0, 0]]))


def neurobench(examples: Path) -> Iterator[Network]:
    """Its trained snnTorch networks, from the folder `examples` of github.com/NeuroBench/neurobench."""

    def trained(source: str, name: str, weights: str, entry: str | None = None, **options: Any) -> nn.Module:
        module = runpy.run_path(str(examples / source))[name]
        module = module if isinstance(module, nn.Module) else module(**options)
        state = torch.load(examples / Path(source).parent / "model_data" / weights, "cpu", weights_only=True)
        state = {key.removeprefix("model."): value for key, value in (state[entry] if entry else state).items()}
        missing = module.load_state_dict(state, strict=False).missing_keys
        if any("weight" in key for key in missing):
            raise ValueError(f"{weights} lacks {missing}.")
        return module

    reaching = "indy_20160622_01"
    for name, source, takes, shape, rate in [
        ("gsc", ("gsc/SNN.py", "net", "s2s_gsc_snntorch"), "one step", (201, 20), 0.1),
        ("dvs_gesture", ("dvs_gesture/snn.py", "Net", "dvs_gesture_snn"), "one step", (50, 2, 32, 32), 1.0),
        ("eeg_mi", ("eeg_mi/model.py", "EEG_SNN", "best_model.pt"), "batch first", (250, 62), None),
        ("nehar", ("nehar/SCNN.py", "SCNN", "WISDM_snnTorch.ckpt", "state_dict"), "batch first", (40, 6), None),
        (
            "SNN2",
            ("primate_reaching/SNN2.py", "SNN2", f"SNN2_{reaching}.pt", "model_state_dict"),
            "time first",
            (100, 96),
            0.05,
        ),
    ]:
        yield Network(
            f"NeuroBench: {name}", dct_snn, partial(trained, *source), FrameEncoder(), takes, shape, None, rate
        )
    weights = f"SNN3_Weight/{reaching}_model_state_dict.pth"
    build = partial(trained, "primate_reaching/SNN_3.py", "SNNModel3", weights, input_dim=96)
    yield Network("NeuroBench: SNN_3", dct_snn, build, FrameEncoder(), "time first", (100, 96), None, 0.05)


def braille(folder: Path) -> Iterator[Network]:
    """The recurrent Braille readers, from the folder `paper/03_rnn` of github.com/neuromorphs/NIR."""

    def trained(variant: str, reset: str, bias: bool) -> nn.Module:
        settings = json.loads((folder / "data" / f"parameters_{variant}.json").read_bytes())
        width = settings["nb_hidden"]
        shared = {
            "spike_grad": snn_surrogate.fast_sigmoid(settings["slope"]),
            "reset_mechanism": reset,
            "reset_delay": False,
        }
        hidden = snn.RSynaptic(settings["alpha_r"], settings["beta_r"], linear_features=width, **shared)
        hidden.recurrent = nn.Linear(width, width, bias)
        last = snn.Synaptic(settings["alpha_out"], settings["beta_out"], **shared)
        module = TwoLayers((12, width, 7), (hidden, last), bias=bias)
        module.load_state_dict(torch.load(folder / "data" / f"model_{variant}.pt", "cpu", weights_only=True))
        return module

    for variant, reset in (("noDelay_bias_ref_zero", "zero"), ("noDelay_noBias_ref_subtract", "subtract")):
        build = partial(trained, variant, reset, reset == "zero")
        yield Network(
            f"NIR's Braille reader, reset {reset}", dct_snn, build, FrameEncoder(), "time first", (256, 12), None, 0.05
        )
