"""Tracing, lowering and compiling under the user's `jit`, in new processes with no cache, beside JAXopt.

python benchmarks/compilation.py [CASE ...]
"""

import os
import re
import statistics
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

ROUNDS = 3
rng = np.random.default_rng(0)


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def logistic(x, A, y):
    return jnp.sum(jnp.logaddexp(0, A @ x) - y * (A @ x))


def network(params, A, b):
    for weights, bias in params:
        A = jnp.tanh(A @ weights + bias[None])
    return jnp.sum((A[:, 0] - b) ** 2)


def l1_fit(library, f, x0, steps=100_000):
    def fit(w, *data):
        if library.__name__ == "jaxopt":
            return library.ProximalGradient(f, library.prox.prox_lasso, maxiter=steps).run(
                x0, w, *data
            ).params, 0
        solution = library.minimize(f, x0, library.prox.l1(w), args=data, max_steps=steps)
        return solution.x, solution.status

    return fit


def data(m, n):
    return rng.normal(size=(m, n)).astype("f"), rng.uniform(size=m).astype("f")


def lasso(library, **options):
    return l1_fit(library, squares, np.zeros(200, "f"), **options), (1.0, *data(100, 200))


def gradients(library):
    fit = l1_fit(library, logistic, np.zeros(50, "f"))
    return jax.vmap(jax.grad(lambda *a: jnp.sum(fit(*a)[0] ** 2)), (0, None, None)), (
        np.ones(30, "f"),
        *data(100, 50),
    )


def leaves(library):
    return l1_fit(library, network, [data(8, 8) for _ in range(12)]), (1.0, *data(100, 8))


def working_sets(library):
    x0, inputs = np.zeros(3000, "f"), (1.0, *data(300, 3000))
    if library.__name__ == "jaxopt":
        return l1_fit(library, squares, x0), inputs
    return (
        lambda w, A, b: library.minimize(library.losses.least_squares(A, b), x0, library.prox.l1(w)).x,
        inputs,
    )


def qp(library):
    def solve(c, Q, K, upper):
        if library.__name__ == "jaxopt":
            return library.BoxOSQP().run(None, (Q, c), K, (upper - np.inf, upper)).params.primal[0], 0
        solution = library.minimize(
            library.losses.quadratic(Q, c), 0 * c, library.prox.polyhedron(K, upper=upper)
        )
        return solution.x, solution.status

    return solve, (data(10, 1)[1], np.eye(10, dtype="f"), *data(15, 10))


def qp_layer(library):
    solve, (_, *shared) = qp(library)
    return jax.vmap(jax.grad(lambda *a: jnp.sum(solve(*a)[0] ** 2)), (0, None, None, None)), (
        data(30, 10)[0],
        *shared,
    )


CASES = {
    "lasso": ("A LASSO of 100 × 200, with a plain f", lasso),
    "short": ("The same with `max_steps=500`", lambda library: lasso(library, steps=500)),
    "gradients": ("`vmap(grad)` through an L1-logistic fit, for a batch of 30", gradients),
    "leaves": ("An L1 fit of a network with 24 small leaves", leaves),
    "working_sets": ("A loss with working sets", working_sets),
    "qp": ("A QP of 10 variables and 15 rows, beside `BoxOSQP`", qp),
    "qp_layer": ("`vmap(grad)` through it", qp_layer),
}


def kernels(compiled):
    """The fusions, products and library calls that are not themselves inside a fusion."""
    count, fused = 0, False
    for line in compiled.as_text().splitlines():
        if line.endswith("{"):
            fused = bool(re.match(r"%?(fused|wrapped)", line))
        count += not fused and bool(re.search(r" (fusion|dot|custom-call|sort)\(", line))
    return count


def child(case, package):
    function, args = CASES[case][1](__import__(package))
    jax.jit(lambda x: x + 1)(1.0)  # Starting the backend is neither's cost.
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*args).compile()
    print(time.perf_counter() - start, kernels(compiled))


def in_new_process(*arguments):
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output(
        [sys.executable, __file__, "--child", *arguments], env=settings, text=True
    )
    return tuple(map(float, output.split()))


def main():
    from harness import header, row

    header("Compiling (s)", "JAXopt", "Its kernels", "Ours", "Our kernels", "Ours / JAXopt")
    for case in sys.argv[1:] or CASES:
        runs = [(*in_new_process(case, "jaxopt"), *in_new_process(case, "rwapg_jax")) for _ in range(ROUNDS)]
        theirs, their_count, ours, count = map(statistics.median, zip(*runs, strict=True))
        row(
            CASES[case][0],
            f"{theirs:.2f}",
            int(their_count),
            f"{ours:.2f}",
            int(count),
            f"{ours / theirs:.1f}×",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    child(*sys.argv[2:]) if sys.argv[1:2] == ["--child"] else main()
