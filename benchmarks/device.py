"""Right answers, and speed, on whichever device JAX finds.

python benchmarks/device.py [checks] [experiment] [layer] [programmes]

It runs on default settings, in float32 unless it says otherwise, and exits with an error on a wrong answer.
It needs only the package's own dependencies. JAXopt and qpax are timed too, if they are installed.
"""

import collections
import importlib
import importlib.util
import os
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import trials
from by_hand import admm, fista, soft_threshold
from harness import header, milliseconds, row, seconds

import rwapg_jax as rw

DRAWS, SEED = 8, 32
ACCURACY = 1e-4  # of F, in the timed problems
MOST_STEPS = 2**15
wrong = []


def expect(holds, what):
    if not holds:
        wrong.append(what)
    return "right" if holds else "WRONG"


def peer(name):
    return importlib.import_module(name) if importlib.util.find_spec(name) else None


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def planted_lasso(rng, m=60, n=20, decades=2):
    """A, b, L1 weights and the solution, with each column in other units."""
    A, x, residual = rng.normal(size=(m, n)), rng.normal(size=n) * (np.arange(n) < 8), rng.normal(size=m)
    subgradient = np.where(x != 0, np.sign(x), rng.uniform(-0.8, 0.8, n))
    A += np.outer(residual, subgradient - residual @ A) / (residual @ residual)
    units = trials.units(rng, n, decades)
    return A * units, A @ x + residual, units, x / units


def is_close(found, expected, units=1.0, tol=1e-3):
    return np.max(np.abs((np.asarray(found) - expected) * units)) <= tol * np.max(np.abs(expected * units))


# Each check returns whether its answer is right.


def a_batch_of_starts(rng):
    A, b, weights, x = planted_lasso(rng)
    starts = rng.normal(size=(64, len(x))) / weights
    found = jax.vmap(lambda x0: rw.minimize(squares, x0, rw.prox.l1(weights), args=(A, b)))(starts)
    return found.converged.all() and is_close(found.x, x[None], weights[None], 1e-4)


def a_batch_of_histories(rng):
    A, b, weights, x = planted_lasso(rng)
    starts = rng.normal(size=(64, len(x))) / weights
    found, _ = jax.vmap(lambda x0: rw.trace(squares, x0, rw.prox.l1(weights), args=(A, b), steps=400))(starts)
    return found.converged.all() and is_close(found.x, x[None], weights[None], 1e-4)


def a_gradient_through_a_solve(rng):
    A, b, weights, x = planted_lasso(rng)
    slopes = jax.jacrev(lambda b: rw.minimize(squares, 0 * x, rw.prox.l1(weights), args=(A, b)).x)(b)
    return is_close(slopes[:8], np.linalg.pinv(A[:, :8]), weights[:8, None])


def a_proximal_optimiser(rng):
    A, b, weights, x = planted_lasso(rng, decades=0)
    optimiser = rw.proximal(
        optax.adam(optax.cosine_decay_schedule(0.05, 3000)), rw.prox.l1(weights), memory=1
    )

    def update(carry, _):
        updates, state = optimiser.update(jax.grad(squares)(carry[0], A, b), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    (found, _), _ = jax.lax.scan(update, (x0 := jnp.zeros(len(x)), optimiser.init(x0)), length=3000)
    return is_close(found, x, tol=1e-2) and np.all((found == 0) == (x == 0))


def cross_validation(rng):
    A, b, weights, x = planted_lasso(rng)
    found = rw.cross_validate(rw.losses.least_squares(A, b), [4.0, 2.0, 1.0], rw.prox.l1(weights), 3)
    return not found.failed.any() and is_close(found.path.x[-1], x, weights)


def a_sparse_solve_in_float64(rng):
    y = np.linspace(0, 10, 2000) + rng.normal(size=2000)
    with jax.enable_x64(True):
        rising = rw.prox.polyhedron(jnp.diff, lower=0.0)
        found = rw.minimize(
            lambda x: jnp.sum((x - y) ** 2), 0 * y, rising, method=rw.interior_point(sparse=True)
        )
    return found.converged and is_close(found.x, scipy.optimize.isotonic_regression(y).x, tol=1e-9)


CHECKS = [
    *(a_batch_of_starts, a_batch_of_histories, a_gradient_through_a_solve),
    *(a_proximal_optimiser, cross_validation, a_sparse_solve_in_float64),
]


def checks():
    """Threads compile side by side. Families that share a program share a thread."""
    shared = collections.defaultdict(list)
    for family in trials.FAMILIES:
        shared[family(np.random.default_rng(0)).solve].append(family)

    def tallies(families):
        return {family: trials.tally(family, 32, SEED, DRAWS, as_batch=True) for family in families}

    header("Check", "Result")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = pool.map(lambda check: check(np.random.default_rng(SEED)), CHECKS)
        counted = pool.map(tallies, shared.values())
        for check, holds in zip(CHECKS, results, strict=True):
            row(name := check.__name__.replace("_", " "), expect(holds, name))
        total = collections.Counter()
        for family, counts in (pair for found in counted for pair in found.items()):
            expect(not counts["false"] and 2 * counts["right"] >= DRAWS, f"{family.__name__}: {dict(counts)}")
            total += counts
    row(f"{total.total()} trials", f"{total['right']} right, {total['false']} false claims")


def exact_products():
    """What the baselines need on a GPU. A CPU's products are exact already, and asking slows them."""
    return jax.default_matmul_precision(None if jax.default_backend() == "cpu" else "highest")


def fewest_steps(solve, is_right, steps):
    """The first budget that is enough, on a grid of factor 1.4."""
    while steps < MOST_STEPS and not is_right(solve(steps)):
        steps = int(1.4 * steps)
    return steps


def timed(name, ours, baselines):
    """Each baseline is a call, and whether it reached the accuracy."""
    own = seconds(ours)
    for label, (call, reached) in baselines.items():
        theirs = seconds(call)
        ratio = f"{'' if reached else '> '}{theirs / own:.2f}×"
        row(name, milliseconds(own), label, milliseconds(theirs, reached), ratio)


def experiment():
    """The paper's LASSO of 64 × 128, from a batch of random starts. Each solver gets the least budget of
    steps that brings every start within ACCURACY."""
    rng = np.random.default_rng(128)
    A = rng.normal(size=(64, 128))
    b, L, jaxopt = A @ (-1.0) ** np.arange(128), np.linalg.norm(A, 2) ** 2, peer("jaxopt")
    data = jnp.asarray(A), jnp.asarray(b)

    def worst(X):
        X = np.asarray(X, float)
        return np.max(np.sum((X @ A.T - b) ** 2, axis=1) / 2 + 0.3 * np.abs(X).sum(axis=1))

    def by_jaxopt(x0, steps):
        solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso, maxiter=steps, tol=0)
        return solver.run(x0, 0.3, *data).params

    def by_hand(x0, steps):
        return fista(
            lambda x: jax.grad(squares)(x, *data), lambda v: soft_threshold(v, 0.3 / L), x0, L, steps
        )

    both = np.c_[A, -A]
    best = trials.least(
        lambda z: np.sum((both @ z - b) ** 2) / 2 + 0.3 * z.sum(),
        lambda z: (both @ z - b) @ both + 0.3,
        np.zeros(256),
        bounds=scipy.optimize.Bounds(0),
    )

    def is_right(X):
        return worst(X) <= best * (1 + ACCURACY)

    def ours(x0, steps):
        return rw.minimize(squares, x0, rw.prox.l1(0.3), args=data, max_steps=steps).x

    solvers = {"ours": ours, "FISTA by hand, given L": by_hand} | ({"JAXopt": by_jaxopt} if jaxopt else {})
    solvers = {label: jax.jit(jax.vmap(solve, (0, None))) for label, solve in solvers.items()}
    budgets = dict.fromkeys(solvers, 100)  # More starts need no fewer steps.
    for count in 30, 300, 3000:
        starts, name = jnp.asarray(rng.normal(size=(count, 128))), f"The paper's LASSO, {count:,} starts"
        calls = {}
        with exact_products():
            for label, solve in solvers.items():
                budgets[label] = fewest_steps(partial(solve, starts), is_right, budgets[label])
                calls[label] = partial(solve, starts, budgets[label]), budgets[label] < MOST_STEPS
            own, reached = calls.pop("ours")
            expect(reached, name)
            timed(name, own, calls)


def layer():
    """The value and gradient of 30 steps of sparse coding, with 256 atoms of 64 entries."""
    rng = np.random.default_rng(0)
    D = rng.normal(size=(64, 256)) / 8
    Y = jnp.asarray((rng.normal(size=(1024, 256)) * (rng.random((1024, 256)) < 0.04)) @ D.T)
    L, x0, D = np.linalg.norm(D, 2) ** 2, jnp.zeros(256), jnp.asarray(D)

    def ours(D, y):
        return rw.iterate(squares, x0, rw.prox.l1(0.1), steps=30, args=(D, y)).x

    def by_hand(D, y, steps=30):
        return fista(lambda x: jax.grad(squares)(x, D, y), lambda v: soft_threshold(v, 0.1 / L), x0, L, steps)

    def trained(code):
        def loss(D):
            X = jax.vmap(code, (None, 0))(D, Y)
            return jnp.sum((X @ D.T - Y) ** 2) / 2 + 0.1 * jnp.sum(jnp.abs(X))

        program = jax.jit(jax.value_and_grad(loss))
        return lambda: program(D)

    own, theirs = trained(ours), trained(by_hand)
    with exact_products():  # At the solution the codes may be held fixed, by the envelope theorem.
        least, exact = trained(lambda D, y: jax.lax.stop_gradient(by_hand(D, y, 500)))()
    value, slope = own()
    error = np.linalg.norm(slope - exact) / np.linalg.norm(exact)
    expect(value <= 1.01 * least and error < 0.2, name := "A layer of 1,024 sparse codes, with the gradient")
    timed(name, own, {"FISTA by hand, given L": (theirs, True)})


def programmes():
    """The value and gradient of 1,024 QPs with 30 variables and 45 rows, of which 15 are active."""
    rng, (count, n, m), qpax = np.random.default_rng(0), (1024, 30, 45), peer("qpax")
    B, K, x = rng.normal(size=(count, n, n)), rng.normal(size=(count, m, n)), rng.normal(size=(count, n))
    Q, active = B @ B.mT / n + 0.1 * np.eye(n), np.arange(m) < 15
    c = -np.einsum("kij,kj->ki", Q, x) - np.einsum("ki,kij->kj", active * rng.uniform(0.1, 1, (count, m)), K)
    upper = np.einsum("kij,kj->ki", K, x) + ~active * rng.uniform(0.1, 1, (count, m))
    data = jax.tree.map(jnp.asarray, (c, Q, K, upper))
    held = np.block([[Q, K[:, :15].mT], [K[:, :15], np.zeros((count, 15, 15))]])
    slope = -np.linalg.solve(held, np.c_[x, np.zeros((count, 15))][..., None])[:, :n, 0]

    def with_gradient(solve):
        def loss(*data):
            x = solve(*data)
            return jnp.sum(x**2) / 2, x

        program = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))
        return lambda: program(*data)

    def is_right(found):
        return is_close(found[0], slope, tol=1e-2) and is_close(found[1], x)

    def ours(c, Q, K, upper):
        return rw.minimize(rw.losses.quadratic(Q, c), 0 * c, rw.prox.polyhedron(K, upper=upper)).x

    def by_qpax(c, Q, K, upper):
        return qpax.solve_qp_primal(Q, c, K[:0], upper[:0], K, upper)

    own = with_gradient(ours)
    expect(is_right(own()), name := "1,024 QPs, with the gradient")
    with exact_products():
        baselines = {"300 steps of ADMM by hand": with_gradient(lambda *data: admm(*data, 300))}
        baselines |= {"qpax": with_gradient(by_qpax)} if qpax else {}
        timed(name, own, {label: (call, is_right(call())) for label, call in baselines.items()})


def main(*parts):
    began, parts = time.perf_counter(), parts or ("checks", "experiment", "layer", "programmes")
    print(f"Device: {jax.devices()[0].device_kind}")
    if "checks" in parts:
        checks()
    header("Problem", "Ours (ms)", "Beside", "Its time", "Its time / ours")
    for part in experiment, layer, programmes:
        if part.__name__ in parts:
            part()
    print(f"\nThat took {time.perf_counter() - began:.0f} s.")
    if wrong:
        sys.exit("Wrong answers: " + "; ".join(wrong))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
    main(*sys.argv[1:])
