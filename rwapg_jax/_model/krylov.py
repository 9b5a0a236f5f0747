"""Krylov solvers for symmetric systems that may be singular.

Where an operator holds a projection, rounding leaves a little of the residual in its null space. JAX's `cg`
then divides by a vanishing curvature, and returns an iterate that is far off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import dots, norm
from .._jax.tree import Scalar, Tree


class _Iterate(NamedTuple):
    x: Tree
    residual: Tree
    direction: Tree  # the last one. Forming the next only when it is needed lets XLA do so in place.
    beta: Array
    square: Array  # of the preconditioned residual
    best: Tree
    least: Array
    steps: Array
    stopped: Array


def conjugate_gradients(
    matvec: Callable[[Tree], Tree],
    b: Tree,
    tol: Scalar,
    max_steps: Scalar,
    boost: Tree = None,
    *,
    descent: bool,
) -> tuple[Tree, Array]:
    """Solve a symmetric system, with the diagonal preconditioner `boost`. Also returns the steps taken.

    Args:
        descent: whether to minimise the quadratic, and so to stop at negative curvature with the last
            iterate. Otherwise the iterate of least residual is returned.
    """
    flat = float(tree.coarsest(b).eps) / 16  # Curvature below this is rounding.
    unit = tree.greatest(jax.tree.map(jnp.abs, tree.times(tree.sqrt(boost), b)))
    unit = jnp.where(unit > 0, unit, 1)
    b = tree.scale(1 / unit, b)
    first = dots(square=(b, tree.times(boost, b))).square

    def step(old: _Iterate) -> _Iterate:
        p = tree.add(tree.times(boost, old.residual), old.beta, old.direction)
        product = matvec(p)
        sums = dots(curvature=(p, product), length=(p, tree.over(p, boost)))
        curved = (sums.curvature if descent else jnp.abs(sums.curvature)) > flat * sums.length
        length = jnp.where(curved, old.square / sums.curvature, 0)
        x, residual = tree.add(old.x, length, p), tree.add(old.residual, -length, product)
        square = dots(square=(residual, tree.times(boost, residual))).square
        best = None if descent else tree.where(square < old.least, x, old.best)
        stopped = ~curved | ~(square > tol**2 * first) | (old.steps + 1 >= max_steps)
        beta, least = square / old.square, jnp.fmin(square, old.least)
        return _Iterate(x, residual, p, beta, square, best, least, old.steps + 1, stopped)

    zero, idle = tree.zeros_like(b), ~(first > 0) | (max_steps <= 0)
    start = _Iterate(zero, b, zero, 0 * first, first, None if descent else zero, first, jnp.int32(0), idle)
    end = while_loop(lambda now: ~now.stopped, step, start)
    return tree.scale(unit, end.x if descent else end.best), end.steps


class _Lanczos(NamedTuple):
    x: Tree
    v: Tree  # the last two vectors of the basis
    last_v: Tree
    p: Tree  # and the last two directions
    last_p: Tree
    beta: Array
    cosines: tuple[Array, Array]  # of the last two rotations
    sines: tuple[Array, Array]
    residual: Array  # signed, and relative
    steps: Array


def minimal_residual(matvec: Callable[[Tree], Tree], b: Tree, tol: Scalar, max_steps: Scalar) -> Tree:
    """MINRES (Paige and Saunders, 1975), for a symmetric system that may be indefinite. JAX has none."""
    size, eps = norm(b), float(tree.coarsest(b).eps)
    one, zero = jnp.ones_like(size), tree.zeros_like(b)

    def step(old: _Lanczos) -> _Lanczos:
        (cos, last_cos), (sin, last_sin), product = old.cosines, old.sines, matvec(old.v)
        alpha = dots(alpha=(old.v, product)).alpha
        ahead = tree.add(tree.add(product, -alpha, old.v), -old.beta, old.last_v)
        beta = jnp.sqrt(dots(square=(ahead, ahead)).square)
        diagonal = cos * alpha - last_cos * sin * old.beta
        pivot = jnp.hypot(diagonal, beta)
        broken = pivot <= 8 * eps  # The basis has reached the null space.
        inverse = jnp.where(broken, 0, 1 / pivot)
        p = tree.add(
            tree.add(old.v, -(sin * alpha + last_cos * cos * old.beta), old.p),
            -last_sin * old.beta,
            old.last_p,
        )
        p, new_cos, new_sin = tree.scale(inverse, p), diagonal * inverse, beta * inverse
        x, v = tree.add(old.x, new_cos * old.residual, p), tree.scale(tree.safe_divide(1, beta), ahead)
        return _Lanczos(
            x,
            v,
            old.v,
            p,
            old.p,
            beta,
            (new_cos, cos),
            (new_sin, sin),
            -new_sin * old.residual,
            old.steps + 1,
        )

    first = tree.scale(tree.safe_divide(1, size), b)
    start = _Lanczos(
        zero, first, zero, zero, zero, 0 * one, (one, one), (0 * one, 0 * one), jnp.sign(size), jnp.int32(0)
    )
    end = while_loop(lambda now: (jnp.abs(now.residual) > tol) & (now.steps < max_steps), step, start)
    return tree.scale(size, end.x)
