"""Rows of weight 0 that bring a loss to a size that has been compiled already."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.matrices import Dense, Sparse
from .._jax.sparse import Chunks
from .._jax.struct import is_concrete
from ._linear import LinearLoss

# A new size leaves this much room to grow. An earlier one is used again if at most this much of it is wasted.
_HEADROOM, _WASTE = (1.1, 16), (1.6, 64)
_sizes: dict[str, list[int]] = {}


def room_for(count: int, kind: str) -> int:
    known = _sizes.setdefault(kind, [])
    fits = [size for size in known if count <= size <= _WASTE[0] * count + _WASTE[1]]
    if not fits:
        known.append(int(_HEADROOM[0] * count) + _HEADROOM[1])
    return fits[0] if fits else known[-1]


def _extended(array: Any, size: int, axis: int = 0, mode: Any = "edge") -> Any:
    array = np.asarray(array)
    return jax.device_put(
        np.pad(array, [(0, (size - array.shape[axis]) * (k == axis)) for k in range(array.ndim)], mode)
    )


def _is_spread(loss: LinearLoss) -> bool:
    return any(isinstance(v, jax.Array) and len(v.devices()) > 1 for v in jax.tree.leaves(loss))


def padded(loss: LinearLoss) -> LinearLoss:
    """It always has weights. Traced or sharded data, and an A that is a function, keep their rows."""
    A, count = loss.A, len(loss.target)
    ones = np.ones(
        count,
        jnp.finfo(
            getattr(A, "dtype", loss.target.dtype) if isinstance(A, Dense | Sparse) else loss.target.dtype
        ).dtype,
    )
    loss = loss.replace(weight=ones if loss.weight is None else loss.weight)
    if not (isinstance(A, Dense | Sparse) and is_concrete(loss)) or _is_spread(loss):
        return loss
    rows = room_for(count, "rows")
    if isinstance(A, Dense):
        A = Dense(_extended(A.entries, rows))
    else:
        chunks, room = A.chunks, room_for(len(A.chunks.column), "chunks")
        stored = (
            _extended(chunks.entries, room, 1, "constant"),
            _extended(chunks.row, room, 1, "wrap"),
            _extended(chunks.column, room),
        )
        A = A.replace(chunks=Chunks(*stored, chunks.offsets), size=(rows, A.shape[1]))
    return loss.with_rows(rows).replace(
        A=A,
        target=_extended(loss.target, rows),
        weight=_extended(loss.weight, rows, mode="constant"),
        offset=loss.offset if not getattr(loss.offset, "ndim", 0) else _extended(loss.offset, rows),
    )
