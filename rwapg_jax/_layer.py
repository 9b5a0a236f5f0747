"""`iterate`: a fixed number of steps, as a layer in a larger model."""

import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._derivatives.budgeted import as_fixed_point
from ._jax import checks, tree
from ._jax.compiling import call_compiled, is_eager
from ._jax.layout import join
from ._jax.modulus import has_modulus
from ._jax.sharding import on_any_mesh
from ._jax.staging import Staged, programs_in, stage
from ._jax.struct import Struct, exportable, is_concrete, unwrap, wrap
from ._jax.tree import Tree
from ._model.estimates import dual_steps
from ._model.frame import Frame
from ._model.metric import inverse, steps_in
from ._model.objective import DualSteps, Objective
from .methods._adaptive import AdaptiveRwapg
from .methods._blocks import step_once
from .methods._continuous import Continuous
from .methods._method import Method, as_method
from .methods._primal_dual import PrimalDual
from .methods._scan import Measures, Recorder, scan_steps
from .methods._start import begin, fresh_state, set_up
from .methods._state import Info, State, point_of
from .problem import Problem
from .prox._base import is_family, is_scalar, length, peak, spread
from .prox._denoiser import step_of_denoiser
from .status import Status


class Iterate(Struct):
    """The result of `iterate`.

    Attributes:
        x: the point after the last step. It is NaN if a traced parameter was invalid, or if f or its
            gradient was not finite at the start.
        value: f + g at x, with constraints on Kx left out. NaN if g has no value.
        residual: the length of the move that one more step would make, over its step size.
        aux: f's second output at x, with `has_aux`.
        state: pass it as x0 to go on, or to warm-start a nearby problem.
        history: with `measures`, an `Info` like that of `trace`; otherwise `None`.
    """

    x: Tree
    value: Array
    residual: Array
    aux: Tree
    state: State
    history: Info | None = None


@on_any_mesh
def iterate(
    f: Callable[..., Any] | None,
    x0: Tree,
    g: Any = None,
    *,
    steps: int,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    step_size: Any = None,
    derivative: str | int = "unrolled",
    has_aux: bool = False,
    measures: Measures | None = None,
    every: int = 1,
) -> Iterate:
    """Take exactly `steps` proximal gradient steps on `f(x, *args) + g(x)`, with a derivative that is finite
    however far from a solution they end. It never tests for convergence.

    >>> import jax, jax.numpy as jnp, rwapg_jax as rw
    >>> def shrunk(weight):
    ...     return rw.iterate(lambda x: (x - 3) ** 2 / 2, 0.0, rw.prox.l1(weight), steps=20).x
    >>> tuple(v.round(3).item() for v in jax.value_and_grad(shrunk)(1.0))
    (2.0, -1.0)

    Args:
        x0: the start, or the `state` of an earlier result. `steps=0` gives a first one for a `scan`.
        g: a penalty or a denoiser; or a function from the state's count of steps to one.
        steps: a Python integer.
        method: any of the paper's. The default is FISTA, which finds its own step for each variable, or
            `primal_dual()` if g has terms h(Kx). Its output is continuous in the data.
        step_size: a number, a pytree like x, or a function from the state's count of steps to either. It
            replaces the method's own, and is differentiable.
        derivative: `"unrolled"` passes through every step, and an integer k through the last k.
            `"implicit"` differentiates the fixed-point equation at the last point, with at most `steps`
            iterations of a linear solver.
        measures: functions of x, or of x and the state, by name. With these, or with `{}`, the result has a
            history.
        every: keep one row of history for this many steps. The last step always has a row.
    """
    steps = checks.count(steps, "steps")
    unrolled = _unrolled_steps(derivative, steps)
    problem = Problem(f, g(jnp.int32(0)) if is_family(g) else g, args, has_aux=has_aux)
    denoises = step_of_denoiser(problem.g) is not None
    if denoises and step_size is not None:
        raise ValueError("step_size must be None beside a denoiser, which has a step of its own")
    method = _method(method, denoises or step_size is not None)
    bound, objective, start, frame = set_up(method, problem, x0)
    if objective.terms is not None and not objective.terms.linear:
        raise ValueError("g has a nonlinear constraint, which only minimize can solve")

    _check_modulus(objective, point_of(start, frame))

    def parts(_: None, count: Array) -> Tree:
        now = set_up(method, Problem(f, g(count), args, has_aux=has_aux), x0)[1]
        return now.g, now.terms, now.fixed_step

    schedule = _Schedule(
        None if step_size is None else _staged_step_size(step_size, problem, objective, start, frame, steps),
        stage(parts, None, np.int32(0)) if is_family(g) else None,
    )
    recorder = Recorder.of(measures, every, start, frame, lambda: _first(bound, objective, start, frame))
    options: Any = {"steps": steps, "unrolled": unrolled, "implicit": derivative == "implicit"}
    result = call_compiled(
        _iterate, bound, objective, start, frame, schedule, recorder, precise=False, **options
    )
    return result.replace(x=Frame(frame.held).to_user(result.x))


def _has_curvature(objective: Objective, x: Tree) -> Array:
    at = objective.evaluate_at(x)
    bend = objective.f.hessian(at)(tree.cast_like(tree.noise(x), x))
    return ~jnp.isnan(length(bend)) | jnp.isnan(length(at.grad))


def _check_modulus(objective: Objective, x: Tree) -> None:
    """Outside `jit`, name a cause of NaN that is hard to find."""
    if not any(has_modulus(program.jaxpr) for program in programs_in(objective.f)):
        return
    if is_concrete(fixed := lax.stop_gradient((objective, x))):
        with jax.core.eval_context():
            is_sound = bool(call_compiled(_has_curvature, *fixed, unoptimised=True))
        if not is_sound:
            raise ValueError(
                "f takes abs of a complex number that is 0 at x0, where its second derivative is NaN. Write "
                "a square as jnp.real(z * jnp.conj(z)), and smooth a modulus as the root of that plus a "
                "small number."
            )


def _unrolled_steps(derivative: Any, steps: int) -> int:
    if isinstance(derivative, str) and derivative in ("unrolled", "implicit"):
        return steps if derivative == "unrolled" else 0
    if isinstance(derivative, numbers.Integral) and not isinstance(derivative, bool) and int(derivative) > 0:
        return min(int(derivative), steps)
    raise ValueError(
        f'derivative must be "unrolled", "implicit" or a positive Python integer; got {derivative!r}'
    )


def _method(method: Method | None, has_step: bool) -> Method:
    """A method that is given its step has no use for a line search."""
    if method is None or (has_step and isinstance(method, AdaptiveRwapg | PrimalDual)):
        return PrimalDual(not has_step)
    if as_method(method).ends:
        raise ValueError("method must take proximal gradient steps, and interior_point() does not")
    return method.given_its_steps() if has_step else method


def _staged_step_size(
    step_size: Any, problem: Problem, objective: Objective, start: Tree, frame: Frame, steps: int
) -> Staged:
    """A function from the count to a step that the prox can take."""
    x = jax.eval_shape(lambda start, frame: frame.plain(point_of(start, frame)), start, frame)

    def step(given: Any, count: Array) -> Tree:
        size = checks.parameter(unwrap(given)(count), "step_size") if callable(step_size) else given
        size = problem._matched(size, "step_size")
        return (
            objective.number(size)
            if is_scalar(size)
            else join(frame.layout, spread(size, tree.zeros_like(x), "step_size"))
        )

    given = wrap(step_size) if callable(step_size) else checks.parameter(step_size, "step_size")
    staged = stage(step, given, np.int32(0))
    if not callable(step_size):
        checks.enforce(checks.positive("step_size", given))
    elif is_eager() and is_concrete(staged):
        counts = np.arange(steps, dtype=np.int32) + (start.steps if isinstance(start, State) else 0)
        checks.enforce(checks.positive("step_size", jax.vmap(staged)(counts)))
    return staged


class _Schedule(Struct):
    """What the user gave as functions of the count of steps."""

    sizes: Staged | None
    penalties: Staged | None

    def at(self, objective: Objective, count: Array) -> Objective:
        """The problem of that step. A step size that is not positive spoils x."""
        if self.penalties is not None:
            g, terms, step = self.penalties(count)
            objective = objective.replace(g=g, terms=terms, fixed_step=step)
        if self.sizes is None:
            return objective
        step = jax.tree.map(lambda t: jnp.where(t > 0, t, np.nan), self.sizes(count))
        if not is_scalar(step):  # Entries that g ties together share the shortest of their steps.
            step = jax.tree.map(
                lambda t, usable: jnp.where(t == usable, t, usable), step, objective.g._usable(step)
            )
        return objective.replace(fixed_step=step)


def _first(method: Method, objective: Objective, start: Tree, frame: Frame) -> State:
    if not (isinstance(method, Continuous) and isinstance(start, State)):
        return begin(method, objective, start, frame)
    state, old = fresh_state(method, objective, point_of(start, frame), frame), start.iterates
    now = method.resumed(objective, state.iterates, old, frame.adopt(old.y.point.x, start.frame))
    return state.replace(iterates=now, steps=start.steps)


def _with_dual_steps(objective: Objective, state: State, schedule: _Schedule) -> Objective:
    """With terms, each prox is one step of the multipliers. A method that measures its own has them."""
    if objective.terms is None or "sigma" in state.iterates.own:
        return objective
    x, metric = state.iterates.x.x, state.iterates.metric
    if schedule.sizes is not None and not is_scalar(given := schedule.sizes(np.int32(0))):
        metric = inverse(tree.scale(1 / peak(given), given))
    return objective.replace(dual_steps=DualSteps(dual_steps(objective, x, metric), metric))


def _scan(
    method: Method, objective: Objective, schedule: _Schedule, recorder: Recorder, state: State, steps: int
) -> tuple[State, Info | None]:
    records = recorder.measures is not None

    def step(state: State) -> State:
        problem = schedule.at(objective, state.steps)
        if schedule.penalties is not None:
            valid = checks.all_valid((problem.g, problem.terms and problem.terms.h))
            state = state.replace(
                status=jnp.where(valid, state.status, Status.INVALID_INPUT).astype(np.int32)
            )
            if method.compares_values:
                state = state.set(value=problem.value(state.iterates.x))
        if records or method.monotone:
            return step_once(method, problem, state).state.replace(status=state.status)
        return state.replace(
            iterates=method.step(problem, state.iterates, state.steps), steps=state.steps + 1
        )

    def row(state: State) -> Info | None:
        problem = schedule.at(objective, state.steps - 1)
        return method.report(problem, state).replace(measures=recorder.measured(state)) if records else None

    return scan_steps(step, row, state, steps, recorder.every if records else 1)


def _last_step(method: Method, objective: Objective, state: State, afresh: bool) -> tuple[Objective, Tree]:
    """A step that is stable at the last point, for each entry, and the problem with its dual steps."""
    fixed, now = lax.stop_gradient((objective, state.iterates))
    if afresh and isinstance(method, Continuous) and method.adapts(objective):
        now = method.measured(fixed, now, fixed.evaluate(now.x), None)
    step = steps_in(now.metric, 1 / now.L) if objective.fixed_step is None else fixed.fixed_step
    if isinstance(method, PrimalDual) and "sigma" in now.own:
        step = method.step_size(fixed, now)
        objective = objective.replace(dual_steps=DualSteps(now.own["sigma"], now.metric))
    return objective, spread(step, now.x.x, "step")


def _with_implicit_derivative(objective: Objective, state: State, step: Tree, steps: int) -> Tree:
    """x. The equation is solved in variables that make every step 1."""
    unit, x = tree.sqrt(step), state.iterates.x.x

    def T(z: Tree) -> Tree:
        x, u = objective.descend(objective.evaluate_at(tree.times(unit, z[0])), step, z[1])
        return tree.over(x, unit), u

    z = as_fixed_point(T, (tree.over(x, unit), state.iterates.u), steps, contracts=objective.exact)
    moved = tree.times(unit, z[0])
    return tree.add(x, 1, tree.sub(moved, lax.stop_gradient(moved)))


def _iterate(
    method: Method,
    objective: Objective,
    start: Tree,
    frame: Frame,
    schedule: _Schedule,
    recorder: Recorder,
    steps: int,
    unrolled: int,
    implicit: bool,
) -> Iterate:
    given, early = (method, objective, start, frame), steps - unrolled
    state = _first(*(lax.stop_gradient(given) if early or implicit else given))
    objective = _with_dual_steps(objective, state, schedule)
    if recorder.measures is not None and early % recorder.every and unrolled:
        raise ValueError(f"every must divide the {early} steps before those that derivative passes through")
    histories = []
    if early:
        state, history = _scan(*lax.stop_gradient((method, objective, schedule, recorder, state)), early)
        histories.append(history)
    if early and unrolled:  # The first step that is differentiated needs its gradient to be so too.
        now = state.iterates
        y = objective.evaluate_at(now.y.point.x)
        state = state.set(x=objective.point(now.x.x), y=y.without_value() if now.y.value is None else y)
    if unrolled or not early:
        state, history = _scan(method, objective, schedule, recorder, state, unrolled)
        histories.append(history)
    objective, step = _last_step(
        method, schedule.at(objective, jnp.maximum(state.steps - 1, 0)), state, implicit
    )
    x = _with_implicit_derivative(objective, state, step, steps) if implicit else state.iterates.x.x
    spoiled = (state.status == Status.INVALID_INPUT) | (state.status == Status.NON_FINITE)
    x = jax.tree.map(lambda v: jnp.where(spoiled, np.nan, v), x)
    at = objective.evaluate_at(x)
    residual = length(tree.over(tree.sub(x, objective.descend(at, step, state.iterates.u)[0]), step))
    history = jax.tree.map(lambda *parts: jnp.concatenate(parts), *histories)
    return Iterate(
        frame.plain(x), at.value + objective.penalty(x), residual, objective.f.aux(x), state, history
    )


exportable(Iterate)
