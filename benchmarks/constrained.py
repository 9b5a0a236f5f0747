"""Hock and Schittkowski's (1981) problems, as `sif2jax` has them, on default settings and beside SciPy's
SLSQP.

The listed optima are not all right. So a point counts as a local minimum if it is feasible, and SLSQP finds
nothing lower from it or from points around it. HS108 has its inequalities reversed there, and so is
unbounded.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from cutest import instance
from harness import header, row
from jax.flatten_util import ravel_pytree

import rwapg_jax as rw

NUMBERS = (
    "6 10 11 14 15 16 19 20 22 26 30 32 33 39 42 46 47 56 61 63 65 71 77 79 81 100 106 108 111 116".split()
)
ACCURACY = 1e-6


def compare(name):
    problem = instance(name)
    x0, bounds = np.asarray(problem.y0, float), problem.bounds or (-np.inf, np.inf)
    low, high = (np.broadcast_to(np.asarray(v, float), x0.shape) for v in bounds)
    upper = np.repeat([0, np.inf], [ravel_pytree(part)[0].size for part in problem.constraint(x0)])

    def f(x):
        return problem.objective(x, problem.args)

    def c(x):
        return ravel_pytree(problem.constraint(x))[0]

    both, rows, slopes = jax.jit(jax.value_and_grad(f)), jax.jit(c), jax.jit(jax.jacobian(c))

    def slsqp(start, **options):
        rules, box = (
            scipy.optimize.NonlinearConstraint(rows, 0 * np.sign(upper), upper, slopes),
            scipy.optimize.Bounds(low, high),
        )
        return scipy.optimize.minimize(
            lambda x: tuple(map(np.array, both(x))),
            start,
            jac=True,
            method="SLSQP",
            bounds=box,
            constraints=rules,
            options=options,
        )

    def is_feasible(x, tol):
        return np.all(np.maximum(-rows(x), rows(x) - upper) <= tol * (1 + np.abs(slopes(x)) @ np.abs(x)))

    def is_minimum(x):
        starts = x + 1e-4 * (np.abs(x) + 1) * np.random.default_rng(0).normal(size=(3, len(x)))
        ends = [slsqp(np.clip(start, low, high), ftol=1e-14, maxiter=500).x for start in [x, *starts]]
        least = min((both(z)[0] for z in ends if is_feasible(z, 1e-10)), default=np.inf)
        return bool(is_feasible(x, ACCURACY) and both(x)[0] <= least + ACCURACY * max(abs(both(x)[0]), 1))

    g = rw.prox.constraint(c, 0.0, upper) + rw.prox.box(low, high)
    solution, peer = rw.minimize(f, jnp.asarray(x0), g), slsqp(x0, ftol=1e-10, maxiter=1000)
    claimed, right = bool(solution.converged), is_minimum(np.asarray(solution.x))
    status = rw.Status(int(solution.status)).name
    row(
        name,
        status,
        int(solution.steps),
        f"{solution.value:.8g}",
        right,
        f"{peer.fun:.8g}",
        solved := peer.success and is_minimum(peer.x),
    )
    return claimed and right, claimed and not right, solved


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    header("Problem", "Status", "Iterations", "F", "A local minimum", "SLSQP's F", "SLSQP solves it")
    ours, false, peer = np.sum([compare(f"HS{number}") for number in sys.argv[1:] or NUMBERS], axis=0)
    print(f"\nAt a local minimum: ours {ours}, SLSQP {peer}. Claims at any other point: {false}.")
