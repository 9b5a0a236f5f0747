"""A cache may miss, but never lie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import compilations

import rwapg_jax as rw


def with_reverse_rule(data):
    f = jax.custom_vjp(lambda x: jnp.sum((x - data) ** 2))
    f.defvjp(lambda x: (f(x), x), lambda x, cotangent: (2 * cotangent * (x - data),))
    return f


def test_a_reverse_rule_that_closes_over_data():
    def solve(data):
        return rw.minimize(with_reverse_rule(data), jnp.zeros(3)).x

    for data in (jnp.array([1.0, 2, 3]), jnp.array([7.0, 14, 21])):
        assert_allclose(solve(data), data)
        assert_allclose(jax.jit(lambda data: solve(data))(data), data)


def test_a_reverse_rule_that_closes_over_data_in_optax():
    optimiser, x = rw.as_optax(rw.fista()), jnp.zeros(3)
    for data in (jnp.array([1.0, 2, 3]), jnp.array([7.0, 14, 21])):
        f = with_reverse_rule(data)
        _, state = optimiser.update(jax.grad(f)(x), optimiser.init(x), x, value=f(x), value_fn=f)
        assert_allclose(rw.eval_params(state), data, rtol=0.05)


def test_a_rule_inside_a_rule():
    def slope(curvature):
        inner = jax.custom_jvp(lambda x: 2 * x)
        inner.defjvp(lambda x, dx: (inner(*x), curvature * dx[0]))
        outer = jax.custom_jvp(lambda x: x**2)
        outer.defjvp(lambda x, dx: (outer(*x), inner(*x) * dx[0]))
        return jax.grad(lambda c: rw.minimize(lambda x: outer(x) - c * x, 0.0).x)(1.0)

    assert_allclose([slope(2.0), slope(2.5)], [1 / 2, 1 / 2.5])


def test_the_settings_under_which_f_was_traced():
    def draws():
        return jax.random.normal(jax.random.key(0), (3,))

    found = []
    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            found.append(rw.minimize(lambda x: jnp.sum((x - draws()) ** 2), jnp.zeros(3)).x)
            assert_allclose(found[-1], draws())
    assert not np.allclose(*found)


def test_host_data_reach_f_as_given_and_new_ones_compile_nothing():
    def f(x, t, start, n):
        return jnp.sum((x[:n] - (t - start) / 1000) ** 2)

    with jax.enable_x64(False):
        t = 1.7e12 + np.array([0, 1e4, 2e4])
        assert_allclose(rw.minimize(f, np.zeros(3), args=(t, float(t[0]), 3)).x, [0, 10, 20], atol=1e-5)
        with compilations() as compiled:
            assert_allclose(rw.minimize(f, np.zeros(3), args=(t, t[0] - 1e3, 3)).x, [1, 11, 21], rtol=1e-6)
    assert not compiled


def test_new_numbers_in_args_compile_nothing():
    def f(x, level, count):
        return count * (x - level) ** 2

    rw.minimize(f, 0.0, args=(1.5, 2))
    with compilations() as compiled:
        assert_allclose(rw.minimize(f, 0.0, args=(2.5, 3)).x, 2.5)
    assert not compiled


def test_an_f_that_needs_jax_arrays_gets_them():
    solution = rw.minimize(lambda x, b: jnp.sum((x - b.at[0].set(5)) ** 2), np.zeros(3), args=(np.ones(3),))
    assert_allclose(solution.x, [5, 1, 1])


def test_a_mutable_array_is_refused():
    cell = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match="jax.Ref"):
        rw.minimize(lambda x: jnp.sum((x - cell[...]) ** 2), jnp.zeros(2))
