"""pandas, polars and Arrow behave alike, and a refusal names the column and the cause."""

import datetime

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rwapg_jax as rw
from rwapg_jax import losses, prox

FRAMES = pytest.mark.parametrize(
    "frame", [pd.DataFrame, pl.DataFrame, pa.table], ids=["pandas", "polars", "arrow"]
)
K = np.arange(11.0)


@pytest.mark.parametrize("origin", [1e9, 1.7e9, -3e12])
def test_a_column_that_varies_below_float32s_last_digit(origin):
    with jax.enable_x64(False):
        loss = losses.least_squares((origin + K)[:, None], 2 * K + 1, intercept=True)
        solution = rw.minimize(loss, loss.zeros())
    assert solution.converged
    assert_allclose(np.r_[solution.x], [2, 1 - 2 * origin], rtol=1e-5)


@FRAMES
def test_dates_are_seconds_since_1970(frame):
    naive = [datetime.datetime(2024, 1, 1 + k) for k in range(3)]
    zoned = [time.replace(tzinfo=datetime.timezone(datetime.timedelta(hours=-5))) for time in naive]
    table = frame(
        {"a": naive, "b": zoned, "c": [t.date() for t in naive], "d": [t - naive[0] for t in naive]}
    )
    days = 86400 * np.arange(3.0)
    expected = days[:, None] + [1704067200, 1704067200 + 5 * 3600, 1704067200, 0]
    assert_allclose(losses.least_squares(table, days).A.entries, expected, rtol=1e-15)


@FRAMES
def test_a_missing_value_or_a_word_is_named(frame):
    for values, cause in [([True, None], "missing"), (["a", "b"], "numbers")]:
        with pytest.raises((ValueError, TypeError), match=f"'second' of A.*{cause}"):
            losses.least_squares(frame({"first": [1.0, 2], "second": values}), np.ones(2))


def test_a_null_among_floats_and_categories_that_are_numbers_are_named():
    with pytest.raises(ValueError, match="'size' of A has missing"):
        losses.least_squares(pl.DataFrame({"size": [1.0, None]}), np.ones(2))
    with pytest.raises(TypeError, match="'zip' of A.*categories"):
        losses.least_squares(pd.DataFrame({"zip": pd.Categorical([10001, 94110])}), np.ones(2))


def test_labels_from_any_library(rng):
    A, x, words = rng.normal(size=(4, 2)), rng.normal(size=2), ["yes", "no", "no", "yes"]
    codes = [1, 0, 0, 1]
    kinds = [pl.Series(words, dtype=kind) for kind in (pl.String, pl.Categorical, pl.Enum(["no", "yes"]))]
    kinds += [pl.Series(codes).cast(kind) for kind in (pl.Int8, pl.Float64, pl.Boolean)]
    kinds += [pa.array(words), pa.array(words).dictionary_encode(), np.array(words)[:, None]]
    for y in [*kinds, pd.DataFrame({"y": words}), pd.Series(codes, dtype="category")]:
        assert losses.logistic(A, y)(x) == losses.logistic(A, codes)(x)


def test_weights_in_a_series_are_matched_by_label(rng):
    frame = pd.DataFrame(rng.normal(size=(20, 3)), columns=["a", "b", "c"])
    loss, weights = losses.least_squares(frame, frame.sum(axis=1)), pd.Series({"c": 1e3, "a": 0.0, "b": 0.1})
    by_label, by_place = (rw.minimize(loss, loss.zeros(), prox.l1(w)).x for w in (weights, [0, 0.1, 1e3]))
    assert by_label[2] == 0 and np.all(by_label == by_place)
    with pytest.raises(ValueError, match="has.*'d'.*lacks.*'c'"):
        rw.minimize(loss, loss.zeros(), prox.l1(weights.rename({"c": "d"})))
