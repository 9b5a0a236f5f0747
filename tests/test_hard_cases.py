"""Inputs on which a run can give a false verdict. Each stands for a kind of fault."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rwapg_jax as rw
from rwapg_jax import prox
from rwapg_jax.interop import jaxopt


def indefinite(x):
    return (x[0] ** 2 + x[1] ** 2 - x[2] ** 2) / 2 - x[1] * x[2] - x[0] + x[1]


def is_stationary_in_the_cube(x):
    return np.allclose(x, np.clip(x - jax.grad(indefinite)(x), -1, 1), atol=2e-3)


@pytest.mark.parametrize("beside", [0, prox.l2_ball(5.0)], ids=["alone", "beside a ball"])
def test_an_indefinite_qp_on_a_bounded_set(beside, dtype):
    solution = rw.minimize(indefinite, np.zeros(3), prox.polyhedron(np.eye(3), -1, 1) + beside)
    assert solution.converged and is_stationary_in_the_cube(solution.x)


def test_an_indefinite_qp_through_jaxopts_interface():
    rows = np.zeros((0, 3)), np.zeros(0), np.r_[np.eye(3), -np.eye(3)], np.ones(6)
    solver = jaxopt.ProjectedGradient(indefinite, jaxopt.projection.projection_polyhedron)
    assert is_stationary_in_the_cube(solver.run(np.zeros(3), rows).params)


def test_a_start_far_out_on_a_straight_part(dtype):
    for weight, answer in (0.0, 40), (0.1, 40 - np.arctanh(0.1)):
        solution = rw.minimize(lambda x: jnp.logaddexp(x - 40, 40 - x), 0.0, prox.l1(weight))
        assert solution.converged
        assert_allclose(solution.x, answer, rtol=1e-5)
