"""Factors of Newton's system with rows,

    (H + diag(d)) dx + K'dy = a,    K dx - dy / D = c,

where a row with D = 0 has dy = 0. If H is not convex enough, d is raised by multiples of `scale` until it is.
"""

import itertools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.host import on_host
from .._jax.loops import once_if, while_loop
from .._jax.sharding import varying, varying_axes
from .entries import Entries, Full, Triplets

# From a and c to dx, dy, and the multiple of `scale` that was added.
Solver = Callable[[Array, Array], tuple[Array, Array, Array]]

# The first few mend rounding. The last exceeds any negative curvature, if `scale` bounds H's rows.
_SHIFTS = np.array([0, 0, 1e-6, 1e-4, 1e-2, 0.03, 0.1, 0.3, 1.01])
_ROUNDINGS = np.array([2, *[32] * 8])  # of the diagonal, which are added beside each
_BY_ELIMINATION = 16  # rows. Up to here a call of LAPACK costs more than the arithmetic that it does.


def _by_lapack(matrix: Array) -> Array:
    # LAPACK keeps columns together, so it reads the transpose without a copy.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _solve_by_lapack(factor: Array, b: Array) -> Array:
    half = lax.linalg.triangular_solve(factor, b[:, None], left_side=True, lower=True)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)[:, 0]


def _by_elimination(matrix: Array) -> Array:
    """The inverse of Cholesky's factor, by Gauss's elimination on the matrix beside an identity. Each column
    of that identity is kept in the place of the one that has just been cleared."""
    place = jnp.arange(len(matrix), dtype=np.uint32)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A step is applied on the next turn, which lets XLA do so in place.
        table, multiples, row = carry
        table = (
            jnp.where((place[None] == k - 1) & (place[:, None] >= k), 0, table)
            - multiples[:, None] * row[None]
        )
        row = lax.dynamic_index_in_dim(table, k, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False)
        return (
            table,
            jnp.where(place > k, row / jnp.where(pivot > 0, pivot, np.nan), 0),
            jnp.where(place == k, 1, row),
        )

    zeros = varying(jnp.zeros_like(matrix[0]), varying_axes(matrix))
    table = lax.fori_loop(np.uint32(0), np.uint32(len(matrix)), eliminate, (matrix, zeros, zeros))[0]
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.rsqrt(jnp.diagonal(table))[:, None] * jnp.where(place[:, None] > place[None], table, eye)


def _solve_by_inverse(inverse: Array, b: Array) -> Array:
    return Full(inverse).transposed_times(Full(inverse).times(b))


def cholesky_solver(matrix: Array, d: Array, scale: Array) -> tuple[Callable[[Array], Array], Array]:
    """Solves with matrix + diag(d + shift scale), and that shift."""
    small = len(matrix) <= _BY_ELIMINATION
    by, solve = (_by_elimination, _solve_by_inverse) if small else (_by_lapack, _solve_by_lapack)
    eye = jnp.arange(len(matrix))[:, None] == jnp.arange(len(matrix))[None]
    shifts, roundings = (jnp.asarray(table, matrix.dtype) for table in (_SHIFTS, _ROUNDINGS))

    def factorise(k: Array) -> Array:
        diagonal = matrix + d[None]
        rounding = roundings[k] * float(jnp.finfo(matrix.dtype).eps) * jnp.abs(diagonal)
        return by(jnp.where(eye, diagonal + rounding + shifts[k] * scale[None], matrix))

    def fails(carry: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(carry[0][-1, -1]) & (carry[1] < len(_SHIFTS) - 1)

    # The loop makes the first try too, so that one factorisation is compiled.
    none_yet = varying(jnp.full_like(matrix, np.nan), varying_axes((matrix, d, scale))), jnp.int32(-1)
    factor, tries = while_loop(fails, lambda old: (factorise(old[1] + 1), old[1] + 1), none_yet)
    return lambda b: solve(factor, b), shifts[tries]


def _dense(H: Full, K: Full, d: Array, D: Array, scale: Array) -> Solver:
    """The normal equations."""
    gram = jnp.matmul(K.values.T * D[None], K.values, precision="highest")
    inverse, shift = cholesky_solver(H.values + gram, d, scale)

    def solve(a: Array, c: Array) -> tuple[Array, Array, Array]:
        dx = inverse(a + K.transposed_times(D * c))
        return dx, D * (K.times(dx) - c), shift

    return solve


class _QuasiDefinite:
    """The whole system in float64, by QDLDL. It keeps the last factor, under a number that no other has had,
    and the ordering of the last pattern."""

    def __init__(self) -> None:
        self.lock, self.numbers, self.number = threading.Lock(), itertools.count(1), 0
        self.pattern: list[np.ndarray] = []

    def _analyse(self, pattern: list[np.ndarray]) -> None:
        H_row, H_column, K_row, K_column, (n, m) = (index.astype(np.int64) for index in pattern)
        self.upper, diagonal = H_row <= H_column, np.arange(n + m)
        rows = np.r_[H_row[self.upper], K_column, diagonal]
        columns = np.r_[H_column[self.upper], n + K_row, diagonal]
        keys, self.places = np.unique(columns * (n + m) + rows, return_inverse=True)
        self.indices = keys % (n + m), np.searchsorted(keys, np.arange(n + m + 1) * (n + m))
        self.solver: Any = None
        self.pattern = [index.copy() for index in pattern]

    def _pivots(self, matrix: Any) -> np.ndarray | None:
        """Factorise, and return the pivots; or `None` if one is 0."""
        import qdldl

        try:
            if self.solver is None:
                self.solver = qdldl.Solver(matrix, upper=True)
            else:
                self.solver.update(matrix, upper=True)
        except (RuntimeError, ValueError):
            return None
        # At a zero pivot `update` raises nothing. It stops, and leaves the rest of the old factor in place.
        pivots = self.solver.factors()[1]
        return pivots if pivots.all() else None

    def _factorise(self, pattern: Any, values: Any) -> None:
        from scipy.sparse import csc_matrix

        (H, K, d, D, scale), self.number = values, 0
        pattern = [*pattern, np.array([len(d), len(D)])]
        if not (self.pattern and all(map(np.array_equal, pattern, self.pattern))):
            self.pattern = []
            self._analyse(pattern)
        self.root = np.sqrt(D, dtype=float)
        for self.shift in _SHIFTS[1:]:  # noqa: B020
            parts = H[self.upper], K * self.root[pattern[2]], d + self.shift * scale, -np.ones(len(D))
            pivots = self._pivots(
                csc_matrix((np.bincount(self.places, np.concatenate(parts)), *self.indices))
            )
            self.singular = pivots is None
            if pivots is not None and (np.sum(pivots > 0) >= len(d) or _is_dominant(H, *pattern[:2])):
                break
        self.number = next(self.numbers) % 2**31

    def _solve(self, a: Any, c: Any) -> np.ndarray:
        if self.singular:
            return np.full(len(a) + len(c) + 1, np.nan, a.dtype)
        found = self.solver.solve(np.concatenate([a, self.root * c]))
        return np.concatenate([found[: len(a)], self.root * found[len(a) :], [self.shift]]).astype(a.dtype)

    def factorise(self, pattern: Any, values: Any) -> np.ndarray:
        with self.lock, np.errstate(all="ignore"):
            self._factorise(pattern, values)
            return np.array(self.number, np.int32)

    def solve_if_kept(self, number: Any, a: Any, c: Any) -> tuple[np.ndarray, np.int32]:
        """The solution, and whether another solve has replaced the factor meanwhile, so that it is void."""
        with self.lock, np.errstate(all="ignore"):
            lost = number != self.number
            return np.zeros(len(a) + len(c) + 1, a.dtype) if lost else self._solve(a, c), np.int32(lost)

    def solve_afresh(self, pattern: Any, values: Any, a: Any, c: Any) -> np.ndarray:
        with self.lock, np.errstate(all="ignore"):
            self._factorise(pattern, values)
            return self._solve(a, c)


def _is_dominant(H: np.ndarray, row: np.ndarray, column: np.ndarray) -> bool:
    """A diagonally dominant H is convex, whatever signs rounding gives the pivots."""
    return bool(np.all(np.bincount(row, np.where(row == column, H, -np.abs(H))) >= 0))


_last = _QuasiDefinite()


def _sparse(H: Triplets, K: Triplets, d: Array, D: Array, scale: Array) -> Solver:
    """The matrix goes to the host once. After that a solve sends only its right side."""
    matrix = (H.row, H.column, K.row, K.column), (H.values, K.values, d, D, scale)
    integer, result = (
        jax.ShapeDtypeStruct((), np.int32),
        jax.ShapeDtypeStruct((len(d) + len(D) + 1,), d.dtype),
    )
    number = on_host(_last.factorise, integer, *matrix)

    def solve(a: Array, c: Array) -> tuple[Array, Array, Array]:
        found, lost = on_host(_last.solve_if_kept, (result, integer), number, a, c)
        found = once_if(lost > 0, lambda: on_host(_last.solve_afresh, result, *matrix, a, c), found)
        return found[: len(a)], found[len(a) : -1], found[-1]

    return solve


def factorise(H: Entries, K: Entries, d: Array, D: Array, scale: Array) -> Solver:
    by: Any = _dense if isinstance(K, Full) else _sparse
    return by(H, K, d, D, scale)
