"""The matrix A of a loss: dense, sparse or a linear function. Products ask for full precision."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental import sparse

from .._jax.checks import as_floats, shapes
from .._jax.staging import Staged, stage
from .._jax.struct import Struct, static, unwrap, wrap
from .._jax.tree import Tree


class Operator(Struct):
    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError

    def image_shape(self, w: Tree) -> tuple[int, ...]:
        raise NotImplementedError

    def bind(self, w: Tree, name: str) -> "Operator":
        """Check that A applies to w, and stage any Python function."""
        return self

    def apply(self, w: Tree) -> Array:
        raise NotImplementedError

    def adjoint(self, u: Array, w: Tree) -> Tree:
        """The conjugate transpose applied to u, in the shape of w."""
        raise NotImplementedError


class Matrix(Operator):
    """An operator whose columns can be picked out."""

    entries: Array

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def image_shape(self, w: Array) -> tuple[int, ...]:
        return (self.shape[0], *w.shape[1:])

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def bind(self, w: Tree, name: str) -> Operator:
        if not isinstance(w, jax.Array) or w.ndim not in (1, 2) or len(w) != self.shape[1]:
            raise ValueError(f"{name} has shape {self.shape}, which does not fit x of shape {shapes(w)}")
        return self

    def columns(self, index: Array) -> tuple["Matrix", Array]:
        """The columns at distinct indices, and whether they all fitted."""
        raise NotImplementedError


def _product(a: Array, b: Array, axes: tuple[int, int]) -> Array:
    dtype = jnp.result_type(a, b)
    return lax.dot_general(a.astype(dtype), b.astype(dtype), (((axes[0],), (axes[1],)), ((), ())), "highest")


class Dense(Matrix):
    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    def apply(self, w: Array) -> Array:
        return _product(self.entries, w, (1, 0))

    def adjoint(self, u: Array, w: Array) -> Array:
        # Written as u'A: XLA would copy A to form its transpose.
        return jnp.conj(_product(jnp.conj(u), self.entries, (0, 0))).T

    def columns(self, index: Array) -> tuple["Dense", Array]:
        return Dense(jnp.take(self.entries, index, axis=1, mode="clip")), jnp.bool_(True)


class Sparse(Matrix):
    """Coordinate form. Entries may repeat, and those out of range are padding."""

    row: Array
    column: Array
    size: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    @staticmethod
    def _scatter(entries: Array, v: Array, source: Array, target: Array, length: int) -> Array:
        picked = jnp.take(v, source, axis=0, mode="clip")
        return jax.ops.segment_sum(jnp.expand_dims(entries, tuple(range(1, v.ndim))) * picked, target, length)

    def apply(self, w: Array) -> Array:
        return self._scatter(self.entries, w, self.column, self.row, self.size[0])

    def adjoint(self, u: Array, w: Array) -> Array:
        return self._scatter(jnp.conj(self.entries), u, self.row, self.column, self.size[1])

    def columns(self, index: Array) -> tuple["Sparse", Array]:
        """There is room for three times the entries that so many average columns hold."""
        (m, n), stored, k = self.size, self.entries.size, index.size
        room = min(stored, math.ceil(3 * stored * k / n))
        renamed = jnp.take(
            jnp.full(n, k, jnp.int32).at[index].set(jnp.arange(k, dtype=jnp.int32)), self.column, fill_value=k
        )
        slot = jnp.cumsum(renamed < k, dtype=jnp.int32)
        source = jnp.searchsorted(slot, jnp.arange(1, room + 1, dtype=jnp.int32))
        entries, row, column = (jnp.take(a, source, fill_value=0) for a in (self.entries, self.row, renamed))
        return Sparse(entries, row, column, (m, k)), slot[-1] <= room


def _call_linear(function: Any, w: Tree) -> Array:
    return jnp.asarray(unwrap(function)(unwrap(w)))


class Function(Operator):
    function: Any

    @property
    def dtype(self) -> np.dtype:
        return self.function.output.dtype

    def image_shape(self, w: Tree) -> tuple[int, ...]:
        return self.function.output.shape

    def bind(self, w: Tree, name: str) -> Operator:
        return self if isinstance(self.function, Staged) else Function(stage(_call_linear, self.function, w))

    def apply(self, w: Tree) -> Array:
        return self.function(w)

    def adjoint(self, u: Array, w: Tree) -> Tree:
        # XLA removes the unused forward pass that vjp traces.
        image, pull_back = jax.vjp(self.function, w)
        u = jnp.conj(u) if jnp.iscomplexobj(image) else jnp.real(u)
        return jax.tree.map(jnp.conj, pull_back(u.astype(image.dtype))[0])


def on_device(value: Any, name: str) -> Array:
    array = jnp.asarray(as_floats(value, name))
    return array.astype(jnp.float32) if jnp.finfo(array.dtype).bits < 32 else array


def as_operator(A: Any, name: str) -> Operator:
    if isinstance(A, sparse.BCSR):
        A = A.to_bcoo()
    is_sparse = isinstance(A, sparse.BCOO) or scipy.sparse.issparse(A)
    if not is_sparse and callable(A):
        return Function(wrap(A))
    if not is_sparse:
        A = on_device(A, name)
    if A.ndim != 2:
        raise ValueError(f"{name} must be a matrix or a linear function; got shape {A.shape}")
    if not is_sparse:
        return Dense(A)
    if isinstance(A, sparse.BCOO):
        if A.n_batch or A.n_dense:
            A = sparse.bcoo_update_layout(A, n_batch=0, n_dense=0)
        entries, (row, column) = A.data, A.indices.T
        entries = jnp.where((row < A.shape[0]) & (column < A.shape[1]), entries, 0)
    else:
        A = A.tocoo()
        entries, row, column = A.data, A.row, A.col
    row, column = (jnp.asarray(index.astype(np.int32)) for index in (row, column))
    return Sparse(on_device(entries, name), row, column, tuple(A.shape))
