"""How a run begins: from a point, or from the state of an earlier run."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.checks import all_valid, layout
from .._jax.compiling import call_compiled
from .._jax.layout import Layout, join
from .._jax.loops import where_needed
from .._jax.scalars import first_of, norm, norms
from .._jax.sharding import on_any_mesh, varying, varying_axes
from .._jax.tree import Scalar, Tree
from .._model.frame import Frame, centre
from .._model.objective import Objective
from ..losses._linear import LinearLoss
from ..losses._smooth import Evaluation, Point
from ..problem import Problem
from ..status import Status
from ._state import Iterates, State, point_of

if TYPE_CHECKING:
    from ._method import Method

_SAME_ROUNDINGS = 16  # Two gradients that agree to this are of the same f.


def _reframed(objective: Objective, x: Tree, centres: bool, layout: Layout | None) -> tuple[Any, ...]:
    objective, means = centre(objective, x) if centres else (objective, None)
    if isinstance(objective.f, LinearLoss):
        objective = objective.replace(f=objective.f.uncentred())
    x = Frame(means=means).adopt(x, Frame())
    return objective.with_loss_as_term(x).joined(x, layout), join(layout, x), means


def _enter(method: "Method", objective: Objective, x: Tree, frame: Frame) -> tuple[Objective, Tree, Frame]:
    """The problem and the start in the variables that the method works in."""
    loss, layout = objective.f, Layout.of(x) if method.joins else None
    centres = method.centres and isinstance(loss, LinearLoss) and loss.can_centre(x)
    if not centres and layout is None and loss.smooth and getattr(loss, "means", None) is None:
        return objective, x, frame
    objective, x, means = on_any_mesh(call_compiled)(_reframed, objective, x, centres=centres, layout=layout)
    return objective, x, frame.replace(means=means, layout=layout)


def set_up(
    method: Any,
    problem: Problem,
    x0: Tree,
    others: Tree = None,
    choose: Callable[[Any, Objective, Tree], "Method"] | None = None,
) -> tuple["Method", Objective, Tree, Frame]:
    """The method and the problem bound to the start: a point in the method's variables, or a state.

    Args:
        others: what else the run depends on, which may differ between shards.
        choose: gives the method, from the one asked for and the problem as it was written.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an rw.Problem(f, g, args); got {type(problem).__name__}")
    method = problem._matched(method, "the method's metric")
    # Centring changes no shape, so a state's own point serves to bind the problem.
    given = x0.frame.replace(means=None).to_user(x0.iterates.x.x) if isinstance(x0, State) else x0
    objective, x, frame = problem._bind(given, others=(method, others))
    method = method.suited_to(objective, x) if choose is None else choose(method, objective, x)
    objective, x, frame = _enter(method, objective, x, frame)
    return method.bind(objective, x), objective, x0 if isinstance(x0, State) else x, frame


def at_rest(objective: Objective, at: Evaluation, L: Array, metric: Tree = None) -> Iterates:
    """Iterates with y = x and no momentum."""
    zero, u = objective.number(0), objective.first_dual(at.point.x)
    return Iterates(at.point, at, L, zero, zero + 1, zero, None, u, metric, {})


def first_state(
    method: "Method", objective: Objective, at: Evaluation, metric: Tree, L: Array, frame: Frame
) -> State:
    slope = objective.number(norm(at.grad))
    status = first_of(
        (~jnp.asarray(objective.is_valid() & all_valid(method)), Status.INVALID_INPUT),
        (objective.is_empty(at.point.x), Status.INFEASIBLE),
        (~jnp.isfinite(at.value) | ~jnp.isfinite(slope), Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )
    now = method.start(objective, at_rest(objective, at, L, metric))
    status = jnp.where(status == Status.RUNNING, method.status(now), status).astype(np.int32)
    return varying(State(now, jnp.zeros((), np.int32), status, slope, frame), varying_axes(at))


def blank_state(method: "Method", objective: Objective, x: Tree, frame: Frame) -> State:
    """A state at x with zeros in the place of f and its gradient, for a solver that evaluates f itself."""
    point = Point(x, tree.zeros_like(jax.eval_shape(objective.f.image, x)))
    at, metric = (
        Evaluation(point, objective.number(0), tree.zeros_like(x)),
        method.fitted_metric(objective, x, None),
    )
    return first_state(method, objective, at, metric, objective.number(1), frame)


def fresh_state(method: "Method", objective: Objective, x: Tree, frame: Frame, metric: Tree = None) -> State:
    """The first state at a point. `metric` is kept if it still fits."""
    at = objective.evaluate_at(method.entry(objective, x))
    return first_state(method, objective, at, *method.scales(objective, at, metric), frame)


def types_of(a: Tree) -> object:
    return layout(a), [leaf.dtype for leaf in jax.tree.leaves(a)]


def _is_close(a: Tree, b: Tree) -> Scalar:
    """For two metrics."""
    if a is None or types_of(a) != types_of(b):
        return a is None and b is None
    return tree.total(jax.tree.map(lambda u, v: jnp.abs(u - v) > 0.1 * u, a, b)) == 0


def _is_same_f(objective: Objective, old: Iterates, y: Evaluation) -> Array:
    """Whether f still has the gradient at y that was stored."""
    root = tree.sqrt(old.metric)
    sizes = norms(
        drift=tree.over(tree.sub(y.grad, old.y.grad), root),
        grad=tree.over(y.grad, root),
        y=tree.times(root, y.point.x),
    )
    return sizes.drift <= _SAME_ROUNDINGS * objective.eps * (sizes.grad + old.L * sizes.y)


def _resumed_state(method: "Method", objective: Objective, earlier: State, frame: Frame) -> State:
    """An earlier state is kept whole if the problem is the same. Otherwise only the point is kept, with what
    was learned of it."""
    x, old = point_of(earlier, frame), earlier.iterates
    usable = (old.L > 0) & jnp.isfinite(old.L + old.mu) & (earlier.status == Status.RUNNING)
    fits = types_of(old.metric) == types_of(tree.filled(x, 1))
    metric = tree.where(usable, old.metric, tree.filled(x, 1)) if fits else None

    def warm() -> State:
        state = fresh_state(method, objective, x, frame, metric)
        new = state.iterates
        new = tree.where(usable & _is_close(old.metric, new.metric), method.inherit(new, old), new)
        u = tree.where(usable, old.u, new.u) if types_of(old.u) == types_of(new.u) else new.u
        return state.replace(iterates=new._replace(u=u))

    at = objective.evaluate_at(method.entry(objective, x))
    today = first_state(
        method, objective, at, method.fitted_metric(objective, x, metric), objective.number(1), frame
    )
    if types_of(earlier.replace(aux=None)) != types_of(today):
        return warm()
    y = objective.evaluate_at(old.y.point.x)
    same = usable & (today.status == Status.RUNNING) & tree.equal(at.point.x, old.x.x)
    same &= _is_same_f(objective, old, y) & _is_close(old.metric, today.iterates.metric)
    same &= method.keeps(old, today.iterates)
    # F may have changed by a constant, or in g.
    y = old.y if old.y.value is None else old.y._replace(value=y.value)
    kept = earlier.set(y=y, value=today.iterates.value).replace(frame=frame, aux=None)
    return where_needed(~same, warm, kept)


def begin(method: "Method", objective: Objective, start: Tree, frame: Frame) -> State:
    """The first state, from a point or from the state of an earlier run."""
    return (_resumed_state if isinstance(start, State) else fresh_state)(method, objective, start, frame)


def follow(method: "Method", objective: Objective, state: State, frame: Frame, x: Tree) -> State:
    """The state to step from, after the caller may have changed the data or the point."""
    if x is not None:
        now, stays = state.iterates, tree.equal(x, state.frame.plain(state.iterates.x.x))
        point = now.x._replace(x=tree.where(stays, now.x.x, state.frame.adopt(x, Frame())))
        # A gradient of NaN is stale, so only the constants are kept.
        grad = tree.where(stays, now.y.grad, tree.scale(np.nan, lax.stop_gradient(now.y.grad)))
        state = state.set(x=point, y=now.y._replace(grad=grad))
    return _resumed_state(method, objective, state, frame).replace(steps=state.steps)
