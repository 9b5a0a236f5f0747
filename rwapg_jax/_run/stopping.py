"""The stopping rule. docs/stopping.md states it for users."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.scalars import norms
from .._jax.tree import Scalar
from .._model.objective import Objective
from .._model.probe import Look
from ..methods._base import Gauges

# The relative accuracy that a default run aims for, and the least that it may call converged.
AIM = {np.dtype("float32"): 5e-8, np.dtype("float64"): 1e-11}
PROMISE = {np.dtype("float32"): 3e-3, np.dtype("float64"): 1e-6}


def rounding(objective: Objective, L: Scalar, size: Scalar, pull: Scalar) -> Array:
    """The change in the gradient mapping that one rounding of x and of the gradient makes."""
    return objective.eps * (L * size + pull)


def target(
    objective: Objective,
    tol: Scalar,
    L: Scalar,
    curvature: Scalar,
    size: Scalar,
    pull: Scalar,
    roundings: Scalar,
) -> Array:
    """The residual at which a run may stop. By default that is never less than so many `roundings`."""
    if tol is not None:
        return objective.number(tol)
    aim = AIM[objective.precision] * (curvature * size + pull)
    return jnp.maximum(aim, roundings * rounding(objective, L, size, pull))


class Verdict(NamedTuple):
    value: Array
    residual: Array
    reached: Array  # the run may stop here, converged
    accurate: Array  # the point keeps the default rule's promise


def judge(objective: Objective, tol: Scalar, seen: Look, now: Gauges, stalled: Array) -> Verdict:
    """Apply the rule to one point, from a gradient taken at that very point."""
    at, size, L = seen.at, seen.size, now.L
    x = at.point.x
    curvature = jnp.minimum(now.curvature, seen.curvature)
    scale = curvature * size + seen.slope

    step = tree.sub(objective.prox_gradient(at, 1 / L), x)
    moved, pull, load = norms(step, tree.where_moved(at.grad, step), tree.where_moved(at.grad, x))
    # A step of 1 / L can round to zero far from the solution. With a convex g, a longer step's gradient
    # mapping is no larger in exact arithmetic, and shows what was rounded away.
    if objective.g.convex:
        far = jnp.where(L * size >= seen.slope, seen.far, L * moved)
        residual = jnp.maximum(L * moved, far)
    else:
        residual = L * moved
        far = residual + rounding(objective, L, size, pull)

    value = at.value + objective.penalty(x)
    sound = jnp.isfinite(value if objective.g.has_value else at.value) & jnp.isfinite(residual + scale)
    accurate = sound & (far <= PROMISE[objective.precision] * scale)
    if tol is None:
        # An L far above any curvature that f has shown makes steps round away early. That earns no slack.
        shown = jnp.minimum(L, 2.5 * jnp.maximum(now.steepest, seen.L))
        goal = target(objective, None, shown, curvature, size, pull, jnp.where(stalled, 32, 2))
        reached = accurate & (residual <= goal)
    else:
        # The residual is itself rounded. The last term is what cancels in the gradient of a sum of squares.
        cancelled = jnp.sqrt(L) * jnp.sqrt(jnp.abs(at.value)) / 4
        reached = sound & (
            residual + rounding(objective, L / 2, size, jnp.maximum(pull, load) + cancelled) <= tol
        )
    return Verdict(value, objective.number(residual), reached, accurate)
