"""An f that solves a differential equation."""

import jax
import pytest
from numpy.testing import assert_allclose

import rwapg_jax as rw


def test_diffrax_gives_the_value_a_derivative_and_names_the_adjoint_for_x():
    import diffrax  # It takes seconds, which collecting the tests should not.

    def solve(y):
        def f(rate):
            term = diffrax.ODETerm(lambda t, state, rate: -rate * state)
            return (diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rate).ys[0] - y) ** 2 + 3 * y

        return rw.minimize(f, 0.5)

    assert_allclose(jax.grad(lambda y: solve(y).value)(0.4), 3)
    with pytest.raises(TypeError, match="DirectAdjoint"):
        jax.grad(lambda y: solve(y).x)(0.4)
