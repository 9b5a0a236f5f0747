"""The method of multipliers as a whole solver.

Its scales are measured at a point, and those of a far start can be wrong by many powers of ten. So the point
at which a pass ends is measured afresh. The certificate sees only those new scales, and if it fails in them,
another pass begins there.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import PROMISE, Residuals, measure_residuals, over_limits
from ..._jax import tree
from ..._jax.checks import all_valid, layout
from ..._jax.loops import once_if
from ..._jax.scalars import first_of
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Scalar, Tree
from ..._model.accuracy import STALL_ROUNDINGS, VALUE_ROUNDINGS
from ..._model.frame import Frame
from ..._model.objective import Objective
from ..._model.scaling import Scales, Squares, balanced_scales
from ..._model.terms import Terms
from ...methods._start import blank_state
from ...methods._state import State
from ...status import Status
from ..cost import can_factorise
from ..driver import Summary
from ..request import Outcome, Request, Result, Start
from .controls import natural_penalty
from .lagrangian import dual_pair
from .passes import inner_objective, one_pass
from .primal_dual import Proposal

_MOST_PASSES = 4  # The second nearly always begins close enough for its scales to hold.
_MOVED = 10  # A smaller change of scale is no more than one rise in sigma, and would not mend a stall.


class ScaledRows(NamedTuple):
    """What a run knows of Kx at its end."""

    s: Tree
    scales: Scales
    stiffness: Array  # the slopes over the distances, in those scales
    violation: Array  # in the user's units, and 0 if it is within the stopping rule


def scaled_rows(
    objective: Objective, s: Tree, scales: Scales, errors: Residuals, converged: Array
) -> ScaledRows:
    inside = converged | (errors.violation <= PROMISE[objective.precision].violation)
    return ScaledRows(s, scales, natural_penalty(errors), jnp.where(inside, 0, errors.plain_violation))


class MultiplierRun(NamedTuple):
    last: Proposal
    scales: Scales  # in which its errors are measured
    at_start: Residuals
    passes: Array
    status: Array  # `RUNNING` until that of the proposal has been checked


def _first_proposal(request: Request, x: Tree, start: Start) -> Proposal:
    """An earlier state brings its multipliers, if they fit."""
    objective, zeros = request.objective, request.objective.first_dual(x)
    given = start.x.iterates.u if isinstance(start.x, State) else start.dual
    fits = given is not None and layout(given) == layout(zeros)
    u = jax.tree.map(jnp.nan_to_num, tree.cast_like(given, zeros)) if fits else zeros
    valid = objective.is_valid() & all_valid(request.method) & (request.tol is None or request.tol >= 0)
    status = first_of(
        (~valid, Status.INVALID_INPUT),
        (objective.is_empty(x), Status.INFEASIBLE),
        (start.steps >= request.max_steps, Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    errors = Residuals(*[objective.number(0)] * len(Residuals._fields))
    return Proposal(objective.evaluate_at(x), zeros, u, errors, jnp.int32(start.steps), jnp.int32(status))


def _have_moved(old: Scales, new: Scales) -> Array:
    ratios = tree.over((new.rows, new.columns), (old.rows, old.columns))
    return tree.greatest(jax.tree.map(lambda r: jnp.maximum(r, 1 / r), ratios)) > _MOVED


def _checked(request: Request, run: MultiplierRun, scales: Scales) -> Proposal:
    """The last proposal in the scales of its own point. It is `RUNNING` if another pass is to begin there."""
    objective, last, is_first = request.objective, run.last, run.passes == 0
    stalled = last.status == Status.STALLED
    s = tree.where(is_first, dual_pair(objective.terms, last.at.point.x, last.u, scales.rows)[0], last.s)
    errors = measure_residuals(objective, scales, last.at, s, last.u, tree.zeros_like(last.at.grad))
    errors = errors._replace(gain=last.errors.gain)
    refused = (last.status == Status.CONVERGED) & ~(
        over_limits(objective, errors, PROMISE[objective.precision]).worst <= 1
    )
    status = first_of(
        (~(refused | (stalled & _have_moved(run.scales, scales))), last.status),
        (request.is_late(last.steps), Status.MAX_STEPS),
        (run.passes >= _MOST_PASSES, Status.STALLED),
        otherwise=Status.RUNNING,
    )
    # The multipliers of a run that stalled may have grown until their rounding swamps f.
    u = tree.where(stalled & (status == Status.RUNNING), tree.zeros_like(last.u), last.u)
    return last._replace(s=s, u=u, errors=errors, status=status.astype(np.int32))


def _needs_checking(request: Request, scales: Scales, status: Array) -> Scalar:
    """A quadratic f that has any curvature, beside linear terms, has the same scales at every point."""
    objective = request.objective
    same = objective.f.quadratic and cast(Terms, objective.terms).linear and tree.greatest(scales.of_f) > 0
    claims = (status == Status.CONVERGED) & (request.tol is None)
    return jnp.logical_not(same) & (claims | (status == Status.STALLED))


def _no_worse(objective: Objective, result: Result, start: Proposal) -> Result:
    """A feasible start takes the place of a failed run's last point, unless that is feasible and lower; and
    of a local minimum that is clearly higher."""
    end, allowances = result.outcome, PROMISE[objective.precision]
    value = start.at.value + objective.penalty(start.at.point.x)
    feasible = (start.errors.violation <= STALL_ROUNDINGS * objective.eps) & jnp.isfinite(value)
    terms = start.errors.size + VALUE_ROUNDINGS * (start.errors.products + start.errors.prices)
    higher = end.value > value + allowances.dual * terms
    back = feasible & jnp.where(end.accurate, higher, ~(end.value <= value) | (result.rows.violation > 0))
    status = jnp.where(end.accurate, Status.STALLED, end.status).astype(np.int32)
    outcome = tree.where(back, end._replace(at=start.at, value=value, status=status, accurate=~back), end)
    return result._replace(
        outcome=outcome, rows=result.rows._replace(violation=~back * result.rows.violation)
    )


class MultiplierSolver:
    """Its iteration is a pass. `request.method` solves the inner problems, and `start.dual` may hold the
    multipliers to begin with."""

    def __init__(self, request: Request, start: Start, frame: Frame) -> None:
        self.asked, self.request, self.frame = request, request.replace(shows=False), frame
        # Under `shard_map`, all that follows from x then varies alike.
        x = varying(start.point(frame), varying_axes((request, start)))
        x = request.method.entry(request.objective, x)
        self.factorises = can_factorise(request.objective, x)
        self.inner = inner_objective(request.objective, x, self.factorises)
        self.first = _first_proposal(request, x, start)

    def init(self) -> MultiplierRun:
        at, u = self.first.at, self.first.u
        scales = tree.filled(Scales(u, at.point.x, None), 1)
        return MultiplierRun(self.first, scales, self.first.errors, jnp.int32(0), jnp.int32(Status.RUNNING))

    def step(self, run: MultiplierRun) -> MultiplierRun:
        request, at = self.asked, run.last.at
        squares = Squares.of(self.inner, at.point.x, self.factorises)
        scales = balanced_scales(self.inner, at, run.last.u, squares)
        own = scales._replace(rows=scales.rows[: len(run.last.u)])
        begun = _checked(request, run, own)
        runs = request.horizon > 0 and (run.status == Status.RUNNING) & (begun.status == Status.RUNNING)
        end = once_if(runs, lambda: one_pass(request, self.inner, scales, squares, begun), begun)
        status = jnp.where(runs & _needs_checking(request, own, end.status), Status.RUNNING, end.status)
        return MultiplierRun(
            end,
            own._replace(of_f=None),
            tree.where(run.passes == 0, begun.errors, run.at_start),
            run.passes + 1,
            status,
        )

    def summary(self, run: MultiplierRun) -> Summary:
        return Summary(run.last.steps, run.last.errors.plain_primal, run.status)

    def conclude(self, run: MultiplierRun) -> Result:
        objective, (at, s, u, errors, steps, status) = self.request.objective, run.last
        x, converged = at.point.x, status == Status.CONVERGED
        residual = jnp.maximum(errors.plain_primal, errors.plain_dual)
        outcome = Outcome(at, at.value + objective.penalty(x), residual, status, converged, errors.gap)
        state = blank_state(self.request.method, objective, x, self.frame)
        # An infinite mu tells a method that goes on from here to find its own constants.
        L, mu = objective.number(tree.greatest(run.scales.columns)), objective.number(np.inf)
        state = state.replace(steps=steps).set(x=at.point, y=at.without_value(), u=u, L=L, mu=mu)
        rows = scaled_rows(objective, s, run.scales, errors, converged)
        return _no_worse(
            objective, Result(state, steps, outcome, None, rows), self.first._replace(errors=run.at_start)
        )
