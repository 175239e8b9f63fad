import copy
import json

import numpy as np
import pytest
import torch
from helpers import assert_works_everywhere, python
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import ImageFolder

import dct_encode
from dct_encode import QCFS
from dct_encode.training import trainer
from dct_encode.training.run import Run


def stripes(count, channels=1, height=12, width=12):
    """uint8 images with rows (class 0) or columns (class 1), sorted by class."""
    labels = torch.arange(count) * 2 // count
    y, x = torch.meshgrid(torch.arange(height) / height, torch.arange(width) / width, indexing="ij")
    waves = torch.sin(18 * torch.stack([y, x])[labels, None] + 6 * torch.rand(count, 1, 1, 1))
    return (128 + 80 * waves + 10 * torch.randn(count, channels, height, width)).clamp(0, 255).byte(), labels


def tiny(channels=1, classes=2):
    layers = [nn.Conv2d(channels, 8, 3), nn.BatchNorm2d(8), QCFS(), nn.AdaptiveAvgPool2d(1), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(8, classes))


def fit(data, **options):
    model = options.pop("model") if "model" in options else tiny()
    return dct_encode.fit(data, model=model, **{"epochs": 1, "progress": False} | options)


def test_from_a_folder_of_mixed_pictures_to_class_names(tmp_path):
    for index, (pixels, label) in enumerate(zip(*stripes(60, 3), strict=True)):
        folder = tmp_path / ["rows", "columns"][label]
        folder.mkdir(exist_ok=True)
        picture = Image.fromarray(pixels.permute(1, 2, 0).numpy()).resize((12 + index % 5, 12 + index % 3))
        picture.convert("L" if index % 7 == 0 else "RGB").save(folder / f"{index}.png")
    net = fit(ImageFolder(tmp_path), epochs=6, model=None)
    assert (net.classes, net.latency, net.training) == (["columns", "rows"], 4, False)

    pixels, labels = stripes(20, 3, 48, 48)
    assert_works_everywhere(net, pixels[:4, :, ::4, ::4] / 127.5 - 1, tmp_path / "net.safetensors")
    names = dct_encode.load(tmp_path / "net.safetensors").classify(pixels)
    assert names == [["rows", "columns"][label] for label in labels]


@pytest.mark.parametrize("shape", [(1, 28, 28), (5, 7, 9), (2, 1, 100), (3, 70, 130)])
def test_the_default_network_fits_any_size_and_channel_count(shape):
    images = torch.randn(12, *shape)
    assert fit((images, torch.arange(12) % 3), model=None, num_steps=2).outputs(images).shape == (2, 12, 3)


def test_every_form_of_the_same_data_gives_the_same_network():
    pixels, labels = stripes(40)
    dataset, model = TensorDataset(pixels, labels), tiny()
    forms = [dataset, DataLoader(dataset, 7, shuffle=True), (pixels.numpy(), labels.numpy())]
    state = torch.get_rng_state()
    first, *others = (fit(form, model=model)(pixels) for form in forms)
    assert all(first.equal(each) for each in others)
    assert not first.equal(fit(dataset, model=model, seed=1)(pixels))
    assert torch.get_rng_state().equal(state)


def test_the_users_model_is_left_as_it_was():
    model = tiny()
    before = {name: value.clone() for name, value in model.state_dict().items()}
    fit(stripes(40), model=model)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_given_validation_images_are_scored_and_not_learned(tmp_path):
    pixels, labels = stripes(200)
    fit(stripes(60), epochs=(10, 10, 1), validation=(pixels, 1 - labels), checkpoints=tmp_path)
    last = json.loads((tmp_path / "metrics.jsonl").read_text().splitlines()[-1])
    assert last["stage"] == "spiking"
    assert last["validation"] < 0.1


@pytest.mark.parametrize("calls", [3, 9])
def test_a_stopped_run_resumes_to_the_same_network(tmp_path, monkeypatch, calls):
    data, model, add_noise, count = stripes(40), tiny(), trainer.add_noise, iter(range(99))
    whole = fit(data, model=model, epochs=(2, 2, 2))

    def interrupt(images):
        if next(count) == calls:
            raise KeyboardInterrupt
        return add_noise(images)

    monkeypatch.setattr(trainer, "add_noise", interrupt)
    monkeypatch.setattr(Run, "is_checkpoint_due", lambda run: calls == 3)  # Otherwise, only when a stage ends.
    with pytest.raises(KeyboardInterrupt):
        fit(data, model=model, epochs=(2, 2, 2), checkpoints=tmp_path)
    resumed = fit(data, model=model, epochs=(2, 2, 2), checkpoints=tmp_path)
    assert next(count) < 12 + calls  # It did not start again.
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    with pytest.raises(ValueError, match="another data"):
        fit(stripes(40), model=model, epochs=(2, 2, 2), checkpoints=tmp_path)


PIXELS, LABELS = torch.rand(20, 1, 8, 8), torch.arange(20) % 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "empty"),
        (PIXELS, {}, "no labels"),
        ((PIXELS, 0 * LABELS), {}, "one class"),
        ((PIXELS, LABELS - 1), {}, "One label is -1"),
        ((PIXELS, np.eye(2)[LABELS]), {}, "argmax"),
        ((PIXELS[:, 0], LABELS), {}, "channel axis"),
        ((PIXELS.index_fill(0, torch.tensor(5), torch.nan), LABELS), {}, "number 5 holds NaN"),
        ((PIXELS, LABELS), {"model": nn.Sequential(nn.Flatten(), nn.Linear(64, 2))}, "QCFS"),
        ((PIXELS, LABELS), {"model": tiny(classes=5)}, "has 2 classes"),
        ((PIXELS, LABELS), {"epochs": (1, 2)}, "or three"),
        ((PIXELS, LABELS), {"whiten": False}, "whitened"),
        ((PIXELS, LABELS), {"batch_size": 64}, "at most the 18"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **options)


ON_RANKS = """
import os, sys, torch, dct_encode
torch.manual_seed(0)
labels = torch.arange(80) % 2
images = torch.randn(80, 1, 8, 8).cumsum(2)
images = torch.where(labels[:, None, None, None] == 1, images.mT, images)
net = dct_encode.fit((images, labels), epochs=(3, 3, 1), checkpoints=sys.argv[1], progress=False)
assert dct_encode.evaluate(net, (images, labels)) > 0.9
torch.save(net.state_dict(), f"{sys.argv[1]}/{os.environ['RANK']}.state")
"""


@pytest.mark.long
def test_under_torchrun_all_ranks_get_one_network(tmp_path):
    (tmp_path / "train.py").write_text(ON_RANKS)
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    python("-m", "torch.distributed.run", *loopback, tmp_path / "train.py", tmp_path / "run", GLOO_SOCKET_IFNAME="lo")
    torch.testing.assert_close(*(torch.load(tmp_path / "run" / f"{rank}.state") for rank in range(2)), atol=0, rtol=0)


def test_a_folder_resumes_only_its_own_run(tmp_path):
    (pixels, labels), model = stripes(200), tiny()
    options = {"whiten": "auto", "checkpoints": tmp_path}
    fit((pixels, labels), model=model, **options)
    one_changed, other_pooling = pixels.clone(), copy.deepcopy(model)
    one_changed[7, 0, 0, 0] ^= 1
    other_pooling[3] = nn.AdaptiveMaxPool2d(1)
    cases = {"data": (one_changed, model), "layers": (pixels, other_pooling), "first weights": (pixels, tiny())}
    for name, (images, other) in cases.items():
        with pytest.raises(ValueError, match=f"another {name}"):
            fit((images, labels), model=other, **options)


@pytest.mark.parametrize("name", ["settings.json", "metrics.jsonl", "whole.pt"])
def test_a_users_own_file_is_left_alone(name, tmp_path):
    (tmp_path / name).write_text('{"seed": 3}')
    with pytest.raises(ValueError, match=f"{name}.*new folder"):
        fit(stripes(40), checkpoints=tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, '{"seed": 3}')]


def test_a_run_of_two_steps_resumes_in_its_last_stage(tmp_path):
    data, options = stripes(40), {"model": tiny(), "num_steps": 2, "epochs": (1, 1, 1), "checkpoints": tmp_path}
    whole = fit(data, **options)
    (tmp_path / "spiking.pt").unlink()
    torch.testing.assert_close(fit(data, **options).state_dict(), whole.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["whole.pt", "settings.json", "metrics.jsonl", "seconds.json"])
@pytest.mark.parametrize("damage", ["cut", "changed"])
def test_a_damaged_file_is_named(name, damage, tmp_path):
    data, options = stripes(40), {"model": tiny(), "whiten": "auto", "checkpoints": tmp_path}
    net = fit(data, **options)
    content = (tmp_path / name).read_bytes()
    place = content.index(net.layers[-1].bias.new_tensor(2).numpy().tobytes()) if name == "whole.pt" else 1
    (tmp_path / name).write_bytes(b"{" if damage == "cut" else content[:place] + b"\xff" + content[place + 1 :])
    with pytest.raises(ValueError, match=f"{name} is damaged"):
        fit(data, **options)


def test_a_file_that_cannot_be_written_is_named(tmp_path):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"File too large.*whole\.pt"):
            fit(stripes(40), model=None, whiten="auto", checkpoints=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(tmp_path.glob("*.partial"))
