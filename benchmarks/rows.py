"""Rows of the table, each with its target."""

from __future__ import annotations

Row = tuple[str, str, str, str, str]


def at_least(work: str, ours: float, peer: str, theirs: float, target: float | None) -> Row:
    """A row for a speed-up."""
    ratio = theirs / ours
    return (
        work,
        f"{ours:.3g} ms",
        f"{peer}: {theirs:.4g} ms",
        f"{ratio:.3g}x as fast",
        verdict(f"≥ {target}x", ratio >= target) if target else "",
    )


def at_most(work: str, ours: float, peer: str, theirs: float, target: float | None, unit: str = "ms") -> Row:
    """A row for a cost as a multiple of another."""
    ratio = ours / theirs
    return (
        work,
        f"{ours:.4g} {unit}",
        f"{peer}: {theirs:.4g} {unit}",
        f"{ratio:.2f}x",
        verdict(f"≤ {target}x", ratio <= target) if target else "",
    )


def verdict(target: str, met: bool) -> str:
    """The last cell of a row."""
    return f"{target}, {'met' if met else 'MISSED'}"
