"""A method's own steps on a sum of terms, as `trace` and the paper's methods take them.

Each prox is itself a solve. When the steps have all but come to rest, the default solver goes on from
there, and its rule gives the status.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.sharding import varying, varying_axes
from .._jax.tree import Tree
from .._model.accuracy import STALL_ROUNDINGS, accuracy, rounding
from .._model.frame import Frame
from .._run.run import Request, Result, Start
from ..methods._history import Recorder
from ..methods._start import begin, step_once
from ..methods._state import Info, State
from ..status import Status

Judge = Callable[[Request, Start, Frame], Result]


def _is_at_rest(request: Request, state: State, steps: Array) -> Array:
    objective, now = request.objective, lax.stop_gradient(state.gauges)
    aim = accuracy(objective).value ** 0.8 * (now.least_curvature * now.norm_y + now.gradient_norm)
    small = now.scaled_residual <= aim if request.tol is None else now.residual <= request.tol
    noise = STALL_ROUNDINGS * rounding(objective, now.L, now.norm_y, now.gradient_norm)
    return (steps > 1) & (small | (now.scaled_residual <= noise))


def _goes_on(request: Request, state: State, steps: Array) -> Array:
    return (state.status == Status.RUNNING) & ~request.is_late(steps) & ~_is_at_rest(request, state, steps)


def _finished(request: Request, state: State, steps: Array, frame: Frame, judge: Judge) -> Result:
    """After a failure, a few iterations show whether the constraints were to blame."""
    fixed, now = lax.stop_gradient((request, state))
    failed, rests = now.status != Status.RUNNING, _is_at_rest(fixed, now, steps)
    budget = jnp.where(failed | rests, np.iinfo(np.int32).max, 0)
    x = tree.where(
        jnp.isfinite(tree.dot(now.point.x, now.point.x)), now.point.x, tree.zeros_like(now.point.x)
    )
    result = judge(fixed.replace(max_steps=budget, shows=False), Start(x, dual=now.dual), frame)
    own = jnp.where(fixed.method.overshoots(now), Status.L_TOO_SMALL, now.status)
    status = jnp.where(failed & (result.outcome.status <= Status.STALLED), own, result.outcome.status)
    outcome = result.outcome._replace(status=status.astype(np.int32), accurate=status == Status.CONVERGED)
    outcome = outcome._replace(residual=jnp.where(budget > 0, outcome.residual, now.gauges.residual))
    return result._replace(state=state.replace(dual=result.state.dual), steps=steps, outcome=outcome)


def run_steps(request: Request, start: Start, frame: Frame, judge: Judge) -> Result:
    def step(carry: tuple[State, Array]) -> tuple[State, Array]:
        return step_once(request.method, request.objective, carry[0]), carry[1] + 1

    first = begin(request.method, request.objective, start.x, frame), jnp.int32(0)
    return _finished(request, *while_loop(lambda carry: _goes_on(request, *carry), step, first), frame, judge)


def record_steps(
    request: Request, start: Start, frame: Frame, recorder: Recorder, steps: int, judge: Judge
) -> tuple[Result, Tree, Info]:
    """As `_run.rounds.record`."""
    method, objective = request.method, request.objective

    def step(state: State, taken: Array) -> tuple[State, Array]:
        return varying((step_once(method, objective, state), taken + 1), varying_axes(state))

    def turn(carry: tuple[State, Array], _: Array) -> tuple[State, Array]:
        return lax.cond(_goes_on(request, *carry), step, lambda *carry: carry, *carry)

    def report(carry: tuple[State, Array]) -> tuple[State, Info]:
        return carry[0], method.report(objective, carry[0])

    first = begin(method, objective, start.x, frame), jnp.int32(0)
    (state, taken), history = recorder.scan(turn, report, varying(first, varying_axes(first)), steps)
    return _finished(request, state, taken, frame, judge), state.point.x, history
