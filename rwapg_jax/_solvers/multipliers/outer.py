"""The proximal method of multipliers (Rockafellar, 1976), with Newton's method inside, as in QPALM and SSNAL.

Each iteration minimises the augmented Lagrangian plus g, which is an ordinary problem for the rounds. The
gradient of the envelope is then the next u. Sigma rises while Kx is slow to meet s, and rho falls.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import PROMISE, Residuals, allowed_gap, measure_residuals, over_limits
from ..._certificates.terms import shows_empty, shows_ray
from ..._jax import tree
from ..._jax.checks import all_valid, layout
from ..._jax.layout import split
from ..._jax.loops import once_if
from ..._jax.scalars import first_of, norm, norms
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Tree
from ..._model.accuracy import STALL_ROUNDINGS
from ..._model.frame import Frame
from ..._model.metric import inverse
from ..._model.objective import Objective
from ..._model.scaling import Scales, Squares, balanced_scales, following
from ..._model.terms import Terms
from ...losses._linear import LinearLoss
from ...losses._smooth import Evaluation
from ...methods._start import blank_state
from ...methods._state import State
from ...prox._base import Penalty, Term, Zero, peak, spread
from ...prox._combine import Scaled, Separable
from ...prox._composed import nearest_in_domain
from ...prox._entrywise import SquaredL2
from ...status import Status
from ..cost import can_factorise
from ..driver import Summary, drive
from ..proximal.directions import CHOLESKY, solver_for
from ..proximal.roles import takes_newton_steps
from ..proximal.rounds import ProximalSolver
from ..proximal.run import Loop
from ..request import Outcome, Request, Result, Start
from .controls import Controls, Fixed, natural_level, next_level
from .lagrangian import OF_G, Lagrangian, dual_pair, snapped
from .primal_dual import Opening, first_phase
from .rule import GainRule

_NEWTON_STEPS = 150  # in one inner problem
_IDLE_TO_SETTLE, _IDLE_TO_STALL = 2, 12  # iterations with no progress
_IMPROVEMENT = 0.8  # The worst error must fall by this factor to count as progress.
_STRICT = 1e3  # A factorised run that is within this factor of the promise is likely to keep it next time.
_RHO_TO_CLAIM = 1e-8  # A larger rho would hide a flat direction from the Newton step.
# A nonlinear constraint's violation has local minima. A run that sits in one while sigma rises by this
# factor, or is thrown so far from the set when it was about to claim, begins again from the start, with sigma
# so high that it keeps to the constraints before it heeds f.
_TRAPPED = 1e4
_RECOVERY = 1.3  # of the ceiling in each iteration. Slowly, since u takes several to mend.


class ScaledRows(NamedTuple):
    """What a run knows of Kx at its end."""

    s: Tree
    scales: Scales
    stiffness: Array  # the slopes over the distances, in those scales
    violation: Array  # in the user's units, and 0 if it is within the stopping rule


class _Iterate(NamedTuple):
    at: Evaluation  # of f
    s: Tree
    u: Tree
    errors: Residuals
    controls: Controls
    stiffest: Array  # the greatest total of the levels' logarithms so far
    reach: Array  # and the greatest length of x or of the slopes, since 0 was last tried
    least_error: Array
    idle: Array
    has_ray: Array  # One was found, so only a feasible point is sought, with rho holding x near the start.
    steps: Array
    status: Array
    held: Array  # the factor by which sigma has risen since Kx last came nearer to s; -inf after a new start


def _minimise(fixed: Fixed, old: _Iterate) -> tuple[Lagrangian, Result]:
    """The inner problem, and its solution."""
    (request, scales, squares, *_), (level, _, rho, goal, strict) = fixed, old.controls
    objective, x, proximal = request.objective, old.at.point.x, tree.scale(rho, scales.columns)
    sigma = tree.times(spread(level, scales.rows, "level"), scales.rows)
    stiffness = squares.columns(sigma) if fixed.factorises else tree.scale(level, fixed.spread)
    curvatures = tree.add(tree.add(scales.of_f, 1, proximal), 1, stiffness)
    lagrangian = Lagrangian(objective.f, squares.terms, old.u, sigma, x, proximal, curvatures)
    budget = fixed.policy.inner_steps + fixed.factorises * _NEWTON_STEPS * tree.size(x)
    asked = Request(
        request.method,
        Objective(lagrangian, objective.g, objective.dtype, objective.precision),
        tol=None,
        max_steps=jnp.where(old.status == Status.RUNNING, budget, 0),  # A finished lane holds up no other.
        deadline=request.deadline,
    )
    rule = GainRule(goal, jnp.where(strict, 0, 1 / jnp.maximum(objective.number(tree.greatest(level)), 1)))
    solver, newton = solver_for(x), takes_newton_steps(asked)
    if fixed.factorises:
        solver = (solver if solver.is_dense else CHOLESKY)._replace(among_kinks=True)
    inner = Loop.of(asked, rule, solver).replace(
        newton_from=fixed.policy.newton_from if newton else None,
        renews_metric=newton or request.method.measures(asked.objective),
    )
    return lagrangian, drive(ProximalSolver(inner, Start(x, step=tree.zeros_like(x)), Frame()))


def _has_strayed(fixed: Fixed, old: _Iterate, x: Tree) -> Array:
    """Whether x is further from the constraints than any step of the last point's own size could take it.
    Off its constraints, f may fall faster than the penalty rises: Birgin and Martínez (2014) call that
    greediness."""
    terms, seen = fixed.squares.terms, old.errors

    def outside(x: Tree) -> Array:
        image = terms.K(x)
        return norm(tree.times(tree.sqrt(fixed.scales.rows), tree.sub(image, terms.nearest_in_domain(image))))

    return ~(outside(x) <= 2 * outside(old.at.point.x) + jnp.maximum(seen.norm_x, seen.slopes))


def _iterate(fixed: Fixed, first: _Iterate, old: _Iterate) -> _Iterate:
    if not fixed.squares.terms.linear:
        squares = Squares.of(fixed.request.objective, old.at.point.x, fixed.factorises)
        fixed = fixed._replace(scales=following(fixed.scales, squares), squares=squares)
    (request, scales, squares, *_), policy, was = fixed, fixed.policy, old.controls
    objective, eps, last = request.objective, request.objective.eps, old.at.point.x

    lagrangian, inner = _minimise(fixed, old)
    ended = inner.outcome.status
    escaped = ended == Status.UNBOUNDED  # f is not convex, and sigma too small to hold it.
    if not squares.terms.linear:
        escaped |= _has_strayed(fixed, old, inner.outcome.at.point.x)
    x = tree.where(escaped, last, inner.outcome.at.point.x)
    # At level 1, or where u is as large as Kx, the rounding of neither swamps the other.
    soft = inverse(tree.scale(jnp.minimum(natural_level(old.errors), 1), scales.rows))
    step, root = inner.outcome.step, tree.sqrt(scales.columns)
    lengths = norms(step=tree.times(root, step), x=tree.times(root, x))
    step = tree.where(~escaped & (lengths.step <= eps**0.5 * lengths.x), step, tree.zeros_like(x))
    s, u, left = lagrangian.corrected(x, step, soft)
    x = x if _has_kinks(objective.apart().g) else tree.add(x, 1, step)
    # A solution at 0 has no scale to be relative to. So once x or u has shrunk to rounding, 0 takes its
    # place.
    dust = STALL_ROUNDINGS * eps * old.reach
    no_x = fixed.allows_zero & (norm(tree.times(root, x)) <= dust)
    no_u = no_x & (norm(tree.over(u, tree.sqrt(scales.rows))) <= dust)
    x, last = tree.where(no_x, tree.zeros_like((x, last)), (x, last))
    s = tree.where(no_x, squares.terms.nearest_in_domain(squares.terms.K(x)), s)
    u, left = tree.where(no_u, tree.zeros_like((u, left)), (u, left))
    at = objective.evaluate_at(snapped(objective, lagrangian.sigma, x, s, u))
    errors = measure_residuals(objective, scales, at, s, u, tree.times(lagrangian.rho, tree.sub(x, last)))
    reach = jnp.maximum(jnp.where(no_u, 0, old.reach), errors.norm_x)

    # A kink that is about to let go may hide a long fall. Another iteration will show whether it does.
    hidden = objective.number(norms(left=tree.over(left, root)).left) * errors.norm_x
    aim = over_limits(objective, errors, inner.outcome.gain + hidden, fixed.allowances[0])
    promise = over_limits(objective, errors, inner.outcome.gain, fixed.allowances[1])
    if request.tol is None:
        error, kept = aim.worst, promise.worst <= 1
        reached = (
            was.strict
            & (ended <= Status.STALLED)
            & ((error <= 1) | (kept & ((old.idle >= _IDLE_TO_SETTLE) | (old.steps + 1 >= request.max_steps))))
        )
        dual_is_worst = (aim.dual > jnp.maximum(aim.gap, aim.violation)) | (
            was.strict & (inner.outcome.gain > errors.gap) & (aim.gap > 1)
        )
    else:
        error, kept = jnp.maximum(errors.plain_primal, errors.plain_dual), jnp.bool_(False)
        reached, dual_is_worst = (error <= request.tol) & ~escaped, errors.plain_dual > errors.plain_primal

    # Sigma rises while Kx is slow to meet s. It falls where the rounding that it puts in u is the worst
    # error. After an inner problem that was not solved it stays, since a lower one would magnify the error in
    # u.
    too_stiff = dual_is_worst & (
        errors.dual <= STALL_ROUNDINGS * eps * tree.greatest(was.level) * errors.extent
    )
    slow = (errors.primal > policy.contraction * old.errors.primal) | escaped
    residual = tree.sub(squares.terms.K(x), s)
    ceiling = jnp.where(
        too_stiff, objective.number(tree.greatest(was.level)) / policy.growth, _RECOVERY * was.ceiling
    )
    rises = slow & ~too_stiff & (ended != Status.MAX_STEPS)
    level = next_level(fixed, was.level, errors, residual, u, rises, ceiling)
    level = tree.where(escaped, tree.scale(policy.growth, was.level), level)
    lowers_rho = fixed.factorises | (errors.pull * errors.norm_x > errors.gap)
    rho = jnp.maximum(jnp.where(lowers_rho, was.rho / policy.growth, was.rho), eps / 8)
    rho = jnp.where(escaped | old.has_ray, was.rho, rho)
    if not squares.terms.linear:  # No sigma need bound the inner problem, so the proximal term holds x back.
        rho = jnp.where(escaped, jnp.maximum(policy.growth * rho, 1), rho)

    stiffness = objective.number(tree.total(jax.tree.map(jnp.log, level)))
    improved, has_risen = error < _IMPROVEMENT * old.least_error, stiffness > old.stiffest + 0.5
    idle = jnp.where(improved, 0, old.idle + (kept | ~(has_risen | (rho < was.rho / 1.5))))
    near = (promise.worst <= (_STRICT if fixed.factorises else 1.5)) | (idle > _IDLE_TO_SETTLE)
    strict = near & (request.tol is None)
    energy = tree.dot(residual, tree.times(lagrangian.sigma, residual)) + errors.pull**2 / was.rho
    goal = jnp.where(strict, allowed_gap(objective, errors, fixed.allowances[0]) / 4, np.inf)
    controls = Controls(level, ceiling, rho, jnp.minimum(policy.forcing * energy, goal), strict)

    # Where the constraints cannot be met, x tends to the point that is nearest to them in these weights.
    balance, no = tree.scale(1 / tree.greatest(was.level), lagrangian.sigma), jnp.bool_(False)
    can_be_empty = squares.terms.h._constrains and squares.terms.linear
    empty = once_if(
        can_be_empty and slow & (promise.violation > 1),
        lambda: shows_empty(objective, scales._replace(rows=balance), x),
        no,
    )
    move = tree.sub(inner.outcome.at.point.x, last)
    far = ~old.has_ray & ~reached & (escaped | (2 * norms(move=tree.times(root, move)).move > errors.norm_x))
    ray = once_if(
        far,
        lambda: shows_ray(objective, scales, first.at.point.x if squares.terms.linear else last, move),
        no,
    )
    status = first_of(
        ((ended > Status.STALLED) & ~escaped, ended),
        (old.has_ray & (promise.violation <= 1) if squares.terms.linear else ray, Status.UNBOUNDED),
        (reached, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        (idle >= _IDLE_TO_STALL, Status.STALLED),
        (request.is_late(old.steps + 1), Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    rise = objective.number(tree.greatest(level) / tree.greatest(was.level))
    is_held = (errors.primal > old.errors.primal / 2) & (promise.violation > 1)
    held = jnp.where(is_held | (old.held < 0), old.held * rise, 1)
    new = _Iterate(
        at, s, tree.where(escaped, old.u, u), errors, controls, jnp.maximum(stiffness, old.stiffest), reach,
        jnp.where(improved, error, old.least_error), idle, old.has_ray, old.steps + 1, status, held,
    )  # fmt: skip
    # Far out on a ray, rounding would hide a constraint that cannot be met. So feasibility is sought afresh.
    anew = first._replace(controls=first.controls._replace(rho=0 * rho + 1), has_ray=ray, steps=new.steps)
    if not squares.terms.linear:
        stiffer = first.controls._replace(level=tree.scale(_TRAPPED, first.controls.level))
        again = first._replace(controls=stiffer, steps=new.steps, held=first.held - np.inf)
        thrown = was.strict & (promise.violation > _TRAPPED) & (held >= 0)
        new = tree.where(((held > _TRAPPED) | thrown) & ~old.has_ray & (status == Status.RUNNING), again, new)
    return tree.where(ray & (status == Status.RUNNING), anew, new)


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


def _first_iterate(fixed: Fixed, opening: Opening) -> _Iterate:
    """From a point that is near, the first iteration is to back the claim."""
    objective, policy, (at, s, u, errors, level, near, steps, status) = (
        fixed.request.objective,
        fixed.policy,
        opening,
    )
    one, level = objective.number(1), jnp.where(near, level, 1)
    rho = jnp.maximum(jnp.where(near, _RHO_TO_CLAIM, policy.rho), objective.eps**0.75)
    goal = jnp.where(
        near,
        allowed_gap(objective, errors, fixed.allowances[0]) / 4,
        policy.forcing * (errors.dual**2 + errors.primal**2) / 10,
    )
    controls = Controls(
        tree.filled(u, level) if fixed.factorises else level, np.inf * one, rho * one, goal, near
    )
    errors = errors._replace(primal=0 * one)
    return _Iterate(
        at,
        s,
        u,
        errors,
        controls,
        0 * one,
        errors.norm_x + errors.slopes,
        np.inf * one,
        0 * steps,
        steps < 0,
        steps,
        status,
        one,
    )


def _result(fixed: Fixed, end: _Iterate, frame: Frame, terms: int) -> Result:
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
        end.s[:terms], scales._replace(rows=scales.rows[:terms]), natural_level(errors), violation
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


def _has_kinks(g: Penalty) -> bool:
    if isinstance(g, Separable):
        return any(map(_has_kinks, g._members))
    return _has_kinks(g.g) if isinstance(g, Scaled) else not isinstance(g, Zero | SquaredL2)


def _softens(objective: Objective) -> bool:
    """Whether g too is better taken through its envelope. Newton's step then crosses many of its kinks at
    once, where otherwise it would stop at each. But x may leave dom g on the way, so f must be defined
    everywhere, and the terms linear."""
    f, g, terms = objective.f, objective.g, cast(Terms, objective.terms)
    everywhere = f.quadratic or isinstance(f, LinearLoss) or not g._constrains
    return g._entrywise and g.has_value and everywhere and terms.linear and _has_kinks(g)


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
        zero = tree.zeros_like(x)
        allows_zero = jnp.isfinite(objective.smooth(objective.point(zero))) & (
            peak(nearest_in_domain(objective.g, zero)) == 0
        )
        self.fixed = Fixed(request.replace(objective=inner), scales, squares, stiffness, allows_zero)
        self.first = _first_iterate(self.fixed, _with_slope_of_g(terms, opening) if softens else opening)

    def init(self) -> _Iterate:
        return self.first

    def step(self, old: _Iterate) -> _Iterate:
        return old if self.request.horizon == 0 else _iterate(self.fixed, self.first, old)

    def summary(self, now: _Iterate) -> Summary:
        return Summary(now.steps, now.errors.plain_primal, now.status)

    def conclude(self, end: _Iterate) -> Result:
        return _no_worse(
            _result(self.fixed, end, self.frame, len(self.cold.u)), self.request.objective, self.cold
        )


def _with_dual(objective: Objective, start: Start, x: Tree) -> Start:
    """An earlier state brings its multipliers, if they fit."""
    if not isinstance(old := start.x, State):
        return start
    blank = objective.first_dual(x)
    return Start(x, dual=tree.cast_like(old.dual, blank) if layout(old.dual) == layout(blank) else None)
