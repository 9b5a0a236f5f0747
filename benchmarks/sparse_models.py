"""LASSO and L1 logistic regression against celer, skglm and scikit-learn.

python benchmarks/sparse_models.py [--plot FILE] [NAME ...]
"""

import argparse
import warnings

import celer
import jax
import jax.numpy as jnp
import numpy as np
import skglm
from harness import compile_fresh, geometric_mean, header, loosest, milliseconds, row
from problems import data
from sklearn import linear_model

import rwapg_jax as rw

NAMES = ["NCI60", "meats", "Caravan", "breast cancer", "200x1000", "1000x20000"]
PEERS = ["celer", "skglm", "scikit-learn"]
TOLERANCES = 10.0 ** np.arange(0, -14.1, -0.5)


def estimators(kind, shape, weight):
    """For each peer, the ways to fit with a given tolerance. The quickest way counts."""
    m, n = shape
    shared = {"fit_intercept": False}
    if kind == "LASSO":
        lasso = {"alpha": weight / m, **shared}
        return {
            "celer": [lambda tol: celer.Lasso(tol=tol, max_iter=200, max_epochs=10**6, **lasso)],
            "skglm": [lambda tol: skglm.Lasso(tol=tol, max_iter=200, max_epochs=10**6, **lasso)],
            "scikit-learn": [
                lambda tol, gram=gram: linear_model.Lasso(
                    tol=tol, max_iter=10**7, precompute=gram, copy_X=False, **lasso
                )
                for gram in {False, m > n}
            ],
        }
    return {
        "celer": [lambda tol: celer.LogisticRegression(C=1 / weight, tol=tol, max_iter=200, **shared)],
        "skglm": [
            lambda tol: skglm.SparseLogisticRegression(alpha=weight / m, tol=tol, max_iter=200, **shared)
        ],
        "scikit-learn": [
            lambda tol: linear_model.LogisticRegression(
                C=1 / weight, l1_ratio=1, solver="liblinear", tol=tol, max_iter=1000, random_state=0, **shared
            )
        ],
    }


def measure(kind, A, target, ratios, peer_A):
    """For each ratio: the non-zeros, our seconds and compile seconds, and each peer's (seconds, reached)."""
    loss = (rw.losses.least_squares if kind == "LASSO" else rw.losses.logistic)(A, target)
    top = float(rw.lambda_max(loss))
    run, compile_time = compile_fresh(
        lambda loss, weight, tol: rw.minimize(loss, loss.zeros(), rw.prox.l1(weight), tol=tol).x,
        loss,
        1.0,
        1.0,
    )
    for ratio in ratios:
        weight = ratio * top
        g, x = rw.prox.l1(weight), run(loss, weight, 1e-10 * weight)
        best = float(loss(x) + g(x))
        assert rw.duality_gap(loss, x, g) < 1e-9 * best

        def error(x, g=g, best=best):
            return float(loss(jnp.ravel(x)) + g(x)) / best - 1

        ours, _, reached = loosest(lambda tol, w=weight: run(loss, w, float(tol * w)), error, TOLERANCES)
        assert reached
        peers = {}
        for peer, ways in estimators(kind, A.shape, weight).items():
            runs = [
                loosest(lambda tol, way=way: way(tol).fit(peer_A, target).coef_, error, TOLERANCES)
                for way in ways
            ]
            peers[peer] = min((elapsed, reached) for elapsed, _, reached in runs)
        yield ratio, int(np.count_nonzero(x)), ours, compile_time, peers


def plot(results, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 6), layout="constrained")
    axes, names = figure.subplots(), list(results)
    for index, (label, marker) in enumerate(zip(["rwapg-jax", *PEERS], "os^v", strict=True)):
        axes.plot([1e3 * results[name][index] for name in names], names, marker, label=label)
    axes.set(xscale="log", xlabel="ms to a relative suboptimality of 1e-8")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(file, dpi=100)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--plot")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    header("Problem (ms)", "Non-zeros", "Ours", *PEERS, "Fastest peer / ours", "Our compile")
    results = {}
    for name in options.names:
        A, b, y = data(name)
        for kind, target in [("LASSO", b)] + [("logistic", y)] * (y is not None):
            for ratio, support, ours, compile_time, peers in measure(
                kind, A, target, (0.1, 0.01), np.asfortranarray(A)
            ):
                label = f"{name.replace('x', ' × ')} {kind}, {ratio}"
                results[label] = [ours, *(elapsed for elapsed, _ in peers.values())]
                times = [milliseconds(*result) for result in peers.values()]
                row(
                    label,
                    support,
                    milliseconds(ours),
                    *times,
                    f"{min(results[label][1:]) / ours:.1f}×",
                    milliseconds(compile_time),
                )
    ratios = [min(peers) / ours for ours, *peers in results.values()]
    print(f"\n{geometric_mean(ratios):.1f}× the fastest peer by geometric mean, {min(ratios):.1f}× at worst.")
    if options.plot:
        plot(results, options.plot)


if __name__ == "__main__":
    main()
