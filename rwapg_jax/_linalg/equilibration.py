"""Diagonal scales that make the rows and columns of a matrix about equally long."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.tree import Scalar, Tree

PROBES = 8  # products in `row_maxima`. Up to this many variables, each has a probe to itself.
# Scales count as even within the noise of the probes. Evening them further would gain under a factor of two.
_EVEN_DEVIATION = 0.6  # the standard deviation of their logarithms
_EVEN_RANGE = 64.0


def is_even(ratios: Tree) -> Array:
    """Whether the positive entries are all about the same."""
    known = jax.tree.map(lambda r: (r > 0).astype(r.dtype), ratios)
    logs = jax.tree.map(lambda r: jnp.log(jnp.where(r > 0, r, 1)), ratios)
    lowered = jax.tree.map(lambda r: jnp.where(r > 0, -r, -np.inf), ratios)
    count, first, second, top, bottom = tree.summary((known, logs, tree.times(logs, logs)), (ratios, lowered))
    return ~(second * count - first**2 > (_EVEN_DEVIATION * count) ** 2) & ~(top > -bottom * _EVEN_RANGE)


def mean(values: Tree, otherwise: Scalar = 0, geometric: bool = False) -> Array:
    """Of the entries that are positive and finite, if there are any."""
    used = jax.tree.map(lambda v: (v > 0) & (v < np.inf), values)
    terms = jax.tree.map(lambda v, on: jnp.where(on, jnp.log(v) if geometric else v, 0), values, used)
    total, count = tree.summary((terms, used))
    return jnp.where(count > 0, jnp.exp(total / count) if geometric else total / count, otherwise)


def or_else(values: Tree, otherwise: Tree) -> Tree:
    """A scale of 0 stands for none."""
    return jax.tree.map(lambda v, other: jnp.where(v > 0, v, other), values, otherwise)


def equilibrate(
    sizes_under: Callable[[Tree], Tree], guess: Tree, most: int, due: Scalar = True
) -> tuple[Tree, Array]:
    """Multiply each scale by the size that it leaves, until those are even. Returns the scales, with 0 for an
    empty row, and the number of sweeps. Unless it is `due`, the guess stands.

    On the largest entries of a symmetric matrix this is Ruiz's (2001) iteration. On the squared lengths of
    the columns, after the rows have been normalised, it is Sinkhorn and Knopp's (1967).
    """

    def sweep(carry: tuple[Array, Array, Tree, Tree]) -> tuple[Array, Array, Tree, Tree]:
        sweeps, _, scales, _ = carry
        sizes = sizes_under(scales)
        found = jax.tree.map(lambda c, size: jnp.where(jnp.isfinite(c * size), c * size, 0), scales, sizes)
        return sweeps + 1, is_even(sizes), or_else(found, scales), found

    start: Any = np.int32(0), ~jnp.asarray(due), guess, guess
    sweeps, *_, found = while_loop(lambda carry: ~carry[1] & (carry[0] < most), sweep, start)
    return found, sweeps


def row_maxima(apply: Callable[[Tree], Tree], x: Tree) -> Tree:
    """About the largest entry in each row of a symmetric operator.

    Each probe holds every eighth variable, with a random sign and size. The diagonal's own size is undone, so
    a diagonal or banded operator is measured exactly.
    """
    count = min(PROBES, tree.size(x))

    def probe(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        # All is derived from k, or XLA would store it for the length of the run.
        k, sizes = carry
        held = jax.tree.map(lambda place: place % count == 0, tree.positions(x, count - k))
        noise = tree.noise(x, k) if count < tree.size(x) else tree.filled(x, 1)

        def entry(leaf: Array, held: Array, z: Array) -> Array:
            phase = 0.6 + 0.8j if jnp.iscomplexobj(leaf) else 1
            return (jnp.where(held, z, 0) * phase).astype(leaf.dtype)

        def larger(size: Array, product: Array, held: Array, z: Array) -> Array:
            return jnp.maximum(size, jnp.abs(product) / jnp.where(held, jnp.abs(z), 1))

        return k + 1, jax.tree.map(larger, sizes, apply(jax.tree.map(entry, x, held, noise)), held, noise)

    start: Any = np.int32(0), jax.tree.map(lambda leaf: 0 * jnp.abs(leaf), x)
    return while_loop(lambda carry: carry[0] < count, probe, start)[1]
