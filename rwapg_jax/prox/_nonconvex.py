"""Non-convex sparsity. Each prox is a global minimiser, for any step."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Rule, checked, parameter, scalar
from .._jax.selection import largest
from .._jax.struct import static
from .._jax.tree import Scalar, Tree, like
from ._base import (
    AsLasso,
    Penalty,
    Set,
    entrywise,
    flat,
    indicator,
    magnitude,
    real_only,
    soft_threshold,
    weighted,
)
from ._entrywise import Entrywise


class Folded(Entrywise):
    """A penalty that is quadratic on pieces, and constant beyond |x| = gamma weight."""

    weight: Tree
    gamma: Scalar

    _least_gamma: ClassVar[int]

    @property
    def convex(self) -> bool:
        return False

    def _rules(self) -> Iterator[Rule]:
        yield from checks.nonnegative("weight", self.weight)
        least = self._least_gamma
        yield Rule("gamma", f"finite and above {least}", lambda v: (v > least) & (v < np.inf), (self.gamma,))

    def _height(self, size: Array, w: Array, gamma: Array) -> Array:
        raise NotImplementedError

    def _near(self, v: Array, w: Array, gamma: Array, t: Array) -> tuple[Array, Array]:
        """The best point short of the flat piece, and whether the prox's objective is convex."""
        raise NotImplementedError

    def _as_lasso(self, x: Tree) -> AsLasso:
        """Zou and Li's (2008) local linear approximation."""

        def slope(v: Array, w: Array) -> Array:
            size = jnp.abs(v)
            return jax.jvp(
                lambda size: self._height(size, w, like(self.gamma, v)), (size,), (jnp.ones_like(size),)
            )[1]

        return AsLasso.of(x, entrywise(slope, x, weight=self.weight))

    def _value(self, x: Tree) -> Scalar:
        parts = entrywise(
            lambda v, w: self._height(magnitude(v), w, like(self.gamma, v)), x, weight=self.weight
        )
        return tree.total(parts)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        def prox(v: Array, t: Array, w: Array) -> Array:
            gamma = like(self.gamma, v)
            near, convex = self._near(v, w, gamma, t)
            near_cost = self._height(jnp.abs(near), w, gamma) + (near - v) ** 2 / (2 * t)
            flat_piece = (jnp.abs(v) >= gamma * w) & (
                convex | (self._height(jnp.abs(v), w, gamma) <= near_cost)
            )
            return jnp.where(flat_piece, v, near)

        real_only(x, type(self).__name__.lower())
        return entrywise(prox, x, step=step, weight=self.weight)


class Mcp(Folded):
    _least_gamma = 0

    def _height(self, size: Array, w: Array, gamma: Array) -> Array:
        return jnp.where(size <= gamma * w, w * size - size**2 / (2 * gamma), gamma * w**2 / 2)

    def _near(self, v: Array, w: Array, gamma: Array, t: Array) -> tuple[Array, Array]:
        convex = t < gamma
        return jnp.where(convex, soft_threshold(v, t * w) / jnp.where(convex, 1 - t / gamma, 1), 0), convex


def mcp(weight: Tree = 1.0, gamma: Scalar = 3.0) -> Penalty:
    r"""The minimax concave penalty. Not convex.

    $$g(x) = \sum_i \int_0^{|x_i|} \max(0, w - t / \gamma) \, dt$$

    Source: Zhang (2010).
    """
    return checked(Mcp(parameter(weight, "weight"), scalar(gamma, "gamma")))


class Scad(Folded):
    _least_gamma = 2

    def _height(self, size: Array, w: Array, gamma: Array) -> Array:
        middle = (2 * gamma * w * size - size**2 - w**2) / (2 * (gamma - 1))
        return jnp.where(size <= w, w * size, jnp.where(size <= gamma * w, middle, (gamma + 1) * w**2 / 2))

    def _near(self, v: Array, w: Array, gamma: Array, t: Array) -> tuple[Array, Array]:
        convex = t < gamma - 1
        middle = ((gamma - 1) * v - jnp.sign(v) * gamma * w * t) / jnp.where(convex, gamma - 1 - t, 1)
        beyond = jnp.where(convex, middle, jnp.sign(v) * w)
        return jnp.where(jnp.abs(v) <= w * (1 + t), soft_threshold(v, t * w), beyond), convex


def scad(weight: Tree = 1.0, gamma: Scalar = 3.7) -> Penalty:
    r"""The smoothly clipped absolute deviation. Not convex.

    $$g(x) = \sum_i \int_0^{|x_i|} \min(w, \max(0, \gamma w - t) / (\gamma - 1)) \, dt$$

    Source: Fan and Li (2001).
    """
    return checked(Scad(parameter(weight, "weight"), scalar(gamma, "gamma")))


class L0(Entrywise):
    weight: Tree

    @property
    def convex(self) -> bool:
        return False

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        return tree.total(entrywise(lambda v, w: weighted(w, like(v != 0, v)), x, weight=self.weight))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        def prox(v: Array, t: Array, w: Array) -> Array:
            return jnp.where(jnp.abs(v) < jnp.sqrt(2 * t * w), 0, v)

        return entrywise(prox, x, step=step, weight=self.weight)


def l0(weight: Tree = 1.0) -> Penalty:
    r"""A price on each non-zero entry. Not convex.

    $$g(x) = w \|x\|_0$$

    Source: Blumensath and Davies (2008).
    """
    return checked(L0(parameter(weight, "weight")))


class Sparse(Set):
    k: int = static()

    @property
    def convex(self) -> bool:
        return False

    def _project(self, x: Tree) -> Tree:
        v, restore = flat(x)
        return restore(jnp.where(largest(jnp.abs(v), self.k), v, 0))

    def _value(self, x: Tree) -> Scalar:
        return indicator(jnp.count_nonzero(flat(x)[0]) <= self.k)


class ScheduledSparse(Sparse):
    """Its k is an array."""

    k: Scalar

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("k", self.k)


def k_sparse(k: Scalar) -> Penalty:
    r"""At most k non-zero entries. Among equals, the earlier entry is kept. Not convex.

    $$\|x\|_0 \le k$$

    Source: Blumensath and Davies (2008).

    Args:
        k: an integer; or a JAX scalar, which may be traced and so follow a schedule. That is rounded.
    """
    if isinstance(k, jax.Array):
        return checked(ScheduledSparse(jnp.round(scalar(k, "k") if k.ndim else k).astype(np.int32)))
    return Sparse(checks.count(k, "k"))
