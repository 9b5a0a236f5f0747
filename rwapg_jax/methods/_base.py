"""What all methods share: the state, the row of history, and the `(state, step)` pair."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.checks import Checked, all_valid, layout
from .._jax.scalars import coarsen, first_of, norms, pack, unpack
from .._jax.staging import call_compiled
from .._jax.struct import Struct, brief, unwrap
from .._jax.tree import Scalar, Tree
from .._model.objective import Evaluation, Objective, Point
from .._model.probe import Look, glance, look
from ..problem import Problem
from ..status import Status


class Info(Struct):
    """One row of history: the numbers after a step. `trace` stacks these."""

    value: Array  # F at the new iterate
    residual: Array  # the norm of the gradient mapping at the point the step left from
    L: Array
    mu: Array
    alpha: Array
    theta: Array  # the momentum that made the next extrapolated point


class Gauges(NamedTuple):
    """The scalars of a state."""

    L: Array
    mu: Array
    alpha: Array
    theta: Array
    residual: Array
    size: Array  # ||y||
    pull: Array  # the norm of the gradient over the entries that moved
    curvature: Array  # the least curvature of f seen near here
    steepest: Array  # the greatest curvature seen; inf for the default, whose L follows the curvature down
    objective: Array  # F(x), for the methods that track it
    strikes: Array  # failed trials in a row; with a fixed L, 1 if f was last seen to curve more than L
    streak: Array  # accepted trials since the last failed one
    status: Array


class State(Struct):
    """What a method carries between steps. Pass it as `x0` to resume or to warm-start.

    Public: `x`, `y`, `v`, `steps`, `L`, `mu`, `alpha` and `status`.
    """

    point: Point
    at: Evaluation  # f and its gradient at y
    steps: Array
    packed: Array  # the gauges as one array
    extra: Any  # the method's own

    @property
    def gauges(self) -> Gauges:
        return Gauges(*unpack(self.packed))

    def set(self, **gauges: Scalar) -> "State":
        return self.replace(packed=pack(self.gauges._replace(**gauges), self.packed.dtype))

    @property
    def x(self) -> Tree:
        """The iterate."""
        return unwrap(self.point.x)

    @property
    def y(self) -> Tree:
        """The extrapolated point, from which the next step leaves."""
        return unwrap(self.at.point.x)

    @property
    def v(self) -> Tree:
        """R-WAPG's auxiliary point, in the forms that have one."""
        return unwrap(self.extra.v.x)

    @property
    def L(self) -> Array:
        return self.gauges.L

    @property
    def mu(self) -> Array:
        return self.gauges.mu

    @property
    def alpha(self) -> Array:
        return self.gauges.alpha

    @property
    def status(self) -> Array:
        """`RUNNING`, or the failure that the method met. Convergence is judged by `minimize` and `trace`."""
        return self.gauges.status.astype(jnp.int32)

    def __repr__(self) -> str:
        if not isinstance(self.packed, jax.Array):
            return super().__repr__()
        shown = (f"{name}={brief(getattr(self, name))}" for name in ("x", "steps", "L", "mu"))
        return f"State({', '.join(shown)})"


def least_curvature(old: Array, new: Array, travel: Array, eps: float) -> Array:
    """Update the least curvature with one measured over a move of `travel` times ||y||.

    It is a running minimum that forgets as the iterate travels, so a far start leaves no mark. Moves of
    a few roundings say nothing, and are ignored.
    """
    relaxed = old + (new - old) * jnp.minimum(travel, 1)
    return jnp.where((travel > 64 * eps) & jnp.isfinite(new), jnp.minimum(new, relaxed), old)


class Method(Checked):
    """A proximal gradient method. Calling it on a problem and a start gives the `(state, step)` pair."""

    # Whether state.x is always the best point so far, so that the solver need keep no other.
    _monotone = False

    def __call__(self, problem: Problem, x0: Tree) -> tuple[State, Callable[[State], tuple[State, Info]]]:
        """`step(state)` returns the next state and a row of history. `x0` may be an earlier state."""
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be an rw.Problem(f, g, args); got {type(problem).__name__}")
        method, objective, start = self._setup(problem, x0)
        return call_compiled(begin, method, objective, start), jax.tree_util.Partial(_step, method, objective)

    def _setup(self, problem: Problem, x0: Tree) -> tuple["Method", Objective, Tree]:
        objective, x = problem._bind(x0.x if isinstance(x0, State) else x0)
        return self._bind(objective), objective, x0 if isinstance(x0, State) else x

    def _bind(self, objective: Objective) -> "Method":
        """Refuse a problem that the method cannot solve, and stage any Python function inside."""
        return self

    @property
    def _searches(self) -> bool:
        """Whether the method finds L by a line search."""
        return True

    @property
    def _probes(self) -> bool:
        """Whether the method takes its first L from the probe."""
        return self._searches

    @property
    def _needs_f(self) -> bool:
        """Whether a step uses more of f than the gradient at y."""
        return self._searches

    def _entry(self, objective: Objective, x0: Tree) -> Tree:
        """The point to start from."""
        return x0

    def _start(self, objective: Objective, state: State) -> State:
        """Fill in the method's part of a first state."""
        raise NotImplementedError

    def _inherit(self, state: State, old: Gauges) -> State:
        """Give a first state what a run on a nearby problem learned."""
        return state.set(L=old.L) if self._searches else state

    def _advance(self, objective: Objective, state: State) -> State:
        """Take one step."""
        raise NotImplementedError

    def _candidate(self, state: State) -> Tree:
        """The point to which `residual` refers."""
        return state.point.x


def first_state(method: Method, objective: Objective, seen: Look) -> State:
    at = seen.at
    curvature = jnp.where(jnp.isfinite(seen.curvature), seen.curvature, 0)
    status = first_of(
        (~jnp.asarray(objective.is_valid() & all_valid(method)), Status.INVALID_INPUT),
        (~jnp.isfinite(at.value) | ~jnp.isfinite(seen.slope), Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )
    value = 0.0 if method._monotone else at.value + objective.penalty(at.point.x)
    gauges = (coarsen(seen.L), 0, 1, 0, seen.slope, seen.size, 0, curvature, seen.L, value, 0, 0, status)
    packed = pack(gauges, objective.dtype)
    return method._start(objective, State(at.point, at, jnp.zeros((), jnp.int32), packed, None))


def blank_state(method: Method, objective: Objective, x: Tree) -> State:
    """A state of the right shapes that holds x, and zeros elsewhere."""

    def sketch(method: Method, objective: Objective, x: Tree) -> State:
        return first_state(method, objective, glance(objective, x))

    blank = tree.zeros_like(jax.eval_shape(sketch, method, objective, x))
    return blank.replace(point=blank.point._replace(x=x))


def begin(method: Method, objective: Objective, start: Tree) -> State:
    """The first state, from a point or from the state of an earlier run.

    An earlier state is kept whole if f still agrees with what it stored. Otherwise the problem has
    changed, and only the point and the learned constants are kept.
    """
    x0 = start.point.x if isinstance(start, State) else start
    fresh = first_state(method, objective, look(objective, method._entry(objective, x0)))
    if not isinstance(start, State):
        return fresh
    old = start.gauges
    usable = (old.L > 0) & jnp.isfinite(old.L + old.mu) & (old.status == Status.RUNNING)
    warm = tree.where(usable, method._inherit(fresh, old), fresh)
    if _types(start) != _types(fresh):
        return warm
    now = objective.evaluate(objective.point(start.at.point.x))
    drift, slope = norms(tree.sub(now.grad, start.at.grad), now.grad)
    rounding = 16 * objective.eps
    noise = rounding * (slope + old.L * old.size)
    same = (drift <= noise) & (
        jnp.abs(now.value - start.at.value) <= rounding * jnp.abs(now.value) + noise * old.size
    )
    same &= norms(tree.sub(fresh.point.x, x0))[0] == 0
    if not method._searches:
        same &= fresh.L == old.L
    kept = start.set(objective=fresh.gauges.objective)
    return tree.where(usable & same & (fresh.status == Status.RUNNING), kept, warm)


def _types(state: State) -> Any:
    return layout(state), [leaf.dtype for leaf in jax.tree.leaves(state)]


def report(method: Method, objective: Objective, state: State) -> Info:
    gauges = state.gauges
    value = objective.value(state.point) if method._monotone else gauges.objective
    return Info(value, gauges.residual, gauges.L, gauges.mu, gauges.alpha, gauges.theta)


def _advance_and_report(method: Method, objective: Objective, state: State) -> tuple[State, Info]:
    state = method._advance(objective, state)
    return state, report(method, objective, state)


def _step(method: Method, objective: Objective, state: State) -> tuple[State, Info]:
    return call_compiled(_advance_and_report, method, objective, state)
