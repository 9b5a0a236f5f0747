"""The first part of a round: F, its gradient and its curvature, at the very point that would be returned."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._certificates.newton import is_out_of_range
from ..._jax import tree
from ..._jax.loops import computed_once, once_if
from ..._jax.scalars import norms
from ..._jax.tree import Scalar, Tree
from ..._model.accuracy import STALL_ROUNDINGS, VALUE_ROUNDINGS, accuracy, cancellation
from ..._model.fixed_point import Map, Scaling, gradient_mapping, scaling_at
from ..._model.local import Model
from ..._model.metric import (
    Extremes,
    credible,
    extremes,
    gives_diagonal,
    inverse,
    known_curvatures,
    probed_curvatures,
    renewed_metric,
    steps_in,
)
from ..._model.objective import Objective
from ..._model.probe import Probe, from_curvatures
from ...losses._smooth import Evaluation
from ...methods._adaptive import AdaptiveRwapg
from ...methods._state import State
from ...prox._base import spread
from ...status import Status
from ..request import Start
from .run import Loop, Run, is_first_round


def _noise(
    objective: Objective, f: Array, penalty: Array, norm_x: Array, gradient_norm: Array
) -> dict[str, Array]:
    """Rounding in the residuals of a sum of squares shows in it to first order, and at F = 0 to second."""
    blur, size = objective.eps * norm_x, jnp.abs(f) + (jnp.abs(penalty) if objective.has_value else 0)
    of_value = VALUE_ROUNDINGS * (objective.eps * size + blur * (jnp.sqrt(jnp.abs(f)) + blur))
    of_residual = (
        STALL_ROUNDINGS
        * objective.eps
        * (norm_x + gradient_norm + cancellation(1.0, f + penalty if objective.has_value else f))
    )
    return {"value_noise": of_value, "residual_noise": of_residual}


def has_vanished(loop: Loop, run: Run) -> Scalar:
    """A solution at 0 has no scale to be relative to. So when the iterates have shrunk enough, 0 is tried."""
    aim, seen = accuracy(loop.objective).aim, run.progress
    return loop.tol is None and (run.state.gauges.norm_y < aim * seen.peak_norm) | (
        seen.norm_x < aim * seen.peak_x
    )


def is_giving_up(loop: Loop, run: Run) -> Array:
    return (run.state.status != Status.RUNNING) | loop.is_late(run.steps) | has_escaped(loop, run)


def has_escaped(loop: Loop, run: Run) -> Array:
    """Whether x has run outwards, or f downwards, until squares are about to overflow."""
    huge, norm = loop.objective.huge, run.state.gauges.norm_y
    outwards = (norm > 1e-2 * huge**0.5) & (norm > run.progress.peak_norm) & ~is_first_round(run)
    return outwards | (run.state.at.value < -(huge**0.9))


def _candidate(loop: Loop, run: Run) -> tuple[Tree, Array]:
    x, giving_up = loop.method.candidate(run.state), is_giving_up(loop, run)
    if not loop.method.monotone:
        x = tree.where(giving_up, run.best, x)
    is_origin = has_vanished(loop, run) & ~giving_up & ~run.unevaluated
    if run.safeguard is not None:  # Its phase must start from the iterate.
        is_origin &= run.steps < run.safeguard.due
    return x if loop.tol is not None else tree.where(is_origin, tree.zeros_like(x), x), is_origin


def _as_matrix(hessian: Map, x: Tree) -> tuple[Map, Tree]:
    """The product by the Hessian formed whole, and the sizes on its diagonal."""
    vector, restore = ravel_pytree(x)
    matrix = jax.vmap(lambda v: ravel_pytree(hessian(restore(v)))[0])(
        jnp.eye(len(vector), dtype=vector.dtype)
    )
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)

    def product(v: Tree) -> Tree:
        return restore(jnp.matmul(ravel_pytree(v)[0], matrix, precision="highest"))

    return product, restore(jnp.abs(jnp.diagonal(matrix)))


def forms_hessian(loop: Loop, at: Evaluation) -> bool:
    """Without Newton steps, the default method must get the metric that its bare step would."""
    return (
        loop.is_dense and (loop.newton or not loop.renews_metric) and not gives_diagonal(loop.objective, at)
    )


def _curvatures(loop: Loop, run: Run, at: Evaluation, hessian: Map, known: bool) -> tuple[Map, Tree, Scalar]:
    """The Hessian, the curvature in each variable, and the products that they took."""
    objective, x = loop.objective, at.point.x
    due = is_first_round(run) | (not objective.f.quadratic)
    if known:
        return hessian, run.curvatures, 0
    if gives_diagonal(objective, at):
        return hessian, known_curvatures(objective, at.point), 0
    if forms_hessian(loop, at):
        return *_as_matrix(hessian, x), jnp.where(
            due, tree.size(x), 0
        )  # XLA moves a constant one out of the loop.
    found, products = probed_curvatures(hessian, x, run.state.metric, due)
    return hessian, tree.where(due, found, run.curvatures), products


def _adapted(
    loop: Loop, run: Run, at: Evaluation, known: Extremes, penalty: Array, is_origin: Array
) -> State:
    """The default method's state, with its metric and L in line with the curvatures."""
    method, objective, state, fresh = loop.method, loop.objective, run.state, run.unevaluated
    assert isinstance(method, AdaptiveRwapg)
    due = (loop.newton | fresh | method.wants_metric(objective, state)) & ~is_origin
    metric, changed, stiffest = state.metric, fresh, objective.number(known.stiffest)
    if method.measures(objective):
        metric, renewed = renewed_metric(objective, run.curvatures, known, metric, due)
        changed |= renewed
    if loop.newton:
        # Where f has no curvature, a step is to be about as long as x.
        energy, length = (
            jnp.nan_to_num(known.energy + jnp.abs(penalty), posinf=0),
            jnp.where(known.peak > 0, known.peak, 1),
        )
        flat_L = objective.number(jnp.where(energy > 0, energy / length, 1) / length)
        seen = Probe(stiffest, stiffest, stiffest, jnp.where(stiffest > 0, stiffest, flat_L))
    else:
        seen = from_curvatures(objective, at, metric, run.curvatures)
    return method.moved_to(method.remeasured(state.replace(metric=metric), due, changed, seen), at, fresh)


def _scaling(loop: Loop, run: Run, at: Evaluation, known: Extremes | None) -> Scaling:
    objective, state = loop.objective, run.state
    if loop.solver is not None:
        assert known is not None
        L = loop.method.supported_L(state) if objective.g.convex else state.L
        return scaling_at(objective, at, run.curvatures, known, state.metric, L)
    steps = spread(steps_in(state.metric, 1 / state.L), at.grad, "step")
    return Scaling(inverse(steps), steps, steps)


def _plain_mapping(objective: Objective, at: Evaluation, state: State) -> Tree:
    """The paper's G_L, to which a number as `tol` refers."""
    steps = (spread(step, at.grad, "step") for step in (1 / state.L, steps_in(state.metric, 1 / state.L)))
    return gradient_mapping(objective, at, *steps)


def _lengths(
    loop: Loop, state: State, at: Evaluation, scaling: Scaling, mapping: Tree, plain: Tree
) -> dict[str, Array]:
    x, root = at.point.x, tree.sqrt(scaling.weights)
    lengths = {
        "residual": tree.over(mapping, root),
        "norm_x": tree.times(root, x),
        "gradient_norm": tree.over(tree.where_moved(at.grad, mapping), root),
        "plain_residual": plain,
        "own_norm": tree.times(tree.sqrt(state.metric), x),
    }
    if loop.tol is not None:
        lengths["plain_load"] = tree.where_moved(
            at.grad, jax.tree.map(lambda u, v: (u != 0) | (v != 0), plain, x)
        )
    return {name: loop.objective.number(size) for name, size in vars(norms(**lengths)).items()}


def measure(loop: Loop, run: Run, start: Start | None) -> tuple[Run, Model]:
    """`start` may bring an evaluation and curvatures, which need not be taken again."""
    objective, (x, is_origin) = loop.objective, _candidate(loop, run)
    if start is not None and start.at is not None:
        moved = tree.total(jax.tree.map(jnp.not_equal, x, start.at.point.x)) > 0
        at = once_if(moved, lambda: objective.evaluate_at(x), start.at)
        hessian = objective.f.hessian(at)
    elif run.curvatures is None:
        at, hessian = objective.evaluate_at(x), lambda v: v
    else:
        point = objective.point(x)
        value, grad, hessian = objective.f.expand(point)
        at = Evaluation(point, objective.number(value), grad)
    products: Scalar = 0
    span, penalty = None, objective.penalty(x)
    if run.curvatures is not None:
        hessian, curvatures, products = _curvatures(
            loop, run, at, hessian, start is not None and start.curvatures is not None
        )
        if loop.newton and not (objective.f.quadratic or gives_diagonal(objective, at)):
            curvatures = credible(curvatures, at)
        run, span = run._replace(curvatures=curvatures), extremes(curvatures, at)
        if loop.renews_metric:
            run = run._replace(state=_adapted(loop, run, at, span, penalty, is_origin))

    scaling = _scaling(loop, run, at, span)
    plain = None if loop.tol is None else _plain_mapping(objective, at, run.state)
    mapping = (
        gradient_mapping(objective, at, scaling.steps, scaling.natural) if loop.solver is not None else plain
    )
    sizes = _lengths(loop, run.state, at, scaling, mapping, mapping if plain is None else plain)
    if loop.renews_metric:
        stale = run.unevaluated | (loop.newton & ~is_origin)
        run = run._replace(
            state=run.state.set(norm_y=jnp.where(stale, sizes["own_norm"], run.state.gauges.norm_y))
        )
    sizes |= _noise(objective, at.value, penalty, sizes["norm_x"], sizes["gradient_norm"])
    stiffest = run.state.L if span is None else span.stiffest
    value, cost = at.value + penalty if objective.has_value else at.value, jnp.int32(1 + products)
    value, sizes = computed_once((value, sizes))
    model = Model(at, penalty, value, hessian, scaling, mapping, stiffest, cost, is_origin, **sizes)
    return run, model if loop.solver is None else model._replace(
        is_out_of_range=is_out_of_range(objective, model)
    )
