"""What the dual of a penalised linear model gives: a certificate, and the largest useful weight."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._jax import tree
from ._jax.compiling import call_compiled
from ._jax.matrices import Matrix
from ._jax.scalars import norm
from ._jax.sharding import on_any_mesh
from ._jax.staging import Staged, stage
from ._jax.struct import is_concrete
from ._jax.tree import Scalar, Tree
from ._minimize import minimize
from ._model.accuracy import ACCURACY
from ._model.frame import Frame, on_coefficients
from ._model.objective import Objective
from .losses._linear import LinearLoss, by_rows
from .losses._smooth import Point
from .methods._adaptive import AdaptiveRwapg
from .problem import Problem
from .prox._base import Penalty, is_family
from .prox._combine import Merged, Scaled, Weighted
from .prox._conjugates import knows_conjugate
from .prox._entrywise import l1


def knows_dual_norm(g: Penalty) -> bool:
    return (
        knows_dual_norm(g.g)
        if isinstance(g, Scaled | Merged)
        else type(g)._dual_norm is not Penalty._dual_norm
    )


def _linear_model(loss: Any, g: Any) -> tuple[LinearLoss, Penalty]:
    """The loss, and the penalty on its coefficients."""
    if not isinstance(loss, LinearLoss):
        raise TypeError(f"loss must be a linear model from rw.losses, such as least_squares; got {loss!r}")
    if not loss.smooth:
        raise TypeError(f"loss must be smooth, as least_squares is; got {type(loss).__name__}")
    penalty = on_coefficients(Problem(loss, g).g, loss)
    if penalty is None:
        raise ValueError("g must leave the intercept unpenalised")
    return loss, penalty


@on_any_mesh
def duality_gap(loss: LinearLoss, x: Tree, g: Any) -> Array:
    """An upper bound on F(x) - F*, up to rounding, that reaches 0 at a solution.

    It covers every loss on a linear model, with a norm, the elastic net, ridge, a ball, a finite box or a
    simplex. With a weight of 0 or an infinite bound it is still a bound, but may be a useless one.
    """
    loss, penalty = _linear_model(loss, g)
    if not knows_conjugate(penalty):
        raise ValueError(f"no duality gap is known for g = {type(penalty).__name__}")
    objective, x, _ = Problem(loss, g)._bind(x, "x")
    return call_compiled(_gap, objective, penalty, x)


def _conjugate(loss: LinearLoss, u: Array) -> Array:
    """The conjugate of the loss as a function of Ax + intercept."""
    value = jnp.sum(loss.weigh(loss.conjugate_terms(u)))
    if loss.offset is None:
        return value
    return value - jnp.sum(loss.weigh(jnp.where(u == 0, 0, jnp.real(u) * by_rows(loss.offset, u))))


def _gap(objective: Objective, g: Penalty, x: Tree) -> Array:
    """The dual point is the loss's slopes, made feasible; or those shrunk into the dual ball, if better."""
    loss, point = objective.f, objective.point(x)
    assert isinstance(loss, LinearLoss)
    slopes = loss.slopes(loss.predictor(point.image))
    slopes = loss.balance(slopes) if loss.intercept else slopes
    pull, _ = loss.split(loss.pull_back(-loss.weigh(slopes), x))
    dual = -_conjugate(loss, slopes) - g._conjugate_value(pull)
    if knows_dual_norm(g):
        shrunk = -_conjugate(loss, slopes / jnp.maximum(g._dual_norm(pull), 1))
        # A norm's conjugate forgives a little infeasibility, which a certificate must not.
        dual = jnp.maximum(shrunk, jnp.where(g._conjugate_value(pull) > 0, dual, -jnp.inf))
    return jnp.maximum(objective.value(point) - dual, 0)


@on_any_mesh
def lambda_max(loss: LinearLoss, g: Any = None, *, x0: Tree = None) -> Array:
    """The least lambda at which `loss + lambda g` has every penalised coefficient at zero.

    Args:
        g: a norm, an elastic net or an entrywise `custom` penalty; by default `l1(1.0)`. Or, as for `path`, a
            function from lambda to a penalty.
        x0: gives the shape of x where A is a function.
    """
    g = l1(1.0) if g is None else g
    loss, penalty = _linear_model(loss, g(1.0) if is_family(g) else g)
    x = loss.start() if x0 is None else tree.zeros_like(Problem(loss)._bind(x0)[1])

    def at(factor: Scalar) -> Penalty:
        return _linear_model(loss, g(factor))[1] if is_family(g) else Weighted(penalty, factor)

    if not (is_family(g) or penalty._makes_zeros or knows_dual_norm(penalty)):
        raise ValueError(f"g = {type(penalty).__name__} has no largest useful weight; it must be a norm")
    # Fit what is unpenalised, with the rest held at zero.
    fit = minimize(loss, x, at(np.asarray(prohibitive_weight(x))), method=AdaptiveRwapg(working_set=False))
    if not is_family(g) and knows_dual_norm(penalty):
        return call_compiled(_of_norm, penalty, fit.x, fit.multipliers)
    given = loss.bind(x).replace(columns=None), Shrinking.of(at, loss.split(x)[0]), fit.x, fit.multipliers
    top = call_compiled(_by_bisection, *lax.stop_gradient(given))
    if is_concrete(top) and top == np.inf:
        raise ValueError("g has no largest useful weight: at no lambda does it hold the coefficients at 0")
    return top


def prohibitive_weight(x: Tree) -> float:
    """A weight that no gradient reaches, and whose square is finite."""
    return float(tree.coarsest(x).max) ** 0.4


def total_pull(multipliers: tuple[Tree, ...]) -> Tree:
    """Minus the gradient in the coefficients, as the solver found it on centred columns."""
    return functools.reduce(lambda a, b: tree.add(a, 1, b), multipliers)


def _margin(x: Tree) -> float:
    """For the accuracy of the null fit, so that a solve at exactly the weight returned gives exact zeros."""
    return 1 + 20 * ACCURACY[tree.coarsest(x).dtype].aim


def largest_weight(g: Penalty, x: Tree, pull: Tree) -> Array:
    """For a norm, from the null fit."""
    free = g.prox(jax.tree.map(jnp.ones_like, pull), prohibitive_weight(x))
    return _margin(x) * g._dual_norm(jax.tree.map(lambda u, f: jnp.where(f != 0, 0, u), pull, free))


def _of_norm(g: Penalty, x: Tree, multipliers: tuple[Tree, ...]) -> Array:
    return largest_weight(g, x, total_pull(multipliers))


class Shrinking(NamedTuple):
    """A penalty's prox as a function of its weight, and the steps that it can take."""

    prox: Staged
    usable: Staged

    @staticmethod
    def of(penalty: Callable[[Scalar], Any], w: Tree) -> "Shrinking":
        prox = stage(
            lambda _, factor, v, steps: penalty(factor)._prox_at(v, steps),
            None,
            np.ones((), tree.real_dtype(w)),
            w,
            w,
        )
        return Shrinking(prox, stage(lambda _, steps: penalty(1.0)._usable(steps), None, w))


def shrinking(loss: LinearLoss, g: Shrinking, x: Tree, pull: Tree, share: float) -> Array:
    """The least weight at which a prox-gradient step from the null fit is cut to this share of its length, by
    bisection; inf if there is none."""
    w, dtype = loss.split(x)[0], tree.real_dtype(x)
    curvatures = loss.diagonal(Point(x, loss.image(x)))
    curvatures = tree.filled(w, 1) if curvatures is None else tree.cast_like(loss.split(curvatures)[0], w)
    # A non-convex prox depends on its step. The solver's own is never much longer than these.
    steps = g.usable(
        jax.tree.map(lambda c: 2 / jnp.where(c > 0, c, jnp.max(c) + (jnp.max(c) == 0)), curvatures)
    )
    ahead, edge = tree.add(w, 1, tree.times(steps, pull)), jnp.asarray(np.log(prohibitive_weight(x)), dtype)

    def left(log: Array) -> Array:
        return norm(tree.over(tree.sub(g.prox(jnp.exp(log), ahead, steps), held), tree.sqrt(steps)))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        return tree.where(left(middle) <= share * whole, (ends[0], middle), (middle, ends[1]))

    held = g.prox(jnp.exp(edge), ahead, steps)
    whole = left(-edge)
    log = lax.fori_loop(0, jnp.finfo(dtype).bits, halve, (-edge, edge))[1]
    found = jnp.exp(log + 4 * float(jnp.finfo(dtype).eps) * jnp.abs(log)) * _margin(x)
    return jnp.where(whole == 0, 0, jnp.where(log > edge - 1, np.inf, found))


def _by_bisection(loss: LinearLoss, g: Shrinking, x: Tree, multipliers: tuple[Tree, ...]) -> Array:
    if loss.intercept and isinstance(loss.A, Matrix):
        loss, means = loss.centred(x)
        x = Frame(means=means).adopt(x, Frame())
    return shrinking(loss, g, x, total_pull(multipliers), 0.0)
