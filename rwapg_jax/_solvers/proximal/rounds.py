"""A run is a loop of rounds: measure, find Newton's direction, certify, take steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import tree
from ..._jax.loops import once_if
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Tree
from ..._model.frame import Frame
from ..._model.local import Model
from ...methods._start import step_once
from ...methods._state import State
from ...status import Status
from ..driver import Summary
from ..request import PIVOT_WAIT, Request, Result, Start
from .directions import Direction, newton_direction
from .measure import is_giving_up, measure
from .pivoting import first_try, has_l1_kinks, take_steps_or_pivots
from .roles import observing, solving
from .run import Loop, Run, first_run
from .safeguard import keep_best
from .steps import after_step, is_round_over, plan_round, take_steps
from .stopping import Needs, certify, what_is_needed


def _judged(loop: Loop, run: Run, start: Start | None) -> tuple[Run, Model, Direction | None, Needs]:
    """The run with this round's status, and with the length of the steps to follow."""
    run, model = measure(loop, run, start)
    needs = what_is_needed(loop, run, model)
    direction = (
        None if loop.solver is None else newton_direction(loop, run, model, needs.direction, needs.claim)
    )
    run = certify(loop, run, model, direction, needs)

    cost = jnp.where(needs.counted, model.cost + (0 if direction is None else direction.products), 0)
    run = _charged(loop, run, jnp.where(run.outcome.status == Status.RUNNING, cost, 0))
    return (
        plan_round(loop, keep_best(loop, run, model, needs.retreat), model, cost, needs.claim),
        model,
        direction,
        needs,
    )


def one_round(loop: Loop, run: Run, start: Start | None = None) -> Run:
    run, model, direction, needs = _judged(loop, run, start)
    if run.pivots_due is not None and direction is not None and loop.horizon > PIVOT_WAIT:
        return take_steps_or_pivots(loop, run, model, direction, needs.step)
    return take_steps(loop, run, model, direction, needs.step)


def _charged(loop: Loop, run: Run, cost: Array) -> Run:
    """Each evaluation and each product with the Hessian that a Newton step needs counts as a step."""
    if not loop.newton:
        return run
    cost = jnp.minimum(cost, loop.max_steps - run.steps).astype(np.int32)
    return run._replace(steps=run.steps + cost, state=run.state.replace(steps=run.state.steps + cost))


class ProximalSolver:
    """Its iteration is a round. `UNBOUNDED` in its carry says only that x ran away."""

    def __init__(self, loop: Loop, start: Start, frame: Frame) -> None:
        self.request: Any = loop
        self.start, self.frame = start, frame

    @staticmethod
    def of(request: Request, start: Start, frame: Frame) -> "ProximalSolver":
        """As `minimize` runs it."""
        loop: Any = solving(request, x := start.point(frame))
        if loop.newton and loop.method.working_set and has_l1_kinks(loop.objective, x):
            start = start._replace(pivots_due=first_try(loop.objective, x))
        return ProximalSolver(loop, start, frame)

    def init(self) -> Run:
        return first_run(self.request, self.start, self.frame)

    def step(self, run: Run) -> Run:
        return one_round(self.request, run, self.start)

    def summary(self, run: Run) -> Summary:
        return Summary(run.steps, run.outcome.residual, run.outcome.status)

    def conclude(self, run: Run) -> Result:
        outcome = run.outcome
        if self.request.newton:
            outcome = outcome._replace(
                at=outcome.at._replace(point=run.state.point, grad=run.state.own.grad_x)
            )
        return Result(run.state, run.steps, outcome, run.curvatures)


class WatchedSteps(ProximalSolver):
    """A method's own steps, one at a time, as `trace` takes them. Rounds only judge them."""

    def __init__(self, request: Request, start: Start, frame: Frame) -> None:
        super().__init__(observing(request, start.point(frame)), start, frame)

    def _judged_if(self, run: Run, due: Array) -> Run:
        """A round outside any derivative. It changes neither the state nor the best point."""
        loop, frozen = lax.stop_gradient((self.request, run))

        def notes(run: Run) -> Run:
            return run._replace(state=None, best=None)  # type: ignore[arg-type]

        judged = once_if(due, lambda: notes(_judged(loop, frozen, None)[0]), notes(frozen))
        return judged._replace(state=run.state, best=run.best)

    def init(self) -> Run:
        return self._judged_if(super().init(), jnp.bool_(True))

    def step(self, run: Run) -> Run:
        loop, running = self.request, run.outcome.status == Status.RUNNING

        def step(run: Run) -> Run:
            new = after_step(loop, run, step_once(loop.method, loop.objective, run.state))
            return varying(new, varying_axes(run))

        run = lax.cond(running, step, lambda run: run, run)
        return self._judged_if(run, running & is_round_over(*lax.stop_gradient((loop, run))))

    def state(self, run: Run) -> State:
        return run.state

    def point(self, run: Run) -> Tree:
        """The outcome's point, with the derivative of the steps that found it."""
        loop = self.request
        x = loop.method.candidate(run.state)
        giving_up = is_giving_up(*lax.stop_gradient((loop, run)))
        return x if loop.method.monotone else tree.where(giving_up, run.best, x)
