"""The estimators, against scikit-learn's own, with JAX's 64-bit mode off."""

import pickle

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose
from references import least
from sklearn import linear_model
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_wine
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import TESTS, compilations, quiet

from rwapg_jax import prox
from rwapg_jax.interop.sklearn import Classifier, Regressor

X, Y = load_diabetes(return_X_y=True, scaled=False)
HOUSES = {
    "area": [50.0, 80, 120, 65, 95, 140, 70, 110],
    "town": ["Ely", "Bath", "Ely", "York", "Bath", "York", "York", "Ely"],
}
PRICES = 2 * np.array(HOUSES["area"]) + [{"Bath": 60, "Ely": 0, "York": 30}[t] for t in HOUSES["town"]]


@pytest.fixture(autouse=True)
def single_precision():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


@quiet
@pytest.mark.optimised
@pytest.mark.parametrize("estimator", [Regressor(), Classifier()], ids=repr)
def test_scikit_learns_checks(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_a_weighted_lasso(form, rng):
    weights = rng.uniform(0, 3, 442)
    ours = Regressor().fit(form(X), Y, weights)
    shallow = linear_model.LassoCV(tol=1e-13, max_iter=100_000).fit(X, Y, weights)
    peer = linear_model.LassoCV(alphas=ours.alphas_, tol=1e-13, max_iter=100_000).fit(X, Y, weights)
    assert_allclose(ours.alphas_[0], shallow.alphas_[0])
    # On these raw columns its own grid is too short.
    assert shallow.alpha_ == shallow.alphas_[-1] > ours.alpha_
    assert_allclose(ours.alpha_, peer.alpha_)
    assert_allclose(np.r_[ours.coef_, ours.intercept_], np.r_[peer.coef_, peer.intercept_], rtol=1e-6)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifier_with_words_for_labels(classes):
    A, y = load_wine(return_X_y=True)
    y = np.array(["a", "b", "c"])[np.minimum(y, classes - 1)]
    ours = Classifier(penalty="l2", alpha=1 / len(y)).fit(A, y)
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(A, y)
    assert_allclose(ours.predict_proba(A), peer.predict_proba(A), atol=1e-7)
    assert np.array_equal(ours.predict(A), peer.predict(A))


def test_separable_classes_do_not_deepen_the_grid(rng):
    y = np.arange(150) % 2
    found = Classifier().fit(rng.normal(size=(150, 10)) + 4 * y[:, None], y)
    assert_allclose(found.alphas_[-1] / found.alphas_[0], 1e-3)


def test_a_poisson_model_predicts_its_mean():
    peer = linear_model.PoissonRegressor(alpha=2, solver="newton-cholesky", tol=1e-12).fit(X, Y)
    assert_allclose(Regressor("poisson", "l2", 2.0).fit(X, Y).predict(X), peer.predict(X), rtol=1e-7)


def test_standardising_gives_coefficients_in_the_users_units():
    peer = make_pipeline(StandardScaler(), linear_model.Lasso(1.0, tol=1e-13, max_iter=100_000)).fit(X, Y)
    ours = Regressor(alpha=1.0, standardize=True).fit(X, Y)
    assert_allclose(ours.coef_, peer[1].coef_ / X.std(axis=0), rtol=1e-6)


def test_a_cross_validated_fit_under_a_constraint():
    ours, w, c = Regressor(penalty=prox.simplex(10.0)).fit(X, Y), cp.Variable(10), cp.Variable()
    least(cp.sum_squares(X @ w + c - Y) / 442, w >= 0, cp.sum(w) == 10)
    assert_allclose(ours.coef_, w.value, atol=1e-5)
    assert ours.converged_ and len(ours.cv_scores_) == 5


def test_a_grid_search_in_a_pipeline_compiles_once():
    def search(model):
        grid = {f"{type(model).__name__.lower()}__alpha": [10.0, 1.0, 0.1]}
        return (
            GridSearchCV(make_pipeline(StandardScaler(), model), grid)
            .fit(X, Y)
            .cv_results_["mean_test_score"]
        )

    Regressor(alpha=3.0).fit(X[:350, :9], Y[:350]), Regressor(alpha=3.0).fit(X, Y)
    with compilations() as names:
        assert_allclose(
            search(Regressor()), search(linear_model.Lasso(tol=1e-13, max_iter=100_000)), rtol=1e-6
        )
    assert not names


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_categories_are_encoded_and_named(frame):
    model = Regressor(alpha=1e-7).fit(frame(HOUSES), PRICES)
    assert list(model.feature_names_in_) == ["area", "town"]
    assert list(model.coef_names_) == ["area", "town_Bath", "town_Ely", "town_York"]
    assert_allclose(model.predict(frame({"area": [10.0], "town": ["York"]})), 50, atol=1e-3)
    with pytest.raises(ValueError, match="area"):
        model.predict(frame({"area": [None, 1.0], "town": ["York", "Ely"]}))


def test_categories_that_are_numbers_and_a_class_with_no_sample():
    table = pd.DataFrame({"zone": pd.Categorical([1, 2, 3] * 4)})
    y = pd.Series(pd.Categorical([1, 3, 1] * 4, categories=[1, 2, 3]))
    assert Classifier(alpha=0.01).fit(table, y).predict(table).tolist() == y.tolist()


def test_a_pickle_holds_plain_arrays_and_version_1_opens():
    fresh = pickle.dumps(Regressor(alpha=1e-7).fit(pd.DataFrame(HOUSES), PRICES))
    assert b"jax._src" not in fresh and b"jaxlib" not in fresh
    stored = pickle.loads((TESTS / "stored" / "estimators-1.pickle").read_bytes())
    for model in pickle.loads(fresh), stored["regressor"]:
        assert_allclose(model.predict(pd.DataFrame(HOUSES)), PRICES, atol=1e-3)
    assert stored["classifier"].predict(pd.DataFrame(HOUSES)).tolist() == HOUSES["town"]
    assert len(stored["penalties"]) > 10
    for name, (model, x, expected) in stored["penalties"].items():
        assert_allclose(model.penalty.prox(x, 0.5), expected, atol=1e-4, err_msg=name)
    with pytest.raises(ValueError, match="format version 2"):
        Regressor().__setstate__({"format_version": 2})


def test_a_copy_of_an_estimator_still_matches_weights_by_label():
    table = pd.DataFrame(X[:, :3], columns=["age", "sex", "bmi"])
    model = Regressor(penalty=prox.l1(pd.Series({"bmi": 0.0, "age": 1e6, "sex": 1e6})), alpha=1.0)
    for copy in clone(model), pickle.loads(pickle.dumps(model)):
        assert_allclose(copy.fit(table, Y).coef_, [0, 0, np.polyfit(X[:, 2], Y, 1)[0]], rtol=1e-6)


def test_a_number_is_not_a_penalty():
    with pytest.raises(TypeError, match="^penalty"):
        Regressor(penalty=3).fit(X, Y)


@pytest.mark.parametrize(
    "name, value", [("loss", "logistic"), ("penalty", "l3"), ("alpha", -1.0), ("alpha", "auto")]
)
def test_bad_input_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        Regressor(**{name: value}).fit(X, Y)


@pytest.mark.parametrize("how", ["groups", "routed", "repeats"])
def test_splitters_as_in_lasso_cv(how, rng):
    groups, alphas = rng.integers(9, size=442), [10.0, 1.0, 0.1]
    splits = list(GroupKFold(3).split(X, Y, groups))
    if how == "repeats":
        splits = [(rng.choice(train, 400), rng.choice(test, 100)) for train, test in splits]
    ours = Regressor(alpha=alphas, cv=splits if how == "repeats" else GroupKFold(3))
    with sklearn.config_context(enable_metadata_routing=how == "routed"):
        (make_pipeline(ours) if how == "routed" else ours).fit(X, Y, groups=groups)
    peer = linear_model.LassoCV(alphas=alphas, cv=splits, tol=1e-13, max_iter=100_000).fit(X, Y)
    assert_allclose(2 * ours.cv_scores_, peer.mse_path_.T, rtol=1e-6)


def test_folds_that_lack_a_class_are_named():
    with pytest.raises(ValueError, match="a class has no training sample"):
        Classifier(cv=KFold(3)).fit(X[:90], np.repeat([0, 1, 2], 30))


@pytest.mark.parametrize(
    "values",
    [
        ["1.5", "2", "?", "3"],
        ["1", "2", "1", "2"],
        [1.0, 2.0, "?", 3.0],
        ["", "", "", "", "", "", "1.5", "2.5", "4", "7"],
        ["1.234,56", "2.000,10", "17,00", "3.100,00"],
        ["4236.41 €", "12.00 €", "99.10 €", "5.25 €"],
        ["01-Jan-15", "02-Jan-15", "03-Feb-15", "2024-02-11"],
    ],
)
def test_numbers_or_dates_stored_as_text_are_named(values):
    with pytest.raises(TypeError, match="'when' of X"):
        Regressor(alpha=1.0).fit(pd.DataFrame({"when": values}), np.arange(len(values)))


@pytest.mark.parametrize(
    "labels", [[7, 3, 5], list("abc"), pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)])]
)
def test_predict_matches_columns_by_label(labels):
    table = pd.DataFrame(X[:, :3], columns=labels)
    model = Regressor(alpha=0.1).fit(table, Y)
    assert_allclose(model.predict(table.iloc[:, ::-1]), model.intercept_ + X[:, :3] @ model.coef_)
    with pytest.raises(ValueError, match="lacks"):
        model.predict(table.iloc[:, :2])


def test_levels_are_matched_whatever_their_case_and_a_new_one_is_named():
    model = Regressor(alpha=1e-7).fit(pl.DataFrame(HOUSES), PRICES)
    with pytest.warns(UserWarning, match=r"\['Hull'\]"):
        found = model.predict(pl.DataFrame({"Town": ["YORK", "bath ", "Hull"], "area": [10.0] * 3}))
    assert_allclose(found[:2], [50, 80], atol=1e-3)


def test_a_missing_label_a_lazy_frame_and_another_index_are_named():
    for y in pd.Series(["a", None] * 4), pl.Series(["a", "b", None, "a"] * 2):
        with pytest.raises(ValueError, match="y has missing"):
            Classifier().fit(X[:8], y)
    with pytest.raises(TypeError, match="LazyFrame.*collect"):
        Regressor().fit(pl.LazyFrame(HOUSES), PRICES)
    with pytest.raises(ValueError, match="index of y"):
        Regressor().fit(pd.DataFrame(HOUSES), pd.Series(PRICES)[::-1])


def test_a_duration_as_y_and_an_array_as_alpha():
    y = pd.Series(pd.to_timedelta(Y, "s"))
    ours, plain = Regressor(alpha=np.array(1.0)).fit(X, y), Regressor(alpha=1.0).fit(X, Y)
    assert_allclose(np.r_[ours.coef_, ours.score(X, y)], np.r_[plain.coef_, plain.score(X, Y)])


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_default_grid_reaches_a_column_in_small_units(rng):
    A = rng.normal(size=X.shape) * np.r_[1e5, np.ones(8), 1e-2]
    model = Regressor().fit(A, A[:, 0] / 1e5 + 300 * A[:, 9] + rng.normal(size=442))
    assert_allclose(model.coef_[9], 300, rtol=0.05)


def test_labels_in_a_stored_estimator_are_still_matched():
    table = pd.DataFrame(X[:, :3], columns=["age", "sex", "bmi"])
    for model, fitted in pickle.loads((TESTS / "stored" / "estimators-1-labelled.pickle").read_bytes()):
        assert_allclose(model.predict(table.iloc[:, ::-1]), fitted)
        assert_allclose(model.fit(table.iloc[:, ::-1], Y).predict(table), fitted, rtol=1e-5)


@pytest.mark.parametrize(
    "values",
    [
        ["$1.50", "$2,000.00", "$3"] * 10,
        ["4,50 €", "1 200,00 €"] * 15,
        ["12 %", "7,5 %"] * 15,
        ["none"] * 18 + [f"{day:02}-Jan-15" for day in range(1, 13)],
    ],
)
def test_prices_that_repeat_and_dates_among_placeholders_are_no_categories(values):
    with pytest.raises(TypeError, match="'when' of X"):
        Regressor(alpha=1.0).fit(pd.DataFrame({"when": values}), np.arange(30))


def test_bands_and_rare_levels_are_categories():
    table = pd.DataFrame(
        {"age": ["<18", "18-64", "65+"] * 10, "town": ["York"] * 27 + ["Bath", "Hull", "Ely"]}
    )
    assert Regressor(alpha=1.0).fit(table, np.arange(30)).coef_.shape == (7,)


def test_levels_that_differ_only_in_case_are_kept_apart_and_named():
    table, y = pd.DataFrame({"gene": ["AA", "Aa", "aa"] * 10}), np.tile([0, 1, 5.0], 10)
    with pytest.warns(UserWarning, match=r"'gene' of X has the levels \['AA', 'Aa', 'aa'\]"):
        model = Regressor(alpha=1e-7).fit(table, y)
    assert_allclose(model.predict(table), y, atol=1e-3)
