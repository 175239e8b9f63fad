"""The paper's VGG networks, and loaders for its authors' checkpoints."""

from .checkpoints import load_authors_ann, load_authors_snn
from .vggs import vgg

__all__ = ["load_authors_ann", "load_authors_snn", "vgg"]
