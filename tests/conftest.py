import os

import jax
import matplotlib
import numpy as np
import pytest

# The tests compile far more than they compute. RWAPG_OPTIMISED=1 runs the code that users get; CI does both.
jax.config.update("jax_disable_most_optimizations", not os.environ.get("RWAPG_OPTIMISED"))
if not os.environ.get("RWAPG_OPTIMISED") and jax.__version_info__ < (
    0,
    11,
):  # Later versions lack the option.
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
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
