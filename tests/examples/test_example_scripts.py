"""The scripts, run as a user runs them."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
import torch
from helpers import ROOT, python, script

import dct_encode

pytestmark = pytest.mark.slow
long = pytest.mark.long

EXAMPLES = ROOT / "examples"
RECIPES = EXAMPLES / "recipes"
REPRODUCE = RECIPES / "reproduce.py"


def options(**values):
    return [f"--{name.replace('_', '-')}={value}" for name, value in values.items()]


def dataset(folder, size, classes=10, count=32):
    pixels = np.random.default_rng(0).integers(0, 256, (count, size, size, 3), dtype=np.uint8)
    labels = (classes - 1 - np.arange(count)) % classes
    np.savez(folder / "data.npz", x_train=pixels, y_train=labels, x_test=pixels[:5], y_test=labels[:5])
    return folder / "data.npz"


@pytest.fixture
def tiny(tmp_path):
    sizes = {"width": 0.06, "steps": 16, "ann_epochs": 2, "ann_batch_size": 8, "snn_batch_size": 8}
    return options(preset="reduced", data=dataset(tmp_path, 8), **sizes)


def on_two_ranks(*command):
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    python("-m", "torch.distributed.run", *loopback, *command, GLOO_SOCKET_IFNAME="lo")


def result(folder, name="finetuned"):
    return dct_encode.load(folder / f"{name}.safetensors").state_dict()


def metrics(folder):
    return [json.loads(line) for line in (folder / "metrics.jsonl").read_text().splitlines()]


@long
def test_a_killed_run_resumes_to_the_same_result(tiny, tmp_path):
    command = [REPRODUCE, *tiny, "--snn-epochs=6", "--checkpoint-seconds=0"]
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    script(*command, "--out", whole)
    with subprocess.Popen([sys.executable, *command, "--out", broken], stderr=subprocess.DEVNULL) as run:
        while not (broken / "snn.pt").exists() and run.poll() is None:
            time.sleep(0.01)
        run.kill()
    assert torch.load(broken / "snn.pt")["step"] < 24
    script(*command, "--out", broken)
    torch.testing.assert_close(result(broken), result(whole), atol=0, rtol=0)
    assert metrics(broken) == metrics(whole)
    with pytest.raises(AssertionError, match="another seed"):
        script(*command, "--out", broken, "--seed=1")


@pytest.mark.parametrize("framework", ["snntorch", "spikingjelly"])
@long
def test_two_ranks_equal_one(tiny, tmp_path, framework):
    command = [REPRODUCE, f"--framework={framework}", *tiny, "--no-dropout"]
    one, two = tmp_path / "one", tmp_path / "two"
    script(*command, "--out", one)
    on_two_ranks(*command, "--out", two)
    torch.testing.assert_close(result(two, "converted"), result(one, "converted"), atol=1e-5, rtol=1e-4)
