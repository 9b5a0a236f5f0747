"""Labels on inputs. Where two sides both have them they are matched, here and nowhere else, or refused."""

import itertools
from typing import Any

import jax
import numpy as np

from .struct import Struct, static

Labels = tuple[Any, ...] | None


class Labelled(Struct):
    """An array whose labels are part of a pytree's structure, until they can be matched to x."""

    array: Any
    labels: Labels = static()  # of the variables
    axis: int = static()  # along which those lie
    broadcasts: bool = static()  # whether it is a series of weights or bounds, which is spread over x
    targets: Labels = static(default=None)  # of a frame's columns, if x has a column for each target

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.array, dtype)


def labelled(
    array: Any, labels: Labels, axis: int = 0, broadcasts: bool = True, targets: Labels = None
) -> Any:
    """Stored estimators call this function by name, with the first four arguments."""
    return array if labels is None else Labelled(array, labels, axis, broadcasts, targets)


def is_labelled(node: Any) -> bool:
    return isinstance(node, Labelled)


def row_labels(value: Any) -> Labels:
    """The index of a pandas series or frame."""
    index: Any = getattr(value, "index", None)
    return tuple(index.tolist()) if hasattr(index, "tolist") else None


def column_labels(value: Any) -> Labels:
    """Those of a pandas, polars or Arrow table."""
    if len(getattr(value, "shape", ())) != 2:
        return None
    names = value.column_names if hasattr(type(value), "column_names") else getattr(value, "columns", None)
    return None if names is None else tuple(names)


def folded(label: Any) -> Any:
    """A label without its letter case and outer spaces."""
    if isinstance(label, tuple):
        return tuple(map(folded, label))
    return label.strip().casefold() if isinstance(label, str) else label


def _only_counts(labels: tuple[Any, ...], others: tuple[Any, ...]) -> bool:
    """Whether they are the 0, 1, 2, ... of a table that was given no labels. Beside a reordering of the same
    numbers, they are labels like any others."""
    return labels == tuple(range(len(labels))) and set(labels) != set(others)


def places(labels: Labels, wanted: Labels, name: str, target: str) -> list[int] | None:
    """The place of each wanted label among the `labels`; or `None` if there is nothing to reorder.

    Args:
        name: what has the `labels`, for a message.
        target: and what has the `wanted` ones.
    """
    if labels is None or wanted is None or labels == wanted:
        return None
    if _only_counts(labels, wanted) or _only_counts(wanted, labels):
        return None
    for own, other in (labels, wanted), (folded(labels), folded(wanted)):
        found = {label: place for place, label in enumerate(own)}
        if len(found) == len(own) == len(other) and found.keys() == set(other):
            return [found[label] for label in other]
    extra, lacking = (
        [label for label in some if folded(label) not in others]
        for some, others in ((labels, set(folded(wanted))), (wanted, set(folded(labels))))
    )
    cause = f"it has {extra!r:.200} and lacks {lacking!r:.200}" if extra or lacking else "a label is repeated"
    raise ValueError(
        f"The labels of {name} differ from {target}: {cause}. Rename them, or pass .to_numpy() to match by "
        "position."
    )


def in_order(array: Any, labels: Labels, wanted: Labels, name: str, target: str, axis: int = 0) -> Any:
    order = places(labels, wanted, name, target)
    return array if order is None else array.take(np.array(order), axis)


def unlabelled(
    values: Any,
    wanted: Labels = None,
    targets: Labels = None,
    name: str = "an array in g",
    target: str = "the variables",
) -> Any:
    """A pytree with plain arrays, in the order of the `wanted` labels; or else of the first that it has.

    `targets` label the columns of x, if that is a matrix.
    """
    nodes = list(filter(is_labelled, jax.tree.leaves(values, is_leaf=is_labelled)))
    if not nodes:
        return values
    named = [labels for labels in (wanted, *(node.labels for node in nodes)) if labels is not None]
    columns = [labels for labels in (targets, *(node.targets for node in nodes)) if labels is not None]

    def first(choices: list[tuple[Any, ...]]) -> Labels:
        """0, 1, 2, ... give way to real labels, to which the others must then be matched."""
        pairs = itertools.product(choices[:1], choices)
        return next((b for a, b in pairs if _only_counts(a, b)), choices[0]) if choices else None

    def plain(node: Labelled) -> Any:
        is_series = node.broadcasts and targets is not None and np.ndim(node.array) == 1
        if is_series and set(folded(node.labels)) == set(folded(targets)) != set(folded(wanted or ())):
            return in_order(node.array, node.labels, targets, name, "the targets")
        array = in_order(node.array, node.labels, first(named), name, target, node.axis)
        array = in_order(array, node.targets, first(columns), name, "the targets", 1)
        return array[:, None] if is_series and wanted is not None else array

    return jax.tree.map(lambda node: plain(node) if is_labelled(node) else node, values, is_leaf=is_labelled)


def index_of(value: Any) -> Any:
    """The pandas index of the rows, or `None`."""
    index = getattr(value, "index", None)
    return index if hasattr(index, "equals") else None


def check_rows(tables: dict[str, Any], related: bool = True) -> None:
    """Rows are paired by position, so their indexes must be equal, unless one only counts them.

    Args:
        related: whether the tables are known to be of the same samples. If not, those with no row label in
            common are taken to be of different ones.
    """
    indexes = {name: index_of(value) for name, value in tables.items() if index_of(value) is not None}
    for (name, a), (other, b) in itertools.combinations(indexes.items(), 2):
        if len(a) != len(b) or a.equals(b):
            continue
        one, two = tuple(a.tolist()), tuple(b.tolist())
        if _only_counts(one, two) or _only_counts(two, one) or (not related and set(one).isdisjoint(two)):
            continue
        row = next((k for k in range(len(one)) if one[k] != two[k]), None)
        if row is not None:
            raise ValueError(
                f"The index of {other} differs from that of {name}: row {row} is {two[row]!r} in one and "
                f"{one[row]!r} in the other. Align them, or pass .to_numpy() to pair the rows by position."
            )
