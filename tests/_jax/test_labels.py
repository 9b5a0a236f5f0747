"""Labels are matched, or a warning names them."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import rwapg_jax as rw
from rwapg_jax import losses, prox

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


@pytest.mark.parametrize(
    "columns", [["num__age", "num__bmi", "num__sex"], ["Age", "BMI", "Sex"], ["age", "age", "sex"]]
)
def test_labels_that_miss_are_named_and_go_by_position(columns):
    with pytest.warns(UserWarning, match=f"'bmi'.*{columns[0]}.*position"):
        problem = rw.Problem(
            losses.least_squares(DATA.set_axis(columns, axis=1), DATA @ X), PENALTIES["l1"](NAMES)
        )
    assert_allclose(problem.value(X), 17)


def test_an_index_in_another_order_is_named():
    y = DATA @ X
    for name, given in {"b": (y[::-1], None), "sample_weight": (y, y[::-1] ** 2)}.items():
        with pytest.warns(UserWarning, match=f"^{name} has the index of A in another order"):
            losses.least_squares(DATA, given[0], sample_weight=given[1])
    assert losses.least_squares(DATA[3:], y[3:].reset_index(drop=True))(X) < 1e-20


def test_an_empty_row_and_a_word_among_numbers_are_named():
    with pytest.raises(ValueError, match="'age' of A has missing"):
        losses.least_squares(DATA.reindex(range(7)), np.ones(7))
    with pytest.raises(TypeError, match="labels y mixes"):
        losses.logistic(DATA, pd.Series([1.0, 0.0, "?"] * 2))
