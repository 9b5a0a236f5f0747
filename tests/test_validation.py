"""Cross-validation, against scikit-learn and against folds fitted one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import PredefinedSplit
from support import by_dtype, compilations, quiet

import rwapg_jax as rw
from rwapg_jax import losses, prox

LABELS = np.arange(442) % 5


@pytest.mark.parametrize("raw", [True, False])
def test_the_lasso_agrees_with_scikit_learn(raw, dtype):
    A, b = load_diabetes(return_X_y=True, scaled=not raw)
    found = rw.cross_validate(losses.least_squares(A, b, intercept=True))
    peer = LassoCV(cv=PredefinedSplit(LABELS), tol=1e-12, max_iter=100_000).fit(A, b)
    rtol = by_dtype(dtype, 1e-3, 1e-6)
    assert not found.failed.any() and "best_lambda" in repr(found)
    assert_allclose(found.lambdas / 442, peer.alphas_, rtol=rtol)
    assert_allclose(2 * found.scores, peer.mse_path_.T, rtol=rtol)
    assert_allclose(found.best_lambda / 442, peer.alpha_, rtol=by_dtype(dtype, 0.15, rtol))
    mean, error = peer.mse_path_.mean(axis=1), peer.mse_path_.std(axis=1, ddof=1) / 5**0.5
    assert_allclose(
        found.lambda_1se / 442, peer.alphas_[mean <= mean.min() + error[mean.argmin()]].max(), rtol=rtol
    )
    if dtype is np.float64:
        assert_allclose(found.refit.x[0], peer.coef_, rtol=1e-5, atol=1e-6)
    assert found.plot().get_xscale() == "log"


def test_folds_as_a_count_labels_or_masks_and_a_sparse_matrix():
    A, b = load_diabetes(return_X_y=True, scaled=False)
    held = LABELS == np.arange(5)[:, None]

    def scores(folds, A=A):
        return rw.cross_validate(losses.least_squares(A, b, intercept=True), [1e4, 1e2], folds=folds).scores

    for folds in LABELS, np.array(list("abcde"))[LABELS], held, (~held, held):
        assert_allclose(scores(folds), scores(5))
    assert_allclose(scores(5, scipy.sparse.csr_array(A)), scores(5), rtol=1e-7)
    assert_allclose(jax.jit(scores)(held), scores(5), rtol=1e-7)


def test_a_ridge_has_a_grid_that_holds_its_best_weight():
    A, b = load_diabetes(return_X_y=True)
    found = rw.cross_validate(losses.least_squares(A, b, intercept=True), g=prox.squared_l2(1.0))
    peer = RidgeCV(
        np.asarray(found.lambdas) * 0.8, cv=PredefinedSplit(LABELS), scoring="neg_mean_squared_error"
    )
    assert found.lambdas[-1] < found.best_lambda < found.lambdas[0]
    assert_allclose(2 * found.mean_score.min(), -peer.fit(A, b).best_score_, rtol=1e-4)


def test_classes_are_stratified():
    A, y = load_wine(return_X_y=True)
    rows = np.r_[0:100:2, 130, 135, 140, 145, 150][np.argsort(np.r_[np.arange(50), 0:20:4], kind="stable")]
    assert np.all(np.flatnonzero(y[rows] == 2) % 5 == 1)  # Dealt in turn, one fold would hold them all.
    found = rw.cross_validate(losses.multinomial(A[rows], y[rows], intercept=True), [10.0, 1.0])
    assert not found.failed.any()


def test_a_constraint_beside_the_penalty(rng):
    A = rng.normal(size=(60, 4)) * [1, 10, 100, 1000]
    b, labels = A @ [1, -0.1, 0.01, 0] + rng.normal(size=60), np.arange(60) % 3

    def g(weight):
        return prox.l1(weight) + prox.polyhedron(np.diff(np.eye(4), axis=0), upper=0)

    found = rw.cross_validate(losses.huber(A, b), [30.0, 3.0], g, 3)
    for k in range(3):
        fit = rw.minimize(losses.huber(A[labels != k], b[labels != k]), np.zeros(4), g(2.0))
        assert_allclose(
            found.scores[k, 1], losses.huber(A[labels == k], b[labels == k])(fit.x) / 20, rtol=1e-6
        )
    assert not rw.cross_validate(losses.huber(A, b), g=g, folds=3).failed.any()


def test_a_fold_that_fails_is_reported_and_its_lambda_is_not_chosen():
    A, y = np.linspace(-1, 1, 20)[:, None], np.r_[1, np.zeros(9), np.ones(10)]  # One row spoils separation.
    with pytest.warns(rw.ConvergenceWarning, match=r"1 of 8 fits failed, in the folds \[0\]"):
        found = rw.cross_validate(losses.logistic(A, y), [2.0, 0.0], folds=np.arange(20) % 4)
    assert np.argwhere(found.failed).tolist() == [[0, 1]] and np.isnan(found.mean_score[1])
    assert found.best_lambda == 2


def test_data_of_about_the_same_size_do_not_compile_again(rng):
    def fit(rows):
        A = rng.normal(size=(rows, 7))
        return rw.cross_validate(losses.least_squares(A, A[:, 0] + rng.normal(size=rows), intercept=True))

    fit(980)
    with compilations() as names:
        assert fit(1001).refit.converged
    assert not names


@quiet
@pytest.mark.parametrize(
    "options, name",
    [
        ({"folds": 1}, "folds"),
        ({"folds": 9}, "folds"),
        ({"folds": np.zeros(8)}, "folds"),
        ({"folds": np.arange(7)}, "folds"),
        ({"lambdas": []}, "lambdas"),
        ({"lambdas": [-1.0]}, "lambdas"),
        ({"loss": jnp.sum}, "loss"),
    ],
)
def test_bad_input_is_named(options, name):
    with pytest.raises((TypeError, ValueError), match=name):
        rw.cross_validate(**{"loss": losses.least_squares(np.eye(8), np.ones(8))} | options)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_default_grid_reaches_past_a_column_in_large_units(rng):
    A = rng.normal(size=(442, 10)) * np.r_[1e5, np.ones(9)]
    loss = losses.least_squares(A, A[:, 0] / 1e5 + 3 * A[:, 9] + rng.normal(size=442), intercept=True)
    found = rw.cross_validate(loss)
    assert found.best_lambda > found.lambdas[-1]
    assert_allclose(found.refit.x[0][9], 3, rtol=0.06)
