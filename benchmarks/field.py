"""The default beside the best known first-order methods, as a performance profile.

python benchmarks/field.py [--plot FILE]

The rivals are given the exact L. The default is given nothing, takes no Newton step, and pays for the
products with the Hessian that it measures its scales by. All take lone steps under `compare`, on the same
plain f.
"""

import sys
import warnings

import jax
import numpy as np
import problems
from general import Case, logistic, sparse_model, squares
from harness import geometric_mean, header, row
from sklearn.datasets import load_digits

import rwapg_jax as rw
from rwapg_jax.experiments import compare, performance_profile
from rwapg_jax.experiments._plots import draw_profile

STEPS, ACCURACIES, OURS = 20_000, (1e-4, 1e-8), "Default"


def on_raw_data(name, ratio=0.001):
    A, y, loss = problems.raw(name)
    f, x0 = logistic if loss == "logistic" else squares, np.zeros(A.shape[1])
    return Case(f, (A, y), x0, ratio * float(np.median(np.abs(jax.grad(f)(x0, A, y)))))


def cases():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(64, 256))
    yield "the paper's LASSO", Case(squares, (A, A @ (-1.0) ** np.arange(256)), rng.normal(size=256), 0.3)
    root = np.geomspace(1e-2, 1, 200)[:, None] * np.linalg.qr(rng.normal(size=(200, 200)))[0]
    yield "rotated quadratic", Case(squares, (root, root @ rng.normal(size=200)), np.zeros(200))
    yield "correlated LASSO", sparse_model(squares, "200x1000")
    for name, f in ("NCI60", squares), ("NCI60", logistic), ("meats", squares), ("Caravan", logistic):
        yield f"{name}, {f.__name__}", sparse_model(f, name)
    yield "breast cancer, logistic", sparse_model(logistic, "breast cancer")
    images = load_digits().data / 16
    yield (
        "digits, non-negative",
        Case(squares, (images[1:].T.copy(), images[0]), np.zeros(1796), "nonnegative"),
    )
    for name in "Hitters", "diabetes", "College", "Default", "breast cancer":
        yield f"{name}, raw", on_raw_data(name)


def methods(L):
    return {
        OURS: rw.adaptive_rwapg(newton=False),
        "FISTA": rw.fista(L),
        "Restarted FISTA": rw.restart_fista(L),
        "POGM": rw.pogm(L),
        "Greedy FISTA": rw.greedy_fista(L),
        "adaPG": rw.adapg(L),
        "Free R-WAPG": rw.free_rwapg(L),
    }


def run(case):
    L = np.linalg.norm(case.args[0], 2) ** 2 / (4 if case.f is logistic else 1)
    return compare(
        rw.Problem(case.f, case.penalty(), case.args), case.x0[None], methods(L), tol=0, steps=STEPS
    )


def spent(found, axis, accuracy):
    """By each method; inf if it never arrived."""
    return {
        name: np.where(found.log_gaps(name) <= np.log2(accuracy), found.cost(name, axis), np.inf).min()
        for name in found.runs
    }


def over_the_best_rival(results, axis, accuracy):
    """For each problem that some method solved. One that never arrived counts as arriving at its last
    step."""
    for found in results.values():
        costs = spent(found, axis, accuracy)
        if min(costs.values()) < np.inf:
            ours = min(costs.pop(OURS), found.cost(OURS, axis).max())
            best = min(costs.values())
            yield ours / (best if best < np.inf else min(found.cost(name, axis).max() for name in costs))


def plot(results, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8), layout="constrained")
    for axis, pair in zip(("gradients", "seconds"), figure.subplots(2, 2), strict=True):
        for accuracy, axes in zip(ACCURACIES, pair, strict=True):
            draw_profile(performance_profile(results, axis, accuracy), axes, axis).set_title(
                f"To {accuracy:g}"
            )
            axes.get_legend().set_visible(axis == "seconds")
    figure.savefig(file, dpi=90)


def main():
    header("Gradients to 1e-4; to 1e-8", *methods(1.0))
    results = {}
    for name, case in cases():
        results[name] = run(case)
        counts = [spent(results[name], "gradients", accuracy) for accuracy in ACCURACIES]
        row(name, *("; ".join(f"{c[m]:.0f}".replace("inf", "–") for c in counts) for m in counts[0]))
    header("The default over the best rival", "Geometric mean", "Problems won")
    for axis in "gradients", "seconds":
        for accuracy in ACCURACIES:
            ratios = np.array(list(over_the_best_rival(results, axis, accuracy)))
            row(
                f"{axis} to {accuracy:g}",
                f"{geometric_mean(ratios):.2f}",
                f"{np.sum(ratios <= 1)} of {len(ratios)}",
            )
    if "--plot" in sys.argv:
        plot(results, sys.argv[-1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    main()
