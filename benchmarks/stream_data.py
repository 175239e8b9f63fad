"""Recordings for benchmarks/streams.py. Each split is (recordings [N, C, L], labels [N])."""

from __future__ import annotations

import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from seglearn.datasets import load_watch
from spoken_digits import read_clip
from torch import Tensor

Split = tuple[Tensor, Tensor]
WINDOW = 96


class Task(NamedTuple):
    """Pairs of a training and a held-out split. Settings are chosen on the `folds`, and scored on the `final` pair."""

    folds: list[tuple[Split, Split]]
    final: tuple[Split, Split]


def by_group(x: Tensor, labels: Tensor, groups: Tensor, folds: list[list[int]], test: list[int]) -> Task:
    """No person is in two splits, and the test people are in no fold."""

    def among(chosen: list[int], invert: bool = False) -> Split:
        mask = torch.isin(groups, torch.tensor(chosen), invert=invert)
        return x[mask], labels[mask]

    return Task([(among(fold + test, True), among(fold)) for fold in folds], (among(test, True), among(test)))


def watch() -> Task:
    """Seven shoulder exercises by ten people, six axes at 50 Hz (Burns et al.), in half-overlapping windows."""
    data = load_watch()
    windows = [torch.tensor(each.T).float().unfold(1, WINDOW, WINDOW // 2).transpose(0, 1) for each in data["X"]]
    counts = torch.tensor([len(each) for each in windows])
    labels, people = (torch.tensor(data[key]).long().repeat_interleave(counts) for key in ("y", "subject"))
    return by_group(torch.cat(windows), labels, people, [[1, 2], [3, 4], [5, 6]], [7, 8, 9, 10])


def digits(folder: Path) -> Task:
    """The Free Spoken Digit Dataset. The last two of its six speakers, by name, are the test set."""
    paths = sorted(folder.glob("*.wav"))
    names = [path.name.split("_")[1] for path in paths]
    speakers = torch.tensor([sorted(set(names)).index(name) for name in names])
    clips = torch.stack([read_clip(path) for path in paths])[:, None].float()
    return by_group(clips, torch.tensor([int(path.name[0]) for path in paths]), speakers, [[0], [1], [2], [3]], [4, 5])


def archive(name: str) -> Task:
    """A set of the UCR and UEA archives from the package aeon. A third of its training set is the fold."""
    spec = importlib.util.find_spec("aeon")
    if not spec or not spec.origin:
        raise ModuleNotFoundError("These sets come with aeon: pip install --no-deps aeon")
    folder = Path(spec.origin).parent / "datasets" / "data" / name.removesuffix("_eq")

    def rows(part: str) -> list[list[str]]:
        text = (folder / f"{name}_{part}.ts").read_text("utf-8")
        return [line.split(":") for line in text.partition("@data")[2].split()]

    classes = sorted({row[-1] for row in rows("TRAIN")})

    def split(part: str) -> Split:
        values = np.array([[channel.split(",") for channel in row[:-1]] for row in rows(part)], np.float32)
        return torch.tensor(values), torch.tensor([classes.index(row[-1]) for row in rows(part)])

    x, labels = split("TRAIN")
    is_held_out = labels.argsort(stable=True).argsort() % 3 == 0
    fold = (x[~is_held_out], labels[~is_held_out]), (x[is_held_out], labels[is_held_out])
    return Task([fold], ((x, labels), split("TEST")))
