import csv

import matplotlib.image
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Lasso, squares

import rwapg_jax as rw
from rwapg_jax.cli import main


def read(file):
    with open(file, encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_compare_matches_numpy_and_draws(tmp_path, rng):
    p, starts = Lasso(), rng.normal(size=(3, 10))
    comparison = rw.experiments.compare(
        p.problem, starts, {"ISTA, fixed": rw.ista(p.L)}, tol=1e-3, steps=5000
    )
    runs = comparison.runs["ISTA, fixed"]
    for x, values, steps in zip(starts, runs.value, runs.steps, strict=True):
        expected, moved = [p.F(x)], np.inf
        while p.L * moved >= 1e-3:
            x, moved = p.T(x, p.L), np.linalg.norm(x - p.T(x, p.L))
            expected.append(p.F(x))
        assert steps == len(expected) - 1
        assert_allclose(values, np.pad(expected, (0, len(values) - len(expected)), "edge"))
    gaps = np.log2((runs.value[:, 7] - p.F(p.minimiser())) / (runs.value[:, 0] - p.F(p.minimiser())))
    comparison.to_csv(tmp_path / "gaps.csv")
    row = read(tmp_path / "gaps.csv")[7]
    assert_allclose(
        [float(row[f"ISTA, fixed {label}"]) for label in ("min", "median", "max")], sorted(gaps), rtol=1e-5
    )
    assert rw.experiments.plot_gaps(comparison).lines[0].get_label() == "ISTA, fixed"
    with pytest.raises(ValueError, match="GiB"):
        rw.experiments.compare(p.problem, starts, {"ISTA": rw.ista()}, steps=10**9)


@pytest.mark.slow
def test_reproduce(tmp_path, capsys):
    main(["reproduce", "--quick", "--out", str(tmp_path / "new")])
    figures = sorted((tmp_path / "new").glob("*.png"))
    assert len(figures) == 4 and all(matplotlib.image.imread(figure).std() > 0.05 for figure in figures)
    rows = {(row["problem"], row["method"]): row for row in read(tmp_path / "new" / "summary.csv")}
    assert len(rows) == 20 and "Free R-WAPG" in capsys.readouterr().out
    assert_allclose(float(rows["quadratic 1024", "Free R-WAPG"]["last mu"]), 1e-5, rtol=1e-3)
    assert rows["lasso 64x128", "Default (ours)"]["reached tol"] == "2/2"


def test_a_custom_method_is_compared_and_shows_no_mu(tmp_path, rng):
    p = Lasso()
    mine = rw.custom_method(lambda problem, x0: (x0, lambda x: (problem.prox_gradient(x, p.L),) * 2))
    comparison = rw.experiments.compare(p.problem, rng.normal(size=(2, 10)), {"mine": mine}, tol=0, steps=30)
    values = comparison.runs["mine"].value
    assert np.all(np.diff(values) < 0) and values.shape == (2, 31)
    assert comparison.summary()[0]["last mu"] is None


def test_an_unusable_folder_is_refused(tmp_path, capsys):
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit):
        main(["reproduce", "--out", str(tmp_path / "file")])
    assert "--out" in capsys.readouterr().err


def test_a_problem_for_each_start_and_a_measure_of_the_state():
    lassos = [Lasso(seed) for seed in range(3)]
    problem = rw.Problem(
        squares, lassos[0].g, tuple(np.stack(v) for v in zip(*(p.args for p in lassos), strict=True))
    )
    starts, methods = np.stack([p.x0 for p in lassos]), {"ISTA": rw.ista(100.0), "solve": rw.minimize}
    options = {"tol": 1e-8, "steps": 300, "measures": {"L": lambda x, state: state.L}}
    found = rw.experiments.compare(problem, starts, methods, problem_axis=0, **options)
    assert np.allclose(found.optimum, [p.F(p.minimiser()) for p in lassos], rtol=1e-10)
    assert np.allclose(found.runs["ISTA"].value[:, 1], [p.F(p.T(p.x0, 100.0)) for p in lassos])
    assert np.all(found.measures["ISTA"]["L"] == 100) and np.all(found.log_gaps("solve")[:, -1] < -30)
    with pytest.raises(ValueError, match="problem_axis"):
        rw.experiments.compare(lassos[0].problem, starts, methods, problem_axis=0)


def test_nothing_is_split_on_account_of_its_length(rng):
    A, B = rng.normal(size=(8, 5)), rng.normal(size=(8, 8))
    problem, axes = rw.Problem(squares, None, (A, B)), {"args": (None, 0)}
    found = rw.experiments.compare(problem, np.zeros((8, 5)), {"ISTA": rw.ista()}, steps=3, problem_axis=axes)
    assert_allclose(found.optimum, np.linalg.lstsq(A, B.T)[1] / 2)


def test_each_proved_bound_holds_and_is_drawn(rng):
    p, starts = Lasso(), rng.normal(size=(3, 10))
    methods = {"FISTA": rw.fista(p.L), "V-FISTA": rw.v_fista(p.L, p.mu), "free": rw.free_rwapg()}
    found = rw.experiments.compare(p.problem, starts, methods, steps=60, tol=0)
    distances = np.sum((starts - p.minimiser()) ** 2, axis=1)
    assert_allclose(found.bounds["FISTA"][:, 9], 2 * p.L * distances / 100, rtol=1e-6)
    assert all(np.all(found.gaps(name) <= found.bounds[name] * (1 + 1e-9)) for name in ("FISTA", "V-FISTA"))
    labels = [line.get_label() for line in rw.experiments.plot_gaps(found, bounds=True).lines]
    assert labels == ["FISTA", "FISTA, bound", "V-FISTA", "V-FISTA, bound", "free"]


def test_a_measure_that_a_method_cannot_give_is_named():
    p = Lasso()
    with pytest.raises(AttributeError, match="'FISTA'.*'mine'.*inner"):
        rw.experiments.compare(
            p.problem, p.x0[None], {"FISTA": rw.fista()}, measures={"mine": lambda x, s: s.inner}
        )


def test_a_run_that_fails_is_named_with_its_cause():
    p, table = Lasso(), rw.schedules.from_alpha(3 / (np.arange(20) + 3))
    with pytest.warns(rw.ConvergenceWarning, match="'short' failed.*k = 20"):
        rw.experiments.compare(p.problem, p.x0[None], {"short": rw.rwapg(table, p.L)}, steps=50)
