"""Proximal operators at 1e5 and 1e6 entries, beside JAXopt's and PyProximal's.

python benchmarks/operators.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import pyproximal as pp
from harness import header, milliseconds, row, seconds
from jaxopt import projection as jp
from jaxopt import prox as jx

from rwapg_jax import prox


def cases(n, rng):
    """Name, ours, JAXopt's (function, hyperparameters) and PyProximal's. All state the same operator."""
    a, labels = jnp.asarray(rng.uniform(0.5, 1.5, n)), rng.integers(n // 10, size=n)
    rows, zeros, ones = jnp.asarray(rng.normal(size=(5, n))), jnp.zeros(n), jnp.ones(n)
    yield "l1", prox.l1(0.5), (jx.prox_lasso, 0.5), pp.L1(0.5)
    yield "l1, non-negative", prox.l1(0.5, nonnegative=True), (jx.prox_non_negative_lasso, 0.5), None
    yield "squared_l2", prox.squared_l2(0.5), (jx.prox_ridge, 0.5), pp.L2(sigma=0.5)
    yield "elastic_net", prox.elastic_net(0.5, 1.0), (jx.prox_elastic_net, (0.5, 2.0)), None
    yield "l2_norm", prox.l2_norm(5.0), (jx.prox_group_lasso, 5.0), pp.Euclidean(5.0)
    yield "nonnegative", prox.nonnegative(), (jp.projection_non_negative, None), pp.Box(0)
    yield "box", prox.box(-1, 1), (jp.projection_box, (-1.0, 1.0)), pp.Box(-1, 1)
    yield "linf_ball", prox.linf_ball(1), (jp.projection_linf_ball, 1.0), None
    yield "l2_ball", prox.l2_ball(5), (jp.projection_l2_ball, 5.0), pp.EuclideanBall(0, 5)
    yield "l1_ball", prox.l1_ball(100), (jp.projection_l1_ball, 100.0), pp.L1Ball(n, 100, xtol=1e-10)
    yield "simplex", prox.simplex(100), (jp.projection_simplex, 100.0), pp.Simplex(n, 100, xtol=1e-10)
    yield "hyperplane", prox.hyperplane(a, 1), (jp.projection_hyperplane, (a, 1.0)), None
    yield "halfspace", prox.halfspace(a, -n), (jp.projection_halfspace, (a, -1.0 * n)), None
    yield "affine, 5 rows", prox.affine(rows, ones[:5]), (jp.projection_affine_set, (rows, ones[:5])), None
    section = (zeros, ones, a, n / 4)
    yield "box_hyperplane", prox.box_hyperplane(*section), (jp.projection_box_section, section), None
    yield "huber", prox.huber(1, 1), None, None
    yield "scad", prox.scad(0.5), None, pp.SCAD(0.5)
    yield "k_sparse", prox.k_sparse(100), None, pp.L0Ball(100)
    yield "linf_norm", prox.linf_norm(100), None, None
    yield "group_l1", prox.group_l1(1, labels), None, None
    yield "slope", prox.slope(np.linspace(1, 0, n)), None, None
    yield "tv1d", prox.tv1d(1), None, None
    yield "monotone", prox.monotone(), None, None


def measure(x, g, jaxopt, pyproximal):
    ours, host = jax.jit(lambda g, x: g.prox(x, 1.0)), np.asarray(x)
    g = jax.device_put(g)
    calls = [lambda: ours(g, x), None, pyproximal and (lambda: pyproximal.prox(host, 1.0))]
    if jaxopt:
        theirs, hyperparams = jax.jit(jaxopt[0]), jax.device_put(jaxopt[1])
        calls[1] = lambda: theirs(x, hyperparams)
    for call in filter(None, calls[1:]):
        np.testing.assert_allclose(call(), calls[0](), atol=1e-3)
    # Interleaved, so that a busy moment of the machine does not fall on one side.
    return [
        min(times) if times[0] else None
        for times in zip(*([call and seconds(call, 0.1) for call in calls] for _ in range(3)), strict=True)
    ]


def main():
    jax.config.update("jax_enable_x64", True)
    rng, table = np.random.default_rng(0), {}
    for n in (10**5, 10**6):
        x = jnp.asarray(rng.normal(size=n))
        for name, *operators in cases(n, rng):
            table.setdefault(name, []).extend(measure(x, *operators))
    header(
        "Operator (ms)", *(f"{who}, {n}" for n in ("1e5", "1e6") for who in ("Ours", "JAXopt", "PyProximal"))
    )
    for name, times in table.items():
        row(name, *(milliseconds(elapsed) if elapsed else "" for elapsed in times))


if __name__ == "__main__":
    main()
