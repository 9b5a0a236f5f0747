"""The problem F = f + g, and the maps that the paper defines on it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ._jax import tree
from ._jax.checks import variable
from ._jax.struct import is_data, unwrap, wrap
from ._jax.tree import Scalar, Tree
from ._model.objective import Evaluation, Objective, Smooth, function
from .losses._linear import LinearLoss
from .prox._base import Zero, as_penalty
from .prox._combine import Separable

__all__ = ["Problem"]


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `f(x, *args) + g(x)`, with f smooth and g a penalty from `rw.prox` or `None`.

    With `has_aux`, f returns `(value, aux)`. A problem is a pytree.
    """

    def __init__(
        self, f: Callable[..., Any], g: Any = None, args: tuple[Any, ...] = (), *, has_aux: bool = False
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of x; got {type(f).__name__}")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, as in args=(data,); got {type(args).__name__}")
        if isinstance(f, Smooth) and (len(args) or has_aux):
            raise ValueError("a loss from rw.losses holds its own data: it takes neither args nor has_aux")
        self.f, self.g, self.has_aux = wrap(f), as_penalty(g), bool(has_aux)
        self.args = wrap(jax.tree.map(_table_to_array, tuple(args)))
        if isinstance(f, LinearLoss) and f.intercept and not isinstance(self.g, Separable | Zero):
            self.g = Separable((self.g, Zero()))

    def value(self, x: Tree) -> Array:
        """F(x) = f(x) + g(x)."""
        objective, x = self._bind(x, "x")
        return objective.value(objective.point(x))

    def prox_gradient(self, y: Tree, L: Scalar) -> Tree:
        """T_L(y) = prox of g with step 1 / L at y - grad f(y) / L."""
        objective, at = self._evaluate(y)
        return unwrap(objective.prox_gradient(at, 1 / L))

    def gradient_mapping(self, y: Tree, L: Scalar) -> Tree:
        """G_L(y) = L (y - T_L(y))."""
        objective, at = self._evaluate(y)
        return unwrap(tree.scale(L, tree.sub(at.point.x, objective.prox_gradient(at, 1 / L))))

    def bregman(self, x: Tree, y: Tree) -> Array:
        """D_f(x, y) = f(x) - f(y) - <grad f(y), x - y>."""
        objective, at = self._evaluate(y)
        x = tree.cast_like(variable(x, "x"), at.point.x)
        return objective.smooth(objective.point(x)) - at.value - tree.dot(at.grad, tree.sub(x, at.point.x))

    def _evaluate(self, y: Tree) -> tuple[Objective, Evaluation]:
        objective, y = self._bind(y, "y")
        return objective, objective.evaluate(objective.point(y))

    def _bind(self, x: Tree, name: str = "x0") -> tuple[Objective, Tree]:
        x = variable(x, name)
        f = self.f if isinstance(self.f, Smooth) else function(self.f, self.args, self.has_aux, x)
        return Objective.of(f, self.g, x), x

    def tree_flatten(self) -> tuple[Tree, bool]:
        return (self.f, self.g, self.args), self.has_aux

    @classmethod
    def tree_unflatten(cls, has_aux: bool, children: Tree) -> "Problem":
        problem = object.__new__(cls)
        (problem.f, problem.g, problem.args), problem.has_aux = children, has_aux
        return problem

    def __repr__(self) -> str:
        return f"Problem(f={self.f!r}, g={self.g!r}, {len(self.args)} args)"


def _table_to_array(leaf: Any) -> Any:
    """A pandas frame or series becomes an array."""
    return np.asarray(leaf) if hasattr(leaf, "to_numpy") and not is_data(leaf) else leaf
