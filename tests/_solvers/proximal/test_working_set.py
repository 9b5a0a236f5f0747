"""Working sets give the full problem's answer; paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from support import by_dtype, quiet, soft

import rwapg_jax as rw
from rwapg_jax.losses import least_squares


def wide(seed, m=40, n=800):
    """Neighbouring columns are nearly equal, and one pair is equal."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    A[:, 1::2] = A[:, ::2] + 0.02 * A[:, 1::2]
    A[:, 3], A[:, 5] = A[:, 2], 0
    return A, A[:, :12] @ rng.normal(size=12) + rng.normal(size=m) + 2


def violation(grad, x, weight):
    return np.abs(np.where(x != 0, grad + weight * np.sign(x), soft(grad, weight))).max()


def test_random_lassos_are_optimal_on_every_coordinate(dtype):
    for seed in range(12):
        A, b = wide(seed)
        weight = 10 ** (-seed / 4) * 0.9 * np.abs(A.T @ b).max()
        start = np.random.default_rng(seed).normal(size=800) * (seed % 2)
        solution = rw.minimize(least_squares(A, b), start, rw.prox.l1(weight))
        x = np.asarray(solution.x, float)
        assert solution.converged and solution.steps < 2500
        assert violation(A.T @ (A @ x - b), x, weight) < by_dtype(dtype, 3e-3, 1e-9) * weight


@pytest.mark.slow
def test_a_support_that_outgrows_every_tier():
    A, b = wide(0, n=450)
    for l1, least in [(1.0, 65), (1e-3, 400)]:
        solution = rw.minimize(least_squares(A, b), np.zeros(450), rw.prox.elastic_net(l1, 50.0))
        x = np.asarray(solution.x)
        assert solution.converged and np.count_nonzero(x) > least and solution.steps < 2500
        assert violation(A.T @ (A @ x - b) + 50 * x, x, l1) < 1e-7


def test_non_negative_and_unpenalised_entries():
    A, b = wide(1, n=100)
    weights = np.r_[0, np.full(99, 3.0)]
    x = np.asarray(rw.minimize(least_squares(A, b), -np.ones(100), rw.prox.l1(weights, nonnegative=True)).x)
    reduced = A.T @ (A @ x - b) + weights
    assert x.min() == 0 and reduced.min() > -1e-9 and np.abs(reduced * x).max() < 1e-9


@pytest.mark.slow
def test_scattered_groups_with_an_intercept(rng):
    (A, b), labels = wide(2), rng.integers(250, size=800)
    loss, unit = least_squares(A, b, intercept=True), rw.prox.group_l1(1.0, labels)
    top = float(rw.lambda_max(loss, unit))
    assert_allclose(top, np.sqrt(np.bincount(labels, (A.T @ (b - b.mean())) ** 2).max()))
    solution = rw.minimize(loss, loss.zeros(), rw.prox.group_l1(top / 20, labels))
    w, intercept = map(np.asarray, solution.x)
    residual, sizes = A @ w + intercept - b, np.sqrt(np.bincount(labels, w**2))[labels]
    grad = A.T @ residual
    assert solution.converged and abs(residual.sum()) < 1e-8
    assert np.sqrt(np.bincount(labels, grad**2).max()) <= top / 20 * (1 + 1e-8)
    assert_allclose(grad[sizes > 0], -top / 20 * w[sizes > 0] / sizes[sizes > 0], atol=1e-7)


@pytest.mark.slow
def test_a_sparse_matrix_with_a_few_heavy_columns(rng):
    A = scipy.sparse.random_array((300, 1200), density=0.002, rng=rng).toarray()
    A[:, :20] = rng.normal(size=(300, 20))
    b = A[:, 10:40] @ rng.normal(size=30)
    solution = rw.minimize(least_squares(scipy.sparse.csr_array(A), b), np.zeros(1200), rw.prox.l1(0.05))
    x = np.asarray(solution.x)
    assert solution.converged and violation(A.T @ (A @ x - b), x, 0.05) < 1e-9


def test_newton_steps_cut_the_tail_of_a_matrix_free_problem(rng):
    A = rng.normal(size=(40, 12)) * np.logspace(0, -3, 12) @ np.linalg.qr(rng.normal(size=(12, 12)))[0]
    loss, g = least_squares(lambda v: A @ v, A @ np.ones(12)), rw.prox.l1(1e-8)
    fast, plain = (
        rw.minimize(loss, np.zeros(12), g, method=rw.adaptive_rwapg(newton=on)) for on in (True, False)
    )
    assert fast.converged and plain.converged and fast.steps < plain.steps / 5
    assert_allclose(fast.x, plain.x, atol=1e-7)


@quiet
def test_failures_are_still_reported():
    A, b = wide(0)
    short = rw.minimize(least_squares(A, b), np.zeros(800), rw.prox.l1(1.0), max_steps=5)
    assert short.status == rw.Status.MAX_STEPS and short.steps == 5
    assert (
        rw.minimize(least_squares(A, b * np.nan), np.zeros(800), rw.prox.l1(1.0)).status
        == rw.Status.NON_FINITE
    )


@pytest.mark.slow
def test_a_path_over_folds_matches_scikit_learn():
    A, b = wide(3, n=100)
    A = A[:, 6:]
    top = float(rw.lambda_max(least_squares(A, b, intercept=True)))
    lambdas, folds = top * np.logspace(0, -2, 8), np.arange(40) % 3 != np.arange(-1, 2)[:, None]
    paths = jax.vmap(
        lambda weight: rw.path(least_squares(A, b, sample_weight=weight, intercept=True), lambdas)
    )(jnp.asarray(folds))
    assert paths.converged.all()
    assert_array_equal(paths.x[0][0, 0], 0)
    assert paths.x[0][0, 1].any()
    for fold, ws, intercepts in zip(folds, *paths.x, strict=True):
        for weight, w, intercept in zip(lambdas, ws, intercepts, strict=True):
            fit = linear_model.LassoLars(weight / fold.sum()).fit(A[fold], b[fold])
            assert_allclose(np.r_[w, intercept], np.r_[fit.coef_, fit.intercept_], atol=1e-7)
    drawn = rw.experiments.plot_path(lambdas, paths.x[0][0]).lines
    assert len(drawn) == np.count_nonzero(np.any(paths.x[0][0], axis=0))


@pytest.mark.parametrize("g", [rw.prox.l1(1.0), rw.prox.elastic_net(1.0, 0.1)], ids=["lasso", "elastic net"])
@pytest.mark.slow
def test_a_wide_path_is_optimal_at_every_weight(g):
    A, b = wide(5, n=450)
    lambdas = np.abs(A.T @ b).max() * np.logspace(0, -3, 23)
    fits = rw.path(least_squares(A, b), lambdas, g)
    assert fits.converged.all() and fits.steps.max() < 1500
    for weight, x in zip(lambdas, np.asarray(fits.x), strict=True):
        assert violation(A.T @ (A @ x - b) + weight * getattr(g, "l2", 0) * x, x, weight) < 1e-8 * weight


def test_lambda_max_fits_unpenalised_entries_first():
    A, b = wide(4, n=20)
    rest = b - A[:, 0] * (A[:, 0] @ b) / (A[:, 0] @ A[:, 0])
    top = rw.lambda_max(least_squares(A, b), rw.prox.l1(np.r_[0, np.full(19, 2.0)]))
    assert_allclose(top, np.abs(A.T @ rest).max() / 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["least_squares", "logistic"])
def test_a_text_like_matrix(name, dtype, rng):
    words = np.minimum(rng.zipf(1.2, size=(600, 40)), 5000) - 1
    counts = scipy.sparse.csr_array(
        (np.ones(words.size), (np.arange(words.size) // 40, words.ravel())), (600, 5000)
    )
    A = scipy.sparse.csr_array(counts * np.log(601 / (1 + (counts > 0).sum(0))))
    y = A @ (rng.normal(size=5000) * (np.arange(5000) < 200)) + rng.normal(size=600) > 0
    loss = getattr(rw.losses, name)(A, y, intercept=True)
    for ratio in (0.3, 0.03):
        weight = ratio * float(rw.lambda_max(loss))
        solution = rw.minimize(loss, loss.zeros(), rw.prox.l1(weight))
        w = np.asarray(solution.x[0], float)
        z = A @ w + float(solution.x[1])
        slopes = (z if name == "least_squares" else 1 / (1 + np.exp(-z))) - y
        assert (
            solution.converged and violation(A.T @ slopes, w, weight) < by_dtype(dtype, 3e-3, 1e-8) * weight
        )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300, 7), (50, 300)], ids=["tall", "wide"])
def test_a_logistic_path_in_raw_units_on_an_uneven_grid(shape, dtype, rng):
    """The grid repeats a weight, jumps, and climbs again, so no old Hessian or trend can be relied on."""
    A = rng.normal(size=shape)
    y = A[:, :3].sum(axis=1) + rng.normal(size=len(A)) > 0
    A = (A + 3) * 10 ** rng.uniform(-1, 1, shape[1])
    shares = np.r_[np.logspace(0, -1, 17), 0.1, 0.01, 0.0098, 0.5, 0.49, 0.02]
    lambdas = np.abs(A.T @ (y - y.mean())).max() * shares
    fits = rw.path(rw.losses.logistic(A, y, intercept=True), lambdas, rw.prox.elastic_net(1.0, 0.01))
    assert fits.converged.all()
    for weight, w, intercept in zip(lambdas, *(np.asarray(v, float) for v in fits.x), strict=True):
        slopes = scipy.special.expit(A @ w + intercept) - y
        grad = A.T @ (slopes - slopes.mean()) + 0.01 * weight * w
        assert violation(grad, w, weight) < by_dtype(dtype, 2e-3, 1e-8) * weight
        assert abs(slopes.mean()) < by_dtype(dtype, 1e-5, 1e-10)


@pytest.mark.slow
def test_a_path_works_only_as_far_as_its_tolerance_asks(rng):
    A = rng.normal(size=(300, 10))
    y = rng.poisson(np.exp(A[:, 0] / 2))
    loss, lambdas = rw.losses.poisson(A, y), np.abs(A.T @ (y - 1)).max() * np.logspace(0, -2, 40)
    loose, tight = (rw.path(loss, lambdas, tol=tol) for tol in (1e-2, 1e-10))
    assert loose.converged.all() and tight.converged.all() and 2 * loose.steps.sum() < tight.steps.sum()
    for weight, x in zip(lambdas, np.asarray(loose.x), strict=True):
        assert violation(A.T @ (np.exp(A @ x) - y), x, weight) <= 1e-2


@pytest.mark.slow
def test_a_path_goes_on_where_pivots_fail(rng):
    """Huber's loss is linear on nearly every sample here, so its Hessian is singular in float32."""
    A = rng.normal(size=(100, 60))
    y = 50 * A[:, :6].sum(axis=1) + 20 * rng.standard_t(2, 100)
    lambdas = np.abs(A.T @ np.sign(y)).max() * np.logspace(0, -2, 8)
    with jax.enable_x64(False):
        fits = rw.path(rw.losses.huber(A, y), lambdas)
    assert fits.converged.all()
    for weight, x in zip(lambdas, np.asarray(fits.x, float), strict=True):
        assert violation(A.T @ np.clip(A @ x - y, -1, 1), x, weight) < 0.01 * weight
