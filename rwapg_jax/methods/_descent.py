"""The two halves of a step that the paper's methods share: descend from y, and arrive at the next y."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.scalars import first_of, roots
from .._jax.tree import Scalar, Tree
from .._model.objective import Evaluation, Objective, Point
from ..status import Status
from ._base import Method, State, least_curvature

_MAX_DOUBLINGS = 200


class Descent(NamedTuple):
    """x+ = T_L(y), with f there."""

    point: Point
    smooth: Array
    L: Array


def descend(objective: Objective, y: Evaluation, L: Array) -> Descent:
    point = objective.point(objective.prox_gradient(y, 1 / L))
    return Descent(point, objective.smooth(point), L)


def value_noise(objective: Objective, a: Array, b: Array, L: Array, size: Array) -> Array:
    """The rounding in a difference of two values of f, including terms that cancel inside f."""
    return objective.eps * (4 * (jnp.abs(a) + jnp.abs(b)) + L * size**2)


@jax.custom_jvp
def backtrack(objective: Objective, y: Evaluation, L: Array) -> Descent:
    """Double L until D_f(x+, y) <= L / 2 ||x+ - y||^2, give or take rounding. L is inf on failure."""

    def trial(carry: tuple[Descent, Array, Array]) -> tuple[Descent, Array, Array]:
        last, tries, _ = carry
        found = descend(objective, y, jnp.where(tries > 0, 2 * last.L, last.L))
        d = tree.sub(found.point.x, y.point.x)
        linear, dd, yy = tree.dots((y.grad, d), (d, d), (y.point.x, y.point.x))
        limit = found.L / 2 * dd + value_noise(objective, found.smooth, y.value, found.L, jnp.sqrt(yy))
        return found, tries + 1, jnp.isfinite(limit) & (found.smooth - y.value - linear <= limit)

    def searching(carry: tuple[Descent, Array, Array]) -> Array:
        return ~carry[2] & (carry[1] < _MAX_DOUBLINGS) & jnp.isfinite(y.value + carry[0].L)

    found, _, passed = lax.while_loop(
        searching, trial, (Descent(y.point, y.value, L), jnp.int32(0), jnp.bool_(False))
    )
    return found._replace(L=jnp.where(passed, found.L, jnp.inf))


@backtrack.defjvp
def _backtrack_jvp(primals: Any, tangents: Any) -> tuple[Descent, Descent]:
    """The number of doublings is piecewise constant, so only the accepted trial is differentiated."""
    factor = lax.stop_gradient(backtrack(*lax.stop_gradient(primals)).L / primals[2])
    return jax.jvp(lambda objective, y, L: descend(objective, y, factor * L), primals, tangents)


def arrive(
    objective: Objective, state: State, found: Descent, x: Point, y: Point, /, **gauges: Scalar
) -> State:
    """The state at the new x and y, after the descent `found`. It evaluates f at y."""
    old, left, at, L = lax.stop_gradient(state.gauges), state.at, objective.evaluate(y), found.L
    d, s = tree.sub(found.point.x, left.point.x), tree.sub(y.x, left.point.x)
    pulled = tree.where_moved(tree.scale(1 / L, left.grad), d)
    dd, pull, yy, ss, su = tree.dots(
        (d, d), (pulled, pulled), (y.x, y.x), (s, s), (tree.sub(at.grad, left.grad), s)
    )
    moved, pull, size, travel = roots((dd, 1), (pull, 1), (yy, 1), (ss, yy))
    finite = jnp.isfinite(dd + su + lax.stop_gradient(at.value))
    measured = finite & (travel > 64 * objective.eps)
    status = first_of(
        (old.status != Status.RUNNING, old.status),
        (jnp.isinf(L), Status.LINE_SEARCH_FAILED),
        (at.value == -jnp.inf, Status.UNBOUNDED),
        (~finite, Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )
    if "objective" not in gauges:
        gauges["objective"] = total_value(objective, found)
    return State(x, at, state.steps + 1, state.packed, state.extra).set(
        L=L,
        residual=L * moved,
        size=size,
        pull=L * pull,
        curvature=least_curvature(old.curvature, jnp.abs(su) / ss, travel, objective.eps),
        steepest=jnp.where(measured, jnp.maximum(old.steepest, su / ss), old.steepest),
        strikes=jnp.where(measured, su > 1.05 * L * ss, old.strikes),
        status=status,
        **gauges,
    )


def total_value(objective: Objective, found: Descent) -> Array:
    return found.smooth + objective.penalty(found.point.x)


def optional(value: Any, name: str) -> Tree:
    return None if value is None else checks.scalar(value, name)


class Backtracking(Method):
    """A method that takes a fixed L, or finds one by doubling if L is `None`."""

    L: Scalar

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("L", self.L)

    @property
    def _searches(self) -> bool:
        return self.L is None

    def _start(self, objective: Objective, state: State) -> State:
        return state if self.L is None else state.set(L=self.L)

    def _descend(self, objective: Objective, state: State) -> Descent:
        return (backtrack if self._searches else descend)(objective, state.at, state.L)
