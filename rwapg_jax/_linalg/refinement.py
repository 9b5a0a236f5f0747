"""Iterative refinement, sped up by conjugate residuals (Eisenstat, Elman and Schultz, 1983).

A regularised factor is a poor inverse along a few weak directions, where plain refinement crawls. Each of
those costs this about one more solve.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import dots
from .._jax.tree import Scalar, Tree

Map = Callable[[Array], Array]

_MEMORY = 4  # directions
# A step that takes less of the residual's square is fitting what a singular system cannot, and is not taken.
_LEAST_GAIN = 0.01
# With no factor, each step gains far less, and more directions are worth keeping.
_PLAIN_MEMORY, _PLAIN_GAIN = 12, 1e-6


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    directions: Array
    images: Array  # orthonormal
    solves: Array
    going: Array


def refine(
    matvec: Map,
    solve: Map,
    b: Array,
    weights: Array,
    allowed: Array,
    most: Scalar,
    memory: int = _MEMORY,
    least_gain: float = _LEAST_GAIN,
) -> tuple[Array, Array]:
    """A solution and its residual, after at least one solve and at `most` so many.

    Args:
        solve: about the inverse of `matvec`.
        weights: bring the entries of a residual to one unit.
        allowed: the residual that will do, entry by entry.
    """
    unit = tree.greatest(jnp.abs(weights * b))
    weights = weights / jnp.where(unit > 0, unit, 1)

    def step(old: _Iterate) -> _Iterate:
        direction, left = solve(old.residual), weights * old.residual
        image = weights * matvec(direction)
        overlaps = jnp.sum(old.images * image[None], axis=1, keepdims=True)
        direction -= jnp.sum(overlaps * old.directions, axis=0)
        image -= jnp.sum(overlaps * old.images, axis=0)
        sums = dots(image=(image, image), along=(image, left), left=(left, left))
        size = jnp.sqrt(sums.image)
        direction, image, length = direction / size, image / size, sums.along / size
        gains = length**2 > least_gain * sums.left
        residual = jnp.where(gains, old.residual - length * image / weights, old.residual)
        return _Iterate(
            jnp.where(gains, old.solution + length * direction, old.solution),
            residual,
            jnp.concatenate([direction[None], old.directions[:-1]]),
            jnp.concatenate([image[None], old.images[:-1]]),
            old.solves + 1,
            gains & (tree.greatest(jnp.abs(residual) - allowed) > 0) & (old.solves + 1 < most),
        )

    blank = jnp.zeros((memory, len(b)), b.dtype)
    end = while_loop(
        lambda now: now.going, step, _Iterate(blank[0], b, blank, blank, jnp.int32(0), jnp.asarray(most) > 0)
    )
    return end.solution, end.residual


def conjugate_residuals(
    matvec: Callable[[Tree], Tree], b: Tree, tol: Scalar, most: Scalar
) -> tuple[Tree, Array]:
    """Solve a system that need not be symmetric, by products alone. Also returns the relative residual.

    The residual never rises, and falls to 0 if the matrix is I less a contraction.
    """
    parts, join = _as_real(b)
    vector, restore = ravel_pytree(parts)

    def product(v: Array) -> Array:
        return ravel_pytree(_as_real(matvec(join(restore(v))))[0])[0]

    size, ones = tree.greatest(jnp.abs(vector)), jnp.ones_like(vector)
    found, left = refine(
        product, lambda r: r, vector, ones, tol * size * ones, most, _PLAIN_MEMORY, _PLAIN_GAIN
    )
    return join(restore(found)), tree.safe_divide(tree.greatest(jnp.abs(left)), size)


def _as_real(a: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """Each complex leaf as its two parts, and the way back."""

    def joined(model: Array, parts: Tree) -> Array:
        return jax.lax.complex(*parts) if jnp.iscomplexobj(model) else parts

    parts = jax.tree.map(lambda v: (v.real, v.imag) if jnp.iscomplexobj(v) else v, a)
    return parts, lambda parts: jax.tree.map(joined, a, parts)
