"""Real data in their own units, with a free intercept and a ridge or an L1 penalty of weight 1.

python benchmarks/raw_data.py loss
python benchmarks/raw_data.py plain
"""

import functools
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
from harness import ACCURACY, geometric_mean, header, loosest, milliseconds, row, seconds
from problems import RAW, raw, standardise
from sklearn import linear_model

import rwapg_jax as rw

TOLERANCES = 10.0 ** np.arange(3, -14.1, -1)
PENALTIES = {"ridge": rw.prox.squared_l2, "L1": rw.prox.l1}


def plain_f(kind, x, A, y):
    z = A @ x[0] + x[1]
    return jnp.sum(jnp.logaddexp(0, z) - y * z) if kind == "logistic" else jnp.sum((z - y) ** 2) / 2


def value(kind, penalty, A, y, x):
    w = np.ravel(x[0])
    return float(plain_f(kind, (w, np.ravel(x[1])[0]), A, y) + PENALTIES[penalty](1.0)(w))


@functools.partial(jax.jit, static_argnums=(0, 1))
def as_loss(kind, penalty, A, y, weight, tol=None):
    loss = getattr(rw.losses, kind)(A, y, intercept=True)
    return rw.minimize(loss, loss.zeros(), PENALTIES[penalty](weight), tol=tol)


def estimators(kind, penalty, rows):
    """scikit-learn's solvers for this very problem. liblinear penalises the intercept, less the larger its
    scale."""
    if kind == "least_squares" and penalty == "ridge":
        return {s: lambda tol, s=s: linear_model.Ridge(1.0, solver=s, tol=tol) for s in ("cholesky", "svd")}
    if kind == "least_squares":
        return {
            "LARS": lambda tol: linear_model.LassoLars(1 / rows),
            "coordinate descent": lambda tol: linear_model.Lasso(
                1 / rows, tol=tol, precompute=True, max_iter=10**6
            ),
        }
    if penalty == "ridge":
        return {
            s: lambda tol, s=s: linear_model.LogisticRegression(solver=s, tol=tol, max_iter=10_000)
            for s in ("newton-cholesky", "newton-cg")
        }
    options = {
        "l1_ratio": 1,
        "solver": "liblinear",
        "intercept_scaling": 1e5,
        "max_iter": 1000,
        "random_state": 0,
    }
    return {"liblinear": lambda tol: linear_model.LogisticRegression(tol=tol, **options)}


def cases():
    for name in RAW:
        A, y, kind = raw(name)
        for penalty in PENALTIES:
            best = value(kind, penalty, A, y, as_loss(kind, penalty, A, y, 1.0).x)

            def error(x, case=(kind, penalty, A, y), best=best):
                return value(*case, x) / best - 1

            yield f"{name}, {penalty}", kind, penalty, A, y, error


def on_defaults(solve, error):
    solution = solve()
    assert solution.converged and error(solution.x) <= ACCURACY
    return int(solution.steps), seconds(solve)


def losses():
    columns = "Steps", "Ours", "Standardised by hand", "scikit-learn", "Its solver", "scikit-learn / ours"
    header("Loss (ms)", *columns)
    speeds, costs = [], []
    for name, kind, penalty, A, y, error in cases():
        mean, sd = A.mean(0), A.std(0)
        raw_data, scaled = jax.device_put(
            ((A, y, 1.0), (standardise(A), y, sd ** -(1 + (penalty == "ridge"))))
        )
        steps, ours = on_defaults(functools.partial(as_loss, kind, penalty, *raw_data), error)
        _, by_hand = on_defaults(
            functools.partial(as_loss, kind, penalty, *scaled),
            lambda x, mean=mean, sd=sd, error=error: error((x[0] / sd, x[1] - mean @ (x[0] / sd))),
        )

        def fit(build, tol, A=A, y=y):
            model = build(tol).fit(A, y)
            return model.coef_, model.intercept_

        runs = {
            solver: loosest(functools.partial(fit, build), error, TOLERANCES[4:], patience=2)
            for solver, build in estimators(kind, penalty, len(y)).items()
        }
        solver = min(runs, key=lambda solver: (not runs[solver][2], runs[solver][0]))
        peer, _, reached = runs[solver]
        times = milliseconds(ours), milliseconds(by_hand), milliseconds(peer, reached)
        row(name, steps, *times, solver, f"{peer / ours:.1f}×")
        speeds.append(peer / ours)
        costs.append(ours / by_hand)
    print(f"\n{geometric_mean(speeds):.1f}× scikit-learn by geometric mean.")
    print(f"Over the time standardised: {geometric_mean(costs):.2f}×, and {max(costs):.2f}× at worst.")


def plain():
    header("Plain f (ms)", "Steps", "Ours", "JAXopt", "JAXopt / ours")
    speeds = []
    for name, kind, penalty, A, y, error in cases():
        f, x0, data = (
            functools.partial(plain_f, kind),
            (jnp.zeros(A.shape[1]), jnp.zeros(())),
            jax.device_put((A, y)),
        )
        g = rw.prox.separable((PENALTIES[penalty](1.0), None))
        solve = jax.jit(lambda data, f=f, x0=x0, g=g: rw.minimize(f, x0, g, args=data))
        steps, ours = on_defaults(functools.partial(solve, data), error)

        # On many rows 100,000 steps take minutes. A tenth of them gives a lower bound.
        limit = 100_000 if len(y) < 5000 else 10_000

        @jax.jit
        def peer(data, tol, f=f, x0=x0, g=g, limit=limit):
            solver = jaxopt.ProximalGradient(
                f, lambda v, _, t: g.prox(v, t), tol=tol, maxiter=limit, maxls=60
            )
            return solver.run(x0, None, *data)

        compiled = functools.partial(peer.lower(data, 1.0).compile(), data)
        # A run that meets the tolerance too soon is tried again. One that is out of steps counts as it is.
        for tol in TOLERANCES.tolist():
            start = time.perf_counter()
            x, state = jax.block_until_ready(compiled(tol))
            elapsed, reached = time.perf_counter() - start, error(x) <= ACCURACY
            if reached or state.iter_num >= limit:
                break
        if reached and elapsed < 1:
            elapsed = seconds(functools.partial(compiled, tol))
        row(
            name,
            steps,
            milliseconds(ours),
            milliseconds(elapsed, reached),
            f"{elapsed / ours:,.0f}×" if reached else "",
        )
        speeds.append(elapsed / ours)
    print(f"\n{geometric_mean(speeds):,.0f}× JAXopt by geometric mean.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    {"loss": losses, "plain": plain}[sys.argv[1]]()
