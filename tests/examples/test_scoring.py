"""Measuring in parts gives what one pass gives, and goes on where it was stopped."""

import pytest
import torch
from torch import nn

import dct_encode
from common.data import Split, to_signed
from common.paper.scoring import scores
from common.training import Run

BATCH_SIZE = 8


@pytest.fixture
def model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(12, 3))


@pytest.fixture
def images():
    generator = torch.Generator().manual_seed(0)
    pixels = torch.randint(256, (250, 3, 2, 2), dtype=torch.uint8, generator=generator)
    return Split(pixels, torch.randint(3, (250,), generator=generator))


def in_one_pass(model, images):
    return [dct_encode.evaluate(model, images.batches(BATCH_SIZE), progress=False)]


def in_parts(folder, model, images, seen, stop_after=1000):
    """Notes the size of each batch in `seen`."""

    def score(batches):
        if sum(seen) >= stop_after:
            raise KeyboardInterrupt
        seen.extend(len(labels) for _, labels in batches)
        return [dct_encode.evaluate(model, batches, progress=False)]

    return scores(Run(folder, {}), "a stage", model, images, score, batch_size=BATCH_SIZE, scale=to_signed)


def test_a_stopped_measurement_goes_on_with_the_same_batches(tmp_path, model, images):
    seen = []
    with pytest.raises(KeyboardInterrupt):
        in_parts(tmp_path, model, images, seen, stop_after=1)
    assert 0 < sum(seen) < len(images)
    for _ in range(2):
        assert in_parts(tmp_path, model, images, seen) == pytest.approx(in_one_pass(model, images))
        assert seen == [BATCH_SIZE] * 31 + [2]


@pytest.mark.parametrize("changed", ["weights", "pixels", "labels"])
def test_counts_of_other_weights_or_images_are_not_taken_up(tmp_path, model, images, changed):
    before = in_parts(tmp_path, model, images, [])
    values = {"weights": model[1].weight.data, "pixels": images.pixels, "labels": images.labels}[changed]
    values.copy_(values.flip(0))
    after = in_parts(tmp_path, model, images, [])
    assert after == pytest.approx(in_one_pass(model, images))
    assert after != before
