"""What is valid NIR, but that an importer gets wrong without a word."""

from __future__ import annotations

from typing import Any

from ..support.checks import advise


def warn_of_importers(nodes: dict[str, Any], edges: list[tuple[str, str]], for_sinabs: bool) -> None:
    """One warning for each finding."""
    types = {type(node).__name__ for node in nodes.values()}
    if "Conv1d" in types:
        advise(
            "Norse's importer leaves out Conv1d nodes without a word. Use snnTorch's, or give the ANN signals "
            "[N, C, L, 1] and Conv2d kernels such as (5, 1)."
        )
    if "Delay" in types:
        advise(
            "The paper's neurons become Delay nodes, which neither snnTorch's nor Norse's importer runs. Use the "
            "calibrated recipe, or set delay = False on each LIF and fine-tune."
        )
    if not _runs_depth_first(edges):
        importer = "Sinabs" if for_sinabs else "Norse"
        advise(f"The graph has branches, which {importer}'s importer runs in the wrong order. Use snnTorch's.")


def _runs_depth_first(edges: list[tuple[str, str]]) -> bool:
    """Whether following each node's first edge as far as it goes, as Norse and Sinabs do, meets no sum too early."""
    order: dict[str, int] = {}
    waiting = ["input"]
    while waiting:
        if (name := waiting.pop()) not in order:
            order[name] = len(order)
            waiting += [target for source, target in reversed(edges) if source == name]
    return all(order[source] < order[target] for source, target in edges)
