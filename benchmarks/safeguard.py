"""What the safeguard costs, on the problems of `general.py`.

python benchmarks/safeguard.py

It has no public switch, so this replaces the function that turns it on.
"""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from compilation import kernels
from general import cases
from harness import compile_fresh, geometric_mean, header, milliseconds, row, seconds

import rwapg_jax as rw
from rwapg_jax._solvers.proximal import roles, rounds

TURNS = 5  # The two are timed in turn, so that the machine's drift meets both.


def compare(name, case):
    def solve(x0, args):
        solution = rw.minimize(case.f, x0, case.penalty(), args=args)
        return solution.x, solution.steps, solution.converged

    inputs = jax.tree.map(jnp.asarray, (case.x0, case.args))
    solve = jax.vmap(solve, (0, None)) if case.x0.ndim == 2 else solve
    with mock.patch.object(rounds, "solving", lambda *given: roles.solving(*given).replace(guarded=False)):
        bare, _ = compile_fresh(solve, *inputs)
    guarded, _ = compile_fresh(solve, *inputs)
    assert kernels(bare) < kernels(guarded)

    runs = bare, guarded
    ends = [run(*inputs) for run in runs]
    assert all(np.all(converged) for *_, converged in ends)
    times = np.min([[seconds(lambda r=run: r(*inputs), 0.1) for run in runs] for _ in range(TURNS)], axis=0)
    steps = (int(np.max(steps)) for _, steps, _ in ends)
    row(name, *steps, *map(kernels, runs), *map(milliseconds, times), f"{times[1] / times[0] - 1:+.0%}")
    return times[1] / times[0]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header("Problem", "Steps without", "with", "Kernels without", "with", "ms without", "with", "Cost")
    ratios = [compare(name, case) for name, case in cases()]
    print(f"\n{geometric_mean(ratios) - 1:+.0%} by geometric mean, and {max(ratios) - 1:+.0%} at worst.")
