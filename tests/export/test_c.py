"""`to_c`, compiled and run."""

import os
import random
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import logit_error, small_ann, with_statistics
from own_modules import ENCODER, MODULES
from torch import nn
from wirings import WIRINGS, Model

import dct_encode
from dct_encode import DCTEncoder, convert, quantize
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.export import to_c
from dct_encode.export.c import files
from dct_encode.network import graph
from dct_encode.network.module import nodes_of

pytestmark = [
    pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler"),
    pytest.mark.filterwarnings("ignore::UserWarning"),  # These networks are untrained.
]
HERE = Path(__file__).parent / "c"
LONG_SEEDS = [seed for seed in range(6, 25) if seed != 12]  # That one draws a network that is dead at 3 bits.
STRICT = "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"
SANITISED = "-fsanitize=undefined,address", "-fno-sanitize-recover=all"
CORTEX_M7 = "-mcpu=cortex-m7", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv5-sp-d16", "-O2"


def call(*command, stdin=None):
    done = subprocess.run(list(map(str, command)), input=stdin, capture_output=True, timeout=600, check=False)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    return done


def in_c(net, inputs, spikes, folder, flags=SANITISED, channel_axis=1):
    """The outputs from the inputs and from the spikes, the classes, and their names."""
    to_c(net, folder)
    pixel = "-DPIXEL=" + ("uint8_t" if inputs.dtype == torch.uint8 else "float")
    call("cc", *STRICT, *flags, pixel, "-I", folder, HERE / "host.c", folder / "net.c", "-lm", "-o", folder / "host")
    pairs = zip(inputs.movedim(channel_axis, -1), spikes.char().unbind(1), strict=True)
    done = call(folder / "host", stdin=b"".join(each.numpy().tobytes() for pair in pairs for each in pair))
    out = torch.tensor(np.frombuffer(done.stdout, np.int32)).view(len(inputs), -1)
    return *out[:, :-1].chunk(2, 1), out[:, -1], done.stderr.decode().split("\0")[:-1]


def integers(net, spikes):
    return graph.run(nodes_of(net)[:-1], spikes.double()).sum(0).flatten(1).int()


def as_inputs(net, images, folder):
    """Bytes if the C takes them."""
    takes_bytes = "const uint8_t *pixels" in to_c(net, folder).files[0].read_text()
    return ((images + 1) * 127.5).round().byte() if takes_bytes else images


def assert_exact(net, images, folder):
    """For real spikes, random ones, and the extremes."""
    inputs = as_inputs(net, images[:8], folder)
    spikes = net.encoder(inputs)
    spikes[:, 4:6] = torch.randint_like(spikes[:, 4:6], -1, 2)
    spikes[:, 6] = 1
    spikes[:, 7] = -1
    expected = integers(net, spikes)
    assert len(expected.unique(dim=0)) > 1
    assert in_c(net, inputs, spikes, folder)[1].equal(expected)


def random_ann(rng, dims):
    """For input [3, 12, 12] or [3, 12]."""

    def named(name):
        return getattr(nn, f"{name}{dims}d")

    class Block(nn.Module):
        def __init__(self, inputs, width):
            super().__init__()
            self.first = named("Conv")(inputs, width, 3, padding=1)
            self.second = named("Conv")(
                width, width, rng.choice([1, 3, 4]), padding="same", dilation=rng.choice([1, 2])
            )
            self.of_currents = rng.random() < 0.6

        def forward(self, x):
            current = self.first(x)
            return (self.second(current.relu()) + (current if self.of_currents else current.relu())).relu()

    layers, channels = [], 3
    for _ in range(rng.randint(2, 3)):
        width = rng.choice([3, 6, 33, 36])
        options = {"stride": rng.choice([1, 1, 2]), "padding": 1, "bias": rng.random() < 0.7}
        options |= {"groups": rng.choice([1, 3]) if width % 3 == channels % 3 == 0 else 1}
        layers += rng.choice(
            [
                [Block(channels, width)],
                [named("Conv")(channels, width, rng.choice([2, 3]), **options), named("BatchNorm")(width), nn.ReLU()],
                [named("Conv")(channels, width, 3, padding_mode="replicate", **options), nn.ReLU6()],
                [named("ConvTranspose")(channels, width, 3, **options | {"groups": 1}), nn.ReLU()],
            ]
        )
        pools = named("MaxPool")(2, ceil_mode=True), named("AvgPool")(3, 2, 1), named("AdaptiveMaxPool")(5)
        layers += [rng.choice([*pools, nn.Dropout(), nn.Upsample(size=7)])]
        channels = width
    body = with_statistics(nn.Sequential(*layers, nn.Flatten()))
    features = body(torch.zeros(1, 3, *[12] * dims)).shape[1]
    return nn.Sequential(*body, nn.Linear(features, 9), nn.ReLU(), nn.Linear(9, 5)).eval()


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(each, marks=pytest.mark.long) for each in LONG_SEEDS)])
def test_random_architectures_are_exact(seed, tmp_path):
    rng = random.Random(seed)
    dims = 1 + (seed % 3 > 0)
    images = torch.rand(16, 3, *[12] * dims) * 2 - 1
    options = rng.choice([{}, {"reset": "zero"}, {"signed": True}])
    net = convert(random_ann(rng, dims), images, DCTEncoder(rng.choice([6, 9]), dims=dims), progress=False, **options)
    assert_exact(quantize(net, images, rng.choice([3, 4, 6, 8, 8]), progress=False), images, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["residual", "concatenation", "groups", "pool before relu", "mean", "clipped"])
def test_wirings_are_exact(name, images, tmp_path):
    net = convert(Model(WIRINGS[name]), images, DCTEncoder(8), progress=False)
    assert_exact(quantize(net, images, progress=False), images, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *(f"snntorch: {each}" for each in ("tutorial", "membranes", "our layers", "each channel", "each neuron")),
        *(f"snntorch: {each}" for each in ("Leaky subtract False", "Leaky none True", "Lapicque zero")),
        "snntorch: membrane that is reset at once",
        *(f"spikingjelly: {each}" for each in ("voting", "membrane shortcut", "LIFNode None True")),
    ],
)
def test_imported_networks_are_exact(name, images, tmp_path):
    adapter, _, build = MODULES[name]
    net = adapter.from_native(with_statistics(build()), ENCODER, images)
    assert_exact(quantize(net, images, progress=False), images, tmp_path)


ENCODERS = {
    "progressive": ((3, 10, 13), lambda x: DCTEncoder(7)),
    "paper": ((3, 12, 12), lambda x: DCTEncoder.paper(20).calibrate(x)),
    "dropped frequencies, on and off": ((1, 8, 8), lambda x: DCTEncoder(32, last_frequencies=3, on_off=True)),
    "fixed gains": ((3, 9, 16), lambda x: DCTEncoder(4, whiten=True)),
    "calibrated gains": ((2, 16, 9), lambda x: DCTEncoder(4, whiten=True).calibrate(x, per_channel=True)),
    "auto": ((3, 16, 20), lambda x: DCTEncoder(4, whiten="auto")),
    "auto, grey and large": ((1, 70, 30), lambda x: DCTEncoder(4, whiten="auto")),
    "auto, grey drawings": ((1, 12, 12), lambda x: DCTEncoder(4, whiten="auto")),
    "auto, signals": ((2, 100), lambda x: DCTEncoder(4, whiten="auto", dims=1)),
    "features": ((50,), lambda x: DCTEncoder(8, dims=1, on_off=True)),
}


@pytest.mark.parametrize("name", ENCODERS)
def test_the_encoder_gives_the_librarys_spikes(name, photos, tmp_path):
    shape, build = ENCODERS[name]
    channels, *sides = shape if len(shape) > 1 else (1, *shape)
    images = F.interpolate(photos[::4, :channels], (1, *sides)[-2:], mode="bilinear").reshape(-1, *shape) * 2 - 1
    images[0] = 0.2
    images[1] = (images[1] > images[1].quantile(0.9)) * 2.0 - 1
    images = images.abs() ** 8 * (-1) ** torch.arange(len(images)).view(-1, 1, 1, 1) if "drawings" in name else images
    encoder = build(images)
    features = encoder.ann_input(images)[0].numel()
    net = convert(nn.Sequential(nn.Flatten(), nn.Linear(features, 7)), images, encoder, progress=False)
    net = quantize(net, images, progress=False)
    inputs = as_inputs(net, images, tmp_path)
    assert (inputs.dtype == torch.uint8) == (len(shape) == 3)
    found, expected, classes, _ = in_c(net, inputs, net.encoder(inputs), tmp_path)
    assert (found == expected).all(1).float().mean() > 0.8  # Rounding may move a spike.
    assert logit_error(found.float(), expected.float()) < 0.02
    assert classes.equal(found.argmax(1).int())
    scale = float(re.search(r"NET_LOGIT_SCALE (.*)f", (tmp_path / "net.h").read_text())[1])
    torch.testing.assert_close(expected * scale, net(inputs), atol=1e-5, rtol=1e-4)


@pytest.fixture
def small(net, images):
    return quantize(net, images, progress=False)


def test_names_stay_text_and_nothing_else_is_global(small, images, tmp_path):
    small.classes = ['"); */ #error\\', "a??/\n%s", "Köln 猫1", "static int net_run(\n\nx"]
    inputs = as_inputs(small, images, tmp_path)
    assert in_c(small, inputs, small.encoder(inputs), tmp_path, ["-O2"])[3] == small.classes
    call("cc", *STRICT, "-c", to_c(small, tmp_path, "Map").files[1], "-o", tmp_path / "map.o")
    symbols = [line.split()[-2:] for line in call("nm", "-g", tmp_path / "map.o").stdout.decode().splitlines()]
    assert {name for kind, name in symbols if kind != "U"} == {
        f"Map_{n}" for n in ("run", "logits", "classify", "class_names")
    }
    assert not any("alloc" in name for _, name in symbols)


@pytest.mark.parametrize("name", ["", "1st", "../eye", "a b", "äuge", "eye\n", "math"])
def test_a_name_must_suit_c(name, small, tmp_path):
    with pytest.raises(ValueError, match="ASCII letters"):
        to_c(small, tmp_path, name)


def test_only_its_own_files_are_replaced(small, tmp_path):
    header, source = to_c(small, tmp_path).files
    source.write_bytes(source.read_bytes().replace(b"\n", b"\r\n"))
    to_c(small, tmp_path)
    header.unlink()
    for text in (source.read_text() + "/* mine */", "int main;"):
        source.write_text(text)
        with pytest.raises(FileExistsError, match=r"net\.c"):
            to_c(small, tmp_path)
        assert source.read_text() == text
        assert not header.exists()


def test_other_networks_are_refused_before_a_file_is_written(net, images, tmp_path):
    volumes = torch.rand(8, 1, 4, 4, 4)
    in_3d = convert(nn.Sequential(nn.Conv3d(1, 2, 3), nn.ReLU(), nn.Flatten()), volumes, DCTEncoder(4), progress=False)
    by_batch = quantize(net, images)
    by_batch.encoder = DCTEncoder(16, percentiles=(5, 95))
    refused = {
        "float network": net,
        "phase-coded": quantize(convert(small_ann(), images, recipe="phase", progress=False), images),
        "IntegerConv3d": quantize(in_3d, volumes),
        "calibrate": by_batch,
    }
    for reason, each in refused.items():
        with pytest.raises(ValueError, match=reason):
            to_c(each, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_additions_are_those_of_the_energy_report(images, tmp_path):
    ann = nn.Sequential(nn.Conv2d(3, 4, 2, 2), nn.ReLU(), nn.Flatten(), nn.Linear(64, 5))
    net = quantize(convert(ann, images, DCTEncoder(8), progress=False), images)
    expected = dct_encode.analysis.energy(net, images).synaptic_ops
    assert to_c(net, tmp_path, images=images).additions == pytest.approx(expected, abs=1)
    assert to_c(net, tmp_path).additions == 8 * (192 * 4 + 64 * 5)


def on_board(inputs, folder):
    """The outputs of the exported C in the folder on an emulated Cortex-M7, as int32, and the bytes of its stack."""
    rows = ",".join(f"{{{','.join(map(str, each.flatten().tolist()))}}}" for each in inputs)
    kind = "float" if inputs.is_floating_point() else "unsigned char"
    (folder / "images.h").write_text(f"static const {kind} images[][{inputs[0].numel()}] = {{{rows}}};")
    call("arm-none-eabi-gcc", *STRICT, *CORTEX_M7, "-c", folder / "net.c", "-o", folder / "net.o")
    sources = "-I", folder, "-T", HERE / "board.ld", HERE / "board.c", folder / "net.o", "-lm"
    call("arm-none-eabi-gcc", *CORTEX_M7, "-nostartfiles", *sources, "-o", folder / "board.elf")
    machine = "-M", "mps2-an500", "-display", "none", "-nic", "none", "-semihosting"
    printed = call("qemu-system-arm", *machine, "-kernel", folder / "board.elf").stderr.decode()
    words = np.array([int(each, 16) for each in re.findall(r"^\w{8}$", printed, re.M)], np.uint32).view(np.int32)
    return torch.tensor(words[:-1]).view(len(inputs), -1), int(words[-1])


needs_arm_tools = pytest.mark.skipif(
    not all(map(shutil.which, ["arm-none-eabi-gcc", "qemu-system-arm"])), reason="needs `make arm-tools`"
)


@pytest.mark.long
@needs_arm_tools
@pytest.mark.parametrize(
    ("source", "bits", "flash", "ram"), [("pretrained", 8, 2.7e6, 200e3), ("fit", 4, 512e3, 128e3)]
)
def test_on_a_cortex_m7(source, bits, flash, ram, photos, tmp_path):
    pixels = (photos * 255).round().byte()
    net = dct_encode.models.pretrained("cifar10")
    if source == "fit":
        net = dct_encode.fit((pixels, torch.arange(len(pixels)) % 10), epochs=1, progress=False)
    net = quantize(net, pixels, bits, progress=False)
    pixels = pixels[::16]
    report = to_c(net, tmp_path)
    found, stack = on_board(pixels.movedim(1, -1), tmp_path)
    expected = integers(net, net.encoder(pixels))
    assert found.argmax(1).equal(expected.argmax(1))
    assert (found == expected).all(1).float().mean() > 0.5
    text, data, bss = map(int, call("arm-none-eabi-size", tmp_path / "net.o").stdout.split()[6:9])
    assert text + data <= report.flash <= min(flash, text + data + files.CODE_BYTES)
    assert data + bss + stack <= report.ram <= min(ram, data + bss + files.STACK_BYTES + 64)


@pytest.mark.parametrize(
    ("first", "options", "sizes"),
    [
        (lambda: nn.Identity(), {}, "[6][8][1]"),
        (lambda: nn.Identity(), {"layout": "HW"}, "[6][8][1]"),
        (lambda: nn.Identity(), {"layout": "CL"}, "[1][8][6]"),
        (lambda: nn.Sequential(nn.Conv1d(6, 6, 1), nn.ReLU()), {}, "[1][8][6]"),
    ],
)
def test_the_inputs_order_follows_the_layout(first, options, sizes, tmp_path):
    x = torch.rand(24, 6, 8)
    net = convert(nn.Sequential(first(), nn.Flatten(), nn.Linear(48, 5)), x, DCTEncoder(8, **options), progress=False)
    net = quantize(net, x, progress=False)
    x[0, 0, 0] = 90  # It saturates alike.
    found, expected, *_ = in_c(net, x, net.encoder(x), tmp_path, ["-O1"], -1 if sizes.endswith("[1]") else 1)
    assert logit_error(found.float(), expected.float()) < 0.01
    assert found[0].equal(expected[0])
    assert f"here {sizes}" in (tmp_path / "net.h").read_text()


def compiles(*arguments):
    return subprocess.run(["cc", "-fsyntax-only", *map(str, arguments)], capture_output=True, text=True, check=False)


def test_a_failed_export_changes_neither_file_and_a_mixed_pair_does_not_compile(small, tmp_path, monkeypatch):
    header, source = to_c(small, tmp_path).files
    before = header.read_text(), source.read_text()
    small.encoder = small.encoder.replace(num_steps=20)
    with monkeypatch.context() as patch:
        flushes = iter([os.fsync, lambda descriptor: os.close(-1)])
        patch.setattr(os, "fsync", lambda descriptor: next(flushes)(descriptor))
        with pytest.raises(OSError, match="left as it was"):
            to_c(small, tmp_path)
    assert (header.read_text(), source.read_text()) == before
    to_c(small, tmp_path)
    source.write_text(before[1])
    assert "different exports" in compiles(source).stderr


def test_names_that_differ_in_case_have_their_own_macros(small, tmp_path):
    for name, steps in (("eye", 16), ("Eye", 20), ("EYE", 24)):
        small.encoder = small.encoder.replace(num_steps=steps)
        to_c(small, tmp_path / str(steps), name)
    both = '#include "16/eye.h"\n#include "20/Eye.h"\n_Static_assert(EYE_STEPS == 16 && Eye_STEPS == 20, "");\n'
    (tmp_path / "both.c").write_text(both)
    assert compiles("-Werror", tmp_path / "both.c").returncode == 0
    (tmp_path / "all.c").write_text(f'{both}#include "24/EYE.h"\n')
    assert "same macros" in compiles(tmp_path / "all.c").stderr


@pytest.mark.parametrize("name", ["progressive", "auto", "auto, grey drawings", "paper"])
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_it_is_also_cpp_and_refuses_a_16_bit_int(name, tmp_path):
    shape, build = ENCODERS[name]
    x = torch.rand(8, *shape)
    ann = nn.Sequential(nn.Conv2d(shape[0], 4, 3), nn.ReLU(), nn.MaxPool2d(2), nn.AdaptiveMaxPool2d(1), nn.Flatten())
    source = to_c(quantize(convert(ann, x, build(x), progress=False), x, progress=False), tmp_path).files[1]
    call("c++", "-x", "c++", "-std=c++11", *STRICT[1:], "-fsyntax-only", source)
    assert "at least 32 bits" in compiles("-U__INT_MAX__", "-D__INT_MAX__=32767", source).stderr


def test_one_output_is_a_class_only_behind_a_sigmoid(tmp_path):
    x, linear = torch.randn(32, 5), nn.Linear(5, 1, bias=False)
    net = quantize(convert(nn.Sequential(linear, nn.Sigmoid()), x, progress=False), x, progress=False)
    *_, classes, names = in_c(net, x, net.encoder(x), tmp_path, ["-O1"])
    assert classes.equal((net(x)[:, 0] > 0.5).int())
    assert (classes.unique().tolist(), names) == ([0, 1], ["0", "1"])
    to_c(quantize(convert(nn.Sequential(linear), x, progress=False), x, progress=False), tmp_path)
    assert "net_classify" not in (tmp_path / "net.h").read_text() + (tmp_path / "net.c").read_text()


def test_a_hook_is_never_dropped_silently(net, small, images, tmp_path):
    for part, use in [
        (small, lambda: to_c(small, tmp_path)),
        (small.encoder, lambda: to_c(small, tmp_path)),
        (net, lambda: quantize(net, images)),
        (net.layers[0], lambda: quantize(net, images)),
        (net, lambda: dct_encode.export.to_nir(net, images)),
        (net, lambda: dct_snn.to_native(net)),
    ]:
        with part.register_forward_hook(lambda *call: -call[2]), pytest.raises(ValueError, match="hooks of net"):
            use()
