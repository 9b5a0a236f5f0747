"""Inputs that break proximal solvers, on default settings in both precisions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LassoLars
from support import Lasso, by_dtype, diabetes, quiet, squares

import rwapg_jax as rw


def solved(*args, **options):
    solution = rw.minimize(*args, **options)
    assert solution.converged, solution
    return solution


def scaled_squares(x, A, b, factor, offset):
    return factor * squares(x, A, b) + offset


@quiet
def test_the_papers_lasso_in_float32(rng):
    A = rng.normal(size=(64, 256))
    b, L = A @ (-1.0) ** np.arange(256), np.linalg.norm(A, 2) ** 2
    x = LassoLars(0.3 / 64, fit_intercept=False, max_iter=5000).fit(A, b).coef_
    best = np.sum((A @ x - b) ** 2) / 2 + 0.3 * np.abs(x).sum()
    with jax.enable_x64(False):
        for method in (None, rw.free_rwapg()):
            solution = rw.minimize(squares, rng.normal(size=256), rw.prox.l1(0.3), args=(A, b), method=method)
            assert solution.converged and solution.state.L < 4 * L and solution.state.mu >= 0
            assert_allclose(solution.value, best, rtol=1e-5)


def test_units_constants_and_distance_do_not_matter(dtype):
    A, b = diabetes()
    best = LassoLars(50 / len(b), fit_intercept=False).fit(A, b).coef_
    cases = [
        (1, 1, 0, 0),
        (1e-8, 1, 0, 0),
        (1e8, 1, 0, 0),
        (1, 1e-6, 0, 0),
        (1, 1e6, 0, 0),
        (1e-8, 1e8, 0, 0),
    ]
    steps = []
    for factor, unit, offset, start in [*cases, (1e8, 1e-8, 0, 0), (1, 1, 1e10, 0), (1, 1, 0, 1e9)]:
        args, g = (A / unit, b, float(factor), float(offset)), rw.prox.l1(50 * factor / unit)
        solution = solved(scaled_squares, np.full(10, float(start)), g, args=args)
        assert_allclose(solution.x / unit, best, atol=by_dtype(dtype, 0.02, 1e-6))
        steps.append(int(solution.steps))
    assert max(steps[:-1]) <= 1.5 * min(steps[:-1]) and max(steps) < 400


SCALAR = {
    "zero objective at the start": (lambda x: x**2 - 1, [1.0, 1e-9, 1e9], 0),
    "falling curvature": (jnp.cosh, [10.0, -60.0], 0),
    "a domain": (lambda x: x - jnp.log(x), [100.0, 1e-6, 1e7], 1),
    "overflow": (lambda w: jnp.exp(30 * w) - 5000 * 30 * w, [0.0, -5.0, 2.0], np.log(5000) / 30),
    "linear tails": (lambda x: jnp.sqrt(1 + (x - 3) ** 2), [0.0, 1e6], 3),
}


@pytest.mark.parametrize("name", SCALAR)
def test_awkward_scalar_functions(name, dtype):
    f, starts, best = SCALAR[name]
    for start in starts:
        solution = solved(f, start)
        assert_allclose(solution.x, best, rtol=by_dtype(dtype, 1e-5, 1e-9))
        assert solution.steps < 500


def linear(x, c):
    return c @ x


def test_linear_and_zero_objectives(dtype):
    c, x0 = np.array([2.0, -1.0, 0.5]), np.array([0.2, 0.3, 5.0])
    for scale in (1e-8, 1.0, 1e8):
        assert_array_equal(solved(linear, x0, rw.prox.box(-1, 2), args=(scale * c,)).x, [-1, 2, -1])
        assert_array_equal(solved(linear, x0, rw.prox.simplex(), args=(scale * c,)).x, [0, 1, 0])
        assert_array_equal(solved(linear, x0 / scale, rw.prox.l1(scale), args=(0 * c,)).x, 0)
    assert_allclose(solved(linear, x0, rw.prox.box(-1, 2), args=(0 * c,)).x, [0.2, 0.3, 2])


def test_a_start_that_is_already_the_answer(dtype):
    p = Lasso()
    assert solved(squares, p.minimiser(), p.g, args=p.args).steps == 0
    assert solved(squares, np.zeros(10), p.g, args=(p.A, 0 * p.b)).steps == 0
    for start in (np.zeros(10), p.x0):
        solution = solved(squares, start, rw.prox.l1(1.01 * np.abs(p.A.T @ p.b).max()), args=p.args)
        assert_array_equal(solution.x, 0)
        assert solution.steps <= (30 if start.any() else 0)


def test_a_start_outside_the_set_and_the_domain(dtype):
    solution = solved(lambda x: jnp.sum(x * jnp.log(x)), np.array([-3.0, 9.0]), rw.prox.box(0.1, 5))
    assert_allclose(solution.x, np.exp(-1), rtol=1e-5)


def test_complex_variables(dtype):
    for weight in (0.0, 1.0):
        solution = solved(
            lambda x: jnp.sum(jnp.abs(x - (1 + 2j)) ** 2), np.zeros(2, complex), rw.prox.l1(weight)
        )
        assert_allclose(solution.x, (1 + 2j) * (1 - weight / 2 / np.sqrt(5)), rtol=1e-5)


def test_pytrees_keep_their_structure_and_dtypes():
    x0 = {"a": (jnp.ones(2, jnp.float32), None), "b": jnp.float64(3), "c": jnp.ones((2, 2), jnp.complex64)}

    def f(x):
        return sum(jnp.sum(jnp.abs(leaf - 2) ** 2) for leaf in jax.tree.leaves(x))

    x = solved(f, x0, rw.prox.l1(1.0)).x
    assert jax.tree.map(jax.typeof, x) == jax.tree.map(jax.typeof, x0)
    assert_allclose(np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]), 1.5, rtol=1e-5)


def test_an_equinox_model_with_function_leaves(rng):
    model, inputs = eqx.nn.MLP(2, "scalar", 3, 1, jax.nn.tanh, key=jax.random.key(0)), rng.normal(size=(9, 2))

    def f(model):
        return jnp.sum((jax.vmap(model)(inputs) - inputs[:, 0]) ** 2)

    fitted = solved(f, model, rw.prox.squared_l2(0.1), tol=1e-6).x
    assert fitted.activation is jax.nn.tanh and f(fitted) < f(model) / 10


def test_array_like_inputs(dtype):
    p, best = Lasso(), Lasso().minimiser()
    for x0 in ([0] * 10, np.zeros(10, int), jnp.zeros(10, int), pd.Series(np.zeros(10))):
        solution = solved(squares, x0, p.g, args=(pd.DataFrame(p.A), pd.Series(p.b)))
        assert solution.x.dtype == dtype
        assert_allclose(solution.x, best, atol=1e-4)
    loss = rw.losses.least_squares(pd.DataFrame(p.A), pd.Series(p.b))
    assert_allclose(solved(loss, [0] * 10, p.g).x, best, atol=1e-4)


@pytest.mark.parametrize("narrow", ["x", "f"])
def test_mixed_precision(narrow):
    p = Lasso()
    x0, inner = (p.x0.astype("float32"), "float64") if narrow == "x" else (p.x0, "float32")
    data = [array.astype(inner) for array in p.args]
    for f in (lambda x: squares(x.astype(inner), *data), rw.losses.least_squares(*data)):
        solution = solved(f, x0, p.g)
        assert solution.x.dtype == x0.dtype
        assert_allclose(solution.x, p.minimiser(), atol=1e-4)


def test_rosenbrock(dtype):
    solution = solved(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2, np.array([-1.2, 1.0]))
    assert_allclose(solution.x, 1, atol=by_dtype(dtype, 3e-3, 1e-8))


def test_a_free_intercept(dtype, rng):
    loss = rw.losses.logistic(rng.normal(size=(10, 4)), np.arange(10) < 3, intercept=True)
    w, intercept = solved(loss, loss.zeros(), rw.prox.l1(1e6)).x
    assert_array_equal(w, 0)
    assert_allclose(intercept, np.log(3 / 7), rtol=1e-5)


@pytest.mark.parametrize("g", [rw.prox.mcp(0.5), rw.prox.k_sparse(2)], ids=["mcp", "k_sparse"])
def test_non_convex_penalties_end_at_a_fixed_point(g):
    p = Lasso()
    solution = solved(squares, np.zeros(10), g, args=p.args)
    x, L = np.asarray(solution.x), float(solution.state.L)
    assert_allclose(g.prox(x - p.grad(x) / L, 1 / L), x, atol=1e-9)
    assert solution.value < p.f(np.zeros(10))
