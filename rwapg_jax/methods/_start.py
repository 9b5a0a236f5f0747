"""How a run begins: from a point, or from the state of an earlier run. And how its metric is kept current."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.checks import all_valid, layout
from .._jax.compiling import call_compiled
from .._jax.layout import Layout, join
from .._jax.loops import once_if
from .._jax.scalars import coarsen, first_of, norms
from .._jax.sharding import on_any_mesh, varying, varying_axes
from .._jax.tree import Scalar, Tree
from .._model.frame import Frame, centre
from .._model.metric import (
    extremes,
    gives_diagonal,
    measure_curvatures,
    probed_curvatures,
    renewed_metric,
    usable_metric,
)
from .._model.objective import Objective
from .._model.probe import Probe, blank_probe, from_curvatures, probe, unmeasured
from ..losses._linear import LinearLoss
from ..losses._smooth import Evaluation, Point
from ..status import Status
from ._algorithm import Algorithm
from ._state import Gauges, State

_SAME_ROUNDINGS = 16  # Two evaluations that agree to this are of the same f.


def _reframed(objective: Objective, x: Tree, centres: bool, layout: Layout | None) -> tuple[Any, ...]:
    objective, means = centre(objective, x) if centres else (objective, None)
    if isinstance(objective.f, LinearLoss):
        objective = objective.replace(f=objective.f.uncentred())
    x = Frame(means=means).adopt(x, Frame())
    return objective.with_loss_as_term(x).joined(x, layout), join(layout, x), means


def enter(method: Algorithm, objective: Objective, x: Tree, frame: Frame) -> tuple[Objective, Tree, Frame]:
    """The problem and the start in the variables that the method works in."""
    loss, layout = objective.f, Layout.of(x) if method.joins else None
    centres = method.centres and isinstance(loss, LinearLoss) and loss.can_centre(x)
    if not centres and layout is None and loss.smooth and getattr(loss, "means", None) is None:
        return objective, x, frame
    objective, x, means = on_any_mesh(call_compiled)(_reframed, objective, x, centres=centres, layout=layout)
    return objective, x, frame.replace(means=means, layout=layout)


def first_state(
    method: Algorithm, objective: Objective, at: Evaluation, seen: Probe, metric: Tree, frame: Frame
) -> State:
    L = coarsen(seen.L)
    dual = objective.first_dual(at.point.x)
    status = first_of(
        (~jnp.asarray(objective.is_valid() & all_valid(method)), Status.INVALID_INPUT),
        (objective.is_empty(at.point.x), Status.INFEASIBLE),
        (~jnp.isfinite(at.value) | ~jnp.isfinite(seen.gradient_norm), Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )
    zero, slope = objective.number(0), seen.gradient_norm
    gauges = Gauges(
        L=L,
        mu=zero,
        alpha=zero + 1,
        theta=zero,
        residual=slope,
        scaled_residual=slope,
        norm_y=seen.norm_x,
        gradient_norm=zero,
        least_curvature=seen.curvature,
        status=status.astype(np.int32),
    )
    state = method.start(
        objective, State(at.point, at, jnp.zeros((), np.int32), gauges, None, metric, dual, frame)
    )
    return varying(state, varying_axes(at))


def blank_state(method: Algorithm, objective: Objective, x: Tree, frame: Frame) -> State:
    """A state at x for which f has not been evaluated."""
    point = Point(x, tree.zeros_like(jax.eval_shape(objective.f.image, x)))
    at = Evaluation(point, objective.number(0), tree.zeros_like(x))
    return first_state(
        method, objective, at, blank_probe(objective), method.first_metric(objective, x), frame
    )


def _remeasure(objective: Objective, at: Evaluation, metric: Tree) -> tuple[Tree, Array, Probe]:
    curvatures = measure_curvatures(objective, at, metric)
    metric, changed = renewed_metric(objective, curvatures, extremes(curvatures, at), metric)
    return metric, changed, from_curvatures(objective, at, metric, curvatures)


def fresh_state(method: Algorithm, objective: Objective, x: Tree, frame: Frame, metric: Tree = None) -> State:
    """The first state at a point. `metric` is kept if it still fits."""
    at = objective.evaluate_at(method.entry(objective, x))
    metric = method.first_metric(objective, x) if metric is None else metric
    if method.measures(objective):
        metric, _, seen = _remeasure(objective, at, metric)
    else:
        seen = probe(objective, at, metric) if method.probes else unmeasured(objective, at)
    return first_state(method, objective, at, seen, metric, frame)


def types_of(a: Tree) -> object:
    return layout(a), [leaf.dtype for leaf in jax.tree.leaves(a)]


def _close(a: Tree, b: Tree) -> Array:
    return tree.total(jax.tree.map(lambda u, v: jnp.abs(u - v) > 0.1 * u, a, b)) == 0


def _agrees(objective: Objective, old: State) -> Array:
    """Whether f still has the value and the gradient that the state stored."""
    now, root = objective.evaluate_at(old.at.point.x), tree.sqrt(old.metric)
    sizes = norms(drift=tree.over(tree.sub(now.grad, old.at.grad), root), grad=tree.over(now.grad, root))
    rounding, norm_y = _SAME_ROUNDINGS * objective.eps, old.gauges.norm_y
    noise = rounding * (sizes.grad + old.L * norm_y)
    return (sizes.drift <= noise) & (
        jnp.abs(now.value - old.at.value) <= rounding * jnp.abs(now.value) + noise * norm_y
    )


def _warm_state(
    method: Algorithm, objective: Objective, old: State, x: Tree, frame: Frame, metric: Tree, usable: Array
) -> State:
    """A first state at x, with what the earlier run learned if that is `usable`."""
    fresh, ones = fresh_state(method, objective, x, frame, metric), tree.filled(x, 1)
    same_metric = _close(*(ones if state.metric is None else state.metric for state in (old, fresh)))
    warm = tree.where(usable & same_metric, method.inherit(fresh, old.gauges), fresh)
    if types_of(old.dual) != types_of(fresh.dual):
        return warm
    return warm.replace(dual=tree.where(usable, old.dual, fresh.dual))


def resumed_state(method: Algorithm, objective: Objective, old: State, frame: Frame) -> State:
    """An earlier state is kept whole if f still agrees with what it stored. Otherwise the problem has
    changed, and only the point and what was learned of it are kept."""
    x, old = frame.adopt(old.point.x, old.frame), old.replace(aux=None)
    metric = method.first_metric(objective, x)
    usable = (old.L > 0) & jnp.isfinite(old.L + old.mu) & (old.status == Status.RUNNING)
    if method.measures(objective) and types_of(old.metric) == types_of(metric):
        metric = tree.where(usable, usable_metric(objective, old.metric), metric)

    def warm() -> State:
        return _warm_state(method, objective, old, x, frame, metric, usable)

    at = objective.evaluate_at(method.entry(objective, x))
    today = first_state(method, objective, at, blank_probe(objective), metric, frame)
    if types_of(old) != types_of(today):
        return warm()
    unmoved = tree.total(jax.tree.map(jnp.not_equal, at.point.x, old.point.x)) == 0
    same = (
        usable
        & unmoved
        & _agrees(objective, old)
        & (today.status == Status.RUNNING)
        & method.keeps(old, today)
    )
    if metric is not None:  # A supplied metric may have changed, or the steps that g can take.
        same &= _close(old.metric, metric)
    kept = method.resume(old, today).replace(frame=frame)
    return lax.cond(same, lambda: kept, warm)


def begin(method: Algorithm, objective: Objective, start: Tree, frame: Frame) -> State:
    """The first state, from a point or from the state of an earlier run."""
    return (resumed_state if isinstance(start, State) else fresh_state)(method, objective, start, frame)


def step_once(method: Algorithm, objective: Objective, state: State) -> State:
    """One step, with the metric renewed first if it is time. The renewal carries no derivative."""
    due = method.wants_metric(objective, state)
    if due is not False:
        fixed_objective, fixed = lax.stop_gradient((objective, state))

        def measure() -> tuple[Tree, Array, Probe]:
            return _remeasure(fixed_objective, fixed_objective.evaluate(fixed.point), fixed.metric)

        metric, changed, seen = once_if(
            due, measure, (fixed.metric, jnp.bool_(False), blank_probe(objective))
        )
        state = method.remeasured(state.replace(metric=metric), due, changed, seen)
    return method.advance(objective, state)


def metric_cost(method: Algorithm, objective: Objective, state: State, first: bool = False) -> Scalar:
    """The products with the Hessian that measuring the metric takes before the next step, or at the start."""
    due = method.measures(objective) if first else method.wants_metric(objective, state)
    if due is False or gives_diagonal(objective, state.at):
        return 0

    def count() -> Array:
        at = objective.evaluate(state.point)
        return probed_curvatures(objective.f.hessian(at), at.point.x, None if first else state.metric)[1] + (
            not first
        )

    return once_if(due, count, jnp.int32(0))
