"""A hook for mkdocs: run the tutorial notebooks, and add them to the manual with their outputs."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import nbformat
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbconvert import MarkdownExporter

NOTEBOOKS = sorted((Path(__file__).parents[2] / "examples").glob("*.ipynb"))


def executed(path: Path) -> nbformat.NotebookNode:
    """The notebook after a run in an empty folder. An exception or a warning in a cell is an error."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900).execute(cwd=folder)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                raise RuntimeError(f"{path.name} warns in this cell:\n{cell.source}\n{output.text}")
    return notebook


def on_files(files: Files, config: Any) -> Files:
    """Add a page for each notebook, and its plots."""
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_notebook_node(executed(path), {"unique_key": path.stem})
        files.append(File.generated(config, f"{path.stem}.md", content=text))
        for name, picture in resources["outputs"].items():
            files.append(File.generated(config, name, content=picture))
    return files
