import os
from importlib.metadata import version

import numpy as np
import pytest
import torch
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
