"""A 100-point LASSO path over 5 folds, against the peers' cross-validated LASSOs.

Every solver runs at the loosest tolerance at which all 500 fits reach a relative suboptimality of 1e-8.
The peers' classes keep only the held-out errors, so their tolerance is found with their path functions.

python benchmarks/cross_validation.py [NAME ...]
"""

import sys
import warnings

import celer
import jax
import jax.numpy as jnp
import numpy as np
import skglm
from harness import compile_fresh, geometric_mean, header, loosest, milliseconds, row, seconds
from problems import data
from sklearn import linear_model

import rwapg_jax as rw

NAMES = ["NCI60", "Caravan", "breast cancer", "200x1000"]  # On meats the peers take many minutes.
TOLERANCES = 10.0 ** np.arange(-1, -13, -1)


def cross_validate(A, b, train, alphas, tol):
    """The fits, and the held-out error of each, as the peers compute it."""

    def fold(weight):
        loss = rw.losses.least_squares(A, b, sample_weight=weight)
        return rw.path(loss, alphas * weight.sum(), tol=tol * alphas[-1] * weight.sum()).x

    fits = jax.vmap(fold)(train)
    return fits, jnp.sum((fits @ A.T - b) ** 2 * (1 - train)[:, None], axis=-1)


def peers(alphas, splits):
    """For each peer: its path on one fold, and its whole cross-validation."""
    shared = {"alphas": alphas, "cv": splits, "fit_intercept": False}

    def celer_path(A, b, tol):
        return celer.celer_path(A, b, "lasso", alphas=alphas, tol=tol, max_iter=200, max_epochs=10**6)[1]

    def skglm_path(A, b, tol):
        return skglm.Lasso(fit_intercept=False, tol=tol, max_iter=200, max_epochs=10**6).path(A, b, alphas)[1]

    def by_folds(path):
        return path, lambda A, b, tol: [path(np.asfortranarray(A[i]), b[i], tol) for i, _ in splits]

    # celer's LassoCV does not construct under current scikit-learn, and skglm's cross-validation refits an
    # estimator at each point. Both are timed on their paths alone, which can only flatter them.
    return {
        "celer": by_folds(celer_path),
        "skglm": by_folds(skglm_path),
        "scikit-learn": (
            lambda A, b, tol: linear_model.lasso_path(A, b, alphas=alphas, tol=tol, max_iter=10**6)[1],
            lambda A, b, tol: linear_model.LassoCV(tol=tol, max_iter=10**6, **shared).fit(A, b).coef_,
        ),
    }


def measure(A, b):
    train = np.arange(len(b)) % 5 != np.arange(5)[:, None]
    splits = [(np.flatnonzero(fold), np.flatnonzero(~fold)) for fold in train]
    alphas = np.abs(A.T @ b).max() / len(b) * np.logspace(0, -2, 100)
    inputs = [jnp.asarray(v, float) for v in (A, b, train, alphas)]
    run, compile_time = compile_fresh(cross_validate, *inputs, 1.0)

    def values(fits):
        fits = np.asarray(fits)
        squares = np.sum((fits @ A.T - b) ** 2 * train[:, None], axis=-1) / 2
        return squares + alphas * train.sum(1)[:, None] * np.abs(fits).sum(-1)

    best = values(run(*inputs, 1e-9)[0])

    def error(fits):
        return np.max(values(fits) / best - 1)

    ours, _, reached = loosest(lambda tol: run(*inputs, float(tol))[0], error, TOLERANCES)
    assert reached
    times, fortran = [], np.asfortranarray(A)
    for path, whole in peers(alphas, splits).values():
        for tol in TOLERANCES:
            if reached := error([path(np.asfortranarray(A[i]), b[i], tol).T for i, _ in splits]) <= 1e-8:
                break
        times.append((seconds(lambda whole=whole, tol=tol: whole(fortran, b, tol)), reached))
    return ours, compile_time, times


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    header("Data (ms)", "Ours", "celer", "skglm", "scikit-learn", "Fastest peer / ours", "Our compile")
    ratios = []
    for name in sys.argv[1:] or NAMES:
        ours, compile_time, times = measure(*data(name)[:2])
        ratios.append(min(times)[0] / ours)
        row(
            name.replace("x", " × "),
            milliseconds(ours),
            *(milliseconds(*t) for t in times),
            f"{ratios[-1]:.1f}×",
            milliseconds(compile_time),
        )
    print(f"\n{geometric_mean(ratios):.1f}× the fastest peer by geometric mean.")


if __name__ == "__main__":
    main()
