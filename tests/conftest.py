import os
from importlib.metadata import version

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import ROOT, small_ann
from hypothesis import settings

import dct_encode

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")


def pytest_report_header():
    return ", ".join(f"{name} {version(name)}" for name in ("torch", "snntorch", "spikingjelly"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def authors():
    """What the paper's published code computes."""
    path = ROOT.parent / "shared" / "reference" / "authors_outputs.npz"
    if not path.exists():
        pytest.skip("the outputs of the paper's code are not distributed with this project")
    arrays = {key: torch.from_numpy(value) for key, value in np.load(path).items()}
    return arrays | {"x": arrays["images"].permute(0, 3, 1, 2) / 255 * 2 - 1}


@pytest.fixture
def images():
    return torch.rand(24, 3, 8, 8) * 2 - 1


@pytest.fixture
def net(images):
    return dct_encode.convert(small_ann(), images, progress=False)


@pytest.fixture(scope="session")
def photos():
    """Patches [N, 3, 32, 32] in [0, 1] of two real photographs."""
    from sklearn.datasets import load_sample_images

    whole = torch.stack([torch.tensor(image).movedim(-1, 0) for image in load_sample_images().images]) / 255
    return F.avg_pool2d(whole, 4).unfold(2, 32, 16).unfold(3, 32, 16).permute(0, 2, 3, 1, 4, 5).flatten(0, 2)
