"""The first phase of the method of multipliers, which only a problem of some size has."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
from numpy.testing import assert_allclose
from references import CAMERA, least, reaches, variation
from support import by_dtype, quiet, slow

import rwapg_jax as rw
from rwapg_jax import Status, prox
from rwapg_jax._solvers.multipliers import passes

N = 50
SECTORS = np.eye(5)[np.arange(N) % 5].T


def test_portfolios_need_no_newton_step_and_have_prices_and_slopes(rng, monkeypatch):
    factors, own, held = 0.08 * rng.normal(size=(3, N)), rng.uniform(0.1, 0.4, N), np.full(N, 1 / N)
    Q, returns = factors.T @ factors + np.diag(own**2), 0.05 + 0.03 * rng.normal(size=N)
    monkeypatch.setattr(
        passes, "outer_iteration", lambda _, first, old: old._replace(status=old.steps * 0 + Status.STALLED)
    )

    def solve(cap):
        g = prox.simplex() + prox.polyhedron(SECTORS, upper=cap) + prox.shift(prox.l1(0.005), held)
        g += prox.l2_ball(2.0)  # It never binds, and keeps the problem from the interior point.
        solution = rw.minimize(lambda x: x @ Q @ x - returns @ x, held, g)
        return solution.x @ returns, solution

    def reference(cap):
        z = cp.Variable(N)
        rules = [SECTORS @ z <= cap, cp.sum(z) == 1, z >= 0]
        best = least(cp.quad_form(z, Q) - returns @ z + 0.005 * cp.norm1(z - held), *rules)
        return best, z.value, rules[0].dual_value

    (slope, solution), (best, x, prices) = jax.jit(jax.grad(solve, has_aux=True))(0.22), reference(0.22)
    reaches(solution, best)
    assert np.all((solution.x == 0) == (x < 1e-8)) and np.all((solution.x == held) == (abs(x - held) < 1e-8))
    assert prices.max() > 1e-3
    assert_allclose(solution.multipliers[1], prices, atol=1e-8)
    assert_allclose(slope, (reference(0.2201)[1] - reference(0.2199)[1]) @ returns / 2e-4, rtol=1e-4)


@slow
def test_deblurring_without_a_matrix(dtype, rng):
    image = np.kron(CAMERA[:20, :20], np.ones((2, 2)))
    B, z = scipy.ndimage.gaussian_filter1d(np.eye(40), 1.0, truncate=2), cp.Variable((40, 40))
    y = B @ image @ B.T + 0.02 * rng.normal(size=image.shape)
    solution = rw.minimize(lambda x: jnp.sum((B @ x @ B.T - y) ** 2) / 2, y, prox.tv(2e-3) + prox.box(0, 1))
    reaches(solution, least(cp.sum_squares(B @ z @ B.T - y) / 2 + 2e-3 * variation(z), z >= 0, z <= 1), dtype)


@slow
@quiet
def test_batch_members_that_the_first_phase_cannot_end(dtype):
    """An empty set, a ray, NaN, a run cut short, and a curvature that grows far beyond the start's."""

    def solve(cap, tilt, target, steps):
        g = prox.polyhedron(SECTORS, cap[0], cap[1]) + prox.polyhedron(np.ones((1, N)), lower=1)
        g += prox.compose(prox.l2_norm(0.0), lambda x: x[:2])
        f = lambda x: jnp.sum(tilt * x) + target[0] * jnp.sum(jnp.exp(x) - target[1] * x)  # noqa: E731
        return rw.minimize(f, jnp.full(N, -3.0), g, max_steps=steps)

    caps = np.array([[-1, 0], [0, np.inf], [0, 9], [0, 9], [0, 60]])
    targets = np.array([[1, 1], [0, 0], [1, np.nan], [1, 5], [1, 100.0]])
    batch = jax.jit(jax.vmap(solve))(
        caps, np.array([0, -1.0, 0, 0, 0]), targets, np.array([999] * 3 + [1, 999])
    )
    assert batch.status[1] != Status.CONVERGED  # 0 times an overflow is NaN, if the ray is not seen first.
    expected = [Status.INFEASIBLE, Status.NON_FINITE, Status.MAX_STEPS, Status.CONVERGED]
    assert np.delete(batch.status, 1).tolist() == expected
    assert_allclose(batch.x[4], np.log(100), rtol=by_dtype(dtype, 1e-3, 1e-6))


def test_the_noise_of_probing_a_blur_does_not_shorten_the_steps(rng):
    frequency = np.fft.fftfreq(128)[:, None] ** 2 + np.fft.rfftfreq(128) ** 2
    transfer = np.exp(-45 * frequency)

    def blur(x):
        return jnp.fft.irfft2(transfer * jnp.fft.rfft2(x))

    y = blur(np.kron(CAMERA, np.ones((4, 4)))) + 0.02 * rng.normal(size=(128, 128))
    g = prox.tv(2e-3) + prox.box(0, 1)
    solution = rw.minimize(lambda x: jnp.sum((blur(x) - y) ** 2) / 2, y, g, tol=4e-4)
    assert solution.converged and solution.steps <= 13  # 12, and 16 in the scales as they were probed


def test_neither_x_nor_u_runs_away_where_f_has_straight_tails(rng, single_precision):
    """The rows ask for 2c <= a.x <= room c. In float32, multipliers that grew without limit would hide f."""

    def solve(a, c, x0, room):
        g = prox.polyhedron(jnp.stack([a, -3 * a]), upper=jnp.array([room * c, -6 * c]))
        g += prox.compose(prox.l2_norm(0.1), lambda x: x[:5])
        return rw.minimize(lambda x: jnp.sum(jnp.logaddexp(x, -x)), x0, g)

    a, c = rng.normal(size=(16, N)), np.geomspace(0.01, 20, 16)
    starts = rng.normal(size=(16, N)) * np.tile([0.1, 10, 100, 1e3], 4)[:, None]
    solve = jax.jit(jax.vmap(solve, (0, 0, 0, None)))
    assert np.all(solve(a, c, starts, 1.0).status == Status.INFEASIBLE)
    far, near = solve(a, c, starts, 3.0), solve(a, c, 0 * starts, 3.0)
    assert far.converged.all() and near.converged.all()
    assert_allclose(far.value, near.value, rtol=3e-5)
    for scale in 10, 100, 1000:  # From so far a run may stall, but it may not make a false claim.
        assert not solve(a, c, scale * starts, 1.0).converged.any()
        far = solve(a, c, scale * starts, 3.0)
        assert_allclose(far.value[far.converged], near.value[far.converged], rtol=3e-5)
