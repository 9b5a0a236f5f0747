"""The choice of alpha, with scikit-learn's conventions for splitting."""

import warnings
from typing import Any

import numpy as np

from ..._validation import CrossValidation, validate
from ...losses._linear import LinearLoss

_DECADES = 3  # of the default grid, which so suits columns whose scales differ by up to `_SPREAD`
_SPREAD = 100
_DEEPENINGS = 2
_FALLING = 0.01  # A score that fell by this share of itself over the grid's last quarter may fall further.
# On separable classes the score falls for ever, and each fit is slower than the last. Below this share of the
# empty model's score, no held-out row is left to gain.
_SEPARATED = 0.05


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


def tuned(
    loss: LinearLoss, alphas: Any, g: Any, folds: Any, scales: np.ndarray, classifies: bool
) -> CrossValidation:
    """A column enters the model at a weight in proportion to its scale, so the default grid spans those
    too."""
    if alphas is not None:
        return validate(loss, np.sort(np.asarray(alphas, float))[::-1], g, folds)
    spread = scales.max() / scales.min() if len(scales) else 1
    for extra in range(_DEEPENINGS + 1):
        found = validate(
            loss, None, g, folds, deeper=(spread > _SPREAD) * np.log10(spread) + _DECADES * extra
        )
        scores, errors = np.asarray(found.mean_score), np.asarray(found.standard_error)
        fall = scores[-len(scores) // 4] - scores[-1]
        is_perfect = fall < _FALLING**4 * (scores[0] - scores[-1]) or (
            classifies and scores[-1] < _SEPARATED * scores[0]
        )
        if found.best_lambda > found.lambdas[-1] or is_perfect or not fall > _FALLING * abs(scores[-1]):
            return found
        if not fall > errors[-1]:  # A deeper grid would only follow the noise of the folds.
            break
    warnings.warn(
        "The least alpha of the grid was the best. Try smaller ones, or standardize=True.", stacklevel=3
    )
    return found
