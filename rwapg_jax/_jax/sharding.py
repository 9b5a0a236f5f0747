"""Accept arrays on meshes with explicit axes.

On such a mesh JAX wants every product to name the sharding of its result. The solver leaves that to the
compiler, so it runs with the axes switched to automatic, and returns replicated results.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

P = ParamSpec("P")
R = TypeVar("R")


def on_any_mesh(function: Callable[P, R]) -> Callable[P, R]:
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
