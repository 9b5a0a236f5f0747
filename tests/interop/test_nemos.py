"""The manual's adapter, against NeMoS itself."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, code_of, compilations

pytestmark = pytest.mark.slow


@functools.cache
def nemos_with_adapter():
    names = {}
    exec(code_of(ROOT / "docs" / "nemos.md")[0], names)
    return names["nemos"]


def glm(name, solver, **options):
    nemos, mask = nemos_with_adapter(), np.eye(3)[np.arange(6) // 2].T
    regularizer = nemos.regularizer.GroupLasso(mask=mask) if name == "GroupLasso" else name
    return nemos.glm.GLM(
        regularizer=regularizer, regularizer_strength=0.03, solver_name=solver, solver_kwargs=options
    )


def spikes(rng):
    X = rng.normal(size=(400, 6))
    return X, rng.poisson(np.exp(X[:, :3] @ [0.5, -0.3, 0.2] - 1)).astype(float)


@pytest.mark.parametrize("name", ["Lasso", "Ridge", "ElasticNet", "GroupLasso"])
def test_a_fit_reaches_the_optimum_and_a_second_compiles_nothing(name, rng):
    X, y = spikes(rng)
    theirs = glm(name, "ProximalGradient", tol=1e-12, maxiter=10_000).fit(X, y)
    ours = glm(name, "ProximalGradient[rwapg]").fit(X, y)
    assert ours.solver_state_.converged
    assert_allclose(np.r_[ours.coef_, ours.intercept_], np.r_[theirs.coef_, theirs.intercept_], atol=1e-6)
    with compilations() as compiled:
        glm(name, "ProximalGradient[rwapg]").fit(X, y[::-1])
    assert not compiled


def test_updates_reach_the_fit(rng):
    X, y = spikes(rng)
    model, fitted = glm("Lasso", "ProximalGradient[rwapg]"), glm("Lasso", "ProximalGradient[rwapg]").fit(X, y)
    params = model.initialize_params(X, y)
    start = getattr(model, "initialize_optimizer_and_state", None) or model.initialize_solver_and_state
    state = start(X=X, y=y, init_params=params)
    for _ in range(60):
        params, state = model.update(params, state, X, y)
    assert_allclose(model.coef_, fitted.coef_, atol=1e-6)
