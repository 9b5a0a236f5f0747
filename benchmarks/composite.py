"""Several nonsmooth terms: the time to a relative suboptimality of 1e-6.

python benchmarks/composite.py [deblur] [denoise] [portfolios] [scaling]
"""

import functools
import sys
import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
import scipy.fft
import skimage
from harness import loosest, milliseconds, seconds

import rwapg_jax as rw

ACCURACY = 1e-6
TOLERANCES = 10.0 ** np.arange(-0.75, -6.1, -0.125)
CAMERA = skimage.data.camera() / 255  # CC0, by Lav Varshney


def noisy(image, level):
    return image + level * np.random.default_rng(0).normal(size=image.shape)


def differences(x):
    return jnp.pad(jnp.diff(x, axis=0), ((0, 1), (0, 0))), jnp.pad(jnp.diff(x, axis=1), ((0, 0), (0, 1)))


def variation(x):
    return jnp.sum(jnp.hypot(*differences(x)))


def ours_against(f, y, g, value):
    """Our seconds and steps, and the error of any x. F* is from a run on default settings."""
    solve = jax.jit(lambda y, tol: rw.minimize(f, y, g, args=(y,), tol=tol))
    reference = solve(y, None)
    assert reference.converged
    best = value(reference.x)

    def error(x):
        return float(value(x) / best - 1)

    elapsed, solution, reached = loosest(
        lambda tol: solve(y, float(tol)), lambda solution: error(solution.x), TOLERANCES, ACCURACY
    )
    assert reached
    return elapsed, int(solution.steps), error


def deblur(weight=2e-3):
    frequency = np.fft.fftfreq(256)[:, None] ** 2 + np.fft.rfftfreq(256) ** 2
    transfer = np.exp(-2 * np.pi**2 * 1.5**2 * frequency)  # a Gaussian of 1.5 pixels
    y = noisy(np.fft.irfft2(transfer * np.fft.rfft2(skimage.transform.rescale(CAMERA, 0.5))), 0.02)

    def f(x, y):
        return jnp.sum((jnp.fft.irfft2(transfer * jnp.fft.rfft2(x)) - y) ** 2) / 2

    g, value = rw.prox.tv(weight) + rw.prox.box(0, 1), jax.jit(lambda x: f(x, y) + weight * variation(x))
    ours, steps, error = ours_against(f, jnp.asarray(y), g, value)
    print(f"Deblurring: ours {milliseconds(ours)} ms in {steps} steps")

    @jax.jit
    def condat_vu(x, u, y, sigma, steps):
        tau = 0.99 / (0.5 + 8 * sigma)

        def step(_, pair):
            x, u = pair
            (pull,) = jax.linear_transpose(differences, x)(u)
            new = jnp.clip(x - tau * (jax.grad(f)(x, y) + pull), 0, 1)
            a, b = (v + sigma * d for v, d in zip(u, differences(2 * new - x), strict=True))
            shrink = weight / jnp.maximum(jnp.sqrt(a * a + b * b), weight)
            return new, (shrink * a, shrink * b)

        return jax.lax.fori_loop(0, steps, step, (x, u))

    def steps_needed(advance, pair, limit):
        for steps in range(50, limit, 50):
            pair = advance(pair)
            if error(np.reshape(pair[0], y.shape)) <= ACCURACY:
                return steps
        return limit

    def best_of(run, start, grid, limit=6000):
        """The grid is searched outside the timing, and a setting is dropped once it is behind."""
        found = {}
        for sigma in grid:
            advance = functools.partial(lambda pair, sigma: run(pair, sigma, 50), sigma=sigma)
            found[sigma] = steps_needed(advance, start, min(found.values(), default=limit))
        sigma = min(found, key=found.get)
        return seconds(lambda: run(start, sigma, found[sigma])), found[sigma], sigma, found[sigma] < limit

    def gradient_step(v, tau):
        return scipy.fft.irfft2(
            (scipy.fft.rfft2(v.reshape(y.shape)) + tau * blurred_y) / (1 + tau * transfer**2)
        )

    class Misfit(pyproximal.ProxOperator):
        """Its prox is exact by the FFT, which is PyProximal's best case. The box goes to the dual."""

        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            return gradient_step(x, tau).ravel()

    blurred_y, n = transfer * scipy.fft.rfft2(y), y.size
    K = pylops.VStack([pylops.Gradient(y.shape, kind="forward", edge=False), pylops.Identity(n)])
    h = pyproximal.VStack([pyproximal.L21(2, weight), pyproximal.Box(0, 1)], nn=[2 * n, n])

    def primal_dual(pair, sigma, steps):
        x, u = pyproximal.optimization.primaldual.PrimalDual(
            Misfit(), h, K, pair[0].ravel(), 0.99 / (9 * sigma), sigma, y0=pair[1], niter=steps, returny=True
        )
        return np.clip(x, 0, 1), u

    peers = {
        "Condat-Vũ": (
            lambda pair, *rest: condat_vu(*pair, y, *rest),
            (y, (0 * y, 0 * y)),
            (0.03, 0.01, 0.003, 0.1, 0.3),
        ),
        "PyProximal": (primal_dual, (y, np.zeros(3 * n)), (0.1, 0.3, 0.03)),
    }
    for name, peer in peers.items():
        elapsed, steps, sigma, reached = best_of(*peer)
        time_taken = milliseconds(elapsed, reached)
        print(f"  {name}: {time_taken} ms in {steps} steps at sigma {sigma}; {elapsed / ours:.1f}×")


def distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def denoise(weight=0.1, patience=60):
    y = noisy(CAMERA, 0.1)
    value = jax.jit(lambda x: distance(x, y) + weight * variation(x))
    ours, _, error = ours_against(distance, jnp.asarray(y), rw.prox.tv(weight), value)
    print(f"Denoising: ours {milliseconds(ours)} ms")
    steps, elapsed, left = 1000, 0, np.inf
    while left > ACCURACY and elapsed < patience / 2:
        steps, start = 2 * steps, time.perf_counter()
        x = skimage.restoration.denoise_tv_chambolle(y, weight, eps=0, max_num_iter=steps)
        elapsed, left = time.perf_counter() - start, error(x)
    time_taken = milliseconds(elapsed, left <= ACCURACY)
    print(f"  Chambolle: {time_taken} ms, {left:.1e} off after {steps} steps; {elapsed / ours:.1f}×")


def portfolios(lanes=256, n=100):
    """A factor model, with caps on ten sectors and a cost on turnover. Each lane has its own expected
    returns."""
    rng = np.random.default_rng(0)
    loadings, own = 0.08 * rng.normal(size=(5, n)), rng.uniform(0.1, 0.4, n)
    Q, sectors = loadings.T @ loadings + np.diag(own**2), np.eye(10)[np.arange(n) % 10].T
    returns = 0.05 + 0.03 * rng.normal(size=(lanes, n))
    g = rw.prox.simplex() + rw.prox.polyhedron(sectors, upper=0.13) + rw.prox.shift(rw.prox.l1(0.005), 1 / n)

    @jax.jit
    def solve(returns, tol):
        def one(r):
            return rw.minimize(lambda x: 2 * x @ Q @ x - r @ x, jnp.full(n, 1 / n), g, tol=tol).x

        return jax.vmap(one)(returns)

    z, r = cp.Variable(n), cp.Parameter(n)
    risk = cp.sum_squares(loadings @ z) + cp.sum_squares(cp.multiply(own, z))
    cost = 2 * risk - r @ z + 0.005 * cp.norm1(z - 1 / n)
    problem = cp.Problem(cp.Minimize(cost), [z >= 0, cp.sum(z) == 1, sectors @ z <= 0.13])

    def loop(solver, **options):
        found = []
        for r.value in returns:
            problem.solve(solver, warm_start=True, **options)
            found.append(z.value)
        return np.array(found)

    def values(X):
        return 2 * np.sum(X @ Q * X, 1) - np.sum(returns * X, 1) + 0.005 * np.abs(X - 1 / n).sum(1)

    best = values(loop(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12))

    def error(X):
        X = np.asarray(X)
        outside = max(-X.min(), np.abs(X.sum(1) - 1).max(), (X @ sectors.T - 0.13).max())
        return max(np.abs(values(X) / best - 1).max(), outside)

    ways = {
        "ours": lambda tol: solve(returns, float(tol)),
        "Clarabel": lambda tol: loop(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol),
        "OSQP": lambda tol: loop(cp.OSQP, eps_abs=tol, eps_rel=tol),
    }
    runs = {
        name: loosest(way, error, 10.0 ** np.arange(-1, -10.1, -1), ACCURACY) for name, way in ways.items()
    }
    for name, (elapsed, _, reached) in runs.items():
        print(f"Portfolios, {name}: {milliseconds(elapsed, reached)} ms; {elapsed / runs['ours'][0]:.1f}×")


def scaling():
    """The first five steps of denoising one tiled image, so that every size needs the same inner steps."""
    for side in (160, 506, 1600):
        y = jnp.asarray(noisy(np.tile(CAMERA[::4, ::4], (13, 13))[:side, :side], 0.1))
        solve = jax.jit(
            lambda y: rw.minimize(distance, y, rw.prox.tv(0.1), args=(y,), tol=0.0, max_steps=5).x
        )
        compiled = solve.lower(y).compile()
        memory = compiled.memory_analysis().temp_size_in_bytes
        print(f"{y.size:,} pixels: {milliseconds(seconds(lambda: compiled(y)))} ms, {memory / 1e6:,.0f} MB")  # noqa: B023


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (deblur, denoise, portfolios, scaling)}
    for name in sys.argv[1:] or parts:
        parts[name]()
