"""A pass over labelled data, as a network takes it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from torch import Tensor, nn
from tqdm.auto import tqdm

from ..network.module import SpikingNetwork, config_of
from ..network.preprocessing import Preprocessing, is_picture
from ..support.batches import Batches, class_names_of, count_batches, device_of, labelled
from ..support.inputs import as_float_tensor


def batches_for(net: nn.Module, batches: Batches, shuffle: bool = False) -> Iterator[tuple[Tensor, Tensor]]:
    """Labelled batches with the images on the network's device. A classifier of one size gets PIL images in it."""
    preprocessing = None
    if isinstance(net, SpikingNetwork):
        _check_class_order(net, batches)
        preprocessing = config_of(net).preprocessing
    return labelled(batches, device_of(net), shuffle, partial(_read_sample, preprocessing))


def with_progress(net: nn.Module, batches: Batches, title: str, progress: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """The same, behind a progress bar."""
    total = count_batches(batches) if progress else None
    yield from tqdm(batches_for(net, batches), title, total, unit="batch", disable=not progress, leave=False)


def _read_sample(preprocessing: Preprocessing | None, image: Any) -> Tensor:
    if preprocessing and preprocessing.one_size and is_picture(image):
        return preprocessing.apply(image)[0]
    return as_float_tensor(image)


def _check_class_order(net: SpikingNetwork, batches: Batches) -> None:
    names = class_names_of(batches)
    own = list(map(str, net.classes or ()))
    if names and own and set(names) <= set(own) and names != own[: len(names)]:
        index = next(index for index, name in enumerate(names) if name != own[index])
        raise ValueError(
            f"In the data, label {index} is '{names[index]}', but the network's output {index} is '{own[index]}'. For "
            "a new last layer, pass classes=dataset.classes. Else give the data set a target_transform that "
            "renumbers its labels."
        )
