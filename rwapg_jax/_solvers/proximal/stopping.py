"""The status that follows from a round's measurement and its stopping rule."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import tree
from ..._jax.loops import computed_once
from ..._jax.scalars import first_of
from ..._jax.tree import Scalar
from ..._model.accuracy import STALL_ROUNDINGS, unresolved_curvature
from ..._model.local import Model
from ...methods._adaptive import least_L
from ...status import Status
from ..request import Outcome
from .directions import Direction
from .noise import has_improved, has_stalled
from .rules import Verdict
from .run import Loop, Progress, Run, has_escaped, is_first_round, is_giving_up


def _is_behind(loop: Loop, run: Run, model: Model) -> Scalar:
    """Whether the safeguard has found a clearly better point than this."""
    if not loop.guarded:
        return False
    return ~(model.value <= run.best_value + model.value_noise) & (run.best_value < np.inf) & ~run.unevaluated


def _runs_away(loop: Loop, run: Run, model: Model, verdict: Verdict, stalled: Array) -> Array:
    """Whether x has gone outwards until the dtype can show no more. That ends the run, but claims nothing:
    `diagnosis.py` then looks for a ray."""
    objective, seen = loop.objective, run.progress
    tiny, outwards = (
        float(np.finfo(objective.precision).tiny),
        run.stepping.seen.norm_y >= 0.99 * seen.peak_norm,
    )
    # The curvature has all but underflowed, as that of exp(-x) does. One that began so is a choice of units.
    faded = (model.stiffest > 0) & (
        model.stiffest < jnp.minimum(tiny**0.7, objective.eps * seen.peak_curvature)
    )
    # So far out, any curvature that the dtype could resolve would have turned F upwards.
    unresolved = (
        (model.value < 0) & (unresolved_curvature(objective) * model.norm_x**2 > -model.value) & loop.newton
    )
    return has_escaped(loop, run) | (outwards & (faded | (unresolved & stalled & ~verdict.accurate)))


def _status(loop: Loop, run: Run, model: Model, verdict: Verdict, sound: Array) -> Array:
    state, stalled = run.state, has_stalled(loop, run, model)
    away = _runs_away(loop, run, model, verdict, stalled)
    failure = first_of(
        (away & (state.status == Status.NON_FINITE), Status.UNBOUNDED),
        (state.status != Status.RUNNING, state.status),
        (away, Status.UNBOUNDED),
        (~sound & is_first_round(run), Status.NON_FINITE),
        (stalled, Status.STALLED),
        (loop.is_late(run.steps), Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    reached = verdict.reached | ((stalled | (run.steps >= loop.max_steps)) & loop.rule.at_the_end(verdict))
    return first_of(
        (
            (state.status == Status.INVALID_INPUT) | (loop.tol is not None and ~(loop.tol >= 0)),
            Status.INVALID_INPUT,
        ),
        (state.status == Status.INFEASIBLE, Status.INFEASIBLE),
        (_is_behind(loop, run, model), Status.RUNNING),
        (reached & ~away, Status.CONVERGED),
        otherwise=failure,
    ).astype(np.int32)


def _progress(loop: Loop, run: Run, model: Model, distance: Array) -> Progress:
    old, norm, improved = run.progress, run.stepping.seen.norm_y, has_improved(loop, run, model)
    new = Progress(
        model.residual,
        distance,
        model.value,
        model.norm_x,
        jnp.where(improved, jnp.fmin(model.residual, old.least_residual), old.least_residual),
        jnp.where(
            improved, jnp.fmin(jnp.fmin(model.value, run.best_value), old.least_value), old.least_value
        ),
        jnp.where(improved, run.steps, old.improved_at),
        jnp.maximum(old.peak_norm, norm),
        jnp.maximum(old.peak_x, model.norm_x),
        jnp.maximum(old.peak_curvature, loop.objective.number(model.stiffest)),
        jnp.where(
            is_first_round(run),
            model.value + jnp.abs(model.value) + STALL_ROUNDINGS * model.value_noise,
            old.ceiling,
        ),
    )
    return tree.where(model.is_origin, old._replace(peak_norm=norm, peak_x=old.norm_x), new)


class Tasks(NamedTuple):
    """What a round is to do, from its measurement alone."""

    first: Verdict  # without Newton's direction
    claim: Array  # The point may be a solution, so that direction must be found closely.
    direction: Array
    step: Array  # along it
    counted: Array  # The round's evaluations count as steps. The last few steps are left to the method.
    retreat: Scalar  # to the safeguard's point


def tasks_of_round(loop: Loop, run: Run, model: Model) -> Tasks:
    first, near, behind = (
        loop.rule.without_direction(loop, run, model),
        loop.rule.is_near(loop, run, model) & ~model.is_partial,
        _is_behind(loop, run, model),
    )
    open_ = ~first.reached & jnp.isfinite(model.residual) & ~jnp.asarray(behind)
    counted = loop.newton & (loop.max_steps - run.steps > 2 * (model.cost + 1))
    step = open_ & counted & ~model.is_origin & ~is_giving_up(loop, run)
    if loop.newton_from:
        # The method's own steps can do no more near the end, nor where their length would overflow.
        step &= (run.steps >= loop.newton_from) | near | (model.stiffest < least_L(loop.objective))
    return Tasks(first, *computed_once((near, step | (open_ & near), step, counted, behind)))


def certify(loop: Loop, run: Run, model: Model, direction: Direction | None, tasks: Tasks) -> Run:
    """The run with the outcome of this round."""
    objective, verdict, distance = loop.objective, tasks.first, 0 * model.residual
    if direction is not None:
        distance = direction.distance
        second = loop.rule.with_direction(loop, run, model, direction)
        verdict = tree.where(tasks.claim & tasks.direction, second, verdict)
    sound = jnp.isfinite(model.at.value + model.plain_residual)
    valid = (
        sound
        & ~model.is_partial
        & jnp.isfinite(model.value)
        & ~(model.is_origin & (model.value > run.progress.least_value + model.value_noise))
    )
    # So far out that F is all rounding, every test passes, but F shows that x is no solution.
    valid &= ~((model.value > run.progress.ceiling) & (model.value <= model.value_noise))
    if not objective.has_value:  # Only an output of the prox is known to be feasible.
        valid &= (run.state.steps > 0) | (model.plain_residual == 0)
    verdict = verdict._replace(reached=verdict.reached & valid, accurate=verdict.accurate & valid)
    status = _status(loop, run, model, verdict, jnp.isfinite(model.at.value + model.gradient_norm))
    status, accurate = computed_once((status, verdict.accurate))
    accurate = (status == Status.CONVERGED) | ((status == Status.STALLED) & accurate)
    outcome = Outcome(
        model.at,
        model.at.value + model.penalty,
        model.plain_residual,
        status,
        accurate,
        verdict.gain,
        None
        if run.outcome.step is None or direction is None
        else tree.where(tasks.claim & tasks.direction, direction.step, tree.zeros_like(direction.step)),
    )
    return run._replace(
        outcome=outcome,
        progress=_progress(loop, run, model, distance),
        known_curvature=tree.zeros_like(run.known_curvature),
    )
