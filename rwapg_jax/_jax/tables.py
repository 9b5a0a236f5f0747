"""Data as modellers keep it: pandas frames, masked arrays and labels. pandas is never imported."""

from typing import Any

import numpy as np


def is_table(value: Any) -> bool:
    return hasattr(value, "to_numpy") and not isinstance(value, type)


def refuse_masked(value: Any, name: str) -> None:
    if isinstance(value, list | tuple):
        for item in value if any(isinstance(item, np.ndarray) for item in value[:1]) else ():
            refuse_masked(item, name)
    elif type(value) is not np.ndarray and isinstance(value, np.ndarray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array, and its mask hides {np.ma.count_masked(value)} of the entries. "
            "Drop those rows, or fill them and give them a sample_weight of 0."
        )


def _column(series: Any, name: str) -> np.ndarray:
    """NaN among plain floats is a number, which a solve reports. Other missing values are refused."""
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "fc"
    if not plain and hasattr(series, "isna") and np.any(missing := np.asarray(series.isna())):
        raise ValueError(f"{name} has missing values in {missing.sum()} of its rows. Drop or fill them.")
    array = np.asarray(series)
    try:
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold numbers; got {series.dtype}. Encode it first.") from None


def table_to_array(table: Any, name: str) -> np.ndarray:
    """A frame or a series as one array. Columns of mixed types become floats."""
    if not hasattr(table, "dtypes") or not hasattr(table, "items"):
        return np.asarray(table) if not hasattr(table, "isna") else _column(table, name)
    if not hasattr(table, "columns"):
        return _column(table, name if table.name is None else f"{name} (column {table.name!r})")
    if all(isinstance(kind, np.dtype) and kind.kind in "fiuc" for kind in set(table.dtypes)):
        return np.asarray(table)
    columns = [_column(series, f"column {label!r} of {name}") for label, series in table.items()]
    return np.column_stack(
        [column.astype(float) if column.dtype.kind in "mM" else column for column in columns]
    )


def _is_missing(label: Any) -> bool:
    return label is None or (label != label) is not False  # NaN differs from itself, and pd.NA will not say.


def encode_labels(y: Any, name: str) -> tuple[np.ndarray, tuple[Any, ...]] | None:
    """The code of each label and the classes, for words and categoricals; `None` for numbers."""
    refuse_masked(y, name)
    categorical = getattr(y, "cat", y if hasattr(y, "codes") else None)
    if categorical is not None:
        codes, classes = np.asarray(categorical.codes), tuple(categorical.categories.tolist())
        missing = int(np.sum(codes < 0))
    else:
        if not isinstance(y, list | tuple | np.ndarray) and not is_table(y):
            return None
        if isinstance(y, np.ndarray) and y.dtype.kind not in "OUST":
            return None
        labels = np.empty(len(y), object)
        labels[:] = list(y) if isinstance(y, list | tuple) or np.ndim(y) == 1 else None
        if not any(isinstance(label, str | bytes) for label in labels):
            return None
        labels[:] = [label.item() if isinstance(label, np.generic) else label for label in labels]
        missing = sum(map(_is_missing, labels))
        names, codes = np.unique(labels if not missing else labels[:0], return_inverse=True)
        classes = tuple(names.tolist())
    if missing:
        raise ValueError(f"{name} has missing values in {missing} of its rows. Drop those rows.")
    return codes, classes
