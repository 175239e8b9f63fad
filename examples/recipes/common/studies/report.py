"""A study's results as a table, as data and as a plot."""

from __future__ import annotations

import json
import statistics
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from matplotlib import pyplot as plt

Row = dict[str, Any]


def write(rows: list[Row], stem: Path, x_label: str, minutes: float) -> None:
    """Print the tables, and write `stem` with the endings .md, .json and .png."""
    report = "\n".join(
        [
            "Accuracy (%), as mean ± standard deviation where there are several seeds\n",
            table(rows, lambda r: mean_and_spread(r["accuracy"])),
            "Input / hidden spikes per image\n",
            table(rows, lambda r: f"{r['input']:,.0f} / {r['hidden']:,.0f}"),
            f"{minutes:.1f} minutes\n",
        ]
    )
    print(report)
    Path(f"{stem}.md").write_text(report, encoding="utf-8")
    Path(f"{stem}.json").write_text(json.dumps(rows), encoding="utf-8")
    plot(rows, x_label, Path(f"{stem}.png"))


def mean_and_spread(scores: list[float]) -> str:
    """Mean ± standard deviation, or a lone score as it is."""
    spread = f" ± {statistics.stdev(scores):.1f}" if len(scores) > 1 else ""
    return f"{statistics.mean(scores):.1f}{spread}"


def _spread(row: Row) -> float:
    return statistics.stdev(row["accuracy"]) if len(row["accuracy"]) > 1 else 0


def by_series(rows: list[Row]) -> dict[str, list[Row]]:
    """The rows of each line of the plot."""
    return {row["series"]: [each for each in rows if each["series"] == row["series"]] for row in rows}


def table(rows: list[Row], cell: Callable[[Row], str]) -> str:
    """A Markdown table with a line for each series."""
    groups = by_series(rows)
    columns = [str(each["x"]) for each in next(iter(groups.values()))]
    return markdown(["", *columns], ([name, *map(cell, group)] for name, group in groups.items()))


def markdown(head: list[str], lines: Iterable[list[str]]) -> str:
    """A table of these cells."""
    return "".join(f"| {' | '.join(line)} |\n" for line in (head, ["---"] * len(head), *lines))


def plot(rows: list[Row], x_label: str, path: Path) -> None:
    """Mean accuracy, with the standard deviation over seeds."""
    figure, axis = plt.subplots(figsize=(7, 3.8), layout="constrained")
    for name, group in by_series(rows).items():
        places = [str(each["x"]) for each in group]
        means = [statistics.mean(each["accuracy"]) for each in group]
        joined = "-" if isinstance(group[0]["x"], int) else "none"
        axis.errorbar(places, means, list(map(_spread, group)), label=name, capsize=3, linestyle=joined, marker="o")
    axis.set(title=path.stem.replace("-", ", ", 1), ylabel="test accuracy (%)", xlabel=x_label)
    axis.grid(alpha=0.3)
    figure.legend(loc="outside right upper", fontsize=8)
    figure.savefig(path, dpi=110)
    plt.close(figure)
