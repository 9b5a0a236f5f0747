"""A proximal Newton step on a small dense working set, with its quadratic model solved exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import tree
from ..._jax.loops import while_loop
from ..._jax.matrices import Dense
from ..._jax.tree import Tree
from ..._model.frame import on_coefficients
from ..._model.objective import Objective
from ...losses._linear import LinearLoss
from ...losses._smooth import Point
from .penalties import Lasso
from .tableau import Tableau, Weights, optimise

PIVOT_SIZES = (96, 256)  # A pivot costs the square of the size, and each size costs a compilation.
_MAX_HALVINGS = 40
_GRAM_ROWS = 1024


def pivots_apply(loss: LinearLoss, g: Tree, x: Tree) -> bool:
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves((x, loss))))
    return real and isinstance(loss.A, Dense) and isinstance(g, Lasso) and loss.split(x)[0].ndim == 1


def strongest(scores: Array, size: int) -> Array:
    """The places of the largest scores. XLA's top_k is quick in float32 alone, and columns are quicker to
    gather in order."""
    return jnp.sort(lax.top_k(scores.astype(jnp.float32), size)[1])


class Model(NamedTuple):
    """The second-order model of a loss, in variables scaled to give it a unit diagonal. The intercept is
    the last variable."""

    start: Tableau
    weights: Weights
    unit: Array

    def unscaled(self, x: Array, loss: LinearLoss, like: Tree) -> Tree:
        x = x / self.unit
        return tree.cast_like(loss.join(x[: len(x) - loss.intercept], x[-1]), like)


def _gram(A: Array) -> Array:
    """A'A. XLA multiplies faster with the summed axis last, which pays for a copy that stays in cache."""

    def of_rows(rows: Array) -> Array:
        columns = lax.optimization_barrier(rows.T)
        return lax.dot_general(columns, columns, (((1,), (1,)), ((), ())), "highest")

    blocks, rest = divmod(len(A), _GRAM_ROWS)
    if blocks < 2 or jax.device_count() > 1:  # Slicing rows that are sharded would gather them.
        return of_rows(A)

    def add_block(k: Array, total: Array) -> Array:
        return total + of_rows(lax.dynamic_slice_in_dim(A, k * _GRAM_ROWS, _GRAM_ROWS))

    return lax.fori_loop(0, blocks, add_block, of_rows(A[len(A) - rest :]))


def model_at(loss: LinearLoss, g: Lasso, point: Point) -> Model:
    assert isinstance(loss.A, Dense)
    z, (x, intercept) = loss.predictor(point.image), loss.split(point.x)
    A, l1, signed = loss.A.entries.astype(z.dtype), g.l1, jnp.full(x.shape, g.nonnegative)
    l2 = jnp.zeros_like(x) if g.l2 is None else g.l2
    if intercept is not None:
        A, x = jnp.pad(A, ((0, 0), (0, 1)), constant_values=1), jnp.append(x, intercept)
        l1, l2, signed = (jnp.pad(v, (0, 1)) for v in (l1, l2, signed))
    x, l1, l2 = (v.astype(z.dtype) for v in (x, l1, l2))

    slopes, bends = loss.slopes(z), loss.curvatures(z)
    if not loss.quadratic:  # A floor keeps the model bounded where a piecewise loss is locally linear.
        bends = bends + 1e-8 * jnp.where(jnp.any(bends > 0), jnp.max(bends), 1)
    plain = loss.quadratic and loss.weight is None
    if loss.additive:
        H = _gram(A if plain else A * jnp.sqrt(loss.weigh(bends))[:, None].astype(z.dtype)) + jnp.diag(l2)
    else:
        H = jnp.matmul(jax.vmap(jax.linearize(loss.slopes, z)[1], 1)(A), A, precision="highest") + jnp.diag(
            l2
        )
    grad = jnp.matmul(loss.weigh(slopes), A, precision="highest").astype(z.dtype) + l2 * x
    unit = jnp.sqrt(jnp.where(jnp.diagonal(H) > 0, jnp.diagonal(H), 1))
    start = Tableau.of(H / (unit[:, None] * unit[None, :]), grad / unit, x * unit)
    return Model(start, Weights(l1 / unit, signed), unit)


def newton_pivots(objective: Objective, start: Point, budget: Array) -> tuple[Point, Array, Array]:
    """One damped Newton step, which solves a least-squares problem outright. Also returns the pivots that it
    took, and a lower bound on the scaled Hessian of the variables in use."""
    loss = objective.f
    assert isinstance(loss, LinearLoss)
    g = on_coefficients(objective.g, loss)
    assert isinstance(g, Lasso)
    model = model_at(loss, g, start)
    end = optimise(model.start, model.weights, budget)
    before = objective.value(start)
    ceiling = before + 8 * objective.eps * jnp.abs(before)

    def too_high(carry: tuple[Point, Array]) -> Array:
        return ~(objective.value(carry[0]) <= ceiling) & (carry[1] < _MAX_HALVINGS)

    def halve(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        return tree.extrapolate(carry[0], start, -0.5), carry[1] + 1

    whole_step = objective.point(model.unscaled(end.x, loss, start.x))
    point, halvings = while_loop(too_high, halve, (whole_step, jnp.int32(0)))
    return (
        tree.where(halvings < _MAX_HALVINGS, point, start),
        jnp.maximum(end.pivots, 1),
        end.least_curvature(),
    )
