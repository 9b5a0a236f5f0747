"""A second fit of a NeMoS GLM, with its own solver and with the manual's adapter.

python benchmarks/nemos_glm.py
"""

import re
import warnings
from pathlib import Path

import jax
import nemos
import numpy as np
from harness import header, loosest, milliseconds, row

TOLERANCES = 10.0 ** np.arange(-2, -12.1, -1)


def recording(samples=20_000, neurons=8, lags=5):
    """Poisson spikes, driven by smoothed histories of other neurons."""
    rng = np.random.default_rng(0)
    inputs = rng.poisson(0.2, size=(samples, neurons))
    kernels = [np.exp(-np.arange(40) / 2.0**k) for k in range(lags)]
    X = np.column_stack([np.convolve(v, kernel)[:samples] for v in inputs.T for kernel in kernels])
    w = rng.normal(size=X.shape[1]) * (np.arange(X.shape[1]) < 3 * lags) / 10
    return X, rng.poisson(np.exp((X - X.mean(0)) @ w - 1)).astype(float), np.repeat(np.eye(neurons), lags, 1)


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    page = (Path(__file__).parents[1] / "docs" / "nemos.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    X, y, mask = recording()
    penalties = {
        "Lasso": lambda w: np.abs(w).sum(),
        "Ridge": lambda w: w @ w / 2,
        "GroupLasso": lambda w: np.sqrt(mask.sum(1) * (mask @ w**2)).sum(),
    }
    header("Second fit (ms)", "NeMoS's default", "Ours", "NeMoS / ours")
    for name, penalty in penalties.items():

        def fit(solver, name=name, **options):
            regularizer = nemos.regularizer.GroupLasso(mask=mask) if name == "GroupLasso" else name
            settings = {"regularizer_strength": 1e-3, "solver_name": solver, "solver_kwargs": options}
            model = nemos.glm.GLM(regularizer=regularizer, **settings).fit(X, y)
            return model.coef_, model.intercept_

        def value(x, penalty=penalty):
            w, z = np.asarray(x[0]), np.asarray(X @ x[0] + x[1])
            return np.mean(np.exp(z) - y * z) + 1e-3 * penalty(w)

        best = value(fit("ProximalGradient[rwapg]"))
        theirs, ours = (
            loosest(solve, lambda x, best=best, value=value: value(x) / best - 1, TOLERANCES)[::2]
            for solve in (
                lambda tol: fit(None, tol=tol, maxiter=100_000),
                lambda tol: fit("ProximalGradient[rwapg]", tol=tol),
            )
        )
        row(name, milliseconds(*theirs), milliseconds(*ours), f"{theirs[0] / ours[0]:.1f}×")


if __name__ == "__main__":
    main()
