"""What the loop notes between inspections, and when it asks for one."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import first_of
from .._jax.tree import Scalar, Tree
from .._model.accuracy import GOAL_ROUNDINGS, STALL_ROUNDINGS, accuracy, cancellation, rounding
from .._model.objective import Objective
from ..methods._state import State
from ..status import Status

PROGRESS_EVERY = 200
FIRST_NEWTON = 128  # A problem that is done by this step would not repay a Newton step.
# The same entries must have been moving for about as many steps as a Newton step on them will cost, or it is
# likely to be on the wrong face. That is at least this many, and at most a quarter of the run.
_STEADY_STEPS = 16
_WELL_CONDITIONED = 1.5  # steps times alpha: by then the momentum has gained a factor of e^5
_IMPROVEMENT = 0.9  # A residual must fall by this factor to count as progress.
# So many steps at rounding level, plus this share of the run, are a stall.
_QUIET_STEPS, _QUIET_SHARE = 40, 0.125
_CLEAR_FALL = 16  # roundings of F
_FADING_STEPS = 20  # Curvature that is tiny from the start is only a choice of units.


class Reason(enum.IntEnum):
    """Why an inspection is due. A failure's own status, which is positive, is a reason too."""

    SMALL_RESIDUAL = 0
    NONE = -1
    START = -2
    NEAR_ORIGIN = -3
    NEWTON = -4
    RENEWAL = -5
    PAUSE = -6  # for a progress bar, or to keep in step with other lanes


class Watch(NamedTuple):
    reason: Array
    least_residual: Array  # at the last clear improvement
    quiet_steps: Array  # at rounding level, since then
    peak_norm: Array  # the largest ||y|| since the origin was last tried
    best_value: Array
    value_at_progress: Array  # F when it last fell clearly
    next_inspection: Array  # the step from which a small residual may ask for one
    next_newton: Array
    least_decrement: Array
    moving_entries: Array
    steady_steps: Array  # since that count changed

    @staticmethod
    def first(objective: Objective) -> "Watch":
        zero, count = np.zeros((), objective.dtype), np.int32(0)
        inf, start = np.full((), np.inf, objective.dtype), np.int32(Reason.START)
        return Watch(start, inf, count, zero, inf, inf, count, np.int32(FIRST_NEWTON), inf, zero, count)  # type: ignore[arg-type]


def keep_best(
    objective: Objective, state: State, best: Tree, watch: Watch, value: Array
) -> tuple[Tree, Watch]:
    """The point of least F. Among values equal to rounding, the later point is the better one."""
    now = lax.stop_gradient(state.gauges)
    better = value <= watch.best_value + 4 * objective.eps * jnp.abs(watch.best_value)
    if not objective.has_value:
        better = now.residual <= watch.least_residual
    better &= jnp.isfinite(now.residual + now.norm_y)
    least = jnp.where(better, jnp.minimum(value, watch.best_value), watch.best_value)
    # A method that overshoots can gain in F for long after its residual has stopped falling.
    fell = least + _CLEAR_FALL * objective.eps * jnp.abs(least) < watch.value_at_progress
    return tree.where(better, state.point.x, best), watch._replace(
        best_value=least,
        value_at_progress=jnp.where(fell, least, watch.value_at_progress),
        quiet_steps=jnp.where(fell, 0, watch.quiet_steps),
    )


def has_faded(objective: Objective, curvature: Array, norm_y: Array, watch: Watch, steps: Array) -> Array:
    """Whether x has run outwards until the curvature of f all but underflows, as that of exp(-x) does."""
    tiny = float(np.finfo(objective.precision).tiny)
    return (
        (curvature > 0)
        & (curvature < tiny**0.7)
        & (norm_y >= 0.99 * watch.peak_norm)
        & (steps > _FADING_STEPS)
    )


def is_far_out(objective: Objective, norm: Array) -> Array:
    """Whether squares are about to overflow."""
    return norm > 1e-2 * objective.huge**0.5


def _is_small(objective: Objective, tol: Scalar, state: State) -> Array:
    now = state.gauges
    if tol is not None:
        return now.residual <= objective.number(tol)
    aim = accuracy(objective).aim * (now.least_curvature * now.norm_y + now.gradient_norm)
    floor = GOAL_ROUNDINGS * rounding(objective, now.L, now.norm_y, now.gradient_norm)
    return now.scaled_residual <= jnp.maximum(jnp.maximum(aim, floor), objective.inexact_goal(state))


def observe(
    objective: Objective,
    tol: Scalar,
    state: State,
    old: Watch,
    steps: Array,
    max_steps: Scalar,
    *chores: tuple[Scalar, Reason],
) -> Watch:
    """The notes after a step. `chores` are further reasons to stop stepping, of the lowest rank."""
    now = state.gauges
    improved = now.scaled_residual < _IMPROVEMENT * old.least_residual
    load = now.gradient_norm + (cancellation(now.L, state.at.value) if tol is None else 0)
    at_rounding = now.scaled_residual <= STALL_ROUNDINGS * rounding(objective, now.L, now.norm_y, load)
    quiet = jnp.where(improved, 0, old.quiet_steps + at_rounding)
    escaped = is_far_out(objective, now.norm_y) & (now.norm_y > old.peak_norm)
    vanished = (tol is None) & (now.norm_y < accuracy(objective).aim * old.peak_norm)
    reason = first_of(
        (now.status != Status.RUNNING, now.status),
        (escaped | (state.at.value < -(objective.huge**0.9)), Status.UNBOUNDED),
        ((quiet > _QUIET_STEPS + steps * _QUIET_SHARE) | objective.is_stuck(state.dual), Status.STALLED),
        (steps >= max_steps, Status.MAX_STEPS),
        (vanished, Reason.NEAR_ORIGIN),
        (_is_small(objective, tol, state) & (steps >= old.next_inspection), Reason.SMALL_RESIDUAL),
        *chores,
        otherwise=Reason.NONE,
    )
    return old._replace(
        reason=reason.astype(np.int32),
        least_residual=jnp.where(improved, now.scaled_residual, old.least_residual),
        quiet_steps=quiet,
        peak_norm=jnp.where(vanished, now.norm_y, jnp.maximum(old.peak_norm, now.norm_y)),
    )


def next_checkpoint(steps: Array) -> Array:
    """The next power of two. Lanes wait for each other, so all should pause at the same steps."""
    return jnp.int32(1) << jnp.minimum(32 - lax.clz(steps), 30)


def note_face(watch: Watch, state: State) -> tuple[Watch, list[tuple[Scalar, Reason]]]:
    """Count the steps for which as many entries have moved, and see if a Newton step is due."""
    moving, due = state.own.moving_entries, state.steps >= watch.next_newton
    steady = jnp.where(moving == watch.moving_entries, watch.steady_steps + 1, 0)
    ends_soon = (state.steps < 2 * FIRST_NEWTON) & (state.steps * state.alpha > _WELL_CONDITIONED)
    later = jnp.where(due, next_checkpoint(state.steps), watch.next_newton)
    settled = steady >= jnp.maximum(jnp.minimum(2 * moving, state.steps // 4), _STEADY_STEPS)
    chores = [(due & settled & ~ends_soon, Reason.NEWTON), (due, Reason.PAUSE)]
    return watch._replace(moving_entries=moving, steady_steps=steady, next_newton=later), chores
