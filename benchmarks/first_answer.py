"""The time from after `import jax` to the first answer, in new processes with no compilation cache; and the
cost of a small solve that is repeated outside `jit`.

python benchmarks/first_answer.py
"""

import compileall
import importlib.util
import os
import statistics
import subprocess
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

ROUNDS = 5
ACCURACY = 1e-5  # in float32


def squares(x, A, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def with_jaxopt(A, b, weight):
    import jaxopt

    solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso, tol=1e-3 * weight)
    return solver.run(np.zeros(A.shape[1], A.dtype), weight, A, b).params


def with_plain_f(A, b, weight):
    import rwapg_jax as rw

    return rw.minimize(squares, np.zeros(A.shape[1], A.dtype), rw.prox.l1(weight), args=(A, b)).x


def with_loss(A, b, weight):
    import rwapg_jax as rw

    loss = rw.losses.least_squares(A, b)
    return rw.minimize(loss, loss.zeros(), rw.prox.l1(weight)).x


WAYS = {
    "JAXopt": with_jaxopt,
    "Ours, plain f": with_plain_f,
    "Ours, loss": with_loss,
    "JAXopt under jit": jax.jit(with_jaxopt, static_argnums=2),
    "Ours, plain f under jit": jax.jit(with_plain_f),
    "Ours, loss under jit": jax.jit(with_loss),
}


def lasso(m, n):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n))
    b = A[:, :20] @ rng.normal(size=20) + rng.normal(size=m)
    return A.astype("float32"), b.astype("float32"), float(0.1 * np.abs(A.T @ b).max())


def child(name):
    A, b, weight = lasso(300, 3000)
    start = time.perf_counter()
    x = np.asarray(WAYS[name](A, b, weight), float)
    print(time.perf_counter() - start, np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum())


def in_new_process(name):
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, __file__, name], env=settings, text=True)
    return tuple(map(float, output.split()))


def main():
    from harness import header, milliseconds, row, seconds

    # An installed package has its bytecode, and a checkout may not.
    compileall.compile_dir(importlib.util.find_spec("rwapg_jax").submodule_search_locations[0], quiet=1)
    rounds = [{name: in_new_process(name) for name in WAYS} for _ in range(ROUNDS)]
    values = [value for results in rounds for _, value in results.values()]
    assert max(values) <= min(values) * (1 + ACCURACY)
    header("Way (ms)", "First answer", "Over JAXopt's", "Repeated, 30 × 50")
    small = lasso(30, 50)
    for name, way in WAYS.items():
        peer = "JAXopt under jit" if "jit" in name else "JAXopt"
        elapsed = statistics.median(results[name][0] for results in rounds)
        ratio = statistics.median(results[name][0] / results[peer][0] for results in rounds)
        row(name, milliseconds(elapsed), f"{ratio:.2f}×", milliseconds(seconds(lambda way=way: way(*small))))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    child(sys.argv[1]) if len(sys.argv) > 1 else main()
