"""The table and picture of the results that few_steps.py recorded.

python examples/few_steps_report.py examples/records/few-steps.jsonl
"""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from matplotlib import pyplot as plt

Result = dict[str, Any]


def grouped(results: Iterable[Result], *keys: str) -> dict[tuple[Any, ...], list[Result]]:
    """By their values of `keys`, in sorted order."""
    groups = defaultdict(list)
    for result in results:
        groups[tuple(result[key] for key in keys)].append(result)
    return dict(sorted(groups.items()))


def last(results: list[Result], split: str) -> float:
    """The mean accuracy after the last step."""
    return mean(each[split][-1] for each in results)


def line(results: list[Result]) -> str:
    """One encoder's row, at the gain that did best on the validation images."""
    seeds = max(grouped(results, "gain").values(), key=lambda seeds: last(seeds, "validation"))
    spread = f" ± {stdev(each['test'][-1] for each in seeds):.1f}" if len(seeds) > 1 else ""
    first, spikes = mean(each["test"][0] for each in seeds), mean(each["input_spikes"] for each in seeds)
    name, gain = seeds[0]["encoder"], seeds[0]["gain"]
    counted = "" if name.startswith("analog") else f"{spikes:,.0f}"
    return f"| {name} | {gain:g} | {len(seeds)} | {first:.1f} | {last(seeds, 'test'):.1f}{spread} | {counted} |"


def plot(results: list[Result], title: str, path: Path) -> None:
    """Accuracy against input spikes, with a point for each gain. Analog input has no spikes, and is a line."""
    figure, axis = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for index, ((name,), runs) in enumerate(grouped(results, "encoder").items()):
        gains = grouped(runs, "gain").values()
        spikes, scores = [seeds[0]["input_spikes"] for seeds in gains], [last(seeds, "test") for seeds in gains]
        if name.startswith("analog"):
            axis.axhline(max(scores), color=f"C{index}", linestyle="--", label=name)
        else:
            axis.plot(spikes, scores, "o-", color=f"C{index}", label=name)
    axis.set(title=title, xlabel="input spikes per image", ylabel="test accuracy (%)")
    axis.set_xlim(left=0)
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("record", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/few-steps"), help="the folder for the pictures")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    results = map(json.loads, filter(str.strip, args.record.read_text(encoding="utf-8-sig").splitlines()))
    latest = [runs[-1] for runs in grouped(results, "data", "steps", "epochs", "encoder", "gain", "seed").values()]
    for (data, steps, epochs), runs in grouped(latest, "data", "steps", "epochs").items():
        print(title := f"{data}, {steps} steps, {epochs} epochs")
        print("\n| input | gain | seeds | after step 1 | after all steps | input spikes |\n" + "| --- " * 6 + "|")
        print(*map(line, grouped(runs, "encoder").values()), "", sep="\n")
        plot(runs, title, args.out / f"{data}-{steps}-{epochs}.png")


if __name__ == "__main__":
    main()
