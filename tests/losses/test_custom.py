"""The user's own losses, penalties and constraints, and the losses built that way, against other
libraries."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import datasets
from support import by_dtype, quiet, slow

import rwapg_jax as rw
from rwapg_jax import Status, losses, prox

CANCER = datasets.load_breast_cancer(return_X_y=True)


def own_l1(weight=1.0, **options):
    return prox.custom(
        lambda x, t: jnp.sign(x) * jnp.maximum(jnp.abs(x) - t * weight, 0),
        lambda x: weight * jnp.sum(jnp.abs(x)),
        **options,
    )


def own_logistic(z, y):
    return jnp.logaddexp(0, z) - y * z


def test_an_entrywise_penalty_on_raw_data(dtype):
    loss = losses.logistic(*CANCER, intercept=True)
    solution = rw.minimize(loss, loss.zeros(), own_l1(entrywise=True))
    assert solution.converged and solution.steps < 5000
    assert_allclose(solution.value, 56.1186, rtol=1e-4)


@slow
def test_own_loss_and_penalty_have_working_sets_paths_and_slopes(rng):
    A, y = rng.normal(size=(60, 900)) * 10 ** rng.uniform(-1, 1, 900), rng.integers(2, size=60)
    own, known = losses.custom(own_logistic, A, y, intercept=True), losses.logistic(A, y, intercept=True)
    top = rw.lambda_max(known)
    assert_allclose([rw.lambda_max(own), rw.lambda_max(own, own_l1(entrywise=True))], top, rtol=1e-8)
    fits = [
        rw.path(*pair) for pair in [(own, [top, top / 5], own_l1(entrywise=True)), (known, [top, top / 5])]
    ]
    assert_allclose(fits[0].x[0], fits[1].x[0], atol=1e-8)
    x, g = jax.tree.map(lambda v: 0.9 * v[1], fits[1].x), prox.l1(top / 5)
    assert_allclose(rw.duality_gap(own, x, g), rw.duality_gap(known, x, g), rtol=1e-8)


def test_the_derivative_in_what_a_term_closes_over(rng):
    A, y = rng.normal(size=(20, 3)), rng.standard_cauchy(20)

    def fit(scale):
        loss = losses.custom(lambda z, y: jnp.sqrt(scale + (z - y) ** 2), A, y)
        return rw.minimize(loss, loss.zeros()).x[0]

    assert_allclose(jax.grad(fit)(1.0), (fit(1.0001) - fit(0.9999)) / 2e-4, rtol=1e-5)


@quiet
def test_a_false_promise_of_entrywise_is_caught():
    for operator in lambda x, t: x / jnp.maximum(jnp.linalg.norm(x), 1), lambda x, t: x / (1 + jnp.mean(t)):

        def solve(x, operator=operator):
            return rw.minimize(lambda x: x @ x, x, prox.custom(operator, entrywise=True))

        with pytest.raises(ValueError, match="entrywise=True is not true"):
            solve(jnp.ones(3))
    assert jax.jit(solve)(jnp.ones(3)).status == Status.INVALID_INPUT


FAMILIES = {
    "gamma": (losses.gamma, sm.families.Gamma(sm.families.links.Log())),
    "tweedie": (losses.tweedie, sm.families.Tweedie(var_power=1.5)),
    "negative_binomial": (
        lambda *data, **more: losses.negative_binomial(*data, 0.5, **more),
        sm.families.NegativeBinomial(alpha=0.5),
    ),
    "photons": (
        lambda *data, **more: losses.poisson(*data, link="identity", **more),
        sm.families.Poisson(sm.families.links.Identity()),
    ),
}


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize("name", ["gamma", *(pytest.param(name, marks=slow) for name in list(FAMILIES)[1:])])
def test_a_generalised_linear_model_in_raw_units(name, dtype, rng):
    (A, y), weight, (build, family) = (
        datasets.load_diabetes(return_X_y=True, scaled=False),
        rng.integers(1, 4, 442),
        FAMILIES[name],
    )
    loss = build(A, y, sample_weight=weight, intercept=True)
    solution = rw.minimize(loss, (np.zeros(10), 100.0) if name == "photons" else loss.zeros())
    best = sm.GLM(y, sm.add_constant(A, prepend=False), family, freq_weights=weight).fit(tol=1e-13).params
    assert solution.converged
    assert_allclose(np.r_[solution.x], best, rtol=by_dtype(dtype, 5e-3, 1e-6))


@pytest.mark.parametrize("ties", ["efron", pytest.param("breslow", marks=slow)])
def test_cox_with_tied_times(ties, dtype, rng):
    Z = rng.normal(size=(200, 3))
    A, time = Z * [10, 1e4, 0.01] + [2005, 5e4, 0], np.ceil(5 * rng.exponential(np.exp(-Z @ [1, -0.5, 0.3])))
    event, kept = rng.uniform(size=200) < 0.7, np.arange(200) % 4 > 0
    loss = losses.cox(A, time, event, ties, sample_weight=kept)
    solution = rw.minimize(loss, loss.zeros())
    best = sm.PHReg(time[kept], Z[kept], event[kept], ties=ties).fit()
    assert solution.converged
    assert_allclose(solution.x * np.array([10, 1e4, 0.01]), best.params, rtol=by_dtype(dtype, 1e-3, 1e-7))
    assert_allclose(solution.value, -best.llf, rtol=by_dtype(dtype, 1e-5, 1e-10))


def test_the_prox_of_entropy(dtype):
    v, t = (
        a.ravel() for a in np.meshgrid([-1e4, -3, -1e-3, 0, 1e-3, 1, 50, 1e8], 10.0 ** np.arange(-8, 9, 2))
    )
    expected = t * scipy.special.wrightomega(v / t - 1 - np.log(t))
    assert_allclose(prox.entropy(t).prox(v), expected, rtol=by_dtype(dtype, 3e-5, 1e-12), atol=1e-37)


def test_a_softmax_at_any_temperature(dtype, rng):
    def layer(c, heat):
        solution = rw.minimize(lambda x: -c @ x, jnp.zeros(6), prox.entropy(heat) + prox.simplex())
        return solution.x, solution

    c, solve = jnp.asarray(rng.normal(size=6)), jax.jit(jax.jacfwd(layer, has_aux=True))
    for heat in 10.0 ** np.arange(-4, 5):
        slopes, solution = solve(c, heat)
        assert solution.converged, heat
        assert_allclose(solution.x, jax.nn.softmax(c / heat), atol=by_dtype(dtype, 1e-5, 1e-10))
        assert_allclose(heat * slopes, jax.jacfwd(jax.nn.softmax)(c / heat), atol=by_dtype(dtype, 1e-3, 1e-7))


@pytest.mark.parametrize("family", [prox.mcp, pytest.param(prox.scad, marks=slow)])
def test_a_concave_penalty_has_its_usual_path(family):
    A, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    loss = losses.least_squares(A, y, intercept=True)
    lambdas = rw.lambda_max(loss, family) * np.geomspace(1, 1e-3, 8)
    fits = rw.path(loss, lambdas, family)
    assert fits.converged.all() and not fits.x[0][0].any() and fits.x[0][1].any()
    assert_allclose(lambdas[0], np.abs(A.T @ (y - y.mean())).max(), rtol=1e-8)
    for weight, w, c in zip(lambdas, *fits.x, strict=True):
        assert_allclose(family(weight).prox(w - 1e-6 * A.T @ (A @ w + c - y), 1e-6), w, atol=1e-7)


def test_a_cap_on_risk_beside_other_terms(dtype, rng):
    B, returns, z = rng.normal(size=(6, 6)) / 10, rng.uniform(size=6), cp.Variable(6)
    g = prox.simplex() + prox.constraint(lambda x: 1e4 * x @ B.T @ B @ x, upper=80.0)
    solution = rw.minimize(lambda x: -returns @ x, np.zeros(6), g)
    rules = [1e4 * cp.sum_squares(B @ z) <= 80, z >= 0, cp.sum(z) == 1]
    best = cp.Problem(cp.Minimize(-returns @ z), rules).solve(cp.CLARABEL)
    assert solution.converged
    assert_allclose([solution.value, solution.multipliers[1]], [best, rules[0].dual_value.item()], rtol=1e-3)


@slow
def test_derivatives_through_nonlinear_constraints_on_a_pytree():
    def solve(a):
        """Hock and Schittkowski's problem 71, at a = 1."""

        def rows(x):
            return {"volume": a * x["u"] * jnp.prod(x["v"]), "size": x["u"] ** 2 + x["v"] @ x["v"]}

        g = prox.constraint(
            rows, {"volume": 25, "size": 40 * a}, {"volume": np.inf, "size": 40 * a}
        ) + prox.box(1, 5)
        found = rw.minimize(
            lambda x: x["u"] * x["v"][2] * (x["u"] + x["v"][:2].sum()) + x["v"][1],
            {"u": 1.0, "v": jnp.array([5.0, 5, 1])},
            g,
        )
        return jnp.r_[found.value, found.x["v"], found.multipliers[0]["size"]]

    values, slopes = jax.jit(jax.vmap(lambda a: (solve(a), jax.jacrev(solve)(a))))(
        1 + np.array([0, 1e-4, -1e-4])
    )
    assert_allclose(values[0, 0], 17.0140173)
    assert_allclose(slopes[0], (values[1] - values[2]) / 2e-4, rtol=1e-6)


@quiet
def test_a_point_that_cannot_be_made_feasible_nearby_claims_nothing():
    g = prox.constraint(lambda x: (x**2 - 1) ** 2 + 0.3 * x, upper=0.0)
    solution = rw.minimize(lambda x: 100 * (x - 1) ** 2, 1.0, g)
    assert solution.status == Status.STALLED and "outside" in solution.message or solution.x < -0.7


@slow
def test_a_run_that_is_trapped_outside_begins_again():
    """Hock and Schittkowski's problem 63. Its violation has a local minimum on the second axis."""
    g = prox.constraint(lambda x: jnp.stack([x @ jnp.array([8.0, 14, 7]) - 56, x @ x - 25]), 0.0, 0.0)
    solution = rw.minimize(
        lambda x: 1000 - x @ x - x[1] ** 2 - x[0] * (x[1] + x[2]), jnp.full(3, 2.0), g + prox.nonnegative()
    )
    assert solution.converged
    assert_allclose(solution.value, 961.7151721, rtol=1e-8)


@slow
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_saddle_at_a_bound_without_slope_is_left_and_a_minimum_there_is_kept(unit, dtype):
    def solve(bend):
        def f(x):
            u, v, w, z = x / unit
            return (u - 1) ** 2 + bend * v**2 + w**2 + 3 * w * z

        return rw.minimize(f, jnp.zeros(4), prox.box(0.0, 2 * unit))

    for bend, v in (-1.0, 2), (1.0, 0):
        solution = solve(jnp.asarray(bend))
        assert solution.converged
        assert_allclose(solution.x / unit, [1, v, 0, 0], atol=1e-4)


ONES = np.ones((2, 1))
BAD = {
    "term must give one": lambda: losses.custom(lambda z, y: jnp.r_[z, y], ONES, [1, 2])(np.ones(1)),
    "y must be positive; got 0": lambda: losses.gamma(ONES, [1, 0]),
    "y must be non-negative": lambda: losses.negative_binomial(ONES, [1, -1]),
    "power must be": lambda: losses.tweedie(ONES, [1, 0], 0.5),
    "dispersion must be": lambda: losses.negative_binomial(ONES, [1, 0], 0),
    "link must be": lambda: losses.poisson(ONES, [1, 0], link="sqrt"),
    "event must be": lambda: losses.cox(ONES, [1, 2], [1, 2]),
    "time must be": lambda: losses.cox(ONES, [1, np.nan], [1, 1]),
    "ties must be": lambda: losses.cox(ONES, [1, 2], [1, 1], "exact"),
    "c must be a function": lambda: prox.constraint(ONES),
    "rw.prox.constraint": lambda: rw.minimize(jnp.sum, np.ones(2), prox.polyhedron(jnp.sin, 0)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
