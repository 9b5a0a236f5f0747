"""Dense factors, by elimination and by LAPACK, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from rwapg_jax._linalg.factors import cholesky_solver

SIZES = pytest.mark.parametrize("n", [1, 16, 17])


@jax.jit
@jax.vmap
def solved(matrix, d, b):
    solve, shift = cholesky_solver(matrix, d, abs(matrix).sum(axis=1))
    return solve(b), shift


@SIZES
def test_a_definite_system_in_any_units_needs_no_shift(n, dtype, rng):
    root, b, unit = rng.normal(size=(8, n, 2 * n)), rng.normal(size=(8, n)), 10 ** rng.uniform(-6, 6, (8, n))
    matrix = root @ root.mT
    x, shift = solved(unit[:, None] * matrix * unit[..., None], unit**2, unit * b)
    expected = np.linalg.solve(matrix + np.eye(n), b[..., None])[..., 0]
    assert not shift.any()
    assert_allclose(unit * x, expected, atol=100 * np.finfo(dtype).eps)


@SIZES
def test_one_negative_pivot_in_any_place_is_shifted_away(n):
    diagonals = 1 - 1.2 * np.eye(n)
    x, shift = solved(diagonals[:, None] * np.eye(n), np.zeros((n, n)), np.ones((n, n)))
    assert np.all(shift > 1)
    assert_allclose(x, 1 / (diagonals + shift[:, None] * np.abs(diagonals)), rtol=1e-10)
