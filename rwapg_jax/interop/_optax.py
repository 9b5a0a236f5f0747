"""Any method as an optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.checks import same_shape, variable
from .._jax.compiling import call_compiled, own_rules
from .._jax.sharding import replicated, sharded_like
from .._jax.struct import is_concrete, unwrap, wrap
from .._jax.tree import Tree
from .._model.frame import Frame
from .._model.function import function
from .._model.objective import Objective
from ..losses._smooth import Evaluation, Nothing, Point, Smooth
from ..methods._algorithm import Algorithm
from ..methods._base import Method
from ..methods._custom import CustomMethod
from ..methods._start import fresh_state, step_once
from ..methods._state import State
from ..prox._base import as_penalty
from ..solve import as_method
from . import _optax_state as stored
from ._landing import HalfPrecision, is_half, landing, widened
from ._optax_state import OptaxState


def _call_with_keywords(x: Tree, value_fn: Callable[..., Array], extra: dict[str, Any]) -> Array:
    return value_fn(x, **extra)


def _accepted(value_fn: Callable[..., Array], extra: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments that `value_fn` takes: a chain hands every member all of them."""
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra
    return {name: value for name, value in extra.items() if name in parameters}


def _dual_size(objective: Objective, x: Tree) -> int:
    """The multipliers come first in the stored vector. Format version 1 has room for more, which is left
    alone."""
    if objective.terms is None:
        return 0
    return tree.size(jax.eval_shape(objective.terms.K, x)) * (2 + objective.terms.h._constrains) + 7


def _update(
    method: Algorithm, objective: Objective, old: OptaxState, params: Tree, value: Any, grad: Tree
) -> tuple[Tree, OptaxState]:
    x = tree.add(widened(params), 1, old.vectors["remainder"]) if "remainder" in old.vectors else params
    at = Evaluation(Point(x, None), objective.number(value), tree.cast_like(grad, x))

    def first() -> State:
        new = fresh_state(method, objective, x, Frame())
        # With no f to evaluate, the caller's gradient has to start the run.
        return new if method.needs_f else new.replace(at=at)

    def later() -> State:
        blank, unravel = ravel_pytree(objective.first_dual(x))
        dual = None if objective.exact else unravel(old.dual[: len(blank)].astype(blank.dtype))
        state = stored.load(method, old, at, method.first_metric(objective, x) is not None, dual)
        if not method.compares_values:
            return state
        # The data or the weight may have changed since F at x was stored.
        return state.replace(own=state.own._replace(value=objective.value(state.point)))

    new = step_once(method, objective, lax.cond(old.count == 0, first, later))
    if not method.needs_f:
        new = new.replace(at=new.at._replace(value=objective.number(jnp.inf)))
    u = jnp.real(ravel_pytree(new.dual)[0]).astype(old.dual.dtype)
    dual = old.dual if objective.exact else old.dual.at[: len(u)].set(u)
    updates, remainder = landing(params, new.at.point.x)
    state = stored.store(method, new, old, dual)
    if "remainder" in old.vectors:
        state = state._replace(vectors=state.vectors | {"remainder": remainder})
    if getattr(method, "L", None) is None:
        return updates, state
    # A rate of 0 is a step of 0, and says nothing of mu / L.
    return tree.where(method.L == np.inf, (tree.zeros_like(updates), old), (updates, state))  # type: ignore[attr-defined]


def as_optax(method: Method | None = None, g: Any = None) -> optax.GradientTransformationExtraArgs:
    """A method as an optax transformation. It takes the same steps as it would under `trace`.

    Call `update(grads, state, params, value=, grad=, value_fn=, **extra)`, as for optax's line searches.
    `value_fn(params, **extra)` is f alone, without g. A method with a fixed L that compares no values
    needs only `update(grads, state, params)`.

    `params` are the extrapolated point; `rw.eval_params(state)` is the iterate to keep. Put this last
    in a chain. A line search needs full-batch gradients: with mini-batches, fix L.
    """
    chosen, penalty, half_precision = as_method(method), as_penalty(g), HalfPrecision()
    assert isinstance(chosen, Algorithm)
    if isinstance(chosen, CustomMethod):
        raise ValueError(
            "method is a custom_method, whose state depends on f, and optax's init is not given f"
        )
    if getattr(chosen, "v1", None) is not None:
        raise ValueError(
            "method has a v1, which optax cannot honour: params are the first extrapolated point"
        )

    def bind(f: Smooth, x: Tree) -> tuple[Algorithm, Objective]:
        # init does not know the dtype of f, so the state's scalars follow x.
        objective = Objective.of(f, penalty, x).replace(dtype=tree.real_dtype(x))
        return chosen.bind(objective, x), objective

    def unknown(params: Tree) -> Tree:
        """Half precision will do where no values are compared."""
        return variable(params if chosen.needs_f else widened(params), "params", allow_empty=True)

    @own_rules()
    def init(params: Tree) -> OptaxState:
        x = unknown(params)
        state = stored.first(chosen, x, _dual_size(bind(Nothing(), x)[1], x) if tree.size(x) else 0)
        if half_precision.holds(params):
            state.vectors["remainder"] = tree.zeros_like(x)
        return state

    @own_rules()
    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Callable[..., Array] | None = None,
        **extra: Any,
    ) -> tuple[Tree, OptaxState]:
        if params is None:
            raise ValueError("update needs params")
        if is_concrete(state.version) and np.any(np.asarray(state.version) != stored.VERSION):
            raise ValueError(
                f"state has format version {state.version}, and this release reads {stored.VERSION}"
            )
        x = unknown(params)
        if not tree.size(x):  # an empty group of a partition
            return updates, state._replace(count=optax.safe_increment(state.count))
        same_shape(jax.tree.leaves(updates), jax.tree.leaves(x), "grads")
        structure = jax.tree.structure(updates)  # It lacks any function leaves that params have.
        updates = jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(updates))
        f: Smooth = Nothing()
        if chosen.needs_f:
            if value is None or value_fn is None:
                raise TypeError(
                    "this method needs update(grads, state, params, value=..., grad=..., value_fn=...). "
                    "One with a fixed L, such as rw.fista(L=...), does not."
                )
            try:
                f = function(
                    wrap(_call_with_keywords),
                    wrap((value_fn, _accepted(value_fn, extra))),
                    False,
                    replicated(x),
                )
            except Exception as error:
                if "MaskedNode" in str(jax.tree.structure(x)):
                    error.add_note(
                        "Under optax.partition, value_fn gets only this part of params: close over the rest."
                    )
                raise
        given = (
            jax.tree.map(lambda v, p: p if is_half(p) else v, x, wrap(params))
            if "remainder" in state.vectors
            else x
        )
        inputs = replicated((state, given, value if chosen.needs_f else 0.0, updates))
        move, state = sharded_like(call_compiled(_update, *bind(f, replicated(x)), *inputs), (given, state))
        return jax.tree.unflatten(structure, jax.tree.leaves(move)), state

    return optax.GradientTransformationExtraArgs(init, update)


def eval_params(state: Tree) -> Tree:
    """The iterate to keep, from the state of `as_optax` or of a chain or partition that holds it.

    It is an output of the prox, so it is feasible and has exact zeros, which `params` may not.
    """

    def is_ours(node: Any) -> bool:
        return isinstance(node, OptaxState)

    found = [node for node in jax.tree.leaves(state, is_leaf=is_ours) if is_ours(node)]
    if len(found) != 1:
        raise ValueError(f"state must hold exactly one state of rw.as_optax; found {len(found)}")
    return unwrap(found[0].x)
