"""Solve a subproblem by the default method, in the metric of the whole."""

import jax.numpy as jnp
from jax import Array

from ...._jax.tree import Tree
from ...._model.accuracy import rounding
from ...._model.frame import Frame
from ...._model.objective import Objective
from ....losses._smooth import Point
from ....methods._adaptive import AdaptiveRwapg
from ....methods._blocks import Stepping, take_blocks
from ....methods._start import first_state

_ROUNDINGS = 4  # Where the residual is this near to rounding, the general solver takes over.


def solve_restricted(
    objective: Objective, start: Point, metric: Tree, L: Array, goal: Array, budget: Array
) -> tuple[Point, Array, Array]:
    """The point at which the residual in the metric is within `goal`, the steps that it took, and their L."""

    def goes_on(now: Stepping) -> Array:
        floor = _ROUNDINGS * rounding(objective, now.state.L, now.seen.norm_y, now.seen.gradient_norm)
        return now.seen.scaled_residual > jnp.maximum(goal, floor)

    method = AdaptiveRwapg(centres=False)
    state = first_state(method, objective, objective.evaluate(start), metric, L, Frame())
    end = take_blocks(method, objective, Stepping.of(objective, state), budget, goes_on)
    return end.state.iterates.x, end.taken, end.state.L
