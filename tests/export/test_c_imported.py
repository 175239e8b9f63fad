"""Imported networks in C, also as streams, and in NIR."""

import nir
import numpy as np
import pytest
import torch
from helpers import with_statistics
from published_modules import CASES, around
from snntorch import Synaptic
from test_c import HERE, SANITISED, STRICT, call, in_c
from test_nir import in_norse, in_snntorch, run

import dct_encode
from dct_encode import DirectEncoder, quantize
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.export import to_c, to_nir, with_hard_reset

REFUSED = {
    "RLeaky, convolution": "no recurrent convolution",
    "norm through time": "a stream has no end",
    "temporal effective norm": "a stream has no end",
}
USUAL = ("still, flattened", "norm for each step", "last membrane", "RSynaptic, zero", "Alpha, zero", "SynapseFilter")


def imported(name):
    case = CASES[name]
    x = case.inputs()
    return case.adapter.from_native(with_statistics(case.build()), case.encoder, x, output=case.output), x


def streamed(net, recordings, folder):
    """The logits from C, for an even number of recordings [N, L, ...]."""
    to_c(net, folder)
    call("cc", *STRICT, *SANITISED, "-I", folder, HERE / "stream.c", folder / "net.c", "-lm", "-o", folder / "stream")
    pairs = (
        np.int32(recordings.shape[1]).tobytes() + pair.contiguous().numpy().tobytes() for pair in recordings.split(2)
    )
    done = call(folder / "stream", stdin=b"".join(pairs))
    return torch.tensor(np.frombuffer(done.stdout, np.float32)).view(len(recordings), -1)


@pytest.mark.parametrize(
    "name",
    [
        name if name in USUAL else pytest.param(name, marks=pytest.mark.long)
        for name in CASES
        if name != "Alpha, subtract"
    ],
)
def test_the_c_gives_the_librarys_logits(name, tmp_path):
    net, x = imported(name)
    net = quantize(net, x, progress=False)
    if name in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name]):
            to_c(net, tmp_path)
    elif net.latency:
        takes_bytes = "const uint8_t *pixels" in to_c(net, tmp_path).files[0].read_text()
        inputs = (x * 255).round().byte() if takes_bytes else x
        from_inputs, from_bytes, *_ = in_c(net, inputs, net.layers[0](net.encoder(inputs)), tmp_path)
        assert from_inputs.equal(from_bytes)
        torch.testing.assert_close(from_bytes * net.layers[-1].factor / net.latency, net(inputs))
    else:
        torch.testing.assert_close(streamed(net, x, tmp_path), net(x), atol=1e-5, rtol=1e-5)


def test_membranes_saturate_alike_on_a_long_stream(tmp_path):
    module = around(Synaptic(1.0, 1.0, init_hidden=True))
    x = torch.full((2, 6000, 12), 127.0)
    x[:, 2000:] *= -1
    net = quantize(dct_snn.from_native(module, dct_encode.FrameEncoder(), x[:, :9]), x[:, :9], progress=False)
    assert dct_encode.analysis.membrane_bits(net) == {"1": 25}
    _, state = net.step(x[:, 0], None)
    for _ in range(200):
        _, state = net.step(x[:, 0], state)
    assert state["1"][0].abs().amax() == 2**23
    torch.testing.assert_close(streamed(net, x, tmp_path), net(x))


def by_nirs_equations(graph, inputs, dt=1e-4):
    """Euler steps of NIR's own equations, in which a loop's spikes come round a step later."""
    values, state, outputs = {}, {}, []
    for step in inputs.double().numpy():
        for name, node in graph.nodes.items():
            x = sum(values.get(source, 0) for source, target in graph.edges if target == name)
            if isinstance(node, nir.Affine):
                x = x @ node.weight.T + node.bias
            elif not isinstance(node, nir.Input | nir.Output):
                current, v = state.get(name, (0, 0))
                if name + ".recurrent" in graph.nodes and name not in state:
                    x = x + graph.nodes[name + ".recurrent"].bias
                current = current + dt / node.tau_syn * (node.w_in * x - current) if hasattr(node, "w_in") else x
                v = v + dt / getattr(node, "tau_mem", getattr(node, "tau", None)) * (node.r * current - v)
                x = (v > node.v_threshold) * 1.0 if hasattr(node, "v_threshold") else v
                state[name] = current, v * (1 - x) if hasattr(node, "v_threshold") else v
            values[name] = step if name == "input" else x
        outputs.append(values["output"])
    return torch.tensor(np.array(outputs)).float()


@pytest.mark.filterwarnings("ignore:The membranes become", "ignore:The graph has a loop")
@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("Synaptic, subtract, True", nir.CubaLIF),
        ("Alpha, zero", nir.CubaLIF),
        ("RSynaptic, zero", nir.CubaLIF),
        ("RLeaky, one to one", nir.LIF),
        ("linear recurrence", nir.LIF),
        ("ParametricLIFNode", nir.LIF),
        ("learned", nir.LIF),
        ("last membrane", nir.LI),
    ],
)
def test_nir_gets_them_with_a_hard_reset(name, kind, tmp_path):
    net, x = imported(name)
    net = with_hard_reset(net, x)
    graph = to_nir(net, x)
    assert kind in map(type, graph.nodes.values())
    torch.testing.assert_close(by_nirs_equations(graph, net.encoder(x)), net.outputs(x), atol=1e-4, rtol=1e-4)
    nir.write(tmp_path / "net.nir", graph)
    assert sorted(nir.read(tmp_path / "net.nir").edges) == sorted(graph.edges)


@pytest.mark.newest_frameworks
@pytest.mark.parametrize("importer", [in_snntorch, in_norse])
def test_both_importers_run_a_synapse(importer):
    x = torch.rand(8, 12)
    module = around(Synaptic(0.6, 0.8, reset_mechanism="zero", reset_delay=False, init_hidden=True))
    net = dct_snn.from_native(module, DirectEncoder(6), x)
    torch.testing.assert_close(run(importer(to_nir(net, x)), net.encoder(x)), net.outputs(x))


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("SynapseFilter", "no SynapseFilter"),
        ("norm for each step", "same at every step"),
        ("RLeaky, convolution", "flat"),
    ],
)
def test_nir_names_what_it_lacks(name, cause):
    net, x = imported(name)
    with pytest.raises(ValueError, match=cause):
        to_nir(with_hard_reset(net, x), x)
