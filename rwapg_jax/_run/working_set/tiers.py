"""Solve a sparse linear model on a few columns at a time.

Shapes are static in JAX, so working sets come in tiers of fixed size. A round picks the support and the
worst violators, solves on those columns, and takes the full gradient. A tier repeats until every
coordinate is optimal, or hands on when the support outgrows it. The result is only a start: the general
solver checks it on the full problem, and finishes whatever is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import progress as _progress
from ..._jax import tree
from ..._jax.scalars import norms
from ..._jax.tree import Scalar, Tree
from ..._model.objective import Evaluation, Objective, Point
from ...losses._linear import LinearLoss
from ...losses._operators import Matrix
from ...methods._adaptive import AdaptiveRwapg
from ...methods._base import State
from ...prox._base import Penalty
from .. import stopping
from ..loop import Loop
from .penalties import by_rows, on_coefficients, with_intercept
from .pivot import LARGEST_WHOLE, PIVOT_SIZES, newton_pivots, pivots_apply, strongest
from .refine import refine

_FULL = 0.75  # the share of a tier that the support may fill

# (subproblem, start, residual to reach, step budget) -> (solution, steps taken)
Inner = Callable[[Objective, Point, Array, Array], tuple[Point, Array]]


class Search(NamedTuple):
    at: Evaluation
    value: Array
    residual: Array
    goal: Array
    steps: Array
    stuck: Array


def presolve(loop: Loop, start: Tree, progress: bool) -> tuple[Tree, Scalar]:
    """A better start, evaluated, and the steps spent on it; or `start`, where working sets do not apply."""
    objective, loss = loop.objective, loop.objective.f
    if not (
        isinstance(loop.method, AdaptiveRwapg) and loop.method.working_set and isinstance(loss, LinearLoss)
    ):
        return start, 0
    x = start.point.x if isinstance(start, State) else start
    w, _ = loss._split(x)
    penalty = by_rows(on_coefficients(objective.g, loss), w) if isinstance(w, jax.Array) else None
    if penalty is None:
        return start, 0
    tiers = Tiers(loop, loss, penalty, progress)
    search = tiers.open(x)
    for size, inner in tiers.plan(x):
        search = tiers.run(search, size, inner)
    return search.at, search.steps


class Tiers:
    def __init__(self, loop: Loop, loss: LinearLoss, penalty: Tree, progress: bool) -> None:
        self.progress = progress
        self.loop, self.objective, self.loss, self.penalty = loop, loop.objective, loss, penalty

    def plan(self, x: Tree) -> list[tuple[int, Inner]]:
        """The size and the solver of each tier."""
        A, (w, _) = self.loss.A, self.loss._split(x)
        n, tiers = len(w), list[tuple[int, Inner]]()
        if pivots_apply(self.loss, self.penalty, x):
            sizes = [size for size in PIVOT_SIZES if 1.6 * size < n] + [n] * (n <= LARGEST_WHOLE)
            # A lasso has a solution with no more non-zeros than samples.
            most = len(self.loss.target) if self.penalty.l2 is None else n
            for size in sizes:
                tiers.append((size, newton_pivots))
                if size == n or _FULL * size >= most:
                    return tiers
        size = 5 * tiers[-1][0] if tiers else 256
        while isinstance(A, Matrix) and 3 * size <= n:
            tiers.append((size, refine))
            size *= 5
        return [*tiers, (n, refine)]

    def survey(self, point: Point, steps: Scalar) -> Search:
        """Measure optimality on every coordinate."""
        objective, at = self.objective, self.objective.evaluate(point)
        size, slope = norms(point.x, at.grad)
        step = jnp.where((size > 0) & (slope > 0), size / slope, 1)
        move = tree.sub(objective.prox_gradient(at, step), point.x)
        moved, pull = norms(move, tree.where_moved(at.grad, point.x))
        goal = (
            max(stopping.AIM[objective.precision], 16 * objective.eps) * pull
            if self.loop.tol is None
            else self.loop.tol
        )
        value = at.value + objective.penalty(point.x)
        numbers = map(objective.number, (value, moved / step, goal / 2))
        return Search(at, *numbers, jnp.int32(steps), ~jnp.isfinite(value + slope) | ~objective.is_valid())  # type: ignore[call-arg]

    def open(self, x: Tree) -> Search:
        """Start from 0 if that is better than x: a poor dense start would fit no tier."""
        origin = tree.zeros_like(jax.eval_shape(self.objective.point, x))
        point = lax.cond(tree.dot(x, x) == 0, lambda: origin._replace(x=x), lambda: self.objective.point(x))
        better = self.objective.value(origin) < self.objective.value(point)
        return self.survey(tree.where(better & (self.loop.max_steps > 0), origin, point), 0)

    def support(self, x: Tree) -> Array:
        w, _ = self.loss._split(x)
        return jnp.any(w != 0, axis=tuple(range(1, w.ndim)))

    def run(self, search: Search, size: int, inner: Inner) -> Search:
        n = len(self.support(search.at.point.x))

        def pending(search: Search) -> Array:
            fits = (
                size == n
                or jnp.sum(self.support(search.at.point.x))
                <= (_FULL if inner is newton_pivots else 0.9) * size
            )
            return (
                fits & ~search.stuck & (search.residual > search.goal) & (search.steps < self.loop.max_steps)
            )

        def round_(old: Search) -> Search:
            budget = self.loop.max_steps - old.steps
            if size == n:
                point, steps = inner(
                    self.subproblem(self.loss, self.penalty), old.at.point, old.goal / 2, budget
                )
            else:
                point, steps = self.on_columns(old, size, inner, budget)
            new = self.survey(point, old.steps + steps)
            if self.progress:
                _progress.show(new.steps, self.loop.max_steps, new.residual, jnp.bool_(True))
            fell = new.value < old.value - 8 * self.objective.eps * jnp.abs(old.value)
            return new._replace(stuck=new.stuck | ~(fell | (new.residual < old.residual / 2)))

        search = lax.while_loop(pending, round_, search)
        # Being stuck on a few columns of a sparse matrix may only mean that they did not fit.
        return (
            search
            if inner is newton_pivots
            else search._replace(stuck=~jnp.isfinite(search.value) | ~self.objective.is_valid())
        )

    def subproblem(self, loss: LinearLoss, penalty: Penalty) -> Objective:
        return self.objective.replace(f=loss, g=with_intercept(penalty, loss))

    def on_columns(self, search: Search, size: int, inner: Inner, budget: Array) -> tuple[Point, Array]:
        loss, point = self.loss, search.at.point
        assert isinstance(loss.A, Matrix)
        (w, intercept), (grad, _) = loss._split(point.x), loss._split(search.at.grad)
        scores = jnp.where(self.support(point.x), jnp.inf, jnp.minimum(self.penalty.scores(grad), 1e30))
        index = strongest(scores, size)
        A, fitted = loss.A.columns(index)
        objective = self.subproblem(loss.replace(A=A), self.penalty.take(index))
        # A subproblem that lacks some violators is not worth solving closely.
        complete = jnp.min(scores[index]) <= 1
        goal = jnp.maximum(search.goal / 2, jnp.where(complete, 0.003, 0.02) * search.residual)
        start = Point(loss._join(w[index], intercept), point.image)
        found, steps = inner(objective, start, goal, jnp.where(fitted, budget, 0))
        part, intercept = loss._split(found.x)
        solved = Point(loss._join(w.at[index].set(part, unique_indices=True), intercept), found.image)
        return tree.where(fitted, solved, point), steps
