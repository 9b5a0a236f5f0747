"""The interior-point method, against CVXPY, HiGHS, qpax and differences."""

import signal

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from references import least
from support import Lasso, by_dtype, quiet

import rwapg_jax as rw
from rwapg_jax import Status, prox
from rwapg_jax._linalg import factors

BOTH = pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])


def draw(rng, n=6, m=9):
    root, G = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    return root @ root.T + np.eye(n) / 10, 3 * rng.normal(size=n), G, rng.uniform(0.1, 1, m)


def qp(Q, q, G, h, method=None, **options):
    g = prox.polyhedron(G, upper=h)
    return rw.minimize(lambda x: x @ Q @ x / 2 + q @ x, jnp.zeros(len(q)), g, method=method, **options)


def reference(Q, q, G, h):
    z = cp.Variable(len(q))
    least(cp.quad_form(z, Q) / 2 + q @ z, G @ z <= h)
    return z.value


@BOTH
def test_a_batch_in_any_units_with_an_empty_batch_member(sparse, dtype, rng):
    problems = [draw(rng) for _ in range(5)]
    Q, q, G, h = map(np.stack, zip(*problems, strict=True))
    G[0, 1], h[0, 1] = -G[0, 0], -h[0, 0] - 1
    unit, row = 10 ** rng.uniform(-3, 3, (5, 6)), 10 ** rng.uniform(-3, 3, (5, 9))
    data = Q * unit[:, None] * unit[..., None], q * unit, G * unit[:, None] * row[..., None], h * row
    found = jax.jit(jax.vmap(lambda *data: qp(*data, rw.interior_point(sparse=sparse))))(*data)
    assert found.status.tolist() == [Status.INFEASIBLE] + [Status.CONVERGED] * 4 and found.x.dtype == dtype
    assert_allclose(
        (found.x * unit)[1:], [reference(*p) for p in problems[1:]], atol=by_dtype(dtype, 1e-4, 1e-6)
    )


@pytest.mark.slow
def test_a_batch_that_runs_in_blocks_keeps_each_members_limit_and_gradient(rng):
    """The last of the two blocks is not full."""
    Q, q, G, h = map(np.stack, zip(*(draw(rng, 35, 40) for _ in range(35)), strict=True))

    def value(q, Q, G, h, max_steps):
        solution = qp(Q, q, G, h, max_steps=max_steps)
        return solution.value, solution

    cut = np.arange(35) == 1
    slopes, solutions = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(q, Q, G, h, np.where(cut, 3, 100))
    assert np.array_equal(solutions.status, np.where(cut, Status.MAX_STEPS, Status.CONVERGED))
    assert solutions.steps[1] == 3 and np.isnan(slopes[1]).all()
    for k in 0, 2, 17, 18, 34:  # The slope of the least value in q is the solution.
        assert_allclose(slopes[k], reference(Q[k], q[k], G[k], h[k]), atol=1e-6)


@BOTH
def test_derivatives_in_both_modes_and_of_second_order(sparse, rng):
    data, direction = draw(rng), tuple(v / 10 for v in draw(rng))

    @jax.jit
    def along(t):
        moved = (v + t * d for v, d in zip(data, direction, strict=True))
        return jnp.sum(qp(*moved, rw.interior_point(sparse=sparse)).x ** 2)

    low, middle, high = map(along, (-1e-3, 0.0, 1e-3))
    assert_allclose([jax.grad(along)(0.0), jax.jacfwd(along)(0.0)], (high - low) / 2e-3, rtol=1e-5)
    assert_allclose(jax.hessian(along)(0.0), (high - 2 * middle + low) / 1e-6, rtol=1e-3)


@pytest.mark.parametrize("kappa", [0.1, 1e-3])
def test_smoothing_gives_qpaxs_gradient(kappa, rng):
    import qpax

    Q, q, G, h = draw(rng)

    def ours(q, h):
        return qp(Q, q, G, h, rw.interior_point(kappa)).x

    def theirs(q, h):
        return qpax.solve_qp_primal(
            Q, q, np.zeros((0, 6)), np.zeros(0), G, h, solver_tol=1e-9, target_kappa=kappa
        )

    assert_allclose(ours(q, h), reference(Q, q, G, h), atol=1e-6)
    with jax.numpy_rank_promotion("allow"):  # as qpax needs
        found, expected = (
            jax.grad(lambda *a, f=f: f(*a) @ np.arange(6.0), (0, 1))(q, h) for f in (ours, theirs)
        )
    assert_allclose(np.concatenate(found), np.concatenate(expected), atol=1e-4)


def test_smoothing_gives_a_linear_programme_the_gradient_of_its_barrier(dtype):
    def vertex(c, kappa):
        return rw.minimize(lambda x: c @ x, jnp.zeros(2), prox.box(0, 1), method=rw.interior_point(kappa)).x

    c = np.array([1.0, -0.5])
    centre = np.array(
        [scipy.optimize.brentq(lambda x, v=v: v - 0.1 / x + 0.1 / (1 - x), 1e-9, 1 - 1e-9) for v in c]
    )
    assert vertex(c, 0.1).tolist() == [0, 1] and np.allclose(jax.jacobian(vertex)(c, 0.0), 0)
    assert_allclose(jax.jacobian(vertex)(c, 0.1), np.diag(-10 / (centre**-2 + (1 - centre) ** -2)), atol=1e-4)


def test_a_sparse_network_against_highs(rng):
    nodes, arcs = 150, 700
    ends = np.r_[np.arange(arcs) % nodes, (np.arange(arcs) + rng.integers(1, 9, arcs)) % nodes]
    A = scipy.sparse.csr_array((np.repeat([1.0, -1.0], arcs), (ends, np.tile(np.arange(arcs), 2))))
    cost, b = 10 ** rng.uniform(0, 3, arcs), A @ rng.uniform(0, 5, arcs)
    solution = rw.minimize(lambda x: cost @ x, np.zeros(arcs), prox.polyhedron(A, b, b) + prox.box(0, 5))
    assert solution.converged and solution.steps < 60
    assert_allclose(
        solution.value, scipy.optimize.linprog(cost, A_eq=A, b_eq=b, bounds=(0, 5)).fun, rtol=1e-9
    )


def test_named_on_an_exact_prox_it_gives_exact_zeros():
    p = Lasso(weight=3.0)
    solution, expected = p.solve(method=rw.interior_point()), p.minimiser()
    assert solution.converged and (expected == 0).any() and np.array_equal(solution.x == 0, expected == 0)
    assert_allclose(solution.x, expected, atol=1e-9)


@quiet
def test_it_can_be_traced_stepped_resumed_and_warm_started(rng):
    Q, q, G, h = data = draw(rng)
    method, expected = rw.interior_point(), reference(*data)
    f, g = lambda x: x @ Q @ x / 2 + q @ x, prox.polyhedron(G, upper=h)
    traced, history = rw.trace(f, np.zeros(6), g, method=method, steps=40)
    state, step = method(rw.Problem(f, g), np.zeros(6))
    state = jax.lax.scan(lambda state, _: step(state), state, length=40)[0]
    stopped = qp(*data, method, max_steps=3)
    resumed = rw.minimize(f, stopped.state, g, method=method)
    assert stopped.status == Status.MAX_STEPS and traced.converged and resumed.converged
    assert_allclose([traced.x, state.x, resumed.x], [expected] * 3, atol=1e-6)
    assert_allclose(history.value[-1], f(expected), rtol=1e-6)
    assert rw.minimize(f, resumed.state, g, method=method).steps <= 3


def test_the_dense_form_can_be_exported(rng):
    data = draw(rng)
    exported = jax.export.export(jax.jit(lambda *data: qp(*data, rw.interior_point(sparse=False)).x))(*data)
    assert_allclose(exported.call(*data), reference(*data), atol=1e-6)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="smoothing"):
        rw.interior_point(-1.0)
    with pytest.raises(TypeError, match="sparse"):
        rw.interior_point(sparse="yes")
    with pytest.raises((TypeError, ValueError), match="interior_point"):
        rw.minimize(jnp.sum, np.ones((2, 2)), prox.nuclear(1.0), method=rw.interior_point())


def test_ctrl_c_inside_a_sparse_factorisation_is_a_keyboard_interrupt(monkeypatch, rng):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(factors._last, "_factorise", interrupted)
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores Ctrl-C.
    try:
        with pytest.raises(KeyboardInterrupt):
            qp(*draw(rng), rw.interior_point(sparse=True))
    finally:
        signal.signal(signal.SIGINT, inherited)


def test_a_banded_programme_whose_rows_leave_no_interior(rng):
    n = 210
    K = sum(np.roll(np.tile(np.eye(n), (2, 1)), j, axis=1) * rng.normal(size=(2 * n, 1)) for j in range(3))
    x, active = rng.uniform(0.5, 2, n), rng.random(2 * n) < 0.6
    cost, upper = -(active * rng.uniform(0.2, 2, 2 * n)) @ K, K @ x + ~active * rng.uniform(0.1, 1, 2 * n)
    with jax.enable_x64(False):
        solution = rw.minimize(
            lambda x: cost @ x, np.zeros(n), prox.polyhedron(scipy.sparse.csr_array(K), upper=upper)
        )
    assert solution.converged
    assert_allclose(solution.value, cost @ x, atol=1e-5 * np.abs(cost) @ x)
