"""A method of the user's own, from a `(state, step)` pair."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .._jax import checks, tree
from .._jax.staging import Staged, stage
from .._jax.struct import Struct, static, unwrap, wrap
from .._jax.tree import Tree
from .._model.objective import Objective
from ..problem import Problem
from ._base import Method
from ._descent import Classical, arrive, descend, with_extra
from ._state import State


def _arrays(state: Tree) -> Tree:
    """The user's state with firm types, so that a loop can carry it. Other leaves become structure."""
    return jax.tree.map(
        lambda leaf: jax.lax.convert_element_type(leaf, jnp.result_type(leaf)) if not _is_key(leaf) else leaf,
        wrap(state),
    )


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _call_step(step: Any, x0: Tree, state: Tree) -> tuple[Tree, Tree]:
    result = step(unwrap(state))
    if not (isinstance(result, tuple | list) and len(result) == 2):
        raise TypeError("the step of a custom_method must return a pair (state, x)")
    new, x = _arrays(result[0]), checks.variable(result[1], "the x that step returns")
    checks.same_shape(x, x0, "the x that step returns")
    if checks.layout(new) != checks.layout(state):
        raise ValueError(
            f"step must return a state like the one it was given, {checks.shapes(state)}; "
            f"got {checks.shapes(new)}"
        )
    for after, before in zip(jax.tree.leaves(new), jax.tree.leaves(state), strict=True):
        if jnp.issubdtype(after.dtype, jnp.inexact) and not jnp.issubdtype(before.dtype, jnp.inexact):
            raise TypeError(
                f"step turns a {before.dtype} leaf of its state into {after.dtype}. Start it as a float."
            )
    return jax.tree.map(
        lambda u, v: u if u.dtype == v.dtype else u.astype(v.dtype), new, state
    ), tree.cast_like(x, x0)


class _Calls(Struct):
    """What one step asks of the problem, as it is traced."""

    gradients: int = static()
    values: int = static()


@jax.tree_util.register_pytree_node_class
class _CountingProblem(Problem):
    gradients = values = 0

    def _evaluate(self, y: Tree, name: str = "y") -> Any:
        self.gradients += 1
        return super()._evaluate(y, name)

    def value(self, x: Tree) -> jax.Array:
        self.values += 1
        return super().value(x)


def _call_build(build: Any, objective: Objective, x0: Tree) -> tuple[Tree, Staged, _Calls]:
    problem: Any = _CountingProblem._of(objective)
    pair = unwrap(build)(problem, unwrap(x0))
    if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[1])):
        raise TypeError("build(problem, x0) must return a pair (state, step), with step a function")
    state, problem.gradients, problem.values = _arrays(pair[0]), 0, 0
    step = stage(lambda _, state: _call_step(pair[1], x0, state), None, state)
    return state, step, _Calls(problem.gradients, problem.values)


class CustomMethod(Classical):
    """`extra` is the user's state, and whatever `build` computed for `step` to close over.

    The loop learns how near the end is from a prox-gradient step of its own at each x, with the greatest
    curvature seen as L. That costs a gradient, and never moves x.
    """

    build: Any

    @property
    def joins(self) -> bool:
        return False

    def bind(self, objective: Objective, x: Tree) -> Classical:
        return CustomMethod(stage(_call_build, self.build, objective, x))

    def _computed(self, state: State) -> list[bool]:
        """Which of the step's arrays `build` computes. The others are its inputs, and need no carrying."""
        jaxpr = self.build.program.jaxpr
        _, step, _ = jax.tree.unflatten(self.build.program.out_tree, jaxpr.outvars)
        inputs = {id(var) for var in jaxpr.invars[: len(jaxpr.invars) - len(jax.tree.leaves(state.point.x))]}
        return [id(atom) not in inputs for atom in step.arrays]

    def start(self, objective: Objective, state: State) -> State:
        own, step, _ = self.build(objective, state.point.x)
        computed = [
            array if new else None for array, new in zip(step.arrays, self._computed(state), strict=True)
        ]
        return with_extra(super().start(objective, state), (own, computed))

    def evaluations(self, objective: Objective, old: State, new: State) -> tuple[int, int]:
        """A step that differentiates f for itself is taken to do so once."""
        calls = self.build.output[2]
        return max(calls.gradients + calls.values, 1), max(calls.gradients, 1)

    def keeps(self, old: State, fresh: State) -> Any:
        return tree.total(jax.tree.map(jnp.not_equal, old.own.extra[1], fresh.own.extra[1])) == 0

    def advance(self, objective: Objective, state: State) -> State:
        own, computed = state.own.extra
        _, step, _ = self.build(objective, state.point.x)  # XLA keeps only the inputs passed through.
        arrays = [
            passed if kept is None else kept for passed, kept in zip(step.arrays, computed, strict=True)
        ]
        own, x = step.replace(arrays=arrays)(own)
        point, L = objective.point(x), jnp.maximum(state.L, state.own.greatest_curvature)
        found = descend(objective, state.at, jax.lax.stop_gradient(L), state.dual)
        return arrive(objective, state, found, point, point, objective.value(point), (own, computed))


def custom_method(
    build: Callable[[Problem, Tree], tuple[Tree, Callable[[Tree], tuple[Tree, Tree]]]],
) -> Method:
    """Your own method, with this package's stopping rule, statuses, batching and implicit derivatives.

    >>> import jax.numpy as jnp, rwapg_jax as rw
    >>> def ista(problem, x0):
    ...     return x0, lambda x: (problem.prox_gradient(x, 4.0),) * 2
    >>> solution = rw.minimize(lambda x: (x - 3) ** 2, 0.0, rw.prox.l1(2.0), method=custom_method(ista))
    >>> solution.x.round(3).item()
    2.0

    Args:
        build: `build(problem, x0)` returns `(state, step)`, and `step(state)` returns `(state, x)`. The state
            is any pytree that keeps its shapes. Both are traced, and `problem` is an `rw.Problem`.
    """
    if not callable(build):
        raise TypeError(f"build must be a function of (problem, x0); got {build!r}")
    return CustomMethod(wrap(build))
