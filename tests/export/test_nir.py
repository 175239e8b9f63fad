"""NIR, through the real importers."""

import itertools
from pathlib import Path

import nir
import pytest
import torch
from helpers import ROOT, python, small_ann
from sklearn.datasets import load_digits
from torch import nn
from wirings import WIRINGS, Model

import dct_encode
from dct_encode import LIF, DCTEncoder, convert, evaluate, finetune
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.export import to_nir, with_hard_reset

importers = pytest.mark.newest_frameworks


def run(module, spikes):
    outputs, state = [], None
    for step in spikes:
        output = module(step) if state is None else module(step, state)
        output, state = output if isinstance(output, tuple) else (output, None)
        outputs.append(output)
    return torch.stack(outputs)


def in_snntorch(graph):
    from snntorch.import_nir import import_from_nir

    return import_from_nir(graph)


def in_norse(graph):
    import norse.torch

    return norse.torch.from_nir(graph, dt=1e-4)


def assert_same(found, expected):
    """But for the few samples in which a rounding tie moved a spike."""
    assert expected.std(1).mean() > 1e-3
    assert ((found - expected).abs().amax((0, 2)) < 1e-3).float().mean() >= 0.9


@pytest.fixture(scope="module")
def trained():
    torch.manual_seed(0)
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x = x.float().view(-1, 1, 8, 8) / 16
    ann = nn.Sequential(
        *(nn.Conv2d(1, 8, 3, padding=1), nn.BatchNorm2d(8), nn.ReLU(), nn.AvgPool2d(2), nn.Conv2d(8, 16, 3), nn.ReLU()),
        *(nn.Dropout(0.1), nn.Flatten(), nn.Linear(64, 10)),
    )
    finetune(ann, list(zip(x[200:].split(64), y[200:].split(64), strict=True)), 6, lr=0.01, progress=False)
    return convert(ann, x[200:], reset="zero"), x[:200], y[:200]


@importers
@pytest.mark.parametrize("load", [in_snntorch, in_norse])
def test_a_trained_network_gives_the_same_answers(trained, load, tmp_path):
    net, x, y = trained
    assert evaluate(net, (x, y)) > 0.85
    nir.write(tmp_path / "net.nir", to_nir(net, x))
    assert_same(run(load(nir.read(tmp_path / "net.nir")), net.encoder(x)), net.outputs(x))


@importers
@pytest.mark.parametrize(
    ("wiring", "load"),
    [
        *itertools.product(["mean", "size", "normalises", "norm after relu", "leaky"], [in_snntorch, in_norse]),
        ("residual", in_snntorch),  # Norse runs a graph depth first, and reaches a sum before its second branch.
    ],
)
def test_other_graphs(images, wiring, load):
    grouped = nn.Sequential(
        nn.Conv2d(3, 6, 3, groups=3), nn.ReLU(), nn.AdaptiveAvgPool2d(2), nn.Flatten(), nn.Linear(24, 3)
    )
    net = convert(grouped if wiring == "leaky" else Model(WIRINGS[wiring]), images, reset="zero")
    if wiring == "leaky":
        net.layers[1] = LIF(torch.rand(6) + 0.5, 0.9, reset="zero")
    assert_same(run(load(to_nir(net, images)), net.encoder(images)), net.outputs(images))


@pytest.fixture(scope="module")
def for_chip(photos):
    """The pretrained network with its shortcuts, in whole numbers."""
    images = photos[::16] * 2 - 1
    return dct_encode.quantize(with_hard_reset(dct_encode.models.pretrained("cifar10"), images), images), images


@importers
@pytest.mark.parametrize("load", [in_snntorch, in_norse])
@pytest.mark.filterwarnings("error:The graph has branches")
def test_a_quantised_pretrained_network_gives_the_same_outputs(for_chip, load):
    net, x = for_chip
    torch.testing.assert_close(run(load(to_nir(net, x)), net.encoder(x)), net.outputs(x), atol=1e-4, rtol=0)


@pytest.mark.sinabs
def test_sinabs_gives_the_same_outputs(trained, for_chip, tmp_path):
    packages = ROOT / ".venv" / "sinabs"
    if not packages.exists():
        pytest.skip("`make versions` installs Sinabs")
    for net, x, *_ in (trained, for_chip):
        files = [tmp_path / name for name in ("graph.nir", "spikes.pt", "outputs.pt")]
        nir.write(files[0], to_nir(net, x, for_sinabs=True))
        torch.save(net.encoder(x), files[1])
        python(Path(__file__).with_name("in_sinabs.py"), *files, PYTHONPATH=str(packages))
        assert_same(torch.load(files[2]), net.outputs(x))
        assert not any(node.v_reset.any() for node in nir.read(files[0]).nodes.values() if isinstance(node, nir.IF))


def test_a_hard_reset_keeps_the_spike_rates_and_leaves_the_network_alone(net, images):
    before, twin = net(images), with_hard_reset(net, images)
    assert {(each.reset_mechanism, bool(each.initial.any())) for each in twin.layers if isinstance(each, LIF)} == {
        ("zero", False)
    }
    rates, expected = (dct_encode.analysis.energy(each, images).spike_rates for each in (twin, net))
    assert rates == pytest.approx(expected, rel=0.03)
    assert net(images).equal(before)
    with pytest.raises(ValueError, match=r"'2' \(GeneralLIF\)"):
        with_hard_reset(dct_encode.quantize(net, images), images)


def test_the_papers_delay_is_a_node(images):
    net = convert(
        nn.Sequential(nn.Flatten(), nn.Linear(192, 4), nn.ReLU()), images, DCTEncoder(16), "paper", reset="zero"
    )
    with pytest.warns(UserWarning, match="Delay nodes"):
        graph = to_nir(net, images)
    assert [type(node) for node in graph.nodes.values()][3:5] == [nir.LIF, nir.Delay]


def test_all_that_is_in_the_way_is_named(images):
    with pytest.raises(ValueError, match=r"""(?s)'2' \(LIF\), '5'.*with_hard_reset.*'3' \(RateMaxPool\).*average"""):
        to_nir(convert(small_ann(), images), images)


def by_snntorch(**options):
    from snntorch.export_nir import export_to_nir

    net = nn.Sequential(nn.Linear(6, 9), dct_snn.lif(**options, init_hidden=True), nn.Linear(9, 2))
    return net, export_to_nir(net, torch.rand(1, 6), ignore_dims=[0])


def by_spikingjelly(**options):
    from spikingjelly.activation_based.nir_exchange import export_to_nir

    net = nn.Sequential(nn.Linear(6, 9), dct_sj.lif(**options), nn.Linear(9, 2))
    return net, export_to_nir(net, torch.rand(1, 6))


@importers
@pytest.mark.parametrize(("export", "leak"), [(by_snntorch, 0.9), (by_snntorch, 1), (by_spikingjelly, 0.9)])
def test_the_frameworks_own_exporters(export, leak):
    net, graph = export(threshold=0.5, leak=leak, reset="zero")
    spikes = dct_encode.spikegen(torch.rand(30, 6), 16)
    assert_same(run(in_snntorch(graph), spikes), net[2](LIF(0.5, leak, reset="zero")(net[0](spikes))))
    for options in ({}, {"reset": "zero", "delay": True}):
        with pytest.raises(ValueError, match="NIR has no soft reset"):
            export(**options)


@importers
@pytest.mark.parametrize("options", [{}, {"signed": True}, {"recipe": "paper"}], ids=str)
def test_the_frameworks_own_exporters_refuse_a_converted_network_that_they_would_change(options):
    """The adapters tell from the call stack that an exporter is at work, so a new framework may slip past them."""
    from snntorch.export_nir import export_to_nir as from_snntorch
    from spikingjelly.activation_based.nir_exchange import export_to_nir as from_spikingjelly

    x = torch.rand(64, 6)
    net = convert(nn.Sequential(nn.Linear(6, 9), nn.ReLU(), nn.Linear(9, 2)), x, DCTEncoder(16), **options)
    with pytest.raises(ValueError, match="NIR"):
        from_snntorch(dct_snn.to_native(net), x[:1], ignore_dims=[0])
    with pytest.raises(ValueError, match="NIR has no soft reset"):
        from_spikingjelly(dct_sj.to_native(net), x[:1])


@importers
@pytest.mark.parametrize("load", [in_snntorch, in_norse])
@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.Conv2d(3, 3, (5, 1)),
        lambda: nn.Conv2d(3, 3, (1, 3), padding="same"),
        lambda: nn.Conv2d(3, 3, (4, 1), (2, 1), (1, 0)),
        lambda: nn.Conv2d(3, 3, (2, 3), (1, 2), 1, (2, 1)),
        lambda: nn.AvgPool2d((2, 1)),
        lambda: nn.AvgPool2d((1, 3), (1, 2), (0, 1)),
        lambda: nn.AdaptiveAvgPool2d(1),
    ],
)
def test_windows_that_are_not_square(layer, load, tmp_path):
    x = torch.rand(30, 3, 12, 5) * 2 - 1
    net = convert(nn.Sequential(nn.Conv2d(3, 3, 1), nn.ReLU(), layer(), nn.Flatten()), x, reset="zero")
    nir.write(tmp_path / "net.nir", to_nir(net, x))
    assert_same(run(load(nir.read(tmp_path / "net.nir")), net.encoder(x)), net.outputs(x))


@importers
@pytest.mark.parametrize("pool", [nn.AvgPool1d(2), nn.AvgPool1d(3, 2, 1), nn.AdaptiveAvgPool1d(1)], ids=str)
def test_signals_run_in_snntorch_and_warn_of_norse(pool):
    x = torch.rand(30, 3, 20) * 2 - 1
    net = convert(nn.Sequential(nn.Conv1d(3, 4, 5), nn.ReLU(), pool, nn.Flatten()), x, reset="zero")
    with pytest.warns(UserWarning, match="Norse.*Conv1d"):
        graph = to_nir(net, x)
    assert_same(run(in_snntorch(graph), net.encoder(x)), net.outputs(x))


def test_branches_warn_of_norse(images):
    with pytest.warns(UserWarning, match="branches.*Norse"):
        to_nir(convert(Model(WIRINGS["residual"]), images, reset="zero"), images)
