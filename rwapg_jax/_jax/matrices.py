"""Linear maps: dense, sparse or a function. Products ask for full precision."""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .checks import as_floats, on_device, shapes
from .compiling import own_rules
from .precision import precisely
from .sharding import varying, varying_axes
from .sparse import Chunks, chunked, fills_in
from .staging import Staged, stage
from .struct import Struct, static, unwrap, wrap
from .tree import Tree

# XLA sums a large matrix down its columns at a fortieth of the speed of a product, so from this many entries
# on, `_ROWS_AT_ONCE` rows are first added entry by entry.
_LARGE = 2**18
_ROWS_AT_ONCE = 16


class Operator(Struct):
    fills = False  # whether it is sparse, and a factor of a system that holds it was found not to be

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
    """An operator whose columns can be measured."""

    def image_shape(self, w: Array) -> tuple[int, ...]:
        return (self.shape[0], *w.shape[1:])

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def bind(self, w: Tree, name: str) -> Operator:
        if not isinstance(w, jax.Array) or w.ndim not in (1, 2) or len(w) != self.shape[1]:
            raise ValueError(f"{name} has shape {self.shape}, which does not fit x of shape {shapes(w)}")
        return self

    def column_squares(self, weights: Array) -> Array:
        """sum(weights[i] |A[i, j]|^2) over i."""
        raise NotImplementedError


def _product(a: Array, b: Array, axes: tuple[int, int]) -> Array:
    dtype = jnp.result_type(a, b)
    product = functools.partial(lax.dot_general, dimension_numbers=(((axes[0],), (axes[1],)), ((), ())))
    return precisely(product, a.astype(dtype), b.astype(dtype))


def _square(a: Array) -> Array:
    return jnp.real(jnp.conj(a) * a)


class Dense(Matrix):
    entries: Array

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    def apply(self, w: Array) -> Array:
        return _product(self.entries, w, (1, 0))

    def adjoint(self, u: Array, w: Array) -> Array:
        # Written as u'A: XLA would copy A to form its transpose.
        return jnp.conj(_product(jnp.conj(u), self.entries, (0, 0))).T

    def column_squares(self, weights: Array) -> Array:
        def terms(*rows: int) -> Array:
            return weights[slice(*rows), None] * _square(self.entries[slice(*rows)])

        m = len(weights)
        whole = m - m % _ROWS_AT_ONCE if self.entries.size >= _LARGE else 0
        rest = jnp.sum(terms(whole, m), axis=0)
        if not whole:
            return rest
        folded: Any = sum(terms(first, whole, _ROWS_AT_ONCE) for first in range(_ROWS_AT_ONCE))
        return rest + _product(jnp.ones(len(folded), folded.dtype), folded, (0, 0))

    def columns(self, index: Array) -> "Dense":
        return Dense(jnp.take(self.entries, index, axis=1, mode="clip"))


class Sparse(Matrix):
    chunks: Chunks
    size: tuple[int, int] = static()
    fills: bool = static(default=False)

    @property
    def dtype(self) -> np.dtype:
        return self.chunks.entries.dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size

    def _zeros(self, axis: int, v: Array) -> Array:
        return jnp.zeros((self.size[axis], *v.shape[1:]), jnp.result_type(self.dtype, v))

    def apply(self, w: Array) -> Array:
        return self.chunks.add_product(self._zeros(0, w), w)

    def adjoint(self, u: Array, w: Array) -> Array:
        # Without the barrier, XLA would work out an entry of u again each time that it is gathered.
        return self.chunks.mapped(jnp.conj).add_transposed_product(
            self._zeros(1, u), lax.optimization_barrier(u)
        )

    def column_squares(self, weights: Array) -> Array:
        return self.replace(chunks=self.chunks.mapped(_square)).adjoint(weights, weights)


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
        return adjoint(self.function, u, w)


def adjoint(function: Any, u: Tree, w: Tree) -> Tree:
    """The conjugate transpose of a linear function of trees like w, applied to u."""

    def cotangent(u: Array, image: Array) -> Array:
        u = (jnp.conj(u) if jnp.iscomplexobj(image) else jnp.real(u)).astype(image.dtype)
        return varying(u, varying_axes(image))

    image, pull_back = jax.vjp(function, w)  # XLA removes the unused forward pass.
    return jax.tree.map(jnp.conj, pull_back(jax.tree.map(cotangent, u, image))[0])


def _is_a(value: Any, module: str, *names: str) -> bool:
    """`isinstance` that imports nothing: no value has a type from a module that is not loaded."""
    return module in sys.modules and isinstance(value, tuple(getattr(sys.modules[module], n) for n in names))


def coordinates(A: Any, name: str) -> tuple[Any, Any, Any] | None:
    """The entries, rows and columns of a SciPy or JAX sparse matrix; `None` for anything else."""
    is_jax = _is_a(A, "jax.experimental.sparse", "BCOO", "BCSR")
    if not (is_jax or _is_a(A, "scipy.sparse", "sparray", "spmatrix")):
        return None
    if A.ndim != 2:
        raise ValueError(f"{name} must be a matrix or a linear function; got shape {A.shape}")
    if not is_jax:
        A = A.tocsc().tocoo()  # In order of column already, which makes the later sort quick.
        return as_floats(A.data, name), A.row, A.col
    A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if A.n_batch or A.n_dense:
        A = A.update_layout(n_batch=0, n_dense=0)
    # As in `todense`, a negative index counts from the end, and one out of range marks padding.
    row, column = (
        jnp.where(i < 0, i + n, i) for i, n in zip(A.indices.T.astype(np.int32), A.shape, strict=True)
    )
    inside = (row >= 0) & (row < A.shape[0]) & (column >= 0) & (column < A.shape[1])
    return as_floats(jnp.where(inside, A.data, 0), name), row * inside, column * inside


def sparse_matrix(
    entries: Any, row: Any, column: Any, shape: tuple[int, int], name: str, factorised: bool = False
) -> Sparse:
    chunks = chunked(entries, row, column, shape[1])
    fills = factorised and fills_in(row, column, shape)
    return Sparse(jax.device_put(chunks._replace(entries=on_device(chunks.entries, name))), shape, fills)


@own_rules()
def as_operator(A: Any, name: str, factorised: bool = False) -> Any:
    """If A may be `factorised`, a sparse one is asked whether that would fill it."""
    if _is_a(A, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(
            f"{name} is a SciPy LinearOperator, which JAX cannot trace. Pass a JAX function or a matrix."
        )
    if (stored := coordinates(A, name)) is not None:
        return sparse_matrix(*stored, tuple(A.shape), name, factorised)
    if callable(A):
        return Function(wrap(A))
    A = on_device(A, name)
    if A.ndim != 2:
        raise ValueError(f"{name} must be a matrix or a linear function; got shape {A.shape}")
    return Dense(A)
