"""F = f + g + h(K .), as the methods see it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._derivatives.implicit import Witness, solution_point
from .._jax import tree
from .._jax.checks import all_valid
from .._jax.compiling import call_compiled
from .._jax.matrices import Function
from .._jax.scalars import norm
from .._jax.tree import Scalar, Tree
from .._model.accuracy import STALL_ROUNDINGS, accuracy, negligible_residual, rounding
from .._model.objective import Objective, bind_penalty, gradient_step
from .._model.smooth import Evaluation, Point, Smooth
from ..prox._base import Penalty, Term, spread
from ..prox._combine import Separable, Weighted
from ..prox._composed import Composed
from ..prox._sums import Sum
from . import feasibility
from .dual import Tolerance, default_floor, is_exact, solve_dual
from .dual import feasibility as allowed_infeasibility
from .steps import LARGE, Distance, Dual, DualSmooth, dual_steps, greatest_curvature
from .terms import Terms, bind_terms, mismatch, row_squares

_MAX_FAILURES = 3


class InnerError(NamedTuple):
    """What the multipliers leave unsatisfied at x."""

    gap: Array
    floor: Array  # the gap that a default run accepts
    feasible: Array
    exact: Array  # to rounding


def _size_of_f(at: Evaluation) -> Array:
    """f may be near 0 by cancellation, and then its slope gives the scale."""
    return jnp.abs(at.value) + jnp.abs(tree.dot(at.grad, at.point.x))


class SplitObjective(Objective):
    """`g` is the part with an exact prox."""

    terms: Terms
    is_linear: Scalar
    tol: Scalar = None

    exact = False

    @staticmethod
    def of_terms(
        f: Smooth, g: Penalty, terms: list[Term], x: Tree, dtype: np.dtype, precision: np.dtype
    ) -> Objective:
        if not g.convex:
            raise ValueError("a g that has a term with no exact prox must be convex in all its parts")
        return SplitObjective(f, bind_penalty(g, x), dtype, precision, *bind_terms(terms, x))

    @property
    def has_value(self) -> bool:
        return self.g.has_value and self.terms.h.has_value

    @property
    def penalties(self) -> Penalty:
        return Sum((self.g, Composed(self.terms.h, Function(self.terms.K))))

    def aiming_at(self, tol: Scalar) -> Objective:
        return self.replace(tol=tol)

    def is_valid(self) -> Scalar:
        return super().is_valid() & all_valid(self.terms.h) & self.is_linear

    def is_empty(self, x: Tree, dual: Dual) -> Scalar:
        empty = self.g._is_empty(x) | self.terms.h._is_empty(dual.u)
        if not self.terms.constrains:
            return empty
        fixed, x = lax.stop_gradient((self, x))
        return empty | feasibility.is_empty(fixed, fixed.terms, dual.row_sizes, x)

    def penalty(self, x: Tree) -> Array:
        """Iterates meet a constraint on Kx only in the limit, so it is left to the final check."""
        return self.number(
            self.g(x) + self.terms.relaxed_value(self.terms.K(x)) if self.has_value else np.nan
        )

    def scaled(self, factor: Scalar) -> Objective:
        h = Separable(tuple(Weighted(part, factor) for part in self.terms.h.parts))
        return self.replace(g=Weighted(self.g, factor), terms=self.terms.replace(h=h))

    def first_dual(self, at: Evaluation, step: Tree) -> Dual:
        K, x = lax.stop_gradient((self.terms.K, at.point.x))
        row_sizes = tree.sqrt(row_squares(K, x, tree.filled(x, 1))) if self.terms.constrains else None
        one, zero = self.number(1), jnp.zeros((), np.int32)
        blank = Dual(tree.zeros_like(K(x)), None, row_sizes, one, one, one, zero, zero, zero, zero > 0)
        return self.rescale_dual(blank, at, step)

    def rescale_dual(self, dual: Dual, at: Evaluation, step: Tree) -> Dual:
        terms, x, steps = lax.stop_gradient((self.terms, at.point.x, spread(step, at.point.x, "step")))
        steps = tree.scale(1 / tree.least(steps), steps)
        squares = row_squares(terms.K, x, steps)
        stiffest = self.number(tree.greatest(squares))
        relative_steps = jax.tree.map(
            lambda s: jnp.minimum(tree.like(stiffest, s) / s, self.huge / 1e3), squares
        )
        metric = jax.tree.map(jnp.reciprocal, terms.h._usable(relative_steps))
        L = (
            self.number(greatest_curvature(terms, x, steps, metric))
            if tree.size(metric) >= LARGE
            else 2 * stiffest
        )
        return dual._replace(
            metric=metric, stiffest=stiffest, L=jnp.where(L > 0, L, stiffest), least_curvature=stiffest
        )

    def inherit_dual(self, fresh: Dual, old: Dual) -> Dual:
        return fresh._replace(u=old.u)

    def tightened(self, dual: Dual, due: Array) -> Dual:
        return dual._replace(strict=dual.strict | due)

    def is_stuck(self, dual: Dual) -> Scalar:
        return dual.failures >= _MAX_FAILURES

    def unknowns(self, x: Tree, dual: Dual) -> Tree:
        return x, dual.u

    def primal(self, unknowns: Tree) -> Tree:
        return unknowns[0]

    def _prox(self, v: Tree, steps: Tree, dual: Dual, tolerance: Tolerance) -> tuple[Tree, Dual]:
        """Its derivative is implicit: that of the exact prox, taken at the point found."""
        fixed, start, fixed_steps, dual, tolerance = lax.stop_gradient((self, v, steps, dual, tolerance))
        z, dual = solve_dual(fixed, DualSmooth(fixed.g, fixed.terms, start, fixed_steps), dual, tolerance)
        shortest = tree.least(fixed_steps)
        metric = jax.tree.map(lambda t: tree.like(shortest, t) / t, fixed_steps)
        witness = Witness(jnp.ones((), bool), self.number(1 / shortest), metric, dual)
        return solution_point(self.replace(f=Distance(v, steps)), (z, dual.u), witness)[0], dual

    def descend(self, at: Evaluation, step: Tree, dual: Dual) -> tuple[Tree, Dual]:
        steps = spread(step, at.grad, "step")
        floor = None if self.tol is None else self.tol**2 * tree.least(steps) / 8
        return self._prox(gradient_step(at, steps), steps, dual, Tolerance(floor, _size_of_f(at), at.point.x))

    def accurate_prox(self, v: Tree, step: Scalar) -> tuple[Tree, Array, Array]:
        """The prox from a cold start; whether the set is empty; and whether the solve failed."""
        steps, at = tree.filled(v, step), Evaluation(Point(v, None), self.number(0), v)
        dual = self.first_dual(at, steps)
        empty = jnp.asarray(self.is_empty(v, dual))
        # NaN ends the solve at once.
        z, dual = self._prox(
            tree.where(empty, tree.scale(np.nan, lax.stop_gradient(v)), v),
            steps,
            dual,
            Tolerance(None, 0, None),
        )
        return z, empty, dual.failures > 0

    def prox_gradient(self, at: Evaluation, step: Tree) -> Tree:
        return call_compiled(_accurate_or_nan, self, gradient_step(at, step), step)

    def exact_part(self, at: Evaluation, dual: Dual) -> tuple[Objective, Evaluation]:
        tilted = (
            at
            if dual is None
            else at._replace(grad=tree.add(at.grad, 1, self.terms.adjoint(dual.u, at.point.x)))
        )
        return Objective(self.f, self.g, self.dtype, self.precision), tilted

    def inner_error(self, at: Evaluation, state: Any) -> InnerError:
        x, image, dual = at.point.x, self.terms.K(at.point.x), state.dual
        found = mismatch(self.terms, x, image, dual.u, dual_steps(dual, 1 / state.L), dual.row_sizes)
        norm_x = jnp.sqrt(state.L) * norm(tree.times(tree.sqrt(state.metric), x))
        exact = is_exact(self, found, norm_x, STALL_ROUNDINGS)
        floor = (
            default_floor(self, self.g, self.terms, x, image, _size_of_f(at), found.norm_u * norm_x)
            + (STALL_ROUNDINGS * self.eps * norm_x) ** 2
        )
        allowed = jnp.where(exact, self.eps**0.5, allowed_infeasibility(self))
        return InnerError(self.number(found.gap), self.number(floor), found.infeasibility <= allowed, exact)

    def inexact_goal(self, state: Any) -> Scalar:
        now = state.gauges
        floor = accuracy(self).gap * (jnp.abs(state.at.value) + now.gradient_norm**2 / now.L)
        noise = STALL_ROUNDINGS * rounding(self, now.L, now.norm_y, now.gradient_norm)
        at_rounding = jnp.minimum(noise, jnp.sqrt(now.least_curvature * floor))
        return jnp.maximum(negligible_residual(floor, now.least_curvature, now.norm_y), at_rounding) / 2


def _accurate_or_nan(objective: SplitObjective, v: Tree, step: Scalar) -> Tree:
    z, _, failed = objective.accurate_prox(v, step)
    return tree.where(failed, tree.scale(np.nan, lax.stop_gradient(z)), z)
