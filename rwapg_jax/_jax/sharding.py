"""Accept arrays on meshes with explicit axes, and the lanes of a `shard_map`."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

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


def on_any_mesh(function: Callable[P, R]) -> Callable[P, R]:
    """On a mesh with explicit axes JAX wants every product to name the sharding of its result. The solver
    leaves that to the compiler: it runs with the axes switched to automatic, and returns replicated results.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        sharded = [array for array in arrays.values() if any(jax.typeof(array).sharding.spec)]
        if not sharded:
            return function(*args, **kwargs)

        def rebuilt(arrays: dict[int, Any]) -> R:
            args, kwargs = jax.tree.unflatten(
                structure, [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
            return function(*args, **kwargs)

        first: Any = sharded[0]
        mesh = (jax.typeof(first) if isinstance(first, jax.core.Tracer) else first).sharding.mesh
        return jax.sharding.auto_axes(rebuilt, out_sharding=NamedSharding(mesh, PartitionSpec()))(arrays)

    return wrapper
