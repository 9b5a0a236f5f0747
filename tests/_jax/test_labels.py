"""Labels are matched, or refused by name."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import rwapg_jax as rw
from rwapg_jax import losses, prox
from rwapg_jax._folds import fold_masks

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES, X = ["age", "bmi", "sex"], np.array([1.0, -2, 3])
DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 3)), columns=NAMES)
ROWS = pd.DataFrame([[1.0, 2, 4], [0, 1, -1]], ["cost", "risk"], NAMES)
LIMITS = pd.Series({"cost": 9.0, "risk": -5.0})
PENALTIES = {
    "l1": lambda order: prox.l1(ROWS.iloc[0][order]),
    "groups": lambda order: prox.group_l1(1.0, pd.Series([0, 0, 1], NAMES)[order]),
    "polyhedron": lambda order: prox.polyhedron(ROWS[order], LIMITS[::-1], LIMITS[::-1]),
    "polars": lambda order: prox.compose(prox.l1(), pl.from_pandas(ROWS)[order]),
    "affine": lambda order: prox.affine(ROWS[order], LIMITS[::-1]),
}
VALUES = {"l1": 17, "groups": 5**0.5 + 3, "polyhedron": 0, "polars": 14, "affine": 0}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_is_matched_to_the_columns(name):
    loss = losses.least_squares(DATA, DATA @ X)

    def value(x):
        return rw.Problem(loss, PENALTIES[name](["sex", "age", "bmi"])).value(x)

    assert_allclose([value(X), jax.jit(value)(X), value(pd.Series(X, NAMES)[::-1])], VALUES[name], atol=1e-12)


def test_a_quadratic_is_matched_to_its_columns():
    Q, c = DATA.cov(), DATA.mean()
    problem = rw.Problem(losses.quadratic(Q.iloc[::-1], c[::-1]), PENALTIES["l1"](NAMES[::-1]))
    assert_allclose(problem.value(X), X @ Q @ X / 2 + c @ X + 17)


LOSS = losses.least_squares(DATA, DATA @ X)


@pytest.mark.parametrize("labels", [["Sex", "AGE", "Bmi"], ["sex ", " age", "bmi"]])
def test_case_and_outer_spaces_do_not_count(labels):
    assert_allclose(rw.Problem(LOSS, prox.l1(pd.Series([4.0, 1, 2], labels))).value(X), 17)


def test_labels_that_differ_only_in_case_are_kept_apart():
    loss = losses.least_squares(DATA.set_axis(["a", "A", "b"], axis=1), DATA @ X)
    assert_allclose(rw.Problem(loss, prox.l1(pd.Series({"A": 2.0, "b": 4, "a": 1}))).value(X), 17)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize(
    "columns, cause", [(["age", "height", "sex"], "bmi.*height"), (["age", "age", "sex"], "bmi")]
)
def test_labels_that_differ_are_refused(name, columns, cause):
    with pytest.raises(ValueError, match=f"{cause}.*to_numpy"):
        rw.Problem(losses.least_squares(DATA.set_axis(columns, axis=1), DATA @ X), PENALTIES[name](NAMES))


def test_the_one_label_that_differs_is_found_among_thirty(rng):
    data = pd.DataFrame(rng.normal(size=(4, 30))).add_prefix("column_")
    with pytest.raises(ValueError, match=r"has \['height'\] and lacks \['column_27'\]"):
        rw.Problem(
            losses.least_squares(data, np.ones(4)),
            prox.affine(data.rename(columns={"column_27": "height"}), np.ones(4)),
        )


@pytest.mark.parametrize("name", PENALTIES)
def test_labels_survive_jit(name):
    value = jax.jit(lambda loss, g: rw.Problem(loss, g).value(X))
    assert_allclose(value(LOSS, PENALTIES[name](["sex", "age", "bmi"])), VALUES[name], atol=1e-12)


def test_weights_for_several_targets(rng):
    W, x = pd.DataFrame(rng.random((3, 3)), NAMES, list("pqr")), rng.normal(size=(3, 3))
    loss = losses.least_squares(DATA, (DATA @ x).set_axis(list("pqr"), axis=1))
    for given, plain in [(W, W), (W["p"], W[["p"]]), (W.iloc[0], W.iloc[:1])]:
        shuffled = given.iloc[::-1, ::-1] if given.ndim == 2 else given[::-1]
        assert_allclose(rw.Problem(loss, prox.l1(shuffled)).value(x), np.sum(plain.to_numpy() * np.abs(x)))


def test_series_are_matched_to_each_other_and_to_x():
    lower, x = pd.Series([0.0, 10, 20], NAMES), pd.Series(X, NAMES)
    assert_allclose(prox.box(lower, lower[::-1] + 1).prox(np.full(3, 99.0)), [1, 11, 21])
    assert_allclose(rw.Problem(None, PENALTIES["l1"](NAMES[::-1])).value(x), 17)
    assert_allclose([PENALTIES["l1"](NAMES[::-1])(x), LOSS(x[::-1])], [17, 0], atol=1e-12)
    blocks = prox.separable((prox.l1(lower), prox.l1(pd.Series({"other": 2.0}))))
    assert_allclose(blocks((X, np.ones(1))), 82)


def test_integers_are_labels_beside_a_reordering_and_positions_beside_words():
    weights = pd.Series([1.0, 2, 4])
    loss = losses.least_squares(DATA.set_axis([2, 1, 0], axis=1), DATA @ X)
    assert_allclose([rw.Problem(f, prox.l1(weights)).value(X) for f in (loss, LOSS)], [11, 17])


def test_rows_whose_indexes_differ_are_refused():
    y = DATA @ X
    for name, given in {"b": (DATA, y[::-1], None), "sample_weight": (DATA, y, y[::-1] ** 2)}.items():
        with pytest.raises(ValueError, match=f"^The index of {name} differs from that of A"):
            losses.least_squares(*given[:2], sample_weight=given[2])
    with pytest.raises(ValueError, match="index of b"):
        losses.least_squares(DATA.drop(1), y.drop(3))
    with pytest.raises(ValueError, match=r"index of args\[1\]"):
        rw.Problem(lambda x, A, b: x @ x, args=(DATA, y[::-1]))
    assert losses.least_squares(DATA[3:], y[3:].reset_index(drop=True))(X) < 1e-20


def test_folds_are_matched_by_label_and_masks_are_the_held_out_rows():
    folds = pd.Series([0, 0, 1, 1, 2, 2])
    _, held = fold_masks(LOSS, folds.iloc[[4, 0, 2, 5, 3, 1]])
    assert_allclose(held, np.repeat(np.eye(3), 2, axis=1))
    assert_allclose(fold_masks(LOSS, ~held)[1], ~held)


def test_an_empty_row_and_a_word_among_numbers_are_named():
    with pytest.raises(ValueError, match="'age' of A has missing"):
        losses.least_squares(DATA.reindex(range(7)), np.ones(7))
    with pytest.raises(TypeError, match="labels y mixes"):
        losses.logistic(DATA, pd.Series([1.0, 0.0, "?"] * 2))
