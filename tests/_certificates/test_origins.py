"""A status is true from any origin, and whatever the size of a variable that has no effect."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import by_dtype, quiet, squares

import rwapg_jax as rw
from rwapg_jax import Status, prox

N, DRAWS = 6, 16
SOLVERS = "proximal_gradient", "interior_point", "multipliers"


@functools.cache
def program(solver):
    """Bounded least squares about an origin, beside a last variable that f does not read."""

    def solve(A, b, lower, upper, x0):
        rows = prox.polyhedron(jnp.eye(N + 1), lower, upper)
        g = {
            "proximal_gradient": prox.box(lower, upper),
            "interior_point": rows,
            "multipliers": rows + prox.compose(prox.l2_norm(0.0), jnp.eye(N + 1)),
        }[solver]
        return rw.minimize(lambda x: squares((x - lower)[:N], A, b), x0, g, max_steps=5000)

    return jax.jit(solve)


def converges(solver, dtype, seed, origin=0.0, idle=0.0):
    """A claim is checked against SciPy, and forgiven a few roundings of x."""
    rng = np.random.default_rng(seed)
    A, b, width = rng.normal(size=(12, N)), 3 * rng.normal(size=12), rng.uniform(0.5, 2, N)
    lower = np.r_[origin * rng.uniform(0.5, 1, N), 0].astype(dtype)
    upper, x0 = (
        np.r_[lower[:N] + share * width, end].astype(dtype) for share, end in ((1, np.inf), (0.5, idle))
    )
    found = program(solver)(A.astype(dtype), b.astype(dtype), lower, upper, x0)
    assert found.solver == solver and found.status in (Status.CONVERGED, Status.STALLED, Status.MAX_STEPS)
    if found.converged:
        best = scipy.optimize.lsq_linear(A, b, (0, (upper - lower)[:N].astype(float)), "bvls", tol=1e-14).x
        slack = by_dtype(dtype, 2e-2, 1e-4) + 8 * np.spacing(dtype(origin))
        assert_allclose((np.asarray(found.x, float) - lower)[:N], best, atol=slack)
    return bool(found.converged)


@pytest.mark.parametrize("solver", SOLVERS)
def test_from_any_origin(solver, dtype):
    origins = np.geomspace(1, by_dtype(dtype, 3e5, 1e13), DRAWS)
    assert np.mean([converges(solver, dtype, *pair) for pair in enumerate(origins)]) >= 0.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_beside_an_idle_variable_of_any_size(solver, dtype):
    sizes = np.geomspace(1e-6, 1e12, DRAWS)
    assert np.mean([converges(solver, dtype, seed, idle=size) for seed, size in enumerate(sizes)]) >= 0.5


def test_a_decay_in_volts_and_seconds(single_precision):
    t = np.linspace(0, 5e-3, 50)
    y = 1e-3 * np.exp(-1300 * t) + 2e-4

    def f(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    solution = rw.minimize(f, np.array([0, 1000, 0.0]), prox.nonnegative())
    assert solution.converged
    assert_allclose(solution.x, [1e-3, 1300, 2e-4], rtol=1e-3)


def test_a_decay_from_no_amplitude_under_a_row_in_any_units(single_precision, rng):
    def fit(t, y, x0):
        g = prox.nonnegative() + prox.polyhedron(np.array([[-1.0, 0, 1]]), upper=0.0)
        return rw.minimize(lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2), x0, g)

    fit, s = jax.jit(fit), np.linspace(0, 4, 40)
    for a, k in 10 ** rng.uniform((-9, -3), (3, 8), (DRAWS, 2)):
        found = fit(s / k, a * (np.exp(-s) + 0.5), np.array([0, 1.3 * k, 0]))
        assert found.solver == "interior_point"
        assert_allclose(found.x, [a, k, a / 2], rtol=1e-2)


def test_a_column_of_zeros_beside_tiny_coefficients(single_precision, rng):
    A, best = np.c_[rng.normal(size=(30, 3)), np.zeros(30)], 1e-6 * np.array([1, -2, 3])
    solution = rw.minimize(squares, np.array([0, 0, 0, 1.0]), args=(A, A[:, :3] @ best))
    assert solution.converged
    assert_allclose(solution.x[:3], best, rtol=1e-3)


def test_a_position_at_map_coordinates(single_precision, rng):
    beacons, best = np.round(5e6 + 100 * rng.normal(size=(6, 2))), 5e6 + np.array([30.0, -20])
    ranges = np.linalg.norm(best - beacons, axis=1)
    solution = rw.minimize(
        lambda x: jnp.sum((jnp.linalg.norm(x[None] - beacons, axis=1) - ranges) ** 2), beacons.mean(axis=0)
    )
    assert solution.converged and np.abs(solution.x - best).max() <= 1.5


@quiet
def test_no_budget_ends_in_a_false_claim_on_a_sample_far_from_zero(single_precision, rng):
    y = 35 * (1000 + rng.normal(size=200))

    def fit(steps):
        def f(p):
            return jnp.sum(((y - p[0]) / jnp.exp(p[1])) ** 2 / 2 + p[1])

        return rw.minimize(f, jnp.array([y[0], 0.0]), max_steps=steps)

    fits = jax.jit(lambda budgets: jax.lax.map(fit, budgets))(np.r_[1:101, 5000])
    assert fits.converged[-1] and set(fits.status.tolist()) == {Status.CONVERGED, Status.MAX_STEPS}
    assert_allclose(np.exp(fits.x[fits.converged, 1]), y.std(), rtol=2e-2)


def test_the_slope_in_the_bounds_of_rows_that_are_nearly_parallel_is_right_or_nan(single_precision, rng):
    def first(upper, K, y):
        return rw.minimize(
            lambda x: jnp.sum((x - y) ** 2) / 2, jnp.zeros(10), prox.polyhedron(K, upper=upper)
        ).x[0]

    slope, known = jax.jit(jax.grad(first)), 0
    for angle in np.geomspace(0.002, 0.03, 40):
        (a, b), x = np.linalg.qr(rng.normal(size=(10, 2)))[0].T, 30 * rng.normal(size=10)
        K = np.array([a, np.cos(angle) * a + np.sin(angle) * b])
        found, exact = slope(K @ x, K, x + K.T @ rng.uniform(0.5, 2, 2)), np.linalg.pinv(K)[0]
        known += np.isfinite(found).all()
        assert not np.linalg.norm(found - exact) > 0.1 * np.linalg.norm(exact), angle
    assert known >= 10


def test_the_nearest_covariance_with_a_given_diagonal(single_precision, rng):
    def nearest(C):
        g = prox.psd_cone() + prox.polyhedron(jnp.diag, jnp.diag(C), jnp.diag(C))
        return rw.minimize(lambda X: jnp.sum((X - C) ** 2) / 2, C, g)

    solve = jax.jit(nearest)
    for _ in range(12):
        R, deviations = np.triu(rng.uniform(-1, 1, (6, 6)), 1), 10 ** rng.uniform(0, 1, 6)
        C = (R + R.T + np.eye(6)) * np.outer(deviations, deviations)
        solution, shift = solve(C), np.zeros(6)
        for _ in range(5000):  # ascent on the dual
            values, vectors = np.linalg.eigh(C + np.diag(shift))
            best = vectors * np.maximum(values, 0) @ vectors.T
            shift += np.diag(C - best)
        assert solution.converged
        assert_allclose(solution.x, best, atol=1e-3 * C.max())


def test_deblurring_with_a_map_of_weights(single_precision, rng):
    from references import CAMERA

    def blur(x):
        return sum(jnp.roll(x, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)) / 9

    def solve(y, W):
        return rw.minimize(lambda x: jnp.sum((blur(x) - y) ** 2) / 2, y, prox.nonnegative() + prox.tv(W))

    solve = jax.jit(solve)
    for _ in range(8):
        y = blur(CAMERA) + 0.02 * rng.normal(size=CAMERA.shape)
        assert solve(y, np.exp(rng.uniform(np.log(0.0015), np.log(0.05), CAMERA.shape))).converged
