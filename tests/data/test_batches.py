import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset
from torchvision.datasets import FakeData

from dct_encode import LIF, DCTEncoder, analysis, balance_thresholds, convert, evaluate, finetune


class Stream(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


class Indexed:
    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index], self.y[index]


FORMS = {
    "dataset": TensorDataset,
    "subset": lambda x, y: Subset(TensorDataset(x, y[:, None]), range(len(x))),
    "samples": lambda x, y: list(zip(x, y.tolist(), strict=True)),
    "streamed samples": lambda x, y: Stream(list(zip(x, y, strict=True))),
    "streamed batches": lambda x, y: Stream(list(zip(x.split(7), y.split(7), strict=True))),
    "any indexed object": Indexed,
    "a loader's batch": lambda x, y: [x, y],
    "dicts": lambda x, y: DataLoader([{"image": a, "label": b, "id": 0} for a, b in zip(x, y, strict=True)], 16),
    "one dict": lambda x, y: {"table": x, "targets": y},
    "column of labels": lambda x, y: (x, y[:, None]),
    "numpy": lambda x, y: (x.numpy(), y.numpy().astype(np.int32)),
    "float labels": lambda x, y: [(x, y.float())],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_function_takes_every_form(form):
    ann, x, y = nn.Sequential(nn.Linear(6, 9), nn.ReLU(), nn.Linear(9, 3)), torch.randn(40, 6), torch.randint(3, (40,))
    data, net = FORMS[form](x, y), convert(ann, x)
    assert convert(ann, data)(x).equal(net(x))
    assert DCTEncoder(4).calibrate(data).thresholds == DCTEncoder(4).calibrate(x).thresholds
    assert evaluate(net, data) == analysis.accuracy_per_step(net, data)[-1] == (net(x).argmax(1) == y).sum().item() / 40
    assert analysis.energy(net, data).ratio == pytest.approx(analysis.energy(net, x).ratio)
    assert finetune(net, data, lr=0)[0] == pytest.approx(nn.functional.cross_entropy(net(x), y).item(), 1e-5)
    own = nn.Sequential(ann[0], LIF())
    assert balance_thresholds(own, data) == balance_thresholds(own, x)


def test_a_dataset_of_pictures():
    ann = nn.Sequential(nn.Flatten(), nn.Linear(48, 10))
    assert convert(ann, FakeData(5, (3, 4, 4)))(torch.rand(2, 3, 4, 4)).shape == (2, 10)


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        (None, TypeError, "DataLoader.*None"),
        ("data/cifar", FileNotFoundError, "no folder at data/cifar"),
        ([{"left": torch.ones(2, 3), "right": torch.ones(2, 3)}], ValueError, "'left', 'right'"),
        ([{"x": torch.ones(2, 3), "y": 0, "label": 0}], ValueError, "Cannot tell"),
        ([(torch.ones(3), 0), (torch.ones(4), 0)], ValueError, "differ in size"),
    ],
)
def test_unusable_data(batches, error, message):
    for function in (convert, evaluate):
        with pytest.raises(error, match=message):
            function(nn.Linear(3, 2), batches)


@pytest.mark.parametrize("form", ["dataset", "samples", "any indexed object", "numpy", "one dict", "a loader's batch"])
def test_finetuning_shuffles_samples_into_batches(form):
    seen, net = [], nn.Sequential(nn.Linear(1, 2), nn.BatchNorm1d(2))
    net.register_forward_pre_hook(lambda module, inputs: seen.append(inputs[0].flatten()))
    finetune(net, FORMS[form](torch.arange(97.0)[:, None], torch.zeros(97)), schedule="one-cycle")
    assert list(map(len, seen)) == [32, 32, 33]
    assert torch.cat(seen).tolist() != sorted(torch.cat(seen).tolist()) == list(range(97))


def test_a_tuple_of_two_is_a_pair_whatever_the_targets_look_like():
    ann, x = nn.Sequential(nn.Linear(6, 9), nn.ReLU(), nn.Linear(9, 6)), torch.randn(40, 6)
    assert convert(ann, (x, 100 * x))(x).equal(convert(ann, x)(x))


def test_reading_data_leaves_torchs_generator_alone():
    data, net = TensorDataset(torch.rand(5, 2), torch.zeros(5)), nn.Linear(2, 2)
    before = torch.get_rng_state()
    evaluate(net, data)
    assert torch.get_rng_state().equal(before)
