"""The method of multipliers as a whole solver: how it begins, and what it returns."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import (
    PROMISE,
    allowed_gap,
    measure_residuals,
    over_limits,
)
from ..._jax import tree
from ..._jax.checks import all_valid, layout
from ..._jax.layout import split
from ..._jax.scalars import first_of
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Tree
from ..._model.accuracy import STALL_ROUNDINGS
from ..._model.frame import Frame
from ..._model.objective import Objective
from ..._model.scaling import Scales, Squares, balanced_scales
from ..._model.terms import Terms
from ...losses._linear import LinearLoss
from ...losses._smooth import Evaluation
from ...methods._start import blank_state
from ...methods._state import State
from ...prox._base import Term, Zero, peak
from ...prox._composed import nearest_in_domain
from ...status import Status
from ..cost import can_factorise
from ..driver import Summary
from ..request import Outcome, Request, Result, Start
from .controls import Controls, Fixed, Iterate, Progress, natural_penalty
from .lagrangian import OF_G, distance_from_domain, dual_pair, has_kinks
from .outer import outer_iteration
from .primal_dual import Opening, first_phase

_RHO_TO_CLAIM = 1e-8  # A larger rho would hide a flat direction from the Newton step.


class ScaledRows(NamedTuple):
    """What a run knows of Kx at its end."""

    s: Tree
    scales: Scales
    stiffness: Array  # the slopes over the distances, in those scales
    violation: Array  # in the user's units, and 0 if it is within the stopping rule


def _opening(request: Request, scales: Scales, at: Evaluation, start: Start) -> Opening:
    objective, x = request.objective, at.point.x
    u = objective.first_dual(x) if start.dual is None else jax.tree.map(jnp.nan_to_num, start.dual)
    valid = objective.is_valid() & all_valid(request.method) & (request.tol is None or request.tol >= 0)
    status = first_of(
        (~valid, Status.INVALID_INPUT),
        (objective.is_empty(x), Status.INFEASIBLE),
        (start.steps >= request.max_steps, Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    s, _ = dual_pair(objective.terms, x, u, scales.rows)
    errors, steps = measure_residuals(objective, scales, at, s, u, tree.zeros_like(x)), jnp.int32(start.steps)
    return Opening(at, s, u, errors, objective.number(1), jnp.bool_(False), steps, status.astype(np.int32))


def _allows_zero(objective: Objective, scales: Scales, x: Tree) -> Array:
    """Whether 0 is feasible, and so may be tried as the solution. A prox that is steep at 0, as the entropy's
    is, never quite reaches it. No claim rests on this test: the point is then checked like any other."""
    zero = tree.zeros_like(x)
    outside = distance_from_domain(objective.terms, scales, zero)
    inside = (peak(nearest_in_domain(objective.g, zero)) == 0) & (outside <= objective.eps**2)
    return inside & jnp.isfinite(objective.smooth(objective.point(zero)))


def _first_iterate(fixed: Fixed, opening: Opening) -> Iterate:
    """From a point that is near, the first iteration is to back the claim."""
    objective, policy, (at, s, u, errors, penalty, near, steps, status) = (
        fixed.request.objective,
        fixed.policy,
        opening,
    )
    one, penalty = objective.number(1), jnp.where(near, penalty, 1)
    rho = jnp.maximum(jnp.where(near, _RHO_TO_CLAIM, policy.rho), objective.eps**0.75)
    goal = jnp.where(
        near,
        allowed_gap(objective, errors, fixed.allowances[0]) / 4,
        policy.forcing * (errors.dual**2 + errors.primal**2) / 10,
    )
    controls = Controls(
        tree.filled(u, penalty) if fixed.factorises else penalty, np.inf * one, rho * one, goal, near
    )
    errors = errors._replace(primal=0 * one)
    progress = Progress(0 * one, np.inf * one, 0 * steps, one)
    return Iterate(
        at, s, u, errors, controls, progress, errors.norm_x + errors.slopes, steps < 0, steps, status
    )


def _result(fixed: Fixed, end: Iterate, frame: Frame, terms: int) -> Result:
    """Only so many of the terms are the problem's own."""
    request, objective, scales = fixed.request, fixed.request.objective, fixed.scales
    x, errors, converged = end.at.point.x, end.errors, end.status == Status.CONVERGED
    inside = over_limits(objective, errors, 0 * errors.gap, fixed.allowances[1]).violation <= 1
    value, residual = end.at.value + objective.penalty(x), jnp.maximum(errors.plain_primal, errors.plain_dual)
    outcome = Outcome(end.at, value, residual, end.status, converged, errors.gap)
    state = blank_state(request.method, objective, x, frame)
    state = state.replace(point=end.at.point, at=end.at, dual=end.u[:terms], steps=end.steps)
    # An infinite mu tells a method that goes on from here to find its own constants.
    state = state.set(L=tree.greatest(scales.columns), mu=np.inf)
    violation = jnp.where(inside | converged, 0, errors.plain_violation)
    rows = ScaledRows(
        end.s[:terms], scales._replace(rows=scales.rows[:terms]), natural_penalty(errors), violation
    )
    return Result(state, end.steps, outcome, None, rows)


def _no_worse(result: Result, objective: Objective, start: Opening) -> Result:
    """A feasible start takes the place of a failed run's last point, unless that is feasible and lower; and
    of a local minimum that is clearly higher."""
    end, allowances = result.outcome, PROMISE[objective.precision]
    value = start.at.value + objective.penalty(start.at.point.x)
    feasible = (start.errors.violation <= STALL_ROUNDINGS * objective.eps) & jnp.isfinite(value)
    higher = end.value > value + allowances.dual * (start.errors.size + start.errors.rounding / objective.eps)
    back = feasible & jnp.where(end.accurate, higher, ~(end.value <= value) | (result.rows.violation > 0))
    status = jnp.where(end.accurate, Status.STALLED, end.status).astype(np.int32)
    outcome = tree.where(back, end._replace(at=start.at, value=value, status=status, accurate=~back), end)
    return result._replace(
        outcome=outcome, rows=result.rows._replace(violation=~back * result.rows.violation)
    )


def _softens(objective: Objective) -> bool:
    """Whether g too is better taken through its envelope. Newton's step then crosses many of its kinks at
    once, where otherwise it would stop at each. But x may leave dom g on the way, so f must be defined
    everywhere, and the terms linear."""
    f, g, terms = objective.f, objective.g, cast(Terms, objective.terms)
    everywhere = f.quadratic or isinstance(f, LinearLoss) or not g._constrains
    return g._entrywise and g.has_value and everywhere and terms.linear and has_kinks(g)


def _with_g_as_term(objective: Objective, x: Tree) -> Objective:
    terms: Any = objective.terms
    last = Terms.of([Term(objective.apart().g, lambda x: x, OF_G)], split(terms.layout, x))
    return objective.replace(g=Zero(), terms=terms.replace(parts=terms.parts + last.parts))


def _with_slope_of_g(terms: Terms, opening: Opening) -> Opening:
    """The multipliers of that last term are those that balance the rest, unless the start is cold."""
    x, u = opening.at.point.x, opening.u
    slope = tree.scale(jnp.where(peak(u) > 0, -1, 0), tree.add(opening.at.grad, 1, terms.adjoint(u, x)))
    return opening._replace(s=(*opening.s, split(terms.layout, x)), u=(*u, split(terms.layout, slope)))


class MultiplierSolver:
    """`request.method` solves the inner problems, and `start.dual` may hold the multipliers to begin with."""

    def __init__(self, request: Request, start: Start, frame: Frame) -> None:
        self.request, self.frame = request, frame
        objective, terms = request.objective, cast(Terms, request.objective.terms)
        # Under `shard_map`, all that follows from x then varies alike.
        x = request.method.entry(objective, varying(start.point(frame), varying_axes((request, start))))
        factorises, at = can_factorise(objective, x), objective.evaluate_at(x)
        softens = factorises and _softens(objective.apart())
        inner = _with_g_as_term(objective, x) if softens else objective
        squares = Squares.of(inner, x, factorises)
        scales = balanced_scales(inner, at, squares)
        own = scales._replace(rows=scales.rows[: len(terms.parts)])

        self.cold = _opening(request, own, at, _with_dual(objective, start, x))
        opening = first_phase(request, own, self.cold, factorises)
        stiffness = None if factorises else squares.columns(scales.rows)
        allows_zero = _allows_zero(objective, own, x)
        self.fixed = Fixed(request.replace(objective=inner), scales, squares, stiffness, allows_zero)
        self.first = _first_iterate(self.fixed, _with_slope_of_g(terms, opening) if softens else opening)

    def init(self) -> Iterate:
        return self.first

    def step(self, old: Iterate) -> Iterate:
        return old if self.request.horizon == 0 else outer_iteration(self.fixed, self.first, old)

    def summary(self, now: Iterate) -> Summary:
        return Summary(now.steps, now.errors.plain_primal, now.status)

    def conclude(self, end: Iterate) -> Result:
        return _no_worse(
            _result(self.fixed, end, self.frame, len(self.cold.u)), self.request.objective, self.cold
        )


def _with_dual(objective: Objective, start: Start, x: Tree) -> Start:
    """An earlier state brings its multipliers, if they fit."""
    if not isinstance(old := start.x, State):
        return start
    blank = objective.first_dual(x)
    return Start(x, dual=tree.cast_like(old.dual, blank) if layout(old.dual) == layout(blank) else None)
