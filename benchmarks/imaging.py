"""Imaging in float32: a step beside one by hand, and the time to a relative gap of 1e-4 beside other
libraries.

python benchmarks/imaging.py [steps] [peers] [denoising] [SIZE ...]

SCICO asks for an older JAX, but runs on this one: pip install --no-deps scico imageio tifffile.
Each peer has the best of a few step sizes, and every solver is told when to stop.
"""

import functools
import sys
import time
import warnings
from typing import Any, NamedTuple

import by_hand
import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
import scipy.fft
import skimage
from harness import header, in_turn, milliseconds, row, seconds

import rwapg_jax as rw

ACCURACY, LEVELS, MOST_STEPS = 1e-4, 3, 2000
BUDGETS = np.unique(np.geomspace(4, MOST_STEPS, 60).astype(int))


class Case(NamedTuple):
    """|transfer F x - data|^2 / 2 plus a penalty, where F is the unitary Fourier transform."""

    transfer: Any
    data: Any
    x0: Any
    weight: float
    wavelet: bool = False

    def f(self, x, data):
        if jnp.iscomplexobj(x):
            return jnp.sum(jnp.abs(self.transfer * jnp.fft.fft2(x, norm="ortho") - data) ** 2) / 2
        half = self.transfer[:, : len(x) // 2 + 1]
        return jnp.sum((jnp.fft.irfft2(half * jnp.fft.rfft2(x)) - data) ** 2) / 2

    @property
    def g(self):
        return (
            rw.prox.wavelet(rw.prox.l1(self.weight), levels=LEVELS)
            if self.wavelet
            else rw.prox.tv(self.weight)
        )

    @property
    def spectrum(self):
        return self.data if np.iscomplexobj(self.data) else scipy.fft.fft2(self.data, norm="ortho")


def photograph(n):
    return np.float32(skimage.transform.resize(skimage.data.camera() / 255, (n, n)))  # CC0, by Lav Varshney


def cases(n):
    rng, frequency = np.random.default_rng(0), np.fft.fftfreq(n)
    phase = np.exp(2j * np.linspace(0, 1, n) ** 2)[None]
    head = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (n, n)) * phase
    mask = np.float32((rng.random(n) < 0.25) | (np.abs(frequency) < 0.05))[:, None] * np.ones(n, "f")
    samples = np.complex64(mask * np.fft.fft2(head + 0.02 * rng.normal(size=(n, n)), norm="ortho"))
    mri = Case(mask, samples, np.complex64(np.fft.ifft2(samples, norm="ortho")), 0.01)
    transfer = np.float32(np.exp(-2 * (1.5 * np.pi) ** 2 * (frequency[:, None] ** 2 + frequency**2)))
    blurred = np.float32(
        np.fft.ifft2(transfer * np.fft.fft2(photograph(n))).real + 0.02 * rng.normal(size=(n, n))
    )
    return {
        "wavelet MRI": mri._replace(wavelet=True),
        "MRI with `tv`": mri,
        "deblurring with `tv`": Case(transfer, blurred, blurred, 0.005),
    }


def haar_prox(x, threshold, levels=LEVELS, xp=jnp):
    """With the coarsest band left alone."""
    if not levels:
        return x

    def mixed(a, b, c, d):
        return (a + b + c + d) / 2, (a - b + c - d) / 2, (a + b - c - d) / 2, (a - b - c + d) / 2

    coarse, *details = mixed(x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, 1::2])
    shrunk = (v * xp.maximum(1 - threshold / xp.maximum(xp.abs(v), 1e-20), 0) for v in details)
    a, b, c, d = mixed(haar_prox(coarse, threshold, levels - 1, xp), *shrunk)
    return xp.stack([xp.stack([a, b], -1), xp.stack([c, d], -1)], 1).reshape(x.shape)


def differences(x):
    return jnp.pad(jnp.diff(x, axis=0), ((0, 1), (0, 0))), jnp.pad(jnp.diff(x, axis=1), ((0, 0), (0, 1)))


def loop(case, steps, x0, data):
    """FISTA, or Condat and Vũ's steps."""

    def gradient(x):
        return jnp.conj(jax.grad(case.f)(x, data))

    def step(_, pair):
        x, u = pair
        new = x - 0.9 * (gradient(x) + jax.linear_transpose(differences, x)(u)[0])
        a, b = (v + 0.07 * d for v, d in zip(u, differences(2 * new - x), strict=True))
        shrink = case.weight * jax.lax.rsqrt(
            jnp.maximum(jnp.real(a * a.conj() + b * b.conj()), case.weight**2)
        )
        return new, (shrink * a, shrink * b)

    if case.wavelet:
        return by_hand.fista(gradient, lambda v: haar_prox(v, case.weight), x0, 1.0, steps)
    return jax.lax.fori_loop(0, steps, step, (x0, (0 * x0, 0 * x0)))[0]


def layer(case, steps):
    return jax.jit(lambda x0, data: rw.iterate(case.f, x0, case.g, args=(data,), steps=steps).x)


def steps(sizes):
    header("A step (ms)", "Size", "By hand", "`iterate`", "Ours / by hand", "Our set-up, in steps")
    for n in sizes:
        for name, case in cases(n).items():
            programs = [
                jax.jit(lambda *data, case=case: loop(case, 100, *data)),
                layer(case, 20),
                layer(case, 120),
            ]
            plain, short, long = in_turn(programs, jnp.asarray(case.x0), jnp.asarray(case.data))
            each, ours = plain / 100, (long - short) / 100
            row(
                name,
                n,
                milliseconds(each),
                milliseconds(ours),
                f"{ours / each:.2f}×",
                round(short / ours - 20),
            )


def gaps(f, g, x0, data):
    """The function from x to its relative gap, and the steps that `iterate` needs. F* is from a long run."""
    value = jax.jit(lambda x: f(x, data) + g(x))
    history = np.asarray(rw.iterate(f, x0, g, args=(data,), steps=MOST_STEPS, measures={}).history.value)
    best = history.min()
    return lambda x: float(value(x) / best - 1), int(np.argmax(history / best - 1 <= ACCURACY)) + 1


def raced(starts, error, patience):
    """The least seconds to the gap, over settings. Each `start()` gives a generator of iterates."""
    best = patience
    for start in starts:
        list(zip(range(2), start(), strict=False))  # It compiles.
        spent, iterates = 0.0, start()
        for k in range(1, MOST_STEPS):
            began = time.perf_counter()
            x = jax.block_until_ready(next(iterates))
            spent += time.perf_counter() - began
            if spent > best or (k in BUDGETS and error(x) <= ACCURACY):
                break
        best = min(best, spent) if error(x) <= ACCURACY else best
    return best, best < patience


def pyproximal_runs(case):
    """f has an exact prox by the FFT, which is a primal-dual method's best case."""
    shape, dtype = case.x0.shape, case.x0.dtype

    def spatial(z):
        x = scipy.fft.ifft2(z, norm="ortho")
        return (x if np.iscomplexobj(case.x0) else x.real).ravel()

    def fourier(x):
        return scipy.fft.fft2(x.reshape(shape), norm="ortho")

    class Misfit(pyproximal.ProxOperator):
        def __call__(self, x):
            return 0.0

        def grad(self, x):
            return spatial(case.transfer * (case.transfer * fourier(x) - case.spectrum))

        def prox(self, x, tau):
            return spatial((fourier(x) + tau * pull) / (1 + tau * case.transfer**2))

    class Penalty(pyproximal.ProxOperator):
        """PyProximal's own `L21` squares a complex number without its conjugate."""

        def __call__(self, x):
            return 0.0

        def prox(self, x, tau):
            return haar_prox(x.reshape(shape), tau * case.weight, xp=np).ravel()

        def proxdual(self, u, tau):
            u = u.reshape(2, -1)
            return (u / np.maximum(np.sqrt(np.sum(np.abs(u) ** 2, axis=0)) / case.weight, 1)).ravel()

    def fista():
        solver = pyproximal.optimization.cls_primal.ProximalGradient()
        x, y = solver.setup(
            Misfit(), Penalty(), case.x0.ravel(), tau=1.0, acceleration="fista", niter=MOST_STEPS
        )
        while True:
            x, y = solver.step(x, y)
            yield x.reshape(shape)

    def primal_dual(tau):
        K, solver = (
            pylops.Gradient(shape, kind="forward", dtype=dtype),
            pyproximal.optimization.cls_primaldual.PrimalDual(),
        )
        state = solver.setup(Misfit(), Penalty(), K, case.x0.ravel(), tau, 0.99 / (8 * tau), niter=MOST_STEPS)
        while True:
            state = solver.step(*state)
            yield state[0].reshape(shape)

    pull = case.transfer * case.spectrum
    return [fista] if case.wavelet else [lambda tau=tau: primal_dual(tau) for tau in (1.0, 3.0, 0.3)]


def scico_runs(case):
    from scico import functional, linop, optimize

    pull = jnp.asarray(case.transfer * case.spectrum)

    @jax.jit
    def exact_prox(v, tau):
        x = jnp.fft.ifft2(
            (jnp.fft.fft2(v, norm="ortho") + tau * pull) / (1 + tau * case.transfer**2), norm="ortho"
        )
        return x if jnp.iscomplexobj(v) else x.real

    class Misfit(functional.Functional):
        has_eval = has_prox = True

        def __call__(self, x):
            return case.f(x, case.data)

        def prox(self, v, lam=1.0, **_):
            return exact_prox(v, lam)

    class Wavelet(functional.Functional):
        has_eval, has_prox = False, True

        def prox(self, v, lam=1.0, **_):
            return haar_prox(v, lam * case.weight)

    def run(solver):
        while True:
            solver.step()
            yield solver.x

    x0 = jnp.asarray(case.x0)
    if case.wavelet:
        solver = optimize.AcceleratedPGM(Misfit(), Wavelet(), 1.0, x0)

        def again():  # A new solver would compile anew.
            solver.x, solver.v, solver.t = x0, x0, 1.0
            return run(solver)

        return [again]
    K, h = linop.FiniteDifference(x0.shape, x0.dtype, append=0), case.weight * functional.L21Norm()
    return [lambda t=t: run(optimize.PDHG(Misfit(), h, K, t, 0.99 / (8 * t), x0=x0)) for t in (1.0, 3.0, 0.3)]


def peers(sizes):
    header("To 1e-4 (ms)", "Size", "Our steps", "`iterate`", "PyProximal", "SCICO", "Ours / the faster")
    for n in sizes:
        for name, case in cases(n).items():
            inputs = jnp.asarray(case.x0), jnp.asarray(case.data)
            error, needed = gaps(case.f, case.g, *inputs)
            (ours,) = in_turn([layer(case, needed)], *inputs)
            found = [raced(runs(case), error, 8 * ours) for runs in (pyproximal_runs, scico_runs)]
            times = (milliseconds(*pair) for pair in found)
            row(name, n, needed, milliseconds(ours), *times, f"{ours / min(found)[0]:.2f}×")


def denoising(sizes, weight=0.1):
    import fastprox

    def distance(x, y):
        return jnp.sum((x - y) ** 2) / 2

    header("Denoising to 1e-4 (ms)", "`iterate`", "fastprox", "scikit-image")
    for n in sizes:
        y, g = (
            np.float32(photograph(n) + 0.1 * np.random.default_rng(0).normal(size=(n, n))),
            rw.prox.tv(weight),
        )
        error, needed = gaps(distance, g, y, y)
        ours = jax.jit(lambda y, g=g, needed=needed: rw.iterate(distance, y, g, args=(y,), steps=needed).x)
        others = [
            lambda k, y=y: fastprox.tv_iso(y, weight, tol=0, max_iter=k, warn=False)[0],
            lambda k, y=y: skimage.restoration.denoise_tv_chambolle(y, weight, eps=0, max_num_iter=k),
        ]
        times = [seconds(functools.partial(ours, jnp.asarray(y)))]
        for run in others:
            k = next((k for k in BUDGETS[20::2] if error(run(k)) <= ACCURACY), MOST_STEPS)
            times.append(seconds(lambda run=run, k=k: run(k)))
        row(f"{n} × {n}", *map(milliseconds, times))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (steps, peers, denoising)}
    for name in [word for word in sys.argv[1:] if word in parts] or parts:
        parts[name]([int(word) for word in sys.argv[1:] if word.isdigit()] or [128, 512])
