"""What figures share. matplotlib is imported only when one is drawn."""

import importlib.util
from typing import Any

import numpy as np

_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (9, 2)))  # Dots are kept for bounds.
_MARKERS = "os^Dv<>Pph*X"
_BELOW_AXES = 32  # points, which clear the ticks and the label of the axis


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


def style(index: int) -> dict[str, Any]:
    """For the line with this number. Lines differ in dashes and markers too, so they need no colour."""
    return {
        "color": f"C{index}",
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
    }


def label(axes: Any, lines: list[tuple[Any, Any]], xlabel: str, ylabel: str) -> None:
    """Name the axes, and the lines in a legend below them, where it covers no curve. No name is parsed."""
    from matplotlib.transforms import offset_copy

    axes.set_xlabel(xlabel)
    axes.set_ylabel(ylabel, parse_math=False)
    figure = axes.get_figure().figure
    if figure.get_layout_engine() is None:  # Or the legend would fall off the figure.
        figure.set_layout_engine("tight")
    legend = axes.legend(
        [line for line, _ in lines],
        ["name"] * len(lines),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        bbox_transform=offset_copy(axes.transAxes, figure, y=-_BELOW_AXES, units="points"),
        ncols=3 if max(len(str(name)) for _, name in lines) < 16 else 2,
        frameon=False,
        handlelength=3,
        fontsize="small",
    )
    for text, (_, name) in zip(legend.get_texts(), lines, strict=True):
        text.set(text=str(name), parse_math=False)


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
    axes.set(xscale="log" if lambdas.max() > 0 else "linear")
    axes.xaxis.set_inverted(True)
    label(axes, list(zip(*axes.get_legend_handles_labels(), strict=True)), "λ", "held-out loss")
    return axes
