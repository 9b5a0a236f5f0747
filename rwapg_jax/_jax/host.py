"""Calls to NumPy code from inside a program."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .sharding import varying, varying_axes
from .tree import Tree


def _as_words(array: Any) -> Any:
    return array.view(np.uint32) if array.dtype == np.float64 else array


def _is_wide(kind: Any) -> bool:
    return kind.dtype == np.float64


def on_host(function: Callable[..., Tree], kinds: Tree, *inputs: Tree) -> Tree:
    """`jax.pure_callback` on vectors, lane by lane under `vmap`. float64 travels as pairs of 32-bit words:
    XLA's threads do not see a `jax.enable_x64` of the caller's, and would round it."""
    wide = jax.tree.map(_is_wide, inputs)

    def call(*inputs: Tree) -> Tree:
        arrays = jax.tree.map(
            lambda a, wide: np.asarray(a).view(np.float64 if wide else a.dtype), inputs, wide
        )
        return jax.tree.map(_as_words, function(*arrays))

    def in_words(kind: Any) -> Any:
        return jax.ShapeDtypeStruct((2 * kind.size,), np.uint32) if _is_wide(kind) else kind

    results = jax.pure_callback(
        call, jax.tree.map(in_words, kinds), *jax.tree.map(_as_words, inputs), vmap_method="sequential"
    )
    return varying(jax.tree.map(lambda a, kind: a.view(kind.dtype), results, kinds), varying_axes(inputs))
