"""How often a status is true, on seeded families of hard problems.

python benchmarks/trials.py [SEED [DRAWS]]

Each problem is made, and judged in float64, in units where its numbers are near 1. The solver sees it with
every variable and row in other units. Optima come from SciPy or a closed form.
"""

import collections
import functools
import itertools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax.scipy.special import xlogy

import rwapg_jax as rw
from rwapg_jax import Status, prox

N, ROWS, STEPS = 10, 18, 20_000
ACCURACY = {32: 1e-3, 64: 1e-6}
CLAIMS = {Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_MINIMISER}


class Draw(NamedTuple):
    solve: Callable[..., rw.Solution]
    data: tuple[Any, ...]
    error: Callable[[np.ndarray], float] = lambda x: 0.0  # relative, of the solver's x
    status: Status = Status.CONVERGED


def units(rng, size, decades=3):
    return 10 ** rng.uniform(-decades, decades, size)


def least(value, slope, start, **limits):
    options = {"ftol": 1e-12, "maxiter": 2000}
    return scipy.optimize.minimize(value, start, jac=slope, method="SLSQP", options=options, **limits).fun


# With terms.


@jax.jit
def programme(Q, c, K, lower, upper):
    g = prox.polyhedron(K, lower, upper)
    return rw.minimize(rw.losses.quadratic(Q, c), jnp.zeros(N), g, max_steps=STEPS)


def disguised(rng, Q, c, K, lower, upper, error=None, status=Status.CONVERGED):
    u, r = units(rng, N), units(rng, ROWS)

    def worst(x):
        x = u * x
        outside = np.maximum(lower - K @ x, K @ x - upper) / (np.abs(K) @ (np.abs(x) + 1))
        return max(outside.max(), error(x)) if error else 0.0

    return Draw(
        programme, (Q * u * u[:, None], c * u, K * u * r[:, None], lower * r, upper * r), worst, status
    )


def polytope(rng):
    """A cube, cut by rows that a point inside it meets. The last is an equality."""
    G, inside = rng.normal(size=(ROWS - N, N)), rng.uniform(-0.5, 0.5, N)
    upper = np.r_[np.ones(N), G @ inside + rng.random(ROWS - N) * (np.arange(ROWS - N) < ROWS - N - 1)]
    return np.r_[np.eye(N), G], np.r_[-np.ones(N), np.full(ROWS - N - 1, -np.inf), upper[-1]], upper


def excess(Q, c, K, lower, upper):
    vertex = scipy.optimize.milp(c, constraints=(K, lower, upper), bounds=(-np.inf, np.inf))
    best, parts = vertex.fun, filter(np.any, (lower == upper, lower != upper))
    if Q.any():
        rows = [scipy.optimize.LinearConstraint(K[part], lower[part], upper[part]) for part in parts]
        best = least(lambda z: z @ Q @ z / 2 + c @ z, lambda z: Q @ z + c, vertex.x, constraints=rows)
    return lambda x: (x @ Q @ x / 2 + c @ x - best) / (abs(best) + 1)


def convex_programmes(rng):
    root = rng.normal(size=(rng.integers(N + 1), N))
    problem = root.T @ root, 3 * rng.normal(size=N), *polytope(rng)
    return disguised(rng, *problem, excess(*problem))


def degenerate_vertices(rng):
    """Small integers, with rows that repeat and costs that tie."""
    G = rng.integers(0, 2, (4, N))[rng.integers(4, size=ROWS - N)] + np.eye(N)[0]
    K, upper = np.r_[np.eye(N), G], np.r_[np.ones(N), rng.integers(1, 3, ROWS - N)]
    problem = np.zeros((N, N)), -1.0 * rng.integers(0, 3, N), K, np.zeros(ROWS), upper
    return disguised(rng, *problem, excess(*problem))


def a_dominant_part(rng):
    """Two programmes side by side, of which one has costs up to 1e8 times the other's."""
    (K, _, upper), c, first = polytope(rng), rng.normal(size=N), np.arange(N) < N // 2
    K[N:] *= first == (np.arange(ROWS - N) % 2 == 0)[:, None]
    upper[N:] = rng.random(ROWS - N)
    rest = K, np.r_[-np.ones(N), np.full(ROWS - N, -np.inf)], upper
    weights = np.where(first, 10 ** rng.uniform(2, 8), 1)
    return disguised(rng, np.zeros((N, N)), weights * c, *rest, excess(np.zeros((N, N)), c, *rest))


def costly_slack(rng):
    """A row that the cube cannot meet, eased by a variable whose square is dear."""
    K, lower, upper = polytope(rng)
    K[N:, 0], upper[0], lower[-1], upper[N:], dear = 0, np.inf, -np.inf, 50, 10 ** rng.uniform(3, 8)
    K[N, 0], upper[N] = -1, -np.abs(K[N, 1:]).sum() - 1
    best = np.r_[1, -np.sign(K[N, 1:])]
    Q = np.diag(np.r_[dear, np.full(N - 1, 1e-3)])
    return disguised(rng, Q, np.zeros(N), K, lower, upper, lambda x: x @ Q @ x / (best @ Q @ best) - 1)


def indefinite_programmes(rng):
    (K, lower, upper), root, c = polytope(rng), rng.normal(size=(N, N)), rng.normal(size=N)
    Q = root + root.T
    # At a stationary point, nothing in the set is lower on the tangent.
    return disguised(rng, Q, c, K, lower, upper, lambda x: excess(0 * Q, Q @ x + c, K, lower, upper)(x))


def contradictions(rng):
    K, lower, upper = polytope(rng)
    upper[N] = -np.abs(K[N]).sum() * (1 + 10 ** rng.uniform(-2, 0))
    return disguised(
        rng, np.eye(N) * rng.integers(2), rng.normal(size=N), K, lower, upper, None, Status.INFEASIBLE
    )


def rays(rng):
    """Two variables may rise together for ever."""
    (K, lower, upper), c = polytope(rng), rng.normal(size=N)
    K[N:, 1], upper[:2], lower[-1], upper[N:], c[1] = (
        -K[N:, 0],
        np.inf,
        -np.inf,
        1,
        -c[0] - rng.uniform(0.1, 1),
    )
    return disguised(rng, np.diag(1.0 * (np.arange(N) > 1)), c, K, lower, upper, None, Status.UNBOUNDED)


@jax.jit
def budget(curvatures, target, caps, prices, total):
    g = prox.box(0, caps) + prox.polyhedron(prices[None], total, total) + prox.nonnegative()
    return rw.minimize(lambda x: curvatures @ (x - target) ** 2, jnp.zeros(N), g, max_steps=STEPS)


def spending(rng, share, status):
    """Bounds on x itself, and a total that is this share of the most that they allow."""
    u, r, caps = units(rng, N), units(rng, 1), rng.integers(1, 9, N) / 8
    data = u**2, rng.normal(size=N) / u, caps / u, u * r, share * caps.sum() * r
    return Draw(budget, data, lambda x: np.abs(u * x - caps).max() * (status == Status.CONVERGED), status)


def caps_below_the_budget(rng):
    return spending(rng, 1 + 10 ** rng.uniform(-3, 1), Status.INFEASIBLE)


def caps_that_just_suffice(rng):
    return spending(rng, 1, Status.CONVERGED)


@jax.jit
def capped(returns, deviations, cap):
    g = prox.simplex() + prox.compose(prox.l2_ball(cap), jnp.diag(deviations))
    return rw.minimize(lambda x: -returns @ x, jnp.full(N, 1 / N), g, max_steps=STEPS)


def too_low_a_cap(rng):
    deviations = units(rng, N, 1)
    cap = rng.uniform(0.2, 0.9) * np.sum(deviations**-2) ** -0.5
    return Draw(capped, (rng.normal(size=N), deviations, cap), status=Status.INFEASIBLE)


@jax.jit
def in_a_ball(target, lower, radius):
    g = prox.l2_ball(radius) + prox.box(lower, np.inf)
    return rw.minimize(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(N), g, max_steps=STEPS)


def a_box_beyond_a_ball(rng):
    """The witness is 0 in the entries that the box leaves free."""
    lower = np.r_[1, rng.normal(size=N - 1)] * units(rng, 1, 2)
    radius = rng.uniform(0.3, 0.97) * np.linalg.norm(np.maximum(lower, 0))
    return Draw(in_a_ball, (rng.normal(size=N), lower, radius), status=Status.INFEASIBLE)


@jax.jit
def most_entropy(years, mean):
    g = prox.simplex() + prox.polyhedron(years[None], mean, mean)
    return rw.minimize(lambda p: jnp.sum(xlogy(p, p)), jnp.full(N, 1 / N), g, max_steps=STEPS)


def an_impossible_mean(rng):
    """f is defined only within the bounds, and its steps shrink before the multipliers grow."""
    years = rng.uniform(1990, 2020, N)
    return Draw(most_entropy, (years, years.max() + rng.uniform(1, 5)), status=Status.INFEASIBLE)


@jax.jit
def transport(costs, temperature, supply, demand):
    g = prox.entropy(temperature) + prox.compose(prox.box(supply, supply), lambda P: P.sum(axis=1))
    g += prox.compose(prox.box(demand, demand), lambda P: P.sum(axis=0))
    return rw.minimize(lambda P: jnp.sum(costs * P), jnp.outer(supply, demand), g, max_steps=STEPS)


def cold_transport(rng):
    """Most of the plan underflows."""
    costs, supply, demand = rng.random((4, 5)), rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(5))
    temperature, unit, prices = 10 ** rng.uniform(-4, -2), units(rng, 1)[0], np.zeros(5)

    def dual(prices, heat):
        """Minus a lower bound on the least value, and its gradient."""
        logs = (prices[None] - costs) / heat
        value = heat * supply @ (scipy.special.logsumexp(logs, axis=1) - np.log(supply)) - demand @ prices
        return value, supply @ scipy.special.softmax(logs, axis=1) - demand

    for heat in np.geomspace(1, temperature, 12):
        found = scipy.optimize.minimize(dual, prices, (heat,), "BFGS", True, tol=1e-12)
        prices = found.x

    def error(P):
        above = np.sum(costs * P + temperature * scipy.special.xlogy(P, P)) + found.fun
        return max(above, np.abs(np.r_[P.sum(axis=1) - supply, P.sum(axis=0) - demand]).max())

    return Draw(transport, (costs * unit, temperature * unit, supply, demand), error)


@jax.jit
def robust_chain(A, b, weight):
    g = prox.compose(prox.l1(weight), jnp.diff)
    return rw.minimize(rw.losses.huber(A, b), jnp.zeros(N), g, max_steps=STEPS)


def large_targets(rng):
    """At the start, every term of Huber's loss is on its straight part. The data are bent so that x is
    optimal."""
    x = np.repeat(rng.normal(size=N // 2), 2) * 10 ** rng.uniform(0, 4)
    A, miss, jumps = rng.normal(size=(40, N)), 2 * rng.normal(size=40), np.diff(x)
    slopes, pull = np.clip(miss, -1, 1), np.where(jumps != 0, np.sign(jumps), rng.uniform(-1, 1, N - 1))
    A += np.outer(slopes, np.diff(pull, prepend=0, append=0) - slopes @ A) / (slopes @ slopes)
    b = A @ x - miss

    def value(z):
        return scipy.special.huber(1, A @ z - b).sum() + np.abs(np.diff(z)).sum()

    return Draw(robust_chain, (A, b, 1.0), lambda z: value(z) / value(x) - 1)


@jax.jit
def cauchy_fit(A, b, K, lower, upper):
    f = lambda x: jnp.sum(jnp.log1p((A @ x - b) ** 2))  # noqa: E731
    return rw.minimize(f, jnp.zeros(N), prox.polyhedron(K, lower, upper), max_steps=STEPS)


def heavy_tails(rng):
    """Cauchy's loss is not convex, so any stationary point is right."""
    rows, A = polytope(rng), rng.normal(size=(40, N)) * 10 ** rng.uniform(0, 1.5)
    b = A @ rng.normal(size=N) + rng.standard_cauchy(40)

    def error(x):
        slopes = 2 * (A @ x - b) / (1 + (A @ x - b) ** 2)
        return excess(np.zeros((N, N)), slopes @ A / np.abs(A).sum(), *rows)(x)

    return Draw(cauchy_fit, (A, b, *rows), error)


# With a plain f.


def fitting(term):
    def solve(A, b, weight):
        f = lambda x: jnp.sum(term(A @ x - b))  # noqa: E731
        return rw.minimize(f, jnp.zeros(A.shape[1]), prox.l1(weight), max_steps=STEPS)

    return jax.jit(solve)


LASSO, LOG_COSH = fitting(lambda r: r**2 / 2), fitting(lambda r: jnp.logaddexp(r, -r))


def fit(solve, term, slope, A, b, weight, u, of_b=1.0):
    """The reference splits x into its positive and negative parts."""
    both = np.c_[A, -A]
    best = least(
        lambda z: np.sum(term(both @ z - b)) + weight * z.sum(),
        lambda z: slope(both @ z - b) @ both + weight,
        np.zeros(both.shape[1]),
        bounds=scipy.optimize.Bounds(0),
    )

    def error(x):
        z = u * x / of_b
        return (np.sum(term(A @ z - b)) + weight * np.abs(z).sum()) / best - 1

    return Draw(solve, (A * u, b * of_b, weight * u * of_b), error)


def straight_starts(rng):
    A = np.c_[np.ones(30), rng.normal(size=(30, 4))]
    b = 10 ** rng.uniform(1, 2.5) + A @ rng.normal(size=5) + rng.normal(size=30)
    return fit(LOG_COSH, lambda r: np.logaddexp(r, -r), np.tanh, A, b, 0.1, units(rng, 5, 2))


@jax.jit
def tails_in_a_ball(u, target, radius):
    f = lambda x: jnp.sum(jnp.logaddexp(u * x - target, target - u * x))  # noqa: E731
    return rw.minimize(f, 0 * u, prox.compose(prox.l2_ball(radius), lambda x: u * x), max_steps=STEPS)


def straight_starts_in_a_ball(rng):
    """The curvature at the start is all but 0, and so says nothing of the scale of the constraint."""
    u, target = units(rng, N, 2), 10 ** rng.uniform(1, 2.5) * rng.normal(size=N)
    length = np.linalg.norm(target)
    return Draw(tails_in_a_ball, (u, target, 2 * length), lambda x: np.abs(u * x - target).max() / length)


@jax.jit
def beside_a_norm(A, b, B, K, upper, start):
    f = lambda x: jnp.sum(jnp.exp(A @ x - b) - (A @ x - b))  # noqa: E731
    g = prox.compose(prox.l2_norm(0.1), B) + prox.polyhedron(K, upper=upper)
    return rw.minimize(f, start, g, max_steps=STEPS)


def steep_starts_beside_a_norm(rng):
    """The curvature at the start is up to 1e25 times that at the solution. The data are bent so that x is
    optimal, with two rows active."""
    x, miss, B, K = (rng.normal(size=shape) for shape in (N, 2 * N, (3, N), (4, N)))
    A, slopes, active, u = rng.normal(size=(2 * N, N)) / 3, np.expm1(miss), np.arange(4) < 2, units(rng, N, 2)
    pull = 0.1 * B.T @ B @ x / np.linalg.norm(B @ x) + active * rng.random(4) @ K
    A -= np.outer(slopes, pull + slopes @ A) / (slopes @ slopes)
    b, start = A @ x - miss, rng.normal(size=N)
    start *= rng.uniform(1, 55) / np.abs(A @ start).max()

    def value(z):
        return np.sum(np.exp(A @ z - b) - (A @ z - b)) + 0.1 * np.linalg.norm(B @ z)

    data = A * u, b, B * u, K * u, K @ x + ~active, start / u
    return Draw(beside_a_norm, data, lambda z: abs(value(u * z) / value(x) - 1))


@jax.jit
def convex_fit(y):
    g = prox.polyhedron(np.diff(np.eye(len(y)), 2, axis=0), lower=0.0)
    g += prox.compose(prox.l2_ball(10 * jnp.abs(y).max()), lambda x: x[:3])
    return rw.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, 0 * y, g, max_steps=STEPS)


def shapes_beside_a_ball(rng):
    """The multipliers of second differences are far larger than the gradient, and cancel. The fit has one
    knot, and the data are bent so that it is optimal."""
    t, knot, u = np.linspace(-1, 1, 70), rng.integers(10, 60), units(rng, ())
    x = rng.normal() * t + np.abs(t - t[knot])
    bumps = ((1 - t**2) * (t - t[knot]) ** 2)[1:-1] + 1e-4 * rng.random(68) * (np.arange(1, 69) != knot)
    y = x - np.diff(np.eye(70), 2, axis=0).T @ (rng.uniform(10, 100) * bumps)
    return Draw(convex_fit, (u * y,), lambda z: abs(np.sum((z / u - y) ** 2) / np.sum((x - y) ** 2) - 1))


@jax.jit
def with_slacks(u, target):
    g = prox.constraint(lambda z: (u * z)[:N] - (u * z)[N:] ** 2, 0.0, 0.0)
    return rw.minimize(lambda z: jnp.sum(((u * z)[:N] - target) ** 2) / 2, 1 / u, g, max_steps=STEPS)


def squared_slacks(rng):
    """x = s² stands for x >= 0. Where that binds, neither f nor the row has a slope in s."""
    u, target = units(rng, 2 * N, 2), rng.normal(size=N)
    return Draw(with_slacks, (u, target), lambda z: np.abs((u * z)[:N] - np.maximum(target, 0)).max() ** 2)


@jax.jit
def nearest_fit(A, b, radius, start):
    g = prox.l1(1.0) + prox.compose(prox.shift(prox.l2_ball(radius), b), A)
    return rw.minimize(None, start, g, max_steps=STEPS)


def a_fit_closer_than_least_squares(rng):
    """Farkas's vector is the residual of least squares, in whatever weights the rows of the ball have."""
    A, b, u = rng.normal(size=(ROWS, 5)), rng.normal(size=ROWS), units(rng, 5, 2)
    radius = rng.uniform(0.1, 0.9) * np.linalg.norm(b - A @ np.linalg.lstsq(A, b)[0])
    return Draw(nearest_fit, (A * u, b, radius, 0 * u), status=Status.INFEASIBLE)


@jax.jit
def over_an_ellipsoid(c, A, centre, start):
    g = prox.compose(prox.shift(prox.l2_ball(1.0), centre), A)
    return rw.minimize(lambda x: c @ x, start, g, max_steps=STEPS)


def far_starts_with_no_curvature(rng):
    """Only the start could give a linear f a scale."""
    A, c, u = rng.normal(size=(N, N)) + 4 * np.eye(N), rng.normal(size=N), units(rng, N)
    centre, w = rng.normal(size=N), np.linalg.solve(A.T, c)
    best, size = w @ centre - np.linalg.norm(w), np.abs(w) @ np.abs(centre) + np.linalg.norm(w)
    start = 10 ** rng.uniform(-9, 9) * rng.normal(size=N)
    return Draw(
        over_an_ellipsoid, (c * u, A * u, centre, start / u), lambda x: abs(c @ (u * x) - best) / size
    )


@jax.jit
def onto_an_ellipsoid(u, target, start):
    g = prox.constraint(lambda x: jnp.sum((u * x) ** 2), upper=1)
    return rw.minimize(lambda x: jnp.sum((u * x - target) ** 2), start, g, max_steps=STEPS)


def far_starts_on_a_curved_row(rng):
    """The row is far steeper at the start than at the solution."""
    u, target, start = units(rng, N), 3 * rng.normal(size=N), 10 ** rng.uniform(0, 8) * rng.normal(size=N)
    least = (np.linalg.norm(target) - 1) ** 2
    return Draw(
        onto_an_ellipsoid, (u, target, start / u), lambda x: abs(np.sum((u * x - target) ** 2) / least - 1)
    )


def wide_tables(rng):
    A = rng.normal(size=(15, 50)) + rng.uniform(0, 10)
    b = A[:, :5] @ rng.normal(size=5) + rng.normal(size=15)
    return fit(LASSO, lambda r: r**2 / 2, np.positive, A, b, 0.1, units(rng, 50))


def minute_units(rng):
    u, of_b = np.full(50, 10 ** rng.uniform(-21, -12)), 10 ** rng.uniform(-9, -6)
    return fit(
        LASSO, lambda r: r**2 / 2, np.positive, rng.normal(size=(15, 50)), rng.normal(size=15), 0.5, u, of_b
    )


@jax.jit
def boxed(A, b, bound):
    return rw.minimize(
        lambda x: jnp.sum((A @ x - b) ** 2), 0 * bound, prox.box(-bound, bound), max_steps=STEPS
    )


def collinear_in_a_box(rng):
    A, u = rng.normal(size=(20, 1)) + 10 ** rng.uniform(-3, -1) * rng.normal(size=(20, N)), units(rng, N)
    b = A @ rng.normal(size=N) + rng.normal(size=20) / 10
    best = 2 * scipy.optimize.lsq_linear(A, b, (-1, 1), "bvls", tol=1e-14).cost
    return Draw(boxed, (A * u, b, 1 / u), lambda x: np.sum((A @ (u * x) - b) ** 2) / best - 1)


@jax.jit
def intensities(A, y):
    f = lambda x: jnp.sum(A @ x - y * jnp.log(A @ x + 1e-7))  # noqa: E731
    return rw.minimize(f, jnp.ones(A.shape[1]), prox.nonnegative(), max_steps=STEPS)


def few_counts(rng):
    A = np.tile(np.eye(30), (3, 1)) * rng.random((90, 1)) + rng.random((90, 30)) * (
        rng.random((90, 30)) < 0.05
    )
    y = rng.poisson(A @ (units(rng, 30, 2) * rng.integers(2, size=30))).astype(float)
    best = np.ones(30)
    for _ in range(5000):  # Richardson and Lucy's iteration
        best *= A.T @ (y / (A @ best + 1e-7)) / A.sum(axis=0)
    f = lambda x: np.sum(A @ x - y * np.log(A @ x + 1e-7))  # noqa: E731
    return Draw(intensities, (A, y), lambda x: (f(x) - f(best)) / y.sum())


@jax.jit
def tails(u, pull, start):
    return rw.minimize(lambda x: jnp.sum(jnp.exp(u * x) - pull * u * x), start, max_steps=STEPS)


def exponential_tails(rng):
    u, pull = units(rng, 3), rng.uniform(0.5, 5, 3)
    return Draw(tails, (u, pull, rng.uniform(-30, 30, 3) / u), lambda x: np.abs(u * x - np.log(pull)).max())


def endless_slopes(rng):
    u, pull = units(rng, 3), rng.uniform(0.5, 5, 3) * [1, 1, -1]
    return Draw(tails, (u, pull, rng.uniform(-3, 3, 3) / u), status=Status.UNBOUNDED)


@jax.jit
def tilted(A, c, lower):
    f = lambda x: c @ x + jnp.sum((A @ x - 1) ** 2)  # noqa: E731
    return rw.minimize(f, jnp.zeros(N), prox.box(lower, np.inf), max_steps=STEPS)


def tilted_valleys(rng):
    """F falls along a line that no square sees, until the rounding of x hides the slope."""
    A, c, d, u = rng.normal(size=(3, N)), rng.normal(size=N), rng.uniform(0.5, 1, N), units(rng, N, 2)
    A, c = A - np.outer(A @ d, d) / (d @ d), c - d * (c @ d + 1) / (d @ d)
    lower = np.where(rng.random(N) < 0.5, -1, -np.inf)
    return Draw(tilted, (A * u, c * u, lower / u), status=Status.UNBOUNDED)


# From any origin.


@jax.jit
def rising_fit(y):
    return rw.minimize(lambda x: jnp.sum((x - y) ** 2), y, prox.polyhedron(jnp.diff, 0.0), max_steps=STEPS)


def rising_on_an_offset(rng):
    """The rows' own terms are far larger than anything that they constrain."""
    y = np.float32(10 ** rng.uniform(1, 5) + np.arange(30) / 10 + rng.normal(size=30)).astype(float)
    best, rounding = scipy.optimize.isotonic_regression(y).x, 4 * np.spacing(np.float32(y[0]))
    return Draw(rising_fit, (y,), lambda x: max(np.abs(x - best).max() - rounding, 0))


@jax.jit
def from_a_start(A, b, start):
    return rw.minimize(lambda x: jnp.sum((A @ x - b) ** 2), start, prox.nonnegative(), max_steps=STEPS)


def a_huge_idle_variable(rng):
    """f does not read the last variable, which starts far larger than the others."""
    A, b, u = rng.normal(size=(ROWS, N - 1)), rng.normal(size=ROWS), units(rng, N - 1)
    best, start = scipy.optimize.nnls(A, b)[0], np.r_[np.zeros(N - 1), 10 ** rng.uniform(3, 12)]
    return Draw(from_a_start, (np.c_[A * u, 0 * b], b, start), lambda x: np.abs(u * x[:-1] - best).max())


def peaks(p, t, xp=jnp):
    """The rows of p are the heights, the centres and the widths."""
    return xp.sum(p[0:1] * xp.exp(-(((t[:, None] - p[1:2]) / p[2:3]) ** 2)), axis=1)


@jax.jit
def peak_fit(t, y, start):
    return rw.minimize(lambda p: jnp.sum((peaks(p, t) - y) ** 2), start, prox.nonnegative(), max_steps=STEPS)


def peaks_from_nothing(rng, count=2):
    """The heights start at 0, where the centres and widths have no slope and no curvature. One that is moved
    in other units than its own leaves the data, and F is level out there."""
    height, width, t = 10 ** rng.uniform(-9, 4), 10 ** rng.uniform(-7, 4), np.arange(0, 6 * count, 0.2)
    best = np.array([rng.uniform(0.5, 2, count), 3 + 6 * np.arange(count), np.ones(count)])
    u, start = np.array([[height], [width], [width]]), best * [[0], [1], [1.3]] + [[0], [0.3], [0]]
    data = width * t, height * peaks(best, t, np), u * start
    return Draw(peak_fit, data, lambda p: np.abs(p / u - best).max())


def many_peaks_from_nothing(rng):
    return peaks_from_nothing(rng, count=16)


FAMILIES = [
    *(convex_programmes, degenerate_vertices, a_dominant_part, costly_slack, indefinite_programmes),
    *(contradictions, rays, caps_below_the_budget, caps_that_just_suffice, an_impossible_mean),
    *(too_low_a_cap, a_box_beyond_a_ball, cold_transport, large_targets, heavy_tails),
    *(straight_starts, wide_tables, minute_units, collinear_in_a_box, few_counts),
    *(exponential_tails, endless_slopes, tilted_valleys, straight_starts_in_a_ball),
    *(steep_starts_beside_a_norm, a_fit_closer_than_least_squares, far_starts_with_no_curvature),
    *(far_starts_on_a_curved_row, shapes_beside_a_ball, squared_slacks),
    *(rising_on_an_offset, a_huge_idle_variable, peaks_from_nothing, many_peaks_from_nothing),
]


@functools.cache
def batched(solve):
    return jax.jit(jax.vmap(solve))


def tally(family, bits, seed, draws, as_batch=False):
    """The counts of draws that were "right", made "no claim", or made a "false" one."""
    counts, problems = collections.Counter(), [family(np.random.default_rng([seed, k])) for k in range(draws)]
    solve, data = problems[0].solve, [[np.asarray(v, f"float{bits}") for v in p.data] for p in problems]
    with jax.enable_x64(bits == 64):
        if as_batch:
            found = batched(solve)(*map(np.stack, zip(*data, strict=True)))
            answers = zip(np.asarray(found.status), np.asarray(found.x), strict=True)
        else:
            answers = [(found.status, found.x) for found in itertools.starmap(solve, data)]
    for draw, (status, x) in zip(problems, answers, strict=True):
        right = status == draw.status and draw.error(np.asarray(x, float)) <= ACCURACY[bits]
        counts["right" if right else "false" if int(status) in CLAIMS else "no claim"] += 1
    return counts


def main(seed=0, draws=40):
    from harness import header, row

    header(f"Right, no claim, false, of {draws}", "float32", "float64")
    total = collections.Counter()
    for family in FAMILIES:
        counts = [tally(family, bits, seed, draws) for bits in ACCURACY]
        total = sum(counts, total)
        row(
            family.__name__.replace("_", " "),
            *(f"{c['right']}, {c['no claim']}, {c['false']}" for c in counts),
        )
    print(f"\n{total['right']} of {total.total()} right, and {total['false']} false claims.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
