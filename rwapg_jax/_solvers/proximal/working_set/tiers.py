"""Solve a sparse linear model on a few columns at a time.

Shapes are static in JAX, so working sets come in tiers of fixed size. A round takes the full gradient, picks
the support and the worst violators, and solves on those columns in the smallest tier that has room. The
result is only a start: the general solver checks it on the full problem, and finishes whatever is left.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax import progress, tree
from ...._jax.compiling import call_compiled
from ...._jax.loops import once_if
from ...._jax.matrices import Matrix, Sparse
from ...._jax.scalars import first_of, norms
from ...._jax.tree import Tree
from ...._model.accuracy import VALUE_ROUNDINGS, accuracy
from ...._model.frame import on_coefficients
from ...._model.metric import steps_in
from ...._model.objective import Objective
from ....losses._linear import LinearLoss
from ....losses._smooth import Evaluation, Point
from ....methods._adaptive import AdaptiveRwapg
from ...request import Request, Start
from .columns import BLOCK, Tier, best_columns, taken
from .penalties import Lasso, Screenable, screenable, with_intercept
from .pivot import FULL, MAX_ROUNDS, PIVOT_SIZES, newton_pivots, pivot_sizes, pivots_apply, reweighted_pivots
from .restricted import solve_restricted
from .stages import DONE, Stage, expect, run_stages

# The tiers of a sparse matrix, as shares of its columns and of its stored entries. The columns in use are
# often the heavy ones.
_SPARSE_SHARES = ((1 / 64, 1 / 24), (1 / 16, 1 / 2), (1 / 3, 1 / 2))
_GROWTH = 5  # from one dense tier to the next, since each costs a compilation
_LEAST_SAVING = 3  # in columns, to pay for gathering them
_LEAST_SPARSE = 100  # columns in a tier
_LARGEST_DENSE = 64  # Up to this many columns, pivoting pays even where no weight is zero.
_MAX_REFINING = 2000  # A subproblem that needs more steps needs the general solver's Newton finish.
# A subproblem is solved until its residual is this share of the whole's: less closely while violators are
# left out.
_CLOSELY, _ROUGHLY = 0.003, 0.02
_SURVEY = 0


class Screening(NamedTuple):
    point: Point
    smooth: Array  # f and its gradient at the last survey
    grad: Tree
    curvatures: Tree  # at the start
    task: Array  # a tier's number from 1, or the survey
    steps: Array
    rounds: Array
    metric: Tree
    scores: Array  # inf on the support, and positive for a violator
    value: Array
    residual: Array
    share: Array  # of the residual that may be left at the end
    lowest_tier: Array
    L: Array  # that the last subproblem ended with
    known_curvature: Array


def _parts(request: Request, x: Tree) -> tuple[LinearLoss, Screenable | None]:
    loss = request.objective.f
    assert isinstance(loss, LinearLoss)
    return loss, screenable(on_coefficients(request.objective.g, loss), loss.split(x)[0])


def _plan(request: Request, x: Tree) -> tuple[Tier, ...]:
    loss, penalty = _parts(request, x)
    if penalty is None:
        return ()
    A, tiers = loss.A, list[Tier]()
    assert isinstance(A, Matrix)
    m, n = A.shape
    if pivots_apply(loss, penalty, x):
        assert isinstance(penalty, Lasso)
        if not penalty.sparse:
            return (
                (Tier(n, pivots=True),) if n <= _LARGEST_DENSE and (n < m or penalty.l2 is not None) else ()
            )
        sizes, complete = pivot_sizes(A.shape, penalty)
        tiers = [Tier(size, pivots=True) for size in sizes]
        if complete:
            return tuple(tiers)
    if not penalty.sparse:
        return ()
    if isinstance(A, Sparse):
        stored = len(A.chunks.column)
        shapes = [(int(n * columns), math.ceil(stored * entries)) for columns, entries in _SPARSE_SHARES]
        whole_blocks = [(columns, room + -room % min(BLOCK, room)) for columns, room in shapes]
        return tuple(Tier(*size) for size in whole_blocks if size[0] >= _LEAST_SPARSE)
    size = _GROWTH * PIVOT_SIZES[-1] if tiers else PIVOT_SIZES[-1]
    while _LEAST_SAVING * size <= n:
        tiers.append(Tier(size))
        size *= _GROWTH
    return tuple(tiers)


def _open(request: Request, x: Tree) -> Screening:
    """Start from 0 if that is better than x: a poor dense start would fit no tier."""
    objective, (loss, _) = request.objective, _parts(request, x)
    origin = tree.zeros_like(jax.eval_shape(objective.point, x))
    point = once_if(tree.dot(x, x) != 0, lambda: objective.point(x), origin._replace(x=x))
    point = tree.where(
        (objective.value(origin) < objective.value(point)) & (request.max_steps > 0), origin, point
    )
    curvatures = jax.tree.map(lambda c, v: tree.like(jnp.nan_to_num(c, posinf=0), v), loss.diagonal(point), x)
    stiffest = tree.greatest(curvatures)
    metric = jax.tree.map(
        lambda c: jnp.where(c > 0, jnp.maximum(c / stiffest, 1e3 / objective.huge), 1).astype(c.dtype),
        curvatures,
    )
    zero, count, L = objective.number(0), jnp.int32(0), objective.number(stiffest)
    scores = jnp.zeros(len(loss.split(x)[0]), np.float32)
    return Screening(
        point=point,
        smooth=zero,
        grad=tree.zeros_like(x),
        curvatures=curvatures,
        task=count + _SURVEY,
        steps=count,
        rounds=count,
        metric=metric,
        scores=scores,
        value=zero + np.inf,
        residual=zero + np.inf,
        share=zero,
        lowest_tier=count + 1,
        L=2 * L,
        known_curvature=zero,
    )


def _survey(request: Request, old: Screening, tiers: tuple[Tier, ...]) -> Screening:
    """Measure optimality on every coordinate, and choose the next tier."""
    objective, x, root = request.objective, old.point.x, tree.sqrt(old.metric)
    (loss, penalty), at = _parts(request, x), objective.evaluate(old.point)
    assert penalty is not None
    steps = steps_in(old.metric, 1 / old.L)
    mapping = tree.over(tree.sub(x, objective.prox_gradient(at, steps)), steps)
    sizes = norms(
        residual=tree.over(mapping, root),
        plain=mapping,
        load=tree.over(tree.where_moved(at.grad, x), root),
        x=tree.times(root, x),
    )
    floor = 2 * objective.eps * (old.L * sizes.x + sizes.load)
    aim = (
        accuracy(objective).aim * sizes.load / sizes.residual
        if request.tol is None
        else request.tol / sizes.plain
    )
    share = jnp.maximum(aim / 2, floor / sizes.residual)

    (w, _), (grad, _), value = (
        loss.split(x),
        loss.split(at.grad),
        at.value + (objective.penalty(x) if objective.has_value else 0),
    )
    support = jnp.any(w != 0, axis=tuple(range(1, w.ndim)))
    scores = jnp.where(
        support, np.inf, jnp.minimum(penalty.violations(grad, loss.split(old.metric)[0]), 1e30)
    )
    # A tier that made no progress lacked room for something, or has reached rounding level.
    moved = (value < old.value - VALUE_ROUNDINGS * objective.eps * jnp.abs(value)) | (
        sizes.residual < old.residual / 2
    )
    lowest = jnp.where(moved | (old.rounds == 0), old.lowest_tier, len(tiers) + 1)
    count, chunks = (
        jnp.sum(support),
        jnp.sum(support * loss.A.chunks.lengths) if isinstance(loss.A, Sparse) else 0,
    )
    fits = [
        (tier.columns == len(w) and not tier.chunks)
        | ((count <= FULL * tier.columns) & (chunks <= FULL * tier.chunks))
        for tier in tiers
    ]
    task = first_of(*((fit & (k >= lowest), k) for k, fit in enumerate(fits, 1)), otherwise=DONE)
    going = (
        (share < 1)
        & jnp.isfinite(value)
        & objective.is_valid()
        & ~request.is_late(old.steps)
        & (old.rounds < MAX_ROUNDS)
    )
    if request.shows:
        progress.show(old.steps, request.max_steps, sizes.plain, jnp.bool_(True))
    task = jnp.where(going, task, DONE).astype(np.int32)
    value, residual, share = map(objective.number, (value, sizes.residual, share))
    return old._replace(
        smooth=at.value,
        grad=at.grad,
        task=task,
        scores=scores.astype(np.float32),
        value=value,
        residual=residual,
        share=share,
        lowest_tier=task,
    )


def _solve_part(
    request: Request,
    screening: Screening,
    objective: Objective,
    start: Point,
    metric: Tree,
    tier: Tier,
    complete: Array,
    tangent: Callable[[Tree], Any],
) -> Screening:
    budget = request.max_steps - screening.steps
    if tier.pivots and objective.f.quadratic and not request.objective.g.convex:
        point, steps = reweighted_pivots(objective, start, tangent, budget)
        return screening._replace(point=point, steps=screening.steps + steps)
    if tier.pivots:
        point, steps, bound = newton_pivots(objective, start, request.tol, budget)
        return screening._replace(
            point=point,
            steps=screening.steps + steps,
            known_curvature=objective.number(bound) * request.objective.g.convex,
        )
    goal = screening.residual * jnp.maximum(screening.share / 2, jnp.where(complete, _CLOSELY, _ROUGHLY))
    point, steps, L = solve_restricted(
        objective, start, metric, screening.L, goal, jnp.minimum(budget, _MAX_REFINING)
    )
    rounds = jnp.where(steps < _MAX_REFINING, screening.rounds, MAX_ROUNDS)
    return screening._replace(
        point=point,
        steps=screening.steps + steps,
        rounds=rounds,
        L=L,
        known_curvature=0 * goal,
    )


def _round(request: Request, screening: Screening, tier: Tier, task: int) -> Screening:
    (loss, penalty), point = _parts(request, screening.point.x), screening.point
    assert penalty is not None
    (w, intercept), (weights, intercept_weight) = loss.split(point.x), loss.split(screening.metric)
    # Under vmap every batch member comes here. One that is due elsewhere has no steps left, and holds up no
    # other.
    steps = jnp.where(screening.task == task, screening.steps, request.max_steps).astype(np.int32)
    screening = screening._replace(
        task=0 * screening.task + _SURVEY, rounds=screening.rounds + 1, steps=steps
    )
    if tier.pivots and tier.columns == len(w):
        whole = request.objective.replace(g=with_intercept(penalty, loss))
        return _solve_part(
            request,
            screening,
            whole,
            point,
            screening.metric,
            tier,
            jnp.bool_(True),
            lambda x: _parts(request, x)[1],
        )
    assert isinstance(loss.A, Matrix)
    A, index = best_columns(loss.A, screening.scores, tier)
    part = loss.replace(A=A, means=None if loss.means is None else taken(loss.means, index, 0))
    objective = request.objective.replace(f=part, g=with_intercept(penalty.take(index), loss))
    start, metric = (
        Point(loss.join(taken(w, index, 0), intercept), point.image),
        loss.join(taken(weights, index, 1), intercept_weight),
    )
    complete = jnp.max(screening.scores.at[index].set(0, mode="drop")) <= 0

    def placed(x: Tree) -> Tree:
        found, intercept = loss.split(x)
        return loss.join(w.at[index].set(found, mode="drop"), intercept)

    def tangent(x: Tree) -> Any:
        return _parts(request, placed(x))[1].take(index)  # type: ignore[union-attr]

    screening = _solve_part(request, screening, objective, start, metric, tier, complete, tangent)
    return screening._replace(point=screening.point._replace(x=placed(screening.point.x)))


def plan(request: Request, x: Tree) -> tuple[Tier, ...]:
    """The tiers, from the smallest; none where working sets do not apply."""
    method, loss = request.method, request.objective.f
    wanted = isinstance(method, AdaptiveRwapg) and method.working_set and request.objective.exact
    if not (wanted and isinstance(loss, LinearLoss) and isinstance(loss.A, Matrix)):
        return ()
    found: list[tuple[Tier, ...]] = []
    # The plan depends on shapes alone.
    jax.eval_shape(lambda loop, x: found.append(_plan(request, x)), request, x)
    return found[0]


def _as_start(request: Request, screening: Screening) -> Start:
    at = Evaluation(screening.point, screening.smooth, screening.grad)
    curvatures = screening.curvatures if request.objective.f.quadratic else None
    return Start(screening.point.x, screening.steps, screening.known_curvature, at, curvatures)


def presolve(
    request: Request, x: Tree, tiers: tuple[Tier, ...], unoptimised: bool, prepare: Callable[[Start], object]
) -> Start:
    """`prepare` is shown a start like the result, while the first tier compiles."""
    survey = Stage(_SURVEY, _survey, (("tiers", tiers),), always=True, unoptimised=unoptimised)
    rounds = [Stage(k, _round, (("tier", tier), ("task", k))) for k, tier in enumerate(tiers, 1)]
    screening = call_compiled(_open, request, x, unoptimised=unoptimised)
    if expect(rounds[0], request, screening):
        prepare(_as_start(request, screening))
    return _as_start(request, run_stages([survey, *rounds], request, screening))
