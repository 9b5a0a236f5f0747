"""The state of the optax transformation. It is a stored format, whose layout docs/optax.md gives.

Every name here is part of that format. A change needs a new version, and a way up from the old one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.tree import Tree
from .._model.frame import Frame
from ..losses._smooth import Evaluation, Point
from ..methods._adaptive import AdaptiveRwapg
from ..methods._method import Method
from ..methods._state import Iterates, State

VERSION = 1

# Stored name -> field. No stored name is one that `optax.tree.get` is used to find, such as mu or value.
_CONSTANTS = {"lipschitz": "L", "strong_convexity": "mu", "alpha": "alpha", "theta": "theta"}
# The format has room for these, which nothing reads.
_UNREAD = ("scaled_residual", "norm_y", "gradient_norm", "least_curvature")
_UNREAD_OF_DEFAULT = {"moving_entries": None, "renewal_step": np.int32}
_UNREAD_OF_OTHERS = {"objective": None, "greatest_curvature": None, "exceeded_lipschitz": np.bool_}


class OptaxState(NamedTuple):
    """`value` and `grad` are f's at `params`, where `optax.value_and_grad_from_state` looks for them."""

    version: Array
    count: Array  # type: ignore[assignment]
    x: Tree
    value: Array
    grad: Tree
    scalars: dict[str, Array]
    vectors: dict[str, Tree]
    dual: Array


def first(method: Method, like: Iterates, x: Tree, dual_size: int) -> OptaxState:
    """The state before any update, which only has to have the right shapes. No two leaves share a buffer, so
    all can be donated."""
    dtype, is_default = tree.real_dtype(x), isinstance(method, AdaptiveRwapg)
    kinds: dict[str, Any] = dict.fromkeys([*_CONSTANTS, "residual", *_UNREAD]) | {"status": np.int32}
    kinds |= _UNREAD_OF_DEFAULT if is_default else _UNREAD_OF_OTHERS
    kinds |= {name: value.dtype for name, value in like.own.items() if not isinstance(value, Point)}
    names = [name for name, value in like.own.items() if isinstance(value, Point)] + ["grad_x"] * is_default
    vectors = {name: jax.tree.map(jnp.zeros_like, x) for name in names}
    if is_default:
        vectors["metric"] = jax.tree.map(lambda leaf: jnp.ones_like(leaf, jnp.finfo(leaf.dtype).dtype), x)
    return OptaxState(
        jnp.array(VERSION, np.int32),
        jnp.zeros((), np.int32),
        jax.tree.map(jnp.copy, x),
        jnp.full((), np.inf, dtype),
        jax.tree.map(jnp.zeros_like, x),
        {name: jnp.zeros((), dtype if kind is None else kind) for name, kind in kinds.items()},
        vectors,
        jnp.zeros((dual_size,) if dual_size else (), dtype),
    )


def load(stored: OptaxState, like: Iterates, y: Evaluation, value: Array, u: Tree) -> State:
    """`like` shows what the method keeps. `value` is F at x."""
    scalars, vectors = stored.scalars, stored.vectors
    now = Iterates(
        x=Point(stored.x, None),
        y=y.without_value() if like.y.value is None else y,
        value=None if like.value is None else value,
        u=u,
        metric=None if like.metric is None else vectors["metric"],
        own={name: Point(vectors[name], None) if name in vectors else scalars[name] for name in like.own},
        **{field: scalars[name] for name, field in _CONSTANTS.items()},
    )
    return State(now, stored.count, scalars["status"], scalars["residual"], Frame())


def store(state: State, old: OptaxState, f: Array, dual: Array) -> OptaxState:
    """`f` is its value at y."""
    now = state.iterates
    vectors = {name: value.x for name, value in now.own.items() if isinstance(value, Point)}
    vectors |= {} if now.metric is None else {"metric": now.metric}
    scalars = {name: getattr(now, field) for name, field in _CONSTANTS.items()}
    scalars |= {name: value for name, value in now.own.items() if name not in vectors}
    scalars |= {"status": state.status, "residual": state.residual}
    # A step of 0 leaves a NaN that nothing reads. It would trip `jax_debug_nans`.
    scalars = {name: jnp.where(v != v, 0, v).astype(old.scalars[name].dtype) for name, v in scalars.items()}
    return OptaxState(
        old.version, state.steps, now.x.x, f, now.y.grad, old.scalars | scalars, old.vectors | vectors, dual
    )
