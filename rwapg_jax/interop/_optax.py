"""Any method as an optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from .._jax import tree
from .._jax.checks import same_shape, variable
from .._jax.staging import call_compiled
from .._jax.struct import wrap
from .._jax.tree import Tree
from .._model.objective import Evaluation, Objective, Point, Smooth, function
from ..methods._base import Method, State, begin, blank_state
from ..prox._base import as_penalty
from ..solve import as_method


class OptaxState(NamedTuple):
    """`solver.at` holds the value and gradient that `optax.value_and_grad_from_state` looks for."""

    solver: State


class _Unknown(Smooth):
    """Stands for f where a method needs only the gradient that the caller brings."""

    def _dtype(self, x: Tree) -> np.dtype:
        return tree.real_dtype(x)

    def _value(self, point: Point) -> Array:
        return jnp.zeros(())


def _call_with_keywords(x: Tree, value_fn: Callable[..., Array], extra: dict[str, Any]) -> Array:
    return value_fn(x, **extra)


def _accepted(value_fn: Callable[..., Array], extra: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments that `value_fn` takes: a chain hands every member all of them."""
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra
    return {name: value for name, value in extra.items() if name in parameters}


def _update(method: Method, objective: Objective, state: State, at: Evaluation) -> State:
    def first() -> State:
        new = begin(method, objective, at.point.x)
        # With no f to evaluate, the caller's gradient has to start the run.
        return new if method._needs_f else new.replace(at=at)

    new = method._advance(objective, lax.cond(state.steps == 0, first, lambda: state.replace(at=at)))
    if not method._needs_f:
        new = new.replace(at=new.at._replace(value=objective.number(jnp.inf)))
    return new


def as_optax(method: Method | None = None, g: Any = None) -> optax.GradientTransformationExtraArgs:
    """A method as an optax transformation, with the solver's iterates.

    Call `update(grads, state, params, value=, grad=, value_fn=, **extra)`, as for optax's line searches.
    `value_fn(params, **extra)` is f alone, without g. A method with a fixed L that compares no values
    needs only `update(grads, state, params)`.

    `params` are the extrapolated point; `rw.eval_params(state)` is the iterate to keep. Put this last
    in a chain. A line search needs full-batch gradients: with mini-batches, fix L.
    """
    chosen, penalty = as_method(method), as_penalty(g)
    if getattr(chosen, "v1", None) is not None:
        raise ValueError(
            "method has a v1, which optax cannot honour: params are the first extrapolated point"
        )

    def bind(f: Smooth, x: Tree) -> tuple[Method, Objective]:
        # init does not know the dtype of f, so the state's scalars follow x.
        objective = Objective.of(f, penalty, x).replace(dtype=tree.real_dtype(x))
        return chosen._bind(objective), objective

    def init(params: Tree) -> OptaxState:
        x = variable(params, "params")
        state = blank_state(*bind(_Unknown(), x), x)
        return OptaxState(state.replace(at=state.at._replace(value=state.at.value + jnp.inf)))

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
        x = variable(params, "params")
        same_shape(jax.tree.leaves(updates), jax.tree.leaves(x), "grads")
        structure = jax.tree.structure(updates)  # It lacks any function leaves that params have.
        updates = jax.tree.unflatten(jax.tree.structure(x), jax.tree.leaves(updates))
        f: Smooth = _Unknown()
        if chosen._needs_f:
            if value is None or value_fn is None:
                raise TypeError(
                    "this method needs update(grads, state, params, value=..., grad=..., value_fn=...). "
                    "One with a fixed L, such as rw.fista(L=...), does not."
                )
            try:
                f = function(
                    wrap(_call_with_keywords), wrap((value_fn, _accepted(value_fn, extra))), False, x
                )
            except Exception as error:
                if "MaskedNode" in str(jax.tree.structure(x)):
                    error.add_note(
                        "Under optax.partition, value_fn gets only this part of params: close over the rest."
                    )
                raise
        bound, objective = bind(f, x)
        at = Evaluation(
            Point(x, None), objective.number(value if chosen._needs_f else 0), tree.cast_like(updates, x)
        )
        new = call_compiled(_update, bound, objective, state.solver, at)
        move = jax.tree.leaves(tree.sub(new.at.point.x, x))
        return jax.tree.unflatten(structure, move), OptaxState(new)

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
    return found[0].solver.x
