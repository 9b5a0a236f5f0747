"""The default, restarts and the methods from after the paper, against NumPy transcriptions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Lasso, quiet, soft, squares, states

import rwapg_jax as rw
from rwapg_jax import schedules

STEPS = 80


def iterates(method, p):
    return np.array([state.x for state in states(method, p.problem, p.x0, STEPS)[1:]])


def pogm(p, events):
    x = y = u = z = p.x0
    t = zeta = 1
    for _ in range(STEPS):
        u_next, t_next = x - p.grad(x) / p.L, (1 + np.sqrt(1 + 4 * t * t)) / 2
        z = u_next + (t - 1) / t_next * (u_next - u - (x - z) / (p.L * zeta)) + t / t_next * (u_next - x)
        zeta = (1 + (t - 1) / t_next + t / t_next) / p.L
        x_next = soft(z, zeta * p.weight)
        G = p.grad(x) - (x_next - z) / zeta
        y_next = x - G / p.L
        events.add(restarts := -G @ (y_next - y) < 0)
        x, y, u, t = x_next, y_next, u_next, 1 if restarts else t_next
        yield x


def greedy_fista(p, events):
    x, y, gamma, first = p.x0, p.x0, 1.3 / p.L, None
    for _ in range(STEPS):
        new = p.T(y, 1 / gamma)
        events.add(restarts := (y - new) @ (new - x) >= 0)
        move = np.linalg.norm(new - x)
        first = first or move
        gamma = max(0.96 * gamma, 1 / p.L) if move > first else gamma
        x, y = new, new if restarts else 2 * new - x
        yield x


def adapg(p, events):
    x, gamma, before = p.x0, 1 / p.L, 1 / p.L
    for _ in range(STEPS):
        new = p.T(x, 1 / gamma)
        s, r = new - x, p.grad(new) - p.grad(x)
        excess = gamma * (r @ s) / (s @ s) * (gamma * (r @ r) / (r @ s) - 1)
        bounds = np.sqrt(1 + gamma / before), 1 / (2 * np.sqrt(excess)) if excess > 0 else np.inf
        events.add(bounds[1] < bounds[0])
        x, gamma, before = new, gamma * min(bounds), gamma
        yield x


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("transcription", [pogm, greedy_fista, adapg])
def test_a_method_takes_its_papers_steps(transcription, seed):
    p, events = Lasso(seed), set()
    expected = list(transcription(p, events))
    assert_allclose(iterates(getattr(rw, transcription.__name__)(p.L), p), expected, atol=1e-7)
    assert events == {True, False}


def test_greedy_fistas_safeguard_shortens_its_step():
    p = Lasso()
    p.x0 = p.minimiser() + 50 * np.linalg.eigh(p.A.T @ p.A)[1][:, 0]
    assert_allclose(iterates(rw.greedy_fista(p.L), p), list(greedy_fista(p, set())), atol=1e-7)
    assert states(rw.greedy_fista(p.L), p.problem, p.x0, 20)[-1].iterates.own["step"] == 1


def test_the_default_matches_its_description():
    p = Lasso()
    run, outcomes = states(rw.adaptive_rwapg(metric=False), p.problem, 10 * p.x0, 40), set()
    for old, new in zip(run, run[1:], strict=False):
        x, y, L, n = np.asarray(old.x), np.asarray(old.y), float(old.L), 2 / float(old.alpha) - 2
        z = p.T(y, L)
        y_next = z + n / (n + 3) * (z - x)
        s, r = y_next - y, p.grad(y_next) - p.grad(y)
        felt = np.linalg.norm(r[s != 0])
        curvature = min(felt**2 / (s @ r), 4 * felt / np.linalg.norm(s))
        if old.iterates.own["restarting"]:
            outcome, expected = "restart", (x, x)
        elif curvature > 2 * L or p.F(z) > p.F(x) + 1e-12:
            outcome, expected = "reject", (x, y)
        else:
            outcome, expected = "accept", (z, y_next)
            assert_allclose(new.L, max(curvature, 0.9 * L), rtol=0.5 if new.L < 0.8 * L else 0.04)
            is_uphill = (z - y) @ (y_next - z) < 0 and curvature <= 1.2 * L
            assert_allclose(2 / new.alpha - 2, (n + 1) / (4 if is_uphill else 1))
        assert_allclose(np.r_[new.x, new.y], np.r_[expected], atol=1e-10)
        outcomes.add(outcome)
    assert outcomes == {"restart", "reject", "accept"}


RULES = {
    "gradient": lambda p, k, x, y, new: (y - new) @ (new - x) > 0,
    "function": lambda p, k, x, y, new: p.F(new) > p.F(x),
    7: lambda p, k, x, y, new: k == 7,
    (lambda old, new: jnp.sum(new.x != 0) < jnp.sum(old.x != 0)): lambda p, k, x, y, new: (
        sum(new != 0) < sum(x != 0)
    ),
}


@pytest.mark.parametrize("form", ["momentum", "similar_triangle"])
@pytest.mark.parametrize("rule", RULES, ids=["gradient", "function", "period", "own"])
def test_any_rule_restarts_any_form(rule, form):
    p = Lasso()
    x, y, k, expected, restarts = p.x0, p.x0, 1, [], 0
    for _ in range(STEPS):
        new = p.T(y, p.L)
        due = RULES[rule](p, k, x, y, new)
        x, y, k = (new, new, 1) if due else (new, new + k / (k + 4) * (new - x), k + 1)
        expected, restarts = [*expected, x], restarts + due
    method = rw.restarted(rw.rwapg(schedules.chambolle_dossal(3.0), p.L, form=form), rule)
    assert_allclose(iterates(method, p), expected, atol=1e-10)
    assert restarts


def test_a_sequence_from_its_rho_or_an_array(rng):
    rho, p = rng.uniform(0.8, 1.1, STEPS + 1), Lasso()
    schedule = schedules.from_rho(rho, 0.9)
    assert_allclose(schedule.rho(STEPS, L=p.L, mu=p.mu), rho[:STEPS])
    assert_allclose(schedules.from_rho(lambda k: 1.0).alpha(9), schedules.nesterov().alpha(9))
    table = schedules.from_alpha(schedule.alpha(STEPS + 1))
    assert_allclose(iterates(rw.rwapg(table, p.L), p), iterates(rw.rwapg(schedule, p.L), p), atol=1e-12)


def test_rwapg_backtracks_without_l():
    p = Lasso()
    solution = p.solve(method=rw.rwapg(schedules.chambolle_dossal(4.0)))
    assert solution.converged and solution.state.L <= 2 * p.L
    assert_allclose(solution.x, p.minimiser(), atol=1e-8)


def test_a_sequence_that_turns_invalid_has_no_bound_and_its_k_is_named():
    p, schedule = Lasso(), schedules.from_alpha(lambda k: jnp.where(k < 70, 3 / (k + 3), 1.5))
    with pytest.warns(rw.ConvergenceWarning, match=r"k = 70.*\(0, 1\)"):
        p.solve(method=rw.rwapg(schedule, p.L))
    with pytest.raises(ValueError, match="alpha_70"):
        schedule.rate_bound(80)
    assert np.isnan(jax.jit(lambda L: schedule.rate_bound(80, L=L))(1.0)).all()


def test_a_trace_that_runs_out_names_steps():
    p = Lasso()
    with pytest.warns(rw.ConvergenceWarning, match="steps") as caught:
        rw.trace(squares, p.x0, p.g, args=p.args, steps=3)
    assert "max_steps" not in str(caught[0].message)


@quiet
def test_the_history_of_a_custom_method_has_none_of_the_papers_constants():
    p = Lasso()
    mine = rw.custom_method(lambda problem, x0: (x0, lambda x: (problem.prox_gradient(x, p.L),) * 2))
    _, history = rw.trace(squares, p.x0, p.g, args=p.args, steps=3, method=mine)
    assert np.isnan([history.L, history.mu, history.alpha, history.theta]).all()
    assert_allclose(history.value[0], p.F(p.T(p.x0, p.L)))


@pytest.mark.parametrize("method", [None, rw.fista(1e4), rw.free_rwapg()], ids=["default", "fista", "free"])
def test_a_batch_of_traces_holds_no_copy_of_the_data_for_each_start(method):
    def run(x0, A, b):
        solution, history = rw.trace(squares, x0, rw.prox.l1(0.1), args=(A, b), steps=10, method=method)
        return solution.x, solution.status, history.value

    A = np.ones((1000, 800))
    program = jax.jit(jax.vmap(run, (0, None, None))).lower(np.zeros((16, 800)), A, A[:, 0]).compile()
    assert program.memory_analysis().temp_size_in_bytes < 3 * A.nbytes


BAD = {
    "traced k": lambda: rw.rwapg(schedules.from_alpha(lambda k: 1 / math.sqrt(k + 1)), 1.0),
    "custom_method": lambda: rw.minimize(jnp.sum, 0.0, method=lambda problem, x0: None),
    "must have a momentum": lambda: rw.restarted(rw.ista()),
    "mu must be 0 unless L": lambda: rw.rwapg(schedules.nesterov(), mu=0.1),
    "no step_size": lambda: rw.iterate(jnp.sum, 0.0, steps=1, step_size=0.1, method=rw.pogm(1.0)),
    "too coarse for a solve": lambda: rw.iterate(jnp.sum, jnp.ones(2, jnp.bfloat16), steps=1, step_size=0.1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
