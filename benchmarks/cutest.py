"""Smooth problems from CUTEst (Gould, Orban and Toint, 2015), as `sif2jax` has them, on default settings.

python benchmarks/cutest.py [NAME ...]

The collection's listed optima are not all right. So a claim is checked by going on from it with L-BFGS-B,
from the point itself and from points around it. Evaluations are compared at the loosest tolerance at which
each solver closes all but 1e-8 of the first gap; ours are `solution.steps`, which counts every product with
the Hessian.
"""

import importlib
import importlib.util
import re
import sys
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import scipy.optimize
from harness import geometric_mean, header, row

import rwapg_jax as rw

NAMES = """ROSENBR BROWNBS BIGGS6 BOXBODLS DJTL HELIX HEART6LS MARATOSB MGH09LS MGH10LS MGH17LS
OSBORNEA PALMER1C HAHN1LS LANCZOS1LS DENSCHND DENSCHNE VIBRBEAM ARGLINB CHNROSNB GENROSE EG2 PENALTY3
HS3 HS38 HS45 PALMER3 PFIT1LS DIAGIQT EXPLIN HADAMALS""".split()


def instance(name):
    """One problem. Importing the package itself would build all of them, which takes minutes."""
    root = Path(sys.modules["sif2jax"].__path__[0] if "sif2jax" in sys.modules else _package_folder())
    files = sorted(root.glob("cutest/_[ubcq]*/*.py"))
    file = next(file for file in files if re.search(rf"^class {name}\(", file.read_text(), re.MULTILINE))
    parts = file.relative_to(root.parent).with_suffix("").parts
    for depth in range(1, len(parts)):
        package = sys.modules.setdefault(".".join(parts[:depth]), types.ModuleType(".".join(parts[:depth])))
        package.__path__ = [str(root.parent.joinpath(*parts[:depth]))]
    return getattr(importlib.import_module(".".join(parts)), name)()


def load(name):
    problem = instance(name)
    return lambda x: problem.objective(x, problem.args), problem.y0, getattr(problem, "bounds", None)


def _package_folder():
    return importlib.util.find_spec("sif2jax").submodule_search_locations[0]


def lbfgsb(both, x0, bounds, most=100_000):
    """The value at each evaluation, with the tolerances off."""
    values = []

    def noted(x):
        value, grad = both(x)
        values.append(float(value))
        return values[-1], np.asarray(grad)

    options = {"ftol": 0, "gtol": 0, "maxfun": most, "maxiter": most}
    box = None if bounds is None else scipy.optimize.Bounds(*map(np.asarray, bounds))
    scipy.optimize.minimize(noted, np.asarray(x0), jac=True, method="L-BFGS-B", bounds=box, options=options)
    return np.nan_to_num(values, nan=np.inf)


def is_local_minimum(both, x, value, bounds, first):
    nearby = [x * (1 + 1e-6 * np.random.default_rng(seed).normal(size=x.shape)) + 1e-9 for seed in range(2)]
    least = min(lbfgsb(both, start, bounds, 2000).min() for start in [x, *nearby])
    jitters = [x * (1 + 1e-14 * np.random.default_rng(seed).normal(size=x.shape)) for seed in range(30)]
    rounding = np.ptp([float(both(point)[0]) for point in jitters])
    return value - least <= 1e-8 * abs(value) + 1e-14 * min(abs(first), 1e4) + 4 * rounding


def fewest_steps(solve, target, most):
    """The least `max_steps` with which the run gets to the target value."""
    low, high = 0, most
    while high - low > max(high // 50, 1):
        middle = (low + high) // 2
        low, high = (low, middle) if solve(middle).value <= target else (middle, high)
    return high


def main():
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    header("Problem", "n", "Status", "F", "Local minimum", "Steps in all", "To the accuracy", "L-BFGS-B")
    ratios, solved, false = [], 0, 0
    for name in sys.argv[1:] or NAMES:
        f, x0, bounds = load(name)
        g, both = None if bounds is None else rw.prox.box(*bounds), jax.jit(jax.value_and_grad(f))
        solve = jax.jit(lambda steps, f=f, x0=x0, g=g: rw.minimize(f, x0, g, max_steps=steps))
        solution, theirs = solve(100_000), lbfgsb(both, x0, bounds)
        value, converged = float(solution.value), bool(solution.converged)
        sound = is_local_minimum(both, np.asarray(solution.x), value, bounds, theirs[0])
        solved, false = solved + (converged and sound), false + (converged and not sound)
        worse = max(value, theirs.min())  # Both get here, though they may end at different minima.
        target = worse + 1e-8 * min(theirs[0] - worse, max(abs(worse), 1))
        counts = fewest_steps(solve, target, int(solution.steps)), 1 + int(np.argmax(theirs <= target))
        ratios.append(max(counts[0], 1) / counts[1])
        status = rw.Status(int(solution.status)).name
        row(name, x0.size, status, f"{value:.9g}", "yes" if sound else "no", int(solution.steps), *counts)
    print(f"\n{solved} converged at a local minimum, and {false} false claims.")
    print(f"Evaluations: {geometric_mean(ratios):.2f}× L-BFGS-B's by geometric mean.")


if __name__ == "__main__":
    main()
