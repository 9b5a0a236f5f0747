"""A method of the user's own, from a `(state, step)` pair."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import checks, tree
from .._jax.staging import Staged, stage
from .._jax.struct import Struct, static, unwrap, wrap
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from .._model.probe import CLEAR_ROUNDINGS
from ..losses._smooth import Evaluation
from ..problem import Problem
from ._method import Method
from ._observation import Observation
from ._state import Info, Iterates, State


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


class CustomMethod(Method):
    """It keeps the user's state as `inner`, and whatever `build` has `computed` for `step` to close over.

    A driver learns how near the end is from a prox-gradient `move` of its own at each x, with the greatest
    curvature seen as L. That costs a gradient, and never moves x.
    """

    build: Any

    joins, searches = False, True

    def bind(self, objective: Objective, x: Tree) -> Method:
        return CustomMethod(stage(_call_build, self.build, objective, x))

    def _is_computed(self, x: Tree) -> list[bool]:
        """Which of the step's arrays `build` computes. The others are its inputs, and need no carrying."""
        jaxpr = self.build.program.jaxpr
        _, step, _ = jax.tree.unflatten(self.build.program.out_tree, jaxpr.outvars)
        inputs = {id(var) for var in jaxpr.invars[: len(jaxpr.invars) - len(jax.tree.leaves(x))]}
        return [id(atom) not in inputs for atom in step.arrays]

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        inner, step, _ = self.build(objective, now.x.x)
        pairs = zip(step.arrays, self._is_computed(now.x.x), strict=True)
        computed = [array if is_computed else None for array, is_computed in pairs]
        now = now._replace(value=now.y.value + objective.penalty(now.x.x))
        return now.keeping(inner=inner, computed=computed, move=tree.zeros_like(now.x.x))

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        _, step, _ = self.build(objective, now.x.x)  # XLA keeps only the inputs passed through.
        pairs = zip(step.arrays, now.own["computed"], strict=True)
        inner, x = step.replace(arrays=[passed if kept is None else kept for passed, kept in pairs])(
            now.own["inner"]
        )
        at, (fixed, old) = objective.evaluate_at(x), lax.stop_gradient((objective, now))
        landing, u = fixed.descend(old.y, 1 / old.L, old.u)
        now = now._replace(x=at.point, y=at, value=at.value + objective.penalty(x), u=u)
        return now.keeping(inner=inner, move=tree.sub(landing, old.x.x))

    def move(self, left: Evaluation, now: Iterates) -> Tree:
        return now.own["move"]

    def review(
        self, objective: Objective, first: Iterates, last: Iterates, seen: Observation
    ) -> tuple[Iterates, Observation]:
        is_measured = (seen.travel > CLEAR_ROUNDINGS * objective.eps) & jnp.isfinite(seen.curvature)
        return last._replace(L=jnp.where(is_measured, jnp.maximum(last.L, seen.curvature), last.L)), seen

    def keeps(self, old: Iterates, fresh: Iterates) -> Scalar:
        return tree.equal(old.own["computed"], fresh.own["computed"])

    def evaluations(self, objective: Objective, old: Iterates, new: Iterates) -> tuple[int, int]:
        """A step that differentiates f for itself is taken to do so once."""
        calls = self.build.output[2]
        return max(calls.gradients + calls.values, 1), max(calls.gradients, 1)

    def report(self, objective: Objective, state: State) -> Info:
        """The user's method has none of the paper's constants."""
        return Info(state.iterates.value, state.residual, *[objective.number(jnp.nan)] * 4)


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
