"""The proof in docs/theory.md, inequality by inequality, along real runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import quiet, soft

import rwapg_jax as rw
from rwapg_jax._minimize import prepare
from rwapg_jax._solvers.driver import drive
from rwapg_jax._solvers.proximal import rounds, safeguard
from rwapg_jax._solvers.proximal.rounds import solving
from rwapg_jax._solvers.proximal.run import ALLOWANCE, FIRST_PHASE, first_run
from rwapg_jax._solvers.request import FIRST_WAIT, Start
from rwapg_jax.methods._adaptive import AdaptiveRwapg

OVERHEAD = 315  # the proof's c without pivots, which these runs are too short to reach
WEIGHT = 1e-4


class Valley:
    """A rotated quadratic with L = 1 and an L1 penalty, whose minimiser is known by construction."""

    def __init__(self, mu, n=50):
        rng = np.random.default_rng(0)
        Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        self.H, self.mu = Q * np.geomspace(mu, 1, n) @ Q.T, mu
        self.best = soft(rng.normal(size=n), 0.3)
        self.c = self.H @ self.best + WEIGHT * np.sign(self.best)
        self.x0, self.g = self.best + 10 * Q.sum(1), rw.prox.l1(WEIGHT)

    def f(self, x):
        return x @ self.H @ x / 2 - self.c @ x

    def F(self, x):
        return self.f(x) + WEIGHT * np.abs(x).sum()

    def e(self, x):
        return self.F(np.asarray(x)) - self.F(self.best)


class Replaced(AdaptiveRwapg):
    """The default, with its step replaced by x -> factor x. Its residual is never small, so no rule ends
    it."""

    factor: float = 1.0

    def step(self, objective, now, k):
        at = objective.evaluate_at(self.factor * now.x.x)
        return now._replace(x=at.point, y=at.without_value(), value=objective.value(at.point))

    def review(self, objective, first, last, seen):
        return last, seen._replace(residual=objective.number(1), scaled_residual=objective.number(1))


def phases(p, method, count):
    """For each phase: a, z, n, L at its start and end, and the evaluations up to its end."""
    loop, x0, frame = prepare(rw.Problem(p.f, p.g), p.x0, method, 0.0, 10**7)
    loop = solving(loop, x0)
    run, one_round, found = first_run(loop, Start(x0), frame), jax.jit(rounds.one_round), []
    while len(found) < count and run.outcome.status == rw.Status.RUNNING:
        before, run = run.safeguard, one_round(loop, run)
        if run.safeguard.due != before.due:
            steps = int(run.safeguard.due - ALLOWANCE * run.safeguard.length)
            found.append(
                (
                    run.outcome.at.point.x,
                    run.kept_aside.x,
                    int(before.length),
                    before.L,
                    run.safeguard.L,
                    steps,
                )
            )
    return [tuple(map(np.asarray, phase)) for phase in found]


def test_each_trial_lowers_the_lyapunov_function_at_any_point(rng):
    p = Valley(1e-4)
    objective, trial = rw.Problem(p.f, p.g)._bind(p.x0)[0], jax.jit(safeguard.trial)
    now = safeguard.Phase(*map(jnp.asarray, (p.x0, p.x0, p.f(p.x0), 0.0, 1e-3, 0, 0)))
    points = [p.best, p.x0, *rng.normal(size=(5, 50))]
    for _ in range(60):
        old, now = jax.tree.map(np.asarray, (now, trial(objective, now)))
        for u in points:
            before, after = (s.A * (p.F(s.x) - p.F(u)) + np.sum((s.v - u) ** 2) / 2 for s in (old, now))
            assert after <= before + 1e-10 * abs(before)
        assert now.L <= 2 and (
            now.accepted == 0 or now.A >= (now.accepted + 1) ** 2 / (4 * now.L) * (1 - 1e-12)
        )
    assert 0 < 60 - now.accepted <= np.log2(2 / 1e-3)


METHODS = {
    "fast": AdaptiveRwapg(newton=False),
    "useless": Replaced(newton=False),
    "hostile": Replaced(newton=False, factor=1.0001),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_lemmas_hold_along_a_run(name):
    p = Valley(1e-7 if name == "fast" else 1e-4)
    found, last = phases(p, METHODS[name], 3 if name == "fast" else 9), None
    assert len(found) >= 3
    for a, z, n, first_L, L, steps in found:
        e, fall = p.e(a), p.e(a) - p.e(z)
        C = 2 * L * np.sum((a - p.best) ** 2) / (n + 1) ** 2
        assert L <= max(first_L, 2) and e - fall <= C and fall >= min(e / 2, e**2 / (4 * C)) - 1e-14
        if last is not None:
            assert e <= last["left"] * (1 + 1e-12) + 1e-14
            assert n == last["n"] * (2 if 4 * last["fall"] > last["earlier"] else 1)
            assert steps - last["steps"] <= (3 * ALLOWANCE + 2) * n + OVERHEAD + 2 * np.log2(L / first_L)
        assert n <= max(4 * np.sqrt(20 * 2 / p.mu), FIRST_PHASE)
        last = {
            "left": e - fall,
            "n": n,
            "fall": fall,
            "earlier": np.inf if last is None else last["fall"],
            "steps": steps,
        }


@pytest.mark.parametrize("newton", [True, False])
def test_a_phase_cuts_no_round_short(newton):
    """Each lane of a batch would be cut elsewhere, and the batch waits for the longest in every round."""
    p = Valley(1e-7, n=200)
    loop, x0, frame = prepare(rw.Problem(p.f, p.g), p.x0, AdaptiveRwapg(newton=newton), 0.0, 10**7)
    loops = solving(loop, x0), solving(loop, x0).replace(guarded=False)
    guarded, bare = (first_run(loop, Start(x0), frame) for loop in loops)
    one_round = jax.jit(rounds.one_round)
    while bare.steps < FIRST_WAIT:
        guarded, bare = one_round(loops[0], guarded, Start(x0)), one_round(loops[1], bare, Start(x0))
        assert guarded.stepping.taken == bare.stepping.taken
        # Newton's step may be a round's only one.
        assert bare.stepping.taken > 0 or bare.plan.newton_fall > 0


def test_the_default_call_takes_its_phases_and_keeps_to_its_caps(monkeypatch):
    """No other caller of the rounds is used here, so this fails if `minimize` leaves the safeguard out."""
    p, seen, plain = Valley(1e-9, n=500), [], rounds.take_steps

    def watched(loop, run, model, direction, moves):
        jax.debug.callback(lambda *row: seen.append(row), run.plan.length, direction.products, run.safeguard)
        return plain(loop, run, model, direction, moves)

    monkeypatch.setattr(rounds, "take_steps", watched)
    monkeypatch.setattr(safeguard, "CONTRACTION", 0)  # With n held at its first value, the caps must bind.
    with pytest.warns(rw.ConvergenceWarning):
        rw.minimize(lambda x: p.f(x) + 0 * x[0], p.x0, rw.prox.l1(0 * WEIGHT), tol=0, max_steps=30_000)
    lengths, products, guards = zip(*seen, strict=True)
    assert len({int(guard.due) for guard in guards}) > 5
    assert max(lengths) == max(products) == ALLOWANCE * FIRST_PHASE


def bound(p, epsilon, growth):
    """The theorem's. The first L is a curvature of f, between mu and L = 1."""
    e1, L_bar = 2 * p.e(p.x0), 2.0  # The hostile step climbs by less than that before the first phase.
    if growth:
        N, digits = np.sqrt(20 * L_bar / p.mu), np.log(e1 / epsilon)
        S = max(4 * N, FIRST_PHASE) * (1 + digits / np.log(5)) + N * (8 + 2 * digits / np.log(4))
    else:
        N = np.sqrt(2 * e1 / p.mu) * np.sqrt(2 * L_bar / epsilon)
        S = max(2 * N, FIRST_PHASE) + 16 * N
    return int((3 * ALLOWANCE + 2 + OVERHEAD / FIRST_PHASE) * S + 2 * np.log2(L_bar / p.mu))


@quiet
@pytest.mark.parametrize("name", ["useless", "hostile"])
def test_the_bound_holds_with_the_safeguard_and_fails_without(name):
    p = Valley(0.1, n=4)
    loop, x0, frame = prepare(rw.Problem(p.f, p.g), p.x0, METHODS[name], 0.0, 0)
    for growth, epsilon in [(True, 1e-9), (False, 0.1)]:
        for guarded in (True, False):
            limited = solving(loop, x0).replace(
                max_steps=np.int32(bound(p, epsilon, growth)), guarded=guarded
            )
            x = jax.jit(lambda *given: drive(rounds.ProximalSolver(*given)))(
                limited, Start(x0), frame
            ).outcome.at.point.x
            assert (p.e(x) <= epsilon) == guarded


@pytest.mark.slow
@pytest.mark.parametrize("guesses", [(1,), (1, 1, 1), (1, 2, 2, 4)])
def test_the_first_lemma_over_all_convex_problems(guesses):
    """PEPit finds the worst case of F(z) - F(u), for a point u at distance 1 that need not be a minimiser."""
    from PEPit import PEP
    from PEPit.functions import ConvexFunction, SmoothConvexFunction
    from PEPit.primitive_steps import proximal_step

    problem = PEP()
    f, g = problem.declare_function(SmoothConvexFunction, L=1), problem.declare_function(ConvexFunction)
    x, u = problem.set_initial_point(), problem.set_initial_point()
    problem.set_initial_condition((x - u) ** 2 <= 1)
    v, A = x, 0
    for L in guesses:
        a = (1 + np.sqrt(1 + 4 * L * A)) / (2 * L)
        y = x + a / (A + a) * (v - x)
        x, _, penalty = proximal_step(y - f.gradient(y) / L, g, 1 / L)
        v, A = v + a * L * (x - y), A + a
    problem.set_performance_metric(f(x) + penalty - f(u) - g(u))
    worst = problem.solve(solver="CLARABEL", verbose=0)
    assert (
        0.3 / (2 * A)
        < worst
        <= (1 + 1e-5) / (2 * A)
        <= (1 + 1e-5) * 2 * max(guesses) / (len(guesses) + 1) ** 2 + 1e-12
    )
