"""Frozen dataclasses that are pytrees."""

import dataclasses
import pickle
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure: a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Struct:
    """Base class. Every subclass is a frozen dataclass whose fields are pytree children."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        shown = ", ".join(f"{field.name}={abbreviated(getattr(self, field.name))}" for field in fields)
        return f"{type(self).__name__}({shown})"


def exportable(*kinds: type) -> None:
    """Let `jax.export` serialise a function that takes or returns these structs and named tuples."""
    for kind in kinds:
        name = f"{kind.__module__}.{kind.__name__}"
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind, serialized_name=name, serialize_auxdata=pickle.dumps, deserialize_auxdata=pickle.loads
            )


def abbreviated(value: Any) -> str:
    """Show a small array by its entries, and a large or traced one by its type."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {abbreviated(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(abbreviated, value)) + ")"
    if not isinstance(value, jax.Array | np.ndarray | np.generic):
        return repr(value)
    if value.size > 8 or not is_concrete(value):
        return f"{value.dtype}{list(value.shape)}"
    return np.array2string(np.asarray(value), precision=6, separator=", ").replace("\n", "")


def is_concrete(tree: Any) -> bool:
    """Whether every leaf can be read by this process now."""
    return not any(
        isinstance(leaf, jax.core.Tracer)
        or (isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated))
        for leaf in jax.tree.leaves(tree)
    )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """A user's function or object, carried in a pytree as structure and compared by identity."""

    wrapped: Any

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.wrapped(*args, **kwargs)

    def __hash__(self) -> int:
        return id(self.wrapped)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and self.wrapped is other.wrapped

    def __repr__(self) -> str:
        return getattr(self.wrapped, "__name__", repr(self.wrapped))


def is_opaque(node: Any) -> bool:
    return isinstance(node, Opaque)


def is_data(leaf: Any) -> bool:
    """Whether a leaf is traced. Python booleans are flags, and stay static."""
    kinds = jax.Array | np.ndarray | np.generic | int | float | complex
    return isinstance(leaf, kinds) and not isinstance(leaf, bool)


def wrap(tree: Any) -> Any:
    """Move the leaves that JAX cannot trace into the structure."""
    return jax.tree.map(lambda leaf: leaf if is_data(leaf) else Opaque(leaf), tree)


def unwrap(tree: Any) -> Any:
    """Undo `wrap`."""
    return jax.tree.map(lambda node: node.wrapped if is_opaque(node) else node, tree, is_leaf=is_opaque)
