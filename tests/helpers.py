import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from torch import nn

from dct_encode import analysis, load, save
from dct_encode.adapters import snntorch as dct_snn
from dct_encode.adapters import spikingjelly as dct_sj
from dct_encode.layers.kind import is_weighted
from dct_encode.torch_utils.modules import tensors_in

ROOT = Path(__file__).parent.parent
SLOW_IMPORTS = ["torchvision", "torch._dynamo", "snntorch", "spikingjelly.activation_based.layer", "sklearn"]


def python(*arguments, cwd=None, **environment):
    """Run Python in a new process, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def script(path, *arguments, cwd="."):
    """`python` for a script, in a fork of a process that has done the slow imports once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(SLOW_IMPORTS)
    with tempfile.NamedTemporaryFile("r", encoding="utf-8") as log:
        command = [str(each) for each in (path, *arguments)]
        process = context.Process(target=_run_script, args=(command, Path(cwd).resolve(), log.name))
        process.start()
        process.join(900)
        process.kill()
        printed = log.read()
    assert process.exitcode == 0, printed
    return printed


def _run_script(command, cwd, log):
    with open(log, "w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    sys.argv = command
    sys.path.insert(0, str(Path(command[0]).parent))
    os.chdir(cwd)
    runpy.run_path(command[0], run_name="__main__")


def with_statistics(ann):
    """Give batch norms values that folding cannot get right by accident."""
    for module in ann.modules():
        if isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d):
            module.running_mean.normal_(0, 0.2)
            module.running_var.uniform_(0.1, 0.5)
            nn.init.uniform_(module.weight, 0.5, 1.5)
            if module.bias is not None:
                nn.init.normal_(module.bias, 0, 0.2)
    return ann.eval()


def small_ann():
    return with_statistics(
        nn.Sequential(
            nn.Conv2d(3, 6, 3, padding=1),
            nn.BatchNorm2d(6),
            nn.ReLU(),
            nn.MaxPool2d(2),
            nn.Conv2d(6, 8, 3, padding=1),
            nn.ReLU(),
            nn.AvgPool2d(2),
            nn.Dropout(0.3),
            nn.Flatten(),
            nn.Linear(32, 4),
        )
    )


def logit_error(found, expected):
    """The error as a share of how much the logits vary between images, so that a constant output scores 1."""
    return ((found - expected).norm() / (expected - expected.mean(0)).norm()).item()


def gradients(output, inputs):
    """The gradients of a fixed random projection of `output`."""
    weights = torch.randn(output.shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    return torch.autograd.grad((output * weights.to(output.dtype)).sum(), inputs)


def flat(outputs):
    return torch.cat([each.flatten(1) for each in tensors_in(outputs)], 1)


def with_silence(net, images):
    """The encoder's spikes, and then silence while they pass through the layers."""
    spikes = net.encoder(images)
    silence = spikes.new_zeros(net.latency - len(spikes), *spikes.shape[1:])
    return torch.cat([spikes, silence])


def assert_works_everywhere(net, x, path):
    """Saving, `energy`, both frameworks and running in chunks all give the network's own output."""
    expected = flat(net(x))
    save(net, path)
    assert flat(load(path)(x)).equal(expected)
    report = analysis.energy(net, x)
    assert report.spike_rates["input"] == pytest.approx(net.encoder(x).abs().sum(0).mean().item())
    assert len(report.layers) == sum(map(is_weighted, net.layers))
    net, x = net.double(), x.double()  # So that no tie moves a spike.
    expected, steps = flat(net(x)), [each.flatten(0, 1) for each in tensors_in(net.outputs(x))]
    for adapter in (dct_snn, dct_sj):
        torch.testing.assert_close(flat(adapter.from_network(net)(x)), expected)
        native = adapter.to_native(net)
        torch.testing.assert_close(torch.cat([flat(native(spikes)) for spikes in net.encoder(x)]), flat(steps))
    net.checkpoint_steps = 3
    torch.testing.assert_close(flat(net(x)), expected)
