"""Compare methods over many starts, and draw the results. Plots need the extra `plot`."""

from ._compare import Comparison, Runs, compare
from ._plots import plot_gaps, plot_path

__all__ = ["Comparison", "Runs", "compare", "plot_gaps", "plot_path"]
