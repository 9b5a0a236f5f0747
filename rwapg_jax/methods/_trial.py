"""One trial of the default method: the proposal, what is measured of it, and its acceptance.

With d = x+ - y the step and s = y+ - y the travel, lengths and curvatures are in the state's metric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import dots, ratios, roots
from .._jax.staging import call_with_rule
from .._jax.struct import exportable
from .._jax.tree import Tree
from .._model.metric import inverse, steps_in
from .._model.objective import Objective, difference_noise, evaluate_trial, gradient_step
from ..losses._smooth import Evaluation, Point
from ..prox._base import spread
from ._state import State

_LONG_TRAVEL = 0.01  # of ||y||. Over a shorter travel, the values of f cancel.
_BREGMAN_LIMIT = 0.75  # D_f(y+, y) / (L ||s||^2). It is 1 / 2 at curvature L, and the rest is slack.


class Memory(NamedTuple):
    """What the default method carries beside the gauges."""

    grad_x: Tree  # the gradient at x, interpolated from the gradients at successive y
    rejected_trials: Array  # in a row
    accepted_trials: Array  # since L last rose
    restarting: Array  # whether the next step is spent on going back to y = x
    moving_entries: Array  # how many the last step changed
    renewal_step: Array  # when the metric is next measured


class Measurements(NamedTuple):
    step: Array  # ||d||
    plain_step: Array  # the Euclidean norm of the gradient mapping, over L
    step_square: Array
    step_curvature: Array  # <d, grad f(x+) - grad f(y)>
    advance: Array  # <d, x+ - x>
    norm_y: Array
    push: Array  # the length of the gradient step, over the entries that moved
    relative_push: Array  # its whole length, over ||y||
    travel: Array  # ||s|| / ||y||
    travel_square: Array
    curvature: Array  # of f along s
    bregman: Array  # D_f(y+, y)
    moving_entries: Array
    root_q: Array  # sqrt(mu / L)


class Trial(NamedTuple):
    x: Point
    y: Evaluation
    grad_x: Tree
    theta: Array
    dual: Tree
    seen: Measurements


def _measure(
    objective: Objective, state: State, step: Array, x: Tree, y: Evaluation, grad_x: Tree
) -> Measurements:
    state, step, x, y, grad_x = lax.stop_gradient((state, step, x, y, grad_x))
    W, left = state.metric, state.at
    d, s, ahead = tree.sub(x, left.point.x), tree.sub(y.point.x, left.point.x), tree.sub(x, state.point.x)
    Wd, push = tree.times(W, d), tree.scale(step, left.grad)
    scaled_push = tree.times(inverse(W), push)
    moving = jax.tree.map(lambda v: tree.like(v != 0, v), d)
    # Two passes are quicker than one that runs out of registers.
    of_step = dots(
        square=(d, Wd),
        plain=(Wd, Wd),
        curvature=(d, tree.sub(grad_x, left.grad)),
        advance=(Wd, ahead),
        moving=(moving, moving),
        push=(tree.where_moved(push, d), scaled_push),
    )
    of_y = dots(
        square=(left.point.x, tree.times(W, left.point.x)),
        push=(push, scaled_push),
        travel=(s, tree.times(W, s)),
        curvature=(s, tree.sub(y.grad, left.grad)),
        **({} if objective.f.quadratic else {"slope": (s, left.grad)}),
    )
    lengths = roots(
        step=(of_step.square, 1),
        plain_step=(of_step.plain, 1),
        norm_y=(of_y.square, 1),
        push=(of_step.push, 1),
        relative_push=(of_y.push, of_y.square),
        travel=(of_y.travel, of_y.square),
        curvature=(jnp.abs(of_y.curvature), of_y.travel),
        root_q=(state.mu, state.L),
    )
    return Measurements(
        **vars(lengths) | {"curvature": lengths.curvature**2},
        step_square=of_step.square,
        step_curvature=of_step.curvature,
        advance=of_step.advance,
        travel_square=of_y.travel,
        bregman=of_y.curvature / 2 if objective.f.quadratic else y.value - left.value - of_y.slope,
        moving_entries=of_step.moving,
    )


class Detour(NamedTuple):
    """Where it is `taken`, the trial is the prox of `argument`, with no momentum. So a line search along
    Newton's direction shares the step's evaluation of f."""

    taken: Array
    argument: Tree
    steps: Tree


def propose(objective: Objective, state: State, detour: Detour | None = None) -> Trial:
    """x+ and y+, with V-FISTA's momentum. A restart proposes x+ = y+ = x."""
    L, alpha, restarting = lax.stop_gradient((state.L, state.alpha, state.own.restarting))
    if detour is not None:
        alpha, restarting = jnp.where(detour.taken, 1, alpha), restarting & ~detour.taken
    rates = ratios(step=(1, L), theta=(1 - alpha, 1 + alpha))
    steps = steps_in(state.metric, rates.step)
    if detour is None:
        proposal, dual = objective.descend(state.at, steps, state.dual)
    else:
        own = gradient_step(state.at, steps), spread(steps, state.point.x, "step")
        proposal, dual = objective.g._prox_at(*tree.where(detour.taken, detour[1:], own)), state.dual
    x = objective.point(tree.where(restarting, state.point.x, proposal))
    ahead = tree.extrapolate(x, state.point, rates.theta)
    y = call_with_rule(evaluate_trial, objective, ahead, state.at.point)
    # x+ lies between x and y+, so its gradient follows by interpolation, exactly if f is quadratic.
    grad_x = tree.extrapolate(y.grad, state.own.grad_x, jnp.where(restarting, 0, (alpha - 1) / 2))
    seen = _measure(objective, state, rates.step, x.x, y, grad_x)
    return Trial(x, y, grad_x, rates.theta, dual, seen)


class Acceptance(NamedTuple):
    """If neither holds, L was too small."""

    accepted: Array
    uphill: Array  # the momentum may have raised F


def judge(objective: Objective, state: State, trial: Trial) -> Acceptance:
    """Gradients judge a trial, since values cancel in short steps. Values only catch a clear rise."""
    state, seen, after = lax.stop_gradient(state), trial.seen, lax.stop_gradient(trial.y.value)
    L, before = state.L, state.at.value
    noise = 16 * objective.eps * (jnp.abs(before) + jnp.abs(after))
    too_curved = (seen.travel > _LONG_TRAVEL) & (
        seen.bregman > _BREGMAN_LIMIT * L * seen.travel_square + noise
    )
    finite = jnp.isfinite(seen.bregman + seen.step_curvature + seen.step_square + seen.travel_square)
    fits = finite & (seen.step_curvature <= L * seen.step_square) & ~too_curved
    # By the proximal inequality F(x+) <= F(x) if <d, x+ - x> >= ||d||^2 / 2.
    downhill = seen.advance >= seen.step_square / 2
    if not objective.f.quadratic:
        # The interpolated gradient proves nothing here. But x+ lies between x and y+, so by convexity
        # F(x+) - F(x) <= D_f(y+, y) / (1 + theta) - L <d, x+ - x>. With no momentum, L takes the blame.
        limit = (1 + lax.stop_gradient(trial.theta)) * L * seen.advance
        descends = seen.bregman <= limit + difference_noise(objective, before, after, L, seen.norm_y)
        has_momentum = state.gauges.theta > 0
        fits, downhill = fits & (descends | has_momentum), downhill & descends
    restarting = state.own.restarting
    return Acceptance(restarting | (fits & downhill), ~restarting & fits & ~downhill)


exportable(Memory)
