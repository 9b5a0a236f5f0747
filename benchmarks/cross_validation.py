"""`rw.cross_validate` with 100 weights on 5 folds and an intercept, on standardised real data.

python benchmarks/cross_validation.py [warm] [first]

adelie asks for NumPy 1, which JAX does not allow, but runs with NumPy 2: `pip install --no-deps adelie`.
It also imports IPython.

Each solver has the loosest tolerance at which all 500 fits are within 1e-6 in F of those on our default
settings. We also fit the path on all the data, and the peers do not. Such fits can misplace the least
of a flat curve, so the chosen λ is compared with adelie's at its tightest.
"""

import subprocess
import sys
import warnings

import jax
import numpy as np
from harness import geometric_mean, header, loosest, milliseconds, row, seconds

CASES = [
    ("NCI60", "LASSO"),
    ("NCI60", "elastic net"),
    ("NCI60", "logistic"),
    ("Caravan", "LASSO"),
    ("Caravan", "logistic"),
    ("breast cancer", "LASSO"),
    ("breast cancer", "elastic net"),
    ("breast cancer", "logistic"),
]
TOLERANCES, ACCURACY, PATIENCE = 10.0 ** np.arange(-2, -15, -1), 1e-6, 2.5
FIRST = """
import time, numpy as np, jax, sklearn.linear_model
X = np.random.default_rng(0).normal(size=(1000, 50)) * np.logspace(-1, 2, 50)
start = time.perf_counter()
from {} import {} as Model
Model().fit(X, X[:, :40:8].sum(axis=1) + np.random.default_rng(1).normal(size=1000))
print(time.perf_counter() - start)
"""


def paths(kind, alphas):
    """Each peer's path, as rows of coefficients with the intercept last."""
    import adelie
    import celer
    import skglm
    from sklearn import linear_model

    ratio = 0.5 if kind == "elastic net" else 1.0

    def centred(path):
        def fit(A, b, tol):
            W = path(np.asfortranarray(A - A.mean(0)), b - b.mean(), tol).T
            return np.c_[W, b.mean() - W @ A.mean(0)]

        return fit

    def warm(model, setting):
        def fit(A, y, tol):
            found = model(tol)
            fits = (found.set_params(**setting(alpha, len(y))).fit(A, y) for alpha in alphas)
            return np.array([np.r_[np.ravel(each.coef_), each.intercept_] for each in fits])

        return fit

    def with_adelie(A, b, tol):
        glm = (adelie.glm.binomial if kind == "logistic" else adelie.glm.gaussian)(b)
        options = {"lmda_path": alphas, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
        state = adelie.grpnet(A, glm, alpha=ratio, tol=tol, irls_tol=tol, **options)
        return np.c_[state.betas.toarray(), state.intercepts]

    if kind == "logistic":  # celer's logistic solver has no intercept, and liblinear's is penalised.
        return {
            "scikit-learn": warm(
                lambda tol: linear_model.LogisticRegression(
                    l1_ratio=1, solver="liblinear", intercept_scaling=1e4, tol=tol, max_iter=100
                ),
                lambda alpha, rows: {"C": 1 / (alpha * rows)},
            ),
            "skglm": warm(
                lambda tol: skglm.SparseLogisticRegression(tol=tol, warm_start=True, max_iter=100),
                lambda alpha, rows: {"alpha": alpha},
            ),
            "adelie": with_adelie,
        }
    shared = {"alphas": alphas, "l1_ratio": ratio}
    return {
        "scikit-learn": centred(
            lambda A, b, tol: linear_model.enet_path(A, b, tol=tol, max_iter=10**6, **shared)[1]
        ),
        "celer": centred(
            lambda A, b, tol: celer.celer_path(A, b, "lasso", tol=tol, max_iter=200, **shared)[1]
        ),
        "skglm": centred(
            lambda A, b, tol: skglm.ElasticNet(l1_ratio=ratio, fit_intercept=False, tol=tol).path(
                A, b, alphas
            )[1]
        ),
        "adelie": with_adelie,
    }


def measure(A, b, kind):
    import rwapg_jax as rw

    labels, ratio = np.arange(len(b)) % 5, 0.5 if kind == "elastic net" else 1.0
    alphas = np.abs(A.T @ (b - b.mean())).max() / len(b) / ratio * np.logspace(0, -2, 100)
    build = rw.losses.logistic if kind == "logistic" else rw.losses.least_squares
    g = rw.prox.elastic_net(0.5, 0.5) if kind == "elastic net" else rw.prox.l1(1.0)
    folds = [(np.asfortranarray(A[labels != k]), b[labels != k]) for k in range(5)]

    def ours(tol=None):
        return rw.cross_validate(build(A, b, intercept=True), alphas * len(b), g, labels, tol=tol)

    def fold_fits(result):
        return np.concatenate([result.fold_paths.x[0], result.fold_paths.x[1][..., None]], -1)

    def means(fits, held):
        z = fits[..., :-1] @ A.T + fits[..., -1:]
        terms = np.logaddexp(0, z) - b * z if kind == "logistic" else (z - b) ** 2 / 2
        return np.mean(terms, axis=-1, where=((labels == np.arange(5)[:, None]) == held)[:, None])

    def values(fits):
        w = fits[..., :-1]
        return means(fits, False) + alphas * (ratio * np.abs(w) + (1 - ratio) * w**2 / 2).sum(-1)

    found = ours()
    assert not found.failed.any()
    best, peers = values(fold_fits(found)), {}
    level, loose, reached = loosest(
        lambda tol: ours(len(b) * tol),
        lambda result: np.max(values(fold_fits(result)) / best - 1),
        TOLERANCES,
        ACCURACY,
    )
    assert reached and not loose.failed.any()
    for name, path in paths(kind, alphas).items():
        peers[name] = loosest(
            lambda tol, path=path: np.array([path(*fold, tol) for fold in folds]),
            lambda fits: np.max(values(fits) / best - 1),
            TOLERANCES,
            ACCURACY,
            PATIENCE,
        )
    tight = np.array([paths(kind, alphas)["adelie"](*fold, TOLERANCES[-1]) for fold in folds])
    same = np.argmin(means(tight, True).mean(0)) == np.argmin(found.mean_score)
    return seconds(ours), level, peers, same


def warm():
    from problems import data

    jax.config.update("jax_enable_x64", True)
    names, ratios = ["scikit-learn", "celer", "skglm", "adelie"], []
    header("Problem (ms)", "Ours, by default", "Ours", *names, "Fastest peer / ours", "The same λ")
    for name, kind in CASES:
        A, b, y = data(name)
        default, ours, peers, same = measure(A, np.asarray(y if kind == "logistic" else b, float), kind)
        ratios.append(min(elapsed for elapsed, _, _ in peers.values()) / ours)
        times = (milliseconds(*peers[peer][::2]) if peer in peers else "" for peer in names)
        row(
            f"{name}, {kind}",
            milliseconds(default),
            milliseconds(ours),
            *times,
            f"{ratios[-1]:.1f}×",
            "yes" if same else "no",
        )
    print(f"\n{geometric_mean(ratios):.1f}× the fastest peer by geometric mean.")


def first():
    header("A first cross-validated fit, 1,000 × 50", "Seconds, median of three processes")
    for names in ("rwapg_jax.interop.sklearn", "Regressor"), ("sklearn.linear_model", "LassoCV"):
        times = [
            float(subprocess.check_output([sys.executable, "-c", FIRST.format(*names)])) for _ in range(3)
        ]
        row(names[1], f"{np.median(times):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("warm", "first"):
        {"warm": warm, "first": first}[part]()
