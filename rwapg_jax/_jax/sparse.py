"""Sparse storage that suits XLA: each column's entries in chunks of a fixed length.

A scatter costs XLA over twice what a gather does. Summing within a chunk first leaves the transposed product
a quarter of the scatters, and a column is picked out through its offset, without a pass over the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .struct import is_concrete

CHUNK = 4  # Longer chunks are hardly quicker, and pad short columns more.
MOST_WORK = 2e10  # multiplications in a sparse factorisation: some seconds, and less under a better order

_TRUSTED: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _gather(v: Array, index: Array) -> Array:
    return v.at[index].get(**_TRUSTED)


class Chunks(NamedTuple):
    """Entries may repeat. Padding is a zero in range."""

    entries: Array  # (CHUNK, chunks)
    row: Array  # (CHUNK, chunks)
    column: Array  # (chunks,)
    offsets: Array  # column j has the chunks from offsets[j] up to offsets[j + 1]

    @property
    def lengths(self) -> Array:
        """The chunks in each column."""
        return self.offsets[1:] - self.offsets[:-1]

    def mapped(self, function: Callable[[Array], Array]) -> "Chunks":
        return self._replace(entries=function(self.entries))

    def _entries_for(self, v: Array) -> Array:
        return self.entries[(...,) + (None,) * (v.ndim - 1)]

    def add_product(self, total: Array, w: Array) -> Array:
        terms = self._entries_for(w) * _gather(w, self.column)[None]
        return total.at[self.row.ravel()].add(terms.reshape(-1, *w.shape[1:]), **_TRUSTED)

    def add_transposed_product(self, total: Array, u: Array) -> Array:
        entries = self._entries_for(u)
        sums: Any = sum(entries[k] * _gather(u, self.row[k]) for k in range(CHUNK))
        return total.at[self.column].add(sums, **_TRUSTED)

    def columns(self, index: Array, wanted: Array, room: int) -> "Chunks":
        offsets = jnp.pad(jnp.cumsum(jnp.where(wanted, self.lengths[index], 0), dtype=np.int32), (1, 0))
        starts = jnp.zeros(room, np.int32).at[offsets[1:-1]].add(1, mode="drop")
        column, slot = jnp.cumsum(starts, dtype=np.int32), jnp.arange(room, dtype=np.int32)
        filled = slot < offsets[-1]
        source = jnp.where(filled, slot + _gather(self.offsets[index] - offsets[:-1], column), slot)
        entries, row = (jnp.take(a, source, axis=1, mode="clip") for a in (self.entries, self.row))
        return Chunks(jnp.where(filled[None], entries, 0), row, column, offsets)


def chunked(entries: Any, row: Any, column: Any, columns: int) -> Chunks:
    """The number of chunks depends on the shape and the number of entries alone, so nothing recompiles."""
    stored = len(entries)
    room = max((stored + (CHUNK - 1) * min(columns, stored)) // CHUNK, 1)
    if not stored:
        entries, row, column, stored = np.zeros(1, entries.dtype), np.zeros(1, int), np.zeros(1, int), 1
    xp: Any = np if is_concrete((row, column)) else jnp
    row, column = xp.asarray(row), xp.asarray(column)
    order = xp.argsort(column, stable=True)
    firsts = xp.searchsorted(column[order], xp.arange(columns + 1))
    offsets = xp.pad(xp.cumsum(-((firsts[:-1] - firsts[1:]) // CHUNK)), (1, 0))
    owner = xp.minimum(xp.searchsorted(offsets, xp.arange(room), side="right") - 1, columns - 1)
    place = (firsts[owner] + CHUNK * (xp.arange(room) - offsets[owner]))[None] + xp.arange(CHUNK)[:, None]
    # Padding is spread over the rows, because scattering to one row again and again is slow.
    source, real = order[place % stored], place < firsts[owner + 1][None]
    if xp is np and is_concrete(entries):
        entries = np.where(real, np.asarray(entries)[source], 0)
    else:
        entries = jnp.where(real, jnp.asarray(entries)[source], 0)
    return Chunks(entries, *(index.astype(np.int32) for index in (row[source], owner, offsets)))


def fills_in(row: Any, column: Any, shape: tuple[int, int]) -> bool:
    """Whether factorising a system that holds this matrix could take more than `MOST_WORK`."""
    if min(shape) ** 3 / 3 <= MOST_WORK:
        return False
    return not is_concrete((row, column)) or factor_work(row, column, shape) > MOST_WORK


def factor_work(row: Any, column: Any, shape: tuple[int, int]) -> float:
    """A bound on the multiplications in such a factorisation: that of the envelope under Cuthill and McKee's
    order, with the dense rows and columns left to the last."""
    from scipy.sparse import coo_array, csgraph

    size, ends = sum(shape), np.stack([np.asarray(row), np.asarray(column) + shape[0]])
    dense = np.bincount(ends.ravel(), minlength=size) > 10 * size**0.5  # as in the ordering AMD
    ends = ends[:, ~dense[ends].any(axis=0)]
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size)).tocsr()
    first, last = np.sort(np.argsort(csgraph.reverse_cuthill_mckee(graph))[ends], axis=0)
    widths = np.zeros(size, int)
    np.maximum.at(widths, last, last - first)
    return min(float(np.sum((widths + float(dense.sum())) ** 2)), min(shape) ** 3 / 3 + len(row))
