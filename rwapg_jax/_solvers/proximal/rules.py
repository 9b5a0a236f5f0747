"""Stopping rules: when to ask for a certificate, and how far past it to go."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.newton import is_accurate, is_at_a_kink
from ..._jax import tree
from ..._jax.struct import Struct
from ..._jax.tree import Scalar
from ..._model.accuracy import GOAL_ROUNDINGS, accuracy, damping, meets, rounding
from ..._model.local import Model
from ..._model.objective import Objective
from ...methods._blocks import Stepping
from .directions import Direction
from .noise import has_stalled, is_at_rounding, may_be_noise
from .run import Loop, Run, is_first_round

_AIM_SLACK = 10  # Steps estimate their distance from the curvature that they happened to see, a little low.
_COUPLING = 3  # Before a step has shown how variables couple, L may be this many times one's own curvature.


class Verdict(NamedTuple):
    reached: Array  # the run may stop here, converged
    accurate: Array  # the point keeps the default rule's promise
    gain: Array  # what F could still fall

    @staticmethod
    def unknown(objective: Objective) -> "Verdict":
        return Verdict(np.False_, np.False_, objective.number(np.inf))  # type: ignore[arg-type]


class DefaultRule(Struct):
    """x and F to the accuracy of the dtype, in no particular units. The other rules say how they differ."""

    def aim(self, loop: Loop, now: Stepping) -> Array:
        """The residual at which a step suggests that the run is over."""
        return accuracy(loop.objective).aim * (now.least_curvature * now.seen.norm_y + now.seen.gradient_norm)

    def suggests_end(self, loop: Loop, now: Stepping) -> Array:
        """From the last step alone. Only a round's own measurement can confirm it."""
        floor = GOAL_ROUNDINGS * rounding(
            loop.objective, now.state.L, now.seen.norm_y, now.seen.gradient_norm
        )
        return now.seen.scaled_residual <= jnp.maximum(self.aim(loop, now), floor)

    def is_near(self, loop: Loop, run: Run, model: Model) -> Array:
        """Whether the point may be a solution, so that Newton's direction must be found closely."""
        near = model.residual <= _AIM_SLACK * accuracy(loop.objective).aim * model.scale
        last = (run.steps >= loop.max_steps) & (
            model.residual <= accuracy(loop.objective).promise * model.scale
        )
        return near | last | may_be_noise(loop, run, model)

    def least_curvature(self, run: Run) -> Scalar:
        """A lower bound on the scaled Hessian, which may be 0; or `None`."""
        return run.known_curvature

    def without_direction(self, loop: Loop, run: Run, model: Model) -> Verdict:
        objective, known = loop.objective, self.least_curvature(run)
        if known is None:
            return Verdict.unknown(objective)
        distance = model.residual / jnp.maximum(known, damping(objective))
        verdict = self.judge(loop, run, model, distance, model.residual * distance, damping(objective))
        return verdict._replace(
            reached=verdict.reached & (known > 0), accurate=verdict.accurate & (known > 0)
        )

    def with_direction(self, loop: Loop, run: Run, model: Model, direction: Direction) -> Verdict:
        verdict = self.judge(loop, run, model, direction.distance, direction.decrement, direction.damping)
        return verdict._replace(
            reached=verdict.reached & ~(direction.is_saddle & loop.newton),
            accurate=verdict.accurate | self.is_at_a_kink(loop.objective, model, direction),
        )

    def at_the_end(self, verdict: Verdict) -> Scalar:
        """Whether a point has converged, if a stall or `max_steps` lets it get no better."""
        return verdict.accurate

    def judge(
        self, loop: Loop, run: Run, model: Model, distance: Array, decrement: Array, damped: Scalar
    ) -> Verdict:
        """`distance` and `decrement` are the Newton step's, or bounds on them."""
        objective, residual, scale, noise = loop.objective, model.residual, model.scale, model.residual_noise
        # Rounding in the linear solve cannot excuse a step shorter than the gradient's own.
        distance = jnp.maximum(distance, residual)
        stagnant = (2 * residual >= run.progress.residual) & (2 * distance >= run.progress.distance)
        is_stuck = has_stalled(loop, run, model) | (
            stagnant & (run.progress.value - model.value <= decrement / 4)
        )
        accurate, gain = is_accurate(
            objective, model, distance, decrement, damped, self.forgives(is_stuck), run.progress.ceiling
        )
        if not loop.newton:  # A method whose L is far too large stalls early, which is no fault of the dtype.
            accurate &= residual <= (accuracy(objective).value * scale + noise) / 4
        settled = self.suggests_end(loop, run.stepping) | stagnant | is_first_round(run)
        at_rounding = accurate & settled & is_at_rounding(loop, run, model)
        verdict = Verdict(at_rounding, accurate, gain)
        return verdict._replace(reached=self.is_enough(objective, verdict, distance, scale, settled))

    def is_enough(
        self, objective: Objective, verdict: Verdict, distance: Array, scale: Array, settled: Array
    ) -> Array:
        """`verdict.reached` says only that rounding lets an accurate point get no better."""
        on_aim = distance <= jnp.where(settled, _AIM_SLACK, 1) * accuracy(objective).aim * scale
        return verdict.reached | (verdict.accurate & on_aim)

    def forgives(self, is_stuck: Array) -> Scalar:
        """Whether rounding may be blamed for more than one rounding of x."""
        return is_stuck

    def is_at_a_kink(self, objective: Objective, model: Model, direction: Direction) -> Scalar:
        return is_at_a_kink(objective, model, direction.change, direction.decrement)


class ToleranceRule(DefaultRule):
    """The paper's: the gradient mapping's norm is within `tol`. A run that stalls short of it is still judged
    by the default rule, which decides whether its derivative can be trusted."""

    def suggests_end(self, loop: Loop, now: Stepping) -> Array:
        return now.seen.residual <= loop.objective.number(loop.tol)

    def is_near(self, loop: Loop, run: Run, model: Model) -> Array:
        return has_stalled(loop, run, model)

    def without_direction(self, loop: Loop, run: Run, model: Model) -> Verdict:
        assert model.plain_load is not None
        L = run.state.L
        if loop.newton and loop.is_dense:
            L = jnp.maximum(L, min(tree.size(model.mapping) ** 0.5, _COUPLING) * model.stiffest)
        met = meets(
            loop.objective,
            loop.tol,
            model.plain_residual,
            L,
            model.own_norm,
            model.plain_load,
            model.at.value,
        )
        return Verdict(met, met, loop.objective.number(0))

    def is_enough(
        self, objective: Objective, verdict: Verdict, distance: Array, scale: Array, settled: Array
    ) -> Array:
        return jnp.bool_(False)

    def is_at_a_kink(self, objective: Objective, model: Model, direction: Direction) -> Scalar:
        return False

    def at_the_end(self, verdict: Verdict) -> Scalar:
        return False
