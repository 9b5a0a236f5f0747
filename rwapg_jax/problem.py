"""The problem F = f + g, and the maps that the paper defines on it."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from ._jax import tree
from ._jax.checks import variable
from ._jax.compiling import own_rules
from ._jax.held import set_aside
from ._jax.labels import Labels, check_rows, column_labels, row_labels, unlabelled
from ._jax.sharding import replicated, varying, varying_axes
from ._jax.struct import is_data, wrap
from ._jax.tables import is_table, refuse_masked, table_to_array
from ._jax.tree import Scalar, Tree
from ._model.frame import Frame, on_coefficients
from ._model.function import Function, function
from ._model.objective import Objective
from .losses._linear import LinearLoss
from .losses._smooth import Evaluation, Nothing, Smooth, in_order_of
from .prox._base import Penalty, Zero, as_penalty
from .prox._combine import Merged, Separable

__all__ = ["Problem"]


@jax.tree_util.register_pytree_node_class
class Problem:
    """Minimise `f(x, *args) + g(x)`, with f smooth and g a penalty from `rw.prox` or `None`.

    With `has_aux`, f returns `(value, aux)`. A problem is a pytree.
    """

    _labels: tuple[Labels, Labels] = None, None  # of the variables and of the targets
    _written: Penalty | None = None  # g, with its labels

    def __init__(
        self,
        f: Callable[..., Any] | None,
        g: Any = None,
        args: tuple[Any, ...] = (),
        *,
        has_aux: bool = False,
    ) -> None:
        if f is None and (len(args) or has_aux):
            raise ValueError("f is None, so there is nothing to take args or to return aux")
        f = Nothing() if f is None else f
        if not callable(f):
            raise TypeError(f"f must be a function of x, or None; got {type(f).__name__}")
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, as in args=(data,); got {type(args).__name__}")
        if isinstance(f, Smooth) and (len(args) or has_aux):
            raise ValueError("a loss from rw.losses holds its own data: it takes neither args nor has_aux")
        leaves = jax.tree.leaves_with_path(tuple(args))
        check_rows({f"args{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}, related=False)
        self.f, self._written, self.has_aux = wrap(f), as_penalty(g), bool(has_aux)
        self.args = wrap(jax.tree.map(_plain_argument, tuple(args)))
        if isinstance(f, Smooth):  # Other labels must not compile again.
            self.f, self._labels = wrap(f._without_labels()), f._labels()
        self.g = self._written._matched(*self._labels, target="the columns of f")
        if isinstance(f, LinearLoss) and f.intercept and not _has_blocks(self.g):
            self.g = Separable((self.g, Zero()))

    @own_rules()
    def value(self, x: Tree) -> Array:
        """F(x) = f(x) + g(x)."""
        g, (objective, x, _) = self._penalty_at(x, "x"), self._bind(x, "x")
        return objective.smooth(objective.point(x)) + objective.number(g(x) if g.has_value else float("nan"))

    @own_rules()
    def gradient(self, x: Tree) -> Tree:
        """The gradient of f."""
        _, at, frame = self._evaluate(x, "x")
        return frame.to_user(at.grad)

    @own_rules()
    def prox_gradient(self, y: Tree, L: Scalar) -> Tree:
        """T_L(y) = prox of g with step 1 / L at y - grad f(y) / L."""
        objective, at, frame = self._evaluate(y)
        return frame.to_user(objective.prox_gradient(at, objective.number(1 / L)))

    @own_rules()
    def gradient_mapping(self, y: Tree, L: Scalar) -> Tree:
        """G_L(y) = L (y - T_L(y))."""
        objective, at, frame = self._evaluate(y)
        move = tree.sub(at.point.x, objective.prox_gradient(at, objective.number(1 / L)))
        return frame.to_user(tree.scale(L, move))

    @own_rules()
    def bregman(self, x: Tree, y: Tree) -> Array:
        """D_f(x, y) = f(x) - f(y) - <grad f(y), x - y>."""
        objective, at, _ = self._evaluate(y)
        x = tree.cast_like(self._variable(x, "x")[0], at.point.x)
        return objective.smooth(objective.point(x)) - at.value - tree.dot(at.grad, tree.sub(x, at.point.x))

    def _evaluate(self, y: Tree, name: str = "y") -> tuple[Objective, Evaluation, Frame]:
        objective, y, frame = self._bind(y, name)
        return objective, objective.evaluate_at(y), frame

    @staticmethod
    def _variable(x: Tree, name: str) -> tuple[Tree, Frame]:
        x, held = set_aside(x)
        return replicated(variable(x, name)), Frame(held)

    def _penalty_at(self, x: Tree, name: str) -> Penalty:
        """If f has no labels, g follows those of x."""
        if self._labels[0] is not None or row_labels(x) is None or self._written is None:
            return self.g
        return self._written._matched(row_labels(x), column_labels(x), name)

    def _matched(self, values: Tree, name: str) -> Tree:
        """Numbers for each variable, as plain arrays."""
        return unlabelled(values, *self._labels, name=name, target="the columns of f")

    def _bind(self, x: Tree, name: str = "x0", others: Tree = None) -> tuple[Objective, Tree, Frame]:
        """F staged at x. Under `shard_map`, x comes to differ between shards wherever F or `others` does."""
        g = self._penalty_at(x, name)
        x, frame = self._variable(in_order_of(x, *self._labels), name)
        f = self.f if isinstance(self.f, Smooth) else function(self.f, self.args, self.has_aux, x, frame.held)
        if isinstance(f, LinearLoss) and f.intercept:
            f = f.replace(free_intercept=on_coefficients(g, f) is not None)
        objective = Objective.of(f, g, x).replace(on_coefficients=getattr(f, "free_intercept", False))
        # A user's f may sum over an axis, and the shards along it then share one problem.
        value = f.staged.output[0] if isinstance(f, Function) else objective.f
        shards = varying_axes((value, objective.replace(f=None), others, x))
        if any(shards - varying_axes(leaf) for leaf in jax.tree.leaves(x)):
            return self._bind(frame.to_user(varying(x, shards)), name, others)
        return objective, x, frame

    @classmethod
    def _of(cls, objective: Objective) -> "Problem":
        """A bound problem, as a user's method sees it."""
        return cls.tree_unflatten(False, (objective.f, objective.penalties, ()))

    def tree_flatten(self) -> tuple[Tree, bool]:
        return (self.f, self.g, self.args), self.has_aux

    @classmethod
    def tree_unflatten(cls, has_aux: bool, children: Tree) -> "Problem":
        problem = object.__new__(cls)
        (problem.f, problem.g, problem.args), problem.has_aux = children, has_aux
        return problem

    def __repr__(self) -> str:
        return f"Problem(f={self.f!r}, g={self.g!r}, {len(self.args)} args)"


def _has_blocks(g: Penalty) -> bool:
    """Whether g is written for the pair (w, intercept), and not for w alone."""
    return _has_blocks(g.g) if isinstance(g, Merged) else isinstance(g, Separable | Zero)


def _plain_argument(leaf: Any) -> Any:
    """A pandas frame or series becomes an array, and nothing under a mask passes for a number."""
    refuse_masked(leaf, "args")
    if is_table(leaf) and not is_data(leaf):
        return table_to_array(leaf, "args")
    return leaf.data if type(leaf).__name__ == "MaskedArray" else leaf
