"""What a GPU would run, forced or imitated on the CPU."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose
from support import Lasso, squares

import rwapg_jax as rw
from rwapg_jax import prox
from rwapg_jax._jax import devices, host, progress
from rwapg_jax._linalg.factors import _QuasiDefinite

P = Lasso()
CALLS = {
    "minimize": lambda A, g: rw.minimize(squares, P.x0, g, args=(A, P.b)).x,
    "trace": lambda A, g: rw.trace(squares, P.x0, g, args=(A, P.b), steps=5)[0].x,
    "path": lambda A, g: rw.path(squares, [2.0, 1.0], g, x0=P.x0, args=(A, P.b)).x,
}


@pytest.mark.parametrize(
    "name, g", [*((name, P.g) for name in CALLS), ("minimize", prox.polyhedron(np.eye(10), -1, 1))]
)
def test_every_product_of_a_solve_and_its_gradient_asks_a_gpu_for_full_precision(name, g):
    program = jax.jit(jax.grad(lambda A: jnp.sum(CALLS[name](A, g))))
    text = jax.export.export(program, platforms=["cuda"])(P.A).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def as_on_a_gpu(x, A, b):
    """Unless it is told otherwise, a GPU rounds the factors of a product to 10 bits."""
    if jax.config.jax_default_matmul_precision != "highest":
        A, x = (lax.reduce_precision(jnp.asarray(v), 8, 10) for v in (A, x))
    return squares(x, A, b)


def test_rounded_products_spoil_no_solve_and_no_layer():
    with jax.enable_x64(False):
        solution = rw.minimize(as_on_a_gpu, P.x0, P.g, args=P.args)
        layer = rw.iterate(as_on_a_gpu, P.x0, P.g, args=P.args, steps=100)
    assert solution.converged
    assert_allclose(solution.x, P.minimiser(), atol=1e-5)
    assert 1e-6 < np.abs(layer.x - P.minimiser()).max() and np.isclose(
        P.F(np.asarray(layer.x)), solution.value, rtol=1e-3
    )


def test_a_precision_that_the_user_has_set_stands():
    seen = []
    with jax.default_matmul_precision("tensorfloat32"):
        jax.eval_shape(
            lambda: rw.minimize(lambda x: seen.append(jax.config.jax_default_matmul_precision) or x @ x, P.x0)
        )
    assert set(seen) == {"tensorfloat32"}


def test_a_call_to_the_host_by_copies_keeps_float64_under_a_local_setting():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            v = jnp.array([1 + 2.0**-40, 3])
            found = jax.jit(lambda v: host.by_copies(np.negative, jax.ShapeDtypeStruct((2,), np.float64), v))(
                v
            )
            assert found.dtype == np.float64 and np.all(found == -v)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_a_zero_pivot_is_noticed_when_a_factor_is_updated():
    factor = _QuasiDefinite()
    factor.solver = None
    regular, singular = (
        scipy.sparse.csc_matrix(np.triu([[1.0, 1, 0], [1, d, 1], [0, 1, 1]])) for d in (3, 2)
    )
    assert factor._pivots(regular) is not None and factor._pivots(singular) is None


def test_folds_as_one_batch(monkeypatch, capsys):
    loss = rw.losses.least_squares(*P.args)
    one_by_one = rw.cross_validate(loss, folds=3)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "_LONG", 0)
    together = rw.cross_validate(loss, folds=3)
    jax.effects_barrier()
    assert_allclose(together.scores, one_by_one.scores, rtol=1e-7)
    assert "cross-validation" in capsys.readouterr().err


def by_a_rule(x, A):
    product = jax.custom_vjp(lambda x: A @ x)
    product.defvjp(lambda x: (A @ x, None), lambda _, u: (u @ A,))
    return product(x)


WRAPPED = {
    "checkpoint": jax.checkpoint(lambda x, A: A @ x),
    "cond": lambda x, A: lax.cond(x[0] < 1e9, lambda: A @ x, lambda: A @ -x),
    "custom_vjp": by_a_rule,
}


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="before that, the request costs a CPU nothing")
@pytest.mark.parametrize("name", WRAPPED)
def test_a_cpu_is_not_asked_for_full_precision_inside_any_wrapper(name):
    A = jnp.asarray(P.A)  # JAX does not let a rule close over an array that is being traced.

    def solve(x0):
        return rw.minimize(lambda x: jnp.sum((WRAPPED[name](x, A) - P.b) ** 2), x0, method=rw.fista()).x

    products = [line for line in jax.jit(solve).lower(P.x0).as_text().splitlines() if "dot_general" in line]
    of_f = [line for line in products if "20x10" in line]
    assert of_f and not any("HIGHEST" in line for line in of_f)


def test_the_route_follows_the_default_device_and_not_the_machine(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "device_count", lambda: 2)
    cpu = jax.devices("cpu")[0]
    assert not devices.on_cpu()
    for context in jax.default_device(cpu), devices.beside(jax.device_put(P.A, cpu)):
        with context:
            assert devices.on_one_cpu(jnp.asarray(P.A))
