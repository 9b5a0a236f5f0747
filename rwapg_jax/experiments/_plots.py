"""Figures. matplotlib is imported only when one is drawn."""

import dataclasses
from typing import Any

import numpy as np

from .._plotting import new_axes
from ._comparison import Comparison, performance_profile

_MOST_POINTS = 1500


def _thinned(length: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, _MOST_POINTS).astype(int))


def _plot_series(
    comparison: Comparison, axes: Any, start: int | None, axis: str, measure: str | None, label: str
) -> Any:
    axes = new_axes(axes)
    for name in comparison.runs:
        cost = comparison.cost(name, axis)
        if start is None:
            cost, (low, middle, high) = cost.max(axis=0), comparison.ribbon(name, axis, measure)
        else:
            cost, middle = cost[start], comparison.series(name, measure)[start]
        k = _thinned(len(middle) if start is None else int(comparison.cost(name)[start].argmax()) + 1)
        (line,) = axes.plot(cost[k], middle[k], label=name, linewidth=1.2)
        if start is None:
            axes.fill_between(cost[k], low[k], high[k], color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set(xlabel={"steps": "step", "seconds": "seconds for each start"}.get(axis, axis), ylabel=label)
    axes.legend(loc="upper right" if measure is None else "best")
    return axes


def plot_gaps(
    comparison: Comparison,
    axes: Any = None,
    *,
    start: int | None = None,
    axis: str = "steps",
    normalised: bool = True,
) -> Any:
    """Draw each method's median log2 gap inside a min-to-max ribbon, or the run from one `start`.

    Args:
        axis: `"steps"`, `"evaluations"`, `"gradients"` or `"seconds"`.
        normalised: if not, it draws F - F* itself, on a logarithmic scale.

    Returns:
        The matplotlib axes.
    """
    if normalised:
        return _plot_series(comparison, axes, start, axis, None, "log2 of the normalised gap")
    gaps = {name: {"F − F*": comparison.gaps(name)} for name in comparison.runs}
    axes = plot_measure(
        dataclasses.replace(comparison, measures=gaps), "F − F*", axes, start=start, axis=axis
    )
    axes.set_yscale("log")
    return axes


def plot_measure(
    comparison: Comparison, measure: str, axes: Any = None, *, start: int | None = None, axis: str = "steps"
) -> Any:
    """Draw one of your own measures, as `plot_gaps` does the gap. Returns the matplotlib axes."""
    return _plot_series(comparison, axes, start, axis, measure, measure)


def plot_profile(
    comparisons: Any, axes: Any = None, *, axis: str = "evaluations", accuracy: float = 1e-6
) -> Any:
    """Draw `performance_profile`: the share of runs that each method solves within a factor of the best one's
    cost.

    Returns the matplotlib axes.
    """
    axes, ratios = new_axes(axes), performance_profile(comparisons, axis, accuracy)
    widest = 1.5 * max(np.max(values, where=np.isfinite(values), initial=1) for values in ratios.values())
    for name, values in ratios.items():
        factors = np.r_[1, np.sort(values[np.isfinite(values)]), widest]
        axes.step(factors, np.mean(values[None] <= factors[:, None], axis=1), where="post", label=name)
    axes.set(
        xlabel=f"{axis}, over the best method's", ylabel="share solved", xscale="log", ylim=(-0.02, 1.02)
    )
    axes.legend(loc="lower right")
    return axes


def plot_mu(comparison: Comparison, names: list[str], axes: Any, truth: float | None) -> None:
    """Draw the named methods' estimates of mu along the first run, in the colours of `plot_gaps`."""
    axes = new_axes(axes)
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
    rows, axes = np.asarray(coefficients).reshape(len(lambdas), -1), new_axes(axes)
    axes.plot(lambdas, rows[:, (rows != 0).any(axis=0)], linewidth=1)
    axes.set(xlabel="λ", ylabel="coefficient", xscale="log")
    axes.xaxis.set_inverted(True)
    return axes
