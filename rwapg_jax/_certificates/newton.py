"""Optimality where g has an exact prox.

A small gradient mapping can hide a long way to go along a flat valley, so the test rests on Newton's step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.tree import Scalar, Tree
from .._model.accuracy import STALL_ROUNDINGS, accuracy
from .._model.fixed_point import RUNG, least_weight
from .._model.local import Model
from .._model.objective import Objective

_VANISHING = 8  # F* counts as 0 if F is within this many Newton decrements above it.
_SLACK = 10  # over the aim
_KINK_REACH = 3  # A kink must come before the step has gained this many times the accuracy asked of F.


def is_out_of_range(objective: Objective, model: Model) -> Scalar:
    """Whether a variable's curvature has underflowed, and its residual is not small beside its own terms.

    The scaled residual cannot see such a variable. Its step may even round away, so that it reads 0.
    """
    if objective.is_smooth:
        return np.False_
    x, least = model.at.point.x, least_weight(objective)

    def is_unsettled(x: Array, u: Array, mapping: Array, weight: Array, response: Array) -> Array:
        move = jnp.abs(u) * (RUNG / least)
        rounds_away = (move > 0) & (move < objective.eps * jnp.abs(x))
        large = jnp.abs(mapping) > accuracy(objective).promise * (jnp.abs(u) + jnp.abs(response))
        return (rounds_away | (large & (weight <= least))).astype(objective.precision)

    response = model.hessian(tree.times(tree.noise(x), x))
    entries = x, model.at.grad, model.mapping, model.scaling.weights, response
    return tree.greatest(jax.tree.map(is_unsettled, *entries)) > 0


def is_accurate(
    objective: Objective,
    model: Model,
    distance: Array,
    decrement: Array,
    damping: Scalar,
    is_stuck: Scalar,
    first: Array,
) -> tuple[Array, Array]:
    """Whether x and F have the promised accuracy, and by how much F could still fall.

    Args:
        distance: the length of Newton's step, or a bound on it.
        decrement: the fall in F that the step predicts.
        damping: what was added to the curvature to find it.
        is_stuck: whether the run has shown that it can get no nearer. Until it has, the size of x excuses
            one rounding of x and no more, since that size depends on where the origin lies.
        first: about F at the start, or inf while x is still there.
    """
    residual, scale, noise = model.residual, model.scale, model.residual_noise
    wanted, size = accuracy(objective), jnp.abs(model.value)
    # As far as the damping alone held the step back, F may go on falling for the length of x.
    slope = damping * distance
    gain = decrement + jnp.fmin(slope * distance / decrement, 1) * slope * scale
    # F is forgiven its own rounding, unless that is what let it fall so far below 0.
    noise = jnp.where(is_stuck, noise, noise - (STALL_ROUNDINGS - 1) * objective.eps * model.norm_x)
    allowed, blur = wanted.value * size, noise**2
    blur = jnp.where(model.value < 0, jnp.minimum(blur, wanted.promise * size), blur)
    # An F that tends to 0 has no accuracy relative to itself.
    has_fallen = (size <= (_SLACK * wanted.aim) ** 2 * first) & (first < np.inf)
    has_fallen &= distance <= _SLACK * wanted.aim * scale
    at_rounding = is_stuck & (residual <= noise)
    vanishes = (model.value >= 0) & (size <= _VANISHING * decrement) & (has_fallen | at_rounding)
    close = (distance <= wanted.promise * scale) & ((gain <= allowed + blur) | vanishes)
    # Where the minimiser is not unique, x may wander: there F and a residual at rounding level must do.
    level = (residual <= model.residual_noise) & (
        (gain <= allowed) | (jnp.maximum(size, decrement) <= blur / 16)
    )
    accurate = (close | level) & ~model.is_out_of_range
    if not objective.g.convex:  # Longer steps cannot then uncover what rounding hid.
        shortfall = tree.greatest(tree.over(model.scaling.natural, model.scaling.steps))
        accurate &= objective.eps * shortfall <= wanted.promise
    return accurate, gain


def is_at_a_kink(objective: Objective, model: Model, change: Tree, decrement: Array) -> Scalar:
    """Newton's step sees no kink of g, and so can promise a fall that is not there. It is doubted if the
    residual is rounding, and F turns uphill early on its way. By convexity f rises at least as its tangent
    does. `change` is that of the prox's argument."""
    if objective.is_smooth or not (objective.g.convex and objective.has_value):
        return False
    wanted, size, x = accuracy(objective), jnp.abs(model.value), model.at.point.x
    tau = _KINK_REACH * wanted.value * size / decrement
    z = objective.g._prox_at(tree.add(x, tau, change), tree.scale(tau, model.scaling.steps))
    uphill = tree.dots((model.at.grad, tree.sub(z, x)))[0] + objective.penalty(z) > model.penalty
    small = (model.residual <= model.residual_noise) & (model.residual * model.scale <= wanted.promise * size)
    return uphill & small & ~model.is_out_of_range
