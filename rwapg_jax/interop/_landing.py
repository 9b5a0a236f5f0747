"""Updates after which `optax.apply_updates` lands where it should, in the parameters' own precision."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.tree import Tree
from ..prox._base import Penalty
from ..prox._composed import nearest_in_domain


def is_half(leaf: Array) -> bool:
    return (
        hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and jnp.finfo(leaf.dtype).bits < 32
    )


def is_placeholder(params: Tree) -> bool:
    """`optax.tree_map_params` finds what in a state is like the parameters by calling `init` on an empty
    tree."""
    return type(params).__module__.startswith("optax.") and not (
        isinstance(params, tuple) or jax.tree.leaves(params)
    )


class HalfPrecision:
    """Whether parameters need a remainder. A placeholder gets the answer for the last real ones, whose state
    it is to match."""

    last = False

    def holds(self, params: Tree) -> bool:
        if not is_placeholder(params):
            self.last = any(map(is_half, jax.tree.leaves(params)))
        return self.last


def widened(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.astype(np.float32) if is_half(leaf) else leaf, x)


def _rounded(value: Array, model: Array) -> Array:
    """Without the barrier XLA may skip the rounding, and keep the excess precision."""
    return (
        lax.optimization_barrier(value.astype(model.dtype)).astype(value.dtype) if is_half(model) else value
    )


def _landed(params: Tree, updates: Tree) -> Tree:
    return jax.tree.map(lambda p, u: _rounded(widened(p) + u, p), params, updates)


def _kept_inside(g: Penalty, params: Tree, target: Tree, updates: Tree) -> Tree:
    """Where the rounding falls outside dom g, round the other way. A leaf that this brings no nearer, as on a
    hyperplane, stays as it was."""

    def excess(updates: Tree) -> tuple[Tree, Tree]:
        landed = _landed(params, updates)
        return landed, tree.sub(landed, nearest_in_domain(g, landed))

    def turned(p: Array, u: Array, aim: Array, landed: Array, outside: Array) -> Array:
        if jnp.iscomplexobj(p):
            return u
        spacing = float(jnp.finfo(p.dtype).eps) * jnp.maximum(jnp.abs(u), jnp.abs(landed))
        wrong = (outside != 0) & (jnp.sign(landed - aim) == jnp.sign(outside))
        return _rounded(jnp.where(wrong, u - jnp.sign(outside) * spacing, u), p)

    landed, before = excess(updates)
    others = jax.tree.map(turned, params, updates, target, landed, before)
    if g._entrywise:
        return others
    return jax.tree.map(
        lambda u, other, a, b: jnp.where(jnp.sum(jnp.abs(b)) < jnp.sum(jnp.abs(a)), other, u),
        updates, others, before, excess(others)[1],
    )  # fmt: skip


def landing(params: Tree, target: Tree, g: Penalty | None = None) -> tuple[Tree, Tree]:
    """The updates, in the dtypes of `params`; and what those fall short of the target by.

    A zero is hit exactly, since p - p is 0 in any precision.
    """
    updates = jax.tree.map(lambda p, x: _rounded(x - widened(p), p), params, target)
    if g is not None and g._constrains:
        updates = _kept_inside(g, params, target, updates)
    return tree.cast_like(updates, params), tree.sub(target, _landed(params, updates))
