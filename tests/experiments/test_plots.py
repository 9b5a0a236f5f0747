"""The plots draw the numbers that they are given."""

import numpy as np
from numpy.testing import assert_allclose

from rwapg_jax import experiments


def test_a_path_has_a_line_for_each_coefficient():
    weights = np.array([[0.0, 1], [2, 3], [4, 5]])
    lines = experiments.plot_path(np.array([3.0, 2, 1]), weights).lines
    assert_allclose([line.get_ydata() for line in lines], weights.T)


def test_a_measure_is_drawn_at_its_median():
    values = np.array([[9.0, 5, 1], [8, 4, 2], [7, 6, 3]])
    runs = experiments.Runs(values, values, np.full(3, 2), np.ones(3, bool), 1.0)
    found = experiments.Comparison({"one": runs}, 0.0, measures={"one": {"size": values}})
    assert_allclose(experiments.plot_measure(found, "size").lines[0].get_ydata(), [8, 5, 2])


def comparison(names):
    """Three starts that end after 2, 4 and 8 steps. Only the first has arrived."""
    steps = np.array([2, 4, 8])
    values = 2.0 ** -np.minimum(np.arange(9)[None], steps[:, None])
    runs = experiments.Runs(values, np.nan * values, steps, steps < 3, 1.0)
    return experiments.Comparison(dict.fromkeys(names, runs), 0.0)


def test_a_finished_run_ends_and_lines_differ_without_colour():
    axes = experiments.plot_gaps(comparison(list("abcdefg")))
    assert_allclose(axes.lines[0].get_xydata(), np.c_[np.arange(5), -np.arange(5)])
    assert len({(line.get_linestyle(), line.get_marker()) for line in axes.lines}) == 7
    axes.figure.canvas.draw()
    legend = axes.get_legend().get_window_extent()
    assert not legend.overlaps(axes.get_window_extent()) and legend.y0 >= 0


def test_no_median_is_given_where_most_runs_never_arrived():
    (row,) = comparison(["a"]).summary()
    assert [row[key] for key in ("lower quartile", "median steps", "upper quartile")] == [2, None, None]
    assert row["final gap"] == 0.062


def test_a_name_stays_text(tmp_path):
    names = ["=1+1", r"_a $\b$ & 5%"]
    found = comparison(names)
    found.to_csv(tmp_path / "gaps.csv")
    assert (tmp_path / "gaps.csv").read_text(encoding="utf-8").startswith("step,'=1+1 min,")
    assert r"\_a \$\textbackslash{}b\$ \& 5\% & 2 & -- & --" in found.to_latex()
    axes = experiments.plot_gaps(found)
    axes.figure.canvas.draw()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == names
