"""Labels on inputs. They are matched here and nowhere else, and none reaches a compiled program."""

import warnings
from typing import Any

import numpy as np

Labels = tuple[Any, ...] | None


class Labelled(np.ndarray):
    """An array that keeps the labels of one axis, until the variables that they name are known."""

    labels: Labels = None
    axis = 0
    is_parameter = True  # whether it is a series of weights or bounds

    # A copy must keep them, since scikit-learn clones and pickles an estimator's penalty.
    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (np.array(self), self.labels, self.axis, self.is_parameter)

    def __deepcopy__(self, memo: Any) -> Any:
        return labelled(*self.__reduce__()[1])


def labelled(array: Any, labels: Labels, axis: int = 0, is_parameter: bool = True) -> Any:
    if labels is None or _is_default(labels):
        return array
    view = np.asarray(array).view(Labelled)
    view.labels, view.axis, view.is_parameter = labels, axis, is_parameter
    return view


def _is_default(labels: tuple[Any, ...]) -> bool:
    return labels == tuple(range(len(labels)))


def row_labels(value: Any) -> Labels:
    """The index of a pandas series or frame."""
    index: Any = getattr(value, "index", None)
    return tuple(index.tolist()) if hasattr(index, "tolist") else None


def column_labels(value: Any) -> Labels:
    """Those of a pandas, polars or Arrow table."""
    names = getattr(value, "column_names", None) if hasattr(value, "schema") else None
    names = (
        getattr(value, "columns", None) if names is None and len(getattr(value, "shape", ())) == 2 else names
    )
    return None if names is None else tuple(names)


def aligned(value: Any, wanted: Labels, name: str, target: str) -> Any:
    """A labelled array in the order of the `wanted` labels. If the two differ, it warns and goes by position.

    Args:
        name: what the array is, for a message.
        target: and what has the `wanted` labels.
    """
    labels = value.labels if isinstance(value, Labelled) else None
    if labels is None or wanted is None:
        return value
    array, odd = np.asarray(value), sorted(map(str, set(labels) ^ set(wanted)))
    unique = len(set(labels)) == len(labels) and len(set(wanted)) == len(wanted)
    if unique and not odd:
        places = {label: place for place, label in enumerate(labels)}
        return np.take(array, [places[label] for label in wanted], value.axis)
    if unique and value.is_parameter and not set(labels).isdisjoint(wanted):
        raise ValueError(f"{name} must have one entry for each of {target}; they differ in {odd!r:.80}")
    if len(labels) == len(wanted) and labels != wanted and not _is_default(wanted):
        warnings.warn(
            f"The labels of {name}, {list(labels)!r:.120}, do not match {target} one to one, "
            f"{list(wanted)!r:.120}. They are matched by position.",
            stacklevel=2,
        )
    return array


def check_rows(data: Any, name: str, **others: Any) -> None:
    """Samples are paired by position, as in scikit-learn. So warn of the same index in another order."""
    index: Any = getattr(data, "index", None)
    for other, value in others.items() if hasattr(index, "equals") else ():
        own: Any = getattr(value, "index", None)
        if (
            hasattr(own, "equals")
            and len(own) == len(index)
            and not own.equals(index)
            and own.isin(index).all()
        ):
            warnings.warn(
                f"{other} has the index of {name} in another order, {own[:5].tolist()} against "
                f"{index[:5].tolist()}. Rows are paired by position, so reindex {other} first.",
                stacklevel=2,
            )
