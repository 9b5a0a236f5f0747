"""A semismooth Newton step on x = T(x), by conjugate gradients, with a line search on F."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import dots, first_of, norm
from .._jax.tree import Scalar, Tree
from .._model.fixed_point import Ruler, linearise
from .._model.krylov import conjugate_gradients
from .._model.objective import Objective, gradient_step
from .._model.smooth import Evaluation
from .certificate import damping

# A flat direction that could still lower F shows in the residual at well above this share.
_CG_TOLERANCE = 3e-4
_MAX_TRIALS = 24  # The far side of a kink is narrow: about 1 / sqrt(condition number) of the step.
_NEAR_MINIMUM = 0.1  # The search ends where the slope is within this share of the fall so far.


class Face(NamedTuple):
    """Where a step starts: an argument v of the prox, which fixes the face of g that the step moves on."""

    argument: Tree
    mapping: Tree  # grad f(x), plus the subgradient of g that v gives
    offset: Tree  # (x - prox(v)) / steps


def gradient_face(at: Evaluation, ruler: Ruler, mapping: Tree) -> Face:
    """The face that a gradient step chooses."""
    return Face(gradient_step(at, ruler.steps), mapping, mapping)


def same_face(at: Evaluation, ruler: Ruler, argument: Tree) -> Face:
    """The face on which x = prox(argument) lies. As in an active-set method, nothing is released from it."""
    subgradient = tree.over(tree.sub(argument, at.point.x), ruler.steps)
    return Face(argument, tree.add(at.grad, 1, subgradient), tree.zeros_like(subgradient))


class Direction(NamedTuple):
    argument: Tree  # of the prox, at the start
    change: Tree  # to that argument
    distance: Array  # the length of the step in x
    decrement: Array
    products: Array


def newton_direction(
    objective: Objective, at: Evaluation, ruler: Ruler, face: Face, budget: Scalar
) -> Direction:
    system = linearise(objective, at, ruler.steps, ruler.natural, damping(objective), face.argument)
    r, start = (tree.scale(-1, tree.times(system.unit, v)) for v in (face.mapping, face.offset))
    b = system.D(tree.sub(r, system.H(start)))
    w, products = conjugate_gradients(system.symmetric, b, _CG_TOLERANCE, budget, system.boost, descent=True)
    u = tree.add(start, 1, system.D(w))
    distance = objective.number(norm(tree.times(tree.sqrt(ruler.weights), tree.times(system.unit, u))))
    decrement = objective.number(jnp.abs(dots(fall=(r, u)).fall))
    return Direction(face.argument, tree.times(system.unit, w), distance, decrement, products + 1)


class Landing(NamedTuple):
    at: Evaluation  # the start if no trial was accepted, and zeros if none was wanted
    accepted: Array
    fall: Array  # in F, beyond rounding
    whole: Array  # whether the step was taken in full
    trials: Array
    past_kink: Array
    argument: Tree  # of the prox


class _Search(NamedTuple):
    best: Evaluation
    change: Array  # in F, at the best point
    length: Array  # of the next trial, or of the last if the search is done
    low: Array
    high: Array
    trials: Array
    past_kink: Array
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


def change_noise(objective: Objective, at: Evaluation, ruler: Ruler, norm_x: Array, size: Array) -> Array:
    """A change in F, whose parts have this `size`, that may be rounding alone."""
    # Rounding in the residuals of a sum of squares shows in it to first order, and at F = 0 to second.
    blur = objective.eps * jnp.sqrt(ruler.L) * norm_x
    return 8 * (objective.eps * size + blur * (jnp.sqrt(jnp.abs(at.value)) + blur))


def line_search(
    objective: Objective, at: Evaluation, ruler: Ruler, norm_x: Array, direction: Direction, wanted: Array
) -> Landing:
    """Follow prox(v + length change). Where the full step passes a kink, bisect on the sign of F's slope."""
    v, penalty = direction.argument, objective.penalty(at.point.x)
    size = jnp.abs(at.value) + (jnp.abs(penalty) if objective.has_value else norm_x * direction.distance)
    noise = change_noise(objective, at, ruler, norm_x, size)

    def trial(old: _Search) -> _Search:
        new, change, slope = _try(objective, at, ruler, tree.add(v, old.length, direction.change))
        # Just past a kink is a better place than just short of it, for the next step starts on the new face.
        past = (slope > 0) & (old.low > 0) & (change < (1 - _NEAR_MINIMUM) * jnp.minimum(old.change, 0))
        better = jnp.isfinite(slope) & ((change < old.change) | past)
        short = better & (slope < 0)
        low, high = jnp.where(short, old.length, old.low), jnp.where(short, old.high, old.length)
        level = (jnp.abs(slope) <= -_NEAR_MINIMUM * change) | (direction.decrement <= 4 * noise)
        done = (better & (level | past | (low == 1))) | (old.trials + 1 >= _MAX_TRIALS)
        length = first_of((done, old.length), (low > 0, (low + high) / 2), otherwise=high / 4)
        best, change = tree.where(better, (new, change), (old.best, old.change))
        return _Search(best, change, length, low, high, old.trials + 1, past, done)

    one = objective.number(1)
    # XLA would set aside a plain copy of `at` before the direction is found, when memory is at its peak.
    best = tree.where(wanted, at, tree.zeros_like(at))
    start = _Search(best, noise, one, 0 * one, one, jnp.int32(0), wanted & False, ~wanted)
    end = while_loop(lambda now: ~now.done, trial, start)
    accepted, argument = end.change < noise, tree.add(v, end.length, direction.change)
    return Landing(
        end.best, accepted, -end.change - noise, end.trials == 1, end.trials, end.past_kink, argument
    )


def turns_uphill(
    objective: Objective, at: Evaluation, ruler: Ruler, direction: Direction, fall: Array
) -> Array:
    """Whether F is rising again at the point where the step should have lowered it by `fall`."""
    argument = tree.add(direction.argument, fall / direction.decrement, direction.change)
    _, change, slope = _try(objective, at, ruler, argument)
    return (change > 0) & (slope > 0)
