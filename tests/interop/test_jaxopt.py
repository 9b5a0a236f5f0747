"""The JAXopt interface against JAXopt."""

import dataclasses
import subprocess
import sys

import jax
import jaxopt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import make_regression
from support import Lasso, quiet, squares

from rwapg_jax.interop import jaxopt as ours

p = Lasso()
a = np.linspace(0.5, 2, 10)
HYPERPARAMS = {
    "prox_elastic_net": (0.3, 2.0),
    "projection_box": (-0.2, 0.4),
    "projection_hyperplane": (a, 1.0),
    "projection_halfspace": (a, -9.0),
    "projection_affine_set": (p.A[:3], p.b[:3]),
    "projection_sparse_simplex": 3,
    "projection_polyhedron": (p.A[:2], p.b[:2], p.A[2:9], p.b[2:9]),
    "projection_box_section": (0 * a, a, a, 2.0),
}
# JAXopt solves these only roughly. CVXPY checks ours closely, here and in test_prox.py.
ITERATIVE = {"projection_affine_set": 1e-4, "projection_box_section": 1e-4, "projection_polyhedron": 5e-3}


def as_jax(value):
    return value if isinstance(value, int) else jax.numpy.asarray(value)


@pytest.mark.parametrize("name", [name for name in ours.__all__ if name.startswith(("prox_", "projection_"))])
def test_operators(name):
    module = name.split("_")[0]
    arguments = (p.x0, HYPERPARAMS.get(name, 0.6), *[0.7] * (module == "prox"))
    with jax.numpy_rank_promotion("allow"):
        expected = getattr(getattr(jaxopt, module), name)(*jax.tree.map(as_jax, arguments))
    assert_allclose(
        getattr(getattr(ours, module), name)(*arguments), expected, atol=ITERATIVE.get(name, 1e-12)
    )


def test_constructor_and_independence():
    def signature(solver):
        return [(field.name, field.default) for field in dataclasses.fields(solver) if field.name != "prox"]

    for name in ("ProximalGradient", "GradientDescent"):
        assert signature(getattr(ours, name)) == signature(getattr(jaxopt, name))
    code = "import sys, jax; from rwapg_jax.interop.jaxopt.prox import prox_lasso; "
    code += "assert 'jaxopt' not in sys.modules; assert not jax.config.x64_enabled"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def with_aux(x, A, b):
    return squares(x, A, b), A @ x


@pytest.mark.parametrize("given", [False, True], ids=["plain", "value_and_grad"])
@pytest.mark.slow
def test_run_and_its_gradient(given):
    def outputs(library, weight, b):
        pair = given and library is ours
        fun = jax.value_and_grad(with_aux, has_aux=True) if pair else with_aux
        solver = library.ProximalGradient(
            lambda x, A, b: fun(x, A, b), jaxopt.prox.prox_lasso, pair, True, tol=1e-11, maxiter=5000
        )
        params, state = solver.run(p.x0, weight, p.A, b=b)
        return params @ a, (params, state, solver.optimality_fun(p.x0, weight, p.A, b))

    (slopes, (x, state, error)), (expected, (_, _, their_error)) = (
        jax.grad(outputs, (1, 2), has_aux=True)(library, 0.5, p.b) for library in (ours, jaxopt)
    )
    assert_allclose(x, p.minimiser(), atol=1e-9)
    assert_allclose(np.r_[slopes], np.r_[expected], atol=2e-3)  # JAXopt's linear solve is loose.
    assert_allclose(state.aux, p.A @ x)
    assert_allclose(error, their_error)
    assert state.error <= 1e-11 and 0 < state.iter_num < 5000 and state.stepsize > 0


@pytest.mark.parametrize(
    "options",
    [{"stepsize": 0.01}, {"stepsize": lambda k: 0.01 / (1 + k), "acceleration": False}],
    ids=["fista", "ista"],
)
def test_updates_with_a_given_step_size_match(options):
    results = []
    for library in (ours, jaxopt):
        solver = library.ProximalGradient(squares, library.prox.prox_lasso, **options)
        x, state = p.x0, solver.init_state(p.x0, 0.5, *p.args)
        for _ in range(6):
            x, state = solver.update(x, state, 0.5, *p.args)
        results.append(np.r_[x, state.iter_num])
    assert_allclose(*results, atol=1e-12)


def test_updates_follow_changed_data_and_params():
    solver = ours.ProximalGradient(squares, ours.prox_lasso)
    update, state = jax.jit(solver.update), solver.init_state(p.x0, 0.5, *p.args)
    for q in (p, Lasso(1)):
        x = q.x0
        for _ in range(400):
            x, state = update(x, state, 0.5, *q.args)
        assert_allclose(x, q.minimiser(), atol=1e-8)


@quiet
def test_projected_gradient():
    options = {
        "fun": squares,
        "projection": jaxopt.projection.projection_simplex,
        "tol": 1e-9,
        "maxiter": 3000,
    }
    solver = ours.ProjectedGradient(**options)
    result = solver.run(p.x0, hyperparams_proj=2.0, A=p.A, b=p.b)
    assert_allclose(
        result.params, jaxopt.ProjectedGradient(**options).run(p.x0, 2.0, *p.args).params, atol=1e-7
    )
    assert solver.l2_optimality_error(result.params, 2.0, *p.args) < 1e-7 and solver.maxiter == 3000
    assert solver.run(result, 2.0, *p.args).state.iter_num <= 1


@pytest.mark.parametrize("acceleration", [True, False])
def test_ten_updates_from_a_state_that_saw_no_data(acceleration, dtype):
    def fun(w, data):
        return jax.numpy.mean((data[0] @ w - data[1]) ** 2) / 2

    data = make_regression(n_samples=10, n_features=3, random_state=0)
    solver = ours.ProximalGradient(fun, ours.prox_lasso, acceleration=acceleration)
    x = np.zeros(3)
    state = solver.init_state(x)
    for _ in range(10):
        x, state = solver.update(x, state, hyperparams_prox=10.0, data=data)
    assert state.iter_num == 10 and state.error < 0.02 and solver.l2_optimality_error(x, 10.0, data) < 0.02


def test_gradient_descent():
    solver = ours.GradientDescent(squares, tol=1e-9, maxiter=2000)
    assert_allclose(solver.run(p.x0, p.A, b=p.b).params, np.linalg.lstsq(*p.args)[0], atol=1e-8)
    assert_allclose(solver.optimality_fun(p.x0, *p.args), p.grad(p.x0))


@pytest.mark.slow
def test_projected_gradient_on_a_polyhedron():
    import cvxpy as cp

    (A, b, G, h), z = HYPERPARAMS["projection_polyhedron"], cp.Variable(10)
    cp.Problem(cp.Minimize(cp.sum_squares(p.A @ z - 3 * a.sum())), [A @ z == b, G @ z <= h]).solve(
        cp.CLARABEL
    )
    solver = ours.ProjectedGradient(squares, ours.projection_polyhedron, tol=1e-5)
    params, state = solver.run(p.x0, (A, b, G, h), p.A, 3 * a.sum())
    assert state.status == 0
    assert_allclose(params, z.value, atol=1e-4)


def test_with_no_maxiter_a_gradient_is_that_of_the_solution(rng):
    A, b = rng.normal(size=(30, 60)), rng.normal(size=30)

    def fit(weight):
        return (
            ours.ProximalGradient(squares, ours.prox.prox_lasso, tol=1e-8)
            .run(np.zeros(60), weight, A, b)
            .params
        )

    x, slope = np.asarray(fit(0.01)), jax.jit(jax.grad(lambda weight: fit(weight).sum()))(0.01)
    assert_allclose(
        slope, -np.linalg.solve(A[:, x != 0].T @ A[:, x != 0], np.sign(x[x != 0])).sum(), rtol=1e-4
    )
