"""What was stored with the defaults of an earlier release keeps them."""

import copy
import shutil

import pytest
import torch
import write_release4_drawings
from write_release3_defaults import ENCODERS, FOLDER, converted, fitted, inputs

from dct_encode import DCTEncoder, load, save


@pytest.fixture
def stored():
    return torch.load(FOLDER / "stored.pickle", weights_only=False)


def test_encoders_and_their_states_keep_their_schedule(stored):
    for (options, ndim), (pickled, state, spikes) in zip(ENCODERS, stored["encoders"], strict=True):
        restored, handed_on = DCTEncoder(**options), DCTEncoder(**options)
        restored.load_state_dict(state)
        handed_on.load_state_dict(restored.state_dict())
        for encoder in (pickled, restored, handed_on, copy.deepcopy(pickled), pickled.replace()):
            assert encoder(inputs(ndim)[:2]).equal(spikes.float())


def test_networks_keep_their_schedule_and_run_for_as_few_steps_as_they_did(stored, tmp_path):
    restored = converted()
    restored.load_state_dict(stored["state"])
    cases = [(load(FOLDER / "net.safetensors"), "logits"), (restored, "logits")]
    cases += [(load(FOLDER / "shortened.safetensors"), "shortened logits"), (stored["shortened"], "shortened logits")]
    for net, name in cases:
        save(net, tmp_path / "net")
        for each in (net, load(tmp_path / "net")):
            torch.testing.assert_close(each(inputs(4)), stored[name])


@pytest.mark.newest_frameworks
def test_a_run_folder_resumes(stored, tmp_path):
    run = shutil.copytree(FOLDER / "run", tmp_path / "run")
    torch.testing.assert_close(fitted(tmp_path / "pictures", run).layers.state_dict(), stored["fitted"])
    (run / "spiking.pt").unlink()
    torch.testing.assert_close(
        fitted(tmp_path / "pictures", run).layers.state_dict(), stored["fitted"], atol=0.01, rtol=0
    )


@pytest.mark.newest_frameworks
def test_what_0_4_0_stored_still_whitens_drawings(tmp_path):
    folder, pictures = write_release4_drawings.FOLDER, write_release4_drawings.drawings()[:4]
    stored = torch.load(folder / "stored.pickle", weights_only=False)
    restored = DCTEncoder(2, whiten="auto")
    assert not restored(pictures).equal(stored["spikes"].float())
    restored.load_state_dict(stored["encoder state"])
    for encoder in (stored["encoder"], restored, restored.replace(fused=False)):
        assert encoder(pictures).equal(stored["spikes"].float())
        assert encoder(stored["short"][0]).equal(stored["short"][1])

    new = write_release4_drawings.fitted(None)
    new.load_state_dict(stored["state"])
    resumed = write_release4_drawings.fitted(shutil.copytree(folder / "run", tmp_path / "run"))
    for net in (load(folder / "net.safetensors"), stored["net"], new, resumed):
        save(net, tmp_path / "net")
        torch.testing.assert_close(load(tmp_path / "net")(pictures), stored["logits"])
