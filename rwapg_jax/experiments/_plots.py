"""Figures. matplotlib is imported only when one is drawn."""

import importlib.util
from typing import Any

import numpy as np

from ._compare import Comparison

_MOST_POINTS = 1500


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError('plots need matplotlib: install the extra "plot", or run pip install matplotlib')


def _axes(axes: Any) -> Any:
    require_matplotlib()
    if axes is None:
        from matplotlib import pyplot

        _, axes = pyplot.subplots(layout="constrained")
    axes.grid(alpha=0.3)
    return axes


def _thinned(length: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, _MOST_POINTS).astype(int))


def plot_gaps(comparison: Comparison, axes: Any = None, *, start: int | None = None) -> Any:
    """Draw each method's median log2 gap inside a min-to-max ribbon, or the run from one `start`.

    Returns the matplotlib axes.
    """
    axes = _axes(axes)
    for name, runs in comparison.runs.items():
        if start is None:
            low, middle, high = comparison.ribbon(name)
        else:
            middle = comparison.log_gaps(name)[start, : runs.steps[start] + 1]
        k = _thinned(len(middle))
        (line,) = axes.plot(k, middle[k], label=name, linewidth=1.2)
        if start is None:
            axes.fill_between(k, low[k], high[k], color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(xlabel="step", ylabel="log2 of the normalised gap")
    axes.legend(loc="upper right")
    return axes


def plot_mu(comparison: Comparison, names: list[str], axes: Any, truth: float | None) -> None:
    """Draw the named methods' estimates of mu along the first run, in the colours of `plot_gaps`."""
    axes = _axes(axes)
    for index, (name, runs) in enumerate(comparison.runs.items()):
        if name in names:
            k = _thinned(runs.steps[0] + 1)
            axes.plot(k, runs.mu[0, k], label=name, color=f"C{index}", linewidth=1)
    if truth is not None:
        axes.axhline(truth, color="black", linestyle=":", label="least non-zero eigenvalue")
    axes.set(xlabel="step", ylabel="estimate of μ", yscale="log")
    axes.legend(loc="upper right")


def plot_path(lambdas: Any, coefficients: Any, axes: Any = None) -> Any:
    """Draw every coefficient that leaves zero against lambda. `coefficients` has a row for each lambda.

    Returns the matplotlib axes.
    """
    lambdas = np.asarray(lambdas)
    if not hasattr(coefficients, "shape") or coefficients.shape[:1] != lambdas.shape:
        raise ValueError(
            f"coefficients must be an array with a row for each of the {lambdas.size} lambdas: "
            "solution.x, or solution.x[0] with an intercept"
        )
    rows, axes = np.asarray(coefficients).reshape(len(lambdas), -1), _axes(axes)
    axes.plot(lambdas, rows[:, (rows != 0).any(axis=0)], linewidth=1)
    axes.set(xlabel="λ", ylabel="coefficient", xscale="log")
    axes.xaxis.set_inverted(True)
    return axes
