"""The choice of solver, and what a program leaves out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from references import distance
from support import quiet, slow

import rwapg_jax as rw
from rwapg_jax import Status, prox
from rwapg_jax._jax.programs import equations
from rwapg_jax._solvers.cost import can_factorise, cheapest_route


def bound(f, x, g):
    return rw.Problem(f, g)._bind(x)[:2]


def denoising(y, g):
    return bound(lambda x: distance(x, y), y, g)


def test_a_random_graph_is_not_factorised_and_a_ring_is(rng):
    y, (i, j), ring = rng.normal(size=20_000), rng.integers(20_000, size=(2, 80_000)), rng.permutation(20_000)

    def fused(i, j):
        return prox.compose(prox.l1(0.1), lambda x: x[i] - x[j])

    assert cheapest_route(*denoising(y, fused(ring, np.roll(ring, 1)))) == "sparse"
    assert cheapest_route(*denoising(y, fused(i, j))) == "multipliers"
    traced = jax.eval_shape(lambda i, j: rw.minimize(distance, y, fused(i, j), args=(y,)), i, j)
    assert traced.solver == "multipliers"


def test_a_network_with_a_few_rows_needs_no_hessian(rng):
    A, b = rng.normal(size=(4000, 40)), rng.normal(size=4000)
    x0, g = (np.ones((40, 32)), np.ones(32), np.ones(32)), prox.polyhedron(lambda x: jnp.diff(x[2]), 0)
    problem = bound(lambda x: distance(jnp.tanh(A @ x[0] + x[1][None]) @ x[2], b), x0, g)
    assert cheapest_route(*problem) == "multipliers" and not can_factorise(*problem)


def test_neighbouring_sizes_of_image_take_one_route():
    assert not any(can_factorise(*denoising(np.ones((n, n)), prox.tv(0.06))) for n in (28, 34, 35))
    routes = [cheapest_route(*denoising(np.ones((n, n)), prox.tv(0.06, False))) for n in (28, 45, 256)]
    assert routes == ["sparse", "sparse", "multipliers"]


N = 300
DIFFERENCES = {
    "convolve": lambda x: jnp.convolve(x, jnp.array([1.0, -1.0]), "valid"),
    "checkpoint": jax.checkpoint(jnp.diff),
    "cond": lambda x: lax.cond(jnp.ones(()) > 0, jnp.diff, lambda x: 0 * x[1:], x),
    "bcoo": lambda x: BCOO.fromdense(np.diff(np.eye(N), axis=0), nse=2 * N - 2) @ x,
}


@pytest.mark.parametrize("name", DIFFERENCES)
def test_a_chain_keeps_its_sparse_factor_however_it_is_written(name, rng):
    y = np.linspace(0, 5, N) + rng.normal(size=N)
    g = prox.polyhedron(DIFFERENCES[name], 0)
    assert cheapest_route(*denoising(y, g)) == "sparse"
    assert_allclose(
        rw.minimize(distance, y, g, args=(y,)).x, scipy.optimize.isotonic_regression(y).x, atol=1e-8
    )


@pytest.mark.parametrize(
    "sparse, reason", [(None, "GiB, and the sparsity of K"), (True, "sparsity of K"), (False, "GiB")]
)
def test_a_forced_route_that_is_too_large_is_refused(sparse, reason):
    with pytest.raises(ValueError, match=reason):
        rw.minimize(
            jnp.sum, np.zeros(30_000), prox.polyhedron(jnp.cumsum, 0), method=rw.interior_point(sparse=sparse)
        )


@slow
@pytest.mark.optimised
def test_poisson_deconvolution_with_a_fused_penalty(rng):
    kernel = np.exp(-(np.linspace(-3, 3, 25) ** 2)) / 7
    counts = rng.poisson(np.convolve(np.repeat(rng.uniform(0, 50, 30), 50), kernel, "same") + 1.0)

    def f(x):
        mean = jnp.convolve(x, kernel, "same") + 1
        return jnp.sum(mean - counts * jnp.log(mean))

    x0, g = np.full(1500, 25.0), prox.nonnegative() + prox.compose(prox.l1(0.3), jnp.diff)
    solution = rw.minimize(f, x0, g)
    assert solution.converged and solution.solver == "multipliers"
    assert_allclose(solution.value, rw.minimize(f, x0, prox.nonnegative() + prox.tv1d(0.3)).value, rtol=1e-7)


def loops(function, *args):
    return sum(eqn.primitive.name == "while" for eqn in equations(jax.make_jaxpr(function)(*args).jaxpr))


def test_a_short_budget_leaves_out_what_only_later_steps_use():
    def solve(steps):
        return lambda y: rw.minimize(distance, 0 * y, prox.l1(0.1), args=(y,), max_steps=steps).x

    assert loops(solve(500), np.ones(50)) < loops(solve(1000), np.ones(50)) < loops(solve(2000), np.ones(50))


@quiet
def test_no_steps_give_the_first_carry_of_a_scan(rng):
    g, targets = prox.polyhedron(np.diff(np.eye(5), axis=0), 0), rng.normal(size=(3, 5))

    def first(y, steps=0):
        return rw.minimize(distance, jnp.zeros(5), g, args=(y,), max_steps=steps)

    def follow(state, y):
        solution = rw.minimize(distance, state, g, args=(y,))
        return solution.state, solution.x

    xs = jax.jit(lambda targets: lax.scan(follow, first(targets[0]).state, targets)[1])(targets)
    assert_allclose(xs, [scipy.optimize.isotonic_regression(y).x for y in targets], atol=1e-9)
    assert first(targets[0]).status == Status.MAX_STEPS
    assert 3 * loops(first, targets[0]) < loops(lambda y: first(y, 99), targets[0])
