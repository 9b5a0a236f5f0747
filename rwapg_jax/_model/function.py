"""A user's function as the smooth part."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.checks import shapes
from .._jax.held import restore
from .._jax.jacobians import Mode, mode_of
from .._jax.precision import asks_in_a_rule
from .._jax.staging import Staged, stage, stage_as_given
from .._jax.struct import static, unwrap
from .._jax.tree import Tree
from ..losses._smooth import Point, Smooth


class Function(Smooth):
    """A user's f with its arguments."""

    staged: Staged
    degree: float = static()  # a bound on it, as a polynomial in x

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.degree <= 2

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.degree <= 1

    def dtype(self, x: Tree) -> np.dtype:
        return self.staged.output[0].dtype

    def value(self, point: Point) -> Array:
        return self.staged(point.x)[0]

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        if asks_in_a_rule(self.staged.program.jaxpr):
            # A CPU then gets the whole gradient at its own precision.
            return stage(Smooth.value_and_grad, self, point)(point)
        return super().value_and_grad(point)

    def second_order(self, x: Tree) -> Mode:
        return mode_of(Function.gradient, self, x, self.staged.program)

    def expand(self, point: Point) -> tuple[Array, Tree, Callable[[Tree], Tree]]:
        if self.second_order(point.x) is not Mode.FORWARD:
            return super().expand(point)
        grad, hessian, value = jax.linearize(
            lambda x: self.value_and_grad(Point(x, None))[::-1], point.x, has_aux=True
        )
        return value, grad, hessian

    @property
    def has_aux(self) -> bool:
        return self.staged.output[1] is not None

    def aux(self, x: Tree) -> Tree:
        return self.staged(x)[1] if self.has_aux else None


def _call_f(has_aux: bool, owner: Tree, x: Tree) -> tuple[Array, Tree]:
    f, args, held = owner
    result = unwrap(f)(restore(x, held), *unwrap(args))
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


def function(f: Any, args: tuple[Any, ...], has_aux: bool, x: Tree, held: tuple[Array, ...] = ()) -> Function:
    staged = stage_as_given(functools.partial(_call_f, has_aux), (f, args, held), x)
    return Function(staged, staged.degrees()[0])
