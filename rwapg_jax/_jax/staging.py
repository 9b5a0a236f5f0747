"""Turn users' Python functions into pytrees, and compile each distinct program once.

A staged function is a jaxpr, which is structure, and the arrays that the function closed over, which
are leaves. So closed-over data are neither baked into the compiled solver nor kept alive by it,
derivatives reach them, and a new closure that computes the same thing reuses the compiled solver.
"""

import collections
import contextlib
import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from .struct import Struct, is_concrete, is_data, is_opaque, static
from .tree import Tree

_CACHE_SIZE = 64


class _Program:
    """A jaxpr, equal to any other with the same equations. Nested jaxprs count by identity."""

    def __init__(self, jaxpr: Jaxpr, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        equations = tuple(
            (eqn.primitive, tuple(eqn.params.items()), *map(name, [*eqn.invars, *eqn.outvars]))
            for eqn in jaxpr.eqns
        )
        self._key: Hashable = (inputs, equations, tuple(map(name, jaxpr.outvars)), out_tree)
        try:
            self._hash = hash(self._key)
        except TypeError:
            self._key = object()
            self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


class Staged(Struct):
    """A function traced at fixed shapes and dtypes."""

    closure: list[Any]
    data: list[Any]
    program: _Program = static()

    def __call__(self, *inputs: Tree) -> Tree:
        out = jax.core.eval_jaxpr(self.program.jaxpr, self.closure, *self.data, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.program.out_tree, out)

    @property
    def output(self) -> Tree:
        """The shapes and dtypes of the result."""
        avals: list[Any] = [atom.aval for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(
            self.program.out_tree, [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals]
        )


def _captured(function: Any) -> list[Any]:
    """The floats and arrays that a callable reads directly. Rebinding one of them is a new problem."""
    seen = list(getattr(function, "__dict__", {}).values())
    if code := getattr(function, "__code__", None):
        seen += [function.__globals__.get(name) for name in code.co_names]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a cell not yet filled
                seen.append(cell.cell_contents)
    return [value for value in seen if isinstance(value, float | np.ndarray | jax.Array)]


class _Trace(NamedTuple):
    program: _Program
    closure: list[Any]
    captured: list[Any]
    watchers: list[Any] | None  # weak references that evict this trace; None if it may not be kept


_traces: collections.OrderedDict[Hashable, _Trace] = collections.OrderedDict()


def stage(call: Callable[..., Tree], owner: Tree, *inputs: Tree) -> Staged:
    """Stage `lambda *inputs: call(owner, *inputs)`. `owner` holds the user's functions and data."""
    nodes, structure = jax.tree.flatten((owner, inputs), is_leaf=is_opaque)
    data = [node for node in nodes if is_data(node)]
    others = [node.wrapped if is_opaque(node) else node for node in nodes if not is_data(node)]
    plain = str | bool | bytes
    key = (
        call,
        structure,
        tuple(jax.typeof(node) if is_data(node) else None for node in nodes),
        tuple(other if isinstance(other, plain) else id(other) for other in others),
        jax.config.values["jax_enable_x64"],
        jax.config.values["jax_default_matmul_precision"],
    )
    objects = [other for other in others if not isinstance(other, plain)]
    captured = [value for other in objects for value in _captured(other)]
    entry = _traces.pop(key, None)
    if entry is None or list(map(id, entry.captured)) != list(map(id, captured)):

        def flat(*values: Any) -> Tree:
            fresh = iter(values)
            held, given = jax.tree.unflatten(structure, [next(fresh) if is_data(n) else n for n in nodes])
            return call(held, *given)

        traced, out = jax.make_jaxpr(flat, return_shape=True)(*data)
        watchers = _watch(objects, key) if is_concrete((traced.consts, captured)) else None
        entry = _Trace(
            _Program(traced.jaxpr, jax.tree.structure(out)), list(traced.consts), captured, watchers
        )
    if entry.watchers is not None:
        _traces[key] = entry
        if len(_traces) > _CACHE_SIZE:
            _traces.popitem(last=False)
    return Staged(entry.closure, data[: len(data) - len(jax.tree.leaves(inputs))], entry.program)


def _watch(objects: list[Any], key: Hashable) -> list[Any] | None:
    """Drop a trace when any object that it names by id dies. `None` if that cannot be arranged."""
    evict = _traces.pop
    try:
        return [weakref.ref(item, lambda _: evict(key, None)) for item in objects]
    except TypeError:
        return None


@functools.lru_cache(maxsize=_CACHE_SIZE)
def _compiled(function: Callable[..., Tree], structure: Any, options: tuple[Any, ...]) -> Callable[..., Tree]:
    def solver(*leaves: Any) -> Tree:
        return function(*jax.tree.unflatten(structure, leaves), **dict(options))

    return jax.jit(solver)


def call_compiled(function: Callable[..., Tree], *inputs: Tree, **options: Hashable) -> Tree:
    """`jit(function)(*inputs)` with static options, keeping only the most recently used programs."""
    leaves, structure = jax.tree.flatten(inputs)
    return _compiled(function, structure, tuple(options.items()))(*leaves)
