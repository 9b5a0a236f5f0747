"""Whether a point is a solution, judged at that very point and in no particular units.

The gradient mapping is measured against each variable's own curvature, whatever metric the method used. A
small one can still hide a long way to go along a flat valley, so the claim rests on the Newton step.
docs/stopping.md states the rule for users.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.scalars import norms
from .._jax.tree import Scalar, Tree
from .._model.accuracy import STALL_ROUNDINGS, accuracy, cancellation, meets, negligible_residual, rounding
from .._model.fixed_point import Ruler, gradient_mapping
from .._model.metric import steps_in
from .._model.objective import Objective
from .._model.smooth import Evaluation
from ..methods._state import State
from ..prox._base import spread

_AIM_SLACK = 10  # Steps estimate their distance from the curvature that they happened to see, a little low.
_VANISHING = 8  # F* counts as 0 if F is within this many Newton decrements of it.


def damping(objective: Objective) -> float:
    """The relative curvature below which the dtype cannot tell a direction from a flat one."""
    return objective.eps / 8


class Defect(NamedTuple):
    """How far a point is from a fixed point. The scalars are lengths by a `Ruler`."""

    mapping: Tree
    residual: Array
    norm_x: Array
    gradient_norm: Array  # over the entries that move
    at_rounding: Array  # whether the method, in its own metric, could see no smaller residual
    plain_residual: Array  # Euclidean


def measure_defect(
    objective: Objective, at: Evaluation, tilted: Evaluation, ruler: Ruler, state: State, L: Array
) -> Defect:
    """`tilted` has any multipliers' pull in its gradient. `L` is the method's, as far as f supports it."""
    mapping, x = gradient_mapping(objective, tilted, ruler.steps, ruler.natural), at.point.x
    root, own, moved = tree.sqrt(ruler.weights), tree.sqrt(state.metric), tree.where_moved(at.grad, mapping)
    sizes = norms(
        residual=tree.over(mapping, root),
        x=tree.times(root, x),
        gradient=tree.over(moved, root),
        own_residual=tree.over(mapping, own),
        own_x=tree.times(own, x),
        own_gradient=tree.over(moved, own),
        plain=mapping,
    )
    level = rounding(objective, L, sizes.own_x, sizes.own_gradient)
    residual, norm_x, gradient_norm, plain = map(
        objective.number, (sizes.residual, sizes.x, sizes.gradient, sizes.plain)
    )
    return Defect(
        mapping, residual, norm_x, gradient_norm, sizes.own_residual <= STALL_ROUNDINGS * level, plain
    )


class Verdict(NamedTuple):
    reached: Array  # the run may stop here, converged
    accurate: Array  # the point keeps the default rule's promise


def meets_tol(objective: Any, tol: Scalar, at: Evaluation, state: State) -> tuple[Array, Verdict]:
    """The Euclidean norm of G_L, with any error of the prox, and whether it is within a number `tol`."""
    x, step, (exact_part, tilted) = at.point.x, 1 / state.L, objective.exact_part(at, state.dual)
    mapping = gradient_mapping(exact_part, tilted, step, spread(steps_in(state.metric, step), x, "step"))
    matters = jax.tree.map(lambda u, v: (u != 0) | (v != 0), mapping, x)
    sizes = norms(
        residual=mapping, x=tree.times(tree.sqrt(state.metric), x), load=tree.where_moved(at.grad, matters)
    )
    residual, feasible = objective.number(sizes.residual), True
    if not objective.exact:
        inner = objective.inner_error(at, state)
        residual += jnp.where(inner.exact & (inner.gap <= inner.floor), 0, jnp.sqrt(2 * state.L * inner.gap))
        feasible = inner.feasible
    reached = feasible & meets(objective, tol, residual, state.L, sizes.x, sizes.load, at.value)
    return residual, Verdict(reached, reached)


def is_small(objective: Objective, ruler: Ruler, defect: Defect) -> Array:
    return defect.residual <= _AIM_SLACK * accuracy(objective).aim * (
        ruler.L * defect.norm_x + defect.gradient_norm
    )


def _resolves(objective: Objective, ruler: Ruler) -> Array:
    """Whether the steps that the prox can take are long enough to show in every variable."""
    return objective.eps * tree.greatest(tree.over(ruler.natural, ruler.steps)) <= accuracy(objective).promise


def _scale(ruler: Ruler, defect: Defect) -> Array:
    return defect.norm_x + defect.gradient_norm / ruler.L


def _noise(objective: Objective, ruler: Ruler, defect: Defect, value: Array) -> Array:
    """A residual that may be rounding alone."""
    load = defect.gradient_norm + cancellation(ruler.L, value)
    return STALL_ROUNDINGS * rounding(objective, ruler.L, defect.norm_x, load)


def unseen_gain(objective: Objective, ruler: Ruler, distance: Array, decrement: Array, scale: Array) -> Array:
    """As far as the damping alone held a Newton step back, F may go on falling for the length of x."""
    slope = damping(objective) * ruler.L * distance
    return jnp.fmin(slope * distance / decrement, 1) * slope * scale


def certify(
    objective: Objective, ruler: Ruler, defect: Defect, value: Array, distance: Array, decrement: Array
) -> Verdict:
    """Apply the default rule. `distance` and `decrement` are the Newton step's length, and the fall in F that
    it predicts to first order; or bounds on them."""
    wanted, scale, size = accuracy(objective), _scale(ruler, defect), jnp.abs(value)
    noise = _noise(objective, ruler, defect, value)
    # Rounding in the linear solve cannot excuse a step shorter than the gradient's own.
    distance = jnp.maximum(distance, defect.residual / ruler.L)
    gain = decrement + unseen_gain(objective, ruler, distance, decrement, scale)
    allowed, blur = wanted.value * size, noise**2 / ruler.L
    close = (distance <= wanted.promise * scale) & (
        (gain <= allowed + blur) | (size <= _VANISHING * decrement)
    )
    # Where the minimiser is not unique, x may wander: there F and a residual at rounding level must do.
    level = (defect.residual <= noise) & ((gain <= allowed) | (jnp.maximum(size, decrement) <= blur / 16))
    # A method whose L is far too large stalls early, which is no fault of the dtype.
    accurate = (close | level) & (defect.residual <= (wanted.value * ruler.L * scale + noise) / 4)
    if not objective.g.convex:  # Longer steps cannot then uncover what rounding hid.
        accurate &= _resolves(objective, ruler)
    on_aim = is_small(objective, ruler, defect) & (distance <= _AIM_SLACK * wanted.aim * scale)
    return Verdict(accurate & (on_aim | defect.at_rounding), accurate)


def may_be_at_a_kink(objective: Objective, ruler: Ruler, defect: Defect, value: Array) -> Array:
    """A Newton step sees no kink of g, and so can promise a fall that is not there. It may be doubted if the
    residual is rounding, and by convexity could not hide much."""
    hidden = defect.residual * _scale(ruler, defect)
    return (defect.residual <= _noise(objective, ruler, defect, value)) & (
        hidden <= accuracy(objective).promise * jnp.abs(value)
    )


def certify_by_bound(
    objective: Objective, ruler: Ruler, defect: Defect, value: Array, curvature: Array
) -> Verdict:
    """The rule with no linear solve, from a lower bound on the curvature, which may be 0."""
    distance = defect.residual / jnp.maximum(curvature, damping(objective) * ruler.L)
    verdict = certify(objective, ruler, defect, value, distance, defect.residual * distance)
    # A bound that dwarfs F does not show that F* is 0.
    fair = (defect.residual * distance <= jnp.abs(value) / _VANISHING) | (curvature > 0) | (distance == 0)
    return Verdict(verdict.reached & fair, verdict.accurate & fair)


def certify_with_dual(objective: Any, at: Evaluation, ruler: Ruler, defect: Defect, state: State) -> Verdict:
    """The rule where the prox is iterative. F - F* is at most the multipliers' gap, plus what x could still
    gain with them held fixed. The latter is estimated here from the least curvature that the steps have seen,
    and Newton steps must then bear it out."""
    inner = objective.inner_error(at, state)
    curvature = jnp.minimum(state.gauges.least_curvature / tree.greatest(ruler.weights), 1)
    small = defect.residual <= negligible_residual(inner.floor, curvature, defect.norm_x)
    small |= defect.at_rounding & (defect.residual**2 <= curvature * inner.floor)
    reached = small & inner.feasible & (inner.gap <= inner.floor) & _resolves(objective, ruler)
    return Verdict(reached, reached)
