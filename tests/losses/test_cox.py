"""Cox's model on skewed data, against statsmodels and a direct sum over the risk sets."""

import numpy as np
import pytest
import raw_data
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from statsmodels.duration.hazard_regression import PHReg
from support import by_dtype, quiet

import rwapg_jax as rw
from rwapg_jax import losses
from rwapg_jax.interop.sklearn import Regressor
from rwapg_jax.interop.sklearn._survival import concordance


def liver_disease():
    """The Mayo Clinic's trial. Bilirubin and alkaline phosphatase have long tails."""
    table = raw_data.frame("survival", "pbc")
    return (
        table[["age", "bili", "albumin", "alk.phos"]],
        table["time"].to_numpy(float),
        (table["status"] == 2).to_numpy(),
    )


def test_one_very_high_risk(dtype, rng):
    A = rng.normal(size=(100, 2))
    time, event = rng.exponential(np.exp(-A @ [1.5, -1])), rng.random(100) < 0.8
    A[time.argmin(), 0], event[time.argmin()] = by_dtype(dtype, 99, 9999), True

    def direct(w):
        return sum(scipy.special.logsumexp(A[time >= time[i]] @ w) - A[i] @ w for i in np.flatnonzero(event))

    best, solution = (
        scipy.optimize.minimize(direct, [1, -1], method="Nelder-Mead", tol=1e-9),
        rw.minimize(losses.cox(A, time, event), np.zeros(2)),
    )
    assert solution.converged
    assert_allclose(
        np.r_[solution.x, solution.value], np.r_[best.x, best.fun], rtol=by_dtype(dtype, 1e-3, 1e-6)
    )


def test_a_skewed_marker_against_statsmodels(dtype):
    A, time, event = liver_disease()
    solution = rw.minimize(losses.cox(A, time, event), np.zeros(4))
    assert solution.converged
    # Its Newton steps overflow from 0 on so skewed a marker, so they only polish what BFGS finds.
    peer = PHReg(time, (A - A.mean()) / A.std(), event, ties="efron")
    expected = peer.fit(start_params=peer.fit(method="bfgs").params).params
    assert_allclose(solution.x * A.std().values, expected, rtol=by_dtype(dtype, 1e-3, 1e-7))


@quiet
def test_a_flag_that_only_censored_rows_have(dtype, rng):
    A = rng.normal(size=(100, 2))
    time, event = rng.exponential(np.exp(-A[:, 0])).round(1), rng.random(100) < 0.7
    A[:, 1] = ~event & (rng.random(100) < 0.5)
    assert rw.minimize(losses.cox(A, time, event), np.zeros(2)).status == rw.Status.NO_MINIMISER


def test_the_concordance_index_counts_pairs(rng):
    time, risk = rng.integers(9, size=(2, 60))
    event, weight = rng.integers(2, size=60), rng.random(60)
    later = (time[None] > time[:, None]) | ((time[None] == time[:, None]) & (event[None] == 0))
    pairs = np.outer(event * weight, weight) * later
    expected = np.sum(pairs * (1 + np.sign(risk[:, None] - risk[None])) / 2) / pairs.sum()
    assert_allclose(concordance(time, event, risk, weight), expected)
    with pytest.raises(ValueError, match="no pair"):
        concordance(time, 0 * event, risk, weight)


def test_a_grid_search_on_structured_targets():
    A, time, event = liver_disease()
    y = np.rec.fromarrays([event, time], names="event,time")
    search = GridSearchCV(Regressor("cox", standardize=True), {"alpha": [10.0, 0.01]}, cv=3).fit(A, y)
    assert search.best_params_ == {"alpha": 0.01} and search.cv_results_["mean_test_score"][0] == 0.5
    assert 0.75 < search.score(A, y) == search.score(A, np.c_[time, event])
