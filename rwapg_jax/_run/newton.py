"""A semismooth Newton step on x = T(x), by conjugate gradients, with a line search on F."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import dots, norm
from .._jax.tree import Scalar, Tree
from .._model.fixed_point import Ruler, linearise
from .._model.krylov import conjugate_gradients
from .._model.objective import Objective, gradient_step
from .._model.smooth import Evaluation
from .certificate import Defect, damping

# A flat direction that could still lower F shows in the residual at well above this share.
_CG_TOLERANCE = 3e-4
_MAX_TRIALS = 12
_NEAR_MINIMUM = 0.1  # The search ends where the slope is within this share of the fall so far.


class Direction(NamedTuple):
    change: Tree  # to the argument of the prox
    distance: Array  # the length of the step in x
    decrement: Array
    products: Array


def newton_direction(
    objective: Objective, at: Evaluation, ruler: Ruler, defect: Defect, budget: Scalar
) -> Direction:
    system = linearise(objective, at, ruler.steps, ruler.natural, damping(objective))
    r = tree.scale(-1, tree.times(system.unit, defect.mapping))
    w, products = conjugate_gradients(
        system.symmetric, system.D(system.B(r)), _CG_TOLERANCE, budget, system.boost, descent=True
    )
    u = tree.add(r, 1, system.D(w))
    distance = norm(tree.times(tree.sqrt(ruler.weights), tree.times(system.unit, u)))
    decrement = jnp.abs(dots(fall=(r, u)).fall)
    return Direction(tree.times(system.unit, w), *map(objective.number, (distance, decrement)), products + 1)  # type: ignore[call-arg]


class Landing(NamedTuple):
    at: Evaluation
    accepted: Array
    fall: Array  # in F, beyond rounding
    whole: Array  # whether the step was taken in full
    trials: Array


class _Search(NamedTuple):
    best: Evaluation
    change: Array  # in F, at the best point
    length: Array
    low: Array
    high: Array
    trials: Array
    done: Array


def _try(
    objective: Objective, at: Evaluation, ruler: Ruler, argument: Tree
) -> tuple[Evaluation, Array, Array]:
    """The prox of `argument`, the change in F there, and F's slope there along the move."""
    z = objective.g._prox_at(argument, ruler.steps)
    new, move = objective.evaluate_at(z), tree.sub(z, at.point.x)
    slopes = dots(g=(tree.over(tree.sub(argument, z), ruler.steps), move), f=(new.grad, move))
    # Without g's value, its subgradient at z bounds its change.
    rise = objective.penalty(z) - objective.penalty(at.point.x) if objective.has_value else slopes.g
    return new, new.value - at.value + rise, slopes.f + slopes.g


def line_search(
    objective: Objective, at: Evaluation, ruler: Ruler, defect: Defect, direction: Direction, wanted: Array
) -> Landing:
    """Follow prox(v + length change). Where the full step passes a kink, bisect on the sign of F's slope."""
    v, penalty = gradient_step(at, ruler.steps), objective.penalty(at.point.x)
    size = jnp.abs(at.value) + (
        jnp.abs(penalty) if objective.has_value else defect.norm_x * direction.distance
    )
    # Rounding in the residuals of a sum of squares shows in it to first order, and at F = 0 to second.
    blur = objective.eps * jnp.sqrt(ruler.L) * defect.norm_x
    noise = 8 * (objective.eps * size + blur * (jnp.sqrt(jnp.abs(at.value)) + blur))

    def trial(old: _Search) -> _Search:
        new, change, slope = _try(objective, at, ruler, tree.add(v, old.length, direction.change))
        better = jnp.isfinite(slope) & (change < old.change)
        short = better & (slope < 0)
        low, high = jnp.where(short, old.length, old.low), jnp.where(short, old.high, old.length)
        level = (jnp.abs(slope) <= -_NEAR_MINIMUM * change) | (direction.decrement <= 4 * noise)
        done = (better & (level | (low == 1))) | (old.trials + 1 >= _MAX_TRIALS)
        length = jnp.where(low > 0, (low + high) / 2, high / 4)
        best, change = tree.where(better, (new, change), (old.best, old.change))
        return _Search(best, change, length, low, high, old.trials + 1, done)

    one = objective.number(1)
    end = while_loop(
        lambda now: ~now.done, trial, _Search(at, noise, one, 0 * one, one, jnp.int32(0), ~wanted)
    )
    return Landing(end.best, end.change < noise, -end.change - noise, end.trials == 1, end.trials)


def turns_uphill(
    objective: Objective, at: Evaluation, ruler: Ruler, direction: Direction, fall: Array
) -> Array:
    """Whether F is rising again at the point where the step should have lowered it by `fall`."""
    argument = tree.add(gradient_step(at, ruler.steps), fall / direction.decrement, direction.change)
    _, change, slope = _try(objective, at, ruler, argument)
    return (change > 0) & (slope > 0)
