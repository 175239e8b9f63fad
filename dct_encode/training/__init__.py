"""Loops and losses."""

from .evaluation import evaluate
from .finetuning import finetune

__all__ = ["evaluate", "finetune"]
