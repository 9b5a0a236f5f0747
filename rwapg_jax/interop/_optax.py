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
from ..methods._adaptive import adaptive_rwapg
from ..methods._blocks import step_once
from ..methods._continuous import Continuous
from ..methods._custom import CustomMethod
from ..methods._method import Method, as_method
from ..methods._start import blank_state, first_state, fresh_state
from ..methods._state import Iterates, State
from ..prox._base import Penalty, Zero, as_penalty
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


def _needs_f(method: Method) -> bool:
    """Whether a step uses more of f than the gradient at y."""
    return method.searches or method.compares_values


def _like(method: Method, objective: Objective, x: Tree) -> Iterates:
    """The types of the method's iterates."""
    return jax.eval_shape(lambda x: blank_state(method, objective, x, Frame()).iterates, x)


def _update(
    method: Method, objective: Objective, old: OptaxState, params: Tree, value: Any, grad: Tree
) -> tuple[Tree, OptaxState]:
    x = tree.add(widened(params), 1, old.vectors["remainder"]) if "remainder" in old.vectors else params
    at = Evaluation(Point(x, None), objective.number(value), tree.cast_like(grad, x))

    def first() -> State:
        if _needs_f(method):
            return fresh_state(method, objective, x, Frame())
        # With no f to evaluate, the caller's gradient has to start the run.
        return first_state(method, objective, at, None, objective.number(1), Frame())

    def later() -> State:
        blank, unravel = ravel_pytree(objective.first_dual(x))
        u = None if objective.exact else unravel(old.dual[: len(blank)].astype(blank.dtype))
        # The data or the weight may have changed since the last update, so F at x is not stored.
        value = objective.value(Point(old.x, None)) if method.compares_values else objective.number(0)
        return stored.load(old, _like(method, objective, x), at, value, u)

    new = step_once(method, objective, lax.cond(old.count == 0, first, later)).state
    y, u = new.iterates.y, jnp.real(ravel_pytree(new.iterates.u)[0]).astype(old.dual.dtype)
    f = (
        objective.number(jnp.inf)
        if not _needs_f(method)
        else objective.smooth(y.point)
        if y.value is None
        else y.value
    )
    updates, remainder = landing(params, y.point.x)
    state = stored.store(new, old, f, old.dual if objective.exact else old.dual.at[: len(u)].set(u))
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
    chosen, penalty, half_precision = (
        as_method(adaptive_rwapg() if method is None else method),
        as_penalty(g),
        HalfPrecision(),
    )
    if chosen.ends or isinstance(chosen, Continuous):
        raise ValueError("method must take proximal gradient steps from one gradient each, as the paper's do")
    if isinstance(chosen, CustomMethod):
        raise ValueError(
            "method is a custom_method, whose state depends on f, and optax's init is not given f"
        )
    if getattr(getattr(chosen, "method", chosen), "v1", None) is not None:
        raise ValueError(
            "method has a v1, which optax cannot honour: params are the first extrapolated point"
        )

    def bind(f: Smooth, x: Tree, g: Penalty = penalty) -> tuple[Method, Objective]:
        # init does not know the dtype of f, so the state's scalars follow x.
        objective = Objective.of(f, g, x).replace(dtype=tree.real_dtype(x))
        return chosen.bind(objective, x), objective

    def unknown(params: Tree) -> Tree:
        """Half precision will do where no values are compared."""
        return variable(params if _needs_f(chosen) else widened(params), "params", allow_empty=True)

    @own_rules()
    def init(params: Tree) -> OptaxState:
        x = unknown(params)
        some = x if tree.size(x) else jnp.zeros(1, tree.real_dtype(x))  # A partition's group may be empty.
        bound, objective = bind(Nothing(), some, penalty if tree.size(x) else Zero())
        state = stored.first(chosen, _like(bound, objective, some), x, _dual_size(objective, some))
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
        if _needs_f(chosen):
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
        inputs = replicated((state, given, value if _needs_f(chosen) else 0.0, updates))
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
