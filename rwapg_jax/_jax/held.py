"""Leaves of x that are carried along but not optimised: random keys and their counters."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .struct import unwrap
from .tree import Tree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Held:
    """Marks the place of a leaf that was set aside."""

    index: int


def _has_type(leaf: Any, kind: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and jax.dtypes.issubdtype(leaf.dtype, kind)


def set_aside(x: Tree) -> tuple[Tree, tuple[Array, ...]]:
    """x without its keys, and those. Beside a typed key, a uint32 leaf is its counter, as in Flax NNX; beside
    floats, a pair of uint32 is an untyped key."""
    leaves = jax.tree.leaves(x)
    has_keys, has_floats = (
        any(_has_type(v, kind) for v in leaves) for kind in (jax.dtypes.prng_key, jnp.inexact)
    )
    held: list[Array] = []

    def mark(leaf: Any) -> Any:
        is_bits = _has_type(leaf, np.uint32) and (has_keys or (has_floats and leaf.shape == (2,)))
        if not (is_bits or _has_type(leaf, jax.dtypes.prng_key)):
            return leaf
        held.append(leaf)
        return Held(len(held) - 1)

    marked = jax.tree.map(mark, x)
    return marked if held else x, tuple(held)


def restore(x: Tree, held: tuple[Array, ...]) -> Tree:
    """x as the user gave it, with its keys and its function leaves."""

    def is_held(node: Any) -> bool:
        return isinstance(node, Held)

    if held:
        x = jax.tree.map(lambda node: held[node.index] if is_held(node) else node, x, is_leaf=is_held)
    return unwrap(x)
