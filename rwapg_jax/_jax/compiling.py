"""Compile each distinct program once, and soon."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .devices import on_cpu
from .precision import full_precision
from .tree import Tree

CACHE_SIZE = 64  # A solve outside jit has two to six programs, of up to 20 MB each.

# XLA's CPU backend spends most of a first solve on generating code. These options shorten that: the first
# at no cost in run time, the second for code that runs a few times on short vectors.
_PLAIN_EMITTERS = ("xla_cpu_use_fusion_emitters", False)
_UNOPTIMISED = ("xla_backend_optimization_level", 0)

_ahead: weakref.WeakKeyDictionary[Any, threading.Thread] = weakref.WeakKeyDictionary()


def is_eager() -> bool:
    """Whether this code runs under no JAX transformation, so that a result can be looked at."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now == get_opaque_trace_state())


@functools.lru_cache(maxsize=CACHE_SIZE)
def _jitted(
    function: Callable[..., Tree], structure: Any, static: Any, options: Any, shapes: Any
) -> Callable[..., Tree]:
    """`shapes` only parts the entries, for `jit` itself would keep a program for every shape that it has
    seen."""

    def solver(*leaves: Any) -> Tree:
        return function(*jax.tree.unflatten(structure, leaves), **dict(static))

    return jax.jit(solver, compiler_options=dict(options) or None)


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """The solver mixes counts with floats, and reads its status on the host, whatever the user allows their
    own code. It also serves as a decorator."""
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield


@contextlib.contextmanager
def _unchecked() -> Iterator[None]:
    """NaN and inf are ordinary values in a solver's guarded branches, and are reported through its status."""
    with jax.debug_nans(False), jax.debug_infs(False), own_rules():
        yield


def _program(
    function: Callable[..., Tree], inputs: Tree, unoptimised: bool, static: Any
) -> tuple[Any, list[Any]]:
    leaves, structure = jax.tree.flatten(inputs)
    own_program = is_eager() and on_cpu()
    options = filter(_is_known, [_PLAIN_EMITTERS, *[_UNOPTIMISED] * unoptimised] if own_program else [])
    return _jitted(
        function, structure, tuple(static.items()), tuple(options), tuple(map(np.shape, leaves))
    ), leaves


def call_compiled(
    function: Callable[..., Tree],
    *inputs: Tree,
    unoptimised: bool = False,
    precise: bool = True,
    **static: Hashable,
) -> Tree:
    """`jit(function)(*inputs, **static)`, keeping only the most recently used programs.

    Args:
        unoptimised: whether the call does so little work that optimising it would cost more than it saves.
        precise: whether to trace it under `full_precision`.
    """
    jitted, leaves = _program(function, inputs, unoptimised, static)
    if (compiling := _ahead.get(jitted)) is not None:
        compiling.join()
    with _unchecked(), full_precision() if precise else contextlib.nullcontext():
        return jitted(*leaves)


def compile_ahead(
    function: Callable[..., Tree], *inputs: Tree, unoptimised: bool = False, **static: Hashable
) -> bool:
    """Start on what `call_compiled` will need, so that XLA works while Python traces the next program.
    Returns whether there was anything to start."""
    jitted, leaves = _program(function, inputs, unoptimised, static)
    if jitted in _ahead or jax.config.values["jax_disable_jit"]:
        return False
    with _unchecked(), full_precision():
        lowered, wide = jitted.lower(*leaves), jax.config.values["jax_enable_x64"]
        precision, device = (
            jax.config.values[f"jax_default_{name}"] for name in ("matmul_precision", "device")
        )

    def compile_() -> None:
        # JAX files the result under the thread's settings. An error is left for the call itself to raise.
        with jax.default_matmul_precision(precision), _unchecked(), jax.enable_x64(wide):
            with jax.default_device(device), contextlib.suppress(Exception):
                lowered.compile()

    thread = threading.Thread(target=compile_)
    thread.start()
    _ahead[jitted] = thread
    return True


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """Options come and go between versions of XLA, so each is tried once on an empty program."""
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
