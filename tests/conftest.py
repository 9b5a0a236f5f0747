import gc
import os

import jax
import matplotlib
import numpy as np
import pytest

# The tests compile far more than they compute. RWAPG_OPTIMISED=1 runs the code that users get; CI does both.
if not os.environ.get("RWAPG_OPTIMISED"):
    jax.config.update("jax_disable_most_optimizations", True)
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):  # Later versions lack this option.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags)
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
