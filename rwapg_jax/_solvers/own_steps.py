"""Runs that take a method's own steps and no others: `trace`, and the paper's methods on a sum of terms.

The steps end when they come to rest or run out. The point is then judged once.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import progress, tree
from .._jax.scalars import first_of
from .._jax.tree import Tree
from .._model.frame import Frame
from .._model.scaling import Scales
from ..methods._blocks import Stepping, take_blocks
from ..methods._scan import Recorder, Watch, is_small_step, scan_steps
from ..methods._start import begin
from ..methods._state import Info, State
from ..prox._base import spread
from ..status import Status
from .driver import PROGRESS_EVERY
from .multipliers.lagrangian import dual_pair
from .multipliers.primal_dual import allows_a_claim, first_order_errors
from .multipliers.solver import scaled_rows
from .request import Outcome, Request, Result, Start

Solver = Callable[[Request, Start, Frame], Result]


def record(request: Request, state: State, recorder: Recorder, steps: int) -> tuple[Watch, Info]:
    """The run after so many steps under `scan`, and their history."""
    method, objective = request.method, request.objective

    def step(carry: tuple[Watch, Array]) -> tuple[Watch, Array]:
        watch, k = carry[0].advanced(method, objective, request.tol), carry[1] + 1
        if request.shows:
            shown = k, jnp.int32(steps), watch.state.residual, k < steps
            lax.cond((k % PROGRESS_EVERY == 1) | (k == steps), progress.show, lambda *_: None, *shown)
        return watch, k

    def row(carry: tuple[Watch, Array]) -> Info:
        watch = carry[0]
        info = method.report(objective, watch.state)
        return info.replace(value=watch.value, measures=recorder.measured(watch.state))

    start = Watch.of(method, objective, state), jnp.int32(0)
    (end, _), history = scan_steps(step, row, start, steps, recorder.every)
    return end, history


def finished(
    request: Request, state: State, steps: Array, rests: Array, frame: Frame, solve: Solver
) -> Result:
    """For terms. If the steps have come to rest, the default solver goes on from there, and its rule gives
    the status. After a failure it shows whether the constraints were to blame."""
    fixed, now = lax.stop_gradient((request, state))
    failed, x = now.status != Status.RUNNING, now.iterates.x.x
    budget = jnp.where(failed | rests, np.iinfo(np.int32).max, 0)
    start = Start(tree.where(jnp.isfinite(tree.dot(x, x)), x, tree.zeros_like(x)), dual=now.iterates.u)
    result = solve(fixed.replace(max_steps=budget, shows=False, horizon=np.inf), start, frame)
    status = jnp.where(failed & (result.outcome.status <= Status.STALLED), now.status, result.outcome.status)
    outcome = result.outcome._replace(
        status=status.astype(np.int32),
        accurate=status == Status.CONVERGED,
        residual=jnp.where(budget > 0, result.outcome.residual, now.residual),
    )
    return result._replace(state=state.set(u=result.state.iterates.u), steps=steps, outcome=outcome)


def run_with_terms(request: Request, start: Start, frame: Frame, solve: Solver) -> Result:
    """`minimize`, with a method that is not the default."""
    method, objective = request.method, request.objective

    def rests(now: Stepping) -> Array:
        met = request.tol is not None and now.seen.residual <= request.tol
        return (now.taken > 1) & (met | is_small_step(method, objective, now.state.L, now.seen))

    first = Stepping.of(objective, begin(method, objective, start.x, frame))
    end = take_blocks(
        method, objective, first, request.max_steps, lambda now: ~rests(now) & ~request.is_late(now.taken)
    )
    return finished(request, end.state, end.taken, rests(end), frame, solve)


def last_point(request: Request, watch: Watch) -> Tree:
    """The point to return, with the derivative of the steps that found it."""
    x = request.method.candidate(watch.state.iterates)
    rests = (watch.status == Status.CONVERGED) | (watch.status == Status.STALLED)
    return x if watch.best is None else tree.where(rests, x, watch.best.x)


def judge_primal_dual(request: Request, watch: Watch, x: Tree) -> Result:
    """A trace of primal-dual steps is judged by its residuals alone, in the scales of those steps."""
    objective, now = request.objective, watch.state.iterates
    at, metric = objective.evaluate_at(x), tree.filled(x, 1) if now.metric is None else now.metric
    rows, columns = tree.scale(now.L, (spread(now.own["sigma"], tree.filled(now.u, 1), "step"), metric))
    scales = Scales(rows, columns, tree.scale(1 - objective.f.linear, columns))
    s, u = dual_pair(objective.terms, x, now.u, rows)
    errors = first_order_errors(objective, scales, at, s, u)
    status = first_of(
        (watch.state.status != Status.RUNNING, watch.state.status),
        (allows_a_claim(request, errors), Status.CONVERGED),
        (watch.status != Status.RUNNING, Status.STALLED),
        otherwise=Status.MAX_STEPS,
    ).astype(np.int32)
    residual, converged = jnp.maximum(errors.plain_primal, errors.plain_dual), status == Status.CONVERGED
    outcome = Outcome(at, at.value + objective.penalty(x), residual, status, converged, errors.gap)
    return Result(
        watch.state, watch.taken, outcome, None, scaled_rows(objective, s, scales, errors, converged)
    )
