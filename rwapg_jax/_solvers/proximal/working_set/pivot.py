"""A proximal Newton step on a small dense working set, with its quadratic model solved exactly."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...._jax import tree
from ...._jax.loops import while_loop
from ...._jax.matrices import Dense
from ...._jax.precision import matmul
from ...._jax.scalars import norms
from ...._jax.tree import Scalar, Tree
from ...._model.accuracy import VALUE_ROUNDINGS, accuracy
from ...._model.frame import on_coefficients
from ...._model.objective import Objective
from ....losses._linear import LinearLoss
from ....losses._smooth import Point
from .penalties import Lasso
from .tableau import LARGEST_WHOLE, Tableau, Weights, optimise, reoptimise

PIVOT_SIZES = (96, 256)  # A pivot costs the square of the size, and each size costs a compilation.
FULL = 0.8  # the share of a working set that the support may fill
_MAX_HALVINGS = 40
# A new Hessian costs about ten steps with the old one, so that is kept while each step is this much shorter.
_CONTRACTION = 0.2
_BEYOND_AIM = 0.01  # The check knows only a bound on the curvature, and so overrates the distance.
_MOST_REWEIGHTED = 500  # pivots, after which a new tableau clears the rounding
MAX_ROUNDS = 60  # Newton's method gains one unit of margin a round on separable classes, for ever.


def pivots_apply(loss: LinearLoss, g: Tree, x: Tree) -> bool:
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves((x, loss))))
    return real and isinstance(loss.A, Dense) and isinstance(g, Lasso) and loss.split(x)[0].ndim == 1


def pivot_sizes(shape: tuple[int, ...], g: Lasso) -> tuple[list[int], bool]:
    """The sizes of working set that are worth compiling, and whether every solution is sure to fit one."""
    (m, n), sizes = shape, []
    most = m if g.l2 is None else n  # A lasso has a solution with no more non-zeros than samples.
    for size in [size for size in PIVOT_SIZES if 1.6 * size < n] + [n] * (n <= LARGEST_WHOLE):
        sizes.append(size)
        if size == n or FULL * size >= most:
            return sizes, True
    return sizes, False


def strongest(scores: Array, size: int) -> Array:
    """The places of the largest scores. XLA's top_k is quick in float32 alone, and columns are quicker to
    gather in order."""
    return jnp.sort(lax.top_k(scores.astype(jnp.float32), size)[1])


class Expansion(NamedTuple):
    """The second-order model of a loss, in variables scaled to give it a unit diagonal. The intercept is
    the last variable."""

    start: Tableau
    unit: Array

    def weights(self, g: Lasso) -> Weights:
        padding = 0, len(self.unit) - len(g.l1)
        l1, signed = (jnp.pad(v, padding) for v in (g.l1, jnp.full(g.l1.shape, g.nonnegative)))
        return Weights(l1.astype(self.unit.dtype) / self.unit, signed)

    def moved(self, tableau: Tableau, loss: LinearLoss, g: Lasso, point: Point) -> Tableau:
        """The tableau at a point of the same support, with the true gradient of the loss and the ridge."""
        x, grad = (
            ravel_pytree(v)[0].astype(self.unit.dtype) for v in (point.x, loss.value_and_grad(point)[1])
        )
        return tableau._replace(x=x * self.unit, grad=(grad + _ridge(g, x) * x) / self.unit)

    def unscaled(self, x: Array, loss: LinearLoss, like: Tree) -> Tree:
        x = x / self.unit
        return tree.cast_like(loss.join(x[: len(x) - loss.intercept], x[-1]), like)


def _ridge(g: Lasso, x: Array) -> Array:
    return jnp.zeros_like(x) if g.l2 is None else jnp.pad(g.l2.astype(x.dtype), (0, len(x) - len(g.l2)))


def model_at(loss: LinearLoss, g: Lasso, point: Point) -> Expansion:
    assert isinstance(loss.A, Dense)
    z, (x, intercept) = loss.predictor(point.image), loss.split(point.x)
    A, x = loss.A.entries.astype(z.dtype), x.astype(z.dtype)
    if intercept is not None:
        A, x = jnp.pad(A, ((0, 0), (0, 1)), constant_values=1), jnp.append(x, intercept.astype(z.dtype))
    l2 = _ridge(g, x)

    slopes, bends = loss.slopes(z), loss.curvatures(z)
    if not loss.quadratic:  # A floor keeps the model bounded where a piecewise loss is locally linear.
        bends = bends + 1e-8 * jnp.where(jnp.any(bends > 0), jnp.max(bends), 1)
    if loss.additive:  # With equal factors H is exactly symmetric, as the sweeps assume.
        left = right = A * jnp.sqrt(loss.weigh(bends))[:, None].astype(z.dtype)
    else:
        left, right = jax.vmap(jax.linearize(loss.slopes, z)[1], 1, 1)(A), A
    H = jnp.matmul(left.T, right, precision="highest") + jnp.diag(l2)
    grad = matmul(loss.weigh(slopes), A).astype(z.dtype) + l2 * x
    return Expansion(*Tableau.of(H, grad, x))


def _downhill(objective: Objective, start: Point, before: Array, x: Tree) -> tuple[Point, Array, Array]:
    """Halve the step to x until F does not rise. Also returns F there, and whether the whole step did."""
    ceiling = before + VALUE_ROUNDINGS * objective.eps * jnp.abs(before)

    def halve(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        point = tree.where(carry[2] < 0, carry[0], tree.extrapolate(carry[0], start, -0.5))
        return point, objective.value(point), carry[2] + 1

    point, value, halvings = while_loop(
        lambda carry: ~(carry[1] <= ceiling) & (carry[2] < _MAX_HALVINGS),
        halve,
        (objective.point(x), before + np.nan, jnp.int32(-1)),
    )
    return *tree.where(value <= ceiling, (point, value), (start, before)), halvings == 0


class Chord(NamedTuple):
    """A step with a Hessian that was formed elsewhere."""

    point: Point
    value: Array
    tableau: Tableau
    move: Array  # its length beside x
    settled: Array  # whether x is as accurate as was asked, or as rounding allows
    contracts: Array  # whether the Hessian is good for another


def _parts(objective: Objective) -> tuple[LinearLoss, Lasso]:
    loss = objective.f
    assert isinstance(loss, LinearLoss)
    g = on_coefficients(objective.g, loss)
    assert isinstance(g, Lasso)
    return loss, g


def chords(objective: Objective, model: Expansion, start: Point, tol: Scalar, budget: Array) -> Chord:
    """Steps with the model's Hessian, for as long as each is far shorter than the last (Shamanskii, 1967)."""
    (loss, g), before = _parts(objective), objective.value(start)
    weights, noise = model.weights(g), VALUE_ROUNDINGS * objective.eps * jnp.abs(before)

    def step(old: Chord) -> Chord:
        here = model.moved(old.tableau, loss, g, old.point)
        new = reoptimise(here, weights, budget)
        point, value, whole = _downhill(objective, old.point, old.value, model.unscaled(new.x, loss, start.x))
        sizes = norms(move=new.x - here.x, x=new.x, residual=model.unit * (new.grad - here.grad))
        move = objective.number(tree.safe_divide(sizes.move, sizes.x))
        rate = jnp.where(old.move < np.inf, move / old.move, _CONTRACTION)
        contracts = whole & (rate <= _CONTRACTION)
        near = (
            rate * move <= _BEYOND_AIM * accuracy(objective).aim
            if tol is None
            else rate * sizes.residual <= tol
        )
        stuck = (move <= objective.eps**0.5) & (rate > 1 / 2) | ~(value < before - noise)
        return Chord(point, value, new, move, jnp.where(contracts, near, stuck), contracts)

    first = Chord(start, before, model.start, objective.number(np.inf), budget < 0, budget > 0)
    return while_loop(lambda now: now.contracts & ~now.settled & (now.tableau.pivots < budget), step, first)


def reweighted_pivots(
    objective: Objective, start: Point, tangent: Callable[[Tree], Lasso], budget: Array
) -> tuple[Point, Array]:
    """Least squares under a concave penalty. Each turn minimises with the L1 weights that are `tangent` to
    it, and so lowers F. One tableau serves them all."""
    loss, g = _parts(objective)
    model, aim = model_at(loss, g, start), _BEYOND_AIM * accuracy(objective).aim

    def turn(carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        old = carry[0]
        weights = model.weights(tangent(model.unscaled(old.x, loss, start.x)))
        new = reoptimise(old, weights, limit)
        sizes = norms(move=new.x - old.x, x=new.x)
        return new, (sizes.move > max(aim, objective.eps) * sizes.x) & (new.pivots < limit)

    limit = jnp.minimum(budget, _MOST_REWEIGHTED)
    end = while_loop(lambda carry: carry[1], turn, (model.start, budget > 0))[0]
    point = objective.point(model.unscaled(end.x, loss, start.x))
    return tree.where(jnp.all(jnp.isfinite(end.x)), point, start), jnp.maximum(
        jnp.minimum(end.pivots, budget), 1
    )


def newton_pivots(
    objective: Objective, start: Point, tol: Scalar, budget: Array
) -> tuple[Point, Array, Array]:
    """All that one Hessian can gain, which for least squares is the solution. Also returns the pivots that it
    took, and a lower bound on the scaled Hessian of the variables in use."""
    loss, g = _parts(objective)
    model = model_at(loss, g, start)
    if loss.quadratic:
        end = optimise(model.start, model.weights(g), budget)
        point, _, _ = _downhill(
            objective, start, objective.value(start), model.unscaled(end.x, loss, start.x)
        )
    else:
        point, _, end, *_ = chords(objective, model, start, tol, budget)
    return point, jnp.maximum(jnp.minimum(end.pivots, budget), 1), end.least_curvature()
