"""Cut a matrix down to a working set."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...._jax.loops import while_loop
from ...._jax.matrices import Dense, Matrix, Sparse
from ...._jax.selection import best_within
from ...._jax.sharding import varying, varying_axes
from ...._jax.sparse import Chunks
from .pivot import strongest

BLOCK = 4096  # chunks. A block takes about ten times as long as a turn of the loop over them.
# Beyond the support, a sparse working set takes as many columns again, half as many entries, and this share
# of A.
_MARGIN = 0.01
_NEAR_VIOLATORS = 8


class Tier(NamedTuple):
    columns: int
    chunks: int = 0  # of a sparse matrix
    pivots: bool = False


class PartlyFilled(Sparse):
    """A product stops where the stored entries do, so it costs the same in a tier of any size."""

    def _sum_over_blocks(
        self, add: Callable[[Chunks, Array], Array], shape: tuple[int, ...], v: Array
    ) -> Array:
        chunks, size = self.chunks, min(BLOCK, len(self.chunks.column))

        def turn(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            first, total = carry
            parts = (
                lax.dynamic_slice_in_dim(a, first, size, a.ndim - 1, allow_negative_indices=False)
                for a in chunks[:3]
            )
            return first + size, add(Chunks(*parts, chunks.offsets), total)  # type: ignore[call-arg]

        zeros = jnp.zeros((*shape, *v.shape[1:]), jnp.result_type(self.dtype, v))
        start = varying((jnp.int32(0), zeros), varying_axes((chunks, v)))
        return while_loop(lambda carry: carry[0] < chunks.offsets[-1], turn, start)[1]

    def apply(self, w: Array) -> Array:
        return self._sum_over_blocks(lambda block, total: block.add_product(total, w), self.size[:1], w)

    def adjoint(self, u: Array, w: Array) -> Array:
        def add(block: Chunks, total: Array) -> Array:
            return block.mapped(jnp.conj).add_transposed_product(total, u)

        return self._sum_over_blocks(add, self.size[1:], u)


def taken(values: Array, index: Array, otherwise: float) -> Array:
    return jnp.take(values, index, axis=0, fill_value=otherwise)


def best_columns(A: Matrix, scores: Array, tier: Tier) -> tuple[Matrix, Array]:
    """The chosen columns, and their places. A place past the end is an empty column."""
    if isinstance(A, Dense):
        index = strongest(scores, tier.columns)
        return A.columns(index), index
    assert isinstance(A, Sparse)
    (m, n), lengths, support = A.shape, A.chunks.lengths, scores == np.inf
    spare = max(_MARGIN * len(A.chunks.column), m / 2)
    count, violators = jnp.sum(support), jnp.sum((scores > 0) & ~support)
    more = jnp.minimum(count + _MARGIN * n, 2 * violators) + _NEAR_VIOLATORS
    most = jnp.minimum(count + more, tier.columns)
    chosen = best_within(
        scores, lengths, most, jnp.minimum(1.5 * jnp.sum(support * lengths) + spare, tier.chunks)
    )
    slots = jnp.where(chosen, jnp.cumsum(chosen, dtype=np.int32) - 1, tier.columns)
    index = jnp.full(tier.columns, n, np.int32).at[slots].set(jnp.arange(n, dtype=np.int32), mode="drop")
    return PartlyFilled(A.chunks.columns(index, index < n, tier.chunks), (m, tier.columns)), index
