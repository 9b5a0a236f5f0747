"""Compare methods over many starts, and draw the results. Plots need the extra `plot`."""

from ._compare import compare
from ._comparison import Comparison, Runs, performance_profile
from ._plots import plot_gaps, plot_measure, plot_path, plot_profile

__all__ = [
    "Comparison",
    "Runs",
    "compare",
    "performance_profile",
    "plot_gaps",
    "plot_measure",
    "plot_path",
    "plot_profile",
]
