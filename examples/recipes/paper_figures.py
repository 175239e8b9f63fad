"""The paper's inference figures, drawn from a record of reproduce.py, beside the numbers that the paper gives.

python examples/recipes/paper_figures.py examples/records/vgg9-cifar10.json
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

from matplotlib import pyplot as plt
from matplotlib.axes import Axes

Record = dict[str, Any]
CYCLE = 16
# The paper's accuracies, by preset. The VGG9's for fewer steps and frequencies are from the text of its section 4.
PAPER_BY_STEPS = {
    "vgg5-cifar10": {48: 83.5},
    "vgg9-cifar10": {32: 88.6, 48: 89.94},
    "vgg11-cifar100": {48: 68.3},
    "vgg13-tinyimagenet": {48: 51.45},
}
PAPER_BY_FREQUENCIES = {"vgg9-cifar10": {4: 73.9, 16: 88.6}}
BREAK_EVEN = 5.1  # Additions that cost as much as a multiply-accumulate.


def beside(axis: Axes, paper: dict[int, float] | None) -> None:
    """Mark the paper's numbers, if it has any."""
    if paper:
        axis.plot(list(paper), list(paper.values()), "k*", markersize=10, label="the paper's")
    axis.set(ylabel="test accuracy (%)", ylim=(0, 100))
    axis.grid(alpha=0.3)
    axis.legend(loc="center left", fontsize=8)


def by_steps(axis: Axes, record: Record) -> None:
    """One network, read out after each step."""
    axis.plot(range(1, record["steps"] + 1), [100 * each for each in record["accuracy_per_step"]], label="ours")
    axis.set_xlabel("steps")
    beside(axis, PAPER_BY_STEPS.get(record["preset"]))


def by_frequencies(axis: Axes, record: Record) -> None:
    """The paper does not say whether the steps without a frequency still run, so both readings are drawn."""
    stopped = [100 * each for each in record["accuracy_per_step"][CYCLE : 2 * CYCLE]]
    axis.plot(range(1, len(stopped) + 1), stopped, label="ours, stopping after them")
    kept = record["second_cycle"]["accuracy"]
    axis.plot(list(map(int, kept)), [100 * each for each in kept.values()], "o-", label="ours, running all 32 steps")
    axis.set_xlabel("frequencies in the second cycle")
    beside(axis, PAPER_BY_FREQUENCIES.get(record["preset"]))


def by_layers(axis: Axes, record: Record) -> None:
    """The hidden layers, under the paper's names: C for a convolution and FC for a linear layer."""
    for prefix, short in (("features", "C"), ("classifier", "FC")):
        rates = [rate for name, rate in record["spike_rates"].items() if name.startswith(prefix)]
        axis.bar([f"{short}{index}" for index in range(1, len(rates) + 1)], rates, color="C0")
    axis.axhline(BREAK_EVEN, color="black", linestyle="--", label="the paper's break-even with an ANN")
    axis.set(ylabel=f"spikes per neuron in {record['steps']} steps")
    axis.margins(y=0.2)
    axis.tick_params("x", labelsize=8)  # So that the VGG13's twelve names fit.
    axis.legend(loc="upper right", fontsize=8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("record", type=Path, help="named after its preset")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="the folder for the picture")
    args = parser.parse_args()
    record = json.loads(args.record.read_bytes()) | {"preset": args.record.stem}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for draw, axis in zip((by_steps, by_frequencies, by_layers), axes, strict=True):
        draw(axis, record)
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / f"{args.record.stem}.png", dpi=100)


if __name__ == "__main__":
    main()
