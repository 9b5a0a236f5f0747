"""One run of a method: cheap steps, and rare inspections that alone set the status.

    inspect -> (Newton step) -> (diagnosis) -> steps -> inspect -> ...

`minimize` goes round under `while_loop`, and `trace` takes one step a turn under `scan`.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import progress, tree
from .._jax.loops import once_if, while_loop
from .._jax.scalars import first_of
from .._jax.stages import DONE, Stage
from .._jax.struct import Struct, static
from .._jax.tree import Scalar, Tree
from .._model.fixed_point import ruler_at
from .._model.frame import Frame
from .._model.metric import measure_curvatures, renewed_metric
from .._model.objective import Objective
from .._model.probe import blank_probe, probe, unmeasured
from .._model.smooth import Evaluation
from ..losses._linear import LinearLoss
from ..methods._adaptive import AdaptiveRwapg
from ..methods._algorithm import Algorithm
from ..methods._start import blank_state, first_state, noted_metric, step_once
from ..methods._state import State
from ..status import Status
from . import certificate, diagnosis
from .certificate import Verdict
from .newton import line_search, newton_direction
from .watch import PROGRESS_EVERY, Reason, Watch, has_faded, keep_best, note_face, observe

_PAUSE_SHARE = (
    0.03  # A failed inspection is not repeated until the run is longer by this share, or by its cost.
)
_NEWTON_PAUSE = 3  # A Newton step that did not pay is followed by this many times its cost in plain steps.
_RUNAWAY_STEPS = 500  # A shorter run that ends on its way outwards may only have been cut short.


class Task(enum.IntEnum):
    INSPECT = 0
    NEWTON = 1
    DIAGNOSE = 2
    STEP = 3


class Loop(Struct):
    """What a run holds fixed."""

    method: Algorithm
    objective: Objective
    tol: Scalar
    max_steps: Scalar
    shows: bool = static(default=False)  # a progress bar
    steers: bool = static(default=True)  # whether an inspection may change the state, which `trace` forbids

    @property
    def jumps(self) -> bool:
        """Whether the run takes Newton steps. Without g's value they are safe only if g is convex."""
        wanted = isinstance(self.method, AdaptiveRwapg) and self.method.newton and self.steers
        return wanted and self.objective.exact and (self.objective.has_value or self.objective.g.convex)

    @property
    def certifies(self) -> bool:
        """Whether a claim of convergence rests on the Newton step."""
        return self.tol is None and self.objective.exact

    @property
    def saturates(self) -> bool:
        return isinstance(self.objective.f, LinearLoss) and self.objective.f.saturates


class Outcome(NamedTuple):
    """The point that would be returned now."""

    at: Evaluation
    value: Array
    residual: Array
    status: Array
    accurate: Array


class Run(NamedTuple):
    state: State
    best: Tree  # None if the method is monotone
    watch: Watch
    steps: Array
    task: Array
    outcome: Outcome
    curvatures: Tree  # in each variable, at the last point where they were needed
    defect: certificate.Defect | None
    known_curvature: Array  # a lower bound on the scaled Hessian at the start, from a solver that came before
    unbuilt: Array  # whether the state holds only a point so far
    unmeasured: Array


def open_run(
    loop: Loop, state: State, steps: Scalar = 0, known_curvature: Scalar = 0, unbuilt: bool = False
) -> Run:
    """A run whose first act is to inspect its start."""
    objective, method = loop.objective, loop.method
    at, zero, no = lax.stop_gradient(state.at), objective.number(0), jnp.zeros((), bool)
    outcome = Outcome(at, zero, zero, jnp.int32(Status.RUNNING), no)
    second_order = loop.tol is None or loop.jumps
    curvatures = (
        tree.filled(at.grad, 0) if second_order or (loop.steers and method.measures(objective)) else None
    )
    defect = certificate.Defect(at.grad, zero, zero, zero, no, zero) if second_order else None
    best = None if method.monotone else state.point.x
    watch, task = Watch.first(objective), jnp.int32(Task.INSPECT)
    return Run(
        state,
        best,
        watch,
        jnp.int32(steps),
        task,
        outcome,
        curvatures,
        defect,
        zero + known_curvature,
        no | unbuilt,
        ~no,
    )


def open_at_point(loop: Loop, x: Tree, frame: Frame, steps: Scalar = 0, known_curvature: Scalar = 0) -> Run:
    """The first inspection builds the state from what it measures anyway, so that none of it is done twice."""
    state = blank_state(loop.method, loop.objective, loop.method.entry(loop.objective, x), frame)
    return open_run(loop, state, steps, known_curvature, unbuilt=True)


def take_step(loop: Loop, run: Run) -> Run:
    """One step, and a note of whether an inspection is due."""
    method, objective, steps = loop.method, loop.objective, run.steps + 1
    state = method.advance(objective, run.state) if loop.steers else step_once(method, objective, run.state)
    seen, best, watch, chores = lax.stop_gradient(state), run.best, run.watch, []
    if best is not None:
        best, watch = keep_best(objective, state, best, watch, method.value(objective, seen))
    if loop.jumps:
        watch, due = note_face(watch, seen)
        chores.append((due, Reason.NEWTON))
    if loop.steers:
        chores.append((method.wants_metric(objective, seen), Reason.RENEWAL))
    if loop.shows and loop.steers:
        chores.append((steps % PROGRESS_EVERY == 0, Reason.PROGRESS))
    watch = observe(objective, loop.tol, seen, watch, steps, loop.max_steps, *chores)
    return run._replace(state=state, best=best, watch=watch, steps=steps)


def take_steps(loop: Loop, run: Run) -> Run:
    """Step until an inspection is due. What no step changes stays out of the loop, where `vmap` would copy it."""
    stepping, fixed = run.task == Task.STEP, run.state

    def step(carry: tuple[State, Tree, Watch, Array]) -> tuple[State, Tree, Watch, Array]:
        state, best, watch, steps = carry
        state = state.replace(metric=fixed.metric, frame=fixed.frame)
        new = take_step(loop, run._replace(state=state, best=best, watch=watch, steps=steps))
        return new.state.replace(metric=None, frame=Frame()), new.best, new.watch, new.steps

    watch = run.watch._replace(reason=jnp.where(stepping, Reason.NONE, run.watch.reason))
    start = fixed.replace(metric=None, frame=Frame()), run.best, watch, run.steps
    state, best, watch, steps = while_loop(
        lambda carry: stepping & (carry[2].reason == Reason.NONE), step, start
    )
    state, task = (
        state.replace(metric=fixed.metric, frame=fixed.frame),
        jnp.where(stepping, Task.INSPECT, run.task),
    )
    return run._replace(state=state, best=best, watch=watch, steps=steps, task=task)


def returns_best(code: Array) -> Array:
    """After a stall the values differ only by rounding, and the last point is the best."""
    return (code > 0) & (code != Status.STALLED)


def _candidate(loop: Loop, run: Run) -> Tree:
    x = tree.where(run.unbuilt, run.state.point.x, loop.method.candidate(run.state))
    if run.best is not None:
        x = tree.where(returns_best(run.watch.reason), run.best, x)
    # A solution at 0 has no scale to be relative to, so 0 itself is tried.
    return tree.where(run.watch.reason == Reason.NEAR_ORIGIN, tree.zeros_like(x), x)


def _wants_newton(loop: Loop, run: Run) -> Scalar:
    reason = run.watch.reason
    return loop.jumps and ((reason == Reason.NEWTON) | (reason == Status.STALLED)) & (
        run.steps < loop.max_steps
    )


def _measured(loop: Loop, run: Run, at: Evaluation) -> Run:
    """The curvatures at x if anything needs them, and the state built or brought in line with them."""
    method, objective, state = loop.method, loop.objective, run.state
    measures = loop.steers and method.measures(objective)
    stale = method.wants_metric(objective, state) if loop.steers else False
    renew = run.unbuilt | (
        stale is not False and (stale | _wants_newton(loop, run)) & (run.watch.reason != Reason.NEAR_ORIGIN)
    )
    if run.curvatures is not None:
        needed = (
            (measures & renew)
            | _wants_newton(loop, run)
            | ((loop.tol is None) & (run.watch.reason != Reason.PROGRESS))
        )
        needed &= run.unmeasured | (not objective.f.quadratic)
        curvatures = once_if(needed, lambda: measure_curvatures(objective, at, state.metric), run.curvatures)
        run = run._replace(curvatures=curvatures, unmeasured=run.unmeasured & ~needed)
    if not loop.steers:
        return run
    metric, changed = state.metric, run.unbuilt
    if measures:
        metric, changed = renewed_metric(objective, run.curvatures, state.metric, renew)
    seen = unmeasured(objective, at)
    if method.probes:
        seen = once_if(changed | run.unbuilt, lambda: probe(objective, at, metric), blank_probe(objective))
    if stale is not False:
        state = noted_metric(method, objective, state, metric, renew, changed & ~run.unbuilt, seen)
    state = once_if(run.unbuilt, lambda: first_state(method, objective, at, seen, metric, state.frame), state)
    return run._replace(state=state, unbuilt=run.unbuilt & False)


def inspect(loop: Loop, run: Run) -> Run:
    """Judge the point that would be returned now, from a gradient taken at that very point."""
    objective, reason = loop.objective, run.watch.reason
    at = objective.evaluate_at(_candidate(loop, run))
    run = _measured(loop, run, at)
    state, defect, plausible, no = run.state, None, False, jnp.zeros((), bool)
    value = at.value + objective.penalty(at.point.x)
    size, (exact_part, tilted) = (
        value if objective.has_value else at.value,
        objective.exact_part(at, state.dual),
    )
    if run.defect is not None:
        ruler = _ruler(loop, run, at)
        defect = certificate.measure_defect(
            exact_part, at, tilted, ruler, state, loop.method.supported_L(state)
        )
    if loop.tol is not None:
        residual, verdict = certificate.meets_tol(objective, loop.tol, at, state)
    elif objective.exact:
        residual, plausible = (
            defect.plain_residual,
            certificate.is_small(objective, ruler, defect) | defect.at_rounding,
        )
        verdict = certificate.certify_by_bound(objective, ruler, defect, size, run.known_curvature)
    else:
        residual, verdict = (
            defect.plain_residual,
            certificate.certify_with_dual(objective, at, ruler, defect, state),
        )

    sound = jnp.isfinite(size + residual) & (reason != Reason.PROGRESS) & (reason != Reason.RENEWAL)
    if not objective.has_value:  # Only an output of the prox is known to be feasible.
        sound &= (state.steps > 0) | (residual == 0)
    verdict = Verdict(verdict.reached & sound, verdict.accurate & sound)
    outcome = Outcome(at, value, residual, run.outcome.status, no)
    run = run._replace(outcome=outcome, defect=defect, known_curvature=0 * run.known_curvature)
    undecided = (
        sound & ~verdict.reached & (state.status == Status.RUNNING) & (plausible | _wants_newton(loop, run))
    )
    return _conclude(loop, run, verdict, undecided)


def _ruler(loop: Loop, run: Run, at: Evaluation) -> Tree:
    L = loop.method.supported_L(run.state) if loop.objective.g.convex else run.state.L
    return ruler_at(loop.objective, at, run.curvatures, run.state.metric, L)


def newton(loop: Loop, run: Run) -> Run:
    """Find the Newton step. It settles whether the point is a solution, and the default method then takes it."""
    objective, watch, at, defect = loop.objective, run.watch, run.outcome.at, run.defect
    assert defect is not None
    ruler = _ruler(loop, run, at)
    # In exact arithmetic n products would do. The run so far shows how many a large problem needs.
    budget = jnp.maximum(20 + 4 * min(tree.size(at.grad), 40), run.state.steps // 2)
    direction = newton_direction(objective, at, ruler, defect, budget)
    size = run.outcome.value if objective.has_value else at.value
    verdict = certificate.certify(objective, ruler, defect, size, direction.distance, direction.decrement)
    verdict = verdict._replace(reached=verdict.reached & (loop.tol is None))
    watch = watch._replace(next_inspection=run.steps + direction.products)
    if not loop.jumps:
        return _conclude(loop, run._replace(watch=watch), verdict)

    wanted = ~verdict.reached & (run.steps < loop.max_steps) & (watch.reason != Reason.NEAR_ORIGIN)
    landing = line_search(objective, at, ruler, defect, direction, wanted)
    cost = jnp.where(wanted, jnp.minimum(direction.products + landing.trials, loop.max_steps - run.steps), 0)
    converging = landing.whole & (landing.fell | (direction.decrement < watch.least_decrement / 2))
    progressed = landing.accepted & (converging | landing.fell)
    assert isinstance(loop.method, AdaptiveRwapg)
    state = tree.where(progressed, loop.method.jump(run.state, landing.at), run.state)
    state, steps = state.replace(steps=state.steps + cost), run.steps + cost
    watch = watch._replace(
        least_decrement=jnp.where(progressed, direction.decrement, watch.least_decrement),
        next_newton=state.steps + jnp.where(progressed, 1, _NEWTON_PAUSE) * cost,
        next_inspection=watch.next_inspection + cost,
        steady_steps=0 * cost,
        quiet_steps=jnp.where(progressed, 0, watch.quiet_steps),
    )
    run = _conclude(loop, run._replace(state=state, steps=steps, watch=watch), verdict)
    # The outcome is of the point before the step, so a run that moved must go on, if only to an inspection.
    again = progressed & (converging | (run.outcome.status != Status.RUNNING))
    outcome = run.outcome._replace(status=jnp.where(progressed, Status.RUNNING, run.outcome.status))
    watch = run.watch._replace(reason=jnp.where(again, Reason.NEWTON, run.watch.reason))
    return run._replace(outcome=outcome, watch=watch, task=jnp.where(again, Task.INSPECT, run.task))


def _conclude(loop: Loop, run: Run, verdict: Verdict, undecided: Scalar = False) -> Run:
    """Set the status, and the task to follow."""
    objective, state, watch, outcome = loop.objective, run.state, run.watch, run.outcome
    failure = first_of(
        (state.status != Status.RUNNING, state.status),
        (watch.reason > 0, watch.reason),
        (run.steps >= loop.max_steps, Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    invalid = (state.status == Status.INVALID_INPUT) | (loop.tol is not None and ~(loop.tol >= 0))
    stiffest = (
        state.L
        if run.curvatures is None
        else jnp.minimum(state.L, _positive_or(tree.greatest(run.curvatures), state.L))
    )
    status = first_of(
        (invalid, Status.INVALID_INPUT),
        (state.status == Status.INFEASIBLE, Status.INFEASIBLE),
        (
            has_faded(objective, stiffest, state.gauges.norm_y, watch, run.steps)
            & (failure != Status.UNBOUNDED),
            Status.NO_MINIMISER,
        ),
        (verdict.reached, Status.CONVERGED),
        (loop.method.overshoots(state) & returns_best(failure), Status.L_TOO_SMALL),
        otherwise=failure,
    ).astype(np.int32)
    accurate = (status == Status.CONVERGED) | ((status == Status.STALLED) & verdict.accurate)
    pause = run.steps + (run.steps * _PAUSE_SHARE).astype(np.int32)
    watch = watch._replace(
        next_inspection=jnp.where(
            watch.reason == Reason.SMALL_RESIDUAL,
            jnp.maximum(pause, watch.next_inspection),
            watch.next_inspection,
        ),
        best_value=jnp.where(
            watch.reason == Reason.START,
            jnp.nan_to_num(outcome.value, nan=np.inf, posinf=np.inf),
            watch.best_value,
        ),
    )
    run = run._replace(watch=watch, outcome=outcome._replace(status=status, accurate=accurate))
    task = first_of(
        (undecided, Task.NEWTON), (_needs_diagnosis(loop, run), Task.DIAGNOSE), otherwise=_after(status)
    )
    if loop.shows and loop.steers:
        progress.show(run.steps, loop.max_steps, outcome.residual, (status == Status.RUNNING) | undecided)
    return run._replace(task=task.astype(np.int32))


def _positive_or(value: Array, otherwise: Array) -> Array:
    return jnp.where(value > 0, value, otherwise)


def _after(status: Array) -> Array:
    return jnp.where(status == Status.RUNNING, Task.STEP, DONE).astype(np.int32)


def _gave_up(status: Array) -> Array:
    return (status == Status.MAX_STEPS) | (status == Status.STALLED)


def _needs_diagnosis(loop: Loop, run: Run) -> Array:
    status, reason = run.outcome.status, run.watch.reason
    needed = _gave_up(status)
    if loop.saturates:
        occasion = (status == Status.CONVERGED) | (reason == Reason.START) | (reason == Reason.RENEWAL)
        needed |= (
            occasion
            & (status <= Status.CONVERGED)
            & diagnosis.may_be_separable(loop.objective, run.outcome.at)
        )
    return needed


def diagnose(loop: Loop, run: Run) -> Run:
    """Look for a reason why there is no solution."""
    objective, outcome = loop.objective, run.outcome
    causes = []
    if loop.saturates:
        causes.append((diagnosis.is_separable(objective, outcome.at), Status.NO_MINIMISER))
    elif objective.has_value and objective.exact:
        outwards = (run.steps >= _RUNAWAY_STEPS) & (run.state.gauges.norm_y >= 0.99 * run.watch.peak_norm)
        causes.append((outwards & diagnosis.is_unbounded(objective, outcome.at), Status.UNBOUNDED))
    status = first_of(*causes, otherwise=outcome.status).astype(np.int32)
    outcome = outcome._replace(status=status, accurate=outcome.accurate & (status == outcome.status))
    return run._replace(outcome=outcome, task=_after(status))


def stages_of(loop: Loop, brief: bool = False) -> list[Stage]:
    """`brief` says that x and the data are small."""
    second_order = [Stage(Task.NEWTON, newton)] if loop.certifies or loop.jumps else []
    checks = [
        Stage(Task.INSPECT, inspect, always=True, brief=brief),
        *second_order,
        Stage(Task.DIAGNOSE, diagnose, brief=brief),
    ]
    return [*checks, Stage(Task.STEP, take_steps, always=True)] if loop.steers else checks
