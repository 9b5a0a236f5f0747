"""Inputs on which a run can give a false verdict. Each stands for a kind of fault."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from references import least, reaches
from sklearn.datasets import load_digits
from support import by_dtype, quiet

import rwapg_jax as rw
from rwapg_jax import Status, losses, prox
from rwapg_jax.interop import jaxopt


def indefinite(x):
    return (x[0] ** 2 + x[1] ** 2 - x[2] ** 2) / 2 - x[1] * x[2] - x[0] + x[1]


def is_stationary_in_the_cube(x):
    return np.allclose(x, np.clip(x - jax.grad(indefinite)(x), -1, 1), atol=2e-3)


@pytest.mark.parametrize("beside", [0, prox.l2_ball(5.0)], ids=["alone", "beside a ball"])
def test_an_indefinite_qp_on_a_bounded_set(beside, dtype):
    solution = rw.minimize(indefinite, np.zeros(3), prox.polyhedron(np.eye(3), -1, 1) + beside)
    assert solution.converged and is_stationary_in_the_cube(solution.x)


def test_an_indefinite_qp_through_jaxopts_interface():
    rows = np.zeros((0, 3)), np.zeros(0), np.r_[np.eye(3), -np.eye(3)], np.ones(6)
    solver = jaxopt.ProjectedGradient(indefinite, jaxopt.projection.projection_polyhedron)
    assert is_stationary_in_the_cube(solver.run(np.zeros(3), rows).params)


def test_a_start_far_out_on_a_straight_part(dtype):
    for weight, answer in (0.0, 40), (0.1, 40 - np.arctanh(0.1)):
        solution = rw.minimize(lambda x: jnp.logaddexp(x - 40, 40 - x), 0.0, prox.l1(weight))
        assert solution.converged
        assert_allclose(solution.x, answer, rtol=1e-5)


# A norm with no weight sends the same problem to the method of multipliers.
SOLVERS = pytest.mark.parametrize(
    "beside", [0, prox.compose(prox.l2_norm(0.0), lambda x: x[1:])], ids=["interior", "multipliers"]
)
INF, ROWS = np.inf, np.r_[np.eye(3), [[0, 1, 1]]]


@quiet
@SOLVERS
def test_a_large_variable_hides_no_row_of_small_ones(beside, dtype):
    def solve(lower, upper):
        return rw.minimize(jnp.sum, np.zeros(3), prox.polyhedron(ROWS, lower, upper) + beside)

    solution = solve([1e6, 0, 0, 3], [INF, 2, 2, 3])
    assert solution.converged or (beside and solution.status == Status.STALLED)
    assert not solution.converged or np.isclose(solution.x[1:].sum(), 3, rtol=1e-4)
    for low in 1e5, -INF:
        status = solve([low, -INF, -INF, 3], [INF, 1, 1, INF]).status
        assert status == Status.INFEASIBLE or (beside and status == Status.STALLED)


@SOLVERS
def test_a_costly_slack_is_not_an_empty_set(beside, dtype):
    g = prox.polyhedron(np.ones((1, 3)), 2.5) + prox.box([-1, -1, 0], [1, 1, INF]) + beside
    solution = rw.minimize(lambda x: (x[0] ** 2 + x[1] ** 2 + 1e6 * x[2] ** 2) / 2, np.zeros(3), g)
    assert solution.converged
    assert_allclose(solution.x, [1, 1, 0.5], rtol=1e-4)


def test_a_huge_cost_hides_no_small_one(dtype):
    g = prox.polyhedron(np.r_[np.eye(3), [[-1, 1, 1]]], [0, 0, 0, -INF], [INF, INF, 2, 3])
    solution = rw.minimize(lambda x: 1e10 * x[0] - x[1] - 2 * x[2], np.zeros(3), g)
    assert solution.converged
    assert_allclose(solution.x, [0, 1, 2], rtol=1e-6)


def test_the_multipliers_of_rows_that_are_nearly_parallel():
    K, x, u = np.array([[1, 1], [1, 1.0001]]), np.array([1.0, 2]), np.array([0.2, 1])

    def solve(upper):
        solution = rw.minimize(
            losses.quadratic(np.eye(2), -x - u @ K), np.zeros(2), prox.polyhedron(K, upper=upper)
        )
        return solution.value, solution.multipliers[0]

    assert_allclose(np.array(jax.grad(solve, has_aux=True)(K @ x)), [-u, u], rtol=1e-5)


def test_beside_a_ball_their_prices_are_right_or_nan():
    x, u = np.array([1.0, 2]), np.array([0.2, 1])

    def value(upper, c, K):
        g = prox.polyhedron(K, upper=upper) + prox.l2_ball(10.0)
        return rw.minimize(losses.quadratic(np.eye(2), c), np.zeros(2), g).value

    K = np.array([[[1, 1], [1, 1 + angle]] for angle in (1e-1, 1e-2, 1e-4, 1e-5)])
    of_upper, of_c = jax.jit(jax.vmap(jax.grad(value, (0, 1))))(K @ x, -x[None] - u @ K, K)
    assert_allclose(of_upper[:2], [-u, -u], rtol=1e-4)
    assert np.all(np.isnan(of_upper[2:]) | np.isclose(of_upper[2:], -u[None], rtol=1e-2))
    assert_allclose(of_c, [x] * 4, rtol=1e-4)


@quiet
def test_a_set_that_a_ball_makes_empty(dtype, rng):
    risks = np.diag(rng.uniform(0.1, 0.4, 8))
    g = prox.simplex() + prox.compose(prox.l2_ball(0.03), risks)
    assert rw.minimize(lambda x: -jnp.arange(8.0) @ x, np.zeros(8), g).status == Status.INFEASIBLE


def test_a_semidefinite_set_is_empty_only_if_it_is(dtype):
    """[[a, 1], [1, b]] is semidefinite where ab >= 1."""

    def solve(most):
        g = prox.psd_cone() + prox.compose(prox.box(2.0, 2.0), lambda X: X[0, 1] + X[1, 0])
        g += prox.compose(prox.box(upper=most), jnp.diag)
        return rw.minimize(lambda X: jnp.sum(X**2), jnp.eye(2), g).status

    solve = jax.jit(solve)
    statuses = [solve(jnp.array([2 / b, b])) for b in np.geomspace(1e-5, 0.5, 60)]
    assert Status.INFEASIBLE not in statuses and statuses[-1] == Status.CONVERGED
    assert solve(jnp.array([0.9, 0.9])) == Status.INFEASIBLE


@quiet
def test_a_ray_inside_a_cone(dtype):
    g = prox.compose(prox.second_order_cone(), np.diag([1e2, 1, 1e-2])) + prox.box(upper=[INF, 3, INF])
    assert rw.minimize(lambda x: (x[1] - 1) ** 2 - x[0], np.zeros(3), g).status == Status.UNBOUNDED


def test_control_with_the_states_eliminated(dtype, rng):
    A, B, start = rng.normal(size=(12, 12)), rng.normal(size=(12, 4)), rng.normal(size=12)
    A *= 1.05 / np.abs(np.linalg.eigvals(A)).max()
    powers = [np.linalg.matrix_power(A, k) for k in range(31)]
    S = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in range(30)] for i in range(30)])
    free, z = np.concatenate(powers[1:]) @ start, cp.Variable(120)
    g = prox.polyhedron(S, -2.5 - free, 2.5 - free) + prox.box(-0.3, 0.3)
    solution = rw.minimize(lambda u: jnp.sum((S @ u + free) ** 2) + 0.1 * u @ u, np.zeros(120), g)
    best = least(
        cp.sum_squares(S @ z + free) + 0.1 * cp.sum_squares(z), cp.abs(S @ z + free) <= 2.5, cp.abs(z) <= 0.3
    )
    reaches(solution, best, dtype)


@pytest.mark.parametrize("form", ["rows", "norm"])
def test_chebyshevs_fit_of_a_polynomial(form, dtype):
    t, z = np.linspace(0, 1, 100), cp.Variable(7)
    V, y = np.vander(t, 7), np.abs(t - 0.4)
    if form == "rows":
        g = prox.polyhedron(np.c_[np.r_[V, -V], -np.ones(200)], upper=np.r_[y, -y])
        solution = rw.minimize(lambda x: x[7], np.zeros(8), g)
    else:
        solution = rw.minimize(None, np.zeros(7), prox.compose(prox.shift(prox.linf_norm(), y), V))
    if dtype is np.float64 or solution.converged:
        assert solution.converged
        assert_allclose(solution.value, least(cp.norm_inf(V @ z - y)), rtol=by_dtype(dtype, 2e-3, 1e-7))
    else:
        assert solution.status == Status.STALLED and "float64" in solution.message


@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_an_f_that_is_defined_only_within_its_bounds(start, dtype):
    def solve(c):
        g = prox.nonnegative() + prox.polyhedron(np.ones((1, 2)), 1, 1)
        return rw.minimize(lambda x: 0.1 * jnp.sum(xlogy(x, x)) - c @ x, jnp.full(2, start), g).x

    c = jnp.array([0.5, 0.9])
    assert_allclose(solve(c), jax.nn.softmax(10 * c), rtol=by_dtype(dtype, 1e-4, 1e-9))
    assert_allclose(jax.jacrev(solve)(c), jax.jacrev(lambda c: jax.nn.softmax(10 * c))(c), rtol=1e-3)


def test_no_rows_and_bounds_that_no_number_reaches():
    none = prox.affine(np.zeros((0, 2)), np.zeros(0))
    for g in none, none + prox.l1(0.0), prox.polyhedron(np.zeros((0, 2))):
        assert_allclose(rw.minimize(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), g).x, 1)
    with pytest.raises(ValueError, match="lower must be below inf"):
        prox.polyhedron(np.eye(2), lower=INF)


@quiet
def test_a_map_whose_products_are_rounded_as_on_a_gpu(rng):
    with jax.enable_x64(False):
        K, y = jnp.asarray(rng.normal(size=(5, 8))), rng.normal(size=8)

        def solve(function):
            return rw.minimize(
                lambda x: jnp.sum((x - y) ** 2), np.zeros(8), prox.compose(prox.l1(), function)
            )

        coarse = solve(lambda x: jax.lax.reduce_precision(K, 8, 10) @ jax.lax.reduce_precision(x, 8, 10))
        assert coarse.converged
        assert_allclose(coarse.x, solve(K).x, atol=5e-3)


def test_a_column_and_a_target_in_tiny_units(dtype):
    solution = rw.minimize(losses.least_squares(np.full((3, 1), 1e-20), np.full(3, 1e-8)), np.zeros(1))
    assert solution.converged
    assert_allclose(solution.x, 1e12, rtol=1e-5)


def test_a_poisson_factor_of_the_digits(rng):
    X, H = load_digits().data[:100], rng.uniform(0.1, 1, (5, 64))
    start = V = rng.uniform(0.1, 1, (100, 5))

    def f(V):
        return jnp.sum(V @ H + 1e-7 - X * jnp.log(V @ H + 1e-7))

    for _ in range(3000):  # Lee and Seung's multiplicative update
        V = V * ((X / (V @ H + 1e-7)) @ H.T) / H.sum(axis=1)
    with jax.enable_x64(False):
        solution = rw.minimize(f, start, prox.nonnegative())
    assert solution.converged and f(np.asarray(solution.x, float)) < f(V) + 1e-5 * abs(f(V))


@quiet
@pytest.mark.parametrize("unit", [1e-20, 1.5e-22, 1e-23])
def test_no_false_claim_where_the_curvature_underflows(unit):
    """The longest step that float32 holds then barely moves x."""
    rng = np.random.default_rng(0)
    A, b, w = rng.normal(size=(20, 20, 60)), rng.normal(size=(20, 20)), cp.Variable(60)
    found = tiny_lassos(np.float32(A * unit), np.float32(b * 1e-7), np.float32(unit * 1e-7))
    claimed = np.asarray(found.status == Status.CONVERGED)
    assert claimed.any() or unit < 1e-20
    for rows, target, x in zip(A[claimed], b[claimed], np.asarray(found.x, float)[claimed], strict=True):
        cost = cp.sum_squares(rows @ w - target) / 2 + cp.norm1(w)
        best = least(cost)
        w.value = x * unit / 1e-7
        assert cost.value <= 1.001 * best


@jax.jit
def tiny_lassos(A, b, weight):
    def solve(A, b):
        f = lambda x: jnp.sum((A @ x - b) ** 2) / 2  # noqa: E731
        return rw.minimize(f, jnp.zeros(60, A.dtype), prox.l1(weight), max_steps=5000)

    return jax.vmap(solve)(A, b)


def test_the_rounding_of_large_multipliers_excuses_no_error_in_f(rng, single_precision):
    """A rising fit to falling data is their mean. Its multipliers times x dwarf F if the data are years."""

    def solve(y):
        g = prox.polyhedron(np.diff(np.eye(len(y)), axis=0), lower=0.0)
        g += prox.compose(prox.l2_ball(1e5), lambda x: x[:3])
        return rw.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, 0 * y, g)

    t = np.linspace(0, 2, 300)
    data = (np.array([0, 100, 2000, 2000])[:, None] - t**2 - 0.01 * rng.random((4, 300))).astype("float32")
    found = jax.lax.map(solve, data)
    best, claimed = 150 * np.var(data, axis=1, dtype=float), np.asarray(found.converged)
    assert claimed[0]
    assert_allclose(found.value[claimed], best[claimed], rtol=1e-3)
