"""The loops that a user would write without a library, as baselines."""

import jax
import jax.numpy as jnp
from jax import lax


def soft_threshold(v, threshold):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold, 0)


def fista(gradient, prox, x0, L, steps):
    """Beck and Teboulle's, with `prox` for the step 1 / L. A Python integer as `steps` allows `grad`."""

    def step(_, carry):
        x, y, t = carry
        new, later = prox(y - gradient(y) / L), (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return new, jax.tree.map(lambda a, b: a + (t - 1) / later * (a - b), new, x), later

    return lax.fori_loop(0, steps, step, (x0, x0, jnp.ones((), x0.dtype)))[0]


def admm(c, Q, K, upper, steps, rho=0.1):
    """For x'Qx / 2 + c'x with Kx <= upper."""
    inverse = jnp.linalg.inv(Q + rho * K.T @ K)
    shift, response = inverse @ c, rho * inverse @ K.T

    def step(_, carry):
        _, z, u = carry
        x = response @ (z - u) - shift
        ahead = K @ x + u
        return x, jnp.minimum(ahead, upper), jnp.maximum(ahead - upper, 0)

    return lax.fori_loop(0, steps, step, (0 * c, 0 * upper, 0 * upper))[0]
