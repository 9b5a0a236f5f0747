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
