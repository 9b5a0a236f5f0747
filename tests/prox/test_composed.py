"""Sums, linear maps, total variation and polyhedra, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import raw_data
import scipy.ndimage
import scipy.sparse
import skimage.data
from numpy.testing import assert_allclose
from references import distance, least, variation
from support import METHODS, Lasso, by_dtype, every_method, quiet, slow, squares

import rwapg_jax as rw
from rwapg_jax import Status, prox

IMAGE = skimage.data.camera()[100:292:12, 150:342:12] / 255


def agrees(solution, dtype, z, cost, *constraints):
    """CVXPY evaluates both points, so the solver's own value is checked too."""
    best = least(cost, *constraints)
    z.value = np.asarray(solution.x, float)
    assert solution.converged and solution.x.dtype == dtype, solution
    assert_allclose([cost.value, solution.value], best, rtol=by_dtype(dtype, 1e-4, 1e-7))
    for constraint in constraints:
        assert np.max(constraint.violation()) <= by_dtype(dtype, 1e-4, 1e-8)


def restoration(x, B, mask, y):
    return jnp.sum((mask * (B @ x @ B.T) - y) ** 2) / 2


def test_denoising_deblurring_and_inpainting(dtype, rng):
    blur, holes = scipy.ndimage.gaussian_filter1d(np.eye(16), 1.0), 1.0 * (rng.uniform(size=(16, 16)) < 0.6)
    for B, mask, weight in [(np.eye(16), holes**0, 0.1), (blur, holes**0, 0.003), (np.eye(16), holes, 0.02)]:
        y, z = mask * (B @ IMAGE @ B.T + 0.03 * rng.normal(size=(16, 16))), cp.Variable((16, 16))
        solution = rw.minimize(restoration, y, prox.tv(weight) + prox.box(0, 0.8), args=(B, mask, y))
        cost = cp.sum_squares(cp.multiply(mask, B @ z @ B.T) - y) / 2 + weight * variation(z)
        agrees(solution, dtype, z, cost, z >= 0, z <= 0.8)


@pytest.mark.parametrize("isotropic", [True, pytest.param(False, marks=slow)])
def test_the_prox_on_its_own(isotropic):
    g, z = prox.tv(0.2, isotropic), cp.Variable((16, 16))
    cost = 0.2 * variation(z, isotropic)
    best, ours = least(0.5 * cost + cp.sum_squares(z - IMAGE) / 2), g.prox(IMAGE, 0.5)
    assert_allclose(ours, z.value, atol=1e-5)
    assert_allclose(0.5 * g(ours) + distance(ours, IMAGE), best, rtol=1e-8)


@slow
@pytest.mark.parametrize("order", [1, 2, 3])
def test_trend_filtering_of_a_real_series(order, dtype):
    y, z = raw_data.frame("datasets", "sunspot.year")["value"].to_numpy(), cp.Variable(289)
    weight = 30.0 * 3**order
    solution = rw.minimize(
        distance, y, prox.compose(prox.l1(weight), lambda x: jnp.diff(x, order)), args=(y,)
    )
    cost = cp.sum_squares(z - y) / 2 + weight * cp.norm1(cp.diff(z, order))
    agrees(solution, dtype, z, cost)


def graph(rng, edges=25, nodes=10):
    ends = np.array([rng.choice(nodes, 2, replace=False) for _ in range(edges)])
    return np.eye(nodes)[ends[:, 0]] - np.eye(nodes)[ends[:, 1]]


def test_the_graph_fused_lasso_with_rows_in_any_units(rng):
    p, K, z = Lasso(), graph(rng), cp.Variable(10)
    cost = cp.sum_squares(p.A @ z - p.b) / 2 + 0.3 * cp.norm1(K @ z) + 0.5 * cp.norm1(z)
    for unit in (np.ones(25), 10 ** rng.uniform(-6, 6, 25)):
        g = prox.compose(prox.l1(0.3 / unit), scipy.sparse.csr_array(unit[:, None] * K)) + p.g
        agrees(rw.minimize(squares, p.x0, g, args=p.args), np.float64, z, cost)


@slow
def test_overlapping_groups_on_a_pytree(dtype):
    p, z, groups = Lasso(), cp.Variable(10), [slice(0, 4), slice(2, 7), slice(6, 10)]
    g = sum(prox.compose(prox.l2_norm(1.5), lambda x, group=group: x["w"][group]) for group in groups)
    solution = rw.minimize(lambda x: squares(x["w"], *p.args) + (x["c"] - 1) ** 2, {"w": p.x0, "c": 0.0}, g)
    cost = cp.sum_squares(p.A @ z - p.b) / 2 + 1.5 * sum(cp.norm(z[group]) for group in groups)
    agrees(solution.replace(x=solution.x["w"]), dtype, z, cost)


@slow
@pytest.mark.parametrize("as_row", [False, True])
def test_a_lasso_that_sums_to_zero_on_raw_data(as_row, dtype):
    zero_sum = prox.polyhedron(np.ones((1, 10)), 0, 0) if as_row else prox.hyperplane(np.ones(10), 0)
    A, y, _ = raw_data.load("diabetes")
    loss, z = rw.losses.least_squares(A, y, intercept=True), cp.Variable(10)
    solution = rw.minimize(loss, loss.zeros(), prox.l1(2000.0) + zero_sum)
    cost = cp.sum_squares((A - A.mean(0)) @ z - (y - y.mean())) / 2 + 2000 * cp.norm1(z)
    agrees(solution.replace(x=solution.x[0]), dtype, z, cost, cp.sum(z) / 100 == 0)


def plain_squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


@quiet
@pytest.mark.parametrize("kind", ["capped fit", pytest.param("zero sum", marks=slow)])
def test_collinear_raw_data_are_solved_or_said_not_to_be(kind, dtype):
    """The steps never see Longley's flattest direction, and float32 cannot resolve it."""
    A, b, _ = raw_data.load("longley")
    A, slopes = np.c_[A, np.ones(16)], np.append(np.ones(6), 0)
    Q, R = np.linalg.qr(A)
    v = cp.Variable(7)
    x, cost = np.linalg.inv(R) @ v, cp.sum_squares(Q @ v - b) / 2
    if kind == "capped fit":
        g, constraint = prox.polyhedron(A, upper=68.5), Q @ v <= 68.5
    else:
        g, constraint = prox.l1(slopes) + prox.polyhedron(slopes[None], 0, 0), slopes @ x == 0
        cost += cp.norm1(x[:6])
    solution = rw.minimize(plain_squares, jnp.zeros(7), g, args=(A, b), max_steps=2000)
    best, v.value = least(cost, constraint), R @ np.asarray(solution.x, float)
    if solution.converged or dtype == np.float64:
        assert solution.converged and np.max(constraint.violation()) <= by_dtype(dtype, 1e-3, 1e-7)
        assert_allclose(cost.value, best, rtol=by_dtype(dtype, 1e-4, 1e-8))
    else:
        assert solution.status == Status.STALLED


@slow
@pytest.mark.parametrize("dtype", [np.float32], indirect=True)
def test_years_and_their_squares_get_no_false_claim_in_float32(dtype):
    g = prox.compose(prox.l1(0.1), lambda x: jnp.diff(x[:6]))
    solve = jax.jit(lambda A, b: rw.minimize(plain_squares, jnp.zeros(7), g, args=(A, b), max_steps=2000))
    for seed in range(20):
        rng = np.random.default_rng(seed)
        years, others = rng.uniform(1990, 2020, 16), rng.normal(size=(16, 4)) * 10 ** rng.uniform(-1, 3, 4)
        A = np.c_[years, years**2, others, np.ones(16)].astype(dtype).astype(float)
        b = np.polyval([0.02 * rng.normal(), rng.normal(), 50], years - 2005) + 0.3 * rng.normal(size=16)
        (Q, R), v, solution = np.linalg.qr(A), cp.Variable(7), solve(A, b)
        cost = cp.sum_squares(Q @ v - b) / 2 + 0.1 * cp.norm1(cp.diff(np.linalg.inv(R)[:6] @ v))
        best, v.value = least(cost), R @ np.asarray(solution.x, float)
        assert not solution.converged or cost.value <= (1 + 1e-4) * best


@slow
def test_linear_programmes(dtype):
    """With no curvature in f, only the rules for L and for the inner tolerance keep x from circling."""

    @jax.jit
    def solve(A, c):
        g = prox.box(-1, 1) + prox.polyhedron(A, upper=1.0)
        return rw.minimize(lambda x: c @ x, jnp.zeros(10), g, max_steps=500)

    converged = 0
    for seed in range(20):
        rng, z = np.random.default_rng(seed), cp.Variable(10)
        A, c = rng.normal(size=(30, 10)), rng.normal(size=10)
        solution = solve(A, c)
        converged += int(solution.converged)
        best = least(c @ z, A @ z <= 1, cp.abs(z) <= 1)
        assert_allclose(solution.value, best, rtol=by_dtype(dtype, 1e-4, 1e-8))
    assert converged >= by_dtype(dtype, 18, 20)  # float32 can end a few roundings short of the rule.


SECTORS = np.eye(3)[np.arange(12) % 3].T


def portfolio(Q, returns, caps, cost=0.002):
    g = prox.simplex() + prox.polyhedron(SECTORS, upper=caps) + prox.shift(prox.l1(cost), 1 / 12)
    return rw.minimize(lambda x: x @ Q @ x - returns @ x, jnp.zeros(12), g)


def test_portfolios_under_vmap_and_one_with_caps_too_tight(dtype, rng):
    factors, returns = rng.normal(size=(12, 3)) / 10, rng.normal(size=(4, 12)) / 20
    Q, caps = factors @ factors.T + np.diag(rng.uniform(0.01, 0.1, 12)), np.array([0.34, 0.4, 1.0, 0.3])
    batch = jax.jit(jax.vmap(portfolio, (None, 0, 0)))(Q, returns, caps)
    assert batch.status[3] == Status.INFEASIBLE and "empty" in batch.message[3]
    for lane in range(3):
        z = cp.Variable(12)
        cost = cp.quad_form(z, Q) - returns[lane] @ z + 0.002 * cp.norm1(z - 1 / 12)
        solution = jax.tree.map(lambda v, lane=lane: v[lane], batch)
        agrees(solution, dtype, z, cost, z >= 0, cp.sum(z) == 1, SECTORS @ z <= caps[lane])


def fused(weight=0.7):
    return prox.compose(prox.l1(weight), jnp.diff)


@slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_agrees_with_the_exact_prox(name):
    p = Lasso()
    solution = rw.minimize(squares, p.x0, fused(), args=p.args, method=every_method(p.L, p.mu)[name])
    assert solution.converged
    assert_allclose(solution.value, rw.minimize(squares, p.x0, prox.tv1d(0.7), args=p.args).value, rtol=1e-8)


@slow
def test_inside_separable_and_in_path_trace_and_optax():
    p = Lasso()
    loss = rw.losses.least_squares(*p.args, intercept=True)
    exact = rw.path(loss, [3.0, 0.7, 0.0], prox.tv1d(1.0))
    fits = rw.path(loss, [3.0, 0.7, 0.0], prox.separable((fused(1.0), None)))
    assert fits.converged.all()
    assert_allclose(fits.value, exact.value, rtol=1e-8)
    assert_allclose(rw.trace(loss, loss.zeros(), fused(), steps=3000)[1].value[-1], exact.value[1], rtol=1e-8)

    optimiser, x = rw.as_optax(rw.fista(1.0), fused()), jnp.zeros(10)
    state = optimiser.init(x)
    for _ in range(40):
        updates, state = optimiser.update(x - p.x0, state, x)
        x = x + updates
    assert_allclose(rw.eval_params(state), prox.tv1d(0.7).prox(p.x0), atol=1e-4)


def test_the_derivative_in_a_weight_is_that_of_the_exact_prox():
    p = Lasso()

    def outputs(build, weight):
        solution = rw.minimize(squares, p.x0, build(weight), args=p.args)
        return solution.x @ p.x0 + solution.value

    ours, exact = (jax.grad(outputs, 1)(build, 0.7) for build in (fused, prox.tv1d))
    assert_allclose(ours, exact, rtol=1e-5)


@slow
def test_derivatives_in_bounds_and_k_against_the_active_rows(dtype, rng):
    K, upper, y = rng.normal(size=(6, 5)), rng.uniform(0.1, 0.5, 6), 2 * rng.normal(size=5)
    z = cp.Variable(5)
    least(cp.sum_squares(z - y), K @ z <= upper)
    active = np.flatnonzero(K @ z.value > upper - 1e-7)

    def exact(K, upper):
        x = y - K[active].T @ jnp.linalg.solve(K[active] @ K[active].T, K[active] @ y - upper[active])
        return jnp.append(x, distance(x, y))

    def ours(K, upper):
        solution = rw.minimize(distance, 0 * y, prox.polyhedron(K, upper=upper), args=(y,))
        return jnp.append(solution.x, solution.value)

    assert 1 < len(active) < 5
    mode = jax.jacfwd if dtype is np.float32 else jax.jacrev
    for pair in zip(*(jax.jit(mode(f, (0, 1)))(K, upper) for f in (ours, exact)), strict=True):
        assert_allclose(*pair, atol=by_dtype(dtype, 1e-2, 1e-5))


@slow
def test_the_derivative_of_a_denoised_image_against_differences(rng):
    y = IMAGE + 0.1 * rng.normal(size=IMAGE.shape)

    def error(weight):
        return distance(rw.minimize(distance, y, prox.tv(weight), args=(y,)).x, IMAGE)

    def reference(weight, z=None):
        z = cp.Variable(y.shape)
        least(cp.sum_squares(z - y) / 2 + weight * variation(z))
        return distance(z.value, IMAGE)

    assert_allclose(jax.grad(error)(0.1), (reference(0.1001) - reference(0.0999)) / 2e-4, rtol=2e-3)


@slow
def test_a_large_sparse_k_stays_sparse(rng):
    n, y = 100_000, np.repeat(rng.normal(size=100), 1000) + rng.normal(size=100_000)
    K = scipy.sparse.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    assert_allclose(prox.compose(prox.l1(0.5), K).prox(y), prox.tv1d(0.5).prox(y), atol=1e-4)


@quiet
def test_sets_with_nothing_in_common():
    assert rw.minimize(jnp.sum, np.zeros(2), prox.box(0, 1) + prox.box(2, 3)).status == Status.INFEASIBLE
    with pytest.raises(ValueError, match="empty"):
        prox.polyhedron(np.array([[1.0, 1], [-1, -1]]), upper=-1.0).prox(np.zeros(2))


X = np.arange(4.0)
BAD = {
    "not convex": lambda: prox.mcp(1.0) + prox.simplex(),
    "compose needs a convex g": lambda: prox.compose(prox.l0(1.0), jnp.diff),
    "not linear: JAX cannot": lambda: rw.minimize(jnp.sum, X, prox.compose(prox.l1(), jnp.sin)),
    "not linear. For": lambda: rw.minimize(jnp.sum, X, prox.compose(prox.l1(), lambda x: x + 1)),
    r"K has shape \(2, 3\).*\(4,\)": lambda: rw.minimize(jnp.sum, X, prox.polyhedron(np.ones((2, 3)), 0)),
    r"lower has shape \(3,\)": lambda: rw.minimize(jnp.sum, X, prox.polyhedron(np.ones((2, 4)), np.zeros(3))),
    "lower must be at most upper": lambda: prox.polyhedron(np.ones((2, 4)), 1, 0),
    "each term of a sum": lambda: prox.l1() + 3.0,
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
