"""Inputs on which one scalar step and one norm give a false status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import raw_data
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_wine
from support import by_dtype, quiet

import rwapg_jax as rw
from rwapg_jax import Status, losses, prox

t, u, e = np.random.default_rng(0).normal(size=(3, 200))
b, BEST = t + 2 * u + 0.3 * e, 8.927395
COLUMNS = {"wide": (0, 1e7), "seconds": (1.7e9, 1e7), "years": (2005, 10), "prices": (5e6, 1e6)}


def design(mean, sd):
    return np.c_[mean + sd * t, u]


def misfit(A, x):
    return raw_data.value("least_squares", A, b, x)


@pytest.mark.parametrize("as_loss", [True, False], ids=["loss", "plain"])
def test_a_column_in_any_units(as_loss, dtype):
    for column in [*COLUMNS.values(), *[(1.7e18, 1e16)] * (dtype is np.float64)]:
        A = design(*column)
        f, args = (
            (losses.least_squares(A, b, intercept=True), ()) if as_loss else (raw_data.least_squares, (A, b))
        )
        solution = rw.minimize(f, (np.zeros(2), 0.0), prox.separable((prox.l1(0.0), None)), args=args)
        assert solution.converged, column
        assert_allclose(misfit(A, solution.x), BEST, rtol=by_dtype(dtype, 1e-4, 1e-6))


@quiet
@pytest.mark.slow
@pytest.mark.parametrize(
    "g",
    [None, prox.nonnegative(), prox.squared_l2(1e-9), prox.l2_ball(9.0), prox.custom(lambda x, step: x)],
    ids=["none", "nonnegative", "ridge", "ball", "custom"],
)
def test_no_method_or_prox_claims_a_wrong_point(g, dtype):
    for method in (None, rw.fista(), rw.free_rwapg()):
        for column in COLUMNS.values():
            loss = losses.least_squares(design(*column), b, intercept=True)
            solution = rw.minimize(loss, loss.zeros(), g, method=method, max_steps=3000)
            assert solution.status in (Status.CONVERGED, Status.STALLED, Status.MAX_STEPS)
            assert solution.converged or method is not None or isinstance(g, type(prox.custom(abs)))
            if solution.converged:
                assert_allclose(misfit(design(*column), solution.x), BEST, rtol=1e-4)


def test_the_derivative_beside_a_column_of_years(dtype):
    loss = losses.least_squares(design(2005, 10), b, intercept=True)
    slope = jax.jacfwd(lambda weight: rw.minimize(loss, loss.zeros(), prox.l1(weight)).x)(1.0)
    assert_allclose(np.r_[slope], [-8.742e-5, -4.810e-3, 0.17487], rtol=3e-4)


@quiet
@pytest.mark.slow
def test_the_graphical_lasso_on_a_raw_covariance(dtype):
    S = np.cov(load_wine().data.T, bias=True)

    def f(X):
        return jnp.sum(S * X) - 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(X))))

    solution = rw.minimize(f, np.diag(1 / np.diag(S)), prox.l1(0.1 * (1 - np.eye(13))))
    assert solution.converged
    assert_allclose(solution.value, 16.85911, rtol=1e-5)


def test_two_targets_on_uneven_sparse_columns(dtype):
    loss = losses.least_squares(scipy.sparse.csr_array(design(0, 1e7)), np.c_[b, e - b])
    solution = rw.minimize(loss, loss.zeros(), prox.l21(1.0))
    assert solution.converged
    assert_allclose(solution.value, 60.347, rtol=1e-4)


LINE = np.array([[-2.0], [-1], [1], [2]])


@quiet
def test_a_loss_with_no_minimiser_says_so(dtype):
    def fit(loss, y, weight):
        f = loss(LINE, np.array(y, float), intercept=True)
        return rw.minimize(f, f.zeros(), prox.squared_l2(weight))

    separable = fit(losses.logistic, [0, 0, 1, 1], 0.0)
    assert separable.status == Status.NO_MINIMISER and "penalty" in separable.message
    assert fit(losses.logistic, [1, 1, 1, 1], 1.0).status == Status.NO_MINIMISER
    assert fit(losses.logistic, [0, 0, 1, 1], 1e-3).converged
    assert fit(losses.logistic, [0, 1, 0, 1], 0.0).converged
    assert fit(losses.poisson, [0, 0, 0, 0], 1.0).status == Status.NO_MINIMISER


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("method", [None, rw.fista()], ids=["default", "fista"])
def test_partly_separable_classes_and_a_plain_f(method, dtype, rng):
    A, y = rng.normal(size=(50, 3)), rng.uniform(size=50) < 0.5
    A[:, 2], y[:5] = np.arange(50) < 5, True  # One category has only positives.
    loss = losses.logistic(A, y)
    assert rw.minimize(loss, loss.zeros(), method=method).status == Status.NO_MINIMISER
    plain = rw.minimize(lambda w: jnp.sum(jnp.logaddexp(0, -jnp.abs(LINE) * w)), 0.0, method=method)
    assert plain.status in (Status.NO_MINIMISER, Status.MAX_STEPS, Status.STALLED)


def test_the_default_only_descends(rng):
    A = rng.normal(size=(12, 3))

    def values(x0):
        state, step = rw.adaptive_rwapg()(rw.Problem(lambda x: jax.nn.logsumexp(10 * A @ x)), x0)
        return jax.lax.scan(lambda state, _: step(state), state, length=100)[1].value

    history = np.asarray(jax.jit(jax.vmap(values))(3 * rng.normal(size=(300, 3))))
    assert np.diff(history).max() <= 1e-12 and np.all(history[:, -1] < history[:, 0])


def test_a_plain_poisson_model_with_large_columns(dtype, rng):
    Z = rng.normal(size=(200, 2))
    y = rng.poisson(np.exp(1 + Z @ [0.5, -0.3])).astype(float)
    X, x = np.c_[Z, np.ones(200)], np.array([0, 0, 1.0])
    for _ in range(20):
        x -= np.linalg.solve(X.T * np.exp(X @ x) @ X, X.T @ (np.exp(X @ x) - y))

    def f(x):
        z = 300 * Z @ x[0] + x[1]
        return jnp.sum(jnp.exp(z) - y * z)

    solution = rw.minimize(f, (np.zeros(2), 0.0))
    assert solution.converged
    assert_allclose(np.r_[300 * solution.x[0], solution.x[1]], x, atol=by_dtype(dtype, 1e-4, 1e-9))
