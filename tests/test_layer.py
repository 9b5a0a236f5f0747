"""`iterate`, against NumPy transcriptions, differences and `minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from references import distance
from support import METHODS, Lasso, by_dtype, every_method, soft, squares, states

import rwapg_jax as rw
from rwapg_jax import prox
from rwapg_jax._jax.programs import equations

P = Lasso()


def lasso(weight=P.weight, A=P.A, x0=P.x0, **options):
    return rw.iterate(squares, x0, prox.l1(weight), args=(A, P.b), **{"steps": 12} | options)


def slope_by_differences(function, at, h=1e-7):
    return (function(at + h) - function(at - h)) / (2 * h)


def test_it_needs_no_step_size_in_any_units(dtype, rng):
    for decades in 0, 3:
        unit = 10 ** rng.uniform(-decades, decades, 10)
        found = lasso(P.weight * unit, P.A * unit, np.zeros(10), steps=900)
        assert_allclose(found.x * unit, P.minimiser(), atol=by_dtype(dtype, 2e-3, 1e-6))
        assert_allclose(found.value, P.F(P.minimiser()), rtol=1e-5)
        assert found.state.steps == 900 and found.x.dtype == dtype


def test_the_default_holds_no_open_ended_loop():
    for g in P.g, prox.compose(P.g, jnp.diff):
        program = jax.make_jaxpr(lambda b, g=g: rw.iterate(squares, P.x0, g, args=(P.A, b), steps=5).x)(P.b)
        assert "while" not in {eqn.primitive.name for eqn in equations(program.jaxpr)}


@pytest.mark.parametrize("name", METHODS)
def test_each_of_the_papers_methods_takes_its_own_steps(name):
    method = every_method(P.L, P.mu)[name]
    assert_allclose(lasso(method=method).x, states(method, P.problem, P.x0, 12)[-1].x, atol=1e-12)


def test_the_unrolled_derivative_is_exact(rng):
    direction = rng.normal(size=P.A.shape)
    along = jax.jit(lambda t: lasso(P.weight + t, P.A + t * direction).x @ P.x0)
    assert_allclose(jax.grad(along)(0.0), slope_by_differences(along, 0.0), rtol=1e-6)


def test_learned_steps_for_each_count_and_entry(rng):
    table = rng.uniform(0.5, 1, (4, 10)) / P.L

    def by_hand(table, x=P.x0):
        for step in table:
            x = soft(x - step * P.grad(x), step * P.weight)
        return x @ P.x0

    value, slopes = jax.value_and_grad(
        lambda t: lasso(method=rw.ista(), steps=4, step_size=lambda k: t[k]).x @ P.x0
    )(jnp.asarray(table))
    direction = rng.normal(size=table.shape)
    assert_allclose(value, by_hand(table))
    assert_allclose(
        np.sum(slopes * direction),
        slope_by_differences(lambda t: by_hand(table + t * direction), 0),
        rtol=1e-6,
    )


def test_a_truncated_derivative_is_that_of_the_last_steps():
    def total(b, x0, **options):
        return rw.iterate(squares, x0, P.g, args=(P.A, b), method=rw.ista(P.L), **options).x @ P.x0

    earlier = lasso(method=rw.ista(P.L), steps=9).x
    assert_allclose(
        jax.grad(total)(P.b, P.x0, steps=12, derivative=3), jax.grad(total)(P.b, earlier, steps=3), atol=1e-12
    )


@pytest.mark.parametrize("derivative", ["unrolled", "implicit"])
def test_at_convergence_the_derivative_is_the_solutions(derivative):
    best = P.minimiser()
    on = P.A[:, best != 0]
    slope = jax.jacrev(lambda weight: lasso(weight, steps=1500, derivative=derivative).x)(P.weight)
    assert_allclose(slope[best != 0], -np.linalg.solve(on.T @ on, np.sign(best[best != 0])), rtol=1e-5)


@pytest.mark.parametrize("derivative", [3, "implicit"])
def test_memory_does_not_grow_with_the_steps(derivative):
    def memory(steps):
        program = jax.jit(jax.grad(lambda A: jnp.sum(lasso(A=A, steps=steps, derivative=derivative).x)))
        return program.lower(P.A).compile().memory_analysis().temp_size_in_bytes

    assert memory(2000) <= memory(20)


def test_the_gradient_is_finite_after_a_trial_has_overflowed(dtype):
    def fit(pull):
        return rw.iterate(lambda x: jnp.exp(x) - pull * x, -60.0, steps=150).x

    x, slope = jax.value_and_grad(fit)(3.0)
    assert_allclose([x, slope], [np.log(3), 1 / 3], rtol=1e-3)


def test_a_state_goes_on_exactly_and_rides_in_a_scan():
    def go_on(state, _):
        result = lasso(x0=state, steps=4)
        return result.state, result.x

    assert_allclose(jax.lax.scan(go_on, lasso(steps=0).state, length=3)[1][-1], lasso().x, atol=1e-12)


def test_a_pytree_with_aux_and_a_step_for_each_leaf():
    def f(x):
        return distance(x["w"], 3.0) + 50 * distance(x["c"], -1.0), 2 * x["c"]

    g, x0 = prox.separable({"w": prox.l1(1.0), "c": None}), {"w": np.zeros(3), "c": 0.0}
    for options in {"steps": 40}, {"steps": 1, "step_size": {"w": 1.0, "c": 0.02}}:
        found = rw.iterate(f, x0, g, has_aux=True, **options)
        assert_allclose(
            np.r_[found.x["w"], found.x["c"], found.aux, found.residual], [2, 2, 2, -1, -2, 0], atol=1e-6
        )


@pytest.mark.parametrize(
    "options", [{}, {"derivative": "implicit"}, {"method": rw.ista(1.0)}], ids=["default", "implicit", "ista"]
)
def test_terms_by_primal_dual_steps(options, rng):
    y, rows = np.linspace(0, 3, 12) + rng.normal(size=12), 10 ** rng.uniform(-3, 3, 11)
    g = prox.polyhedron(rows[:, None] * np.diff(np.eye(12), axis=0), 0)

    def fit(y):
        x = rw.iterate(distance, 0 * y, g, args=(y,), steps=1500, **options).x
        return x[3], x

    (slope, x), best = jax.grad(fit, has_aux=True)(y), scipy.optimize.isotonic_regression(y).x
    assert_allclose(x, best, atol=1e-6)
    assert_allclose(slope, (best == best[3]) / np.sum(best == best[3]), atol=1e-5)


def test_the_unrolled_derivative_in_a_weight_of_total_variation(rng):
    y = rng.normal(size=(8, 8))
    error = jax.jit(
        lambda weight: jnp.sum(rw.iterate(distance, y, prox.tv(weight), args=(y,), steps=20).x ** 2)
    )
    assert_allclose(jax.grad(error)(0.3), slope_by_differences(error, 0.3), rtol=1e-6)


def test_it_keeps_the_users_matmul_precision():
    text = jax.jit(jax.grad(lambda A: jnp.sum(lasso(A=A).x))).lower(P.A).as_text()
    assert "dot_general" in text and "HIGHEST" not in text


def test_a_traced_parameter_that_is_invalid_gives_nan():
    found = jax.vmap(lambda weight, step: lasso(weight, step_size=step).x)(
        jnp.array([1.0, -1, 1]), jnp.array([0.01, 0.01, 0])
    )
    assert np.isnan(found).all(axis=1).tolist() == [False, True, True]


BAD = {
    "steps must be a Python integer": lambda: jax.jit(lambda steps: lasso(steps=steps))(3),
    "step_size must be positive": lambda: lasso(step_size=0.0),
    "step_size must be positive and finite; got -": lambda: lasso(step_size=lambda k: 0.055 - 0.01 * k),
    "step_size has shape": lambda: lasso(step_size=np.ones(3)),
    "derivative must be": lambda: lasso(derivative="adjoint"),
    "method must take": lambda: lasso(method=rw.interior_point()),
    "nonlinear constraint": lambda: rw.iterate(jnp.sum, P.x0, prox.constraint(jnp.square, upper=1), steps=3),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_least_deviations_on_raw_columns(rng):
    A, b = rng.normal(size=(30, 6)) * 10 ** rng.uniform(-2, 2, 6), rng.normal(size=30)
    best = scipy.optimize.linprog(b, A_eq=A.T, b_eq=np.zeros(6), bounds=(-0.5, 0.5)).fun
    assert_allclose(rw.iterate(rw.losses.quantile(A, b), np.zeros(6), steps=2000).value, -best, rtol=1e-3)


def test_a_start_outside_the_set_and_the_domain():
    found = rw.iterate(lambda x: jnp.sum(x * jnp.log(x)), np.array([-3.0, 9.0]), prox.box(0.1, 5), steps=200)
    assert_allclose(found.x, np.exp(-1), rtol=1e-6)
