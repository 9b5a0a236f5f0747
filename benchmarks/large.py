"""The cost of a step and the memory on a large dense problem, and large sparse ones against coordinate
descent.

python benchmarks/large.py dense|sparse|text|steps
"""

import resource
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness import header, milliseconds, row, seconds
from problems import reviews, zipf_text

import rwapg_jax as rw

PLAIN = rw.adaptive_rwapg(working_set=False)


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


@jax.jit
def take_steps(loss, weight, steps):
    return rw.minimize(loss, loss.zeros(), rw.prox.l1(weight), method=PLAIN, tol=0.0, max_steps=steps).x


def step_seconds(run, budget=2):
    """The difference between 60 and 10 steps leaves out the start and the final check."""
    return (seconds(lambda: run(60), budget) - seconds(lambda: run(10), budget)) / 50


def dense(n=4000):
    rng = np.random.default_rng(0)
    A, b = jnp.asarray(rng.normal(size=(n, n)) / n**0.5), jnp.asarray(rng.normal(size=n))
    loss = rw.losses.least_squares(A, b)
    products = jax.jit(lambda A, x, steps: jax.lax.fori_loop(0, steps, lambda _, x: (A @ x) @ A, x))
    # Memory bandwidth drifts, so short runs of the two alternate.
    pairs = [
        (step_seconds(lambda k: take_steps(loss, 0.01, k), 0), step_seconds(lambda k: products(A, b, k), 0))
        for _ in range(9)
    ]
    ours, bare = np.median(pairs, axis=0)
    memory = take_steps.lower(loss, 0.01, 1).compile().memory_analysis()
    total = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    print(
        f"A step: {milliseconds(ours)} ms; the two products: {milliseconds(bare)} ms; ratio {ours / bare:.2f}"
    )
    print(f"Peak memory of the compiled solve, A included: {total / A.nbytes:.2f} times A")


def sparse_problem(stored, m=20_000, n=200_000):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array(
        (m, n), density=stored / (m * n), format="csc", rng=rng, data_sampler=rng.standard_normal
    )
    w = np.zeros(n)
    w[rng.choice(n, 1000, replace=False)] = rng.normal(size=1000)
    return A, A @ w + 0.1 * rng.normal(size=m)


def against_peers(name, A, b, ratios):
    from sparse_models import measure  # Only now, so that the peers do not count towards the memory.

    for (kind, target), pair in zip([("LASSO", b), ("logistic", 1.0 * (b > 0))], ratios, strict=True):
        for ratio, support, ours, _, peers in measure(kind, A, target, pair, scipy.sparse.csc_matrix(A)):
            times = [milliseconds(*result) for result in peers.values()]
            speed = min(elapsed for elapsed, _ in peers.values()) / ours
            row(f"{name} {kind}, {ratio}", support, milliseconds(ours), *times, f"{speed:.1f}×")


def sparse_header():
    header("Problem (ms)", "Non-zeros", "Ours", "celer", "skglm", "scikit-learn", "Fastest peer / ours")


def text():
    sparse_header()
    against_peers("Zipf", *zipf_text()[:2], [(0.1, 0.03, 0.01), (0.05, 0.01)])
    against_peers("reviews", *reviews()[:2], [(0.03, 0.01), (0.03, 0.01)])


def sparse():
    A, b = sparse_problem(2 * 10**6)
    loss = rw.losses.least_squares(A, b)
    solution = rw.minimize(loss, loss.zeros(), rw.prox.l1(0.01 * rw.lambda_max(loss)))
    print(f"{solution.message} Peak memory of the process: {peak_bytes() / 1e9:.2f} GB")
    sparse_header()
    against_peers("Uniform", A, b, [(0.1, 0.01), (0.5, 0.3)])


def steps():
    for stored in (2 * 10**5, 2 * 10**6, 2 * 10**7):
        loss = rw.losses.least_squares(*sparse_problem(stored))
        cost = step_seconds(lambda k, loss=loss: take_steps(loss, 0.01, k))
        print(f"A step with {stored:,} stored entries: {milliseconds(cost)} ms")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    {"dense": dense, "sparse": sparse, "text": text, "steps": steps}[sys.argv[1]]()
