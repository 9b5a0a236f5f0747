"""The largest entries of a vector, found without a sort: XLA's is slow on a CPU, and slow to compile."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .loops import while_loop
from .scalars import dots


def _ordered_bits(values: Array) -> Array:
    """Integers in the order of the floats."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), np.dtype(f"int{8 * values.dtype.itemsize}"))
    return jnp.where(bits < 0, -(bits & np.iinfo(bits.dtype).max), bits)


def _bisect(keys: Array, excess: Callable[[Array], Array]) -> Array:
    """An integer t for which `excess(keys >= t)` is 0, or else the last for which it is positive."""

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = carry
        middle = (low | high) - ((low ^ high) >> 1)  # the mean, rounded up, without overflow
        over = excess(keys >= middle)
        return jnp.where(over >= 0, middle, low), jnp.where(
            over > 0, high, jnp.where(over == 0, middle, middle - 1)
        )

    return while_loop(lambda carry: carry[0] < carry[1], halve, (jnp.min(keys), jnp.max(keys)))[0]


def best_within(scores: Array, costs: Array, most: Array, budget: Array) -> Array:
    """Marks the highest scores, up to `most` of them and a total cost of `budget`. It may leave 3% unused."""
    keys = _ordered_bits(scores.astype(np.float32))

    def excess(marked: Array) -> Array:
        totals = dots(count=(marked, marked.astype(np.float32)), cost=(marked, costs.astype(np.float32)))
        load = jnp.maximum(totals.count / most, totals.cost / budget)
        return jnp.where(load > 1, 1, jnp.where(load < 0.97, -1, 0))

    threshold = _bisect(keys, excess)
    return keys >= threshold + (excess(keys >= threshold) > 0)


def largest(sizes: Array, k: int | Array) -> Array:
    """Marks the k largest entries. Among equals, the earlier entry wins."""
    if not sizes.size or (isinstance(k, int) and not 0 < k < sizes.size):
        return jnp.full(sizes.shape, k > 0)
    keys = _ordered_bits(sizes)
    threshold = _bisect(keys, lambda marked: jnp.sum(marked, dtype=np.int32) - k)

    def earliest_ties() -> Array:
        above, tied = keys > threshold, keys == threshold
        return above | (tied & (jnp.cumsum(tied, dtype=np.int32) <= k - jnp.sum(above, dtype=np.int32)))

    return lax.cond(jnp.sum(keys >= threshold) == k, lambda: keys >= threshold, earliest_ties)
