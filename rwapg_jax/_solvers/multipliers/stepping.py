"""A method's own steps on a sum of terms, as `trace` and the paper's methods take them.

Each prox is itself a solve. When the steps have all but come to rest, the default solver goes on from
there, and its rule gives the status.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import tree
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Tree
from ..._model.accuracy import STALL_ROUNDINGS, accuracy, rounding
from ..._model.frame import Frame
from ...methods._start import begin, step_once
from ...methods._state import State
from ...status import Status
from ..driver import Summary
from ..request import Request, Result, Start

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
    result = judge(
        fixed.replace(max_steps=budget, shows=False, horizon=np.inf), Start(x, dual=now.dual), frame
    )
    own = jnp.where(fixed.method.overshoots(now), Status.L_TOO_SMALL, now.status)
    status = jnp.where(failed & (result.outcome.status <= Status.STALLED), own, result.outcome.status)
    outcome = result.outcome._replace(status=status.astype(np.int32), accurate=status == Status.CONVERGED)
    outcome = outcome._replace(residual=jnp.where(budget > 0, outcome.residual, now.gauges.residual))
    return result._replace(state=state.replace(dual=result.state.dual), steps=steps, outcome=outcome)


class OwnSteps:
    """Its carry is the method's state and the count of steps."""

    def __init__(self, request: Request, start: Start, frame: Frame, judge: Judge) -> None:
        self.request, self.start, self.frame, self.judge = request, start, frame, judge

    def init(self) -> tuple[State, Array]:
        return begin(self.request.method, self.request.objective, self.start.x, self.frame), jnp.int32(0)

    def step(self, carry: tuple[State, Array]) -> tuple[State, Array]:
        def step(state: State, taken: Array) -> tuple[State, Array]:
            new = step_once(self.request.method, self.request.objective, state)
            return varying((new, taken + 1), varying_axes(state))

        return lax.cond(_goes_on(self.request, *carry), step, lambda *carry: carry, *carry)

    def summary(self, carry: tuple[State, Array]) -> Summary:
        status = jnp.where(_goes_on(self.request, *carry), Status.RUNNING, Status.MAX_STEPS)
        return Summary(carry[1], carry[0].gauges.residual, status)

    def state(self, carry: tuple[State, Array]) -> State:
        return carry[0]

    def point(self, carry: tuple[State, Array]) -> Tree:
        return carry[0].point.x

    def conclude(self, carry: tuple[State, Array]) -> Result:
        return _finished(self.request, *carry, self.frame, self.judge)
