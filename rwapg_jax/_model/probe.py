"""Look closely at one point: evaluate f, take a long step, and measure the curvature along it.

The result starts the line search, and backs every claim of convergence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import first_of, norms, pack, ratios, unpack
from .._jax.tree import Tree
from .objective import Evaluation, Objective

_MAX_TRIES = 5


class Look(NamedTuple):
    at: Evaluation
    size: Array  # ||x||
    slope: Array  # ||grad f(x)||
    far: Array  # the norm of the gradient mapping for a gradient step as long as x
    curvature: Array  # |d.H d| along that step's unit direction d; inf if f was never finite that way
    L: Array  # ||H d||, a lower estimate of the Lipschitz constant; always positive


def look(objective: Objective, x: Tree) -> Look:
    return look_at(objective, objective.evaluate(objective.point(x)))


def look_at(objective: Objective, at: Evaluation) -> Look:
    return Look(at, *_measure(*lax.stop_gradient((objective, at))))


def glance(objective: Objective, x: Tree) -> Look:
    """A `Look` with the evaluation alone, for a start that needs no measurement."""
    return Look(objective.evaluate(objective.point(x)), *[objective.number(1)] * 5)


def _measure(objective: Objective, at: Evaluation) -> tuple[Array, ...]:
    x, eps = at.point.x, objective.eps
    size, slope = map(objective.number, norms(x, at.grad))
    reach, force = jnp.where(size > 0, size, 1), jnp.where(slope > 0, slope, 1)
    long_step, flat_L, per_force = ratios((reach, force), (force, reach), (1, force))
    long_step = jnp.where(slope > 0, long_step, objective.huge**0.5)
    move = tree.sub(objective.prox_gradient(at, long_step), x)
    (moved,) = norms(move)
    far, per_move = ratios((moved, long_step), (1, moved))

    # Where that step goes nowhere, look downhill; where f is level too, along the diagonal.
    diagonal = sum(leaf.size for leaf in jax.tree.leaves(x)) ** -0.5
    downhill = jax.tree.map(lambda u: jnp.where(slope > 0, u, diagonal), tree.scale(-per_force, at.grad))
    direction = tree.where(moved > 0, tree.scale(per_move, move), downhill)

    def attempt(carry: Array) -> Array:
        """Shorten the probe if f overflows, and lengthen it if rounding hides the change."""
        tries, h, _, _ = unpack(carry)
        grad = objective.evaluate(objective.point(tree.add(x, h, direction))).grad
        change = tree.scale(per_force, tree.sub(grad, at.grad))
        along, square = tree.dots((change, direction), (change, change))
        finite = jnp.isfinite(along)
        clear = finite & ((square > (64 * eps) ** 2) | (slope == 0))
        curvature, spread = ratios((jnp.abs(along) * force, h), (jnp.sqrt(square) * force, h))
        L = first_of(
            (~clear | (along == 0), flat_L),
            (jnp.isfinite(spread) & (spread > 0), spread),
            otherwise=curvature,
        )
        retry = (jnp.where(clear, _MAX_TRIES, tries + 1), h * jnp.where(finite, 1e3, 1e-3))
        return pack((*retry, jnp.where(finite, curvature, jnp.inf), L), objective.dtype)

    first = pack((0, eps ** (1 / 3) * reach, 0, 1), objective.dtype)
    *_, curvature, L = unpack(lax.while_loop(lambda carry: carry[0] < _MAX_TRIES, attempt, first))
    return size, slope, far, curvature, L
