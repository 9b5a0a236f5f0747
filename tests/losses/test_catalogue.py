"""The losses, their duality gaps, and the forms of A."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal

import rwapg_jax as rw
from rwapg_jax import losses

rng = np.random.default_rng(0)
A = rng.normal(size=(30, 8)) * (rng.uniform(size=(30, 8)) < 0.6)
REAL, LABELS, WEIGHTS = A[:, 0] + rng.normal(size=30) + 1, rng.integers(3, size=30), rng.integers(3, size=30)
SIGNS, ONE_HOT, TWO = np.where(REAL > 1, 1, -1), np.eye(3)[LABELS], np.c_[REAL, LABELS]
DEFAULT = rw.adaptive_rwapg()
MODELS = {
    "least_squares": (REAL, lambda z: cp.square(z - REAL) / 2),
    "least_squares, two targets": (TWO, lambda z: cp.sum(cp.square(z - TWO), axis=1) / 2),
    "huber": (REAL, lambda z: cp.huber(z - REAL, 1) / 2),
    "logistic": (SIGNS, lambda z: cp.logistic(-cp.multiply(SIGNS, z))),
    "squared_hinge": (SIGNS, lambda z: cp.square(cp.pos(1 - cp.multiply(SIGNS, z)))),
    "poisson": (LABELS, lambda z: cp.exp(z) - cp.multiply(LABELS, z)),
    "multinomial": (LABELS, lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(ONE_HOT, z), axis=1)),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_weighted_fit_with_intercept_and_its_gap_against_cvxpy(name):
    target, terms = MODELS[name]
    loss = getattr(losses, name.split(",")[0])(A, target, sample_weight=WEIGHTS, intercept=True)
    zero, g = loss.zeros(), rw.prox.l1(1.5)
    w, intercept = cp.Variable(zero[0].shape), cp.Variable((1, *zero[1].shape))
    cost = WEIGHTS @ terms(A @ w + np.ones((30, 1)) @ intercept) + 1.5 * cp.sum(cp.abs(w))
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    solution = rw.minimize(loss, zero, g)
    assert solution.converged
    assert_allclose(solution.value, best, rtol=1e-6)
    assert_allclose(solution.x[0], w.value, atol=1e-3)
    assert rw.duality_gap(loss, solution.x, g) < 1e-8
    for scale in (0.0, 0.9, 2.0):
        x = (scale * solution.x[0], solution.x[1] + 0.2)
        assert loss(x) + g(x[0]) - solution.value <= rw.duality_gap(loss, x, g) < np.inf


@pytest.mark.parametrize(
    "g",
    [
        rw.prox.elastic_net(1, 2),
        rw.prox.squared_l2(3),
        rw.prox.group_l1(2, np.arange(8) % 3),
        rw.prox.l1_ball(0.5),
    ],
    ids=lambda g: type(g).__name__,
)
@pytest.mark.slow
def test_gaps_of_other_penalties(g):
    loss = losses.least_squares(A, REAL)
    solution = rw.minimize(loss, loss.zeros(), g, method=rw.adaptive_rwapg(working_set=False))
    assert rw.duality_gap(loss, solution.x, g) < 1e-8
    x = solution.x / 2
    assert 0 < loss(x) + g(x) - solution.value <= rw.duality_gap(loss, x, g) < np.inf


def test_every_form_of_a_gives_the_same_map():
    x = rng.normal(size=(8, 2))
    expected = A.T @ (A @ x - TWO)
    padded = sparse.BCOO.fromdense(A, nse=A.size)
    for form in (
        A,
        scipy.sparse.csr_array(A),
        scipy.sparse.csc_matrix(A),
        padded,
        sparse.BCSR.fromdense(A),
        lambda v: A @ v,
    ):
        loss = losses.least_squares(form, TWO)
        assert_allclose(
            jax.jit(lambda problem: problem.gradient_mapping(x, 1.0))(rw.Problem(loss)), expected, atol=1e-12
        )


def test_complex_least_squares():
    Z, b = A + 1j * A[::-1], REAL + 1j
    for form in (Z, lambda v: Z @ v):
        x = rw.minimize(losses.least_squares(form, b), np.zeros(8, complex)).x
        assert_allclose(x, np.linalg.lstsq(Z, b)[0], atol=1e-9)


def test_quadratic():
    Q, c, x = rng.normal(size=(8, 8)), rng.normal(size=8), rng.normal(size=8)
    symmetric = (Q + Q.T) / 2
    for form in (Q, scipy.sparse.csr_array(Q), lambda v: symmetric @ v):
        loss = losses.quadratic(form, c)
        assert_allclose(loss(x), x @ Q @ x / 2 + c @ x)
        assert_allclose(rw.Problem(loss).gradient_mapping(x, 1.0), symmetric @ x + c)


@pytest.mark.parametrize("method", [DEFAULT, rw.free_rwapg(), rw.m_fista()], ids=lambda m: type(m).__name__)
def test_a_step_has_one_product_each_way(method):
    state, step = method(rw.Problem(losses.logistic(A, SIGNS), rw.prox.l1(1.0)), np.zeros(8))
    (call,) = jax.make_jaxpr(step)(state).eqns
    # The default's rare renewal of its metric is in a loop of its own.
    kept = [
        eqn for eqn in call.params["jaxpr"].eqns if not (method is DEFAULT and eqn.primitive.name == "while")
    ]
    # From JAX 0.12 on, a product has a form for the CPU beside the one for other devices.
    assert str(kept).count("dot_general") - str(kept).count("Precision.DEFAULT, Precision.DEFAULT") == 2


def test_label_codings_agree():
    x = rng.normal(size=8)
    for build in (losses.logistic, losses.squared_hinge):
        values = [build(A, y)(x) for y in (SIGNS, SIGNS > 0, (SIGNS + 1) // 2, list(SIGNS * 1.0))]
        assert_array_equal(values, values[0])
    traced = jax.jit(lambda y: rw.minimize(losses.logistic(A, y), x).status)
    assert traced(jnp.asarray(LABELS)) == rw.Status.INVALID_INPUT


BAD = {
    "labels y must be.*got 2": lambda: losses.logistic(A, LABELS),
    "labels y must be.*got -1": lambda: losses.logistic(A, LABELS - 1),
    "labels y must hold numbers": lambda: losses.logistic(A, ["yes"] * 30),
    "labels y must be whole": lambda: losses.multinomial(A, REAL**2),
    "y must be non-negative": lambda: losses.poisson(A, SIGNS),
    "sample_weight must be non-negative": lambda: losses.huber(A, REAL, sample_weight=SIGNS),
    r"sample_weight must have shape \(30,\)": lambda: losses.huber(A, REAL, sample_weight=[1]),
    r"b has shape \(29,\)": lambda: losses.least_squares(A, REAL[1:]),
    "intercept=True": lambda: losses.least_squares(A, REAL, intercept=True)(np.zeros(8)),
    "no duality gap": lambda: rw.duality_gap(losses.least_squares(A, REAL), np.zeros(8), rw.prox.mcp()),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_the_value_of_the_residual_norm():
    x = np.arange(8.0)
    assert_allclose(losses.residual_norm(A, SIGNS)(x), np.linalg.norm(A @ x - SIGNS))


def test_a_multinomial_path_settles_although_its_intercepts_are_not_unique(rng):
    A, y = rng.random((15, 30)), np.arange(15) % 3
    loss = losses.multinomial(A, y, intercept=True)
    weights = rw.lambda_max(loss) * np.logspace(-0.1, -4, 100)
    found = rw.path(loss, weights)
    assert found.converged.all()
    for weight, w, intercept in zip(weights, *found.x, strict=True):
        errors = scipy.special.softmax(A @ w + intercept[None], axis=1) - np.eye(3)[y]
        assert_allclose(np.abs(A.T @ errors).max(), weight, rtol=1e-6)
