"""The general quadratic."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.tree import Tree
from .._model.objective import Point, Smooth
from ._linear import like_variable
from ._operators import Dense, Function, Matrix, Operator, Sparse, as_operator, on_device


class Quadratic(Smooth):
    Q: Operator
    c: Array | None

    def __call__(self, x: Array) -> Array:
        x = checks.variable(x, "x")
        bound = self._bind(x)
        return bound._value(Point(x, bound._image(x)))

    def _bind(self, x: Tree) -> Self:
        Q = self.Q.bind(x, "Q")
        if isinstance(Q, Function):
            checks.same_shape(Q.function.output, x, "Q x")
        if self.c is not None:
            checks.same_shape(self.c, x, "c")
        return self.replace(Q=Q)

    def _dtype(self, x: Tree) -> np.dtype:
        return tree.real_dtype((x, self.Q.dtype, self.c))

    def _image(self, x: Array) -> Array:
        return self.Q.apply(x)

    def _value(self, point: Point) -> Array:
        return tree.dot(point.x, point.image / 2 + (0 if self.c is None else self.c))

    def _value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        return self._value(point), like_variable(point.image + (0 if self.c is None else self.c), point.x)


def quadratic(Q: Any, c: Any = None) -> Quadratic:
    """x.Qx / 2 + c.x, at one product with Q a step.

    A matrix Q counts by its symmetric part. A function Q must be symmetric itself.
    """
    operator = as_operator(Q, "Q")
    if isinstance(operator, Matrix) and operator.shape[0] != operator.shape[1]:
        raise ValueError(f"Q must be square; got shape {operator.shape}")
    if isinstance(operator, Dense):
        operator = Dense((operator.entries + jnp.conj(operator.entries.T)) / 2)
    if isinstance(operator, Sparse):
        halves = jnp.concatenate([operator.entries, jnp.conj(operator.entries)]) / 2
        row, column = operator.row, operator.column
        operator = Sparse(
            halves, jnp.concatenate([row, column]), jnp.concatenate([column, row]), operator.size
        )
    return Quadratic(operator, None if c is None else on_device(c, "c"))
