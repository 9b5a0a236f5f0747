"""The numbers and the classes in a table. Narwhals reads pandas, polars and Arrow alike."""

import unicodedata
from collections import Counter
from typing import Any

import numpy as np

from .labels import labelled

_labelled = labelled  # Estimators stored in format 1 know it by this name.

_SECOND = np.timedelta64(1, "s")
_FEW_LEVELS = 10  # A column of categories may well have so many rare ones.


def is_table(value: Any) -> bool:
    return (hasattr(value, "to_numpy") or hasattr(type(value), "schema")) and not isinstance(value, type)


def refuse_masked(value: Any, name: str) -> None:
    if isinstance(value, list | tuple):
        for item in value if any(isinstance(item, np.ndarray) for item in value[:1]) else ():
            refuse_masked(item, name)
    elif type(value) is not np.ndarray and isinstance(value, np.ndarray) and np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array, and its mask hides {np.ma.count_masked(value)} of the entries. "
            "Drop those rows, or fill them and give them a sample_weight of 0."
        )


def _narwhals() -> Any:
    import narwhals.stable.v2 as nw  # A solve on arrays need not wait for this import.

    return nw


def _wrapped(value: Any) -> Any:
    """A Narwhals frame or series, or `None`."""
    if not is_table(value):
        return None
    nw = _narwhals()
    if nw.dependencies.is_pandas_dataframe(value) and not value.columns.is_unique:
        value = value.set_axis(range(value.shape[1]), axis=1)
    if (pandas := nw.dependencies.get_pandas()) and isinstance(
        value, pandas.Index | pandas.api.extensions.ExtensionArray
    ):
        value = pandas.Series(value)
    if (arrow := nw.dependencies.get_pyarrow()) and isinstance(value, arrow.Array):
        value = arrow.chunked_array([value])
    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        raise TypeError(f"got a {type(value).__name__}, which holds no data yet: call .collect() on it first")
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def columns_of(value: Any) -> dict[Any, Any] | None:
    """The columns of a frame by label, as Narwhals series; `None` for anything else."""
    table = _wrapped(value)
    return {column.name: column for column in table.iter_columns()} if hasattr(table, "columns") else None


def in_seconds(times: np.ndarray) -> np.ndarray:
    """Dates as seconds since 1970 in UTC, and durations as seconds."""
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return times.astype("m8[s]") / _SECOND if np.datetime_data(times.dtype)[0] in "YM" else times / _SECOND


def _is_numpy_float(column: Any) -> bool:
    kind = getattr(column.to_native(), "dtype", None)
    return isinstance(kind, np.dtype) and kind.kind in "fc"


def refuse_missing(column: Any, name: str) -> None:
    if missing := column.null_count():
        raise ValueError(f"{name} has missing values in {missing} of its rows. Drop or fill them.")


def is_categorical(column: Any) -> bool:
    nw = _narwhals()
    return column.dtype in (nw.Categorical, nw.Enum)


def holds_classes(column: Any) -> bool:
    """Whether a column is a categorical or holds words."""
    if column.dtype == _narwhals().Object:
        return any(isinstance(item, str | bytes) for item in column.to_list())
    return is_categorical(column) or column.dtype == _narwhals().String


def _is_number(text: Any) -> bool:
    """A sign of currency or per cent, and whatever parts the thousands, leave it a number."""
    try:
        float("".join(c for c in str(text) if c not in ",.%" and unicodedata.category(c) not in ("Sc", "Zs")))
    except ValueError:
        return False
    return True


def why_not_categories(column: Any) -> str:
    """Text stands for categories only if its levels repeat, and are not numbers. Blanks do not count."""
    counts = Counter(item for item in column.drop_nulls().to_list() if str(item).strip())
    if 2 * sum(map(_is_number, counts)) > len(counts):
        return "its entries are numbers, written as text"
    # Beside many entries that occur once, the commonest level may stand for a blank.
    singles = sum(count == 1 for count in counts.values())
    if 2 * singles > counts.total() - (max(counts.values()) if singles > _FEW_LEVELS else 0):
        return "most of its entries occur only once"
    return ""


def numbers_of(column: Any, name: str) -> np.ndarray:
    """NaN among NumPy's floats is a number, which a solve reports. Other missing values are refused."""
    nw = _narwhals()
    if not _is_numpy_float(column):
        refuse_missing(column, name)
    if column.dtype == nw.Datetime and column.dtype.time_zone is not None:
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    array = np.asarray(column.to_numpy())
    try:
        if array.dtype == object and hasattr(next(iter(array), None), "toordinal"):
            array = array.astype("M8[us]")
        if array.dtype.kind in "mM":
            return in_seconds(array)
        return array if array.dtype.kind in "biufc" else array.astype(float)
    except (TypeError, ValueError):
        advice = "Parse it." if why_not_categories(column) else "Encode it first."
        raise TypeError(f"{name} must hold numbers; got {column.dtype}. {advice}") from None


def _feature(column: Any, name: str) -> np.ndarray:
    if is_categorical(column):
        raise TypeError(
            f"{name} must hold numbers; got categories, which are not one quantity even if they are named by "
            "numbers. Encode it first, or use the estimators of rwapg_jax.interop.sklearn, which do."
        )
    return numbers_of(column, name)


def table_to_array(value: Any, name: str) -> np.ndarray:
    """A frame or a series as one array. Columns of mixed types become floats."""
    table = _wrapped(value)
    if table is None:
        return np.asarray(value)
    if not hasattr(table, "columns"):
        return numbers_of(table, name if table.name in (None, "") else f"{name} (column {table.name!r})")
    if all(isinstance(kind, np.dtype) and kind.kind in "fiuc" for kind in getattr(value, "dtypes", [None])):
        return np.asarray(value)
    return np.column_stack([_feature(c, f"column {c.name!r} of {name}") for c in table.iter_columns()])


def refuse_gaps(frame: Any, name: str) -> None:
    """A data matrix may hold no NaN, which is how pandas reads an empty cell."""
    if _wrapped(frame) is not None and np.isnan(table_to_array(frame, name)).any():
        for label, column in (columns_of(frame) or {}).items():
            refuse_missing(column, f"column {label!r} of {name}")


def _is_missing(label: Any) -> bool:
    return label is None or (label != label) is not False  # NaN differs from itself, and pd.NA will not say.


def refuse_missing_labels(y: Any, name: str) -> None:
    """Among classes that are words, or that a table holds."""
    if _wrapped(y) is not None or np.asarray(y).dtype == object:
        if missing := sum(map(_is_missing, np.asarray(y, object).ravel().tolist())):
            raise ValueError(
                f"{name} has missing values (NaN or None) in {missing} of its rows. Drop those rows."
            )


def _in_order(labels: Any, name: str) -> tuple[Any, ...]:
    try:
        return tuple(sorted(set(labels)))
    except TypeError:
        raise TypeError(f"{name} mixes words with numbers. Make it all one or the other.") from None


def categories_of(column: Any, name: str) -> tuple[Any, ...]:
    """A categorical's own order, where it declares one; otherwise the sorted values."""
    native = column.to_native()
    if hasattr(getattr(native, "dtype", None), "categories") and (
        column.dtype == _narwhals().Enum or hasattr(native, "index")
    ):
        return tuple(native.dtype.categories.to_list())
    return _in_order(column.to_list(), name)


def encode_labels(y: Any, name: str) -> tuple[np.ndarray, tuple[Any, ...]] | None:
    """The code of each label and the classes, for words and categoricals; `None` for numbers."""
    refuse_masked(y, name)
    column = _wrapped(y)
    if hasattr(column, "columns"):
        column = next(column.iter_columns()) if len(column.columns) == 1 else None
    if column is not None:
        if not holds_classes(column):
            return None
        refuse_missing(column, name)
        labels, classes = column.to_list(), categories_of(column, name)
    else:
        if not isinstance(y, list | tuple) and not (isinstance(y, np.ndarray) and y.dtype.kind in "OUST"):
            return None
        labels = np.ravel(y).tolist() if getattr(y, "shape", ())[1:] == (1,) else list(y)
        if not any(isinstance(label, str | bytes) for label in labels):
            return None
        labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
        refuse_missing_labels(np.array(labels, object), name)
        classes = _in_order(labels, name)
    codes = {label: code for code, label in enumerate(classes)}
    return np.array([codes[label] for label in labels]), classes
