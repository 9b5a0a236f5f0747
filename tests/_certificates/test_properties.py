"""A claim is true from any start and in any units, and more steps do not lose it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import by_dtype, quiet, squares

import rwapg_jax as rw
from rwapg_jax import Status, losses, prox

N, DRAWS = 6, 24
SOLVERS = "proximal_gradient", "interior_point", "multipliers"


@functools.cache
def program(solver):
    """One bounded least-squares problem, written so that it goes to each solver."""

    def solve(A, b, rows, upper, x0, steps):
        g = {
            "proximal_gradient": prox.box(0, upper),
            "interior_point": prox.polyhedron(jnp.diag(rows), 0, rows * upper),
            "multipliers": prox.polyhedron(jnp.diag(rows), 0, rows * upper)
            + prox.compose(prox.l2_norm(0.0), A),
        }[solver]
        return rw.minimize(squares, x0, g, args=(A, b), max_steps=steps)

    return jax.jit(solve)


def verdicts(solver, dtype, seed, decades=0, far=0, steps=5000):
    """Whether the run converged. If it says so, that is checked against SciPy in float64."""
    rng = np.random.default_rng(seed)
    A, b, upper = rng.normal(size=(12, N)), 3 * rng.normal(size=12), rng.uniform(0.2, 2, N)
    (unit, rows), of_f = 10 ** rng.uniform(-decades, decades, (2, N)), 10 ** rng.uniform(-decades, decades)
    x0 = 10 ** rng.uniform(-far, far) * rng.normal(size=N)
    data = of_f * A * unit, of_f * b, rows, upper / unit, x0 / unit
    found = program(solver)(*(np.asarray(v, dtype) for v in data), np.int32(steps))
    assert found.solver == solver and found.status in (Status.CONVERGED, Status.STALLED, Status.MAX_STEPS)
    if found.converged:
        best, x = scipy.optimize.lsq_linear(A, b, (0, upper), "bvls", tol=1e-14), unit * np.asarray(found.x)
        assert_allclose(np.sum((A @ x - b) ** 2) / 2, best.cost, rtol=by_dtype(dtype, 1e-4, 1e-8))
        assert_allclose(x, best.x, atol=by_dtype(dtype, 2e-2, 1e-4))
    return bool(found.converged)


@pytest.mark.parametrize("solver", SOLVERS)
class TestEachSolver:
    def test_from_any_start(self, solver, dtype):
        assert np.mean([verdicts(solver, dtype, seed, far=12) for seed in range(DRAWS)]) >= 0.9

    def test_in_any_units(self, solver, dtype):
        assert np.mean([verdicts(solver, dtype, seed, decades=4) for seed in range(DRAWS)]) >= 0.9

    def test_more_steps_never_lose_convergence(self, solver, dtype):
        for seed in range(4):
            converged = [verdicts(solver, dtype, seed, steps=steps) for steps in [*range(40), 60, 100, 5000]]
            assert converged == sorted(converged) and converged[-1] and not converged[0]


def test_more_steps_never_lose_the_accuracy_of_a_member_of_a_batch_of_lassos(rng):
    """Momentum can carry x back across the edge of its promise for a few steps, but F keeps its own."""

    def solve(A, b, steps):
        found = rw.minimize(squares, jnp.zeros(96), prox.l1(0.1), args=(A, b), max_steps=steps)
        return found.converged, found.value, found.x

    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(solve, (0, 0, None)))
        A, b = rng.normal(size=(64, 64, 96)) / 8, rng.normal(size=(64, 64))
        converged, F, x = map(np.array, zip(*(batch(A, b, k) for k in range(80, 600, 10)), strict=True))
    once = np.maximum.accumulate(converged)
    assert not converged[0].all() and converged[-1].all() and (once & ~converged).mean() < 0.01
    assert (F / F[-1] - 1)[once].max() < 2e-5
    assert (np.linalg.norm(x - x[-1], axis=2) / np.linalg.norm(x[-1], axis=1))[once].max() < 1e-2


def test_a_far_start_beside_a_costly_slack(dtype):
    g = prox.polyhedron(np.r_[np.ones((1, 3)), np.eye(3)], [1, -2, -2, 0], [np.inf, 2, 2, np.inf])
    solution = rw.minimize(losses.quadratic(np.diag([1, 1, 1e8]), [-1, -1, 0]), np.full(3, 1e4), g)
    assert solution.converged
    assert_allclose(solution.x, [1, 1, 0], atol=1e-5)


def test_each_cone_is_judged_by_its_own_size(dtype):
    y, g = np.array([[0.0, 1], [1, 0]]), prox.along_axis(prox.second_order_cone(), 1)
    solution = rw.minimize(lambda x: jnp.sum((x - y) ** 2), 0 * y, prox.compose(g, np.diag([1e6, 1])))
    assert solution.converged
    assert_allclose(solution.x, [[0, 1], [0.5, 0.5]], atol=1e-4)


def test_a_constraint_with_no_slope_at_the_start(dtype):
    def solve(unit):
        g = prox.constraint(lambda x: unit * (x @ x - 1), 0, 0)
        return rw.minimize(lambda x: jnp.sum((x - np.array([3, 4])) ** 2), np.zeros(2), g)

    for solution in map(solve, (1e-10, 1e-5, 1e10)):
        assert solution.converged
        assert_allclose(solution.x, [0.6, 0.8], atol=1e-4)


@pytest.mark.parametrize("lower, start", [(3, [0.8, 1.1, 1.3]), (-np.inf, [0.7, 1.3, 0.7])])
def test_an_f_that_falls_steeply_off_its_constraint(lower, start):
    g = prox.constraint(lambda x: x @ jnp.roll(x, 1), lower, 3) + prox.box(-np.inf if lower > 0 else 0)
    solution = rw.minimize(lambda x: -jnp.prod(x), np.array(start), g)
    assert solution.converged
    assert_allclose(solution.x, 1, atol=1e-6)


@quiet
def test_a_ray_that_keeps_to_a_nonlinear_constraint():
    g = prox.constraint(lambda x: x[1:] @ x[1:], 1, 1)
    assert rw.minimize(lambda x: x[0] + x[1], np.ones(3), g).status == Status.UNBOUNDED


@quiet
def test_a_constraint_with_no_derivative_at_the_start_is_blamed():
    solution = rw.minimize(jnp.sum, np.zeros(2), prox.constraint(jnp.linalg.norm, upper=1))
    assert solution.status == Status.NON_FINITE and "constraint" in solution.message


@quiet
@pytest.mark.parametrize("form", ["loss", "plain", "beside a norm"])
def test_separable_classes_under_ordered_weights(form, dtype, rng):
    A, g = rng.normal(size=(40, 5)), prox.polyhedron(np.diff(np.eye(5), axis=0), 0)
    g = g + prox.compose(prox.l2_norm(0.0), A) if form == "beside a norm" else g

    def status(y):
        signed = (2 * y - 1)[:, None] * A
        f = (lambda x: jnp.sum(jnp.logaddexp(0, -signed @ x))) if form == "plain" else losses.logistic(A, y)
        return rw.minimize(f, np.zeros(5), g).status

    assert status(1.0 * (A @ np.arange(-2, 3) > 0)) == Status.NO_MINIMISER
    # The order forbids that direction.
    assert status(1.0 * (A @ np.arange(2, -3, -1) > 0)) == Status.CONVERGED


def test_a_squared_hinge_that_reaches_zero_has_a_minimiser(dtype, rng):
    A = rng.normal(size=(40, 5))
    signed, g = np.sign(A @ np.arange(-2, 3))[:, None] * A, prox.polyhedron(np.diff(np.eye(5), axis=0), 0)
    assert rw.minimize(lambda x: jnp.sum(jax.nn.relu(1 - signed @ x) ** 2), np.zeros(5), g).converged


def test_a_solution_at_zero_beside_a_ball(dtype, rng):
    g = prox.polyhedron(rng.normal(size=(4, 3)), upper=0) + prox.l2_ball(5.0)
    solution = rw.minimize(lambda x: x @ x, np.ones(3), g)
    assert solution.converged and np.abs(solution.x).max() < 1e-6


@quiet
def test_a_column_whose_curvature_underflows_gets_no_false_claim(rng):
    A, b = rng.normal(size=(20, 3)), rng.normal(size=20)
    unit, best = np.array([1, 1, 1e-26]), scipy.optimize.lsq_linear(A, b, (-9, 9)).x
    with jax.enable_x64(False):
        solution = rw.minimize(squares, np.zeros(3), prox.box(-9 / unit, 9 / unit), args=(A * unit, b))
    assert not solution.converged or np.allclose(solution.x * unit, best, atol=1e-2)


def test_no_claim_so_far_along_a_level_ray_that_rounding_hides_f(single_precision):
    """The least of x - y is 1, all along a ray. A warm start lies where float32 cannot show that."""

    def solve(start, floor):
        g = prox.polyhedron(np.array([[1.0, -1], [0, 1]]), lower=jnp.array([1, floor]))
        return rw.minimize(lambda v: v[0] - v[1], start, g)

    def from_afar(floor):
        return solve(solve(jnp.zeros(2), floor).state, 0.0)

    batch = jax.jit(jax.vmap(from_afar))(np.geomspace(1, 1e9, 19))
    assert batch.converged[:5].all()
    assert_allclose(batch.value[batch.converged], 1, rtol=1e-3)
