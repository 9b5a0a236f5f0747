"""What figures share. matplotlib is imported only when one is drawn."""

import importlib.util
from typing import Any

import numpy as np


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError('plots need matplotlib: install the extra "plot", or run pip install matplotlib')


def new_axes(axes: Any) -> Any:
    require_matplotlib()
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(layout="constrained")
    axes.grid(alpha=0.3)
    return axes


def plot_scores(result: Any, axes: Any) -> Any:
    axes, (lambdas, mean, error) = (
        new_axes(axes),
        map(np.asarray, (result.lambdas, result.mean_score, result.standard_error)),
    )
    axes.plot(lambdas, mean, ".-", linewidth=1, markersize=3)
    axes.fill_between(lambdas, mean - error, mean + error, alpha=0.2, linewidth=0)
    axes.axvline(float(result.best_lambda), color="black", linestyle="--", label="best")
    axes.axvline(float(result.lambda_1se), color="black", linestyle=":", label="one standard error")
    for k, weight in enumerate(lambdas[np.isnan(mean)]):
        axes.axvline(weight, color="red", alpha=0.2, label=None if k else "a fold failed")
    axes.set(xlabel="λ", ylabel="held-out loss", xscale="log" if lambdas.max() > 0 else "linear")
    axes.xaxis.set_inverted(True)
    axes.legend()
    return axes
