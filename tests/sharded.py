"""Run by test_sharding.py, in processes of its own: `sharded.py` or `sharded.py ADDRESS RANK`."""

import re
import sys

import jax
import numpy as np
import optax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

jax.config.update("jax_enable_x64", True)
distributed = len(sys.argv) > 1
if distributed:
    address = sys.argv[1]
    jax.distributed.initialize(
        address, 2, int(sys.argv[2]), coordinator_bind_address=address, initialization_timeout=90
    )
else:
    jax.config.update("jax_num_cpu_devices", 4)

import rwapg_jax as rw  # noqa: E402

rng = np.random.default_rng(0)
A, b = rng.normal(size=(44, 450)), rng.normal(size=44)


def solve(A, b, weight):
    return rw.minimize(rw.losses.least_squares(A, b), np.zeros(450), rw.prox.l1(weight)).x


def split(array, kind):
    sharding = NamedSharding(
        jax.make_mesh((jax.device_count(),), ("devices",), (kind,)), PartitionSpec("devices")
    )
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


expected = np.asarray(solve(A, b, 3.0))
assert jax.device_count() == (2 if distributed else 4) and np.count_nonzero(expected) > 5
for kind in [AxisType.Auto] if distributed else [AxisType.Auto, AxisType.Explicit]:
    rows = split(A, kind), split(b, kind)
    compiled = jax.jit(solve).lower(*rows, 3.0).compile()
    assert_allclose(compiled(*rows, 3.0).addressable_data(0), expected, atol=1e-10)
    text = compiled.as_text()
    assert "all-reduce" in text and not re.search(r"all-gather|all-to-all|f64\[44,450\]", text)

if not distributed:
    weights = np.array([3.0, 5.0, 7.0, 9.0])
    lanes = jax.jit(jax.vmap(solve, (None, None, 0)))(A, b, split(weights, AxisType.Auto))
    assert len(lanes.sharding.device_set) == 4
    assert_allclose(lanes, [solve(A, b, weight) for weight in weights], atol=1e-10)

    def plain(A, b, weight):
        return rw.minimize(lambda x: ((A @ x - b) ** 2).sum() / 2, np.zeros(450), rw.prox.l1(weight)).x

    def with_slope(solver):
        return lambda weight: jax.jvp(lambda weight: solver(A, b, weight), (weight,), (1 + 0 * weight,))

    def fused(weight):
        return rw.minimize(
            lambda x: ((x - b) ** 2).sum(), 0 * b, rw.prox.compose(rw.prox.l1(weight), jax.numpy.diff)
        ).x

    mesh, spec = jax.make_mesh((4,), ("devices",), (AxisType.Auto,)), PartitionSpec("devices")
    for lane in (with_slope(solve), with_slope(plain), fused):
        mapped = jax.shard_map(jax.vmap(lane), mesh=mesh, in_specs=spec, out_specs=spec)
        assert_allclose(jax.jit(mapped)(weights), jax.jit(jax.vmap(lane))(weights), atol=1e-6)
    explicit = jax.make_mesh((4,), ("devices",))
    wide, target = split(A[:, :8], AxisType.Explicit), split(b, AxisType.Explicit)
    g, x0 = rw.prox.l1(3.0), np.zeros(8)
    best = rw.minimize(rw.losses.least_squares(A[:, :8], b), x0, g).x

    def stepped(problem):
        state, step = rw.adaptive_rwapg()(problem, x0)
        for _ in range(100):
            # Simulated devices share threads, and can deadlock if programs queue up.
            state, _ = step(jax.block_until_ready(state))
        return state.x

    assert_allclose(stepped(rw.Problem(rw.losses.least_squares(wide, target), g)), best, atol=1e-6)

    def closes_over(x, b):
        return ((wide @ x - b) ** 2).sum() / 2

    def maps(x, b):
        def part(x, A, b):
            return jax.lax.psum(((A @ x - b) ** 2).sum() / 2, "devices")

        whole = PartitionSpec()
        return jax.shard_map(part, mesh=explicit, in_specs=(whole, spec, spec), out_specs=whole)(x, wide, b)

    with jax.set_mesh(explicit):
        for f in (closes_over, maps):
            assert_allclose(rw.minimize(f, x0, g, args=(target,)).x, best, atol=1e-9)
        assert_allclose(stepped(rw.Problem(closes_over, g, (target,))), best, atol=1e-9)
        for optimiser in (
            rw.as_optax(rw.fista(1.0), rw.prox.l1(0.5)),
            rw.proximal(optax.sgd(0.5), rw.prox.l1(0.5)),
        ):
            params = 0 * target
            state, update = optimiser.init(params), jax.jit(optimiser.update)
            for _ in range(300):
                updates, state = jax.block_until_ready(update(params - target, state, params))
                params = jax.block_until_ready(optax.apply_updates(params, updates))
            assert params.sharding.spec == spec
            assert_allclose(params, np.sign(b) * np.maximum(np.abs(b) - 0.5, 0), atol=1e-4)
print("agreed")
