"""Figures. matplotlib is imported only when one is drawn."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._plotting import label, new_axes, style
from ._comparison import Comparison, performance_profile

_MOST_POINTS = 1500
_MARKERS_ON_A_LINE = 6


def _thinned(length: int) -> np.ndarray:
    return np.unique(np.linspace(0, length - 1, _MOST_POINTS).astype(int))


def _line(axes: Any, index: int, name: str, x: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    """Its last point has a marker."""
    marks = np.unique(np.linspace(0, len(x) - 1, _MARKERS_ON_A_LINE + 1).astype(int)[1:]).tolist()
    options = style(index) | {"markevery": marks, "markersize": 4.5, "fillstyle": "none"} | options
    return axes.plot(x, y, label=name, linewidth=1.3, **options)[0]


def _curves(costs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Common costs; the median at each, until half of the runs have ended; and the least and the greatest
    among the runs that are still going."""
    ends = costs[:, -1]
    half = np.sort(ends)[len(ends) // 2]
    grid = np.unique(np.r_[costs.max(axis=0)[_thinned(costs.shape[1])], half])
    held = np.stack(
        [v[np.maximum(np.searchsorted(c, grid, "right") - 1, 0)] for c, v in zip(costs, values, strict=True)]
    )
    held, going = held.astype(float), grid[None] <= ends[:, None]
    low, high = np.min(held, 0, where=going, initial=np.inf), np.max(held, 0, where=going, initial=-np.inf)
    return grid, np.median(held[:, grid <= half], axis=0), low, high


def _plot_series(
    comparison: Comparison,
    axes: Any,
    start: int | None,
    axis: str,
    series: Callable[[str], np.ndarray],
    ylabel: str,
    bounds: dict[str, np.ndarray] | None = None,
) -> Any:
    axes, lines, rows = new_axes(axes), [], slice(None) if start is None else [start]
    for index, name in enumerate(comparison.runs):
        costs = comparison.cost(name, axis)[rows]
        grid, middle, low, high = _curves(costs, series(name)[rows])
        lines.append((line := _line(axes, index, name, grid[: len(middle)], middle), name))
        if start is None:
            axes.fill_between(grid, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
        if bounds and name in bounds:
            middle = _curves(costs, bounds[name][rows])[1]
            bound = _line(axes, index, f"{name}, bound", grid[1 : len(middle)], middle[1:], linestyle=":")
            lines.append((bound, f"{name}, bound"))
    label(axes, lines, {"steps": "step", "seconds": "seconds for each start"}.get(axis, axis), ylabel)
    return axes


def plot_gaps(
    comparison: Comparison,
    axes: Any = None,
    *,
    start: int | None = None,
    axis: str = "steps",
    normalised: bool = True,
    bounds: bool = False,
) -> Any:
    """Draw each method's median log2 gap, or the run from one `start`.

    The median ends where half of the runs have finished. The band around it spans those that are still going.

    Args:
        axis: `"steps"`, `"evaluations"`, `"gradients"` or `"seconds"`.
        normalised: if not, it draws F - F* itself, on a logarithmic scale.
        bounds: also draw, dotted, the bound that is proved for each method that has one. It holds for convex
            f and g, if the method's L and mu are true of f.

    Returns:
        The matplotlib axes.
    """
    proved = comparison.bounds if bounds else {}
    if not normalised:
        axes = _plot_series(comparison, axes, start, axis, comparison.gaps, "F − F*", proved)
        axes.set_yscale("log")
        return axes
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = {name: np.log2(bound / comparison.first_gaps(name)) for name, bound in proved.items()}
    return _plot_series(
        comparison, axes, start, axis, comparison.log_gaps, "log2 of the normalised gap", logs
    )


def plot_measure(
    comparison: Comparison, measure: str, axes: Any = None, *, start: int | None = None, axis: str = "steps"
) -> Any:
    """Draw one of your own measures, as `plot_gaps` does the gap. Returns the matplotlib axes."""
    return _plot_series(comparison, axes, start, axis, lambda name: comparison.series(name, measure), measure)


def plot_profile(
    comparisons: Any, axes: Any = None, *, axis: str = "evaluations", accuracy: float = 1e-6
) -> Any:
    """Draw `performance_profile`: the share of runs that each method solves within a factor of the best one's
    cost.

    Returns the matplotlib axes.
    """
    return draw_profile(performance_profile(comparisons, axis, accuracy), axes, axis)


def draw_profile(ratios: dict[str, np.ndarray], axes: Any, cost: str) -> Any:
    axes, lines = new_axes(axes), []
    widest = 1.5 * max(np.max(values, where=np.isfinite(values), initial=1) for values in ratios.values())
    for index, (name, values) in enumerate(ratios.items()):
        factors = np.r_[1, np.sort(values[np.isfinite(values)]), widest]
        shares = np.mean(values[None] <= factors[:, None], axis=1)
        lines.append((_line(axes, index, name, factors, shares, drawstyle="steps-post"), name))
    axes.set(xscale="log", ylim=(-0.02, 1.02))
    label(axes, lines, f"{cost}, over the best method's", "share solved")
    return axes


def plot_mu(comparison: Comparison, names: list[str], axes: Any, truth: float | None) -> None:
    """Draw the named methods' estimates of mu along the first run, in the styles of `plot_gaps`."""
    axes, lines = new_axes(axes), []
    for index, (name, runs) in enumerate(comparison.runs.items()):
        if name in names:
            k = _thinned(runs.steps[0] + 1)
            lines.append((_line(axes, index, name, k, runs.mu[0, k]), name))
    if truth is not None:
        lines.append((axes.axhline(truth, color="black", linestyle=":"), "least non-zero eigenvalue"))
    axes.set_yscale("log")
    label(axes, lines, "step", "estimate of μ")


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
