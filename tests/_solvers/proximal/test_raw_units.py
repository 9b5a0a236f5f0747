"""Real data in their own units, and the same problem in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import raw_data
import scipy.sparse
from numpy.testing import assert_allclose
from support import by_dtype, quiet, squares

import rwapg_jax as rw
from rwapg_jax import Status, prox

ROWS, COLUMNS = 10_000, 30


def padded(name):
    """Empty rows and columns bring the data sets to one shape, so that they share a program."""
    A, y, kind = raw_data.load(name)
    m, n = A.shape
    return np.pad(A, ((0, ROWS - m), (0, COLUMNS - n))), np.pad(y, (0, ROWS - m)), np.arange(ROWS) < m


def check(name, solution, dtype, l1, l2, excused=False):
    A, y, kind = raw_data.load(name)
    best = raw_data.lasso_optimum(name) if l1 else raw_data.RIDGE_OPTIMA[name]
    excess = raw_data.value(kind, A, y, (solution.x[0][: A.shape[1]], solution.x[1]), l1, l2) / best - 1
    if excused and solution.status == Status.STALLED:
        return
    assert solution.converged and solution.steps < 5000, (name, solution)
    assert abs(excess) <= by_dtype(dtype, 1e-4, 1e-8), name


def test_the_six_data_sets_as_losses(dtype):
    for name in raw_data.RIDGE_OPTIMA:
        A, y, used = padded(name)
        loss = getattr(rw.losses, raw_data.load(name)[2])(A, y, sample_weight=used, intercept=True)
        for l1, l2 in [(0.0, 1.0), (1.0, 0.0)]:
            check(name, rw.minimize(loss, loss.zeros(), prox.elastic_net(l1, l2)), dtype, l1, l2)


@quiet
@pytest.mark.slow
@pytest.mark.parametrize("name", raw_data.RIDGE_OPTIMA)
def test_each_data_set_as_a_plain_f(name, dtype):
    A, y, kind = raw_data.load(name)
    f, args = raw_data.PLAIN[kind], (A, y)
    excused = name == "longley" and dtype is np.float32
    for g, l1, l2 in [(prox.squared_l2(1.0), 0, 1), (prox.l1(1.0), 1, 0)]:
        solution = rw.minimize(f, (np.zeros(A.shape[1]), 0.0), prox.separable((g, None)), args=args)
        check(name, solution, dtype, l1, l2, excused)


@quiet
def test_a_plain_f_that_float32_cannot_resolve_says_so():
    A, y, kind = raw_data.load("longley")
    with jax.enable_x64(False):
        for l1, l2 in [(0.0, 1.0), (1.0, 0.0)]:
            g = prox.separable((prox.elastic_net(l1, l2), None))
            solution = rw.minimize(raw_data.PLAIN[kind], (np.zeros(6), 0.0), g, args=(A, y))
            check("longley", solution, np.float32, l1, l2, excused=True)


def uneven(rng, m=60, n=8):
    A = rng.normal(size=(m, n)) * (rng.uniform(size=(m, n)) < 0.7) * np.logspace(-3, 5, n)
    A[:, 0] += 2005
    b = (A - A.mean(0)) / A.std(0) @ rng.normal(size=n) + rng.normal(size=m)
    unit = np.r_[A.std(0), 1]
    x = np.linalg.lstsq(np.c_[A, np.ones(m)] / unit, b)[0] / unit
    return A, b, x


@pytest.mark.parametrize("form", ["sparse", "function"])
def test_sparse_and_matrix_free_columns_are_scaled_and_centred(form, rng):
    A, b, _ = uneven(rng)
    A[:, 0] = 2005 + 10 * rng.normal(size=60)
    best = np.linalg.lstsq(np.c_[A / A.std(0), np.ones(60)], b)[1][0] / 2
    operator = scipy.sparse.csr_array(A) if form == "sparse" else lambda w: A @ w
    loss = rw.losses.least_squares(operator, b, intercept=True)
    solution = rw.minimize(loss, (np.zeros(8), 0.0))
    assert solution.converged and solution.steps < 150
    assert_allclose(np.sum((A @ solution.x[0] + solution.x[1] - b) ** 2) / 2, best, rtol=1e-10)


def test_the_metric_holds_in_the_bare_step_and_can_be_turned_off_or_supplied(rng):
    A, b = rng.normal(size=(20, 10)) * np.logspace(-4, 4, 10), rng.normal(size=20)
    best, problem = np.linalg.lstsq(A, b)[0], rw.Problem(squares, None, (A, b))

    def error(method):
        state, step = method(problem, np.zeros(10))
        for _ in range(200):
            state, _ = step(state)
        return np.abs(state.x / best - 1).max()

    assert error(rw.adaptive_rwapg()) < 1e-8
    assert error(rw.adaptive_rwapg(metric=np.sum(A**2, axis=0))) < 1e-8
    assert error(rw.adaptive_rwapg(metric=False)) > 0.1


@pytest.mark.slow
def test_the_metric_holds_in_trace_and_path(dtype):
    A, y, kind = raw_data.load("Hitters")
    loss = rw.losses.least_squares(A, y, intercept=True)
    check("Hitters", rw.trace(loss, loss.zeros(), prox.l1(1.0), steps=3000)[0], dtype, 1, 0)
    fits = rw.path(loss, [1e4, 100.0, 1.0], prox.squared_l2(1.0))
    check("Hitters", jax.tree.map(lambda v: v[-1], fits), dtype, 0, 1)


def test_newton_steps_finish_collinear_columns_in_a_box(rng):
    from scipy.optimize import lsq_linear

    A = rng.normal(size=(20, 1)) + 1e-3 * rng.normal(size=(20, 10))
    b = A @ rng.normal(size=10)
    solution = rw.minimize(squares, np.zeros(10), prox.box(-1, 1), args=(A, b))
    assert solution.converged and solution.steps < 3000
    assert_allclose(solution.x, lsq_linear(A, b, (-1, 1), "bvls", tol=1e-15).x, atol=1e-6)


def rescaled_problems(rng, lanes, m=30, n=4):
    """LASSOs with a known solution, each variable in units of its own, and columns far off centre."""
    Z, unit = rng.normal(size=(lanes, m, n)), 10 ** rng.uniform(-6, 9, (lanes, 1, n))
    A = (Z + rng.uniform(-30, 30, (lanes, 1, n)) * (rng.uniform(size=(lanes, 1, n)) < 0.5)) * unit
    b = np.einsum("lij,lj->li", Z, rng.choice([-2, -1, 0, 1, 2], (lanes, n))) + 0.5 * rng.normal(
        size=(lanes, m)
    )
    return A, b + 3, 4 * unit[:, 0]


def exact_lasso(A, b, weights):
    """F*, the weights' and the intercept's derivative in a factor on the penalty, and their units."""
    mean, sd = A.mean(0), A.std(0)
    Z, c, lam, v = (A - mean) / sd, b - b.mean(), weights / sd, np.zeros(len(sd))
    for _ in range(60):
        for j, column in enumerate(Z.T):
            raw = column @ (c - Z @ v) + len(b) * v[j]
            v[j] = np.sign(raw) * max(abs(raw) - lam[j], 0) / len(b)
    on, slope = v != 0, np.zeros(len(sd))
    slope[on] = -np.linalg.solve(Z[:, on].T @ Z[:, on], (lam * np.sign(v))[on])
    clear = np.all(np.where(on, np.abs(v) > 0.02, np.abs(Z.T @ (c - Z @ v)) < 0.9 * lam))
    slopes = np.r_[slope / sd, -mean / sd @ slope]
    return (
        np.sum((Z @ v - c) ** 2) / 2 + lam @ np.abs(v),
        slopes,
        np.r_[1 / sd, 1 + np.abs(mean / sd).sum()],
        clear,
    )


OTHERS = {"free": rw.free_rwapg(), "fista": rw.fista(), "no metric": rw.adaptive_rwapg(metric=False)}


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(n, marks=pytest.mark.slow) for n in ["loss", *OTHERS])]
)
def test_no_choice_of_units_makes_a_claim_or_a_gradient_wrong(name, dtype, rng):
    data = [v.astype(dtype) for v in rescaled_problems(rng, 100)]

    def solve(A, b, weights):
        def fit(factor):
            f, args = raw_data.least_squares, (A, b)
            if name == "loss":
                f, args = rw.losses.least_squares(A, b, intercept=True), ()
            g, x0 = prox.separable((prox.l1(factor * weights), None)), (jnp.zeros(4), 0.0)
            solution = rw.minimize(f, x0, g, args=args, method=OTHERS.get(name), max_steps=4000)
            return jnp.append(*solution.x), solution.converged

        return jax.jvp(fit, (1.0,), (1.0,), has_aux=True)

    xs, slopes, converged = map(np.asarray, jax.jit(jax.vmap(solve))(*data))
    for x, slope, A, b, weights in zip(
        *(v[converged].astype(float) for v in (xs, slopes, *data)), strict=True
    ):
        best, exact, unit, clear = exact_lasso(A, b, weights)
        value = raw_data.value("least_squares", A, b, (x[:-1], x[-1]), weights)
        assert value <= best * (1 + by_dtype(dtype, 1e-4, 1e-8))
        if clear:  # Near a kink either one-sided derivative may be given.
            assert np.all(np.isnan(slope) | (np.abs(slope - exact) <= by_dtype(dtype, 3e-3, 1e-6) * unit))
    if name not in OTHERS:
        assert converged.mean() >= 0.95 and np.isfinite(slopes).all(axis=1).mean() >= 0.9
