"""Loops and branches as the solver needs them.

Each scalar that a loop carries becomes a kernel of its own in XLA, and on small problems launching and
compiling kernels is most of the cost. So `while_loop` packs them, and an algorithm keeps its named fields.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import tree
from .programs import opened
from .scalars import pack, unpack
from .sharding import varying, varying_axes
from .tree import Scalar

T = TypeVar("T")


class _Packing:
    """The way between a carry and a list of arrays, in which the scalars of each kind share one."""

    def __init__(self, carry: Any) -> None:
        self.structure: Any
        leaves, self.structure = jax.tree.flatten(carry)
        self.dtypes = [jnp.asarray(leaf).dtype for leaf in leaves]
        self.axes = varying_axes(leaves)
        self.groups: dict[np.dtype, list[int]] = {}
        for index, (leaf, dtype) in enumerate(zip(leaves, self.dtypes, strict=True)):
            if jnp.ndim(leaf) == 0 and (dtype in (bool, np.int32) or jnp.issubdtype(dtype, jnp.floating)):
                self.groups.setdefault(np.dtype(np.int32) if dtype == np.bool_ else dtype, []).append(index)
        packed = {index for group in self.groups.values() for index in group}
        self.loose = [index for index in range(len(leaves)) if index not in packed]

    def packed(self, carry: Any) -> list[Any]:
        leaves = self.structure.flatten_up_to(carry)
        scalars = [pack([leaves[index] for index in group], dtype) for dtype, group in self.groups.items()]
        return varying([*scalars, *(leaves[index] for index in self.loose)], self.axes)

    def unpacked(self, arrays: list[Any]) -> Any:
        leaves = dict(zip(self.loose, arrays[len(self.groups) :], strict=True))
        for group, array in zip(self.groups.values(), arrays, strict=False):
            for index, value in zip(group, unpack(array), strict=True):
                leaves[index] = value != 0 if self.dtypes[index] == np.bool_ else value
        return self.structure.unflatten([leaves[index] for index in range(len(leaves))])


def while_loop(going: Callable[[T], Scalar], body: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`. A scalar keeps the type that it starts with, and under `shard_map` the whole carry
    varies over any axis that a part of it does."""
    packing = _Packing(start)
    end = lax.while_loop(
        lambda arrays: going(packing.unpacked(arrays)),
        lambda arrays: packing.packed(body(packing.unpacked(arrays))),
        packing.packed(start),
    )
    return packing.unpacked(end)


def is_past(deadline: Scalar, steps: Array) -> Scalar:
    """For a deadline from `interrupts.py`, or `None`."""
    return deadline is not None and steps >= deadline


def pinned(values: T) -> T:
    """The same values. If one that is used changes with every turn of a loop, XLA must now take all to. It
    would otherwise move work on the others out of the loop, and do it even if the loop is skipped."""
    # Under `shard_map`, a barrier would make all of them vary alike.
    return values if varying_axes(values) else lax.optimization_barrier(values)


def computed_once(values: T) -> T:
    """The same scalars, from one kernel. XLA would otherwise copy the work on each into every kernel that
    reads it, or else give it a kernel of its own."""
    leaves, structure = jax.tree.flatten(values)
    dtypes = [jnp.asarray(leaf).dtype for leaf in leaves]
    packed = unpack(pinned(pack(leaves, jnp.result_type(*dtypes))))
    return jax.tree.unflatten(structure, [v.astype(dtype) for v, dtype in zip(packed, dtypes, strict=True)])


def in_place(function: Callable[[T], T], carry: T) -> T:
    """`function(carry)` as the body of a loop that may be skipped, with all of its work kept inside."""
    held = pinned(carry)
    return jax.tree.map(lambda old, given, new: old if new is given else new, carry, held, function(held))


def once_if(condition: Scalar, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds. It carries no derivative in reverse mode.

    It is a loop of no or one turn, because under `vmap` that is skipped when no batch member needs it, and a
    `cond` is not.
    """
    if isinstance(condition, bool):
        return compute() if condition else otherwise
    function, inputs = _without_closure(compute)

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        due, held = pinned((carry[0], inputs))
        return ~due, function(*held)

    return while_loop(lambda carry: carry[0], turn, (condition, otherwise))[1]


@jax.custom_batching.custom_vmap
def least_in_batch(count: Array) -> Array:
    """The same integer. Under `vmap` it is the least of all members', and so has no batch axis."""
    return count


least_in_batch.def_vmap(lambda size, batched, counts: (least_in_batch(jnp.min(counts)), False))


def where_needed(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, with derivatives. Under `vmap` it is skipped if no member needs it,
    whereas a `cond` would run it always, on a copy of its data for each member."""
    skipped = least_in_batch((~condition).astype(np.int32)) > 0
    axes = varying_axes((condition, otherwise))
    return lax.cond(
        skipped,
        lambda: varying(otherwise, axes),
        lambda: varying(tree.where(condition, compute(), otherwise), axes),
    )


@jax.custom_jvp
def with_derivative_of(value: T, source: T) -> T:
    """`source` is computed only under a derivative."""
    return value


with_derivative_of.defjvp(lambda primals, tangents: (with_derivative_of(*primals), tangents[1]))


def member_by_member(compute: Callable[[], T]) -> T:
    """`compute()`. Under `vmap` the batch members take their turns."""
    function, inputs = _without_closure(compute)
    return in_blocks(function, 1)(*inputs)


def _without_closure(compute: Callable[[], T]) -> tuple[Callable[..., T], list[Array]]:
    """A function of the arrays that `compute` closes over, and those arrays."""
    traced, result = jax.make_jaxpr(lambda: compute(), return_shape=True)()
    # A batching rule may outlive this trace, so the function must keep none of its tracers.
    jaxpr, structure = opened(traced), jax.tree.structure(result)

    def function(*inputs: Array) -> T:
        return jax.tree.unflatten(structure, jax.core.eval_jaxpr(jaxpr, [], *inputs))

    return function, list(traced.consts)


def scan_blocks(step: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any, most: int) -> Any:
    """The outputs of a `lax.scan` whose step takes and gives a block of at `most` so many rows. The last row
    is repeated to make the blocks equal."""
    length = len(jax.tree.leaves(inputs)[0])
    count = -(-length // most)
    size = -(-length // count)
    rows = np.minimum(np.arange(count * size), length - 1).reshape(count, size)
    blocks = jax.tree.map(
        lambda v: v[rows] if rows.size > length else v.reshape(*rows.shape, *v.shape[1:]), inputs
    )
    outputs = lax.scan(step, start, blocks)[1]
    return jax.tree.map(lambda v: v.reshape(rows.size, *v.shape[2:])[:length], outputs)


def in_blocks(function: Callable[..., T], most: int) -> Callable[..., T]:
    """The same function. Under `vmap` it takes at `most` so many batch members at a time."""
    if most == 1:
        return jax.custom_batching.sequential_vmap(function)
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def _(size: int, batched: Any, *inputs: Any) -> tuple[T, Any]:
        (leaves, structure), mapped = jax.tree.flatten(inputs), jax.tree.leaves(batched)

        def member(own: dict[int, Array]) -> T:
            return function(*jax.tree.unflatten(structure, [own.get(k, v) for k, v in enumerate(leaves)]))

        rows = {k: leaf for k, leaf in enumerate(leaves) if mapped[k]}
        block = jax.vmap(member)
        found = block(rows) if size <= most else scan_blocks(lambda _, v: (None, block(v)), None, rows, most)
        return found, jax.tree.map(lambda _: True, found)

    return batchable
