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
from ._jax.scalars import coarsen
from ._jax.sharding import on_any_mesh, varying, varying_axes
from ._jax.staging import Staged, stage
from ._jax.struct import Struct, exportable, is_concrete, unwrap, wrap
from ._jax.tree import Tree
from ._model.estimates import dual_steps
from ._model.frame import Frame
from ._model.metric import inverse, steps_in
from ._model.objective import Objective
from ._solvers.interior.method import InteriorPoint
from .methods._adaptive import AdaptiveRwapg
from .methods._algorithm import Algorithm
from .methods._base import Method, set_up
from .methods._custom import CustomMethod
from .methods._descent import Backtracking
from .methods._secant import Secant
from .methods._start import begin, step_once
from .methods._state import State
from .problem import Problem
from .prox._base import is_scalar, length, peak, spread
from .prox._denoiser import step_of_denoiser
from .solve import as_method
from .status import Status

__all__ = ["Iterate", "iterate"]


class Iterate(Struct):
    """The result of `iterate`.

    Attributes:
        x: the point after the last step. It is NaN if a traced parameter was invalid.
        value: f + g at x, with constraints on Kx left out. NaN if g has no value.
        residual: the length of the move that one more step would make, over its step size.
        aux: f's second output at x, with `has_aux`.
        state: pass it as x0 to go on, or to warm-start a nearby problem.
    """

    x: Tree
    value: Array
    residual: Array
    aux: Tree
    state: State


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
        steps: a Python integer.
        method: any of the paper's. The default is restarted FISTA, which finds its own step for each
            variable, or a primal-dual method if g has terms h(Kx).
        step_size: a number, a pytree like x, or a function from the state's count of steps to either. It
            replaces the method's own, and is differentiable.
        derivative: `"unrolled"` passes through every step, and an integer k through the last k.
            `"implicit"` differentiates the fixed-point equation at the last point, with at most `steps`
            iterations of a linear solver.
    """
    steps = checks.count(steps, "steps")
    unrolled = _unrolled_steps(derivative, steps)
    problem = Problem(f, g, args, has_aux=has_aux)
    denoises = step_of_denoiser(problem.g) is not None
    if denoises and step_size is not None:
        raise ValueError("step_size must be None beside a denoiser, which has a step of its own")
    bound, objective, start, frame = set_up(_method(method, denoises or step_size is not None), problem, x0)
    if objective.terms is not None and not objective.terms.linear:
        raise ValueError("g has a nonlinear constraint, which only minimize can solve")
    sizes = None if step_size is None else _staged_step_size(step_size, objective, start, frame, steps)
    options: Any = {"steps": steps, "unrolled": unrolled, "implicit": derivative == "implicit"}
    result = call_compiled(_iterate, bound, objective, start, frame, sizes, precise=False, **options)
    return result.replace(x=Frame(frame.held).to_user(result.x))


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
    if method is None or (has_step and isinstance(method, AdaptiveRwapg)):
        return Secant(not has_step)
    if isinstance(as_method(method), InteriorPoint):
        raise ValueError("method must take proximal gradient steps, and interior_point() does not")
    if has_step and isinstance(method, CustomMethod):
        raise ValueError("a custom_method chooses its own steps, so it takes no step_size and no denoiser")
    return (
        method.replace(L=np.ones(()))
        if has_step and isinstance(method, Backtracking) and method.searches
        else method
    )


def _point(start: Tree, frame: Frame) -> Tree:
    return frame.adopt(start.point.x, start.frame) if isinstance(start, State) else start


def _staged_step_size(step_size: Any, objective: Objective, start: Tree, frame: Frame, steps: int) -> Staged:
    """A function from the count to a step that the prox can take."""
    x = jax.eval_shape(lambda start, frame: frame.plain(_point(start, frame)), start, frame)

    def step(given: Any, count: Array) -> Tree:
        size = checks.parameter(unwrap(given)(count), "step_size") if callable(step_size) else given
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


def _at_count(objective: Objective, sizes: Staged | None, count: Array) -> Objective:
    """The problem with the step that the user gave for this count. One that is not positive spoils x."""
    if sizes is None:
        return objective
    step = jax.tree.map(lambda t: jnp.where(t > 0, t, np.nan), sizes(count))
    if not is_scalar(step):  # Entries that g ties together share the shortest of their steps.
        step = jax.tree.map(
            lambda t, usable: jnp.where(t == usable, t, usable), step, objective.g._usable(step)
        )
    return objective.replace(fixed_step=step)


def _first(method: Algorithm, objective: Objective, start: Tree, frame: Frame) -> State:
    if isinstance(method, Secant):
        return method.first(
            objective, _point(start, frame), frame, start if isinstance(start, State) else None
        )
    return begin(method, objective, start, frame)


def _scan(method: Algorithm, objective: Objective, sizes: Staged | None, state: State, steps: int) -> State:
    def step(state: State, _: None) -> tuple[State, None]:
        new = step_once(method, _at_count(objective, sizes, state.steps), state)
        return varying(new, varying_axes(state)), None

    return lax.scan(step, varying(state, varying_axes(state)), length=steps)[0] if steps else state


def _last_step(method: Algorithm, objective: Objective, state: State) -> Tree:
    """A step that is stable at the last point, for each entry."""
    if objective.fixed_step is not None:
        step = objective.fixed_step
    elif isinstance(method, Secant):
        step = method.step_size(
            objective, state.set(L=jnp.maximum(state.L, objective.exact * state.own.stiffest))
        )
    else:
        step = steps_in(state.metric, 1 / state.L)
    return spread(lax.stop_gradient(step), state.point.x, "step")


def _with_implicit_derivative(objective: Objective, state: State, step: Tree, steps: int) -> Tree:
    """x. The equation is solved in variables that make every step 1."""
    unit = tree.sqrt(step)

    def T(z: Tree) -> Tree:
        x, dual = objective.descend(objective.evaluate_at(tree.times(unit, z[0])), step, z[1])
        return tree.over(x, unit), dual

    z = tree.over(state.point.x, unit), state.dual
    moved = tree.times(unit, as_fixed_point(T, z, steps, contracts=objective.exact)[0])
    return tree.add(state.point.x, 1, tree.sub(moved, lax.stop_gradient(moved)))


def _iterate(
    method: Algorithm,
    objective: Objective,
    start: Tree,
    frame: Frame,
    sizes: Staged | None,
    steps: int,
    unrolled: int,
    implicit: bool,
) -> Iterate:
    state = (
        _first(*lax.stop_gradient((method, objective, start, frame)))
        if unrolled < steps or implicit
        else _first(method, objective, start, frame)
    )
    if objective.terms is not None:
        metric = state.metric
        if sizes is not None and not is_scalar(given := sizes(np.int32(0))):
            metric = jax.tree.map(coarsen, inverse(tree.scale(1 / peak(given), given)))
        objective = objective.replace(dual_steps=dual_steps(objective, state.point.x, metric))
    if unrolled < steps:
        state = _scan(*lax.stop_gradient((method, objective, sizes, state)), steps - unrolled)
        if unrolled:  # The first step that is differentiated needs its gradient to be so too.
            state = state.replace(
                point=objective.point(state.point.x), at=objective.evaluate_at(state.at.point.x)
            )
    state = _scan(method, objective, sizes, state, unrolled)

    objective = _at_count(objective, sizes, jnp.maximum(state.steps - 1, 0))
    step, x = _last_step(method, objective, state), state.point.x
    x = _with_implicit_derivative(objective, state, step, steps) if implicit else x
    x = jax.tree.map(lambda v: jnp.where(state.status == Status.INVALID_INPUT, np.nan, v), x)
    at = objective.evaluate_at(x)
    residual = length(tree.over(tree.sub(x, objective.descend(at, step, state.dual)[0]), step))
    return Iterate(frame.plain(x), at.value + objective.penalty(x), residual, objective.f.aux(x), state)


exportable(Iterate)
