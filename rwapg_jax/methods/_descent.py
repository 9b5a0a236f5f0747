"""The two halves of a step that the paper's methods share: descend from y, and arrive at the next y."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.loops import while_loop
from .._jax.scalars import dots, first_of, roots
from .._jax.staging import call_with_rule
from .._jax.struct import exportable
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective, difference_noise
from .._model.probe import CLEAR_ROUNDINGS
from ..losses._smooth import Evaluation, Point
from ..status import Status
from ._base import Builtin
from ._state import State, least_curvature

_MAX_DOUBLINGS = 200
_OVERSHOOT = 1.05  # A measured curvature must exceed a fixed L by this before L takes the blame.
_HEADROOM = 2.5  # Doubling can leave L at twice the curvature, and the measured one is a little low.


class Descent(NamedTuple):
    """x+ = T_L(y), with f there."""

    point: Point
    smooth: Array
    L: Array
    dual: Tree


def descend(objective: Objective, y: Evaluation, L: Array, dual: Tree) -> Descent:
    x, dual = objective.descend(y, 1 / L, dual)
    point = objective.point(x)
    return Descent(point, objective.smooth(point), L, dual)


@jax.custom_jvp
def backtrack(objective: Objective, y: Evaluation, L: Array, dual: Tree) -> Descent:
    """Double L until D_f(x+, y) <= L / 2 ||x+ - y||^2, give or take rounding. L is inf on failure."""

    def trial(carry: tuple[Descent, Any, Any]) -> tuple[Descent, Any, Any]:
        last, tries, _ = carry
        found = descend(objective, y, jnp.where(tries > 0, 2 * last.L, last.L), last.dual)
        d = tree.sub(found.point.x, y.point.x)
        sums = dots(linear=(y.grad, d), step=(d, d), y=(y.point.x, y.point.x))
        limit = found.L / 2 * sums.step + difference_noise(
            objective, found.smooth, y.value, found.L, jnp.sqrt(sums.y)
        )
        return found, tries + 1, jnp.isfinite(limit) & (found.smooth - y.value - sums.linear <= limit)

    def searching(carry: tuple[Descent, Any, Any]) -> Array:
        return ~carry[2] & (carry[1] < _MAX_DOUBLINGS) & jnp.isfinite(y.value + carry[0].L)

    found, _, passed = while_loop(
        searching, trial, (Descent(y.point, y.value, L, dual), np.int32(0), np.False_)
    )
    return found._replace(L=jnp.where(passed, found.L, jnp.inf))


@backtrack.defjvp
def _backtrack_jvp(primals: Any, tangents: Any) -> tuple[Descent, Descent]:
    """The number of doublings is piecewise constant, so only the accepted trial is differentiated."""
    factor = lax.stop_gradient(backtrack(*lax.stop_gradient(primals)).L / primals[2])
    return jax.jvp(lambda objective, y, L, dual: descend(objective, y, factor * L, dual), primals, tangents)


class Record(NamedTuple):
    """What the paper's methods carry beside the gauges."""

    value: Array  # F(x)
    greatest_curvature: Array
    exceeded_L: Array  # whether f curved more than L along the last move that was long enough to tell
    extra: Any


def arrive(
    objective: Objective,
    state: State,
    found: Descent,
    x: Point,
    y: Point,
    /,
    value: Array | None = None,
    extra: Any = None,
    **gauges: Scalar,
) -> State:
    """The state at the new x and y, after the descent `found`. It evaluates f at y.

    `value` is F(x), if x is not the point found.
    """
    (old, record), left, at, L = (
        lax.stop_gradient((state.gauges, state.own)),
        state.at,
        objective.evaluate(y),
        found.L,
    )
    d, s = tree.sub(found.point.x, left.point.x), tree.sub(y.x, left.point.x)
    push = tree.where_moved(tree.scale(1 / L, left.grad), d)
    sums = dots(
        step=(d, d),
        push=(push, push),
        y=(y.x, y.x),
        travel=(s, s),
        curvature=(tree.sub(at.grad, left.grad), s),
    )
    lengths = roots(step=(sums.step, 1), push=(sums.push, 1), y=(sums.y, 1), travel=(sums.travel, sums.y))
    curvature = sums.curvature / sums.travel
    finite = jnp.isfinite(sums.step + sums.curvature + lax.stop_gradient(at.value))
    measured = finite & (lengths.travel > CLEAR_ROUNDINGS * objective.eps)
    status = first_of(
        (old.status != Status.RUNNING, old.status),
        (jnp.isinf(L), Status.LINE_SEARCH_FAILED),
        (at.value == -jnp.inf, Status.UNBOUNDED),
        (~finite, Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )
    record = Record(
        total_value(objective, found) if value is None else value,
        jnp.where(measured, jnp.maximum(record.greatest_curvature, curvature), record.greatest_curvature),
        jnp.where(measured, curvature > _OVERSHOOT * L, record.exceeded_L),
        extra,
    )
    return state.replace(point=x, at=at, steps=state.steps + 1, own=record, dual=found.dual).set(
        L=L,
        residual=L * lengths.step,
        scaled_residual=L * lengths.step,
        norm_y=lengths.y,
        gradient_norm=L * lengths.push,
        least_curvature=least_curvature(
            old.least_curvature, jnp.abs(curvature), lengths.travel, objective.eps
        ),
        status=status,
        **gauges,
    )


def total_value(objective: Objective, found: Descent) -> Array:
    return found.smooth + objective.penalty(found.point.x)


def with_extra(state: State, extra: Any) -> State:
    return state.replace(own=state.own._replace(extra=extra))


class Classical(Builtin):
    """A method in the Euclidean metric, whose steps end in `arrive`."""

    def start(self, objective: Objective, state: State) -> State:
        value = state.at.value + objective.penalty(state.point.x)
        return state.replace(
            own=Record(value, state.L if self.probes else 0 * state.L, state.steps < 0, None)
        )

    def resume(self, old: State, fresh: State) -> State:
        return old.replace(own=old.own._replace(value=fresh.own.value))

    def value(self, objective: Objective, state: State) -> Array:
        return state.own.value

    def evaluations(self, objective: Objective, old: State, new: State) -> tuple[Scalar, Scalar]:
        """A value for each trial of the line search, or for a comparison."""
        doublings = (
            jnp.nan_to_num(jnp.round(jnp.log2(new.L / old.L)), posinf=0).astype(np.int32)
            if self.searches
            else 0
        )
        return 1 + self.needs_f + doublings, 1

    def supported_L(self, state: State) -> Array:
        seen = state.own.greatest_curvature
        return jnp.where(seen > 0, jnp.minimum(state.L, _HEADROOM * seen), state.L)

    def overshoots(self, state: State) -> Scalar:
        return not self.searches and state.own.exceeded_L


def optional(value: Any, name: str) -> Tree:
    return None if value is None else checks.scalar(value, name)


class Backtracking(Classical):
    """A method that takes a fixed L, or finds one by doubling if L is `None`."""

    L: Scalar

    def _rules(self) -> Iterator[Rule]:
        # L = inf is a step of 0, with which a warm-up schedule starts.
        return iter([] if self.L is None else [Rule("L", "positive", lambda L: L > 0, (self.L,))])

    @property
    def searches(self) -> bool:
        return self.L is None

    def start(self, objective: Objective, state: State) -> State:
        state = super().start(objective, state)
        return state if self.L is None else state.set(L=self.L)

    def descend(self, objective: Objective, state: State) -> Descent:
        if self.searches:
            return call_with_rule(backtrack, objective, state.at, state.L, state.dual)
        return descend(objective, state.at, objective.number(self.L), state.dual)


exportable(Record)
