"""A file with a right checksum and a wrong description is refused at once, or gives a network that runs."""

import copy
import json
import re

import pytest
import safetensors.torch
import torch
from helpers import ROOT, flat, small_ann
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from wirings import WIRINGS, Model

from dct_encode import convert, load, models, save
from dct_encode.network import storage
from dct_encode.network.module import config_of, configure

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The description and tensors of several networks, and a path to write to."""
    torch.manual_seed(0)
    path, found = tmp_path_factory.mktemp("files") / "net", []
    nets = [convert(ann, torch.rand(8, 3, 8, 8)) for ann in (small_ann(), Model(WIRINGS["size"]))]
    nets.append(load(ROOT / "tests" / "releases" / "release2" / "kinds.safetensors"))
    configure(nets[-1], config_of(nets[-1])._replace(input_size=config_of(nets[0]).input_size))
    for net in nets:
        save(net, path)
        description, tensors, _ = storage._read(path)
        found.append((json.loads(description), tensors))
    return path, found


def reloaded(path, description, tensors):
    text = json.dumps(description)
    metadata = {
        "format": "dct_encode",
        "format_version": "5" if "types" in description else "4",
        "network": text,
        "sha256": storage._digest(text, tensors),
    }
    safetensors.torch.save_file(tensors, path, metadata)
    return load(path)


def places(value):
    for key in range(len(value)) if isinstance(value, list) else value:
        yield value, key
        if isinstance(value[key], list | dict):
            yield from places(value[key])


EXPECTED_AT_RUN_TIME = "this machine has|were fitted to|converted for input of shape|takes batches with|calibrated"
ODD = [None, 0, -1, 1, 3, 10**12, -(10**12), 0.5, float("nan"), True, "", "input", "LIF", [], [0], [[]], {}, {"a": 1}]


@settings(max_examples=400)
@given(st.data())
def test_any_altered_description_is_refused_or_runs(files, data):
    path, originals = files
    description, tensors = originals[data.draw(st.integers(0, len(originals) - 1))]
    description = copy.deepcopy(description)
    everywhere = [
        place for place in places(description) if place[0] not in (description["tensors"], description["types"])
    ]
    holder, key = everywhere[data.draw(st.integers(0, len(everywhere) - 1))]
    if data.draw(st.integers(0, 5)):
        holder[key] = data.draw(st.sampled_from(ODD))
    else:
        del holder[key]
    try:
        net = reloaded(path, description, tensors)
    except ValueError:
        return
    try:
        assert len(flat(net(torch.rand(2, 3, 8, 8)))) == 2
    except ValueError as error:  # The file is sound, but not for this machine or this input.
        assert re.search(EXPECTED_AT_RUN_TIME, str(error)), error  # noqa: PT017


@pytest.mark.parametrize("as_released", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, t: d.update(nodes=[]), "0 nodes"),
        (lambda d, t: d.update(nodes=d["nodes"] * 3000), "16,384"),
        (lambda d, t: d["nodes"][0]["options"].update(stride=[0, 0]), "stride"),
        (lambda d, t: d["nodes"][1].update(inputs=["0", "0"]), "2 inputs"),
        (lambda d, t: t.update({"encoder.calibration": torch.tensor([-1.0, -1])}), "calibration"),
        (lambda d, t: t.update({"encoder.calibration": torch.tensor([-1.0, -1, 0, 0])}), "calibration"),
        (lambda d, t: t.update({"encoder.calibration": torch.tensor([-5.0, 0, 0])}), "calibration"),
        (lambda d, t: t.update({"layers.0/bias": t.pop("layers.0.bias")}), "tensors"),
        (lambda d, t: t.update({"lbyers.0.bias": t.pop("layers.0.bias")}), "tensors"),
        (lambda d, t: t.update({"layers.0.bias": t["layers.0.bias"].int()}), "not floats"),
    ],
)
def test_known_damage(files, change, message, as_released):
    path, originals = files
    description, tensors = copy.deepcopy(originals[0])
    if as_released:
        del description["tensors"], description["input_size"]
    del description["types"]  # As version 4 has none, only the other checks can tell.
    change(description, tensors)
    with pytest.raises(ValueError, match=message):
        reloaded(path, description, tensors)


def test_weights_that_are_not_finite_leave_the_good_file(net, images, tmp_path):
    expected = net(images)
    save(net, tmp_path / "net")
    net.layers[0].weight.data[0] = torch.nan
    with pytest.raises(ValueError, match=r"layers\.0\.weight.*NaN"):
        save(net, tmp_path / "net")
    assert load(tmp_path / "net")(images).equal(expected)


@pytest.mark.parametrize("outputs", [10, 3])
def test_class_names_end_with_their_layer(outputs, tmp_path):
    net = models.pretrained("cifar10")
    assert len(copy.deepcopy(net).classes) == 10
    net.layers[-1] = nn.Linear(net.layers[-1].in_features, outputs)
    assert net.classes is None
    save(net, tmp_path / "net")
    assert load(tmp_path / "net").classes is None
    net.classes = list("abcdefghij"[:outputs])
    save(net, tmp_path / "net")
    assert load(tmp_path / "net").classes == net.classes == list("abcdefghij"[:outputs])
