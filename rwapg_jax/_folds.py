"""The rows of each fold, from a count, labels or masks."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from ._jax import checks
from ._jax.labels import in_order, index_of, row_labels
from ._jax.struct import is_concrete
from ._jax.tables import encode_labels
from .losses._linear import LinearLoss


def _dealt(loss: LinearLoss, count: int) -> Any:
    """A fold for each row, dealt in turn: class by class if there are classes, and rows of weight 0 last."""
    xp: Any = np if is_concrete((loss.target, loss.weight)) else jnp
    target = xp.asarray(loss.target)
    classes = (target > 0.5) if target.ndim == 1 else target.argmax(axis=1)
    keys = classes * (not loss.measured_target) + (
        0
        if loss.weight is None
        else target.size * (xp.asarray(loss.weight).reshape(len(target), -1) == 0).all(axis=1)
    )
    return xp.argsort(xp.argsort(keys, stable=True)) % count


def fold_masks(loss: LinearLoss, folds: Any) -> tuple[Any, Any]:
    """How often each fold trains on each row, and how often it holds it out."""
    rows = len(loss.target)
    if isinstance(folds, tuple) and len(folds) == 2 and np.ndim(folds[0]) == 2:
        train, test = (checks.as_floats(part, "folds") for part in folds)
    else:
        if isinstance(folds, numbers.Number):
            if checks.count(folds, "folds", 2) > rows:
                raise ValueError(f"folds must be at most the number of samples, {rows}; got {folds}")
            test = _dealt(loss, folds)[None] == np.arange(folds)[:, None]  # type: ignore[arg-type, call-overload]
        else:
            coded = encode_labels(folds, "folds")
            test = checks.as_floats(folds, "folds") if coded is None else coded[0]
            if index_of(loss) is not None and test.ndim == 1:
                test = in_order(test, row_labels(folds), row_labels(loss), "folds", "the index of the data")
        if test.ndim == 1:
            if not is_concrete(test):
                raise TypeError(
                    "folds is traced, so its labels cannot be counted. Pass masks in their place."
                )
            test = np.asarray(test)[None] == np.unique(test)[:, None]
        train, test = test == 0, test != 0
    if test.ndim != 2 or test.shape[1] != rows or train.shape != test.shape:
        raise ValueError(
            f"folds must be a count, a label for each of the {rows} rows, or masks of them; "
            f"got shape {test.shape}"
        )
    if is_concrete(test) and not np.all(np.any(np.asarray(test), axis=1) & np.any(np.asarray(train), axis=1)):
        raise ValueError("each of the folds must hold out some rows, and train on some")
    return train, test
