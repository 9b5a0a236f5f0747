"""Euclidean norms under a step for each entry.

Their proxes lose the closed form, and come from the root of a secular equation, as a trust-region step does.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from ._base import magnitude

_MAX_PASSES = 60


def _sums(values: Array, labels: Array | None, count: int) -> Array:
    return jnp.sum(values)[None] if labels is None else jax.ops.segment_sum(values, labels, count)


def _of_entry(values: Array, labels: Array | None) -> Array:
    return values[0] if labels is None else values[labels]


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def secular_root(a: Array, b: Array, labels: Array | None, count: int) -> Array:
    """For each group, the least s >= 0 with sum((a / (s + b))^2) <= 1. Both a and b are non-negative.

    Newton's method on the inverse root of that sum rises to it monotonically (More and Sorensen, 1983),
    and takes one pass where b is constant in the group.
    """
    tolerance = float(jnp.finfo(a.dtype).eps) ** 0.6  # The pass after this change is exact to rounding.

    def refine(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, _, passes = carry
        bottom = _of_entry(s, labels) + b
        square = tree.safe_divide(a, bottom) ** 2
        total, slope = _sums(square, labels, count), _sums(tree.safe_divide(square, bottom), labels, count)
        rise = jnp.maximum(tree.safe_divide(total * (jnp.sqrt(total) - 1), slope), 0)
        return s + rise, jnp.any(jnp.sqrt(total) - 1 > tolerance), passes + 1

    # No single ratio may exceed 1. Starting there also keeps the squares in range.
    floor = jnp.max(a - b)[None] if labels is None else jax.ops.segment_max(a - b, labels, count)
    start = jnp.maximum(floor, 0), jnp.bool_(True), jnp.int32(0)
    return while_loop(lambda carry: carry[1] & (carry[2] < _MAX_PASSES), refine, start)[0]


@secular_root.defjvp
def _secular_root_jvp(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, b, labels), (da, db, _) = primals, tangents
    s = secular_root(a, b, labels, count)
    bottom = _of_entry(s, labels) + b
    ratio, inverse = tree.safe_divide(a, bottom), tree.safe_divide(1, bottom)
    pushed = _sums(ratio * inverse * (da - ratio * db), labels, count)
    return s, pushed * jnp.where(s > 0, tree.safe_divide(1, _sums(ratio**2 * inverse, labels, count)), 0)


def shrink_groups(v: Array, threshold: Array, labels: Array | None, count: int) -> Array:
    """The prox of a sum of group norms, where `threshold` is each entry's step times its group's weight."""
    threshold = jnp.minimum(threshold, float(jnp.finfo(threshold.dtype).max) / 4)
    size = _of_entry(secular_root(magnitude(v), threshold, labels, count), labels)
    return v * tree.safe_divide(size, size + threshold, 1)
