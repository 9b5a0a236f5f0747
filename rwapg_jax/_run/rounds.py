"""A run is a loop of rounds: measure, find Newton's direction, certify, take steps."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import progress, tree
from .._jax.loops import once_if, while_loop
from .._jax.sharding import varying, varying_axes
from .._jax.tree import Tree
from .._model.frame import Frame
from ..methods._history import Recorder
from ..methods._start import step_once
from ..methods._state import Info, State
from ..status import Status
from .certificate import Needs, certify, what_is_needed
from .diagnosis import diagnose
from .directions import Direction, newton_direction
from .measure import Model, is_giving_up, measure
from .pivoting import first_try, has_l1_kinks, take_steps_or_pivots
from .roles import observing, solving
from .run import Loop, Request, Result, Run, Start, open_run
from .safeguard import keep_best
from .steps import PROGRESS_EVERY, after_step, is_round_over, plan_round, take_steps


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
    if loop.shows:
        progress.show(run.steps, loop.max_steps, model.plain_residual, run.outcome.status == Status.RUNNING)
    if run.pivots_due is not None and direction is not None:
        return take_steps_or_pivots(loop, run, model, direction, needs.step)
    return take_steps(loop, run, model, direction, needs.step)


def _charged(loop: Loop, run: Run, cost: Array) -> Run:
    """Each evaluation and each product with the Hessian that a Newton step needs counts as a step."""
    if not loop.newton:
        return run
    cost = jnp.minimum(cost, loop.max_steps - run.steps).astype(np.int32)
    return run._replace(steps=run.steps + cost, state=run.state.replace(steps=run.state.steps + cost))


def run_rounds(loop: Loop, start: Start, frame: Frame) -> Run:
    """Until a round sets a status. `UNBOUNDED` here says only that x ran away."""
    run = while_loop(
        lambda run: run.outcome.status == Status.RUNNING,
        lambda run: one_round(loop, run, start),
        open_run(loop, start, frame),
    )
    if loop.newton:
        at = run.outcome.at._replace(point=run.state.point, grad=run.state.own.grad_x)
        run = run._replace(outcome=run.outcome._replace(at=at))
    return run


def _first_point(start: Start, frame: Frame) -> Tree:
    return frame.adopt(start.x.point.x, start.x.frame) if isinstance(start.x, State) else start.x


def solve_exactly(request: Request, start: Start, frame: Frame) -> Result:
    """The whole run, for a g with an exact prox."""
    x = _first_point(start, frame)
    loop = solving(request, x)
    if loop.newton and loop.method.working_set and has_l1_kinks(loop.objective, x):  # type: ignore[attr-defined]
        start = start._replace(pivots_due=first_try(x))
    run = run_rounds(loop, start, frame)
    return Result(run.state, run.steps, diagnose(loop, run, x, frame.layout), run.curvatures)


def _judge_if(loop: Loop, run: Run, due: Array) -> Run:
    """A round outside any derivative. It changes neither the state nor the best point."""
    loop, frozen = lax.stop_gradient((loop, run))

    def notes(run: Run) -> Run:
        return run._replace(state=None, best=None)  # type: ignore[arg-type]

    judged = once_if(due, lambda: notes(_judged(loop, frozen, None)[0]), notes(frozen))
    return judged._replace(state=run.state, best=run.best)


def record(
    request: Request, start: Start, frame: Frame, recorder: Recorder, steps: int
) -> tuple[Result, Tree, Info]:
    """Take `steps` turns under `scan`, each with a row of history. A finished run stays as it is. The second
    result is the outcome's point, with the derivative of the steps that found it."""
    method, objective, x = request.method, request.objective, _first_point(start, frame)
    loop = observing(request, x)

    def step(run: Run) -> Run:
        return varying(after_step(loop, run, step_once(method, objective, run.state)), varying_axes(run))

    def turn(run: Run, k: Array) -> Run:
        running = run.outcome.status == Status.RUNNING
        run = lax.cond(running, step, lambda run: run, run)
        run = _judge_if(loop, run, running & is_round_over(*lax.stop_gradient((loop, run))))
        if loop.shows:
            shown = (k + 1, jnp.int32(steps), run.state.gauges.residual, k + 1 < steps)
            lax.cond((k % PROGRESS_EVERY == 0) | (k + 1 == steps), progress.show, lambda *_: None, *shown)
        return run

    def report(run: Run) -> tuple[State, Info]:
        return run.state, method.report(objective, run.state)

    run = _judge_if(loop, open_run(loop, start, frame), jnp.bool_(True))
    run, history = recorder.scan(turn, report, varying(run, varying_axes(run)), steps)
    outcome, source = diagnose(*lax.stop_gradient((loop, run, x)), frame.layout), method.candidate(run.state)
    if not method.monotone:
        source = tree.where(is_giving_up(*lax.stop_gradient((loop, run))), run.best, source)
    return Result(run.state, run.steps, outcome, None), source, history
