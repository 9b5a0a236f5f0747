"""Follow a lasso or an elastic net along a grid of weights, several weights to a working set.

The results are starts: `path` still checks each.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax import tree
from ...._jax.devices import on_cpu
from ...._jax.loops import once_if, scan_blocks, while_loop
from ...._jax.matrices import Dense
from ...._jax.precision import matmul
from ...._jax.sharding import varying, varying_axes
from ...._jax.staging import has_effects
from ...._jax.tree import Tree
from ...._model.frame import on_coefficients
from ....losses._linear import LinearLoss
from ....losses._smooth import Point
from ...request import Request
from .penalties import Lasso, screenable, with_intercept
from .pivot import (
    FULL,
    MAX_ROUNDS,
    Expansion,
    chords,
    model_at,
    pivot_sizes,
    pivots_apply,
    strongest,
)
from .tableau import LARGEST_WHOLE, Tableau, reoptimise

_BLOCK = 10  # weights
_DRIFT = 0.3  # in the weight, beyond which a Hessian is too old for a claim to rest on its curvature
_MAX_TRIES = 20  # of a working set for one block


class Guesses(NamedTuple):
    """One for each weight."""

    xs: Tree
    pivots: Array
    curvatures: Array  # a lower bound on the scaled Hessian
    found: Array


def _keeps_hessian(loss: LinearLoss, g: Lasso) -> bool:
    return loss.quadratic and g.l2 is None


def _by_one_tableau(loss: LinearLoss, g: Lasso, x: Tree, factors: Array) -> Guesses:
    """Where the Hessian never changes, a weight costs only the pivots that its support differs by."""
    model = model_at(loss, g, Point(x, loss.image(x)))
    first = varying(model.start, varying_axes((model, factors)))

    def solve(now: Tableau, factor: Array) -> tuple[Tableau, tuple[Array, ...]]:
        weights = model.weights(g.times(factor))

        def settle(_: Array, now: Tableau) -> Tableau:
            grad = first.grad + matmul(first.entries, now.x - first.x)
            return reoptimise(now._replace(grad=grad), weights, now.pivots + 11 * len(grad))

        # The second turn removes the rounding that the tableau has gathered.
        end = lax.fori_loop(0, 2, settle, now)
        return end, (end.x, end.pivots - now.pivots, end.least_curvature())

    xs, pivots, curvatures = lax.scan(solve, first, factors)[1]
    return Guesses(jax.vmap(lambda v: model.unscaled(v, loss, x))(xs), pivots, curvatures, pivots >= 0)


class _Walk(NamedTuple):
    point: Point
    model: Expansion
    formed_at: Array  # the weight; NaN once the model is of no more use
    pivots: Array
    rounds: Array
    settled: Array
    near: Array  # whether the last step contracted or was short. Otherwise the pivots have failed.


def _by_chords(request: Request, loss: LinearLoss, g: Lasso, x: Tree, factors: Array) -> Guesses:
    """A tableau serves for as long as its steps contract. Each weight starts on the line through the last two
    solutions, if F is lower there."""
    endless = jnp.int32(np.iinfo(np.int32).max)

    def solve(carry: tuple[_Walk, Tree], inputs: Tree) -> tuple[tuple[_Walk, Tree], Guesses]:
        (last, older), (factor, stride, last_stride) = carry, inputs
        part, x = request.objective.replace(f=loss, g=with_intercept(g.times(factor), loss)), last.point.x
        ahead = tree.cast_like(tree.add(x, tree.safe_divide(stride, last_stride), tree.sub(x, older)), x)
        ahead = part.point(jax.tree.map(lambda a, v: jnp.where(a * v > 0, a, v), ahead, x))
        start = tree.where(part.value(ahead) < part.value(last.point), ahead, last.point)

        def going(now: _Walk) -> Array:
            return ~now.settled & (now.rounds < MAX_ROUNDS) & ~request.is_late(now.rounds)

        def step(old: _Walk) -> _Walk:
            stale = ~(jnp.abs(factor - old.formed_at) <= _DRIFT * old.formed_at)
            model = once_if(stale, lambda: model_at(loss, g.times(factor), old.point), old.model)
            end = chords(part, model, old.point, request.tol, endless)
            formed_at = jnp.where(end.contracts, jnp.where(stale, factor, old.formed_at), np.nan)
            model = model._replace(start=end.tableau._replace(pivots=0 * old.pivots))
            settled = end.settled & (end.contracts | stale)
            pivots, near = old.pivots + end.tableau.pivots, end.contracts | (end.move <= part.eps**0.25)
            return _Walk(end.point, model, formed_at, pivots, old.rounds + 1, settled, near)

        zero = 0 * last.pivots
        end = while_loop(
            going, step, _Walk(start, *last[1:3], zero, zero, last.settled & (stride == 0), last.near)
        )
        guess = Guesses(end.point.x, end.pivots, end.model.start.least_curvature(), end.near)
        # With no penalty a run that has not settled may have gone anywhere, and is no start for the next.
        usable = end.settled | (factor > 0)
        point, formed_at = tree.where(usable, (end.point, end.formed_at), (last.point, np.nan * factor))
        return (end._replace(point=point, formed_at=formed_at), x), guess

    point, strides, zero = Point(x, loss.image(x)), jnp.diff(factors, prepend=factors[:1]), jnp.int32(0)
    blank = tree.zeros_like(jax.eval_shape(model_at, loss, g, point))
    first = _Walk(point, blank, np.nan * factors[0], zero, zero, zero > 0, zero > 0), x
    inputs = factors, strides, jnp.pad(strides[:-1], (1, 0))
    return lax.scan(solve, varying(first, varying_axes((request, g, x, factors))), inputs)[1]


class _Block(NamedTuple):
    guesses: Guesses
    scores: Array  # inf on every support, and positive for a violator
    tries: Array
    done: Array


def _in_blocks(
    loss: LinearLoss, g: Lasso, x0: Tree, factors: Array, sizes: list[int], solve: Callable[..., Guesses]
) -> Guesses:
    """Each block of weights is solved on the smallest working set that has room, until no violator is
    left."""
    assert isinstance(loss.A, Dense)
    A, n = loss.A, len(g.l1)
    rooms = [n if size == n else (FULL if size < sizes[-1] else 1) * size - 1 for size in sizes]
    metric = loss.split(loss.diagonal(Point(x0, loss.image(x0))))[0]
    metric = jnp.where(metric > 0, metric, 1)

    def scores_at(point: Point, factor: Array) -> Array:
        violations = g.times(factor).violations(loss.split(loss.value_and_grad(point)[1])[0], metric)
        return jnp.where(loss.split(point.x)[0] != 0, jnp.inf, jnp.minimum(violations, 1e30))

    def block(x: Tree, factors: Array) -> tuple[Tree, Guesses]:
        w, intercept = loss.split(x)

        def pending(now: _Block, room: float) -> Array:
            return ~now.done & (now.tries < _MAX_TRIES) & (jnp.sum(jnp.isinf(now.scores)) <= room)

        def attempt(old: _Block, size: int) -> _Block:
            index = strongest(old.scores, size)
            part = loss.replace(A=A.columns(index))
            new = solve(part, g.take(index), loss.join(w[index], intercept), factors)
            ws, intercepts = loss.split(new.xs)
            xs = loss.join(jnp.zeros((len(factors), n), w.dtype).at[:, index].set(ws), intercepts)
            scores = jnp.max(jax.vmap(scores_at)(Point(xs, jax.vmap(part.image)(new.xs)), factors), axis=0)
            done = jnp.max(scores.at[index].set(0)) <= 0
            guesses = Guesses(xs, old.guesses.pivots + new.pivots, new.curvatures, new.found & done)
            return _Block(
                guesses, jnp.where(w != 0, jnp.inf, scores), old.tries + 1, done | ~jnp.any(new.found)
            )

        blank = Guesses(x, jnp.int32(0), jnp.zeros((), loss.dtype(x)), jnp.bool_(False))
        blank = jax.tree.map(lambda v: jnp.broadcast_to(v, (len(factors), *v.shape)), blank)
        now = _Block(blank, scores_at(Point(x, loss.image(x)), factors[-1]), jnp.int32(0), jnp.bool_(False))
        for size, room in zip(sizes, rooms, strict=True):
            now = while_loop(partial(pending, room=room), partial(attempt, size=size), now)
        return jax.tree.map(lambda v: v[-1], now.guesses.xs), now.guesses

    w, intercept = loss.split(x0)  # A dense start would fit no working set.
    start = varying(
        loss.join(jnp.where(jnp.sum(w != 0) <= rooms[-1], w, 0), intercept), varying_axes((loss, g, factors))
    )
    return scan_blocks(block, start, factors, _BLOCK)


def follow_path(request: Request, x0: Tree, factors: Array) -> tuple[Guesses | None, bool]:
    """A start for each weight, or `None` if pivots do not apply; and whether those need no more pivots."""
    objective, loss = request.objective, request.objective.f
    if not (isinstance(loss, LinearLoss) and isinstance(loss.A, Dense) and len(factors) and objective.exact):
        return None, False
    g = screenable(on_coefficients(objective.g, loss), loss.split(x0)[0])
    if not (isinstance(g, Lasso) and g.sparse and objective.g.convex and pivots_apply(loss, g, x0)):
        return None, False
    (m, n), keeps = loss.A.shape, _keeps_hessian(loss, g)
    # The supports of a block together may be about twice any one of them.
    sizes, complete = ([n], True) if keeps and n <= LARGEST_WHOLE else pivot_sizes((2 * m, n), g)

    def follow(request: Any, g: Lasso, x0: Tree, factors: Array) -> Guesses:
        solve = _by_one_tableau if keeps else partial(_by_chords, request)
        if sizes == [n]:
            return solve(request.objective.f, g, x0, factors)
        return _in_blocks(request.objective.f, g, x0, factors, sizes, solve)

    # A CPU does best with one batch member at a time: its tableau stays in cache, and none waits.
    one_by_one = on_cpu() and not has_effects(objective)
    guesses = (jax.custom_batching.sequential_vmap(follow) if one_by_one else follow)(request, g, x0, factors)
    finite = jax.vmap(lambda x: jnp.isfinite(tree.dot(x, x)))(guesses.xs)
    # In float32 pivots can fail where a loss is flat on most samples. They then need the last true solution.
    sure = complete and (loss.quadratic or objective.precision == np.float64)
    return guesses._replace(found=guesses.found & finite), sure
