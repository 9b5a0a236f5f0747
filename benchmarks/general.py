"""The default method against JAXopt's ProximalGradient, both on the same plain Python f.

python benchmarks/general.py [--default-only]
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from harness import compile_fresh, geometric_mean, header, loosest, milliseconds, row
from problems import data
from sklearn.datasets import load_digits

import rwapg_jax as rw

MAX_STEPS = 200_000


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def logistic(x, A, y):
    z = A @ x
    return jnp.sum(jnp.logaddexp(0, z) - y * z)


def poisson(x, A, y):
    z = A @ x
    return jnp.sum(jnp.exp(z) - y * z)


def diagonal(x, d):
    return jnp.sum(d * x * x) / 2


class Case(NamedTuple):
    f: Any
    args: tuple
    x0: Any
    weight: Any = None  # of the L1 penalty; "nonnegative" for that constraint

    def penalty(self):
        if self.weight == "nonnegative":
            return rw.prox.nonnegative()
        return rw.prox.zero() if self.weight is None else rw.prox.l1(self.weight)

    def jaxopt_prox(self):
        if self.weight == "nonnegative":
            return jaxopt.prox.make_prox_from_projection(jaxopt.projection.projection_non_negative), None
        return jaxopt.prox.prox_none if self.weight is None else jaxopt.prox.prox_lasso, self.weight


def sparse_model(f, name, ratio=0.05):
    A, b, y = data(name)
    args, x0 = (A, b if f is squares else y), np.zeros(A.shape[1])
    return Case(f, args, x0, ratio * float(jnp.max(jnp.abs(jax.grad(f)(x0, *args)))))


def cases():
    rng = np.random.default_rng(0)
    for n in (256, 1024):
        yield f"quadratic {n}", Case(diagonal, (np.r_[0, np.linspace(1e-5, 1, n - 1)],), rng.normal(size=n))
    for n in (128, 256):
        A = rng.normal(size=(64, n))
        lasso = Case(squares, (A, A @ (-1.0) ** np.arange(n)), rng.normal(size=n), 0.3)
        yield f"LASSO 64 × {n}", lasso
        yield f"LASSO 64 × {n}, 30 starts", lasso._replace(x0=rng.normal(size=(30, n)))
    yield "NCI60 LASSO", sparse_model(squares, "NCI60")
    yield "NCI60 logistic", sparse_model(logistic, "NCI60")
    yield "meats LASSO", sparse_model(squares, "meats")
    yield "Caravan Poisson", sparse_model(poisson, "Caravan")
    yield "breast cancer logistic", sparse_model(logistic, "breast cancer")
    images = load_digits().data / 16  # The first image as a non-negative mixture of the others.
    yield "digits NNLS", Case(squares, (images[1:].T.copy(), images[0]), np.zeros(1796), "nonnegative")


def measure(case, methods):
    """For JAXopt and each method: (seconds, reached, compile seconds)."""
    g, (prox, hyperparams) = case.penalty(), case.jaxopt_prox()
    x0, args = jnp.asarray(case.x0), jax.tree.map(jnp.asarray, case.args)

    def peer(x0, args, tol):
        solver = jaxopt.ProximalGradient(case.f, prox, tol=tol, maxiter=MAX_STEPS, maxls=50)
        return solver.run(x0, hyperparams, *args).params

    def ours(method):
        return lambda x0, args, tol: (
            rw.minimize(case.f, x0, g, args=args, method=method, tol=tol, max_steps=MAX_STEPS).x
        )

    worst = jax.jit(lambda x: jnp.max(jax.vmap(lambda v: case.f(v, *args) + g(v))(jnp.atleast_2d(x))))
    solvers = [peer, *map(ours, methods)]
    if x0.ndim == 2:
        solvers = [jax.vmap(solver, (0, None, None)) for solver in solvers]
    compiled = [compile_fresh(solver, x0, args, 1.0) for solver in solvers]
    best = 0.0 if case.f is diagonal else min(float(worst(run(x0, args, 1e-9))) for run, _ in compiled[1:2])
    unit = abs(best) or float(worst(x0))
    results = []
    for run, compile_time in compiled:
        elapsed, _, reached = loosest(
            lambda tol, run=run: run(x0, args, tol), lambda x: (worst(x) - best) / unit
        )
        results.append((elapsed, reached, compile_time))
    return results


def main():
    jax.config.update("jax_enable_x64", True)
    methods = {"Default": rw.adaptive_rwapg()}
    if "--default-only" not in sys.argv:
        methods |= {
            "Free R-WAPG": rw.free_rwapg(),
            "FISTA": rw.fista(),
            "Restarted FISTA": rw.restart_fista(),
        }
    header("Problem (ms)", "JAXopt", *methods, "JAXopt / default", "Compile, JAXopt", "Compile, default")
    speed, compile_ratio = [], []
    for name, case in cases():
        results = measure(case, methods.values())
        peer, default = results[:2]
        times = [milliseconds(elapsed, reached) for elapsed, reached, _ in results]
        row(name, *times, f"{peer[0] / default[0]:.1f}×", milliseconds(peer[2]), milliseconds(default[2]))
        compile_ratio.append(default[2] / peer[2])
        if case.x0.ndim == 1:
            speed.append(peer[0] / default[0])
    print(f"\nSingle starts: {geometric_mean(speed):.1f}× by geometric mean, {min(speed):.1f}× at worst.")
    print(f"Compile time: {geometric_mean(compile_ratio):.2f}× JAXopt's, {max(compile_ratio):.2f}× at worst.")


if __name__ == "__main__":
    main()
