"""Trained networks, the paper's VGGs, and loaders for its authors' checkpoints."""

from .shipped import pretrained
from .vggs import load_authors_ann, load_authors_snn, vgg

__all__ = ["load_authors_ann", "load_authors_snn", "pretrained", "vgg"]
