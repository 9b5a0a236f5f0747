"""The Newton step within a run: it settles whether a point is a solution, and the default method takes it."""

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import once_if
from .._model.accuracy import accuracy
from .._model.fixed_point import Ruler
from ..methods._adaptive import AdaptiveRwapg
from ..methods._state import State
from ..prox._base import Zero
from ..status import Status
from . import certificate
from .certificate import Defect, Verdict
from .ending import conclude
from .newton import Direction, line_search, newton_direction, turns_uphill
from .run import Loop, Run, Task, defect_at, ruler_for, size_of_F
from .watch import Reason, is_far_out, next_checkpoint

_KINK_REACH = 3  # A kink must come before the step has gained this many times the accuracy asked of F.


def _verdict(loop: Loop, run: Run, ruler: Ruler, defect: Defect, direction: Direction) -> Verdict:
    objective, size = loop.objective, size_of_F(loop.objective, run.outcome)
    verdict = certificate.certify(objective, ruler, defect, size, direction.distance, direction.decrement)
    if loop.tol is not None:
        return verdict._replace(reached=verdict.reached & False)
    if isinstance(objective.g, Zero) or not objective.g.convex:
        return verdict
    doubted = (run.watch.reason == Status.STALLED) & ~verdict.accurate
    doubted &= certificate.may_be_at_a_kink(objective, ruler, defect, size)
    fall = _KINK_REACH * accuracy(objective).value * jnp.abs(size)
    accurate = once_if(
        doubted, lambda: turns_uphill(objective, run.outcome.at, ruler, direction, fall), verdict.accurate
    )
    return verdict._replace(accurate=accurate)


def _plain_gain(state: State, steps: Array) -> Array:
    """About what F would fall in so many steps, with the momentum that a jump gives up."""
    return state.gauges.scaled_residual**2 / state.L * steps * jnp.minimum(1 / (3 * state.alpha), steps)


def _jump(loop: Loop, run: Run, ruler: Ruler, defect: Defect, direction: Direction, verdict: Verdict) -> Run:
    """Search along the step, and go on from where it lands if that is progress. Its products count as
    steps."""
    objective, watch = loop.objective, run.watch
    assert isinstance(loop.method, AdaptiveRwapg)
    wanted = ~verdict.reached & (run.steps < loop.max_steps) & (watch.reason != Reason.NEAR_ORIGIN)
    landing = line_search(objective, run.outcome.at, ruler, defect, direction, wanted)
    cost = jnp.where(wanted, jnp.minimum(direction.products + landing.trials, loop.max_steps - run.steps), 0)
    converging = landing.whole & ((landing.fall > 0) | (direction.decrement < watch.least_decrement / 2))
    pays = landing.fall > jnp.where(watch.reason == Status.STALLED, 0, _plain_gain(run.state, cost))
    progressed = landing.accepted & (converging | pays) & ~is_far_out(objective, direction.distance)
    state = tree.where(progressed, loop.method.jump(run.state, landing.at), run.state)
    state = state.replace(steps=state.steps + cost)
    watch = watch._replace(
        least_decrement=jnp.where(progressed, direction.decrement, watch.least_decrement),
        next_newton=jnp.where(progressed, state.steps + cost, next_checkpoint(state.steps)),
        next_inspection=watch.next_inspection + cost,
        steady_steps=0 * cost,
        quiet_steps=jnp.where(progressed, 0, watch.quiet_steps),
    )
    run = conclude(loop, run._replace(state=state, steps=run.steps + cost, watch=watch), verdict)
    # The outcome is of the point before the step, so a run that moved must go on, if only to an inspection.
    again = progressed & (converging | (run.outcome.status != Status.RUNNING))
    outcome = run.outcome._replace(status=jnp.where(progressed, Status.RUNNING, run.outcome.status))
    watch = run.watch._replace(reason=jnp.where(again, Reason.NEWTON, run.watch.reason))
    return run._replace(outcome=outcome, watch=watch, task=jnp.where(again, Task.INSPECT, run.task))


def newton(loop: Loop, run: Run) -> Run:
    at, ruler = run.outcome.at, ruler_for(loop, run, run.outcome.at)
    defect = defect_at(loop, run, ruler) if run.defect is None else run.defect
    # In exact arithmetic n products would do. The run so far shows how many a large problem needs.
    budget = jnp.maximum(20 + 4 * min(tree.size(at.grad), 40), run.state.steps // 2)
    direction = newton_direction(loop.objective, at, ruler, defect, budget)
    verdict = _verdict(loop, run, ruler, defect, direction)
    run = run._replace(watch=run.watch._replace(next_inspection=run.steps + direction.products))
    return _jump(loop, run, ruler, defect, direction, verdict) if loop.jumps else conclude(loop, run, verdict)
