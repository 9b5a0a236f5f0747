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

    return lax.fori_loop(0, steps, step, (x0, x0, jnp.ones((), x0.real.dtype)))[0]


def fista_with_history(f, g, prox, x0, L, steps):
    """The same with F after each step. Here `prox(v, step)` takes its step."""

    def step(carry, _):
        x, y, t = carry
        new, later = prox(y - jax.grad(f)(y) / L, 1 / L), (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        return (new, new + (t - 1) / later * (new - x), later), f(new) + g(new)

    (x, _, _), values = lax.scan(step, (x0, x0, jnp.ones((), x0.dtype)), length=steps)
    return x, values


def free_rwapg_with_history(f, g, prox, x0, steps):
    """Li and Wang's Algorithm 1, with F after each step."""

    def step(carry, _):
        x, y, (f_y, grad), L, mu, alpha = carry

        def trial(L):
            new = prox(y - grad / L, 1 / L)
            return L, new, f(new)

        def is_too_long(found):
            L, new, value = found
            return value - f_y - grad @ (new - y) > L / 2 * (new - y) @ (new - y) + 1e-14 * jnp.abs(f_y)

        L, new, value = lax.while_loop(is_too_long, lambda found: trial(2 * found[0]), trial(L))
        later = (mu / L - alpha**2 + jnp.sqrt((mu / L - alpha**2) ** 2 + 4 * alpha**2)) / 2
        ahead = new + alpha * (1 - alpha) / (alpha**2 + later) * (new - x)
        at, s = jax.value_and_grad(f)(ahead), ahead - y
        mu = jnp.clip((at[0] - f_y - grad @ s) / (s @ s + 1e-300) + mu / 2, 0, L / 2)
        return (new, ahead, at, L, mu, later), value + g(new)

    one = jnp.ones((), x0.dtype)
    (x, *_), values = lax.scan(step, (x0, x0, jax.value_and_grad(f)(x0), one, one / 2, one), length=steps)
    return x, values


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
