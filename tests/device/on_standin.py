"""The library on the stand-in accelerator. `test_device.py` runs this file in a process of its own."""

import copy
import warnings

import numpy as np
import pytest
import standin
import torch
from helpers import logit_error, small_ann, with_statistics
from matplotlib import pyplot as plt
from spikingjelly.activation_based import functional
from standin import counted
from torch import nn
from torch.utils.data import TensorDataset

import dct_encode
from common.networks import resnet
from dct_encode import LIF, QCFS, DCTEncoder, analysis, models, plots
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.conversion import activation_cache
from dct_encode.neuron.phase import PhaseNeuron
from dct_encode.neuron.signed import SignedIF
from dct_encode.torch_utils import tensors

GPU = standin.DEVICE
pytestmark = pytest.mark.filterwarnings("ignore:The converted network")
ENCODERS = [
    DCTEncoder(4),
    DCTEncoder(16, on_off=True, dtype=torch.int8),
    DCTEncoder(4, whiten=True),
    DCTEncoder(4, whiten="auto"),
    DCTEncoder(6, schedule="phase"),
    DCTEncoder.paper(16),
]


@pytest.fixture
def mps():
    tensors._computes_in_float64.cache_clear()
    with standin.as_strict_as_mps():
        yield
    tensors._computes_in_float64.cache_clear()


def on_gpu(module):
    return copy.deepcopy(module).to(GPU)


def assert_like(found, expected, **tolerances):
    assert found.device == GPU
    torch.testing.assert_close(found.cpu(), expected, **tolerances)


def stalls(work):
    return work["syncs"] + work["blocking uploads"]


def test_the_stand_in_has_a_gpus_rules_and_counts():
    x = torch.ones(3).to(GPU)
    with pytest.raises(RuntimeError, match="one device"):
        x + torch.ones(3)
    with counted() as work:
        (x + torch.ones(3).to(GPU)).view(3, 1).sum().item()
        x.cpu()
    assert [work[kind] for kind in ("launches", "syncs", "blocking uploads", "bytes up", "bytes down")] == [
        2,
        2,
        1,
        12,
        12,
    ]


@pytest.mark.parametrize("encoder", ENCODERS, ids=repr)
def test_an_encoder_gives_the_cpus_results_with_one_read_back_a_call(encoder, images):
    def use(x):
        spikes = encoder(x)
        streamed = torch.stack(list(encoder.stream(x)))
        return (
            spikes,
            streamed,
            encoder.decode(spikes) if encoder.thresholds else spikes,
            encoder.ann_input(x),
            encoder.components(x),
            encoder.currents(x),
        )

    x = images.to(GPU)
    for found, expected in zip(use(x), use(images), strict=True):
        assert_like(found, expected)
    with counted() as work:
        use(x)
    assert stalls(work) == 2, work


@pytest.mark.parametrize(
    "options", [{}, {"whiten": True}, {"whiten": "auto"}, {"basis": "pca", "percentiles": (5, 95)}]
)
def test_calibration_and_state_dicts_on_mps(mps, options, images):
    data = images * torch.tensor([1, 9, 0.1])[:, None, None]
    found, expected = (DCTEncoder(16, **options).calibrate(x) for x in (data.to(GPU), data))
    twin = DCTEncoder(16, **options).to(GPU)
    twin.load_state_dict(found.state_dict())
    assert (twin(data.to(GPU)).cpu() != expected(data)).float().mean() < 1e-3


@pytest.mark.parametrize("whiten", [True, "auto"])
def test_autocast_does_not_change_whitened_spikes_on_mps(mps, whiten, photos):
    encoder, x = DCTEncoder(4, whiten=whiten), photos[:8].to(GPU)
    expected = encoder(x).cpu()
    with torch.autocast("gpu", torch.bfloat16):
        assert (x[0, 0] @ x[0, 0]).dtype == torch.bfloat16
        assert_like(encoder(x), expected)


def test_spikegen_with_all_its_arguments(images):
    calls = [{"num_steps": 6, "gain": 0.5, "first_spike_time": 2}, {"time_var_input": True, "layout": "CHW"}]
    for options in calls:
        assert_like(*(dct_encode.spikegen(x, **options) for x in (images.to(GPU), images)))
    samples = [(dct_encode.spikegen(x, 4), 1) for x in images[:3].to(GPU)]
    assert_like(dct_encode.collate_time_first(samples)[0], dct_encode.spikegen(images[:3], 4))


def test_a_bad_batch_among_good_ones_is_reported_at_its_call(images):
    encoder = DCTEncoder(3)
    encoder(images.to(GPU))
    with pytest.warns(UserWarning, match="divide them by 255"):
        encoder((images.abs() * 255).to(GPU))
    with pytest.raises(ValueError, match="NaN"):
        encoder(images.index_fill(0, torch.tensor(0), torch.nan).to(GPU))


def test_changing_frames_after_a_repeated_batch_are_refused_soon(images):
    layer, repeated = dct_sj.DCTEncoder(4, "m"), images.repeat(4, 1, 1, 1, 1).to(GPU)
    assert_like(layer(repeated), dct_encode.spikegen(images, 4))
    frames = torch.rand(repeated.shape)
    assert_like(layer(frames.to(GPU)), dct_encode.spikegen(frames, time_var_input=True))


@pytest.mark.parametrize("steps", [4, 16])
@pytest.mark.parametrize(
    "layer",
    [
        LIF(),
        LIF(torch.rand(3) + 0.5, delay=True, reset="zero"),
        SignedIF(0.7),
        PhaseNeuron(torch.ones(3, 1), torch.zeros(()), 1, 3),
    ],
    ids=repr,
)
def test_neurons_without_triton_take_at_most_30_launches_a_step_and_never_wait(layer, steps):
    def run(layer, x, grad):
        spikes = layer(x.requires_grad_())
        return [spikes.detach(), *(torch.autograd.grad(spikes, x, grad) if spikes.requires_grad else ())]

    x, grad = torch.randn(2, steps, 2, 3, 5)
    arguments = on_gpu(layer), x.to(GPU), grad.to(GPU)
    for found, expected in zip(run(*arguments), run(layer, x, grad), strict=True):
        assert_like(found, expected)
    with counted() as work:
        run(*arguments)
    assert work["launches"] <= 30 * steps, work
    assert not stalls(work), work


def curved_ann():
    return with_statistics(nn.Sequential(nn.Conv2d(3, 4, 3), nn.GELU(), nn.Flatten(), nn.Linear(144, 4)))


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (small_ann, {}),
        (small_ann, {"reset": "zero", "encoder": DCTEncoder(4, whiten="auto")}),
        (small_ann, {"recipe": "paper", "encoder": DCTEncoder(16, percentiles=(5, 95))}),
        (small_ann, {"recipe": "phase"}),
        (curved_ann, {}),
    ],
)
def test_conversion_on_mps_is_as_good_as_on_the_cpu(mps, build, options, tmp_path):
    ann, images = build(), torch.rand(64, 3, 8, 8)
    net, expected = (dct_encode.convert(each, images, progress=False, **options) for each in (on_gpu(ann), ann))
    logits, wanted = net(images.to(GPU)).cpu(), ann(expected.encoder.ann_input(images))
    assert logit_error(logits, wanted) < 1.2 * logit_error(expected(images), wanted) + 0.01
    dct_encode.save(net, tmp_path / "net.safetensors")
    assert logit_error(dct_encode.load(tmp_path / "net.safetensors")(images), logits) < 0.05
    net.load_state_dict(net.state_dict())
    assert_like(net(images.double().numpy()), logits)


def test_converting_a_resnet_keeps_the_work_on_the_device():
    ann, images = resnet.ResNet(3).eval().to(GPU), torch.rand(2, 3, 8, 8).to(GPU)
    with counted() as work, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dct_encode.convert(ann, images, dct_encode.DCTEncoder(16), progress=False)
    assert work["syncs"] < 20 * 12, work
    assert work["launches"] < 220_000, work
    assert work["bytes down"] < 4000, work


def test_what_does_not_fit_on_the_device_goes_to_a_file(images, monkeypatch):
    ann = on_gpu(small_ann())
    monkeypatch.setattr(dct_encode.conversion.rate_recipes, "ACCELERATOR_CHUNK_VALUES", 40_000)
    expected = dct_encode.convert(ann, images, progress=False)(images.to(GPU)).cpu()
    monkeypatch.setattr(activation_cache, "ACCELERATOR_BYTES", 50_000)
    assert_like(dct_encode.convert(ann, images, progress=False)(images.to(GPU)), expected)


@pytest.mark.parametrize("labels_on", ["cpu", GPU])
def test_a_training_step_uploads_bytes_and_reads_back_once(mps, net, labels_on):
    pixels, labels = torch.randint(256, (8, 3, 8, 8), dtype=torch.uint8), torch.arange(8) % 4
    for layer in net.layers:
        layer.p = 0  # Dropout.
    twin, works = on_gpu(net), []
    options = {"every_step": True, "spike_penalty": 0.1, "progress": False}
    for count in (1, 1, 5):
        batches = [(pixels, labels.to(labels_on))] * count
        with counted() as work:
            found = dct_encode.finetune(twin, batches, **options)
        works.append(work)
        assert found == pytest.approx(dct_encode.finetune(net, [(pixels, labels)] * count, **options), rel=0.01)
    assert stalls(works[2]) == stalls(works[1]) + 4, works[2]
    assert works[2]["bytes up"] - works[1]["bytes up"] <= 4 * (pixels.nbytes + labels.nbytes)


def test_bad_labels_on_the_device_are_refused_and_spoil_nothing(mps, net, images):
    twin, batches = on_gpu(net), [(images, torch.arange(24).to(GPU))]
    with pytest.raises(ValueError, match="class indices from 0 to 3"):
        dct_encode.evaluate(twin, batches)
    with pytest.raises(ValueError, match="labels that are no class"):
        dct_encode.finetune(twin, batches)
    for found, expected in zip(twin.parameters(), net.parameters(), strict=True):
        assert_like(found, expected, atol=0, rtol=0)


def test_measuring_and_plotting(mps, images):
    net = dct_encode.convert(small_ann(), images, anytime=True, progress=False)
    twin, data = on_gpu(net), TensorDataset(images, torch.arange(24) % 4)
    for measure in (dct_encode.evaluate, analysis.accuracy_per_step, analysis.accuracy_per_frequency):
        assert measure(twin, data) == measure(net, data)
    report = analysis.energy(twin, data)
    assert report.ratio == pytest.approx(analysis.energy(net, data).ratio, rel=1e-3)
    for found, expected in zip(
        analysis.early_exit(twin, images.to(GPU), 0.3), analysis.early_exit(net, images, 0.3), strict=True
    ):
        assert_like(found, expected, atol=1e-4, rtol=0)
    assert dct_encode.balance_thresholds(twin, images) == pytest.approx(
        dct_encode.balance_thresholds(net, images), rel=1e-3
    )
    image = images[0].to(GPU)
    plots.build_up(net.encoder, image)
    plots.raster(net.encoder(image))
    plots.spike_rates(report)
    assert len(plt.get_fignums()) == 3
    plt.close("all")


def test_quantising_gives_the_cpus_whole_numbers(mps, net, images):
    found, expected = (dct_encode.quantize(each, images, 5, progress=False) for each in (on_gpu(net), net))
    assert logit_error(found(images.to(GPU)).cpu(), expected(images)) < 0.2
    assert_like(on_gpu(expected).outputs(images.to(GPU)), expected.outputs(images), atol=0, rtol=0)
    assert analysis.membrane_bits(on_gpu(expected)) == analysis.membrane_bits(expected)
    assert dct_encode.finetune(found, (images, torch.arange(24) % 4), progress=False)[0] > 0


def test_a_new_head_and_fit(mps, photos):
    images, labels = photos[::6] * 2 - 1, (photos[::6].mean((1, 2, 3)) > 0.4).long()
    nets = [models.pretrained("cifar10", classes=["dark", "bright"]).to(device) for device in (GPU, "cpu")]
    losses = [dct_encode.finetune(net, (images, labels), head_only=True) for net in nets]
    assert losses[0] == pytest.approx(losses[1], rel=0.1)
    assert nets[0].classify(images) == nets[1].classify(images)
    model = nn.Sequential(nn.Conv2d(3, 4, 3, 4), nn.BatchNorm2d(4), QCFS(), nn.Flatten(), nn.Linear(256, 2))
    net = dct_encode.fit((images, labels), 2, (10, 10, 1), model=model, augment=False, device=GPU, progress=False)
    assert next(net.parameters()).device == GPU
    assert dct_encode.evaluate(net, (images, labels)) > 0.8


@pytest.mark.parametrize("adapter", [dct_snn, dct_sj])
def test_the_frameworks(adapter, images):
    net = dct_encode.convert(small_ann(), images, DCTEncoder(4), reset="zero", progress=False)
    twin, x = on_gpu(net), images.to(GPU)
    assert_like(adapter.from_network(twin)(x), net(images), atol=1e-4, rtol=0)
    native, spikes = adapter.to_native(twin), twin.encoder(x)
    outputs = [native(spikes[0])]
    with counted() as work:
        outputs += map(native, spikes[1:])
    assert_like(torch.stack(outputs), net.outputs(images), atol=1e-4, rtol=0)
    assert adapter is dct_snn or work["syncs"] <= 3, work  # Its first calls check that they get spikes.
    functional.reset_net(native)


def test_export(images):
    ann = nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Flatten(), nn.Linear(144, 4))
    net = dct_encode.convert(ann, images, DCTEncoder(2), reset="zero", progress=False)
    twin = on_gpu(net)
    found, expected = (dct_encode.export.to_nir(each, images) for each in (twin, net))
    assert all(
        np.array_equal(getattr(found.nodes[name], "weight", 0), getattr(node, "weight", 0))
        for name, node in expected.nodes.items()
    )

    # torch's exporters cannot trace constants on the stand-in. The meta device takes the same branches in our code.
    def operations(device):
        program = torch.export.export(copy.deepcopy(net).to(device), (images.to(device),))
        return [name for node in program.graph.nodes if "aten" in (name := str(node.target)) and "to." not in name]

    assert {*operations("meta")} == {*operations("cpu")}
