"""Little or no smooth part, against CVXPY, scikit-learn and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from references import CAMERA, distance, least, reaches, variation
from sklearn import datasets
from support import Lasso, by_dtype, quiet, slow, squares

import rwapg_jax as rw
from rwapg_jax import Status, losses, prox


def test_a_quantile_of_raw_data(dtype):
    A, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    loss = losses.quantile(A, y, 0.9, intercept=True)
    solution = rw.minimize(loss, loss.zeros())
    reaches(solution, 4016.850378, dtype)
    assert_allclose(loss(solution.x), 4016.850378, rtol=by_dtype(dtype, 1e-4, 1e-8))


@slow
def test_the_svm_on_raw_data_as_a_loss_and_by_hand(dtype):
    A, y = datasets.load_breast_cancer(return_X_y=True)
    loss = losses.hinge(A, np.array(["malignant", "benign"])[y], intercept=True)
    reaches(rw.minimize(loss, loss.zeros(), prox.squared_l2(1.0)), 48.8757257, dtype)
    g = prox.squared_l2(np.r_[np.ones(30), 0]) + prox.compose(
        prox.hinge(), (2 * y - 1)[:, None] * np.c_[A, y**0]
    )
    reaches(rw.minimize(None, np.zeros(31), g), 48.8757257, dtype)


@slow
def test_the_square_root_lasso(dtype, rng):
    A = rng.normal(size=(40, 100))
    b = A[:, :5].sum(1) + 0.3 * rng.normal(size=40)
    solution = rw.minimize(
        losses.residual_norm(A, b), np.zeros(100), prox.l1(0.4 * np.abs(A.T @ b).max() / np.linalg.norm(b))
    )
    reaches(solution, 9.0010665, dtype)
    assert np.count_nonzero(solution.x) < 40


@slow
@pytest.mark.parametrize("name", ["quantile", "hinge", "residual_norm"])
def test_weights_offsets_and_a_sparse_matrix(name, rng):
    A, y = (
        rng.normal(size=(30, 4)) * (rng.uniform(size=(30, 4)) < 0.6) * [1, 1e3, 1e-2, 1],
        rng.normal(size=30),
    )
    weight, offset, w, c = rng.integers(3, size=30), rng.normal(size=30), cp.Variable(4), cp.Variable()
    z, y = A @ w + c + offset, np.sign(y) if name == "hinge" else y
    cost = {
        "quantile": weight @ cp.abs(y - z) / 2,
        "hinge": weight @ cp.pos(1 - cp.multiply(y, z)),
        "residual_norm": cp.norm(cp.multiply(np.sqrt(weight), z - y)),
    }[name]
    loss = getattr(losses, name)(
        scipy.sparse.csr_array(A), y, sample_weight=weight, offset=offset, intercept=True
    )
    fits = rw.path(loss, [2.0, 0.1])
    assert fits.converged.all()
    assert_allclose(fits.value, [least(cost + t * cp.norm1(w)) for t in (2.0, 0.1)], rtol=1e-7)


@slow
def test_least_deviations_in_a_batch_with_slopes(rng):
    A, targets, probe = rng.normal(size=(20, 5)), rng.normal(size=(16, 20)), rng.normal(size=5)

    def reference(b, z=cp.Variable(5)):  # noqa: B008
        least(cp.norm1(A @ z - b), z >= 0)
        return z.value

    def layer(b):
        x = rw.minimize(None, jnp.zeros(5), prox.compose(prox.shift(prox.l1(), b), A) + prox.nonnegative()).x
        return x @ probe, x

    slopes, xs = jax.jit(jax.vmap(jax.grad(layer, has_aux=True)))(targets)
    for b, x, slope, d in zip(targets, xs, slopes, 1e-4 * rng.normal(size=(16, 20)), strict=True):
        assert_allclose(x, reference(b), atol=1e-7)
        assert_allclose(slope @ d, (reference(b + d) - reference(b - d)) @ probe / 2, atol=1e-8)


@slow
def test_basis_pursuit_has_exact_zeros_and_meets_a_ball(rng):
    A, z = rng.normal(size=(50, 128)), cp.Variable(128)
    b = A[:, :6].sum(1)
    x = rw.minimize(None, np.zeros(128), prox.l1() + prox.affine(A, b)).x
    assert_array_equal(np.flatnonzero(x), np.arange(6))
    noisy = b + 0.05 * rng.normal(size=50)
    solution = rw.minimize(
        None, np.zeros(128), prox.l1() + prox.compose(prox.shift(prox.l2_ball(0.4), noisy), A)
    )
    reaches(solution, least(cp.norm1(z), cp.norm(A @ z - noisy) <= 0.4))
    assert np.linalg.norm(A @ solution.x - noisy) <= 0.4 + 1e-9


def test_untraded_assets_are_untouched_and_each_rule_has_its_price(rng):
    held, returns, z = rng.dirichlet(np.ones(12)), rng.normal(size=12) / 20, cp.Variable(12)
    g = (
        prox.hyperplane(np.ones(12), 1)
        + prox.shift(prox.l1(0.04), held)
        + prox.box(-0.1, 0.25)
        + prox.l1_ball(1.1)
    )
    solution = rw.minimize(lambda x: 0.05 * x @ x - returns @ x, held, g)
    rules = [cp.sum(z) == 1, z <= 0.25, z >= -0.1, cp.norm1(z) <= 1.1]
    reaches(solution, least(0.05 * cp.sum_squares(z) - returns @ z + 0.04 * cp.norm1(z - held), *rules))
    x, (budget, trading, bounds, leverage) = np.asarray(solution.x), solution.multipliers
    untraded = np.abs(z.value - held) < 1e-7
    assert 2 < untraded.sum() < 12 and np.all(x[untraded] == held[untraded]) and x.max() == 0.25
    assert_allclose(budget, rules[0].dual_value, atol=1e-7)
    assert_allclose(bounds, rules[1].dual_value - rules[2].dual_value, atol=1e-7)
    assert_allclose(budget + trading + bounds + leverage, returns - 0.1 * x, atol=1e-8)
    assert np.abs(trading).max() <= 0.04 + 1e-8


def test_the_multipliers_of_a_sum_with_an_exact_prox():
    y = np.array([3.0, -2, 0.5, 1.4])
    solution = rw.minimize(distance, y, prox.box(-9, 1) + prox.l1(1.0) + prox.squared_l2(0.5), args=(y,))
    x = np.array([1, -2 / 3, 0, 0.4 / 1.5])
    assert_allclose(solution.multipliers, [[0.5, 0, 0, 0], [1, -1, 0.5, 1], x / 2], atol=1e-7)
    p = Lasso()
    assert_allclose(p.solve().multipliers, [-p.grad(p.minimiser())], atol=1e-8)


@slow
def test_robust_pca(rng):
    M, seen = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 30)), 1.0 * (rng.uniform(size=(30, 30)) < 0.8)
    M, Z = M + 5 * (rng.uniform(size=M.shape) < 0.05) * rng.normal(size=M.shape), cp.Variable((30, 30))
    solution = rw.minimize(None, 0 * M, prox.nuclear() + prox.shift(prox.l1(0.2 * seen), M))
    cost = cp.normNuc(Z) + 0.2 * cp.sum(cp.abs(cp.multiply(seen, Z - M)))
    reaches(solution, cp.Problem(cp.Minimize(cost)).solve(cp.SCS, eps=1e-10))


@slow
def test_an_l1_data_term_with_total_variation(rng):
    y, z = np.where(rng.uniform(size=CAMERA.shape) < 0.1, 1, CAMERA), cp.Variable(CAMERA.shape)
    reaches(
        rw.minimize(None, y, prox.shift(prox.l1(), y) + prox.tv(0.6)),
        least(cp.sum(cp.abs(z - y)) + 0.6 * variation(z)),
    )


@slow
def test_poisson_deblurring_with_no_background(rng):
    B, z = scipy.ndimage.gaussian_filter1d(np.eye(16), 1.0), cp.Variable((16, 16))
    counts = rng.poisson(B @ (40 * np.maximum(CAMERA[::2, ::2] - 0.2, 0)) @ B.T).astype(float)

    def f(x):
        mean = B @ x @ B.T
        return jnp.sum(mean - counts * jnp.log(jnp.where(counts > 0, mean, 1)))

    mean, lit = B @ z @ B.T, counts > 0
    cost = cp.sum(mean) - counts[lit] @ cp.log(mean[lit]) + 0.1 * variation(z)
    solution = rw.minimize(f, counts + 1, prox.tv(0.1) + prox.nonnegative())
    assert solution.converged and solution.x.min() == 0
    assert_allclose(solution.value, cp.Problem(cp.Minimize(cost), [z >= 0]).solve(cp.CLARABEL), rtol=1e-7)


@quiet
def test_long_chains_of_rows(dtype):
    eye = np.eye(60)
    for K, best in [
        (eye - 1.1 * np.eye(60, k=-1), -271.80149),
        (eye - 2 * np.eye(60, k=-1) + np.eye(60, k=-2), -55),
    ]:
        solution = rw.minimize(
            lambda x: 5 * x[0] ** 2 - x[59],
            np.zeros(60),
            prox.polyhedron(K, upper=eye[0]) + prox.nonnegative(),
        )
        if dtype is np.float64 or solution.converged:
            reaches(solution, best, dtype)
        else:
            assert solution.status == Status.STALLED and "float64" in solution.message


@slow
@quiet
def test_control_of_an_unstable_system(dtype, rng):
    A, B, start = rng.normal(size=(8, 8)), rng.normal(size=(8, 3)), rng.normal(size=8)
    A *= 1.2 / np.abs(np.linalg.eigvals(A)).max()

    def dynamics(v):
        return v["x"] - jnp.pad(v["x"][:-1], ((1, 0), (0, 0))) @ A.T - v["u"] @ B.T

    first = np.pad((A @ start)[None], ((0, 29), (0, 0)))
    g = prox.polyhedron(dynamics, first, first) + prox.separable({"x": None, "u": prox.box(-0.5, 0.5)})
    zeros = {"x": np.zeros((30, 8)), "u": np.zeros((30, 3))}
    solution = rw.minimize(lambda v: jnp.sum(v["x"] ** 2) + 0.1 * jnp.sum(v["u"] ** 2), zeros, g)
    x, u = cp.Variable((31, 8)), cp.Variable((30, 3))
    rules = x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 0.5
    reaches(solution, least(cp.sum_squares(x[1:]) + 0.1 * cp.sum_squares(u), *rules), dtype)


@slow
def test_equalities_that_repeat_each_other_have_a_gradient(dtype, rng):
    K, probe = np.r_[np.kron(np.eye(6), np.ones(6)), np.kron(np.ones(6), np.eye(6))], rng.normal(size=36)

    def layer(y):
        x = rw.minimize(distance, jnp.zeros(36), prox.polyhedron(K, 1, 1) + prox.nonnegative(), args=(y,)).x
        return x @ probe, x

    slopes, xs = jax.jit(jax.vmap(jax.grad(layer, has_aux=True)))(0.3 * rng.normal(size=(16, 36)))
    for slope, on in zip(np.asarray(slopes), np.asarray(xs) > 0, strict=True):
        assert_allclose(
            slope[on],
            probe[on] - np.linalg.pinv(K[:, on]) @ K[:, on] @ probe[on],
            atol=by_dtype(dtype, 1e-3, 1e-7),
        )
        assert_allclose(slope[~on], 0, atol=by_dtype(dtype, 1e-3, 1e-7))


@slow
def test_derivatives_in_everything_against_differences(rng):
    p = Lasso()
    given = p.b, np.float64(0.4), rng.uniform(0.02, 0.1, 6), rng.normal(size=(6, 10))
    direction = tuple(rng.normal(size=np.shape(v)) for v in given)

    @jax.jit
    def outputs(b, weight, upper, K):
        g = prox.l1(weight) + prox.polyhedron(K, upper=upper) + prox.compose(prox.l2_norm(weight), K[:2] + 1)
        solution = rw.minimize(squares, p.x0, g, args=(p.A, b))
        return jnp.r_[solution.x, solution.value, solution.multipliers[1]]

    ahead, behind = (
        outputs(*(v + h * d for v, d in zip(given, direction, strict=True))) for h in (1e-5, -1e-5)
    )
    tangent = jax.jvp(outputs, given, direction)[1]
    assert_allclose(tangent, (ahead - behind) / 2e-5, atol=1e-6 * np.abs(tangent).max())
    with jax.enable_x64(False):
        slopes = jax.grad(lambda given: jnp.sum(outputs(*given)))(tuple(np.float32(v) for v in given))
    assert_allclose(
        sum(np.sum(np.asarray(s) * d) for s, d in zip(slopes, direction, strict=True)),
        np.sum(tangent),
        rtol=1e-3,
    )


@quiet
def test_empty_sets_rays_bad_batch_members_and_runs_cut_short(dtype):
    def solve(upper, c, steps):
        g = prox.polyhedron(np.array([[1.0, 1e3], [-1, -1e3], [0, -1]]), upper=upper) + prox.l1(0.5)
        return rw.minimize(lambda x: c @ x, jnp.zeros(2), g, max_steps=steps)

    uppers = np.array([[2, -1, 0], [1, -2, 0], [np.inf, -1, 0], [2, -1, 0], [2e4, -1e4, -5]])
    slopes = np.array([[0, 1.0], [0, 1], [-1, 0], [np.nan, 0], [0, 1e4]])
    batch = jax.jit(jax.vmap(solve))(uppers, slopes, np.array([999, 999, 999, 999, 0]))
    expected = [Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NON_FINITE, Status.MAX_STEPS]
    assert batch.status.tolist() == expected
    assert_allclose(batch.x[0], [0, 1e-3], rtol=1e-5)
    assert ["outside" in message for message in batch.message[:2]] == [False, True] and batch.violation[4] > 0


@quiet
def test_no_advice_to_use_float64_in_float64(dtype):
    solution = Lasso().solve(tol=1e-30)
    assert solution.status == Status.STALLED and ("float64" in solution.message) == (dtype is np.float32)


@slow
def test_a_warm_start_brings_its_multipliers(rng):
    p, K = Lasso(), rng.normal(size=(25, 10))
    g = prox.polyhedron(K, upper=0.1) + p.g
    cold = rw.minimize(squares, p.x0, g, args=p.args)
    warm, bare = (rw.minimize(squares, start, g, args=p.args) for start in (cold.state, cold.x))
    assert warm.converged and warm.steps <= 2 < bare.steps
    assert_allclose(warm.multipliers[0], cold.multipliers[0], atol=1e-7)


def test_memory_grows_with_the_non_zeros():
    def memory(n, g):
        K = scipy.sparse.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
        solve = jax.jit(lambda y, g: rw.minimize(distance, y, g, args=(y,)).x)
        return solve.lower(jnp.zeros(n), prox.compose(g, K)).compile().memory_analysis().temp_size_in_bytes

    assert memory(200_000, prox.huber(0.5)) < 80 * 8 * 200_000
    assert memory(200_000, prox.l1(0.5)) < 10.5 * memory(20_000, prox.l1(0.5))  # by the interior point


def drawn(rng, m, n):
    """A sum of terms, each on or off, with every variable and row in units of its own."""
    unit, rows = 10 ** rng.uniform(-3, 3, n), 10 ** rng.uniform(-3, 3, 4)
    A = rng.normal(size=(m, n))
    if rng.uniform() < 0.5:  # collinear, and far off centre
        A = 10 ** rng.uniform(-3, -1) * A + rng.normal(size=(m, 1)) + rng.uniform(0, 30)
    b, K, inside = A @ rng.normal(size=n) + rng.normal(size=m), rng.normal(size=(4, n)), rng.normal(size=n)
    on = rng.uniform(size=4) < 0.6
    on[1] |= not on[0]
    upper = K @ inside + rng.uniform(size=4) * (np.arange(4) > 0)
    lower = np.where(np.arange(4) == 0, upper, -np.inf)
    weights, bound = (
        on * 10 ** rng.uniform(-1, 1, 4),
        np.where(rng.uniform(size=n) < 0.5, np.abs(inside) + 0.1, np.inf),
    )
    return A * unit, b, rows[:, None] * K * unit, rows * lower, rows * upper, weights, bound / unit, unit


@slow
@pytest.mark.parametrize("m, n, count", [(14, 6, 150), (70, 44, 60)], ids=["small", "with a first phase"])
@pytest.mark.optimised
def test_no_false_claim_on_random_sums(m, n, count, dtype, rng):
    lanes = [[v.astype(dtype).astype(float) for v in drawn(rng, m, n)] for _ in range(count)]

    def solve(A, b, K, lower, upper, weights, bound, unit):
        g = (
            prox.compose(prox.shift(prox.l1(weights[1]), b), A)
            + prox.l1(weights[2] * unit)
            + prox.box(-bound, bound)
        )
        g += prox.polyhedron(K, lower, upper) + prox.compose(
            prox.l2_norm(weights[3]), lambda x: (unit * x)[:3]
        )
        return rw.minimize(lambda x: weights[0] * squares(x, A, b), jnp.zeros(n), g)

    data = tuple(map(np.stack, zip(*lanes, strict=True)))
    # In a batch, every lane of the larger problems would take as long as the hardest.
    batch = jax.jit(jax.vmap(solve))(*data) if n < 40 else jax.lax.map(lambda lane: solve(*lane), data)
    for (A, b, K, _, upper, weights, bound, unit), x, status in zip(
        lanes, np.asarray(batch.x), batch.status, strict=True
    ):
        assert status in (Status.CONVERGED, Status.STALLED)
        z, size, finite = cp.Variable(n), np.abs(K / unit).max(1), np.isfinite(bound)
        fit, rows = A / unit @ z - b, K / unit / size[:, None] @ z - upper / size
        cost = weights @ cp.hstack([cp.sum_squares(fit) / 2, cp.norm1(fit), cp.norm1(z), cp.norm(z[:3])])
        best = least(cost, rows[0] == 0, rows <= 0, cp.abs(z) <= np.where(finite, bound * unit, 1e4))
        z.value = x * unit
        if status == Status.CONVERGED:
            assert np.all(np.abs(x) <= bound) and max(rows.value.max(), -rows.value[0]) <= by_dtype(
                dtype, 1e-3, 1e-7
            )
            assert_allclose(cost.value, best, rtol=by_dtype(dtype, 1e-4, 1e-7))
    # Newton's system squares the condition number of A, which for the larger ones float32 may not hold.
    within_reach = [n < 40 or dtype is np.float64 or np.linalg.cond(A / unit) < 5e3 for A, *_, unit in lanes]
    assert batch.converged[np.array(within_reach)].mean() >= by_dtype(dtype, 0.9, 0.99)


BAD = {
    "level must be between 0 and 1": lambda: losses.quantile(np.ones((3, 2)), np.ones(3), 1.0),
    "labels y must be": lambda: losses.hinge(np.ones((3, 2)), np.array([0, 0.5, 1])),
    "f is None": lambda: rw.minimize(None, np.ones(2), prox.l1(), args=(1,)),
    "g must be convex": lambda: rw.minimize(losses.hinge(np.ones((2, 2)), [0, 1]), np.ones(2), prox.l0()),
    "loss must be smooth": lambda: rw.lambda_max(losses.hinge(np.ones((2, 2)), [0, 1])),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_a_far_start_does_not_hold_a_small_solution_at_zero(single_precision):
    """Beside the start, the solution is as small as rounding, while a multiplier is not."""

    def solve(far, press):
        g = prox.polyhedron(np.eye(1, 3), lower=0) + prox.compose(prox.l2_norm(1e-4), lambda x: x[1:])
        target = jnp.array([-press, 0.01, 0.01])
        return rw.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, jnp.full(3, far), g)

    far, press = np.meshgrid([1, 1e4, 1e5, 1e8], [1, 1e3])
    batch = jax.jit(jax.vmap(solve))(far.ravel(), press.ravel())
    assert batch.converged.all()
    assert_allclose(batch.x, np.tile([0, *2 * [0.01 - 1e-4 / np.sqrt(2)]], (8, 1)), atol=2e-6)
