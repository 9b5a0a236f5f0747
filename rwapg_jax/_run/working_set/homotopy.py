"""Follow a least-squares lasso along a grid of weights, several weights to a working set.

The Hessian does not change with the weight, so one tableau serves a block of the grid, and each weight
costs only the pivots that its support differs by. The results are starts: `path` still checks each.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import tree
from ..._jax.loops import while_loop
from ..._jax.matrices import Dense
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Tree
from ..._model.frame import on_coefficients
from ..._model.objective import Objective
from ...losses._linear import LinearLoss
from ...losses._smooth import Point
from .penalties import Lasso, by_rows
from .pivot import PIVOT_SIZES, model_at, pivots_apply, strongest
from .tableau import LARGEST_WHOLE, Tableau, optimise, reweigh

_BLOCK = 10
_MAX_ROUNDS = 20


class _Block(NamedTuple):
    xs: Tree  # a solution for each weight
    scores: Array  # inf on every support, and positive for a violator
    pivots: Array
    curvatures: Array
    done: Array
    rounds: Array


def _pending(block: _Block, room: float) -> Array:
    return ~block.done & (block.rounds < _MAX_ROUNDS) & (jnp.sum(jnp.isinf(block.scores)) <= room)


def _solve_grid(loss: LinearLoss, g: Lasso, x: Tree, factors: Array) -> tuple[Tree, Array, Array]:
    """The solutions on the columns that `loss` has, with the pivots and the least curvature of each."""
    model = model_at(loss, g, Point(x, loss.image(x)))
    first = varying(model.start, varying_axes((model, factors)))

    def solve(now: Tableau, factor: Array) -> tuple[Tableau, tuple[Array, ...]]:
        weights = model.weights._replace(l1=factor.astype(now.x.dtype) * model.weights.l1)

        def settle(_: Array, now: Tableau) -> Tableau:
            grad = first.grad + jnp.matmul(first.entries, now.x - first.x, precision="highest")
            return optimise(reweigh(now._replace(grad=grad), weights), weights, 10 * len(grad))

        # The second turn removes the rounding that the tableau has gathered.
        end = lax.fori_loop(0, 2, settle, now)
        return end, (end.x, end.pivots - now.pivots, end.least_curvature())

    xs, pivots, curvatures = lax.scan(solve, first, factors)[1]
    return jax.vmap(lambda v: model.unscaled(v, loss, x))(xs), pivots, curvatures


def _follow(objective: Objective, g: Lasso, x0: Tree, factors: Array) -> tuple[Tree, ...]:
    loss = objective.f
    assert isinstance(loss, LinearLoss) and isinstance(loss.A, Dense)
    A, n = loss.A, len(g.l1)
    if n <= LARGEST_WHOLE:
        return *_solve_grid(loss, g, x0, factors), jnp.ones(len(factors), bool)

    metric = loss.split(loss.diagonal(objective.point(x0)))[0]
    metric = jnp.where(metric > 0, metric, 1)

    def scores_at(x: Tree, factor: Array) -> Array:
        grad, _ = loss.split(objective.evaluate(objective.point(x)).grad)
        return jnp.where(
            loss.split(x)[0] != 0,
            jnp.inf,
            jnp.minimum(g.replace(l1=factor * g.l1).violations(grad, metric), 1e30),
        )

    def block(x: Tree, factors: Array) -> tuple[Tree, tuple[Tree, ...]]:
        w, intercept = loss.split(x)

        def round_(old: _Block, size: int) -> _Block:
            index = strongest(old.scores, size)
            part = loss.replace(A=A.columns(index))
            found, pivots, curvatures = _solve_grid(
                part, g.take(index), loss.join(w[index], intercept), factors
            )
            ws, intercepts = loss.split(found)
            xs = loss.join(jnp.zeros((_BLOCK, n), w.dtype).at[:, index].set(ws), intercepts)
            scores = jnp.max(jax.vmap(scores_at)(xs, factors), axis=0)
            done = jnp.max(scores.at[index].set(0)) <= 0
            return _Block(
                xs, jnp.where(w != 0, jnp.inf, scores), old.pivots + pivots, curvatures, done, old.rounds + 1
            )

        xs = jax.tree.map(lambda v: jnp.broadcast_to(v, (_BLOCK, *v.shape)), x)
        now = _Block(
            xs,
            scores_at(x, factors[-1]),
            jnp.zeros(_BLOCK, jnp.int32),
            jnp.zeros(_BLOCK, loss.dtype(x)),
            jnp.bool_(False),
            jnp.int32(0),
        )
        for size, fill in zip(PIVOT_SIZES, (0.7, 0.95), strict=True):
            now = while_loop(
                functools.partial(_pending, room=fill * size), functools.partial(round_, size=size), now
            )
        return jax.tree.map(lambda v: v[-1], now.xs), (
            now.xs,
            now.pivots,
            now.curvatures,
            jnp.full(_BLOCK, now.done),
        )

    grid = jnp.pad(factors, (0, -len(factors) % _BLOCK), mode="edge").reshape(-1, _BLOCK)
    return jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:])[: len(factors)], lax.scan(block, x0, grid)[1])


class Guesses(NamedTuple):
    xs: Tree
    pivots: Array
    curvatures: Array
    found: Array


def follow_path(objective: Objective, x0: Tree, factors: Array) -> tuple[Guesses | None, bool]:
    """A start for each weight, or `None` if the problem is not a dense least-squares lasso; and whether
    every support is sure to fit."""
    loss = objective.f
    if not (
        isinstance(loss, LinearLoss)
        and loss.quadratic
        and isinstance(loss.A, Dense)
        and len(factors)
        and objective.exact
        and objective.g.convex
    ):
        return None, False
    w, _ = loss.split(x0)
    g = by_rows(on_coefficients(objective.g, loss), w)
    if not (isinstance(g, Lasso) and g.sparse and g.l2 is None and pivots_apply(loss, g, x0)):
        return None, False
    # A CPU does best with one lane of a vmap at a time: its tableau stays in cache, and none waits.
    one_by_one = jax.custom_batching.sequential_vmap(_follow)
    xs, pivots, curvatures, found = lax.platform_dependent(
        objective, g, x0, factors, cpu=one_by_one, default=_follow
    )
    finite = jax.vmap(lambda x: jnp.isfinite(tree.dot(x, x)))(xs)
    return Guesses(xs, pivots, curvatures, found & finite), len(w) <= LARGEST_WHOLE or len(loss.target) <= 200
