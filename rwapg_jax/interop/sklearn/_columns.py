"""From a table to a matrix: categories become indicators, and columns may be standardised."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse

from ..._jax.tables import (
    categories_of,
    columns_of,
    holds_classes,
    is_feature_of_classes,
    numbers_of,
    refuse_missing,
)


def learn_categories(X: Any) -> list[np.ndarray | None] | None:
    """For a frame, the categories that each column holds, with `None` for a number."""
    if (columns := columns_of(X)) is None:
        return None

    def used(label: Any, column: Any) -> np.ndarray | None:
        name = f"column {label!r} of X"
        if is_feature_of_classes(column):
            refuse_missing(column, name)
            present = set(column.to_list())
            return np.array([level for level in categories_of(column, name) if level in present], object)
        if holds_classes(column):
            numbers_of(column, name)
            warnings.warn(
                f"{name} holds numbers as text. They are read as numbers, not as categories.", stacklevel=5
            )
        return None

    return [used(*pair) for pair in columns.items()]


def names_of(labels: Any, categories: list[np.ndarray | None]) -> np.ndarray:
    names = [
        [label] if levels is None else [f"{label}_{level}" for level in levels]
        for label, levels in zip(labels, categories, strict=True)
    ]
    return np.array([name for some in names for name in some], object)


def encoded(X: Any, categories: list[np.ndarray | None] | None) -> Any:
    """A category that the fit never saw has no indicator."""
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
        places = {level: place for place, level in enumerate(levels)}
        codes = np.array([places.get(value, -1) for value in column.to_list()])
        if np.any(codes < 0):
            warnings.warn(
                f"{name} has categories that were not seen in fit. They get no effect.", stacklevel=5
            )
        return codes[:, None] == np.arange(len(levels))

    triples = zip(columns, columns.values(), categories or [None] * len(columns), strict=True)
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
