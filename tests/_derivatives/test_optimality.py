"""Maps that are no prox, singular systems, and runs that were cut short."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import distance
from support import Lasso, by_dtype, quiet, squares

import rwapg_jax as rw
from rwapg_jax import Status, losses, prox
from rwapg_jax.interop import jaxopt as drop_in

M, B = np.array([[0.5, 0.1], [0, 0.5]]), np.array([1.0, 2.0])
SOLVES = {
    "custom": lambda b: rw.minimize(
        distance, 0 * b, prox.custom(lambda x, t: M @ x), args=(b,), method=rw.ista(2.0)
    ),
    "denoiser": lambda b: rw.minimize(
        distance, 0 * b, prox.denoiser(lambda x: M @ x, 0.5), args=(b,), method=rw.m_fista()
    ),
    "iterate": lambda b: rw.iterate(
        distance, 0 * b, prox.denoiser(lambda x: M @ x, 0.5), args=(b,), steps=40, derivative="implicit"
    ),
}


@pytest.mark.parametrize("name", SOLVES)
def test_a_map_whose_jacobian_is_not_symmetric(name):
    assert_allclose(jax.jacrev(lambda b: SOLVES[name](b).x)(B), [[1 / 3, 4 / 45], [0, 1 / 3]], atol=1e-9)


def test_a_small_network_as_the_denoiser(dtype, rng):
    kernels, y = rng.normal(size=(2, 5)) / 5, rng.normal(size=30)

    def network(kernels):
        return lambda x: (
            x / 2 + jnp.convolve(jnp.tanh(jnp.convolve(x, kernels[0], "same")), kernels[1], "same")
        )

    def ours(kernels, step):
        solution = rw.minimize(distance, 0 * y, prox.denoiser(network(kernels), step), args=(y,))
        return solution.x @ y, solution.status

    def by_hand(kernels, step):
        return jax.lax.fori_loop(0, 200, lambda _, x: network(kernels)(x - step * (x - y)), jnp.zeros(30)) @ y

    slopes, status = jax.jit(jax.grad(ours, (0, 1), has_aux=True))(kernels, 0.3)
    assert status == Status.CONVERGED
    for found, expected in zip(slopes, jax.grad(by_hand, (0, 1))(jnp.asarray(kernels), 0.3), strict=True):
        assert_allclose(found, expected, rtol=by_dtype(dtype, 2e-3, 1e-7))


@quiet
def test_a_denoiser_with_no_fixed_point_makes_no_claim_and_one_is_traced():
    assert not rw.minimize(None, B, prox.denoiser(lambda x: x + 1, 1.0), max_steps=500).converged
    solution, _ = rw.trace(
        distance, B, prox.denoiser(lambda x: M @ x, 0.5), args=(B,), method=rw.fista(), steps=200
    )
    assert solution.converged
    assert_allclose(solution.x, [1 / 3 + 8 / 45, 2 / 3])


def test_a_bad_denoiser_is_named():
    with pytest.raises(ValueError, match="step must be positive"):
        prox.denoiser(jnp.tanh, 0.0)
    with pytest.raises(ValueError, match="one denoiser"):
        rw.minimize(jnp.sum, B, prox.scale(prox.denoiser(jnp.tanh, 1.0), 2.0))
    with pytest.raises(ValueError, match="step_size"):
        rw.iterate(jnp.sum, B, prox.denoiser(jnp.tanh, 1.0), steps=3, step_size=1.0)


@pytest.mark.parametrize("rule", ["zero", "implicit"])
def test_the_derivative_of_a_run_cut_short(rule):
    p = Lasso()

    def total(b, steps):
        solution = rw.minimize(
            squares, p.x0, args=(p.A, b), method=rw.ista(p.L), max_steps=steps, unconverged=rule
        )
        return solution.x @ p.x0

    short, whole = jax.vmap(jax.grad(total), (None, 0))(p.b, np.array([3, 50_000]))
    assert_allclose(whole, p.x0 @ np.linalg.pinv(p.A), rtol=1e-6)
    assert_allclose(short, whole * (rule == "implicit"), rtol=1e-6)
    with pytest.raises(ValueError, match="unconverged must be"):
        p.solve(unconverged="ignore")


def test_an_interior_point_cut_short_has_a_finite_derivative_on_request():
    def total(y):
        g = prox.polyhedron(np.diff(np.eye(4), axis=0), 0)
        return rw.minimize(distance, 0 * y, g, args=(y,), max_steps=2, unconverged="implicit").x[0]

    slope = jax.grad(total)(jnp.array([2.0, 1, 3, 4]))
    assert np.isfinite(slope).all() and np.isclose(slope.sum(), 1)


@quiet
def test_the_drop_in_gives_jaxopts_gradient_for_a_run_cut_short(rng):
    A, b = rng.normal(size=(30, 6)) / 5, rng.normal(size=30)

    def total(b, library):
        solver = library.ProximalGradient(squares, library.prox.prox_lasso, stepsize=0.2, maxiter=4)
        return solver.run(jnp.ones(6), 0.3, A, b).params @ A[0]

    assert_allclose(jax.grad(total)(b, drop_in), jax.grad(total)(b, jaxopt), atol=1e-5)


def test_the_unrolled_derivative_in_a_supplied_metric(rng):
    p, metric, direction = Lasso(), rng.uniform(1, 2, 10), rng.normal(size=10)

    @jax.jit
    def along(t):
        state, step = rw.adaptive_rwapg(metric=metric + t * direction)(p.problem, p.x0)
        return jax.lax.scan(lambda state, _: step(state), state, length=6)[0].x @ p.x0

    assert_allclose(jax.grad(along)(0.0), (along(1e-7) - along(-1e-7)) / 2e-7, rtol=1e-5)


def test_a_singular_system_that_has_solutions(rng):
    """Points are fitted to their distances, and the outer loss ignores rotation and translation."""
    i, j = np.triu_indices(5, 1)

    def distances(x):
        return jnp.linalg.norm(x[i] - x[j], axis=1)

    def outer(measured, x0):
        solution = rw.minimize(lambda x: distance(distances(x), measured), x0)
        return jnp.sum(distances(solution.x) ** 2), solution

    with jax.enable_x64(False):
        points = rng.normal(size=(200, 5, 2))
        measured = np.linalg.norm(points[:, i] - points[:, j], axis=2) + 0.05 * rng.normal(size=(200, 10))
        slopes, solutions = jax.jit(jax.vmap(jax.grad(outer, has_aux=True)))(measured, points)
    # Scaling the data scales the fit, so the slope along the data is twice the loss.
    loss = np.sum(np.asarray(jax.vmap(distances)(solutions.x)) ** 2, axis=1)
    assert solutions.converged.mean() > 0.95
    assert_allclose(
        np.sum(slopes * measured, axis=1)[solutions.converged], 2 * loss[solutions.converged], rtol=1e-2
    )


def test_two_active_rows_at_a_small_angle(rng):
    def first(upper, c, K):
        return rw.minimize(losses.quadratic(np.eye(3), c), jnp.zeros(3), prox.polyhedron(K, upper=upper)).x

    angle, x, u = np.geomspace(0.003, 0.02, 60), rng.normal(size=(60, 3)), rng.uniform(0.2, 2, (60, 2))
    basis = np.linalg.qr(rng.normal(size=(60, 3, 3)))[0]
    K = np.stack(
        [basis[:, 0], np.cos(angle)[:, None] * basis[:, 0] + np.sin(angle)[:, None] * basis[:, 1]], 1
    )
    with jax.enable_x64(False):
        slopes = jax.jit(jax.vmap(jax.jacrev(first)))(
            np.einsum("kij,kj->ki", K, x), -x - np.einsum("ki,kij->kj", u, K), K
        )
    errors = np.linalg.norm(slopes - np.linalg.pinv(K), axis=(1, 2)) / np.linalg.norm(
        np.linalg.pinv(K), axis=(1, 2)
    )
    assert not np.any(errors > 0.05) and np.mean(errors <= 0.05) > 0.5


def test_a_batch_over_a_closed_over_float64_array_under_jit():
    with jax.enable_x64(False):
        data = np.arange(6.0).reshape(3, 2)
        found = jax.jit(lambda: jax.vmap(lambda y: rw.minimize(distance, jnp.zeros(2), args=(y,)).x)(data))()
    assert_allclose(found, data, atol=1e-5)
