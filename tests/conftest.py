import gc
import inspect
import os
import tempfile
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

# The tests compile far more than they compute, so by default XLA does not optimise. With RWAPG_OPTIMISED=1 it
# does, as it does for users. CI runs the tests marked `optimised` that way.
if not os.environ.get("RWAPG_OPTIMISED"):
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (
    0,
    11,
):  # A solve outside jit asks for these emitters too. Later versions lack them.
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(flags)

# One cache serves both workers, and the processes that tests start, for the length of the run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    cache = tempfile.TemporaryDirectory()
    os.environ |= {
        "JAX_COMPILATION_CACHE_DIR": cache.name,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
    }
    jax.config.update("jax_compilation_cache_dir", cache.name)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

gc.set_threshold(100_000, 50, 100)  # Traced programs are millions of objects, and few of them are garbage.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """float32 runs as users meet it: with JAX's 64-bit mode off."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def single_precision():
    with jax.enable_x64(False):
        yield


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    lines = (Path(__file__).parent / "quick.txt").read_text(encoding="utf-8").splitlines()
    quick = [line for line in lines if not line.startswith("#")]
    for item in items:
        if not any(line in item.nodeid for line in quick):
            item.add_marker(pytest.mark.slow)
        if depends_on_rounding(item):
            item.add_marker(pytest.mark.optimised)


def depends_on_rounding(item):
    """The trials, and the tests of the solvers and their certificates in float32."""
    if not any(part in item.nodeid for part in ("_certificates/", "_solvers/", "test_composed")):
        return False
    if "dtype" in item.fixturenames:
        return item.callspec.params["dtype"] is np.float32 or "test_trials" in item.nodeid
    return any(
        sign in inspect.getsource(item.function)
        for sign in ("float32", "enable_x64(False)", "single_precision")
    )
