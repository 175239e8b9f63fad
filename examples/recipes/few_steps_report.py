"""The table and picture of the results that few_steps.py recorded.

python examples/recipes/few_steps_report.py examples/records/few-steps.jsonl
"""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from collections.abc import Iterable
from itertools import starmap
from pathlib import Path
from statistics import mean
from typing import Any

from matplotlib import pyplot as plt

from common.studies.report import markdown, mean_and_spread

Result = dict[str, Any]
HEAD = ["input", "gain", "seeds", "after step 1", "after all steps", "input spikes"]


def grouped(results: Iterable[Result], *keys: str) -> dict[tuple[Any, ...], list[Result]]:
    """By their values of `keys`, in sorted order."""
    groups = defaultdict(list)
    for result in results:
        groups[tuple(result[key] for key in keys)].append(result)
    return dict(sorted(groups.items()))


def last(results: list[Result], split: str) -> float:
    """The mean accuracy after the last step."""
    return mean(each[split][-1] for each in results)


def rows(results: list[Result]) -> dict[str, list[Result]]:
    """Each input's seeds, at the gain that did best on the validation images; and our default, untuned."""
    chosen = {}
    for (name,), runs in grouped(results, "encoder").items():
        gains = grouped(runs, "gain")
        # Gains are compared on the first seed, as only the best one is run again.
        chosen[name] = max(gains.values(), key=lambda seeds: seeds[0]["validation"][-1])
        if name == "whitened" and (1,) in gains:
            chosen["whiten=True"] = gains[1,]
    return chosen


def accuracy(seeds: list[Result]) -> str:
    """On the test images after the last step."""
    return mean_and_spread([each["test"][-1] for each in seeds])


def details(name: str, seeds: list[Result]) -> list[str]:
    """A line of one setting's table."""
    first = mean(each["test"][0] for each in seeds)
    spikes = mean(each["input_spikes"] for each in seeds)
    counted = "" if name.startswith("analog") else f"{spikes:,.0f}"
    return [name, f"{seeds[0]['gain']:g}", str(len(seeds)), f"{first:.1f}", accuracy(seeds), counted]


def summary(seeds: list[Result] | None) -> str:
    """A cell of the table of all settings: the accuracy, and the gain unless it is 1."""
    return accuracy(seeds) + f" ({seeds[0]['gain']:g})" * (seeds[0]["gain"] != 1) if seeds else ""


def robustness_table(results: list[Result]) -> str:
    """A row for each input that was tested under corruptions, and another for it behind the Wiener filter."""
    lines = []
    for key, suffix in (("robustness", ""), ("filtered", ", filtered")):
        for (name, gain), seeds in grouped((each for each in results if key in each), "encoder", "gain").items():
            columns = list(seeds[0][key])
            cells = [mean_and_spread([each[key][column] for each in seeds]) for column in columns]
            lines.append([name + f" ({gain:g})" * (gain != 1) + suffix, *cells])
    return markdown(["input", *columns], lines) if lines else ""


def plot(results: list[Result], title: str, path: Path) -> None:
    """Accuracy against input spikes, with a point for each gain. Analog input has no spikes, and is a line."""
    figure, axis = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    for index, ((name,), runs) in enumerate(grouped(results, "encoder").items()):
        gains = grouped(runs, "gain").values()
        spikes = [seeds[0]["input_spikes"] for seeds in gains]
        scores = [last(seeds, "test") for seeds in gains]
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
    settings = {}
    for (data, epochs, steps), runs in grouped(latest, "data", "epochs", "steps").items():
        title = f"{data}, {steps} step{'s' * (steps > 1)}, {epochs} epochs"
        settings[title] = rows(runs)
        print(title, markdown(HEAD, starmap(details, settings[title].items())), sep="\n\n")
        print(robustness_table(runs))
        plot(runs, title, args.out / f"{data}-{steps}-{epochs}.png")
    names = sorted({name for each in settings.values() for name in each})
    lines = ([title, *(summary(each.get(name)) for name in names)] for title, each in settings.items())
    print(markdown(["", *names], lines))


if __name__ == "__main__":
    main()
