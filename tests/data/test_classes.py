"""Labels are matched to outputs by name."""

import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, Subset
from torchvision.datasets import ImageFolder

import dct_encode
from dct_encode import QCFS, analysis, evaluate, finetune, models

COLOURS = {"red": (255, 0, 0), "green": (0, 255, 0), "blue": (0, 0, 255)}


def folder(root, names, colours=None, count=2):
    for name, colour in zip(names, colours or names, strict=True):
        (root / name).mkdir(parents=True)
        for index in range(count):
            Image.new("RGB", (4, 4), COLOURS[colour]).save(root / name / f"{index}.png")
    return root


@pytest.fixture
def net():
    """Answers with the brightest channel."""
    ann = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(3, 3, bias=False))
    ann[2].weight.data = torch.eye(3)
    net = dct_encode.convert(ann, torch.rand(64, 3, 4, 4))
    net.classes = list(COLOURS)
    return net


def test_any_order_and_any_part_of_the_classes(net, tmp_path):
    whole, part = folder(tmp_path / "a", COLOURS), folder(tmp_path / "b", ["red", "blue"])
    joined = ImageFolder(part) + ImageFolder(whole)
    named = [(path, path.parent.name) for path in whole.glob("*/*")]
    for data in (whole, part, joined, DataLoader(Subset(joined + ImageFolder(part), range(13)), 5), named):
        assert evaluate(net, data) == analysis.accuracy_per_step(net, data)[-1] == 1


def test_without_a_shared_name_the_index_serves_and_finetuning_adopts_the_names(net, tmp_path):
    codes = folder(tmp_path, ["n01", "n02", "n03"], COLOURS)
    assert evaluate(net, codes) == 1
    finetune(net, codes)
    assert net.classify(tmp_path / "n02" / "0.png") == ["n02"]


@pytest.mark.parametrize("names", [["red", "green", "navy"], ["up", "down"], [*COLOURS, "white"]])
def test_any_other_names_are_refused_before_a_weight_changes(net, names, tmp_path):
    data, before = folder(tmp_path, names, ["red"] * len(names)), net.layers[-1].weight.clone()
    for function in (evaluate, finetune):
        with pytest.raises(ValueError, match=r"class '(navy|down|white)'.*pretrained\(name, classes="):
            function(net, data)
    assert net.layers[-1].weight.equal(before)
    assert evaluate(net, ImageFolder(data, target_transform=lambda label: 0)) == 1


class Numbered(ImageFolder):
    def find_classes(self, directory):
        names, _ = super().find_classes(directory)
        return names, {name: int(name) for name in names}


def test_fit_names_its_outputs_as_the_data_numbers_them(tmp_path):
    layers = [nn.Conv2d(3, 4, 1), QCFS(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3)]
    options = {"model": nn.Sequential(*layers), "epochs": 1, "whiten": True, "progress": False}
    numbered = Numbered(folder(tmp_path / "a", ["2", "10", "1"], COLOURS))
    assert dct_encode.fit(numbered, **options).classes == ["1", "2", "10"]

    first, second = (folder(tmp_path / names[0], names, count=20) for names in (["red", "blue"], ["green", "red"]))
    net = dct_encode.fit(ImageFolder(first) + ImageFolder(second), validation=second, **options | {"epochs": 30})
    assert net.classes == ["blue", "green", "red"]
    assert net.classify(second) == ["green"] * 20 + ["red"] * 20


@pytest.mark.parametrize("names", [["a"], "abc", {"a", "b", "c"}, list("abcd")])
def test_there_must_be_a_name_for_each_output(net, names):
    with pytest.raises(ValueError, match=r"3 outputs|in the order"):
        net.classes = names
    assert net.classes == list(COLOURS)


def test_the_outputs_of_any_last_layer_are_counted():
    net = dct_encode.convert(nn.Sequential(nn.Conv2d(1, 2, 3), nn.Flatten()), torch.rand(30, 1, 4, 4))
    net.classes = list("abcdefgh")
    with pytest.raises(ValueError, match="8 outputs"):
        net.classes = ["a", "b"]
    with pytest.raises(ValueError, match="two or more different"):
        models.pretrained("cifar10", classes=["a", "a"])
