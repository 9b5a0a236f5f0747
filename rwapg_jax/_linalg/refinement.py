"""Iterative refinement: correct a solution by an approximate solve with its residual, again and again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import dots, ratios
from .._jax.tree import Scalar, Tree

Map = Callable[[Tree], Tree]

_MEMORY = 4  # directions
# A step that takes less of the residual's square is fitting what a singular system cannot, and is not taken.
_LEAST_GAIN = 0.01
# With no factor, each step gains far less, and more directions are worth keeping.
_PLAIN_MEMORY, _PLAIN_GAIN = 12, 1e-6


class Refinement(NamedTuple):
    solution: Tree
    residual: Tree
    solves: Array
    going: Array
    notes: Any  # what the caller keeps from one correction to the next


def refine(
    correct: Callable[[Refinement], Refinement], b: Tree, most: Scalar, due: Scalar = True, notes: Any = None
) -> Refinement:
    """From 0, until a correction says that it is no longer `going`, or after at `most` so many."""

    def step(old: Refinement) -> Refinement:
        new = correct(old)
        return new._replace(solves=old.solves + 1, going=new.going & (old.solves + 1 < most))

    start = Refinement(tree.zeros_like(b), b, jnp.int32(0), due & (jnp.asarray(most) > 0), notes)
    return while_loop(lambda now: now.going, step, start)


def corrected(old: Refinement, change: Tree, matvec: Map, b: Tree) -> Refinement:
    """Add the change, and take the true residual."""
    solution = tree.add(old.solution, 1, change)
    return old._replace(solution=solution, residual=tree.sub(b, matvec(solution)))


def accelerated(
    matvec: Map,
    solve: Map,
    b: Array,
    weights: Array,
    allowed: Array,
    most: Scalar,
    memory: int = _MEMORY,
    least_gain: float = _LEAST_GAIN,
) -> tuple[Array, Array]:
    """A solution and its residual, by conjugate residuals (Eisenstat, Elman and Schultz, 1983).

    A regularised factor is a poor inverse along a few weak directions, where plain refinement crawls. Each of
    those costs this about one more solve.

    Args:
        solve: about the inverse of `matvec`.
        weights: bring the entries of a residual to one unit.
        allowed: the residual that will do, entry by entry.
    """
    unit = tree.greatest(jnp.abs(weights * b))
    weights = weights / jnp.where(unit > 0, unit, 1)

    def correct(old: Refinement) -> Refinement:
        directions, images = old.notes  # The images are orthonormal.
        direction, left = solve(old.residual), weights * old.residual
        image = weights * matvec(direction)
        for k, overlap in enumerate(tree.dots(*((earlier, image) for earlier in images))):
            direction, image = direction - overlap * directions[k], image - overlap * images[k]
        sums = dots(image=(image, image), along=(image, left), left=(left, left))
        size = jnp.sqrt(sums.image)
        over_size = ratios(unit=(1, size), length=(sums.along, size))
        direction, image, length = over_size.unit * direction, over_size.unit * image, over_size.length
        gains = length**2 > least_gain * sums.left
        residual = jnp.where(gains, old.residual - length * image / weights, old.residual)
        return old._replace(
            solution=jnp.where(gains, old.solution + length * direction, old.solution),
            residual=residual,
            going=gains & (tree.greatest(jnp.abs(residual) - allowed) > 0),
            notes=([direction, *directions[:-1]], [image, *images[:-1]]),
        )

    blank = [jnp.zeros_like(b)] * memory
    return refine(correct, b, most, notes=(blank, blank))[:2]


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
    found, left = accelerated(
        product, lambda r: r, vector, ones, tol * size * ones, most, _PLAIN_MEMORY, _PLAIN_GAIN
    )
    return join(restore(found)), tree.safe_divide(tree.greatest(jnp.abs(left)), size)


def _as_real(a: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """Each complex leaf as its two parts, and the way back."""

    def joined(model: Array, parts: Tree) -> Array:
        return jax.lax.complex(*parts) if jnp.iscomplexobj(model) else parts

    parts = jax.tree.map(lambda v: (v.real, v.imag) if jnp.iscomplexobj(v) else v, a)
    return parts, lambda parts: jax.tree.map(joined, a, parts)
