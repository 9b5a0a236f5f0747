"""A training loop on f = ||p - target||^2 / 2."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

TARGET = np.array([3, -2, 0.05], np.float32)


def towards(target):
    return lambda p, k: jax.tree.map(lambda leaf: (leaf - target).astype(leaf.dtype), p)


def train(optimiser, params, steps, grad=None, state=None):
    """The last parameters and state, and the parameters after each step."""

    def step(carry, k):
        params, state = carry
        updates, state = optimiser.update((grad or towards(TARGET))(params, k), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    state = optimiser.init(params) if state is None else state
    (params, state), path = jax.lax.scan(step, (params, state), jnp.arange(steps))
    return params, state, path
