"""Failures are reported, bad input is named, and no claim of convergence is false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Lasso, by_dtype, quiet, soft, squares

import rwapg_jax as rw
from rwapg_jax import Status, prox


def fails(status, *args, **options):
    with pytest.warns(rw.ConvergenceWarning) as caught:
        solution = rw.minimize(*args, **options)
    assert not solution.converged and solution.status == status and np.isfinite(solution.x).all()
    assert status.message in str(caught[0].message) and caught[0].filename == __file__
    return solution


def test_an_impossible_tolerance_stalls_soon_at_the_best_point(dtype):
    p = Lasso()
    for method in (None, rw.free_rwapg()):
        solution = fails(Status.STALLED, squares, p.x0, p.g, args=p.args, tol=1e-20, method=method)
        assert solution.steps < 1500
        assert_allclose(solution.x, p.minimiser(), atol=by_dtype(dtype, 1e-4, 1e-12))


def test_running_out_of_steps_returns_the_best_point():
    p = Lasso()
    method = rw.v_fista(p.L, 1e-9)
    solution = fails(Status.MAX_STEPS, squares, p.x0, p.g, args=p.args, max_steps=40, method=method)
    traced, history = rw.trace(squares, p.x0, p.g, args=p.args, steps=40, tol=0, method=method)
    assert solution.steps == 40 and solution.value < history.value[-1]
    assert np.abs(history.value - solution.value).min() < 1e-12  # It is the best at the end of a block.
    assert_allclose(traced.value, history.value.min())


@pytest.mark.parametrize(
    "f", [lambda x: -x, lambda x: -(x**2), lambda x: -jnp.exp(x)], ids=["line", "cap", "exp"]
)
def test_unbounded(f, dtype):
    assert fails(Status.UNBOUNDED, f, 1.0).steps < 3000


def test_unbounded_along_a_valley_or_with_a_fixed_step(dtype):
    fails(Status.UNBOUNDED, lambda x: x[0] ** 2 - x[1], np.ones(2), max_steps=2000)
    fails(Status.UNBOUNDED, jnp.sum, np.ones(2), method=rw.fista(1.0), max_steps=2000)


def test_a_fixed_l_that_is_wrong(dtype):
    p = Lasso()
    solution = fails(Status.L_TOO_SMALL, squares, p.x0, p.g, args=p.args, method=rw.fista(p.L / 5))
    assert solution.value <= p.F(p.x0) * (1 + 1e-6)
    fails(Status.STALLED, squares, p.x0, p.g, args=p.args, method=rw.fista(p.L * 1e20))


def test_non_finite_at_once(dtype):
    p = Lasso()
    assert fails(Status.NON_FINITE, squares, p.x0, p.g, args=(p.A, p.b * np.nan)).steps == 0
    assert fails(Status.NON_FINITE, lambda x: jnp.linalg.norm(x) ** 2, np.zeros(2)).steps == 0


def test_a_line_search_that_cannot_succeed_ends():
    broken = prox.custom(lambda x, step: x * jnp.nan)
    for method in (None, rw.fista()):
        assert (
            fails(Status.LINE_SEARCH_FAILED, lambda x: (x - 1) ** 2, 0.0, broken, method=method).steps < 100
        )


@quiet
def test_a_kink_in_f_is_not_taken_for_a_minimum(dtype):
    solution = rw.minimize(
        lambda x: 10 * jnp.abs(x[0] - x[1]) + jnp.sum((x - 5) ** 2), [1.0, 0.0], max_steps=2000
    )
    assert not solution.converged or np.allclose(solution.x, 5, atol=1e-2)


@pytest.mark.parametrize(
    "name", ["default", *(pytest.param(n, marks=pytest.mark.slow) for n in ("free", "fista"))]
)
def test_no_false_claim_on_random_problems(name, dtype, rng):
    """Condition numbers to 1e8, and scales of f and of x from 1e-8 to 1e8, rechecked in float64."""
    lanes, n = 120, 8
    condition, f_scale, x_scale = 10 ** rng.uniform([0, -8, -8], [8, 8, 8], (lanes, 3)).T
    rotations = np.linalg.qr(rng.normal(size=(2, lanes, n, n)))[0]
    rotations[1, ::3] = np.eye(n)
    spectrum = condition[:, None] ** -np.sort(rng.uniform(size=(lanes, n)).round(1) ** 0.5 / 2)
    A = rotations[0] * (spectrum * (np.sqrt(f_scale) / x_scale)[:, None])[:, None, :] @ rotations[1]
    x0, truth = rng.normal(size=(2, lanes, n)) * x_scale[:, None]
    b = (
        np.einsum("lij,lj->li", A, truth)
        + rng.normal(size=(lanes, n)) * (np.sqrt(f_scale) * (np.arange(lanes) % 2))[:, None]
    )
    weight = f_scale / x_scale * 10 ** rng.uniform(-4, 0, lanes) * (np.arange(lanes) % 4 < 2)
    tol = f_scale / x_scale * 10 ** rng.uniform(by_dtype(dtype, -9, -17), -2, lanes)
    A, b, x0, weight, tol = (v.astype(dtype).astype(float) for v in (A, b, x0, weight, tol))

    def solve(A, b, x0, weight, tol, L):
        method = {"default": None, "free": rw.free_rwapg(), "fista": rw.fista(L)}[name]
        return rw.minimize(squares, x0, prox.l1(weight), args=(A, b), tol=tol, method=method, max_steps=5000)

    L = np.linalg.norm(A, 2, axis=(1, 2)) ** 2
    for given in (tol, None):
        solution = jax.vmap(solve)(A, b, x0, weight, given, L)
        x, claimed = np.asarray(solution.x, np.longdouble), np.asarray(solution.converged)
        grad = np.einsum("lij,li->lj", A, np.einsum("lij,lj->li", A, x) - b)
        step = 1 / np.asarray(solution.state.L, float)[:, None]
        moved = np.where(weight[:, None] == 0, step * grad, x - soft(x - step * grad, step * weight[:, None]))
        residual, size, slope = (np.sqrt(np.sum(v**2, axis=1)) for v in (moved / step, x, grad))
        assert claimed.sum() >= (lanes // 3 if name == "default" else 10) and np.isfinite(x).all()
        if given is not None:
            assert np.all(residual[claimed] <= tol[claimed])
        else:
            assert np.all(residual[claimed] <= by_dtype(dtype, 1e-5, 1e-10) * (L * size + slope)[claimed])
            start = np.linalg.norm(np.einsum("lij,li->lj", A, b), axis=1)
            assert np.all(residual[claimed] <= by_dtype(dtype, 1e-2, 1e-6) * start[claimed])


@quiet
def test_a_flat_direction_beside_a_steep_one_is_not_overlooked(dtype):
    for start in ([0.0, 0.0], [1.0, 0.5]):
        solution = rw.minimize(lambda x: 1e8 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2, start)
        assert not solution.converged or np.allclose(solution.x, 1, atol=1e-2)


A, b, x = np.ones((3, 2)), np.ones(3), np.ones(2)
BAD = {
    r"f must return a scalar.*\(2,\)": lambda: rw.minimize(lambda x: x, x),
    "has_aux": lambda: rw.minimize(lambda x: (x @ x, x), x),
    r"b has shape \(3, 1\).*\(3,\)": lambda: rw.minimize(rw.losses.least_squares(A, b[:, None]), x),
    r"A has shape \(3, 2\).*\(3,\)": lambda: rw.minimize(rw.losses.least_squares(A, b), b),
    r"g.prox.*\(2,\).*\(2, 1\)": lambda: rw.minimize(jnp.sum, x, prox.custom(lambda x, t: x[:, None])),
    r"weight has shape \(2, 1\)": lambda: rw.minimize(jnp.sum, x, prox.l1(x[:, None])),
    "weight must be non-negative; got -1": lambda: prox.l1([1, -1]),
    "weight must be non-negative; got nan": lambda: prox.l1(np.nan),
    "radius must be non-negative; got -2": lambda: prox.l2_ball(-2),
    "lower must be at most upper; got 2.* and 1": lambda: prox.box({"a": 2}, 1),
    "mu must be below L; got 2": lambda: rw.v_fista(L=1, mu=2),
    "L must be positive": lambda: rw.fista(L=0),
    "r must be between.*20": lambda: rw.constant_momentum(L=1, mu=0.01, r=20),
    "a must be.*at least 2; got 1.5": lambda: rw.chambolle_dossal(L=1, a=1.5),
    "alpha_1 must be in.*got 1": lambda: rw.rwapg(rw.schedules.from_alpha(lambda k: 1.0), L=1),
    "form must be": lambda: rw.rwapg(rw.schedules.nesterov(), L=1, form="other"),
    "rule must be": lambda: rw.restart_fista(rule="other"),
    "tol must be": lambda: rw.minimize(jnp.sum, x, tol=-1),
    "max_steps must be": lambda: rw.minimize(jnp.sum, x, max_steps=2.5),
    "method must be": lambda: rw.minimize(jnp.sum, x, method=rw.fista),
    "args must be a tuple": lambda: rw.minimize(jnp.dot, x, args=x),
    "g must have a prox": lambda: rw.minimize(jnp.sum, x, prox.l1),
    "x0 must hold numbers": lambda: rw.minimize(jnp.sum, "start"),
    "x0 has a bfloat16 leaf": lambda: rw.minimize(jnp.sum, jnp.ones(2, jnp.bfloat16)),
    "steps=1,000,000,000 needs a history of 44.70 GiB": lambda: rw.trace(jnp.sum, x, steps=10**9),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_a_traced_bad_constant_is_a_status():
    p = Lasso()
    solve = jax.vmap(lambda mu, r: p.solve(method=rw.constant_momentum(p.L, mu, r)).status)
    statuses = solve(jnp.array([p.mu, 2 * p.L, p.mu]), jnp.array([1.0, 1.0, 1e3]))
    assert statuses.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.INVALID_INPUT]
