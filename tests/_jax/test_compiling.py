"""A solve inside what surrounds it: signals, local precision, export, and JAX's coming defaults."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, TESTS

import rwapg_jax as rw

# A few above the counts on JAX 0.10, and on later versions.
MOST_KERNELS = {"lasso": 294, "short": 216, "qp": 462}
INTERRUPTED = """
import signal, threading, time, jax.numpy as jnp, numpy as np, rwapg_jax as rw
signal.signal(signal.SIGINT, signal.default_int_handler)
z = np.random.default_rng(0).normal(size=100_000)
def solve(steps):
    return rw.minimize(lambda x: jnp.sum(jnp.diff(x) ** 2), z, method=rw.ista(), tol=0, max_steps=steps)
solve(1)
threading.Timer(1, signal.raise_signal, [signal.SIGINT]).start()
try:
    solve(10**9)
except KeyboardInterrupt:
    assert solve(3).steps == 3
    print("stopped")
"""
COMING_DEFAULTS = """
import jax, jax.numpy as jnp, rwapg_jax as rw
from support import compilations
h = jax.custom_vjp(lambda x: jnp.cosh(x))
h.defvjp(lambda x: (jnp.cosh(x), x), lambda x, g: (g * jnp.sinh(x),))
assert abs(rw.minimize(lambda x: h(x - 1), 0.0).x - 1) < 1e-4
def solve():
    return rw.minimize(lambda x: jax.nn.softplus(x) + jax.nn.relu(x) ** 2 + jax.checkpoint(jnp.square)(x),
    0.0)
solve()
with compilations() as names:
    assert solve().converged
print(len(names))
"""


def output(code, **environment):
    options = {"cwd": TESTS, "env": os.environ | environment, "timeout": 300}
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def test_ctrl_c_ends_a_solve_that_would_take_days():
    assert output(INTERRUPTED) == "stopped"


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="these flags came with JAX 0.12")
def test_under_the_coming_rules_for_custom_derivatives():
    assert output(COMING_DEFAULTS, JAX_CUSTOM_VJP3="1", JAX_CUSTOM_JVP3="1", JAX_REMAT3="1") == "0"


def test_an_f_that_turns_on_float64_inside():
    def f(x, a):
        with jax.enable_x64(True):
            return jnp.sum((x.astype(jnp.float64) * a - 1) ** 2).astype(jnp.float32)

    with jax.enable_x64(False):
        assert_allclose(rw.minimize(f, jnp.zeros(2), args=(2.0,)).x, 0.5, rtol=1e-5)


def test_a_solution_can_be_exported_and_serialised():
    solve = jax.jit(lambda y: rw.minimize(lambda x: jnp.sum((x - y) ** 2), 0 * y, rw.prox.l1(1.0)))
    solution = jax.export.deserialize(jax.export.export(solve)(np.ones(2)).serialize()).call(np.ones(2))
    assert solution.converged and np.allclose(solution.x, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("case", MOST_KERNELS)
def test_the_count_of_kernels_does_not_creep_up(case):
    """As users compile it, so not with this suite's flags."""
    script = str(ROOT / "benchmarks" / "compilation.py")
    code = f"import runpy; runpy.run_path({script!r})['child']({case!r}, 'rwapg_jax')"
    count = int(output(code, XLA_FLAGS="", JAX_DISABLE_MOST_OPTIMIZATIONS="0").split()[1])
    assert count <= MOST_KERNELS[case]
