"""`minimize`, `trace` and the bare pair."""

import gc
import re
import sys
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import METHODS, Lasso, compilations, every_method, quiet, squares, states

import rwapg_jax as rw


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_every_method_solves_and_is_differentiable(name):
    p = Lasso()
    method, best = every_method(p.L, p.mu)[name], p.minimiser()

    def solve(weight):
        solution = rw.minimize(squares, p.x0, rw.prox.l1(weight), args=p.args, method=method)
        return solution.x, solution

    x, slope, solution = jax.jvp(solve, (p.weight,), (1.0,), has_aux=True)
    assert solution.converged and solution.steps < 6000
    assert_allclose(x, best, atol=1e-8)
    assert_allclose(solution.value, p.F(best), rtol=1e-12)
    on = p.A[:, best != 0]
    assert_allclose(slope[best != 0], -np.linalg.solve(on.T @ on, np.sign(best[best != 0])), rtol=1e-6)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_every_method_lowers_for_accelerators_without_callbacks(name):
    p = Lasso()

    def solve(loss, x0, method):
        return rw.minimize(loss, x0, p.g, method=method).x

    arguments = (rw.losses.least_squares(*p.args), p.x0, every_method(p.L, p.mu)[name])
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: solve(*jax.tree.unflatten(structure, leaves)))
    text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert (
        not re.search(r"custom_call @\w*callback|stablehlo.send", text)
        and products
        and all("HIGHEST" in line for line in products)
    )


def test_trace_minimize_and_step_agree():
    p = Lasso()
    solution = p.solve(tol=1e-7, method=rw.adaptive_rwapg(newton=False))
    traced, history = rw.trace(squares, p.x0, p.g, args=p.args, tol=1e-7, steps=300)
    n = int(traced.steps)
    assert solution.converged and traced.converged
    assert_allclose(traced.x, solution.x, atol=1e-6)
    run = states(rw.adaptive_rwapg(), p.problem, p.x0, n)[1:]
    assert_allclose(history.value[:n], [p.F(np.asarray(state.x)) for state in run], rtol=1e-12)
    for column in jax.tree.leaves(history):
        assert column.shape == (300,) and np.all(column[n - 1 :] == column[-1])
    assert "CONVERGED" in repr(solution) and "Converged" in solution.message and "value=" in repr(history)


def test_the_default_call_agrees_with_its_trace_and_goes_on_from_its_state():
    p = Lasso()
    whole, (traced, _) = p.solve(), rw.trace(squares, p.x0, p.g, args=p.args, steps=600)
    with pytest.warns(rw.ConvergenceWarning):
        stopped = p.solve(max_steps=12)
    resumed = p.solve(stopped.state)
    assert whole.converged and traced.converged and resumed.converged and whole.steps < traced.steps
    assert_allclose([whole.x, traced.x, resumed.x], [p.minimiser()] * 3, atol=1e-8)
    assert resumed.state.steps == 12 + resumed.steps and p.solve(whole.state).steps == 0


@quiet
@pytest.mark.parametrize(
    "method", [rw.adaptive_rwapg(newton=False), rw.free_rwapg()], ids=["default", "free"]
)
def test_a_state_resumes_exactly_and_warm_starts(method):
    p = Lasso()
    stored = p.solve(method=method, max_steps=12).state
    resumed, whole = p.solve(stored, method=method, max_steps=15), p.solve(method=method, max_steps=27)
    assert resumed.steps == 15 and resumed.state.steps == 27
    chex.assert_trees_all_close(resumed.state.y, whole.state.y, rtol=1e-13)

    solved, nearby = p.solve(method=method), Lasso()
    nearby.b += 1e-3
    state, _ = method(nearby.problem, solved.state)
    assert state.L == solved.state.L and state.mu == solved.state.mu and state.steps == 0
    warm = nearby.solve(solved.state, method=method)
    assert warm.converged and warm.steps < nearby.solve(method=method).steps
    assert_allclose(warm.x, nearby.minimiser(), atol=1e-8)


def test_one_bad_batch_member_neither_spoils_nor_holds_up_the_others():
    p = Lasso()
    targets, weights = np.stack([p.b, p.b * np.nan, p.b, p.b]), jnp.array([0.5, 0.5, -1.0, 1e3])
    solve = jax.jit(jax.vmap(lambda b, w: rw.minimize(squares, p.x0, rw.prox.l1(w), args=(p.A, b))))
    batch = solve(targets, weights)
    assert batch.status.tolist() == [0, rw.Status.NON_FINITE, rw.Status.INVALID_INPUT, 0]
    assert batch.steps[1] == batch.steps[2] == 0 and np.isfinite(batch.x).all()
    assert_allclose(batch.x[0], p.minimiser(), atol=1e-8)
    assert_array_equal(batch.x[3], 0)
    assert "NON_FINITE" in repr(batch) and "NaN" in batch.message[1]


def test_new_data_start_and_weight_do_not_compile_again():
    p, q = Lasso(0), Lasso(1)
    with compilations() as first:
        rw.minimize(squares, p.x0[:9], rw.prox.l1(0.5), args=(p.A[:, :9], p.b))
    with compilations() as second:
        assert rw.minimize(squares, q.x0[:9], rw.prox.l1(1), args=(q.A[:, :9], q.b)).converged
    assert first and not second
    state, step = rw.adaptive_rwapg()(p.problem, p.x0)
    once = jax.jit(chex.assert_max_traces(lambda state: step(state)[0], n=1))
    chex.assert_trees_all_equal_shapes_and_dtypes(once(once(state)), state)


def test_closures_share_one_program_and_are_not_kept(caplog):
    def solve(level):
        data = jnp.full(100_000, level)
        solution = rw.minimize(lambda x: jnp.sum((x - data) ** 2), 0.0)
        assert_allclose(solution.x, level, rtol=1e-9)
        return weakref.ref(data)

    solve(0.5)
    with jax.log_compiles():
        references = [solve(float(level)) for level in range(1, 201)]
    gc.collect()
    assert "jit(solver)" not in caplog.text and not any(reference() is not None for reference in references)


def test_rebinding_a_closed_over_array_is_a_new_problem():
    def f(x):
        return jnp.sum((x - data) ** 2)

    for level in (1.0, 2.0):
        data = jnp.full(100_000, level)
        assert_allclose(rw.minimize(f, 0.0).x, level)


def test_memory_is_a_few_copies_of_x_and_data_are_not_constants():
    n, data = 100_000, jnp.linspace(1, 2, 100_000)

    def f(x, d):
        return jnp.sum(d * (x - 1) ** 2)

    lowered = jax.jit(lambda x, d: rw.minimize(f, x, args=(d,), max_steps=10**8).x).lower(jnp.zeros(n), data)
    assert len(lowered.as_text()) < 400_000
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 16 * 8 * n


def test_aux_is_taken_at_the_solution():
    solution = rw.minimize(lambda x: (jnp.sum((x - 2) ** 2), {"twice": 2 * x}), jnp.zeros(2), has_aux=True)
    assert_array_equal(solution.aux["twice"], 2 * solution.x)
    assert_allclose(solution.x, 2)


@quiet
@pytest.mark.slow
def test_progress_shows_a_bar_on_a_terminal_alone(capsys, monkeypatch):
    p = Lasso()
    p.solve(progress=True).x.block_until_ready()
    jax.effects_barrier()
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    solve = jax.vmap(lambda x0: p.solve(x0, method=rw.ista(1e3 * p.L), max_steps=450, progress=True).steps)
    assert solve(np.stack([p.x0, -p.x0])).tolist() == [450, 450]
    rw.trace(squares, p.x0, p.g, args=p.args, method=rw.ista(p.L), steps=250, progress=True)[
        0
    ].x.block_until_ready()
    jax.effects_barrier()
    shown = capsys.readouterr().err
    assert "450/450" in shown and "250/250" in shown


def test_a_prox_with_no_value_and_a_foreign_object():
    p = Lasso()

    class Mine:
        def __call__(self, x):
            return p.g(x)

        def prox(self, x, step):
            return p.g.prox(x, step)

    bare = rw.prox.custom(p.g.prox)
    for g, value in [(Mine(), p.F(p.minimiser())), (bare, np.nan)]:
        solution = rw.minimize(squares, p.x0, g, args=p.args)
        assert solution.converged
        assert_allclose(np.r_[solution.x, solution.value], np.r_[p.minimiser(), value], atol=1e-8)
    assert rw.minimize(squares, p.x0, bare, args=p.args, method=rw.free_rwapg()).converged
    for method in (rw.m_fista(), rw.restart_fista(rule="function")):
        with pytest.raises(ValueError, match="no value"):
            rw.minimize(squares, p.x0, bare, args=p.args, method=method)


@quiet
@pytest.mark.parametrize("name", [name for name in METHODS if name != "default"])
def test_blocks_take_exactly_the_methods_own_steps(name):
    p = Lasso()
    method = every_method(p.L, p.mu)[name]
    found, expected = p.solve(method=method, max_steps=37, tol=0), states(method, p.problem, p.x0, 37)[-1]
    assert found.steps == 37
    assert_allclose(np.r_[found.state.x, found.state.y], np.r_[expected.x, expected.y], atol=1e-10)
