"""Calls to NumPy code from inside a program."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

from .sharding import varying, varying_axes
from .tree import Tree


def _in_place(function: Callable[..., Tree], _: Any, outputs: Tree, *inputs: Tree) -> None:
    results = function(*jax.tree.map(np.asarray, inputs))
    jax.tree.map(lambda output, result: np.copyto(np.asarray(output), result), outputs, results)


def on_host(function: Callable[..., Tree], kinds: Tree, *inputs: Tree) -> Tree:
    """Call a pure function, lane by lane under `vmap`. It must keep no reference to its inputs.

    On a CPU it reads XLA's own buffers. `jax.pure_callback` would copy them, and round float64 where the
    caller's `jax.enable_x64` does not reach.
    """

    def by_copies(*inputs: Tree) -> Tree:
        def call(*arrays: Tree) -> Tree:
            return function(*jax.tree.map(np.asarray, arrays))

        return jax.pure_callback(call, kinds, *inputs, vmap_method="sequential")

    directly = buffer_callback(functools.partial(_in_place, function), kinds, vmap_method="sequential")
    return varying(jax.lax.platform_dependent(*inputs, cpu=directly, default=by_copies), varying_axes(inputs))
