"""The first part of a round: F, its gradient and its curvature, at the very point that would be returned."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._certificates.newton import is_out_of_range
from ..._jax import tree
from ..._jax.loops import computed_once, once_if
from ..._jax.scalars import coarsen, norms
from ..._jax.tree import Scalar, Tree
from ..._model.accuracy import STALL_ROUNDINGS, VALUE_ROUNDINGS, cancellation
from ..._model.fixed_point import Map, Scaling, gradient_mapping, scaling_at
from ..._model.local import Model
from ..._model.metric import (
    Extremes,
    extremes,
    gives_diagonal,
    inverse,
    known_curvatures,
    probed_curvatures,
    raised_on_tails,
    renewed_metric,
    steps_in,
)
from ..._model.objective import Objective
from ...losses._smooth import Evaluation
from ...methods._state import Iterates
from ...prox._base import spread
from ..request import Start
from .run import Loop, Run, has_vanished, is_first_round, is_giving_up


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


def _candidate(loop: Loop, run: Run) -> tuple[Tree, Array]:
    x, giving_up = loop.method.candidate(run.state.iterates), is_giving_up(loop, run)
    if run.stepping.best is not None:
        x = tree.where(giving_up, run.stepping.best.x, x)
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
    return loop.is_dense and not gives_diagonal(loop.objective, at)


def _without_idle(loop: Loop, run: Run, at: Evaluation, hessian: Map) -> tuple[Map, Scalar]:
    """The Hessian without the variables in which f has no slope at the start, and whether there are any.

    Such a variable may have no scale yet, as a rate has none beside an amplitude of 0, and would then move by
    any amount. So the others take one step first, and the next round measures them all.
    """
    if not loop.renews_metric or loop.objective.f.quadratic or gives_diagonal(loop.objective, at):
        return hessian, np.False_
    sloped = tree.total(jax.tree.map(lambda u: u != 0, at.grad))
    is_start = is_first_round(run) & run.unevaluated & (run.steps < loop.max_steps)
    is_partial = is_start & (sloped > 0) & (sloped < tree.size(at.grad))
    kept = jax.tree.map(lambda u: (u != 0) | ~is_partial, at.grad)
    return lambda v: tree.where_moved(hessian(tree.where_moved(v, kept)), kept), is_partial


def _curvatures(loop: Loop, run: Run, at: Evaluation, hessian: Map, known: bool) -> tuple[Map, Tree, Scalar]:
    """The Hessian, the curvature in each variable, and the products that they took."""
    objective, x = loop.objective, at.point.x
    due = is_first_round(run) | (not objective.f.quadratic)
    if known:
        return hessian, run.curvatures, 0
    if gives_diagonal(objective, at):
        return hessian, known_curvatures(objective, at.point), 0
    if forms_hessian(loop, at):
        # XLA moves a constant one out of the loop.
        return *_as_matrix(hessian, x), jnp.where(due, tree.size(x), 0)
    found, products = probed_curvatures(hessian, x, run.state.iterates.metric, due)
    return hessian, tree.where(due, found, run.curvatures), products


def _adapted(loop: Loop, run: Run, at: Evaluation, known: Extremes, penalty: Array, is_origin: Array) -> Run:
    """The default method's run, with its metric and L in line with the curvatures."""
    method, objective, now, fresh = loop.default, loop.objective, run.state.iterates, run.unevaluated
    metric, changed, stiffest = now.metric, fresh, objective.number(known.stiffest)
    if method.measures(objective):
        metric, renewed = renewed_metric(objective, run.curvatures, known, metric, ~is_origin)
        changed |= renewed
    # Where f has no curvature, a step is to be about as long as x.
    energy, length = (
        jnp.nan_to_num(known.energy + jnp.abs(penalty), posinf=0),
        jnp.where(known.peak > 0, known.peak, 1),
    )
    flat_L = objective.number(jnp.where(energy > 0, energy / length, 1) / length)
    L = coarsen(jnp.where(stiffest > 0, stiffest, flat_L))
    now = method.moved_to(now, at, at.value + penalty, changed)._replace(
        metric=metric, L=jnp.where(changed, L, now.L)
    )
    run = run.with_state(run.state.replace(iterates=now), changed)
    least = jnp.where(changed, stiffest, run.stepping.least_curvature)
    return run._replace(stepping=run.stepping._replace(least_curvature=least))


def _scaling(loop: Loop, run: Run, at: Evaluation, known: Extremes | None) -> Scaling:
    now = run.state.iterates
    if loop.solver is not None:
        assert known is not None
        return scaling_at(loop.objective, at, run.curvatures, known, now.metric, now.L)
    steps = spread(steps_in(now.metric, 1 / now.L), at.grad, "step")
    return Scaling(inverse(steps), steps, steps)


def _plain_mapping(objective: Objective, at: Evaluation, now: Iterates) -> Tree:
    """The paper's G_L, to which a number as `tol` refers."""
    steps = (spread(step, at.grad, "step") for step in (1 / now.L, steps_in(now.metric, 1 / now.L)))
    return gradient_mapping(objective, at, *steps)


def _effective_sizes(
    run: Run, at: Evaluation, scaling: Scaling, mapping: Tree, known: Extremes | None
) -> Tree:
    """|x|, as far as it bears on F. A variable in which f is flat and level has only a borrowed weight, so it
    counts for no more than g's slope in it is worth. If f is so in all, their sizes are all that there is."""

    def size(x: Array, curvature: Array, u: Array, slope: Array, weight: Array) -> Array:
        worth = jnp.sqrt(jnp.abs(slope) / weight) * jnp.sqrt(jnp.abs(x))
        return jnp.where((curvature == 0) & (u == 0) & has_effect, jnp.fmin(jnp.abs(x), worth), jnp.abs(x))

    curvatures = tree.filled(at.grad, 0) if run.curvatures is None else run.curvatures
    has_effect = known is None or (known.stiffest > 0) | (known.energy > 0)
    return jax.tree.map(size, at.point.x, curvatures, at.grad, mapping, scaling.weights)


def _lengths(
    loop: Loop, metric: Tree, at: Evaluation, x: Tree, scaling: Scaling, mapping: Tree, plain: Tree
) -> dict[str, Array]:
    root = tree.sqrt(scaling.weights)
    lengths = {
        "residual": tree.over(mapping, root),
        "norm_x": tree.times(root, x),
        "gradient_norm": tree.over(tree.where_moved(at.grad, mapping), root),
        "plain_residual": plain,
        "own_norm": tree.times(tree.sqrt(metric), x),
    }
    if loop.tol is not None:
        counts = jax.tree.map(lambda u, v: (u != 0) | (v != 0), plain, at.point.x)
        lengths["plain_load"] = tree.where_moved(at.grad, counts)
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
    hessian, is_partial = _without_idle(loop, run, at, hessian)
    products: Scalar = 0
    span, penalty = None, objective.penalty(x)
    if run.curvatures is not None:
        hessian, curvatures, products = _curvatures(
            loop, run, at, hessian, start is not None and start.curvatures is not None
        )
        if loop.newton and not (objective.f.quadratic or gives_diagonal(objective, at)):
            curvatures = raised_on_tails(curvatures, at)
        run, span = run._replace(curvatures=curvatures), extremes(curvatures, at)
        if loop.renews_metric:
            run = _adapted(loop, run, at, span, penalty, is_origin)

    scaling = _scaling(loop, run, at, span)
    plain = None if loop.tol is None else _plain_mapping(objective, at, run.state.iterates)
    mapping = (
        gradient_mapping(objective, at, scaling.steps, scaling.natural) if loop.solver is not None else plain
    )
    effective = _effective_sizes(run, at, scaling, mapping, span)
    sizes = _lengths(
        loop, run.state.iterates.metric, at, effective, scaling, mapping, mapping if plain is None else plain
    )
    seen = run.stepping.seen._replace(
        norm_y=jnp.where(is_origin, run.stepping.seen.norm_y, sizes["own_norm"])
    )
    run = run._replace(stepping=run.stepping._replace(seen=seen))
    sizes |= _noise(objective, at.value, penalty, sizes["norm_x"], sizes["gradient_norm"])
    stiffest = run.state.L if span is None else span.stiffest
    value, cost = at.value + penalty if objective.has_value else at.value, jnp.int32(1 + products)
    value, sizes = computed_once((value, sizes))
    model = Model(
        at, penalty, value, hessian, scaling, mapping, stiffest, cost, is_origin, is_partial, **sizes
    )
    return run, model if loop.solver is None else model._replace(
        is_out_of_range=is_out_of_range(objective, model)
    )
