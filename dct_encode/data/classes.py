"""Class names, and how they match the data's labels to a network's outputs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Subset


def class_names_of(data: Any) -> dict[int, str]:
    """The name of each label of an `opened` data set, in order. Empty if it has none."""
    while isinstance(data, DataLoader | Subset):
        data = data.dataset
    if getattr(data, "target_transform", None):  # The labels may no longer be those of the names.
        return {}
    names = getattr(data, "classes", None)
    if isinstance(features := getattr(data, "features", None), Mapping):  # Hugging Face's data sets
        names = next((feature.names for feature in features.values() if hasattr(feature, "names")), None)
    if not isinstance(names, list | tuple | np.ndarray):
        return {}
    names = [str(name) for name in names]
    labels = getattr(data, "class_to_idx", None)
    if isinstance(labels, Mapping) and labels.keys() == set(names):
        return dict(sorted((int(label), name) for name, label in labels.items()))
    return dict(enumerate(names))


def outputs_for_labels(names: dict[int, str], classes: Sequence[str] | None) -> dict[int, int]:
    """The network's output for each of the data's labels, where the two numbers differ."""
    if not names or not classes or names == dict(enumerate(classes)):
        return {}
    if len(names) == len(classes) and set(classes).isdisjoint(names.values()):
        return {}
    outputs = {label: output_for(name, classes) for label, name in names.items()}
    return {label: output for label, output in outputs.items() if label != output}


def output_for(name: str, classes: Sequence[str]) -> int:
    """The one output that has this name."""
    if classes.count(name) != 1:
        raise ValueError(
            f"The data has the class '{name}', which is not the name of one of the network's {len(classes)} outputs: "
            f"{classes!s:.120}. Rename it, or leave it out. For other classes, get a new last layer with "
            "models.pretrained(name, classes=[...]), or call fit. To match by index, give the data set a "
            "target_transform that returns each label's output."
        )
    return classes.index(name)


def checked_names(classes: Any) -> list[str]:
    """The names as a new list of text."""
    if not isinstance(classes, Iterable) or isinstance(classes, str | Set | Mapping):
        raise ValueError(f"classes must list the names in the order of the outputs, but got {classes!r:.80}.")
    return [str(name) for name in classes]
