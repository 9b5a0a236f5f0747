"""`iterate` as a layer: the value and gradient of a batch under `jit`, in float32.

Sparse codes of the digits are timed beside FISTA by hand, which is given the exact L, and beside JAXopt.
Total-variation denoising is timed beside FISTA by hand on the dual (Beck and Teboulle, 2009).
"""

import warnings

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import skimage.data
from by_hand import fista, soft_threshold
from harness import compile_fresh, header, in_turn, milliseconds, row
from sklearn.datasets import load_digits

import rwapg_jax as rw

WEIGHT, STEPS, ATOMS, BATCH = 0.1, 30, 128, 256


def squares(z, D, y):
    return jnp.sum((D @ z - y) ** 2) / 2


def sparse_codes(name, units):
    digits = load_digits().data / 16
    D = jnp.asarray(digits[-ATOMS:].T / np.linalg.norm(digits[-ATOMS:], axis=1) * units, jnp.float32)
    Y, L, weights = (
        jnp.asarray(digits[:BATCH], jnp.float32),
        float(np.linalg.norm(D, 2) ** 2),
        WEIGHT * np.float32(units),
    )
    zeros, g = jnp.zeros(ATOMS), rw.prox.l1(weights)

    def ours(**options):
        return lambda D, y: rw.iterate(squares, zeros, g, args=(D, y), **{"steps": STEPS} | options).x

    def by_hand(D, y):
        return fista(
            lambda z: jax.grad(squares)(z, D, y), lambda v: soft_threshold(v, weights / L), zeros, L, STEPS
        )

    def by_jaxopt(D, y):
        solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso, maxiter=STEPS, tol=0)
        return solver.run(zeros, weights, D, y).params

    def trained(code):
        def loss(D):
            Z = jax.vmap(code, (None, 0))(D, Y)
            misfit = jnp.sum((Z @ D.T - Y) ** 2) / 2
            return misfit, misfit + jnp.sum(jnp.abs(Z) @ weights)

        return jax.value_and_grad(loss, has_aux=True)

    best = jnp.sum(jax.vmap(lambda y: rw.minimize(squares, zeros, g, args=(D, y)).value)(Y))
    layers = {
        "FISTA by hand": by_hand,
        "JAXopt": by_jaxopt,
        "`iterate`": ours(),
        "`derivative=5`": ours(derivative=5),
    }
    layers['`derivative="implicit"`'] = ours(derivative="implicit")
    programs = [compile_fresh(trained(code), D)[0] for code in layers.values()]
    compiling = [min(compile_fresh(trained(code), D)[1] for _ in range(2)) for code in layers.values()]
    for label, program, took, compiled in zip(layers, programs, in_turn(programs, D), compiling, strict=True):
        memory = program.memory_analysis().temp_size_in_bytes / 1e6
        row(
            name,
            label,
            milliseconds(took),
            f"{program(D)[0][1] - best:.3g}",
            f"{compiled:.1f}",
            f"{memory:.1f}",
        )


def differences(x):
    return jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])


def total_variation(steps=100):
    clean = (
        skimage.data.camera()[128:384, 128:384].reshape(4, 64, 4, 64).swapaxes(1, 2).reshape(16, 64, 64) / 255
    )
    noisy = jnp.asarray(clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape), jnp.float32)

    def distance(x, y):
        return jnp.sum((x - y) ** 2) / 2

    def ours(weight, y):
        return rw.iterate(distance, y, rw.prox.tv(weight), steps=steps, args=(y,)).x

    def by_hand(weight, y):
        def primal(u):
            return y - jax.linear_transpose(differences, y)(tuple(u))[0]

        def onto_discs(u):
            return u * weight / jnp.sqrt(jnp.maximum(jnp.sum(u**2, axis=0, keepdims=True), weight**2))

        return primal(
            fista(
                lambda u: -jnp.stack(differences(primal(u))), onto_discs, jnp.zeros((2, *y.shape)), 8.0, steps
            )
        )

    def trained(denoise):
        def loss(weight):
            X = jax.vmap(denoise, (None, 0))(weight, noisy)
            return distance(X, clean), X

        return jax.value_and_grad(loss, has_aux=True)

    def value(X):
        with jax.enable_x64(True):
            return sum(
                float(distance(x, y) + rw.prox.tv(0.1)(x))
                for x, y in zip(np.float64(X), np.float64(noisy), strict=True)
            )

    with jax.enable_x64(True):
        best = sum(
            float(rw.minimize(distance, y, rw.prox.tv(0.1), args=(y,)).value) for y in np.float64(noisy[:16])
        )
    programs, compiling = zip(*(compile_fresh(trained(layer), 0.1) for layer in (by_hand, ours)), strict=True)
    for label, program, took, compiled in zip(
        ("FISTA on the dual", "`iterate`"), programs, in_turn(programs, 0.1), compiling, strict=True
    ):
        gap, memory = value(program(0.1)[0][1]) - best, program.memory_analysis().temp_size_in_bytes / 1e6
        row("Total variation", label, milliseconds(took), f"{gap:.3g}", f"{compiled:.1f}", f"{memory:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("Layer", "Solver", "Time (ms)", "F − F*", "Compiling (s)", "Memory (MB)")
    sparse_codes("Sparse codes", np.ones(ATOMS))
    sparse_codes("On raw columns", 10 ** np.random.default_rng(0).uniform(-2, 2, ATOMS))
    total_variation()
