"""A solve behaves as any JAX function does."""

import functools
import gc
import subprocess
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from support import Lasso, compilations, quiet, squares

import rwapg_jax as rw

LEVEL = 1


def distance(x, level):
    return (x - level) ** 2


def test_f_is_seen_as_it_is_now():
    config, settings, table = {"c": 1.0}, types.SimpleNamespace(c=1.0), np.ones(1)
    helpers, bound = [lambda: 1.0], functools.partial(distance, level=1.0)
    readers = [
        lambda x: distance(x, config["c"]),
        lambda x: distance(x, float(LEVEL)),
        lambda x: distance(x, settings.c),
        lambda x: distance(x, float(table[0])),
        lambda x: distance(x, helpers[0]()),
        bound,
    ]
    for level in (1.0, 2.0):
        config["c"] = settings.c = table[0] = bound.keywords["level"] = level
        helpers[0], globals()["LEVEL"] = lambda level=level: level, int(level)
        assert_allclose([rw.minimize(f, 0.0).x for f in readers], level)


def test_a_sum_over_batch_members_follows_their_number():
    def solve(c):
        return rw.minimize(lambda x: distance(x, jax.lax.psum(1.0, "lanes") + 0 * c), 0.0).x

    for lanes in (2, 4):
        assert_allclose(jax.vmap(solve, axis_name="lanes")(jnp.zeros(lanes)), lanes)


def test_new_closures_over_jitted_functions_and_custom_rules_compile_once():
    def solve(c):
        def f(x):
            return jax.nn.logsumexp(x) + jnp.sum(
                (x - c) ** 2 - jax.scipy.special.xlogy(c, 2 + jax.nn.relu(x))
            )

        return rw.minimize(f, jnp.ones(3), rw.prox.custom(lambda x, step: jax.nn.relu(x - step)))

    first = solve(jnp.arange(3.0))
    with compilations() as compiled:
        second = solve(jnp.arange(3.0) + 1)
    assert not compiled and second.converged and np.all(second.x > first.x)


def test_two_custom_rules_on_one_function_are_two_programs():
    def with_slope(shift):
        f = jax.custom_jvp(lambda x: x**2)
        f.defjvp(lambda x, dx: (f(*x), (2 * x[0] - shift) * dx[0]))
        return rw.Problem(f).gradient(1.0), rw.ista(4.0)(rw.Problem(f), 1.0)

    for shift in (0.0, 1.0):
        slope, (state, step) = with_slope(shift)
        assert slope == 2 - shift and step(state)[0].x == 1 - slope / 4


def test_an_array_inside_a_jitted_f_is_freed():
    def solve(level):
        data = jnp.full(100_000, level)
        assert_allclose(rw.minimize(jax.jit(lambda x: jnp.sum((x - data) ** 2)), 0.0).x, level)
        return weakref.ref(data)

    references = [solve(level) for level in (1.0, 2.0, 3.0)]
    gc.collect()
    assert not any(reference() is not None for reference in references)


def test_a_failed_batch_member_stays_out_of_a_shared_gradient():
    def total(weight, cs):
        def lane(c):
            solution = rw.minimize(lambda x: distance(x, c) / 2, 0.0, rw.prox.l1(weight))
            return jnp.where(solution.converged, solution.x + solution.value, 0)

        return jnp.sum(jax.vmap(lane)(cs))

    assert_allclose(jax.jit(jax.grad(total))(1.0, jnp.array([3.0, np.nan, 5.0])), -2 + 2 + 4)


def test_constants_get_no_tangent():
    def x_of(weight):
        f = lambda x, w: jnp.sum((jnp.sqrt(w) * (x - 1)) ** 2) / 2  # noqa: E731
        return rw.minimize(f, 0.0, rw.prox.squared_l2(weight), args=(jnp.array([0.0, 2.0]),)).x

    assert_allclose(jax.jacfwd(jax.value_and_grad(x_of))(1.0), [-2 / 9, 4 / 27])


def decay(rate):
    return odeint(lambda y, t, rate: -rate * y, 1.0, jnp.array([0.0, 1.0]), rate, rtol=1e-11, atol=1e-11)[1]


@jax.custom_vjp
def reverse_only(x):
    return jnp.exp(-x)


reverse_only.defvjp(lambda x: (jnp.exp(-x),) * 2, lambda y, cotangent: (-y * cotangent,))


@pytest.mark.parametrize(
    "model", [reverse_only, pytest.param(decay, marks=pytest.mark.slow)], ids=["rule", "ode"]
)
def test_an_f_with_only_a_reverse_rule(model):
    def outputs(y):
        solution = rw.minimize(lambda rate: (model(rate) - y) ** 2 + 3 * y, 0.5, tol=1e-9)
        return jnp.stack([solution.x, solution.value])

    assert_allclose(jax.jit(jax.jacrev(outputs))(0.4), [-1 / 0.4, 3], rtol=1e-6)


@quiet
def test_debug_nans_points_at_f_and_not_at_the_solver():
    p = Lasso()
    with jax.debug_nans(True):
        assert p.solve().converged
        with pytest.raises(FloatingPointError, match="sqrt"):
            rw.minimize(lambda x: jnp.sqrt(x), -1.0)


@pytest.mark.slow
def test_disable_jit_and_debug_nans_under_transformations():
    def x_of(weight):
        return rw.minimize(lambda x: distance(x, 3.0) / 2, 0.0, rw.prox.l1(weight)).x

    with jax.disable_jit():
        assert_allclose(x_of(1.0), 2)
    with jax.debug_nans(True):
        assert_allclose(jax.jit(jax.value_and_grad(x_of))(1.0), [2, -1])
        assert_allclose(jax.value_and_grad(x_of)(1.0), [2, -1])
    assert_allclose(jax.grad(jax.checkpoint(x_of))(1.0), -1)


def test_a_state_can_be_donated():
    p = Lasso()
    state, step = rw.adaptive_rwapg()(p.problem, jnp.asarray(p.x0))
    expected = np.array(step(step(state)[0])[0].x)
    donating = jax.jit(lambda state: step(state)[0], donate_argnums=0)
    assert_allclose(donating(donating(state)).x, expected)


def test_a_random_key_in_x_is_held_fixed():
    key = jax.random.key(3)
    solution = rw.minimize(lambda x: distance(x["w"], jax.random.normal(x["key"])), {"w": 0.0, "key": key})
    assert solution.x["key"] == key
    assert_allclose(solution.x["w"], jax.random.normal(key))


def test_importing_loads_and_changes_nothing_more():
    code = """
import sys, jax
before, settings = set(sys.modules), dict(jax.config.values)
import rwapg_jax as rw
loss = rw.losses.least_squares([[1.0], [2.0]], [1.0, 2.0])
rw.Problem(loss, rw.prox.l1(0.1))
heavy = ("optax", "scipy", "tqdm", "matplotlib", "jax.experimental.sparse")
loaded = [name for name in set(sys.modules) - before if name.startswith(heavy)]
assert not loaded and settings == dict(jax.config.values), loaded
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def heavy_ball(problem, x0):
    def step(state):
        x, last = state
        new = problem.prox_gradient(jax.tree.map(lambda a, b: a + 0.7 * (a - b), x, last), 60.0)
        return (new, x), new

    return (x0, x0), step


def test_a_custom_method_gets_the_stopping_rule_statuses_batch_members_and_derivatives():
    p, method = Lasso(), rw.custom_method(heavy_ball)

    def solve(weight, b):
        solution = rw.minimize(squares, p.x0, rw.prox.l1(weight), args=(p.A, b), method=method)
        return solution.x, solution

    lanes = jax.vmap(jax.jacfwd(solve, has_aux=True), (None, 0))
    slopes, solutions = jax.jit(lanes)(p.weight, np.stack([p.b, np.nan * p.b]))
    best = p.minimiser()
    on = p.A[:, best != 0]
    assert solutions.status.tolist() == [rw.Status.CONVERGED, rw.Status.NON_FINITE]
    assert_allclose(solutions.x[0], best, atol=1e-8)
    assert_allclose(slopes[0][best != 0], -np.linalg.solve(on.T @ on, np.sign(best[best != 0])), rtol=1e-6)


def test_a_custom_method_keeps_its_own_iterates():
    p = Lasso()
    state, step = rw.custom_method(heavy_ball)(p.problem, p.x0)
    x = last = p.x0
    for _ in range(5):
        (state, info), x, last = step(state), p.T(x + 0.7 * (x - last), 60.0), x
        assert_allclose(np.r_[state.x, info.value], np.r_[x, p.F(x)], atol=1e-12)


@quiet
@pytest.mark.slow
def test_a_custom_method_in_trace_path_and_compare():
    p, method = Lasso(), rw.custom_method(heavy_ball)
    solution, history = rw.trace(squares, p.x0, p.g, args=p.args, method=method, steps=3000)
    assert solution.converged
    assert_allclose(history.value[-1], p.F(p.minimiser()))
    fits = rw.path(squares, [2.0, p.weight], x0=p.x0, args=p.args, method=method)
    assert_allclose(fits.x[1], p.minimiser(), atol=1e-8)
    assert not p.solve(
        method=rw.custom_method(lambda problem, x0: (x0, lambda x: (x, x))), max_steps=99
    ).converged


BAD = {
    "build must be a function": lambda: rw.custom_method(3),
    "must return a pair": lambda: Lasso().solve(method=rw.custom_method(lambda problem, x0: x0)),
    "a state like the one": lambda: Lasso().solve(
        method=rw.custom_method(lambda _, x0: (x0, lambda x: (x[1:], x)))
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_custom_method_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
