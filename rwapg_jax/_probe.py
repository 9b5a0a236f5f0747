"""Look closely at one point: evaluate f, and measure its curvature along the direction of descent.

The result starts the line search, and backs every claim of convergence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import _tree as tree
from ._objective import Evaluation, Objective
from ._tree import Tree

_MAX_TRIES = 5


class Look(NamedTuple):
    at: Evaluation
    size: Array  # ||x||
    slope: Array  # ||grad f(x)||
    curvature: Array  # |d.H d| along the unit direction d; inf if f was never finite that way
    L: Array  # ||H d||, a lower estimate of the Lipschitz constant; always positive


def look(objective: Objective, x: Tree) -> Look:
    at = objective.evaluate(objective.point(x))
    return Look(at, *_measure(*lax.stop_gradient((objective, at))))


def _measure(objective: Objective, at: Evaluation) -> tuple[Array, ...]:
    x = at.point.x
    size, slope = map(objective.number, tree.norms(x, at.grad))
    reach = jnp.where(size > 0, size, 1)
    flat_L = jnp.where(slope > 0, slope / reach, 1)

    # Where a step as long as x goes nowhere, look downhill; where that is flat too, along the diagonal.
    move = tree.sub(objective.prox_gradient(at, 1 / flat_L), x)
    moved = jnp.sqrt(tree.dots((tree.scale(1 / reach, move),) * 2)[0]) * reach
    entries = sum(leaf.size for leaf in jax.tree.leaves(x))
    diagonal = jax.tree.map(lambda leaf: jnp.full_like(leaf, entries**-0.5), x)
    downhill = tree.where(slope > 0, tree.scale(-1 / slope, at.grad), diagonal)
    direction = tree.where(moved > 0, tree.scale(1 / moved, move), downhill)

    def attempt(carry: Array) -> Array:
        tries, h = carry[0], carry[1]
        grad = objective.evaluate(objective.point(tree.add(x, h, direction))).grad
        change = tree.scale(1 / jnp.where(slope > 0, slope, 1), tree.sub(grad, at.grad))
        along, square = tree.dots((change, direction), (change, change))
        unit = jnp.where(slope > 0, slope, 1) / h
        finite = jnp.isfinite(along)
        clear = jnp.sqrt(square) > 64 * objective.eps
        curvature = jnp.where(finite, jnp.abs(along) * unit, jnp.inf)
        L = jnp.where(jnp.isfinite(square) & (square > 0), jnp.sqrt(square) * unit, curvature)
        L = jnp.where(finite & (clear | (slope == 0)) & (L > 0), L, flat_L)
        tries = jnp.where(finite & (clear | (slope == 0)), _MAX_TRIES, tries + 1)
        return jnp.stack([tries, h * jnp.where(finite, 1e3, 1e-3), curvature, L]).astype(objective.dtype)

    first = jnp.stack([0, objective.eps ** (1 / 3) * reach, 0, 1]).astype(objective.dtype)
    *_, curvature, L = lax.while_loop(lambda carry: carry[0] < _MAX_TRIES, attempt, first)
    return size, slope, curvature, L
