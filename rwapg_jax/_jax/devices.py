"""Where a solve runs. The route follows the data, and not the devices that the machine has."""

import contextlib
from typing import Any

import jax


def on_cpu() -> bool:
    """Whether new arrays go to a CPU, as they do under `jax.default_device` on any machine."""
    return _platform() == "cpu"


def _platform() -> str:
    device = jax.config.values["jax_default_device"]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def beside(arrays: Any) -> contextlib.AbstractContextManager[Any]:
    """Make the default device that of the arrays, if they are committed to one of another kind."""
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            device: Any = next(iter(leaf.sharding.addressable_devices))
            if device.platform != _platform():
                return jax.default_device(device)
    return contextlib.nullcontext()


def is_spread(values: Any) -> bool:
    """Whether any of the arrays lies on a mesh of several devices. One shard of a `shard_map` does not."""
    meshes = (
        jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array)
    )
    return any(
        size > 1 and name not in mesh.manual_axes for mesh in meshes for name, size in mesh.shape.items()
    )


def on_one_cpu(values: Any) -> bool:
    """One CPU gains little from taking a whole batch at once."""
    return on_cpu() and not is_spread(values)
