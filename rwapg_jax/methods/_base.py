"""The public face of a method: the `(state, step)` pair."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._jax import tree
from .._jax.checks import Checked
from .._jax.compiling import call_compiled, own_rules
from .._jax.precision import full_precision
from .._jax.sharding import on_any_mesh
from .._jax.tree import Scalar, Tree
from .._model.frame import Frame
from .._model.objective import Objective
from ..problem import Problem
from ._algorithm import Algorithm
from ._start import begin, enter, resumed_state, step_once
from ._state import Info, State

_call = on_any_mesh(call_compiled)

Choice = Callable[[Algorithm, Objective, Tree], Algorithm]


class Method(Checked):
    """A proximal gradient method. Calling it on a problem and a start gives the `(state, step)` pair.

    `step(state)` returns the next `State` and an `Info`. In each method's formulas, T_L(y) is the prox of g /
    L at y - grad f(y) / L, and a plus sign marks the next value. To backtrack is to raise L until f lies
    below its quadratic model at the new point.
    """

    @own_rules()
    @full_precision()
    def __call__(self, problem: Problem, x0: Tree) -> tuple[State, Callable[[State], tuple[State, Info]]]:
        """`step(state)` returns the next state and a row of history. `x0` may be an earlier state."""
        method, objective, start, frame = set_up(self, problem, x0)
        state = _call(_first, method, objective, start, frame)
        return state, jax.tree_util.Partial(_step, method, objective)

    @own_rules()
    @full_precision()
    def update(self, problem: Problem, state: State, x: Tree = None) -> tuple[State, Info]:
        """One step on a problem whose data may differ from the last step's, at the cost of a few gradients.

        If they do, or if `x` is given and is not `state.x`, the momentum is dropped and L and mu are kept.
        """
        if not isinstance(state, State):
            raise TypeError(
                f"state must come from method(problem, x0) or a solution; got {type(state).__name__}"
            )
        method, objective, _, frame = set_up(self, problem, state)
        x = None if x is None else problem._variable(x, "x")[0]
        return _call(_update, method, objective, state, frame, x)


class Builtin(Method, Algorithm):
    """The base of every method: public on one side, and an `Algorithm` on the other."""


def set_up(
    method: Method,
    problem: Problem,
    x0: Tree,
    tol: Scalar = None,
    max_steps: Scalar = None,
    choose: Choice | None = None,
) -> tuple[Algorithm, Objective, Tree, Frame]:
    """The method and the problem bound to the start: a point in the method's variables, or a state."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an rw.Problem(f, g, args); got {type(problem).__name__}")
    assert isinstance(method, Algorithm)
    # Centring changes no shape, so a state's own point serves to bind the problem.
    given = x0.frame.replace(means=None).to_user(x0.point.x) if isinstance(x0, State) else x0
    objective, x, frame = problem._bind(given, others=(method, tol, max_steps))
    chosen = method.suited_to(objective, x) if choose is None else choose(method, objective, x)
    objective, x, frame = enter(chosen, objective, x, frame)
    return chosen.bind(objective, x), objective, x0 if isinstance(x0, State) else x, frame


def with_aux(objective: Objective, state: State) -> State:
    return state.replace(aux=objective.f.aux(state.point.x))


def _first(method: Algorithm, objective: Objective, start: Tree, frame: Frame) -> State:
    return with_aux(objective, begin(method, objective, start, frame))


def _advance_and_report(method: Algorithm, objective: Objective, state: State) -> tuple[State, Info]:
    state = step_once(method, objective, state.replace(aux=None))
    return with_aux(objective, state), method.report(objective, state)


def _step(method: Algorithm, objective: Objective, state: State) -> tuple[State, Info]:
    return _call(_advance_and_report, method, objective, state)


def follow(method: Algorithm, objective: Objective, state: State, frame: Frame, x: Tree) -> State:
    """The state to step from, after the caller may have changed the data or the point."""
    if x is not None:
        moved = tree.total(jax.tree.map(jnp.not_equal, x, state.frame.plain(state.point.x))) > 0
        point = state.point._replace(x=tree.where(moved, state.frame.adopt(x, Frame()), state.point.x))
        # A NaN value marks the stored evaluation as stale, so that only the constants are kept.
        state = state.replace(
            point=point, at=state.at._replace(value=jnp.where(moved, jnp.nan, state.at.value))
        )
    return resumed_state(method, objective, state, frame).replace(steps=state.steps)


def _update(
    method: Algorithm, objective: Objective, state: State, frame: Frame, x: Tree
) -> tuple[State, Info]:
    return _advance_and_report(method, objective, follow(method, objective, state, frame, x))
