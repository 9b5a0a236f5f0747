"""Accept arrays on meshes with explicit axes, and the shards of a `shard_map`."""

import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from .compiling import own_rules
from .devices import beside

P = ParamSpec("P")
R = TypeVar("R")


def _axes_of(kind: Any) -> frozenset[Hashable]:
    return kind.manual_axis_type.varying


def varying_axes(values: Any) -> frozenset[Hashable]:
    """The axes of a `shard_map` over which any of the arrays, or types of arrays, differs."""
    leaves = jax.tree.leaves(values)
    kinds = [jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return frozenset().union(*(_axes_of(kind) for kind in kinds if isinstance(kind, jax.core.ShapedArray)))


def varying(values: R, axes: frozenset[Hashable]) -> R:
    """The same values, typed as differing over these axes."""

    def cast(leaf: Any) -> Any:
        missing = axes - varying_axes(leaf)
        return jax.lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, values) if axes else values


def is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def _sharding(leaf: Any) -> NamedSharding:
    return (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding


def replicated(values: R) -> R:
    """The same values, whole on every device of an explicit mesh."""
    return jax.tree.map(
        lambda v: jax.reshard(v, NamedSharding(_sharding(v).mesh, PartitionSpec())) if is_explicit(v) else v,
        values,
    )


def sharded_like(values: R, model: R) -> R:
    if not any(map(is_explicit, jax.tree.leaves(model))):
        return values
    return jax.tree.map(lambda v, m: jax.reshard(v, _sharding(m)) if is_explicit(m) else v, values, model)


def on_any_mesh(function: Callable[P, R]) -> Callable[P, R]:
    """On a mesh with explicit axes JAX wants every product to name the sharding of its result. The solver
    leaves that to the compiler: it runs with the axes switched to automatic, and returns replicated results.

    An f that names the mesh, or closes over arrays on it, cannot run so. It is traced as it is, on a
    replicated x.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def rebuilt(arrays: dict[int, Any]) -> R:
            args, kwargs = jax.tree.unflatten(
                structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return function(*args, **kwargs)

        with own_rules(), beside(arrays):
            for first in list(filter(is_explicit, arrays.values()))[:1]:
                # JAX raises these for a clash of meshes. If the input is at fault, it is raised again below.
                with contextlib.suppress(ValueError, TypeError, NotImplementedError):
                    whole = NamedSharding(_sharding(first).mesh, PartitionSpec())
                    return jax.sharding.auto_axes(rebuilt, out_sharding=whole)(arrays)
            return function(*args, **kwargs)

    return wrapper
