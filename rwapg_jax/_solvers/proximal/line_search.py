"""The search along Newton's direction."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import tree
from ..._jax.loops import computed_once, while_loop
from ..._jax.scalars import dots, first_of
from ..._jax.tree import Tree
from ..._model.accuracy import VALUE_ROUNDINGS
from ..._model.local import Model
from ..._model.objective import Objective
from ...losses._smooth import Evaluation
from .directions import Direction

MAX_TRIALS = 24  # They cut a step by 1e-7 at the least. The proof counts on a limit.
_UPHILL_TRIALS = 3  # cuts, which mostly pass the nearest kink
_STRIDE = 4  # A search grows by this factor, and may begin this far beyond the radius.
# A fitted trial keeps this share of the bracket from its far end, as in Dennis and Schnabel's (1983) search,
# and half of that from its near end, beside which a kink of g often lies.
_INSET = 0.1
_LEVEL = 0.25  # The search ends where the slope has fallen to this share, as in Wolfe's condition.


class Search(NamedTuple):
    going: Array
    tau: Array  # of the next trial
    low: Array  # F still falls here
    high: Array  # and here it does not
    best_tau: Array  # 0 until a trial is accepted
    change: Array  # in F, at the best trial
    trials: Array


def _trial_point(model: Model, direction: Direction, search: Search) -> tuple[Tree, Tree]:
    """The argument and the steps of the prox. Both shrink with tau, so the path starts at x (Bertsekas,
    1982)."""
    return tree.add(model.at.point.x, search.tau, direction.change), tree.scale(
        search.tau, model.scaling.steps
    )


def _changes(
    objective: Objective, model: Model, direction: Direction, search: Search, new: Evaluation
) -> tuple[Array, ...]:
    """The change in F, and F's slopes along the move at its start and at its end."""
    (argument, steps), z, noise = (
        _trial_point(model, direction, search),
        new.point.x,
        model.value_noise,
    )
    move = tree.sub(z, model.at.point.x)
    subgradient = tree.zeros_like(z) if objective.is_smooth else tree.over(tree.sub(argument, z), steps)
    slopes = dots(g=(subgradient, move), start=(model.at.grad, move), end=(new.grad, move))
    # g's subgradient at z bounds its rise, and is the better measure where values are lost in rounding.
    rise = slopes.g
    if objective.has_value:
        rise = objective.penalty(z) - model.penalty
        rise = jnp.where(jnp.abs(rise - slopes.g) <= noise, slopes.g, rise)
    change, by_slopes = new.value - model.at.value + rise, (slopes.start + slopes.end) / 2 + rise
    change = jnp.where(
        (jnp.abs(change - by_slopes) <= noise) | (not objective.f.has_value), by_slopes, change
    )
    return change, slopes.start + rise, slopes.end + rise, slopes.end + slopes.g


def _assess(objective: Objective, model: Model, direction: Direction, old: Search, new: Evaluation) -> Search:
    """Note a trial, and choose the next."""
    change, start, end, onwards = map(objective.number, _changes(objective, model, direction, old, new))
    finite = jnp.isfinite(change + end)
    better = (change < old.change) & finite
    short = better & (onwards < _LEVEL * start) & (start < 0)
    level = better & ~short & ((end <= -_LEVEL * start) | (change <= _LEVEL * start))
    low, high = jnp.where(short, old.tau, old.low), jnp.where(short, old.high, old.tau)

    # Fit a line that turns into a parabola, which is exact for a quadratic and for one kink in the gradient.
    back = 2 * (change - start) * end / (end - start) ** 2
    width = high - low
    longest = jnp.where(better | (low > 0), 1 - _INSET, 0.5)
    fitted = jnp.clip(old.tau * (1 - back), low + _INSET / 2 * width, low + longest * width)
    tau = first_of(
        (high == np.inf, _STRIDE * old.tau),
        (short, jnp.minimum(_STRIDE * low, (low + high) / 2)),
        (finite & jnp.isfinite(fitted), fitted),
        otherwise=low + width / _STRIDE**2,
    )
    slope_noise = VALUE_ROUNDINGS * objective.eps * model.scale * old.tau * direction.distance
    hidden = (jnp.abs(change) <= model.value_noise) & (jnp.abs(start) <= slope_noise)
    bracketed = (low > 0) & ((~short & (old.high == np.inf)) | (width < _INSET * low))
    # Where Newton's step crosses a kink at once, g turns F uphill however short the trial.
    uphill = (
        (old.best_tau == 0) & ~better & ~direction.is_saddle & (start >= 0) & (old.trials >= _UPHILL_TRIALS)
    )
    done = (
        level | bracketed | uphill | (hidden & (better | (old.trials > 0))) | (old.trials + 1 >= MAX_TRIALS)
    )
    best_tau, change = tree.where(better, (old.tau, change), (old.best_tau, old.change))
    return Search(~done, tau, low, high, best_tau, change, old.trials + 1)


def search(
    objective: Objective,
    model: Model,
    direction: Direction,
    wanted: Array,
    most: Array,
    otherwise: Evaluation,
) -> tuple[Search, Evaluation]:
    """The search after `most` trials at the most, and f at the best of them; or `otherwise`, if none gained.
    A direction that ignored the trust region is first cut back to it."""

    def trial(carry: tuple[Search, Evaluation]) -> tuple[Search, Evaluation]:
        old, best = carry
        at = objective.evaluate_at(objective.g._prox_at(*_trial_point(model, direction, old)))
        new = computed_once(_assess(objective, model, direction, old, at))
        return new, tree.where(new.change < old.change, at, best)

    zero, tau = 0 * direction.radius, jnp.fmin(1, _STRIDE * direction.radius / direction.distance)
    first = Search(wanted, tau, zero, zero + np.inf, zero, zero, jnp.int32(0))
    return while_loop(lambda carry: carry[0].going & (carry[0].trials < most), trial, (first, otherwise))


def next_radius(direction: Direction, search: Search, kinked: bool) -> Array:
    """The radius follows the length of the step that was taken, and doubles if that was not cut short. If
    the gradient is `kinked`, a step is cut at the nearest kink, which says little about the next step."""
    taken, tried = search.best_tau * direction.distance, jnp.fmin(direction.radius, direction.distance)
    return first_of(
        (search.trials == 0, direction.radius),
        (search.best_tau >= 1, jnp.maximum(direction.radius, 2 * taken)),
        (search.best_tau > 0, jnp.maximum(1.5 * taken, kinked * tried / 2)),
        otherwise=tried / _STRIDE,
    )
