"""Calls to NumPy code from inside a program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from .sharding import varying, varying_axes
from .tree import Tree


def has_host() -> bool:
    """Whether a program can call the host. JAX needs its CPU backend for that, which `JAX_PLATFORMS` may
    leave out."""
    platforms = jax.config.values["jax_platforms"]
    return not platforms or "cpu" in platforms.split(",")


def _in_place(function: Callable[..., Tree], _: Any, outputs: Tree, *inputs: Tree) -> None:
    results = function(*jax.tree.map(np.asarray, inputs))
    jax.tree.map(lambda output, result: np.copyto(np.asarray(output), result), outputs, results)


def by_copies(function: Callable[..., Tree], kinds: Tree, *inputs: Tree) -> Tree:
    """`jax.pure_callback`, with every array sent as bytes. The callback runs on a thread that the caller's
    `jax.enable_x64` does not reach, where JAX would round float64."""
    given = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), inputs)

    def as_bytes(array: Array) -> Array:
        return lax.bitcast_convert_type(array, np.uint8)

    def call(*sent: Tree) -> Tree:
        results = function(*jax.tree.map(lambda v, k: np.asarray(v).view(k.dtype)[..., 0], sent, given))
        return jax.tree.map(lambda v, k: np.asarray(v, k.dtype)[..., None].view(np.uint8), results, kinds)

    returned = jax.tree.map(lambda k: jax.ShapeDtypeStruct((*k.shape, k.dtype.itemsize), np.uint8), kinds)
    results = jax.pure_callback(call, returned, *jax.tree.map(as_bytes, inputs), vmap_method="sequential")
    return jax.tree.map(lambda v, k: lax.bitcast_convert_type(v, k.dtype), results, kinds)


def on_host(function: Callable[..., Tree], kinds: Tree, *inputs: Tree) -> Tree:
    """Call a function of arrays of numbers, one batch member at a time under `vmap`. It must keep no
    reference to its inputs, since on a CPU they are XLA's own buffers."""
    directly = buffer_callback(functools.partial(_in_place, function), kinds, vmap_method="sequential")
    copied = functools.partial(by_copies, function, kinds)
    return varying(lax.platform_dependent(*inputs, cpu=directly, default=copied), varying_axes(inputs))
