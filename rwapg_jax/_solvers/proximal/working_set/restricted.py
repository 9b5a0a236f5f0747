"""Solve a subproblem by the default method, in the metric of the whole."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._jax.loops import while_loop
from ...._jax.tree import Tree
from ...._model.accuracy import rounding
from ...._model.frame import Frame
from ...._model.objective import Objective
from ...._model.probe import Probe
from ....losses._smooth import Point
from ....methods._adaptive import AdaptiveRwapg
from ....methods._start import first_state
from ....methods._state import State
from ....status import Status

_ROUNDINGS = 4  # Where the residual is this near to rounding, the general solver takes over.


class Constants(NamedTuple):
    """What one round learned for the next, which therefore needs no probe."""

    L: Array
    least_curvature: Array


def solve_restricted(
    objective: Objective, start: Point, metric: Tree, known: Constants, goal: Array, budget: Array
) -> tuple[Point, Array, Constants]:
    """The point at which the residual in the metric is within `goal`, and the steps that it took."""
    method, one = AdaptiveRwapg(scales=False), objective.number(1)
    state = first_state(
        method,
        objective,
        objective.evaluate(start),
        Probe(one, one, known.least_curvature, known.L),
        metric,
        Frame(),
    )

    def going(state: State) -> Array:
        now = state.gauges
        floor = _ROUNDINGS * rounding(objective, now.L, now.norm_y, now.gradient_norm)
        return (
            (now.scaled_residual > jnp.maximum(goal, floor))
            & (now.status == Status.RUNNING)
            & (state.steps < budget)
        )

    def step(state: State) -> State:
        return method.advance(objective, state.replace(metric=metric)).replace(metric=None)

    state = while_loop(going, step, state.replace(metric=None).set(scaled_residual=jnp.inf))
    return state.point, state.steps, Constants(state.L, state.gauges.least_curvature)
