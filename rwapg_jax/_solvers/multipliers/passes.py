"""One pass of the method of multipliers, in fixed scales: the first phase, and then the outer iterations."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import allowed_gap
from ..._jax import tree
from ..._jax.layout import split
from ..._jax.tree import Tree
from ..._model.objective import Objective
from ..._model.scaling import Scales, Squares
from ..._model.terms import Terms
from ...prox._base import Term, Zero, peak
from ...prox._composed import nearest_in_domain
from ..driver import Summary, advance
from ..request import Request
from .controls import Controls, Fixed, OuterIterate, Progress
from .lagrangian import OF_G, distance_from_domain, has_kinks
from .outer import outer_iteration
from .primal_dual import Opening, Proposal, first_phase

_RHO_TO_CLAIM = 1e-8  # A larger rho would hide a flat direction from the Newton step.


def inner_objective(objective: Objective, x: Tree, factorises: bool) -> Objective:
    """Where it can be, g too is taken as a term, through its envelope. Newton's step then crosses many of its
    kinks at once, where otherwise it would stop at each. But x may leave dom g on the way, so f must be
    defined everywhere, and the terms linear."""
    f, g, terms = objective.f, objective.plain_g, cast(Terms, objective.terms)
    everywhere = f.quadratic or objective.loss is not None or not g._constrains
    if not (factorises and g._entrywise and g.has_value and everywhere and terms.linear and has_kinks(g)):
        return objective
    last = Terms.of([Term(g, lambda x: x, OF_G)], split(terms.layout, x))
    return objective.replace(g=Zero(), terms=terms.replace(parts=terms.parts + last.parts))


def _with_slope_of_g(terms: Any, now: Proposal) -> Proposal:
    """The multipliers of that last term are those that balance the rest, unless the start is cold."""
    x, u = now.at.point.x, now.u
    slope = tree.scale(jnp.where(peak(u) > 0, -1, 0), tree.add(now.at.grad, 1, terms.adjoint(u, x)))
    return now._replace(s=(*now.s, split(terms.layout, x)), u=(*u, split(terms.layout, slope)))


def _allows_zero(objective: Objective, scales: Scales, x: Tree) -> Array:
    """Whether 0 is feasible, and so may be tried as the solution. A prox that is steep at 0, as the entropy's
    is, never quite reaches it. No claim rests on this test: the point is then checked like any other."""
    zero = tree.zeros_like(x)
    outside = distance_from_domain(objective.terms, scales, zero)
    inside = (peak(nearest_in_domain(objective.g, zero)) == 0) & (outside <= objective.eps**2)
    return inside & jnp.isfinite(objective.smooth(objective.point(zero)))


def _first_iterate(fixed: Fixed, opening: Opening) -> OuterIterate:
    """From a point that is near, the first iteration is to back the claim."""
    objective, policy = fixed.request.objective, fixed.policy
    (at, s, u, errors, steps, status), penalty, near = opening
    one, penalty = objective.number(1), jnp.where(near, penalty, 1)
    rho = jnp.maximum(jnp.where(near, _RHO_TO_CLAIM, policy.rho), objective.eps**0.75)
    goal = jnp.where(
        near,
        allowed_gap(objective, errors, fixed.allowances[0]) / 4,
        policy.forcing * (errors.dual**2 + errors.primal**2) / 10,
    )
    controls = Controls(penalty, tree.filled(u, penalty) if fixed.factorises else None, rho * one, goal, near)
    errors = errors._replace(primal=0 * one)
    progress = Progress(0 * one, np.inf * one, 0 * steps, one)
    return OuterIterate(
        at, s, u, errors, controls, progress, errors.norm_x + errors.slopes, steps < 0, steps, status
    )


class _OuterIterations(NamedTuple):
    request: Request
    fixed: Fixed
    first: OuterIterate

    def step(self, old: OuterIterate) -> OuterIterate:
        return outer_iteration(self.fixed, self.first, old)

    def summary(self, now: OuterIterate) -> Summary:
        return Summary(now.steps, now.errors.plain_primal, now.status)


def one_pass(
    request: Request, inner: Objective, scales: Scales, squares: Squares, start: Proposal
) -> Proposal:
    """`scales` and `squares` are those of the `inner` objective, which may have one term more."""
    objective, count, factorises = request.objective, len(start.u), squares.matrix is not None
    own = scales._replace(rows=scales.rows[:count])
    opening = first_phase(request, own, start, factorises)
    if inner is not objective:
        opening = opening._replace(now=_with_slope_of_g(objective.terms, opening.now))
    spread = None if factorises else squares.columns(scales.rows)
    allows_zero = _allows_zero(objective, own, start.at.point.x)
    fixed = Fixed(request.replace(objective=inner), scales, squares, spread, allows_zero)
    first = _first_iterate(fixed, opening)
    end = advance(_OuterIterations(request, fixed, first), first)
    return Proposal(end.at, end.s[:count], end.u[:count], end.errors, end.steps, end.status)
