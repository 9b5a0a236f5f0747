"""Timing at equal accuracy, and printing."""

import os
import platform
import time

import jax
import numpy as np

ACCURACY = 1e-8
TOLERANCES = 10.0 ** np.arange(3, -14.1, -0.5)


def seconds(call, budget=0.5):
    """The least time over repeated calls, after one to warm up."""
    jax.block_until_ready(call())
    times = []
    while len(times) < 2 or (sum(times) < budget and len(times) < 200):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
        if times[0] > 10:
            break
    return min(times)


def compile_fresh(function, *args):
    """The compiled function, and the seconds to trace, lower and compile it with JAX's caches empty."""
    jax.clear_caches()
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    return compiled, time.perf_counter() - start


def loosest(solve, error, tolerances=TOLERANCES, accuracy=ACCURACY, patience=10):
    """Time `solve(tol)` at the loosest tolerance whose result is accurate.

    Returns the seconds, the result, and whether it was accurate. If no tolerance is, or a run passes
    `patience` seconds first, the time is that of the last run: a lower bound.
    """
    for tol in tolerances:
        start = time.perf_counter()
        result = jax.block_until_ready(solve(tol))
        elapsed = time.perf_counter() - start
        if error(result) <= accuracy:
            return seconds(lambda tol=tol: solve(tol)), result, True
        if elapsed > patience and tol != tolerances[0]:  # The first run may have compiled.
            break
    return elapsed, result, False


def milliseconds(elapsed, reached=True):
    value = elapsed * 1e3
    return ("" if reached else "> ") + (f"{value:,.0f}" if value >= 100 else f"{value:.3g}")


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print(f"\nJAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores\n")
    row(*cells)
    row(*["---"] * len(cells))


def in_turn(programs, *inputs):
    """The least time of each, taken in turn so that the machine's drift meets all."""
    return np.min([[seconds(lambda p=p: p(*inputs), 0.1) for p in programs] for _ in range(3)], axis=0)
