import pytest
import torch
from PIL import Image
from torchvision.datasets import ImageFolder

import dct_encode
from dct_encode import models


@pytest.fixture
def folder(photos, tmp_path):
    """Patches of two photographs, in several sizes."""
    for index in range(0, len(photos), 2):
        path = tmp_path / ["temple", "flower"][2 * index // len(photos)] / f"{index}.png"
        path.parent.mkdir(exist_ok=True)
        Image.fromarray((photos[index] * 255).byte().permute(1, 2, 0).numpy()).resize((40 + index, 50)).save(path)
    return ImageFolder(tmp_path)


def test_a_new_head_learns_a_folder_and_nothing_else_changes(folder, photos):
    net = models.pretrained("cifar100", classes=folder.classes)
    before = [parameter.clone() for parameter in net.parameters()]
    (loss,) = dct_encode.finetune(net, folder, head_only=True, progress=False)
    assert loss < 0.3
    assert [old.equal(new) for old, new in zip(before, net.parameters(), strict=True)][-3:] == [True, False, False]
    unseen = torch.arange(1, len(photos), 2)
    assert dct_encode.evaluate(net, (photos[unseen] * 2 - 1, 1 - 2 * unseen // len(photos))) > 0.85


@pytest.mark.parametrize("classes", ["cat", ["cat"], ["cat", "cat"], {"cat", "dog"}, 5])
def test_classes_are_a_list_of_different_names(classes):
    with pytest.raises(ValueError, match="classes must list"):
        models.pretrained("cifar10", classes=classes)


def test_options_for_the_other_layers_are_refused(net, images):
    with pytest.raises(ValueError, match="Leave out every_step"):
        dct_encode.finetune(net, (images, torch.arange(24) % 4), head_only=True, every_step=True)
