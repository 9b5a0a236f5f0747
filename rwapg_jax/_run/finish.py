"""The Newton step within a run: it settles whether a point is a solution, and the default method takes it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import once_if, while_loop
from .._jax.tree import Tree
from .._model.accuracy import accuracy
from .._model.fixed_point import Ruler
from .._model.objective import gradient_step
from .._model.smooth import Evaluation
from ..methods._adaptive import AdaptiveRwapg
from ..methods._state import State
from ..prox._base import Zero
from ..status import Status
from . import certificate
from .certificate import Defect, Verdict
from .ending import conclude
from .newton import Direction, Face, gradient_face, line_search, newton_direction, same_face, turns_uphill
from .run import Loop, Run, Task, defect_at, ruler_for, size_of_F
from .watch import Reason, is_far_out, next_checkpoint

_KINK_REACH = 3  # A kink must come before the step has gained this many times the accuracy asked of F.
# A walk over faces may double the length of the run, and goes on only if that leaves room for so many steps.
_LEAST_FACES = 4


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


class _Walk(NamedTuple):
    """Newton steps from face to face. The verdict, and what follows it here, are of the first."""

    at: Evaluation
    argument: Tree
    fall: Array
    cost: Array  # in products and trials, which count as steps
    accepted: Array
    whole: Array  # whether the last step was taken in full
    going: Array
    verdict: Verdict
    products: Array
    decrement: Array


def product_budget(run: Run, wanted: Array) -> Array:
    """In exact arithmetic n products would do. The run so far shows how many a large problem needs. Under
    `vmap` every lane comes here, and one that wants no step must not hold up the others."""
    products = jnp.maximum(20 + 4 * min(tree.size(run.outcome.at.grad), 40), run.state.steps // 2)
    return jnp.where(wanted, products, 0)


def _walk(loop: Loop, run: Run, ruler: Ruler, defect: Defect) -> _Walk:
    """A step that stops at a kink is followed by one on the new face. A gradient step in between would leave
    that face again, and an ill-conditioned problem would zigzag."""
    objective, left = loop.objective, loop.max_steps - run.steps

    def step(old: _Walk) -> _Walk:
        first = old.cost == 0
        chosen = Face(old.argument, defect.mapping, defect.mapping)
        face = tree.where(first, chosen, same_face(old.at, ruler, old.argument))
        direction = newton_direction(objective, old.at, ruler, face, product_budget(run, old.going))
        found = _verdict(loop, run, ruler, defect, direction), direction.products, direction.decrement
        verdict, products, decrement = tree.where(first, found, (old.verdict, old.products, old.decrement))
        wanted = old.going & ~verdict.reached & (left > 0) & (run.watch.reason != Reason.NEAR_ORIGIN)
        landing = line_search(objective, old.at, ruler, defect.norm_x, direction, wanted)
        spent = jnp.where(wanted, direction.products + landing.trials, 0)
        cost, accepted = old.cost + spent, landing.accepted & ~is_far_out(objective, direction.distance)
        affordable = (jnp.maximum(cost, _LEAST_FACES * spent) < run.state.steps) & (cost < left)
        return _Walk(
            at=tree.where(accepted, landing.at, old.at),
            argument=landing.argument,
            fall=old.fall + jnp.where(accepted, landing.fall, 0),
            cost=jnp.minimum(cost, left),
            accepted=old.accepted | accepted,
            whole=accepted & landing.whole,
            going=accepted & landing.past_kink & affordable,
            verdict=verdict,
            products=products,
            decrement=decrement,
        )

    zero, count, no = objective.number(0), jnp.int32(0), jnp.bool_(False)
    due = run.task == Task.NEWTON
    start = _Walk(
        run.outcome.at,
        gradient_step(run.outcome.at, ruler.steps),
        zero,
        count,
        no,
        no,
        due,
        Verdict(no, no),
        count,
        zero,
    )
    return step(start) if isinstance(objective.g, Zero) else while_loop(lambda now: now.going, step, start)


def _jump(loop: Loop, run: Run, walk: _Walk) -> Run:
    """Go on from where the walk ended, if that is progress."""
    watch, cost = run.watch, walk.cost
    assert isinstance(loop.method, AdaptiveRwapg)
    converging = walk.whole & ((walk.fall > 0) | (walk.decrement < watch.least_decrement / 2))
    pays = walk.fall > jnp.where(watch.reason == Status.STALLED, 0, _plain_gain(run.state, cost))
    progressed = walk.accepted & (converging | pays)
    state = tree.where(progressed, loop.method.jump(run.state, walk.at), run.state)
    state = state.replace(steps=state.steps + cost)
    watch = watch._replace(
        least_decrement=jnp.where(progressed, walk.decrement, watch.least_decrement),
        next_newton=jnp.where(progressed, state.steps + cost, next_checkpoint(state.steps)),
        next_inspection=run.steps + walk.products + cost,
        steady_steps=0 * cost,
        quiet_steps=jnp.where(progressed, 0, watch.quiet_steps),
    )
    run = conclude(loop, run._replace(state=state, steps=run.steps + cost, watch=watch), walk.verdict)
    # The outcome is of the point before the step, so a run that moved must go on, if only to an inspection.
    again = progressed & (converging | (run.outcome.status != Status.RUNNING))
    outcome = run.outcome._replace(status=jnp.where(progressed, Status.RUNNING, run.outcome.status))
    watch = run.watch._replace(reason=jnp.where(again, Reason.NEWTON, run.watch.reason))
    return run._replace(outcome=outcome, watch=watch, task=jnp.where(again, Task.INSPECT, run.task))


def newton(loop: Loop, run: Run) -> Run:
    at, ruler = run.outcome.at, ruler_for(loop, run, run.outcome.at)
    defect = defect_at(loop, run, ruler) if run.defect is None else run.defect
    if loop.jumps:
        return _jump(loop, run, _walk(loop, run, ruler, defect))
    direction = newton_direction(
        loop.objective,
        at,
        ruler,
        gradient_face(at, ruler, defect.mapping),
        product_budget(run, run.task == Task.NEWTON),
    )
    run = run._replace(watch=run.watch._replace(next_inspection=run.steps + direction.products))
    return conclude(loop, run, _verdict(loop, run, ruler, defect, direction))
