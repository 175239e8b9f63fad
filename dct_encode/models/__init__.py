"""Trained networks, the paper's VGGs, and loaders for its authors' checkpoints."""

from .checkpoints import load_authors_ann, load_authors_snn
from .shipped import pretrained
from .vggs import vgg

__all__ = ["load_authors_ann", "load_authors_snn", "pretrained", "vgg"]
