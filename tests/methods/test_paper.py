"""The paper's theorems on random problems and sequences, and its methods against transcriptions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Lasso, squares, states

import rwapg_jax as rw
from rwapg_jax import schedules

SEEDS, STEPS = range(8), 25
FORMS = ["estimating", "intermediate", "similar_triangle", "momentum"]


def random_sequence(seed, q):
    alpha = q + (1 - q) * np.random.default_rng(seed).uniform(0.02, 0.6, STEPS + 3)
    rho = (alpha[1:] ** 2 - q * alpha[1:]) / ((1 - alpha[1:]) * alpha[:-1] ** 2)
    table = jnp.asarray(alpha)
    return alpha, rho, schedules.from_alpha(lambda k: table[k])


def iterates(method, p, problem=None):
    return np.array([state.x for state in states(method, problem or p.problem, p.x0, STEPS)[1:]])


@pytest.mark.parametrize("seed", SEEDS)
def test_maps_and_the_proximal_inequality(seed):
    p = Lasso(seed)
    x, y = np.random.default_rng(seed).normal(size=(2, 10))
    T, G = p.problem.prox_gradient(y, p.L), p.problem.gradient_mapping(y, p.L)
    assert_allclose(T, p.T(y, p.L), atol=1e-13)
    assert_allclose(G, p.L * (y - T), atol=1e-12)
    assert_allclose(p.problem.bregman(x, y), p.D(x, y))
    gap = p.problem.value(x) - p.problem.value(T)
    assert gap - G @ (x - y) - G @ G / (2 * p.L) - p.mu / 2 * np.sum((x - y) ** 2) >= 0


@pytest.mark.parametrize("seed", SEEDS)
def test_lyapunov_inequality_and_convergence_bound(seed):
    p = Lasso(seed)
    alpha, rho, schedule = random_sequence(seed, p.mu / p.L)
    v1, anywhere = np.random.default_rng(seed + 100).normal(size=(2, 10))
    run = states(rw.rwapg(schedule, p.L, p.mu, "estimating", v1=v1), p.problem, p.x0, STEPS)
    best, bound, R = p.minimiser(), schedule.rate_bound(STEPS, L=p.L, mu=p.mu), 0.0
    assert schedule.is_valid(STEPS, L=p.L, mu=p.mu)
    assert_allclose(schedule.rho(STEPS, L=p.L, mu=p.mu), rho[:STEPS])
    assert_allclose(bound, np.cumprod(np.maximum(1, rho) * (1 - alpha[1:]))[:STEPS])

    def energy(state, reference, gamma):
        return (
            p.F(np.asarray(state.x))
            - p.F(reference)
            + gamma / 2 * np.sum((np.asarray(state.v) - reference) ** 2)
        )

    for k in range(1, STEPS + 1):
        old, new, a = run[k - 1], run[k], alpha[k]
        x, y, v, x_next = map(np.asarray, (old.x, old.y, old.v, new.x))
        gamma, gamma_hat, g = rho[k - 1] * p.L * alpha[k - 1] ** 2, p.L * a**2, p.L * (y - x_next)
        assert_allclose(y, (a * gamma * v + gamma_hat * x) / (gamma + a * p.mu), atol=1e-10)
        assert_allclose(x_next, p.T(y, p.L), atol=1e-12)
        assert_allclose(new.v, (gamma * (1 - a) * v - a * g + p.mu * a * y) / gamma_hat, atol=1e-10)
        regret = p.F(x) - p.F(x_next) - g @ (x - y) - g @ g / (2 * p.L)
        R_next = (1 - a) * (regret + R + p.mu * a * gamma / (2 * gamma_hat) * np.sum((v - y) ** 2))
        assert (
            energy(new, anywhere, gamma_hat) + R_next <= (1 - a) * (energy(old, anywhere, gamma) + R) + 1e-9
        )
        assert energy(new, best, gamma_hat) <= bound[k - 1] * energy(run[0], best, p.L * alpha[0] ** 2) + 1e-9
        R = R_next


@pytest.mark.parametrize("seed", SEEDS)
def test_the_four_forms_agree(seed):
    p = Lasso(seed)
    alpha, rho, schedule = random_sequence(seed, p.mu / p.L)
    theta = (rho * alpha[:-1] * (1 - alpha[:-1]) / (rho * alpha[:-1] ** 2 + alpha[1:]))[1:]
    assert_allclose(schedule.theta(STEPS, L=p.L, mu=p.mu), theta[:STEPS])
    for form in FORMS:
        assert_allclose(iterates(rw.rwapg(schedule, p.L, p.mu, form), p), momentum(p, theta), atol=1e-10)
    first, *others = (iterates(rw.rwapg(schedule, p.L, p.mu, form, v1=-p.x0), p) for form in FORMS[:3])
    assert_allclose(others, [first, first], atol=1e-10)
    assert np.abs(first - momentum(p, theta)).max() > 1e-3


@pytest.mark.parametrize("a", [2.0, 2.7, 10.0])
def test_inverted_fista_lemma(a):
    k = np.arange(50)
    assert_allclose(schedules.chambolle_dossal(a).rho(50), (k + a) ** 2 / ((k + 1) * (k + a + 1)))
    assert_allclose(schedules.nesterov().rho(50, L=a, mu=0.1), 1)
    for schedule in (schedules.chambolle_dossal(a), schedules.nesterov()):
        t = 1 / np.asarray(schedule.alpha(50))
        assert np.all(t[:-1] ** 2 >= t[1:] ** 2 - t[1:] - 1e-9)
        assert np.all(t[1:] <= (1 + np.sqrt(1 + 4 * t[:-1] ** 2)) / 2 + 1e-12)
        assert_allclose(schedule.rate_bound(50), t[1:] ** -2)


@pytest.mark.parametrize("seed", SEEDS)
def test_constant_sequence_lemma(seed):
    q, power = np.random.default_rng(seed).uniform([1e-4, -0.5], [0.9, 0.5])
    r, root = q**power, np.sqrt(q)
    schedule, alpha = schedules.constant(r), r * root
    rho = schedule.rho(5, mu=q)
    assert_allclose(rho, (1 - root / r) / (1 - alpha))
    assert np.all((rho > 1) == (r > 1))
    assert_allclose(schedule.theta(5, mu=q), (1 - root / r) * (1 - alpha) / (1 - q))
    assert_allclose(schedule.rate_bound(5, mu=q), (1 - min(q / alpha, alpha)) ** np.arange(1, 6))


def test_a_sequence_that_turns_invalid_is_caught():
    schedule, p = schedules.chambolle_dossal(2.0), Lasso()
    assert schedule.is_valid(17, mu=0.1) and not schedule.is_valid(18, mu=0.1)
    with pytest.warns(rw.ConvergenceWarning, match="alpha"):
        solution = p.solve(method=rw.rwapg(schedule, p.L, p.L / 10))
    assert solution.status == rw.Status.INVALID_INPUT and solution.steps <= 18


def momentum(p, thetas):
    x, y, out = p.x0, p.x0, []
    for theta in thetas[:STEPS]:
        x, previous = p.T(y, p.L), x
        y = x + theta * (x - previous)
        out.append(x)
    return np.array(out)


def beck(p, L, variant):
    x, y, t, out = p.x0, p.x0, 1.0, []
    for _ in range(STEPS):
        while p.D(p.T(y, L), y) > L / 2 * np.sum((p.T(y, L) - y) ** 2):
            L *= 2
        z, previous, t_next = p.T(y, L), x, (1 + np.sqrt(1 + 4 * t * t)) / 2
        x = previous if variant == "monotone" and p.F(z) > p.F(previous) else z
        restart = {"function": p.F(x) > p.F(previous), "gradient": (y - x) @ (x - previous) > 0, "ista": True}
        y, t = x + t / t_next * (z - x) + (t - 1) / t_next * (x - previous), t_next
        if restart.get(variant):
            y, t = x, 1.0
        out.append(x)
    return np.array(out)


@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("variant", ["ista", "fista", "monotone", "function", "gradient"])
def test_fista_family_matches_numpy(variant, fixed):
    for seed in SEEDS:
        p = Lasso(seed, weight=0.1)
        L = p.L if fixed else None
        plain = {"ista": rw.ista, "fista": rw.fista, "monotone": rw.m_fista}
        method = plain[variant](L) if variant in plain else rw.restart_fista(L, variant)
        first_L = float(method(p.problem, p.x0)[0].L)
        assert_allclose(iterates(method, p), beck(p, first_L, variant), atol=1e-10)


def test_named_schedules_match_numpy():
    p, k = Lasso(), np.arange(1, STEPS + 1)
    root = np.sqrt(p.mu / p.L)
    for method, theta in [
        (rw.chambolle_dossal(L=p.L, a=4), k / (k + 5)),
        (rw.v_fista(L=p.L, mu=p.mu), k * 0 + (1 - root) / (1 + root)),
        (rw.constant_momentum(L=p.L, mu=p.mu, r=2), k * 0 + (1 - root / 2) * (1 - 2 * root) / (1 - root**2)),
    ]:
        assert_allclose(iterates(method, p), momentum(p, theta), atol=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_free_rwapg_is_algorithm_1(seed):
    p = Lasso(seed)
    x, y, L, mu, alpha = p.x0, p.x0, 1.0, 0.5, 1.0
    as_loss = rw.Problem(rw.losses.least_squares(*p.args), p.g)
    for pair in zip(
        *(states(rw.free_rwapg(), q, p.x0, STEPS)[1:] for q in (p.problem, as_loss)), strict=True
    ):
        while L / 2 * np.sum((p.T(y, L) - y) ** 2) < p.D(p.T(y, L), y):
            L *= 2
        following = (mu / L - alpha**2 + np.sqrt((mu / L - alpha**2) ** 2 + 4 * alpha**2)) / 2
        x, previous = p.T(y, L), x
        y, left = x + alpha * (1 - alpha) / (alpha**2 + following) * (x - previous), y
        mu, alpha = min(p.D(y, left) / np.sum((y - left) ** 2) + mu / 2, L / 2), following
        for state in pair:
            assert_allclose(state.x, x, atol=1e-9)
            assert_allclose([state.L, state.mu, state.alpha], [L, mu, alpha], rtol=1e-5)


def test_a_quiet_step_of_free_rwapg_costs_one_gradient_and_two_values():
    p, calls = Lasso(), []

    @jax.custom_vjp
    def f(x):
        jax.debug.callback(lambda _: calls.append("value"), x)
        return squares(x, *p.args)

    def backward(x, cotangent):
        jax.debug.callback(lambda _: calls.append("gradient"), x)
        return (cotangent * jax.grad(squares)(x, *p.args),)

    f.defvjp(lambda x: (f(x), x), backward)
    state, step = rw.free_rwapg(L=p.L)(rw.Problem(f, p.g), p.x0)
    jax.effects_barrier()
    calls.clear()
    jax.block_until_ready(step(state))
    jax.effects_barrier()
    assert sorted(calls) == ["gradient", "value", "value"]
