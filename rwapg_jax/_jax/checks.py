"""Input checks. A condition on a number raises where the number is concrete, and becomes the
status `INVALID_INPUT` where it is traced."""

import dataclasses
import functools
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .compiling import is_eager, own_rules
from .labels import column_labels, labelled, row_labels, unlabelled
from .struct import Opaque, Struct, abbreviated, is_concrete, is_data
from .tables import in_seconds, is_table, refuse_masked, table_to_array
from .tree import Scalar, Tree

_SCHEDULE = (
    ". For a weight that changes as a run goes on, give iterate or proximal a function of the step, as in "
    "g=lambda step: rw.prox.l1(schedule(step))."
)


class Rule(NamedTuple):
    """`holds(*values)` must be true everywhere. It may use operators only, to suit NumPy and JAX alike."""

    name: str
    demand: str
    holds: Callable[..., Any]
    values: tuple[Any, ...]
    shown: int | None = None  # how many of them an error reports; by default all


def nonnegative(name: str, value: Tree) -> Iterator[Rule]:
    for leaf in jax.tree.leaves(value):
        yield Rule(name, "non-negative", lambda v: v >= 0, (leaf,))


def positive(name: str, value: Tree) -> Iterator[Rule]:
    for leaf in jax.tree.leaves(value):
        yield Rule(name, "positive and finite", lambda v: (v > 0) & (v < np.inf), (leaf,))


class Checked(Struct):
    """A pytree with conditions on its numbers."""

    def _rules(self) -> Iterator[Rule]:
        return iter(())


C = TypeVar("C", bound=Checked)


@own_rules()
def enforce(rules: Iterator[Rule]) -> None:
    """Raise for the first rule that concrete values break."""
    for rule in rules:
        if is_concrete(rule.values):
            values = [np.asarray(value) for value in rule.values]
            holds = np.asarray(rule.holds(*values))
            if not holds.all():
                culprits = [
                    np.broadcast_to(v, holds.shape)[~holds][0] if v.ndim <= holds.ndim else v for v in values
                ]
                got = " and ".join(map(abbreviated, culprits[: rule.shown]))
                raise ValueError(f"{rule.name} must be {rule.demand}; got {got}")


def checked(node: C) -> C:
    enforce(unlabelled(node)._rules())
    return node


def all_valid(tree: Tree) -> Scalar:
    """Whether every rule of every `Checked` node in the tree holds, as a traceable boolean."""
    verdicts = []
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Checked)):
        if isinstance(node, Checked):
            verdicts += [jnp.all(rule.holds(*rule.values)) for rule in node._rules()]
            fields = dataclasses.fields(node)  # type: ignore[arg-type]
            verdicts.append(all_valid([getattr(node, field.name) for field in fields]))
    return functools.reduce(operator.and_, verdicts, True)


def is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or is_number_list(item) for item in node)
    )


def as_floats(value: Any, name: str) -> Any:
    """One floating array from anything array-like. Host data stay on the host."""
    if isinstance(value, jax.Array):
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)
    refuse_masked(value, name)
    value = table_to_array(value, name) if is_table(value) else value
    try:
        array = np.asarray(value)
        if array.dtype.kind in "US" or (array.dtype == object and any(item is None for item in array.flat)):
            raise TypeError
        if array.dtype.kind in "mM":
            if np.isnat(array).any():
                raise TypeError
            return in_seconds(array)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(np.float64)
    except jax.errors.TracerArrayConversionError:
        return as_floats(jnp.asarray(value), name)
    except (TypeError, ValueError):
        advice = _SCHEDULE * callable(value)
        raise TypeError(f"{name} must hold numbers, with none missing; got {value!r:.80}{advice}") from None


@own_rules()
def _placed(array: Any, dtype: Any) -> Any:
    """Outside a transformation, host data are converted on the host: on the device that would compile."""
    if isinstance(array, np.ndarray) and is_eager():
        return jax.device_put(array.astype(dtype))
    return jnp.asarray(array, dtype)


def on_device(value: Any, name: str) -> Any:
    """Data as a JAX array of at least single precision."""
    array = as_floats(value, name)
    dtype = np.float32 if jnp.finfo(array.dtype).bits < 32 else jax.dtypes.canonicalize_dtype(array.dtype)
    return _placed(array, dtype)


@own_rules()
def zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    return _placed(np.zeros(shape, dtype), dtype) if is_eager() else jnp.zeros(shape, dtype)


def parameter(value: Tree, name: str) -> Tree:
    """A number, an array or a pytree of them. A list of plain numbers is one array, and a table keeps its
    labels until `unlabelled` matches them."""
    if value is None:
        raise TypeError(f"{name} must hold numbers; got None")

    def convert(leaf: Any) -> Any:
        return labelled(as_floats(leaf, name), row_labels(leaf), targets=column_labels(leaf))

    return jax.tree.map(convert, value, is_leaf=is_number_list)


def scalar(value: Any, name: str) -> Any:
    array = as_floats(value, name)
    if array.shape != () or jnp.iscomplexobj(array):
        raise ValueError(f"{name} must be a real scalar; got {array.dtype} of shape {array.shape}")
    return array


def count(value: Any, name: str, least: int = 0) -> int:
    """A Python integer that fixes a shape."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer, at least {least}; got {value!r}")
    return int(value)


def axes(value: Any, name: str) -> tuple[int, ...]:
    given = tuple(value) if isinstance(value, tuple | list) else (value,)
    if not all(isinstance(axis, numbers.Integral) and not isinstance(axis, bool) for axis in given):
        raise TypeError(f"{name} must be an integer or a tuple of integers; got {value!r}")
    return tuple(map(int, given))


def within_rank(given: tuple[int, ...], leaf: Any, name: str) -> tuple[int, ...]:
    """The axes of an array, counted from the front."""
    for axis in given:
        if not -leaf.ndim <= axis < leaf.ndim:
            raise ValueError(f"{name} {axis} is out of range for a leaf of x with shape {leaf.shape}")
    found = tuple(axis % leaf.ndim for axis in given)
    if len(set(found)) < len(found):
        raise ValueError(f"{name} {given} names one axis twice, for a leaf of x with shape {leaf.shape}")
    return found


def variable(x: Tree, name: str = "x0", allow_empty: bool = False) -> Tree:
    """The unknown as a pytree of float32, float64 or complex arrays. Function leaves are set aside."""

    def convert(leaf: Any) -> Any:
        if callable(leaf) and not is_data(leaf):
            return Opaque(leaf)
        array = as_floats(leaf, name)
        if jnp.finfo(array.dtype).bits < 32:
            raise TypeError(
                f"{name} has a {array.dtype} leaf, and half precision is too coarse for a solve. "
                "Solve in float32, and cast the result."
            )
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if isinstance(array, jax.Array):
            return array.astype(dtype) if jax.typeof(array).weak_type else array
        return _placed(array.astype(dtype), dtype)

    x = jax.tree.map(convert, x, is_leaf=is_number_list)
    if not allow_empty and not any(leaf.size for leaf in jax.tree.leaves(x)):
        raise ValueError(f"{name} holds no numbers")
    return x


def shapes(tree: Tree) -> Any:
    return jax.tree.map(jnp.shape, tree)


def layout(tree: Tree) -> tuple[Any, list[tuple[int, ...]]]:
    """The structure and the shapes, in a form that can be compared."""
    return jax.tree.structure(tree), [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]


def same_shape(result: Tree, x: Tree, name: str) -> None:
    if layout(result) != layout(x):
        raise ValueError(f"{name} must have the shape of x, {shapes(x)}; got {shapes(result)}")
