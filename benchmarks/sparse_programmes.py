"""Long and sparse problems with piecewise-linear terms, beside Clarabel's own solve time."""

import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness import header, milliseconds, row, seconds

import rwapg_jax as rw
from rwapg_jax import prox

jax.config.update("jax_enable_x64", True)


def series(n):
    t = np.linspace(0, 1, n)
    return np.abs(t - 0.4) + 0.02 * np.random.default_rng(0).normal(size=n)


def fit(y, g):
    return rw.minimize(lambda x: jnp.sum((x - y) ** 2) / 2, y, g)


def trend(n, weight):
    y, z = series(n), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - y) / 2 + weight * cp.norm1(cp.diff(z, 2))))
    return lambda y: fit(y, prox.compose(prox.l1(weight), lambda x: jnp.diff(x, 2))), y, problem


def convex_fit(n):
    y, z = series(n), cp.Variable(n)
    K = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - y) / 2), [K @ z >= 0])
    return lambda y: fit(y, prox.polyhedron(K, lower=0.0)), y, problem


def control(steps):
    rng = np.random.default_rng(0)
    A, B, start = rng.normal(size=(12, 12)), rng.normal(size=(12, 4)), 3 * rng.normal(size=12)
    A /= np.abs(np.linalg.eigvals(A)).max()

    def dynamics(v):
        return v["x"] - jnp.pad(v["x"][:-1], ((1, 0), (0, 0))) @ A.T - v["u"] @ B.T

    def solve(start):
        first = jnp.pad((A @ start)[None], ((0, steps - 1), (0, 0)))
        g = prox.polyhedron(dynamics, first, first) + prox.separable({"x": None, "u": prox.box(-0.2, 0.2)})
        zeros = {"x": jnp.zeros((steps, 12)), "u": jnp.zeros((steps, 4))}
        return rw.minimize(lambda v: jnp.sum(v["x"] ** 2) + 0.1 * jnp.sum(v["u"] ** 2), zeros, g)

    x, u = cp.Variable((steps + 1, 12)), cp.Variable((steps, 4))
    rules = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, u <= 0.2, u >= -0.2]
    return solve, start, cp.Problem(cp.Minimize(cp.sum_squares(x[1:]) + 0.1 * cp.sum_squares(u)), rules)


def network(side):
    """The cheapest flow on a grid, with costs and capacities in units of their own."""
    rng, nodes = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    ends = np.r_[
        np.c_[nodes[1:].ravel(), nodes[:-1].ravel()], np.c_[nodes[:, 1:].ravel(), nodes[:, :-1].ravel()]
    ]
    ends = np.r_[ends, ends[:, ::-1]]
    n = len(ends)
    K = scipy.sparse.csr_array((np.tile([1.0, -1], n), (ends.ravel(), np.arange(n).repeat(2))))
    capacity, cost, z = rng.uniform(100, 5000, n), rng.uniform(0.01, 2, n), cp.Variable(n)
    supply = K @ (capacity * rng.uniform(size=n))
    g = prox.polyhedron(K, supply, supply) + prox.box(0, capacity)
    problem = cp.Problem(cp.Minimize(cost @ z), [K @ z == supply, z >= 0, z <= capacity])
    return lambda cost: rw.minimize(lambda x: cost @ x, jnp.zeros(n), g), cost, problem


PROBLEMS = {
    **{
        f"Trend filter, {n:,} points, weight {w}": (trend, n, w)
        for n, w in [(1000, 1), (1200, 100), (10_000, 10), (100_000, 100)]
    },
    **{f"Convex fit, {n:,} points": (convex_fit, n) for n in (1000, 10_000)},
    **{f"MPC, 12 states, {n:,} steps": (control, n) for n in (100, 1000)},
    **{f"Network LP, {4 * n * (n - 1):,} arcs": (network, n) for n in (36, 112)},
}


def main(only=""):
    header(
        "Problem (ms)",
        "Steps",
        "Clarabel",
        "Ours",
        "Ours / Clarabel",
        "With the gradient",
        "F over Clarabel's",
    )
    for name, (build, *size) in PROBLEMS.items():
        if only not in name:
            continue
        solve, data, problem = build(*size)
        best = problem.solve(cp.CLARABEL)
        peer = min(
            problem.solver_stats.solve_time,
            (problem.solve(cp.CLARABEL, warm_start=False), problem.solver_stats.solve_time)[1],
        )
        forward = jax.jit(solve)
        backward = jax.jit(
            jax.grad(lambda data, solve=solve: sum(jnp.sum(v**2) for v in jax.tree.leaves(solve(data).x)))
        )
        times = [seconds(lambda f=f, data=data: f(data)) for f in (forward, backward)]
        solution, sound = forward(data), np.isfinite(backward(data)).all()
        steps = (
            solution.steps
            if solution.converged
            else f"{solution.steps}, {rw.Status(int(solution.status)).name}"
        )
        row(
            name,
            steps,
            milliseconds(peer),
            milliseconds(times[0]),
            f"{times[0] / peer:.1f}×",
            milliseconds(times[1]) if sound else "NaN",
            f"{solution.value / best - 1:+.0e}",
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
