"""A run is a loop of rounds: measure, find Newton's direction, certify, take steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import tree
from ..._jax.tree import Tree
from ..._model.frame import Frame
from ..._model.local import Model
from ...methods._adaptive import AdaptiveRwapg
from ...methods._blocks import Best
from ...methods._scan import Watch
from ...status import Status
from ..driver import Summary
from ..request import PIVOT_WAIT, Request, Result, Start
from .directions import Direction, newton_direction, solver_for
from .measure import measure
from .pivoting import first_try, has_l1_kinks, take_steps_or_pivots
from .rules import DefaultRule, ToleranceRule
from .run import Loop, Run, first_run, is_first_round, run_from
from .safeguard import keep_rate
from .steps import plan_round, take_steps
from .stopping import Tasks, certify, tasks_of_round

_PROX_FIRST = 128  # steps, by which the zeros of a small model have settled
_BLOCKS_FIRST = 256  # steps. A run that lasts longer has shown that its blocks are slow.


def takes_newton_steps(request: Request) -> bool:
    """Without g's value they need a convex g."""
    method, objective = request.method, request.objective
    return isinstance(method, AdaptiveRwapg) and method.newton and (objective.has_value or objective.g.convex)


def _first_newton_step(request: Request, x: Tree) -> int:
    """Newton's steps wait, where the method's own do better at first.

    With a nonsmooth g and many variables, most of a step by conjugate gradients is lost at the kinks, and the
    members of a batch wait for each other's. And a penalty can shrink a network's weights while other
    variables grow to make up for it, which Newton's steps would follow without end.
    """
    objective = request.objective
    f, g = objective.f, objective.g
    if objective.is_smooth or objective.loss is not None:  # Working sets have left a loss little to do.
        return 0
    # Bounds shrink nothing, and Newton's steps pay there.
    if g._constrains and g._entrywise and not f.quadratic:
        return 0
    return _BLOCKS_FIRST if not solver_for(x).is_dense else 0 if f.quadratic else _PROX_FIRST


def _judging(request: Request, x: Tree) -> Loop:
    """It changes none of a method's own steps. Newton's direction only backs a claim."""
    if request.tol is not None:
        return Loop.of(request, ToleranceRule(), None)
    return Loop.of(request, DefaultRule(), solver_for(x))


def solving(request: Request, x: Tree) -> Loop:
    """For `minimize`. It gives the default method its metric, Newton's steps and the safeguard."""
    method, objective, loop = request.method, request.objective, _judging(request, x)
    if not isinstance(method, AdaptiveRwapg):
        return loop
    guarded = method.momentum and objective.has_value and objective.g.convex
    loop = loop.replace(guarded=guarded, renews_metric=True)
    if not takes_newton_steps(request):
        return loop
    return loop.replace(solver=solver_for(x), newton_from=_first_newton_step(request, x))


def _judged(loop: Loop, run: Run, start: Start | None) -> tuple[Run, Model, Direction | None, Tasks]:
    """The run with this round's status."""
    run, model = measure(loop, run, start)
    tasks = tasks_of_round(loop, run, model)
    direction = (
        None if loop.solver is None else newton_direction(loop, run, model, tasks.direction, tasks.claim)
    )
    return certify(loop, run, model, direction, tasks), model, direction, tasks


def _charged(loop: Loop, run: Run, cost: Array) -> Run:
    """Each evaluation and each product with the Hessian that a Newton step needs counts as a step."""
    if not loop.newton:
        return run
    cost = jnp.where(run.outcome.status == Status.RUNNING, jnp.minimum(cost, loop.max_steps - run.steps), 0)
    cost = cost.astype(np.int32)
    return run.with_state(run.state.replace(steps=run.state.steps + cost))._replace(steps=run.steps + cost)


def _with_start_as_best(run: Run) -> Run:
    """For a method that is not monotone."""
    if (best := run.stepping.best) is None:
        return run
    value = jnp.where(
        is_first_round(run), jnp.nan_to_num(run.outcome.value, nan=np.inf, posinf=np.inf), best.value
    )
    return run._replace(stepping=run.stepping._replace(best=Best(best.x, value)))


def one_round(loop: Loop, run: Run, start: Start | None = None) -> Run:
    run, model, direction, tasks = _judged(loop, run, start)
    cost = jnp.where(tasks.counted, model.cost + (0 if direction is None else direction.products), 0)
    run = _with_start_as_best(_charged(loop, run, cost))._replace(unevaluated=run.unevaluated & False)
    if loop.guarded:
        run = keep_rate(loop, run, model, tasks.retreat)
    run = plan_round(loop, run, model, cost, tasks.claim)
    if run.pivots_due is not None and direction is not None and loop.horizon > PIVOT_WAIT:
        return take_steps_or_pivots(loop, run, model, direction, tasks.step)
    return take_steps(loop, run, model, direction, tasks.step)


def judge_trace(request: Request, watch: Watch, x: Tree) -> Result:
    """One round with no steps, at the point where a trace has ended."""
    loop, rests = _judging(request.replace(max_steps=watch.taken), x), watch.status == Status.STALLED
    run = run_from(loop, watch.state, Start(x, watch.taken))
    # The steps have come to rest, or else they have not stalled.
    progress = run.progress._replace(improved_at=jnp.where(rests, np.iinfo(np.int32).min // 2, watch.taken))
    progress = progress._replace(least_residual=0 * run.outcome.value, least_value=-run.outcome.gain)
    stepping = run.stepping._replace(best=run.stepping.best and Best(x, run.outcome.gain))
    outcome = _judged(loop, run._replace(stepping=stepping, progress=progress), None)[0].outcome
    stopped_short = (outcome.status == Status.MAX_STEPS) & (watch.status != Status.RUNNING)
    status = jnp.where(stopped_short, Status.STALLED, outcome.status).astype(np.int32)
    return Result(watch.state, watch.taken, outcome._replace(status=status), None)


class ProximalSolver:
    """Its iteration is a round. `UNBOUNDED` in its carry says only that x ran away."""

    def __init__(self, loop: Loop, start: Start, frame: Frame) -> None:
        self.request: Any = loop
        self.start, self.frame = start, frame

    @staticmethod
    def of(request: Request, start: Start, frame: Frame) -> "ProximalSolver":
        """As `minimize` runs it."""
        loop = solving(request, x := start.point(frame))
        if loop.newton and loop.default.working_set and has_l1_kinks(loop.objective, x):
            start = start._replace(pivots_due=first_try(loop.objective, x))
        return ProximalSolver(loop, start, frame)

    def init(self) -> Run:
        return first_run(self.request, self.start, self.frame)

    def step(self, run: Run) -> Run:
        return one_round(self.request, run, self.start)

    def summary(self, run: Run) -> Summary:
        return Summary(run.steps, run.outcome.residual, run.outcome.status)

    def conclude(self, run: Run) -> Result:
        state, at = run.state.replace(residual=run.outcome.residual), run.outcome.at
        if self.request.renews_metric:  # The point may be 0, tried in the place of the iterate.
            moved = ~tree.equal(at.point.x, state.iterates.x.x)
            state = state.replace(
                iterates=self.request.default.moved_to(state.iterates, at, run.outcome.value, moved)
            )
        return Result(state, run.steps, run.outcome, run.curvatures)
