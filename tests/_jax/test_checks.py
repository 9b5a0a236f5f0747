"""What modellers bring: frames, masks, offsets, proportions and words."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import PoissonRegressor
from support import Lasso, squares

import rwapg_jax as rw
from rwapg_jax import losses, prox

ONES, MASKED = np.ones((3, 1)), np.ma.masked_equal([1.0, -999, 3], -999)
GAPS = pd.DataFrame({"age": [1.0, 2, 3], "income": pd.array([1, pd.NA, 3], "Int64")})
BAD = {
    "b.*mask": lambda: losses.least_squares(ONES, MASKED),
    "args.*mask": lambda: rw.minimize(squares, np.zeros(1), args=(ONES, MASKED)),
    "x0.*mask": lambda: rw.minimize(jnp.sum, MASKED),
    "weight.*mask": lambda: prox.l1(MASKED),
    "income.* of A": lambda: losses.least_squares(GAPS, np.ones(3)),
    "income.* of args": lambda: rw.minimize(squares, np.zeros(2), args=(GAPS, np.ones(3))),
    "labels y.*missing": lambda: losses.logistic(ONES, pd.Categorical(["a", None, "b"])),
    "JAX function": lambda: losses.least_squares(scipy.sparse.linalg.aslinearoperator(ONES), np.ones(3)),
    r"offset must have shape \(3,\)": lambda: losses.poisson(ONES, np.ones(3), offset=np.ones(2)),
}


@pytest.mark.parametrize("message", BAD)
def test_what_is_not_a_number_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_a_frame_of_floats_and_booleans():
    frame = pd.get_dummies(pd.DataFrame({"size": [1.0, 2, 4], "kind": ["a", "b", "a"]}))
    A, x = frame.to_numpy(float), np.arange(3.0)
    assert_allclose(rw.Problem(squares, None, (frame, np.ones(3))).gradient(x), A.T @ (A @ x - 1))


def test_counts_with_an_exposure(rng):
    A, exposure = rng.normal(size=(80, 3)) * [1, 100, 0.01], rng.uniform(1, 50, 80)
    y = rng.poisson(exposure * np.exp(0.3 * A[:, 0] - 1))
    loss = losses.poisson(A, y, offset=np.log(exposure), intercept=True)
    fit = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(A, y / exposure, exposure)
    assert_allclose(
        np.r_[rw.minimize(loss, loss.zeros(), prox.l1(0.0)).x], np.r_[fit.coef_, fit.intercept_], 1e-6
    )
    top = np.abs(A.T @ (exposure * y.sum() / exposure.sum() - y)).max()
    assert_allclose(rw.lambda_max(loss), top)
    g = prox.l1(top / 10)
    assert rw.duality_gap(loss, rw.minimize(loss, loss.zeros(), g).x, g) < 1e-7


@pytest.mark.parametrize(
    "name", ["least_squares", "huber", "logistic", "squared_hinge", "poisson", "multinomial"]
)
def test_an_offset_is_a_column_with_a_fixed_weight(name, rng):
    A, y, build = rng.normal(size=(9, 3)), np.arange(9) % 2, getattr(losses, name)
    x = rng.normal(size=(3, 2) if name == "multinomial" else 3)
    assert_allclose(build(A[:, :2], y, offset=A[:, 2:] @ x[2:])(x[:2]), build(A, y)(x))


def test_proportions(dtype):
    loss = losses.logistic(np.zeros((2, 1)), [0.7, 0.8], intercept=True)
    solution = rw.minimize(loss, loss.zeros(), prox.l1(1.0))
    assert_allclose(solution.x[1], np.log(3), rtol=1e-5)
    assert_allclose(solution.value, 2 * np.log(4) - 1.5 * np.log(3), rtol=1e-5)


def test_labels_as_words(rng):
    A, codes, x = rng.normal(size=(6, 2)), np.array([2, 0, 1, 1, 0, 2]), rng.normal(size=(2, 3))
    words = np.array(["cat", "dog", "emu"])
    for y, order in [(words[codes], words), (pd.Categorical.from_codes(codes, words[::-1]), words[::-1])]:
        loss = losses.multinomial(A, y)
        assert list(loss.classes) == list(order) and loss(x) == losses.multinomial(A, codes)(x)
    binary = losses.logistic(A, pd.Series(np.where(codes > 0, "yes", "no")))
    assert list(binary.classes) == ["no", "yes"] and binary(x[:, 0]) == losses.logistic(A, codes > 0)(x[:, 0])


def test_a_path_down_to_zero():
    p = Lasso()
    for b in (p.b, 0 * p.b):
        loss = losses.least_squares(p.A, b)
        fits = rw.path(loss, rw.lambda_max(loss) * np.linspace(1, 0, 4))
        assert fits.converged.all() and not fits.x[0].any()
        assert_allclose(fits.x[-1], np.linalg.lstsq(p.A, b)[0], atol=1e-9)


def test_sparse_matrices_with_nothing_stored_or_negative_indices():
    loss = losses.least_squares(scipy.sparse.csr_array((60, 2000)), np.ones(60))
    solution = rw.minimize(loss, loss.zeros(), prox.l1(1.0))
    assert solution.converged and not solution.x.any()
    A = sparse.BCOO((jnp.array([1.0, 2, 3]), jnp.array([[-1, 0], [0, -2], [5, 0]])), shape=(3, 4))
    x = np.arange(1.0, 5)
    assert losses.least_squares(A, np.ones(3))(x) == squares(x, A.todense(), 1)


def test_a_simplex_leaves_out_minus_infinity():
    assert_array_equal(jax.jit(prox.simplex(1.0).prox)(jnp.array([0, 0, -np.inf])), [0.5, 0.5, 0])
