"""Conjugate gradients for symmetric systems that may be singular.

Where an operator holds a projection, rounding leaves a little of the residual in its null space. JAX's `cg`
then divides by a vanishing curvature, and returns an iterate that is far off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import is_past, while_loop
from .._jax.scalars import dots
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
    preconditioner: Tree = None,
    *,
    radius: Scalar = None,
    unit: Scalar = None,
    deadline: Scalar = None,
) -> tuple[Tree, Array]:
    """Solve a symmetric system, with the diagonal preconditioner `preconditioner`. Also returns the steps
    taken.

    Args:
        radius: of a trust region, in the norm of 1 / preconditioner. The quadratic is then minimised within
            it (Steihaug, 1983); if it is infinite, as far as the curvature is positive. With `None`, the
            iterate of least residual is returned.
        unit: about the size of b, which keeps its square in range.
    """
    flat = float(tree.coarsest(b).eps) / 16  # Curvature below this is rounding.
    if unit is None:
        unit = tree.greatest(jax.tree.map(jnp.abs, tree.times(tree.sqrt(preconditioner), b)))
    unit = jnp.where(unit > 0, unit, 1)
    b = tree.scale(1 / unit, b)
    first, descent = dots(square=(b, tree.times(preconditioner, b))).square, radius is not None
    limit = (radius / unit) ** 2 if descent else None

    def step(old: _Iterate) -> _Iterate:
        p = tree.add(tree.times(preconditioner, old.residual), old.beta, old.direction)
        product, weighted = matvec(p), tree.over(p, preconditioner)
        region = {"xp": (old.x, weighted), "xx": (old.x, tree.over(old.x, preconditioner))} if descent else {}
        sums = dots(curvature=(p, product), pp=(p, weighted), **region)
        inside = (sums.curvature if descent else jnp.abs(sums.curvature)) > flat * sums.pp
        length = jnp.where(inside, old.square / sums.curvature, 0)
        if descent:
            edge = (jnp.sqrt(sums.xp**2 + sums.pp * (limit - sums.xx)) - sums.xp) / sums.pp
            inside &= ~(length > edge)
            length = jnp.where(inside | ~jnp.isfinite(edge), length, edge)
        x, residual = tree.add(old.x, length, p), tree.add(old.residual, -length, product)
        square = dots(square=(residual, tree.times(preconditioner, residual))).square
        best = None if descent else tree.where(square < old.least, x, old.best)
        stopped = (
            ~inside | ~(square > tol**2 * first) | (old.steps + 1 >= max_steps) | is_past(deadline, old.steps)
        )
        least = old.least if descent else jnp.fmin(square, old.least)
        return _Iterate(x, residual, p, square / old.square, square, best, least, old.steps + 1, stopped)

    zero, idle = tree.zeros_like(b), ~(first > 0) | (max_steps <= 0)
    start = _Iterate(zero, b, zero, 0 * first, first, None if descent else zero, first, jnp.int32(0), idle)
    end = while_loop(lambda now: ~now.stopped, step, start)
    return tree.scale(unit, end.x if descent else end.best), end.steps
