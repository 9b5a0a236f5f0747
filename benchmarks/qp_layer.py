"""The value and gradient of a batch of QPs, beside qpax. Both run on their default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import qpax
from harness import compile_fresh, geometric_mean, header, milliseconds, row, seconds

import rwapg_jax as rw

# Lanes, variables, equalities and inequalities.
SIZES = [(256, 10, 2, 20), (256, 30, 5, 45), (128, 50, 10, 100), (64, 100, 20, 150)]


def draw(rng, n, equalities, inequalities, raw):
    B, inside = rng.normal(size=(n, n)), rng.normal(size=n)
    A, G = rng.normal(size=(equalities, n)), rng.normal(size=(inequalities, n))
    Q, q = B @ B.T / n + 0.1 * np.eye(n), rng.normal(size=n)
    unit = 10 ** rng.uniform(-raw, raw, n)
    h = G @ inside + rng.uniform(size=inequalities)
    return unit[:, None] * Q * unit, q * unit, A * unit, A @ inside, G * unit, h


def ours(Q, q, A, b, G, h):
    g = rw.prox.polyhedron(jnp.r_[A, G], jnp.r_[b, jnp.full_like(h, -jnp.inf)], jnp.r_[b, h])
    return rw.minimize(rw.losses.quadratic(Q, q), jnp.zeros_like(q), g).x


def layer(solve):
    def loss(*data):
        x = solve(*data)
        return jnp.sum(x * data[1]), x

    return jax.vmap(jax.value_and_grad(loss, tuple(range(6)), has_aux=True))


def failures(result):
    return int(np.sum(~np.isfinite(sum(np.reshape(v, (len(v), -1)).sum(1) for v in jax.tree.leaves(result)))))


def main():
    header(
        "Batch × variables",
        "Type",
        "qpax (ms)",
        "Ours",
        "qpax / ours",
        "Compiling, ours / qpax",
        "Failed lanes: qpax, ours",
        "In raw units",
    )
    speeds, compiling = [], []
    for bits in 32, 64:
        for lanes, *size in SIZES:
            with jax.enable_x64(bits == 64):
                rng = np.random.default_rng(0)
                data, raw = (
                    [
                        jnp.asarray(np.stack(v))
                        for v in zip(*(draw(rng, *size, raw) for _ in range(lanes)), strict=True)
                    ]
                    for raw in (0, 2)
                )
                programs, compiled = zip(
                    *(compile_fresh(layer(f), *data) for f in (qpax.solve_qp_primal, ours)), strict=True
                )
                times = [seconds(lambda p=p, data=data: p(*data)) for p in programs]
                failed = [", ".join(str(failures(p(*given))) for p in programs) for given in (data, raw)]
            speeds.append(times[0] / times[1])
            compiling.append(compiled[1] / compiled[0])
            row(
                f"{lanes} × {size[0]}",
                f"float{bits}",
                *map(milliseconds, times),
                f"{speeds[-1]:.2f}×",
                f"{compiling[-1]:.1f}×",
                *failed,
            )
    print(
        f"\nGeometric means: speed {geometric_mean(speeds):.2f}×, compiling {geometric_mean(compiling):.1f}×"
    )


if __name__ == "__main__":
    main()
