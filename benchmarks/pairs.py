"""What the package costs beside a loop written by hand, under `jit` and `vmap`, in float64.

python benchmarks/pairs.py [steps] [default] [kernels]
"""

import sys
import warnings

import by_hand
import jax
import jax.numpy as jnp
import numpy as np
from compilation import kernels
from general import Case, logistic, sparse_model, squares
from harness import geometric_mean, header, in_turn, loosest, milliseconds, row, seconds

import rwapg_jax as rw

STEPS, STARTS, ACCURACY = 300, (1, 30, 1000), 1e-4


def lasso(m, n):
    A = np.random.default_rng(0).normal(size=(m, n))
    return Case(squares, (A, A @ (-1.0) ** np.arange(n)), np.zeros(n), 0.3)


def lipschitz(case):
    return np.linalg.norm(case.args[0], 2) ** 2 / (4 if case.f is logistic else 1)


def batched(solve, count):
    """Of a function of (x0, args, ...). A lone start is not under `vmap`."""
    if count == 1:
        return jax.jit(lambda starts, *shared: jax.tree.map(lambda v: v[None], solve(starts[0], *shared)))
    return jax.jit(lambda starts, *shared: jax.vmap(lambda x0: solve(x0, *shared))(starts))


def loops(case):
    """Pairs of a call of ours and the loop that does the same."""
    g, L = case.penalty(), lipschitz(case)

    def parts(args):
        return lambda x: case.f(x, *args), g, lambda v, t: by_hand.soft_threshold(v, t * case.weight)

    def traced(method):
        def run(x0, args):
            solution, history = rw.trace(case.f, x0, g, args=args, method=method, tol=0, steps=STEPS)
            return solution.x, history.value

        return run

    def solved(x0, args):
        return rw.minimize(case.f, x0, g, args=args, method=rw.fista(L), tol=0, max_steps=STEPS).x

    def plain(x0, args):
        f, _, prox = parts(args)
        return by_hand.fista(jax.grad(f), lambda v: prox(v, 1 / L), x0, L, STEPS)

    return [
        (traced(rw.fista(L)), lambda x0, args: by_hand.fista_with_history(*parts(args), x0, L, STEPS)),
        (traced(rw.free_rwapg()), lambda x0, args: by_hand.free_rwapg_with_history(*parts(args), x0, STEPS)),
        (solved, plain),
    ]


def steps():
    header(
        "Our time over the loop's", "Starts", "`trace`, FISTA", "`trace`, Free R-WAPG", "`minimize`, FISTA"
    )
    cases = {"LASSO 64 × 256": (lasso(64, 256), STARTS), "LASSO 500 × 1000": (lasso(500, 1000), STARTS[:2])}
    cases["breast cancer logistic"] = sparse_model(logistic, "breast cancer"), STARTS
    for name, (case, counts) in cases.items():
        for count in counts:
            starts = jnp.asarray(np.random.default_rng(1).normal(size=(count, len(case.x0))))
            inputs = starts, jax.tree.map(jnp.asarray, case.args)
            times = [in_turn([batched(run, count) for run in pair], *inputs) for pair in loops(case)]
            row(name, count, *(f"{ours / loop:.2f}×" for ours, loop in times))


def to_low_accuracy(case, count):
    """The seconds of FISTA, which is given L and told when to stop; and of the default, with its steps."""
    g, L, args = case.penalty(), lipschitz(case), jax.tree.map(jnp.asarray, case.args)
    starts = jnp.asarray(0.01 * np.random.default_rng(1).normal(size=(count, len(case.x0))))
    best = rw.minimize(case.f, case.x0, g, args=args).value
    error = jax.jit(lambda X: jnp.max(jax.vmap(lambda x: case.f(x, *args) + g(x))(X)) / best - 1)

    def plain(x0, args, steps):
        def prox(v):
            return by_hand.soft_threshold(v, case.weight / L)

        return by_hand.fista(lambda x: jax.grad(case.f)(x, *args), prox, x0, L, steps)

    def default(x0, args, tol):
        solution = rw.minimize(case.f, x0, g, args=args, tol=tol)
        return solution.x, solution.steps

    plain, default = batched(plain, count), batched(default, count)
    needed = next(
        n for n in (1.1 ** np.arange(30, 120)).astype(int) if error(plain(starts, args, n)) <= ACCURACY
    )
    tolerances = 10 ** np.arange(2, -8, -0.25)
    ours, (_, taken), _ = loosest(
        lambda t: default(starts, args, t), lambda r: error(r[0]), tolerances, ACCURACY
    )
    return seconds(lambda: plain(starts, args, needed)), needed, ours, int(taken.max())


def default():
    header(
        "To 1e-4", "Starts", "FISTA given L (ms)", "Its steps", "Default (ms)", "Our steps", "FISTA / default"
    )
    cases = {"meats": squares, "breast cancer": logistic, "Caravan": logistic, "NCI60": squares}
    for count in STARTS:
        ratios = []
        for name, f in list(cases.items())[: 2 if count > 100 else None]:
            theirs, needed, ours, taken = to_low_accuracy(sparse_model(f, name), count)
            ratios.append(theirs / ours)
            row(name, count, milliseconds(theirs), needed, milliseconds(ours), taken, f"{ratios[-1]:.1f}×")
        row("Geometric mean", count, "", "", "", "", f"{geometric_mean(ratios):.1f}×")


def count_kernels():
    case = lasso(64, 256)
    counts = [kernels(jax.jit(run).lower(case.x0, case.args).compile()) for run in loops(case)[1]]
    print("\nKernels in a trace of Free R-WAPG: {}, and by hand {}.".format(*counts))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    parts = {"steps": steps, "default": default, "kernels": count_kernels}
    for part in sys.argv[1:] or parts:
        parts[part]()
