"""Folds, by scikit-learn's conventions for splitting."""

import warnings
from typing import Any

import numpy as np


def fold_counts(
    splits: Any, weights: np.ndarray, classes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """How often each fold trains on each row, and holds it out. A fold that lacks one of the `classes` would
    have no minimiser, and one of no weight has nothing to say, so both are left out."""
    rows = np.arange(len(weights))
    counts = np.array([[np.bincount(rows[part], minlength=len(rows)) for part in split] for split in splits])
    counts = counts[np.all(counts @ weights > 0, axis=1)] if len(counts) else counts
    if not len(counts):
        raise ValueError("cv must give a fold with weight in both its training and its held-out samples")
    if classes is not None:
        lacking = np.array(
            [set(classes[weights > 0]) > set(classes[train * weights > 0]) for train, _ in counts]
        )
        message = (
            f"In {lacking.sum()} of the {len(counts)} folds of cv, a class has no training sample. "
            "Use a stratified or a shuffled splitter, or merge rare classes."
        )
        if lacking.all():
            raise ValueError(message)
        if lacking.any():
            warnings.warn(f"{message} Those folds are left out.", stacklevel=3)
        counts = counts[~lacking]
    return counts[:, 0], counts[:, 1]
