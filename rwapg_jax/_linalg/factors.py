"""Factors of Newton's system with rows,

    (H + diag(d)) dx + K'dy = a,    K dx - dy / D = c,

where a row with D = 0 has dy = 0. If H is not convex enough, d is raised by multiples of `scale` until it is.
"""

import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.host import on_host
from .._jax.loops import while_loop
from .entries import Entries, Full, Triplets

# From a and c to dx, dy, and the multiple of `scale` that was added.
Solver = Callable[[Array, Array], tuple[Array, Array, Array]]

# The first few mend rounding. The last exceeds any negative curvature, if `scale` bounds H's rows.
_SHIFTS = np.array([0, 0, 1e-6, 1e-4, 1e-2, 0.03, 0.1, 0.3, 1.01])
_ROUNDINGS = np.array([2, *[32] * 8])  # of the diagonal, which are added beside each


def cholesky_solver(matrix: Array, d: Array, scale: Array) -> tuple[Callable[[Array], Array], Array]:
    """Solves with matrix + diag(d + shift scale), and that shift."""
    eye = np.arange(len(matrix))[:, None] == jnp.arange(len(matrix))[None]
    rounding = float(jnp.finfo(matrix.dtype).eps) * jnp.abs(jnp.diagonal(matrix) + d)
    shifts, roundings = (jnp.asarray(table, matrix.dtype) for table in (_SHIFTS, _ROUNDINGS))

    def factorise(k: Array | int) -> Array:
        added = d + roundings[k] * rounding + shifts[k] * scale
        # LAPACK keeps columns together, so it reads the transpose without a copy.
        return lax.linalg.cholesky(jnp.where(eye, matrix + added[None], matrix).T, symmetrize_input=False)

    def fails(carry: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(carry[0][-1, -1]) & (carry[1] < len(_SHIFTS) - 1)

    factor, tries = while_loop(
        fails, lambda old: (factorise(old[1] + 1), old[1] + 1), (factorise(0), jnp.int32(0))
    )

    def solve(b: Array) -> Array:
        half = lax.linalg.triangular_solve(factor, b[:, None], left_side=True, lower=True)
        return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)[:, 0]

    return solve, shifts[tries]


def _dense(H: Full, K: Full, d: Array, D: Array, scale: Array) -> Solver:
    """The normal equations."""
    gram = jnp.matmul(K.values.T * D[None], K.values, precision="highest")
    inverse, shift = cholesky_solver(H.values + gram, d, scale)

    def solve(a: Array, c: Array) -> tuple[Array, Array, Array]:
        dx = inverse(a + K.transposed_times(D * c))
        return dx, D * (K.times(dx) - c), shift

    return solve


def _same(arrays: Any, others: Any) -> bool:
    return others is not None and all(map(np.array_equal, arrays, others))


class _QuasiDefinite:
    """The whole system in float64, by QDLDL. The order for the last pattern and the factor of the last values
    are kept, and used again only for equal ones."""

    lock = threading.Lock()
    key: Any = None
    pattern: Any = None
    values: Any = None

    def _analyse(self, pattern: Any, n: int, m: int) -> None:
        H_row, H_column, K_row, K_column = (index.astype(np.int64) for index in pattern)
        self.upper, diagonal = H_row <= H_column, np.arange(n + m)
        rows = np.r_[H_row[self.upper], K_column, diagonal]
        columns = np.r_[H_column[self.upper], n + K_row, diagonal]
        keys, self.places = np.unique(columns * (n + m) + rows, return_inverse=True)
        self.indices = keys % (n + m), np.searchsorted(keys, np.arange(n + m + 1) * (n + m))
        self.solver: Any = None

    def _factorise(self, H: Any, K: Any, d: Any, D: Any, scale: Any) -> None:
        import qdldl
        from scipy.sparse import csc_matrix

        (H_row, H_column, K_row, _), n = self.pattern, len(d)
        self.root = np.sqrt(D, dtype=float)
        dominant = np.all(np.bincount(H_row, np.where(H_row == H_column, H, -np.abs(H)), n) >= 0)
        for self.shift in _SHIFTS[1:]:  # noqa: B020
            parts = H[self.upper], K * self.root[K_row], d + self.shift * scale, -np.ones(len(D))
            matrix = csc_matrix((np.bincount(self.places, np.concatenate(parts)), *self.indices))
            try:
                if self.solver is None:
                    self.solver = qdldl.Solver(matrix, upper=True)
                else:
                    self.solver.update(matrix, upper=True)
            except (RuntimeError, ValueError):  # a zero pivot
                self.solver = None
            if self.solver is not None and (dominant or np.sum(self.solver.factors()[1] > 0) >= n):
                return

    def solve(self, pattern: Any, values: Any, a: Any, c: Any) -> np.ndarray:
        pattern, n = (*pattern, np.array([len(a), len(c)])), len(a)
        with self.lock, np.errstate(all="ignore"):
            if not _same(pattern, self.key):
                self.key = self.values = None
                self._analyse(pattern[:4], n, len(c))
                self.key = [index.copy() for index in pattern]
                self.pattern = self.key[:4]
            if not _same(values, self.values):
                self.values = None
                self._factorise(*values)
                self.values = [array.copy() for array in values]
            if self.solver is None:
                return np.full(n + len(c) + 1, np.nan, a.dtype)
            found = self.solver.solve(np.concatenate([a, self.root * c]))
            return np.concatenate([found[:n], self.root * found[n:], [self.shift]]).astype(a.dtype)


_last = _QuasiDefinite()


def _sparse(H: Triplets, K: Triplets, d: Array, D: Array, scale: Array) -> Solver:
    pattern, values = (H.row, H.column, K.row, K.column), (H.values, K.values, d, D, scale)

    def solve(a: Array, c: Array) -> tuple[Array, Array, Array]:
        found = on_host(
            _last.solve, jax.ShapeDtypeStruct((len(a) + len(c) + 1,), a.dtype), pattern, values, a, c
        )
        return found[: len(a)], found[len(a) : -1], found[-1]

    return solve


def factorise(H: Entries, K: Entries, d: Array, D: Array, scale: Array) -> Solver:
    by: Any = _dense if isinstance(K, Full) else _sparse
    return by(H, K, d, D, scale)
