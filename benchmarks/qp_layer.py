"""The value and gradient of a batch of QPs, beside qpax and Moreau. All run on their default settings."""

import itertools

import jax
import jax.numpy as jnp
import moreau.jax
import numpy as np
import qpax
from harness import compile_fresh, geometric_mean, header, milliseconds, row, seconds

import rwapg_jax as rw

# Lanes, variables, equalities and inequalities.
SIZES = [(256, 12, 2, 20), (256, 30, 5, 45), (128, 50, 10, 100), (64, 100, 20, 150)]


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


def by_moreau(n, equalities, inequalities):
    """It factorises on the host, always in float64."""
    m = equalities + inequalities
    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=inequalities)
    patterns = [part for rows in (n, m) for part in (n * np.arange(rows + 1), np.tile(np.arange(n), rows))]
    solver = moreau.jax.Solver(n, m, *patterns, cones)
    return lambda Q, q, A, b, G, h: solver.solve(Q.ravel(), jnp.r_[A, G].ravel(), q, jnp.r_[b, h]).x


def layer(solve):
    def loss(*data):
        x = solve(*data)
        return jnp.sum(x * data[1]), x

    return jax.vmap(jax.value_and_grad(loss, tuple(range(6)), has_aux=True))


def failures(result):
    return int(np.sum(~np.isfinite(sum(np.reshape(v, (len(v), -1)).sum(1) for v in jax.tree.leaves(result)))))


def batch(lanes, size, raw):
    rng = np.random.default_rng(0)
    return [
        jnp.asarray(np.stack(v)) for v in zip(*(draw(rng, *size, raw) for _ in range(lanes)), strict=True)
    ]


def main():
    header(
        "Batch × variables",
        "Type",
        "Ours (ms)",
        "qpax / ours",
        "Moreau / ours",
        "Compiling, ours / qpax",
        "Failures: ours, qpax, Moreau",
    )
    ratios = []
    for bits, (lanes, *size) in itertools.product((32, 64), SIZES):
        with jax.enable_x64(bits == 64):
            data, raw = batch(lanes, size, 0), batch(lanes, size, 2)
            programs, compiled = zip(
                *(compile_fresh(layer(f), *data) for f in (ours, qpax.solve_qp_primal)), strict=True
            )
            times = [seconds(lambda p=p, data=data: p(*data)) for p in programs]
            failed = [failures(p(*data)) + failures(p(*raw)) for p in programs]
        data, raw = batch(lanes, size, 0), batch(lanes, size, 2)
        theirs = jax.jit(layer(by_moreau(*size)))
        times.append(seconds(lambda theirs=theirs, data=data: theirs(*data)))
        failed.append(failures(theirs(*data)) + failures(theirs(*raw)))
        ratios.append([times[1] / times[0], times[2] / times[0], compiled[0] / compiled[1]])
        row(
            f"{lanes} × {size[0]}",
            f"float{bits}",
            milliseconds(times[0]),
            *(f"{r:.1f}×" for r in ratios[-1]),
            ", ".join(map(str, failed)),
        )
    row("Geometric mean", "", "", *(f"{geometric_mean(r):.1f}×" for r in zip(*ratios, strict=True)), "")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
