"""The general quadratic."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.checks import on_device
from .._jax.labels import Labels, column_labels, in_order, row_labels
from .._jax.matrices import Dense, Function, Operator, as_operator, coordinates, sparse_matrix
from .._jax.struct import static
from .._jax.tree import Tree
from ._smooth import Evaluation, Point, Smooth, like_variable


class Quadratic(Smooth):
    Q: Operator
    c: Array | None
    columns: Labels = static(default=None)  # of the variables, if Q or c had labels

    def _labels(self) -> tuple[Labels, Labels]:
        return self.columns, None

    def _without_labels(self) -> "Quadratic":
        return self.replace(columns=None)

    quadratic = True

    def bind(self, x: Tree) -> Self:
        Q = self.Q.bind(x, "Q")
        if isinstance(Q, Function):
            checks.same_shape(Q.function.output, x, "Q x")
        if self.c is not None:
            checks.same_shape(self.c, x, "c")
        return self.replace(Q=Q)

    def dtype(self, x: Tree) -> np.dtype:
        return tree.real_dtype((x, self.Q.dtype, self.c))

    def image(self, x: Array) -> Array:
        return self.Q.apply(x)

    def value(self, point: Point) -> Array:
        return tree.dot(point.x, point.image / 2 + (0 if self.c is None else self.c))

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        return self.value(point), like_variable(point.image + (0 if self.c is None else self.c), point.x)

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        return lambda v: like_variable(self.image(v), v)


def _symmetric_part(Q: Any) -> Operator:
    stored = coordinates(Q, "Q")
    operator = as_operator(Q, "Q") if stored is None else Q
    if isinstance(operator, Function):
        return operator
    if operator.shape[0] != operator.shape[1]:
        raise ValueError(f"Q must be square; got shape {operator.shape}")
    if stored is None:
        return Dense((operator.entries + jnp.conj(operator.entries.T)) / 2)
    entries, row, column = stored
    xp: Any = np if isinstance(row, np.ndarray) else jnp
    halves = jnp.concatenate([entries, jnp.conj(entries)]) / 2
    return sparse_matrix(
        halves,
        xp.concatenate([row, column]),
        xp.concatenate([column, row]),
        tuple(Q.shape),
        "Q",
        factorised=True,
    )


def quadratic(Q: Any, c: Any = None) -> Quadratic:
    r"""A general quadratic, at one product with Q a step.

    $$\frac12 \langle x, Qx \rangle + \langle c, x \rangle$$

    A matrix Q counts by its symmetric part. A function Q must be symmetric itself.
    """
    columns = column_labels(Q) or row_labels(c)

    def ordered(value: Any, name: str) -> Any:
        if (rows := row_labels(value)) is None:
            return value
        return in_order(checks.as_floats(value, name), rows, columns, name, "the columns of Q")

    return Quadratic(
        _symmetric_part(ordered(Q, "Q")), None if c is None else on_device(ordered(c, "c"), "c"), columns
    )
