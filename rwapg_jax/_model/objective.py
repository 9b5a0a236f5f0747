"""The problem as the methods see it: checked, staged, and a pytree of arrays alone."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.checks import Checked, Rule, all_valid, shapes
from .._jax.scalars import norms
from .._jax.staging import Staged, stage
from .._jax.struct import Struct, is_opaque, static, unwrap
from .._jax.tree import Scalar, Tree
from ..prox._base import Custom, Penalty


class Point(NamedTuple):
    """x with its image Ax under the linear part of f, if f has one.

    Linear combinations of points carry their images along, and so need no product with A.
    """

    x: Tree
    image: Tree


class Evaluation(NamedTuple):
    """f and its gradient at a point. For complex x, `grad` is the direction of steepest ascent."""

    point: Point
    value: Array
    grad: Tree


class Smooth(Checked):
    """The smooth part f."""

    def _bind(self, x: Tree) -> "Smooth":
        """Check the shapes against x, and stage any Python function inside."""
        return self

    def _dtype(self, x: Tree) -> np.dtype:
        """The type in which f is computed."""
        raise NotImplementedError

    def _image(self, x: Tree) -> Tree:
        return None

    def _value(self, point: Point) -> Array:
        raise NotImplementedError

    def _value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        value, grad = jax.value_and_grad(lambda x: self._value(Point(x, None)))(point.x)
        return value, jax.tree.map(jnp.conj, grad)

    def _aux(self, x: Tree) -> Tree:
        return None


class Function(Smooth):
    """A user's f with its arguments."""

    staged: Staged

    def _dtype(self, x: Tree) -> np.dtype:
        return self.staged.output[0].dtype

    def _value(self, point: Point) -> Array:
        return self.staged(point.x)[0]

    def _aux(self, x: Tree) -> Tree:
        return self.staged(x)[1]


def _call_f(owner: Tree, x: Tree) -> tuple[Array, Tree]:
    f, args, has_aux = unwrap(owner)
    result = f(unwrap(x), *args)
    if has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError(f"with has_aux=True, f must return a pair (value, aux); got shape {shapes(result)}")
    value, aux = result if has_aux else (result, None)
    if isinstance(value, tuple | list | dict | None) or jnp.shape(value) != ():
        advice = "Pass has_aux=True to return more." if isinstance(value, tuple) else "Sum it, perhaps."
        raise ValueError(
            f"f must return a scalar; got shape {shapes(value)} for x of shape {shapes(x)}. {advice}"
        )
    if jnp.iscomplexobj(value):
        raise TypeError("f must return a real number; got a complex one")
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.floating) or jax.typeof(value).weak_type:
        value = value.astype(tree.real_dtype(x))
    if jnp.finfo(value.dtype).bits < 32:
        raise TypeError(f"f returns {value.dtype}, and half precision is too coarse. Compute f in float32.")
    return value, aux


def function(f: Any, args: tuple[Any, ...], has_aux: bool, x: Tree) -> Function:
    return Function(stage(_call_f, (f, args, has_aux), x))


class StagedPenalty(Penalty):
    """A penalty that holds Python functions, with those traced."""

    operator: Staged
    function: Staged | None
    validity: Staged
    is_convex: bool = static()

    _constrains = True

    @property
    def convex(self) -> bool:
        return self.is_convex

    @property
    def has_value(self) -> bool:
        return self.function is not None

    def _rules(self) -> Iterator[Rule]:
        yield Rule("g", "valid", lambda valid: valid, (self.validity(),))

    def _value(self, x: Tree) -> Scalar:
        assert self.function is not None
        return self.function(x)

    def _prox(self, x: Tree, step: Array) -> Tree:
        return self.operator(x, step)


def _call_valid(g: Penalty) -> Array:
    return jnp.asarray(all_valid(g))


def bind_penalty(g: Penalty, x: Tree) -> Penalty:
    def is_users(node: Any) -> bool:
        return is_opaque(node) or isinstance(node, Custom)

    if not any(map(is_users, jax.tree.leaves(g, is_leaf=is_users))):
        return g
    return StagedPenalty(
        stage(Penalty.prox, g, x, np.ones((), tree.real_dtype(x))),
        stage(Penalty.__call__, g, x) if g.has_value else None,
        stage(_call_valid, g),
        g.convex,
    )


class Objective(Struct):
    """F = f + g. Scalars are held in `dtype`, and rounding is judged at `precision`."""

    f: Smooth
    g: Penalty
    dtype: np.dtype = static()
    precision: np.dtype = static()

    @staticmethod
    def of(f: Smooth, g: Penalty, x: Tree) -> "Objective":
        f = f._bind(x)
        sample = (x, np.zeros((), f._dtype(x)))
        return Objective(f, bind_penalty(g, x), tree.real_dtype(sample), tree.coarsest(sample).dtype)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.precision).eps)

    @property
    def huge(self) -> float:
        return float(np.finfo(self.precision).max)

    def number(self, value: Scalar) -> Array:
        return jnp.asarray(value, self.dtype)

    def is_valid(self) -> Scalar:
        return jnp.asarray(all_valid((self.f, self.g)))

    def point(self, x: Tree) -> Point:
        return Point(x, self.f._image(x))

    def smooth(self, point: Point) -> Array:
        return self.number(self.f._value(point))

    def penalty(self, x: Tree) -> Array:
        """g(x), or NaN if g has no value."""
        return self.number(self.g(x) if self.g.has_value else np.nan)

    def value(self, point: Point) -> Array:
        return self.smooth(point) + self.penalty(point.x)

    def evaluate(self, point: Point) -> Evaluation:
        value, grad = self.f._value_and_grad(point)
        return Evaluation(point, self.number(value), grad)

    def prox_gradient(self, at: Evaluation, step: Scalar) -> Tree:
        """The paper's T_L at an evaluated point, with step = 1 / L."""
        return self.g.prox(tree.add(at.point.x, -step, at.grad), step)


@jax.custom_jvp
def evaluate_trial(objective: Objective, point: Point, safe: Point) -> Evaluation:
    """Evaluate at a point that may be rejected. If f overflows there, its derivative is taken at `safe`,
    so that a rejected trial leaves no NaN in an unrolled gradient."""
    return objective.evaluate(point)


@evaluate_trial.defjvp
def _evaluate_trial_jvp(primals: Tree, tangents: Tree) -> tuple[Evaluation, Evaluation]:
    objective, point, safe = primals
    result = lax.stop_gradient(objective.evaluate(point))
    finite = jnp.isfinite(result.value + norms(result.grad)[0])
    primal, tangent = jax.jvp(Objective.evaluate, (objective, tree.where(finite, point, safe)), tangents[:2])
    return tree.where(finite, primal, result), tangent
