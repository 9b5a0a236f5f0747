"""When an inner problem is solved."""

import jax.numpy as jnp
from jax import Array

from ..._jax.tree import Scalar
from ..._model.local import Model
from ..._model.objective import Objective
from ...methods._blocks import Stepping
from ..proximal.directions import Direction
from ..proximal.noise import may_be_noise
from ..proximal.rules import DefaultRule, Verdict
from ..proximal.run import Loop, Run

# The outer problem's error is of first order in x, so at rounding level x needs this share of the digits.
_SHORT = 0.65


class GainRule(DefaultRule):
    """F can fall by no more than `goal`."""

    goal: Array
    curvature: Array  # a lower bound on the scaled Hessian. At 0, Newton's direction must back the verdict.

    def aim(self, loop: Loop, now: Stepping) -> Array:
        return jnp.sqrt(jnp.maximum(now.least_curvature, self.curvature * now.state.L) * self.goal) / 2

    def is_near(self, loop: Loop, run: Run, model: Model) -> Array:
        return ((model.residual**2 <= self.goal) & (self.curvature == 0)) | may_be_noise(loop, run, model)

    def least_curvature(self, run: Run) -> Scalar:
        return self.curvature

    def is_enough(
        self, objective: Objective, verdict: Verdict, distance: Array, scale: Array, settled: Array
    ) -> Array:
        return (verdict.reached & (distance <= objective.eps**_SHORT * scale)) | (verdict.gain <= self.goal)

    def forgives(self, is_stuck: Array) -> Scalar:
        return True  # No status rests on an inner problem's.

    def is_at_a_kink(self, objective: Objective, model: Model, direction: Direction) -> Scalar:
        return False
