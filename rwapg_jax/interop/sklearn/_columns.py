"""From a table to a matrix: categories become indicators, and columns may be standardised."""

import warnings
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse

from ..._jax.labels import Labels, column_labels, folded, places
from ..._jax.tables import (
    categories_of,
    columns_of,
    holds_classes,
    is_categorical,
    numbers_of,
    refuse_missing,
    why_not_categories,
)


def _alike(levels: Collection[Any]) -> set[Any]:
    """The levels that differ from another only in letter case or outer spaces."""
    spellings = Counter(map(folded, levels))
    return {level for level in levels if spellings[folded(level)] > 1}


def learn_categories(X: Any) -> list[np.ndarray | None] | None:
    """For a frame, the categories that each column holds, with `None` for a number."""
    if (columns := columns_of(X)) is None:
        return None

    def used(label: Any, column: Any) -> np.ndarray | None:
        name = f"column {label!r} of X"
        if not holds_classes(column):
            return None
        if not is_categorical(column) and (cause := why_not_categories(column)):
            raise TypeError(
                f"{name} must hold numbers or categories, and {cause}. Parse it as numbers or dates, or give "
                "it a categorical dtype."
            )
        refuse_missing(column, name)
        present = set(column.to_list())
        if not is_categorical(column) and (alike := sorted(map(str, _alike(present)))):
            warnings.warn(
                f"{name} has the levels {alike!r:.200}, some of which differ only in letter case or outer "
                "spaces. Each gets a coefficient. Spell them alike, or give the column a categorical dtype.",
                stacklevel=2,
            )
        return np.array([level for level in categories_of(column, name) if level in present], object)

    return [used(*pair) for pair in columns.items()]


def names_of(labels: Any, categories: list[np.ndarray | None]) -> np.ndarray:
    names = [
        [label] if levels is None else [f"{label}_{level}" for level in levels]
        for label, levels in zip(labels, categories, strict=True)
    ]
    return np.fromiter((name for some in names for name in some), object)


def _indicators(values: list[Any], levels: np.ndarray, name: str) -> np.ndarray:
    """Letter case and outer spaces count only where they part two levels. A new level has no indicator."""
    alike = _alike(levels)
    near = {folded(level): code for code, level in enumerate(levels) if level not in alike}
    exact = {level: code for code, level in enumerate(levels)}
    codes = {value: exact.get(value, near.get(folded(value), -1)) for value in dict.fromkeys(values)}
    if new := [value for value, code in codes.items() if code < 0]:
        warnings.warn(
            f"{name} has the levels {new!r:.200}, which fit did not see. They have no effect.", stacklevel=6
        )
    return np.array([codes[value] for value in values])[:, None] == np.arange(len(levels))


def encoded(X: Any, categories: list[np.ndarray | None] | None, labels: Labels = None) -> Any:
    """A table as a matrix, with its columns in the order of the `labels`."""
    columns = columns_of(X)
    if columns is None:
        if any(levels is not None for levels in categories or ()):
            raise TypeError("X must be a table, as it was in fit, since it has categorical columns")
        return X

    def block(label: Any, column: Any, levels: np.ndarray | None) -> np.ndarray:
        name = f"column {label!r} of X"
        if levels is None:
            values = numbers_of(column, name)
            if not np.isfinite(values).all():
                raise ValueError(
                    f"{name} contains NaN or inf in {np.sum(~np.isfinite(values))} of its rows. "
                    "Drop or fill them."
                )
            return values[:, None]
        refuse_missing(column, name)
        return _indicators(column.to_list(), levels, name)

    pairs = list(columns.items())
    order = places(column_labels(X), labels, "X", "those in fit") or range(len(pairs))
    if categories is not None and len(pairs) != len(categories):
        raise ValueError(f"X has {len(pairs)} columns, but had {len(categories)} in fit")
    triples = [
        (*pairs[k], levels) for k, levels in zip(order, categories or [None] * len(pairs), strict=True)
    ]
    return np.hstack([block(*triple) for triple in triples] or [np.zeros((len(X), 0))])


def deviations(A: Any, shares: np.ndarray) -> np.ndarray:
    """Each column's weighted standard deviation, or 0 for a constant one."""
    mean = A.T @ shares
    variance = A.multiply(A).T @ shares - mean**2 if scipy.sparse.issparse(A) else shares @ (A - mean) ** 2
    noise = 4 * np.finfo(float).eps * mean**2 * (1 if scipy.sparse.issparse(A) else 4 * np.finfo(float).eps)
    return np.sqrt(np.where(variance > noise, variance, 0))


def scaled_and_widened(A: Any, scales: np.ndarray, width: int) -> Any:
    """The columns that are added are 0."""
    if scipy.sparse.issparse(A):
        return scipy.sparse.csc_array(A) @ scipy.sparse.diags_array(1 / scales, shape=(len(scales), width))
    return np.pad(A / scales, ((0, 0), (0, width - len(scales))))
