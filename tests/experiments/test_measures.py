"""What an experiment records: costs, a user's measures, and profiles over many problems."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import Lasso, quiet, squares, states

import rwapg_jax as rw
from rwapg_jax import experiments

P = Lasso()
STARTS = np.stack([P.x0, -P.x0, 3 * P.x0])
MEASURES = {"support": jnp.count_nonzero, "norm": jnp.linalg.norm}


@quiet
def test_trace_records_measures_at_every_kth_step():
    _, history = rw.trace(
        squares, P.x0, P.g, args=P.args, method=rw.fista(P.L), steps=22, measures=MEASURES, every=5
    )
    run = [np.asarray(states(rw.fista(P.L), P.problem, P.x0, 22)[k].x) for k in (5, 10, 15, 20, 22)]
    assert_allclose(history.measures["norm"], np.linalg.norm(run, axis=1))
    assert_allclose(history.value, list(map(P.F, run)))
    assert history.measures["support"].tolist() == np.count_nonzero(run, axis=1).tolist()


def test_every_keeps_a_long_run_within_max_bytes():
    options = {"args": P.args, "steps": 100_000, "max_bytes": 100_000}
    with pytest.raises(ValueError, match="max_bytes"):
        rw.trace(squares, P.x0, P.g, **options)
    assert rw.trace(squares, P.x0, P.g, every=1000, **options)[1].value.shape == (100,)


@pytest.mark.parametrize("method", [rw.fista(), rw.fista(P.L), rw.m_fista(), rw.free_rwapg()], ids=repr)
def test_gradients_are_counted_as_f_sees_them(method):
    calls = []

    @jax.custom_jvp
    def f(x):
        return squares(x, *P.args)

    @f.defjvp
    def _(primals, tangents):
        jax.debug.callback(lambda: calls.append(1))
        return f(*primals), P.grad(*primals) @ tangents[0]

    def counts(steps):
        calls.clear()
        found = experiments.compare(rw.Problem(f, P.g), STARTS[:1], {"it": method}, steps=steps, tol=0)
        jax.effects_barrier()
        return np.array(
            [len(calls), found.cost("it", "gradients")[0, -1], found.cost("it", "evaluations")[0, -1]]
        )

    seen, gradients, evaluations = counts(30) - counts(10)
    assert seen == gradients and evaluations >= gradients >= 20


def test_every_kind_of_method_beside_the_others(tmp_path):
    methods = {
        "minimize": rw.minimize,
        "interior": rw.interior_point(),
        "sgd": optax.sgd(1 / P.L, momentum=0.8),
        "fista": rw.fista(P.L),
    }
    best = P.minimiser()
    measures = {"distance": lambda x: jnp.linalg.norm(x - best)}
    found = experiments.compare(P.problem, STARTS, methods, steps=3000, measures=measures, every=3)
    for name in methods:
        distance = found.measures[name]["distance"]
        assert_allclose(distance[:, 0], np.linalg.norm(STARTS - best, axis=1))
        assert distance[:, -1].max() < 1e-4, name
        assert_allclose(found.runs[name].value[:, -1], P.F(best), rtol=1e-7)
        for axis in "steps", "evaluations", "seconds":
            assert (
                np.all(np.diff(found.cost(name, axis)) >= 0)
                and found.cost(name, axis).shape == distance.shape
            )
        assert name in repr(found) and f"<td>{name}</td>" in found._repr_html_()
    assert found.runs["minimize"].steps.tolist() == [int(P.solve(x, tol=1e-6).steps) for x in STARTS]
    assert "econds" in experiments.plot_gaps(found, axis="seconds").get_xlabel()
    assert len(experiments.plot_measure(found, "distance", axis="evaluations").lines) == 4
    found.to_csv(tmp_path / "runs.csv", "evaluations")
    first = next(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert float(first["fista evaluations"]) == 1 and float(first["fista distance max"]) > 1


def test_a_performance_profile_over_problems():
    problems = {f"seed {seed}": Lasso(seed).problem for seed in range(2)}
    methods = {"restart": rw.restart_fista(), "slow": rw.ista(1e6)}
    found = experiments.compare(problems, dict.fromkeys(problems, STARTS), methods, steps=400)
    ratios = experiments.performance_profile(found)
    assert ratios["restart"].tolist() == [1] * 6 and np.isinf(ratios["slow"]).all()
    assert len(experiments.plot_profile(found).lines) == 2


def test_the_ratios_of_a_profile():
    def runs(*values):
        return experiments.Runs(np.array([values]), np.zeros((1, 4)), np.array([3]), np.array([True]), 0.0)

    found = experiments.Comparison({"a": runs(1.0, 0, 0, 0), "b": runs(1.0, 0.5, 0.2, 0)}, 0.0)
    assert experiments.performance_profile([found], "steps") == {"a": [1], "b": [3]}


@pytest.mark.parametrize("options", [{"every": 0}, {"measures": jnp.sum}, {"measures": {"a": 1}}])
def test_bad_input_is_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        experiments.compare(P.problem, STARTS, {"fista": rw.fista()}, **options)
