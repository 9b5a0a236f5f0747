"""JAXopt's `fun`, `prox` and `stepsize`, as this package's f, g and method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import tree
from ..._jax.staging import Staged, stage_as_given
from ..._jax.struct import Struct, static, unwrap, wrap
from ..._jax.tree import Tree
from ..._model.objective import Objective
from ...methods._backtracking import Backtracking
from ...methods._method import Method
from ...methods._state import Iterates
from ...prox._base import Penalty, custom
from ._native import is_backed, penalty_of
from .prox import _project


class Call(Struct):
    """The user's `fun` with its data, as a function of the parameters."""

    fun: Any
    data: Any
    gives_grad: bool = static()
    has_aux: bool = static()

    def raw(self, x: Tree) -> Any:
        args, kwargs = unwrap(self.data)
        return unwrap(self.fun)(x, *args, **kwargs)

    def __call__(self, x: Tree) -> Any:
        if not self.gives_grad:
            return self.raw(x)
        # Staging makes whatever fun closes over an argument, where the custom derivative can see it.
        staged = stage_as_given(Call.raw, self, x)
        value = _value_with_given_grad(staged, x, self.has_aux)
        return (value, staged(x)[0][1]) if self.has_aux else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _value_with_given_grad(fun: Staged, x: Tree, has_aux: bool) -> Array:
    return fun(x)[0][0] if has_aux else fun(x)[0]


@_value_with_given_grad.defjvp
def _given_grad_jvp(has_aux: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    fun, x = primals
    value = _value_with_given_grad(fun, x, has_aux)
    return value, tree.dot(jax.tree.map(jnp.conj, fun(x)[1]), tangents[1]).astype(value.dtype)


def _apply_prox(prox: Any, hyperparams: Any, x: Tree, step: Array) -> Tree:
    return unwrap(prox)(x, unwrap(hyperparams), step)


def as_penalty(prox: Any, hyperparams: Any) -> Penalty:
    """The penalty behind `prox(x, hyperparams, scaling)`."""
    source = prox.args[0] if isinstance(prox, functools.partial) and prox.func is _project else prox
    if is_backed(source):
        return penalty_of(source, hyperparams)
    return custom(jax.tree_util.Partial(_apply_prox, wrap(prox), wrap(hyperparams)))


class Scheduled(Method):
    """A method with a fixed L, which a function of the step count gives."""

    inner: Backtracking
    schedule: Staged

    def _at(self, k: Array) -> Backtracking:
        return self.inner.replace(L=1 / self.schedule(k))

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        return self._at(jnp.int32(0)).start(objective, now)

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        return self._at(k).step(objective, now, k)

    def keeps(self, old: Iterates, fresh: Iterates) -> Any:
        return True
