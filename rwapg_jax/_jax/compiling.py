"""Compile each distinct program once, and soon."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .tree import Tree

_CACHE_SIZE = 256  # A solve outside jit has about four programs.

# XLA's CPU backend spends most of a first solve on generating code. These options shorten that: the first
# at no cost in run time, the second for code that runs a few times on short vectors.
_PLAIN_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
_UNOPTIMISED = ("xla_backend_optimization_level", 0)


def is_eager() -> bool:
    """Whether this code runs under no JAX transformation, so that a result can be looked at."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == get_opaque_trace_state())


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _jitted(function: Callable[..., Tree], structure: Any, static: Any, options: Any) -> Callable[..., Tree]:
    def solver(*leaves: Any) -> Tree:
        return function(*jax.tree.unflatten(structure, leaves), **dict(static))

    return jax.jit(solver, compiler_options=dict(options) or None)


def call_compiled(
    function: Callable[..., Tree], *inputs: Tree, brief: bool = False, **static: Hashable
) -> Tree:
    """`jit(function)(*inputs, **static)`, keeping only the most recently used programs.

    Args:
        brief: whether the call does so little work that optimising it would cost more than it saves.
    """
    leaves, structure = jax.tree.flatten(inputs)
    wanted = (
        [_PLAIN_EMITTERS, *[_UNOPTIMISED] * brief] if is_eager() and jax.default_backend() == "cpu" else []
    )
    options = tuple(option for option in wanted if _is_known(option))
    # NaN and inf are ordinary values in a solver's guarded branches, and are reported through its status.
    with jax.debug_nans(False), jax.debug_infs(False):
        return _jitted(function, structure, tuple(static.items()), options)(*leaves)


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Options come and go between versions of XLA, so each is tried once on an empty program."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
