"""What `fit` lets the held-out images decide."""

import json

import pytest
import torch
from PIL import Image
from torch import nn

import dct_encode
from dct_encode import QCFS
from dct_encode.network.module import config_of
from dct_encode.training.choices import prefers_fixed_gains, survives_mirroring


def arrows(count, second):
    """Arrows to the right, and the `second` function of that, at random places on noise."""
    arrow = torch.zeros(7, 7)
    arrow[3] = 1
    for row in range(7):
        arrow[row, 6 - abs(row - 3)] = 1
    images, labels = 0.3 * torch.rand(count, 1, 14, 14), torch.arange(count) % 2
    for image, label, (top, left) in zip(images, labels, torch.randint(8, (count, 2)).tolist(), strict=True):
        image[0, top : top + 7, left : left + 7] += 0.7 * (second(arrow) if label else arrow)
    return images, labels


def small(channels):
    layers = [nn.Conv2d(channels, 16, 5), nn.BatchNorm2d(16), QCFS(), nn.Conv2d(16, 16, 3), nn.BatchNorm2d(16), QCFS()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(16, 2))


def choices_in(folder):
    lines = map(json.loads, (folder / "metrics.jsonl").read_text().splitlines())
    return {key: line[key] for line in lines for key in ("mirror", "whiten") if key in line}


def test_left_and_right_are_not_mirrored(tmp_path):
    net = dct_encode.fit(arrows(500, torch.fliplr), epochs=10, model=small(1), checkpoints=tmp_path, progress=False)
    assert choices_in(tmp_path) == {"mirror": False, "whiten": "auto"}
    assert dct_encode.evaluate(net, arrows(200, torch.fliplr)) > 0.7


def test_what_survives_mirroring_is_mirrored(tmp_path):
    images, labels = arrows(500, torch.t)
    images[::4] = images[::4].flip(-1)
    dct_encode.fit((images, labels), epochs=10, model=small(1), whiten="auto", checkpoints=tmp_path, progress=False)
    assert choices_in(tmp_path) == {"mirror": True}


@pytest.mark.parametrize("units", ["one band", "large values", "bytes"])
def test_classes_that_differ_in_brightness_get_fixed_gains(units, tmp_path):
    def draw(count):
        labels = torch.arange(count) % 2
        if units == "bytes":
            return (torch.randint(120, (count, 3, 8, 8)) + 60 * labels[:, None, None, None]).byte(), labels
        images = torch.rand(count, 4, 8, 8) - 0.5
        images[:, 2] += 0.5 * labels[:, None, None]
        return images * 300 + 1000 if units == "large values" else images, labels

    data = draw(300)
    net = dct_encode.fit(data, epochs=10, model=small(data[0].shape[1]), checkpoints=tmp_path, progress=False)
    assert choices_in(tmp_path)["whiten"] is True
    assert dct_encode.evaluate(net, draw(100)) > 0.95


def test_mirroring_waits_while_two_classes_are_mixed_up():
    labels = torch.arange(900) % 3
    sure = torch.eye(3)[labels]
    mixed_up = torch.tensor([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])[labels] + 0.1 * torch.rand(900, 3)
    assert survives_mirroring(sure, sure, labels, is_late=False) is True
    assert survives_mirroring(sure, sure[:, [1, 0, 2]], labels, is_late=True) is False
    assert survives_mirroring(mixed_up, mixed_up, labels, is_late=False) is None
    assert survives_mirroring(torch.rand(900, 3), torch.rand(900, 3), labels, is_late=True) is None


def test_a_small_lead_does_not_cost_the_robust_whitening():
    ranks = torch.arange(2000)
    assert not prefers_fixed_gains(auto=ranks < 1000, fixed=ranks < 1100)
    assert prefers_fixed_gains(auto=ranks < 1800, fixed=ranks < 1990)


@pytest.mark.parametrize(("size", "kept"), [((96, 16), (16, 96)), ((100, 400), (128, 32)), ((200, 200), (64, 64))])
def test_pictures_keep_their_aspect_ratio(size, kept, tmp_path):
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        for index in range(2):
            Image.effect_noise(size, 50).save(tmp_path / name / f"{index}.png")
    assert config_of(dct_encode.fit(tmp_path, epochs=1, progress=False)).preprocessing.shape == (3, *kept)
