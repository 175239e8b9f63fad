"""The library and the scripts on the stand-in accelerator, each in a process of its own."""

import re
import shlex
import sys
import wave
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, python, script
from PIL import Image

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(torch.__version__ < "2.14", reason="the stand-in needs torch 2.14"),
]
HERE = Path(__file__).parent


def test_the_library():
    python("-m", "pytest", "-q", HERE / "on_standin.py")


def on_standin(path, *arguments, cwd):
    printed = script(HERE / "standin.py", ROOT / path, *arguments, "--device=gpu", cwd=cwd)
    assert int(re.search(r"launches on the stand-in: (\d+)", printed)[1]) > 100
    return printed


@pytest.fixture
def data(tmp_path):
    """Tiny sets of images and of sounds, in the folder where the scripts run."""
    pixels, labels = np.random.default_rng(0).integers(0, 256, (150, 32, 32, 3), dtype=np.uint8), np.arange(150) % 10
    for name, count, side in [("few", 20, 32), ("small", 16, 8), ("many", 150, 16)]:
        x, y = pixels[:count, :side, :side], labels[:count]
        np.savez(tmp_path / f"{name}.npz", x_train=x, y_train=y, x_test=x[:4], y_test=y[:4])
    for split, index in product(["train", "test"], range(4)):
        (tmp_path / split / str(index % 2)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels[index]).save(tmp_path / split / str(index % 2) / f"{index}.png")
    for digit, take in product(range(2), (0, 5, 10)):
        with wave.open(str(tmp_path / f"{digit}_noise_{take}.wav"), "w") as file:
            file.setparams((1, 2, 8000, 0, "NONE", ""))
            file.writeframes(pixels[digit + take].astype("<i2").tobytes())
    return tmp_path


ON_FEW_DIGITS = """
import os, runpy, sys, torch
del sys.argv[0]
sys.path[:0] = [os.path.dirname(sys.argv[0]), sys.argv[0].partition("recipes")[0]]
import lesson_data
digits = lesson_data.digits
lesson_data.digits = lambda: [torch.utils.data.TensorDataset(*each[:64]) for each in digits()]  # The stand-in is slow.
runpy.run_path(sys.argv[0], run_name="__main__")
"""
VGG = "--data=small.npz --width=0.06 --steps=8 --ann-epochs=1 --snn-epochs=1"
SCRIPTS = [
    "spoken_digits.py . --epochs=1",
    "own_photos.py . --routes head fit --epochs=1",
    "recipes/few_steps.py --data=many.npz --epochs=1 "
    "--encoders auto rate delta-sigma latency analog-whitened --robustness",
    "to_a_chip.py train train/0/0.png --epochs=1",
    "recipes/early_exit.py cifar10 --data=few.npz",
    "recipes/pretrain.py cifar10 --data=few.npz --widths 3 4 4 8 --batch-size=8 "
    "--cropped-epochs=1 --distorted-epochs=1",
    "recipes/cifar10_headline.py measure --data=few.npz --neurons dct_encode snntorch",
    f"recipes/reproduce.py {VGG} --ann-batch-size=8 --snn-batch-size=8",
    f"vgg_snntorch.py {VGG}",
    f"vgg_spikingjelly.py {VGG}",
    "recipes/studies.py encoders --data=small.npz --width=0.06 --ann-epochs=1",
    "quickstart.py --epochs=1",
]


@pytest.mark.parametrize("command", SCRIPTS, ids=lambda command: command.split()[0])
def test_a_script(command, data):
    name, *arguments = command.split()
    (data / "launch.py").write_text(ON_FEW_DIGITS)
    on_standin(data / "launch.py", ROOT / "examples" / name, *arguments, cwd=data)


def test_every_script_that_runs_a_network_is_among_those():
    only_draw = {"few_steps_report.py", "paper_figures.py", "pictures.py"}
    scripts = {path.name for path in (ROOT / "examples").rglob("*.py") if ".parse_args()" in path.read_text()}
    assert scripts - only_draw - {"arguments.py", "gpu_results.py"} == {
        Path(each.split()[0]).name for each in SCRIPTS
    } - {"reproduce.py"}


def test_the_gpu_results_at_a_tiny_size(data):
    (data / "many.npz").rename(data / "cifar10.npz")
    launcher = shlex.join([sys.executable, str(HERE / "standin.py")])
    arguments = "--data=.", "--device=gpu", "--tiny", f"--launcher={launcher}"
    one_of_each = "--only", "vgg9-cifar10", "pretrained-cifar10", "resnet18-auto"
    script(ROOT / "examples/recipes/gpu_results.py", *arguments, *one_of_each, cwd=data)
    records = {path.name for path in (data / "runs/gpu-results/records").iterdir()}
    assert records == {"vgg9-cifar10.json", "pretrained-cifar10.json", "resnet18.jsonl"}


def test_the_gpu_report(tmp_path):
    with pytest.raises(AssertionError, match="A check failed"):
        on_standin("benchmarks/gpu.py", "--batch-size=2", "--rounds=1", "--seconds=800", cwd=tmp_path)
    table = (tmp_path / "runs" / "gpu.md").read_text()
    assert re.findall(r"\| (.*) \| FAILED", table) == ["ONNX export"]  # torch cannot export the stand-in's tensors.
    assert (table.count("| right"), table.count("| skipped")) == (9, 2)
    assert len(re.findall(r"^\|[^|]+\| [\d.e+]+ ms \|.* ms \|$", table, re.MULTILINE)) == 8
    if not torch.accelerator.is_available():
        assert "finds no GPU" in script(ROOT / "benchmarks" / "gpu.py")
