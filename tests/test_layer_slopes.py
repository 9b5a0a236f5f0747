"""The default layer does not diverge, and its gradient is the real slope of a loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose
from references import CAMERA, distance
from support import soft, squares

import rwapg_jax as rw
from rwapg_jax import prox

pytestmark = pytest.mark.usefixtures("single_precision")
SWEEP = np.linspace(-0.04, 0.04, 201)


def miss(loss):
    """How far the mean gradient in each interval of a sweep is from the change in the loss. A jump shows
    here, though finite differences at a tiny step would not see it."""
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(SWEEP)
    real = np.diff(values) / (SWEEP[1] - SWEEP[0])
    return np.abs((slopes[1:] + slopes[:-1]) / 2 - real).sum() / np.abs(real).sum()


def log_cosh(x, A, b):
    return jnp.sum(jnp.logaddexp(A @ x - b, b - A @ x))


def counts(x, A, b):
    return jnp.sum(jnp.exp(A @ x) - b * (A @ x))


def logits(x, A, b):
    return jnp.sum(jnp.logaddexp(0, A @ x) - b * (A @ x))


def draw(name, rng):
    """f, A, b and x0."""
    A = rng.normal(size=(32, 16))
    return {
        "codes": (squares, rng.normal(size=(32, 64)) / 6, rng.normal(size=32), np.zeros(64)),
        "raw columns": (squares, A * 10 ** rng.uniform(-2, 2, 16), 3 * rng.normal(size=32), np.zeros(16)),
        "tails": (log_cosh, np.eye(20), 5 * rng.normal(size=20), np.zeros(20)),
        "logits": (logits, np.eye(20), rng.uniform(0.2, 0.8, 20), 8 * rng.normal(size=20)),
        "counts": (counts, A / 4, rng.poisson(2, 32) + 0.2, 2 * rng.normal(size=16)),
    }[name]


@pytest.mark.parametrize("terms", [False, True], ids=["l1", "terms"])
@pytest.mark.parametrize("name", ["codes", "raw columns", "tails", "logits", "counts"])
def test_the_slope_in_the_weight_and_the_dictionary(name, terms, rng):
    f, A, b, x0 = draw(name, rng)
    turn, probe = rng.normal(size=A.shape) * A, np.sin(np.arange(len(x0))) * np.linalg.norm(A, axis=0)

    def layer(t, method=None):
        g = prox.l1(0.05 * jnp.exp(3 * t))
        return rw.iterate(
            f, x0, prox.compose(g, jnp.diff) if terms else g, args=(A + t * turn, b), steps=30, method=method
        )

    # A sweep crosses kinks of the prox, which show in this measure for FISTA given L too.
    fista = rw.fista(20 * np.linalg.norm(A, 2) ** 2 if f is counts else 1.1 * np.linalg.norm(A, 2) ** 2)
    found = miss(lambda t: layer(t).x @ probe)
    assert found < 0.05 or found < 2 * miss(lambda t: layer(t, fista).x @ probe)
    assert layer(0.0).value < f(x0, A, b) + 0.05 * np.abs(np.diff(x0) if terms else x0).sum()


def blur(x):
    return sum(jnp.roll(x, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)) / 9


@pytest.mark.parametrize("name", ["MRI", "deblurring"])
def test_the_slope_in_a_weight_of_total_variation(name, rng):
    mask = (rng.random(32) < 0.4) | (np.abs(np.fft.fftfreq(32)) < 0.1)
    A = blur if name == "deblurring" else lambda x: mask[:, None] * jnp.fft.fft2(x, norm="ortho")
    y = A(CAMERA + 0.05 * rng.normal(size=CAMERA.shape))

    def loss(t):
        g = prox.tv(0.05 * jnp.exp(10 * t))
        x = rw.iterate(lambda x: jnp.sum(jnp.abs(A(x) - y) ** 2) / 2, 0 * y, g, steps=50).x
        return jnp.sum(jnp.abs(x - CAMERA) ** 2)

    assert miss(loss) < 0.02


def test_log_cosh_from_far_out_on_its_tails():
    b = np.array([0.1, 3, 10])
    assert_allclose(rw.iterate(log_cosh, np.zeros(3), args=(np.eye(3), b), steps=30).x, b, atol=0.02)


@pytest.mark.parametrize(
    "loss", [lambda z: jnp.log1p(z * z), lambda z: z * z / (1 + z * z)], ids=["Cauchy", "Geman-McClure"]
)
def test_a_robust_loss_ends_lower_than_it_began_and_keeps_stepping(loss, rng):
    def f(x, b):
        return jnp.sum(loss(x - b))

    B = rng.normal(size=(1000, 8)) * 10 ** rng.uniform(-1, 2, (1000, 1))
    found = jax.vmap(lambda b: rw.iterate(f, np.zeros(8), args=(b,), steps=60))(B)
    assert (found.value < jax.vmap(f)(0 * B, B)).all()
    assert (found.state.L < 1e8).mean() > 0.996


def test_the_gradient_of_a_padded_row(rng):
    A = rng.random((40, 20))
    slope = jax.grad(
        lambda y: rw.iterate(squares, np.zeros(20), prox.squared_l2(1.0), args=(A, y), steps=300).x[0]
    )
    assert_allclose(slope(np.zeros(40)), np.linalg.solve(A.T @ A + np.eye(20), A.T)[0], atol=2e-3)


@pytest.mark.parametrize("derivative", ["implicit", 200])
def test_the_gradient_after_a_steep_start(derivative, rng):
    A, b, x0 = rng.normal(size=(60, 8)) / 3, rng.poisson(2, 60) + 0.2, rng.normal(size=8)
    x0 *= 10 / (A @ x0).max()
    found = jax.grad(lambda b: rw.iterate(counts, x0, args=(A, b), steps=1000, derivative=derivative).x[0])(b)
    x = scipy.optimize.root(lambda x: A.T @ (np.exp(A @ x) - b), np.zeros(8)).x
    assert_allclose(found, np.linalg.solve(A.T * np.exp(A @ x) @ A, A.T)[0], atol=1e-3)


def test_photon_counts_get_as_far_as_em(rng):
    A = np.exp(-(np.subtract.outer(*[np.arange(64)] * 2) ** 2) / 8) / 5
    y, em = rng.poisson(A @ (200.0 * (rng.random(64) < 0.1)) + 1e-3), np.ones(64)
    for _ in range(300):
        em *= A.T @ (y / (A @ em + 1e-3)) / A.sum(0)

    def f(x):
        return jnp.sum(A @ x + 1e-3 - xlogy(1.0 * y, A @ x + 1e-3))

    assert rw.iterate(f, np.ones(64), prox.nonnegative(), steps=300).value <= f(em) + 1e-2


def test_terms_alone_in_any_units_of_k(rng):
    b = np.repeat(rng.normal(size=5), 8) + 0.3 * rng.normal(size=40)

    def g(k):
        return prox.shift(prox.l1(), b) + prox.compose(prox.l1(0.7 / k), lambda x: k * jnp.diff(x))

    best = rw.minimize(None, b, g(1.0)).value
    for k in 0.01, 1, 100:
        assert rw.iterate(None, 0 * b, g(k), steps=1000).value - best < 1e-3 * best


def test_counts_with_a_fused_penalty_from_far_out(rng):
    args, g = (np.eye(30), rng.poisson(np.repeat([1, 8, 3], 10)) + 0.0), prox.compose(prox.l1(1.0), jnp.diff)
    found = rw.iterate(counts, 3 * rng.normal(size=30), g, args=args, steps=1000)
    assert_allclose(found.value, rw.minimize(counts, np.zeros(30), g, args=args).value, rtol=1e-4)


def test_one_step_is_a_step(rng):
    A, b = 3 + rng.normal(size=(40, 10)), 5 + rng.normal(size=40)
    assert rw.iterate(squares, np.zeros(10), args=(A, b), steps=1).value < b @ b / 4


def test_a_threshold_for_each_step_has_its_own_slope(rng):
    y, thresholds = rng.normal(size=20), np.array([0.9, 0.5, 0.2])

    def layer(thresholds):
        options = {"args": (y,), "steps": 3, "method": rw.ista(2.0)}
        return rw.iterate(distance, 0 * y, lambda k: prox.l1(thresholds[k]), **options).x @ y

    def by_hand(thresholds, x=0 * y):
        for threshold in thresholds:
            x = soft((x + y) / 2, threshold / 2)
        return x @ y

    assert_allclose(
        jax.grad(layer)(jnp.asarray(thresholds)), scipy.optimize.approx_fprime(thresholds, by_hand), rtol=1e-3
    )


def test_a_bad_weight_or_target_gives_nan_with_terms():
    found = jax.vmap(lambda w, y: rw.iterate(distance, CAMERA, prox.tv(w), args=(y * CAMERA,), steps=3).x)(
        jnp.array([0.1, -0.1, 0.1]), jnp.array([1, 1, np.nan])
    )
    assert np.isnan(found).all(axis=(1, 2)).tolist() == [False, True, True]
