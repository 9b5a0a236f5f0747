"""The one place where a run's status is set, and the task to follow it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import progress, tree
from .._jax.scalars import first_of
from .._jax.stages import DONE
from .._jax.tree import Scalar
from ..status import Status
from . import diagnosis
from .certificate import Verdict
from .run import Loop, Run, Task
from .watch import Reason, Watch, has_faded

_PAUSE_SHARE = 0.03  # A failed inspection is not repeated until the run is longer by this share.
_RUNAWAY_STEPS = 500  # A shorter run that is out of steps on its way outwards may only have been cut short.


def returns_best(code: Array) -> Array:
    """After a stall the values differ only by rounding, and the last point is the best."""
    return (code > 0) & (code != Status.STALLED)


def _stiffest(run: Run) -> Array:
    if run.curvatures is None:
        return run.state.L
    greatest = tree.greatest(run.curvatures)
    return jnp.where(greatest > 0, jnp.minimum(run.state.L, greatest), run.state.L)


def _status(loop: Loop, run: Run, verdict: Verdict) -> Array:
    state, reason = run.state, run.watch.reason
    failure = first_of(
        (state.status != Status.RUNNING, state.status),
        (reason > 0, reason),
        (run.steps >= loop.max_steps, Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    invalid = (state.status == Status.INVALID_INPUT) | (loop.tol is not None and ~(loop.tol >= 0))
    faded = has_faded(loop.objective, _stiffest(run), state.gauges.norm_y, run.watch, run.steps)
    # With no tol, an accurate point that cannot be improved is all that was asked for.
    reached = verdict.reached | (loop.tol is None and verdict.accurate & (failure == Status.STALLED))
    return first_of(
        (invalid, Status.INVALID_INPUT),
        (state.status == Status.INFEASIBLE, Status.INFEASIBLE),
        (faded & (failure != Status.UNBOUNDED), Status.NO_MINIMISER),
        (reached, Status.CONVERGED),
        (loop.method.overshoots(state) & returns_best(failure), Status.L_TOO_SMALL),
        otherwise=failure,
    ).astype(np.int32)


def _after_inspection(run: Run) -> Watch:
    watch = run.watch
    pause = jnp.maximum(run.steps + (run.steps * _PAUSE_SHARE).astype(np.int32), watch.next_inspection)
    value = jnp.nan_to_num(run.outcome.value, nan=np.inf, posinf=np.inf)
    return watch._replace(
        next_inspection=jnp.where(watch.reason == Reason.SMALL_RESIDUAL, pause, watch.next_inspection),
        best_value=jnp.where(watch.reason == Reason.START, value, watch.best_value),
    )


def conclude(loop: Loop, run: Run, verdict: Verdict, undecided: Scalar = False) -> Run:
    """`undecided` says that the Newton step is to have the last word."""
    status = _status(loop, run, verdict)
    undecided &= status <= Status.STALLED
    accurate = (status == Status.CONVERGED) | ((status == Status.STALLED) & verdict.accurate)
    outcome = run.outcome._replace(status=status, accurate=accurate)
    run = run._replace(watch=_after_inspection(run), outcome=outcome)
    task = first_of(
        (undecided, Task.NEWTON), (_needs_diagnosis(loop, run), Task.DIAGNOSE), otherwise=_after(status)
    )
    if loop.shows and loop.steers:
        progress.show(run.steps, loop.max_steps, outcome.residual, (status == Status.RUNNING) | undecided)
    return run._replace(task=task.astype(np.int32))


def _after(status: Array) -> Array:
    return jnp.where(status == Status.RUNNING, Task.STEP, DONE).astype(np.int32)


def can_diagnose(loop: Loop) -> bool:
    objective = loop.objective
    return loop.saturates or (objective.has_value and objective.exact and not objective.is_bounded_below)


def _needs_diagnosis(loop: Loop, run: Run) -> Scalar:
    status, reason = run.outcome.status, run.watch.reason
    gave_up = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    if not loop.saturates:
        return can_diagnose(loop) and gave_up
    occasion = (status == Status.CONVERGED) | (reason == Reason.START) | (reason == Reason.RENEWAL)
    suspect = diagnosis.may_be_separable(loop.objective, run.outcome.at)
    return gave_up | (occasion & (status <= Status.CONVERGED) & suspect)


def diagnose(loop: Loop, run: Run) -> Run:
    """Look for a reason why there is no solution."""
    objective, outcome = loop.objective, run.outcome
    if loop.saturates:
        found, cause = diagnosis.is_separable(objective, outcome.at), Status.NO_MINIMISER
    else:
        ended = (run.steps >= _RUNAWAY_STEPS) | (outcome.status == Status.STALLED)
        outwards = ended & (run.state.gauges.norm_y >= 0.99 * run.watch.peak_norm)
        found, cause = outwards & diagnosis.is_unbounded(objective, outcome.at), Status.UNBOUNDED
    status = jnp.where(found, cause, outcome.status).astype(np.int32)
    outcome = outcome._replace(status=status, accurate=outcome.accurate & ~found)
    return run._replace(outcome=outcome, task=_after(status))
