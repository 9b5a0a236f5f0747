"""The proximal method of multipliers (Rockafellar, 1976), with Newton's method inside, as in QPALM and SSNAL.

Each iteration minimises the augmented Lagrangian plus g, which is an ordinary problem for the rounds. The
gradient of the envelope is then the next u. Sigma rises while Kx is slow to meet s, and rho falls.
"""

import jax.numpy as jnp
from jax import Array

from ..._certificates.residuals import measure_residuals, over_limits
from ..._jax import tree
from ..._jax.scalars import first_of, norm, norms
from ..._jax.tree import Tree
from ..._model.accuracy import STALL_ROUNDINGS
from ..._model.frame import Frame
from ..._model.metric import inverse
from ..._model.objective import Objective
from ..._model.scaling import Squares, following
from ...status import Status
from ..driver import drive
from ..proximal.directions import CHOLESKY, solver_for
from ..proximal.rounds import ProximalSolver, takes_newton_steps
from ..proximal.run import Loop
from ..request import Request, Start
from .controls import IDLE_TO_SETTLE, Assessment, Fixed, Inner, OuterIterate, natural_penalty, next_controls
from .lagrangian import Lagrangian, has_kinks, snapped
from .rescue import finds_empty_set, finds_ray, has_strayed, is_drifting, out_of_a_trap, seeking_feasibility
from .rule import GainRule

_NEWTON_STEPS = 150  # in one inner problem
_IDLE_TO_STALL = 12  # iterations with no progress


def _minimise(fixed: Fixed, old: OuterIterate) -> Inner:
    (request, scales, squares, *_), (penalty, _, rho, goal, strict) = fixed, old.controls
    objective, x, proximal = request.objective, old.at.point.x, tree.scale(rho, scales.columns)
    sigma = old.controls.sigma(scales)
    of_terms = squares.columns(sigma) if fixed.factorises else tree.scale(penalty, fixed.spread)
    curvatures = tree.add(tree.add(scales.of_f, 1, proximal), 1, of_terms)
    lagrangian = Lagrangian(objective.f, squares.terms, old.u, sigma, x, proximal, curvatures)
    most = fixed.policy.inner_steps + fixed.factorises * _NEWTON_STEPS * tree.size(x)
    budget = jnp.where(old.status == Status.RUNNING, most, 0)  # A finished batch member holds up no other.
    smooth = Objective(lagrangian, objective.g, objective.dtype, objective.precision)
    asked = Request(request.method, smooth, tol=None, max_steps=budget, deadline=request.deadline)
    rule = GainRule(goal, jnp.where(strict, 0, 1 / jnp.maximum(penalty, 1)))
    solver, newton = solver_for(x), takes_newton_steps(asked)
    if fixed.factorises:
        solver = (solver if solver.is_dense else CHOLESKY)._replace(among_kinks=True)
    inner = Loop.of(asked, rule, solver).replace(
        newton_from=fixed.policy.newton_from if newton else None,
        renews_metric=True,
    )
    outcome = drive(ProximalSolver(inner, Start(x, step=tree.zeros_like(x)), Frame())).outcome
    escaped = outcome.status == Status.UNBOUNDED
    if not squares.terms.linear:
        escaped |= has_strayed(fixed, old, outcome.at.point.x)
    return Inner(lagrangian, outcome, escaped)


def _updated(fixed: Fixed, old: OuterIterate, inner: Inner) -> tuple[OuterIterate, Tree, Array]:
    """The next point and multipliers, with their residuals. Also x before it was put on its kinks, and the
    fall in F that a kink about to let go may hide."""
    objective, scales, terms = fixed.request.objective, fixed.scales, fixed.squares.terms
    lagrangian = inner.lagrangian
    last, root, eps = old.at.point.x, tree.sqrt(scales.columns), objective.eps
    x, step = tree.where(inner.escaped, last, inner.outcome.at.point.x), inner.outcome.step
    lengths = norms(step=tree.times(root, step), x=tree.times(root, x))
    step = tree.where(~inner.escaped & (lengths.step <= eps**0.5 * lengths.x), step, tree.zeros_like(x))
    # At a penalty of 1, or where u is as large as Kx, the rounding of neither swamps the other.
    soft = inverse(tree.scale(jnp.minimum(natural_penalty(old.errors), 1), scales.rows))
    s, u, left = lagrangian.corrected(x, step, soft)
    x = x if has_kinks(objective.plain_g) else tree.add(x, 1, step)

    # A solution at 0 has no scale to be relative to, so an x or u that has shrunk to rounding becomes 0.
    negligible = STALL_ROUNDINGS * eps * old.reach
    no_x = fixed.allows_zero & (norm(tree.times(root, x)) <= negligible)
    no_u = no_x & (norm(tree.over(u, tree.sqrt(scales.rows))) <= negligible)
    x, last = tree.where(no_x, tree.zeros_like((x, last)), (x, last))
    s = tree.where(no_x, terms.nearest_in_domain(terms.K(x)), s)
    u, left = tree.where(no_u, tree.zeros_like((u, left)), (u, left))

    at = objective.evaluate_at(snapped(objective, lagrangian.sigma, x, s, u))
    errors = measure_residuals(objective, scales, at, s, u, tree.times(lagrangian.rho, tree.sub(x, last)))
    # Once 0 has been tried, only the present slopes count, or a far start would hold a small x at 0 for ever.
    reach = jnp.maximum(jnp.where(no_x, jnp.minimum(errors.slopes, old.reach), old.reach), errors.norm_x)
    reach, errors = jnp.where(no_u, 0, reach), errors.gaining(inner.outcome.gain)
    new = old._replace(at=at, s=s, u=u, errors=errors, reach=reach, steps=old.steps + 1)
    return new, x, objective.number(norm(tree.over(left, root))) * errors.norm_x


def _assess(fixed: Fixed, old: OuterIterate, new: OuterIterate, inner: Inner, hidden: Array) -> Assessment:
    request, errors, gain, strict = fixed.request, new.errors, inner.outcome.gain, old.controls.strict
    promise = over_limits(request.objective, errors, fixed.allowances[1])
    is_slow = (errors.primal > fixed.policy.contraction * old.errors.primal) | inner.escaped
    if request.tol is not None:
        error = jnp.maximum(errors.plain_primal, errors.plain_dual)
        reached = (error <= request.tol) & ~inner.escaped
        dual_is_worst = errors.plain_dual > errors.plain_primal
        return Assessment(error, promise, jnp.bool_(False), reached, is_slow, dual_is_worst)
    aim = over_limits(request.objective, errors.gaining(hidden), fixed.allowances[0])
    accurate = promise.worst <= 1
    last_chance = (old.progress.idle >= IDLE_TO_SETTLE) | (new.steps >= request.max_steps)
    reached = (
        strict & (inner.outcome.status <= Status.STALLED) & ((aim.worst <= 1) | (accurate & last_chance))
    )
    dual_is_worst = (aim.dual > jnp.maximum(aim.gap, aim.violation)) | (
        strict & (gain > errors.gap) & (aim.gap > 1)
    )
    return Assessment(aim.worst, promise, accurate, reached, is_slow, dual_is_worst)


def outer_iteration(fixed: Fixed, first: OuterIterate, old: OuterIterate) -> OuterIterate:
    request, linear, last = fixed.request, fixed.squares.terms.linear, old.at.point.x
    if not linear:
        squares = Squares.of(request.objective, last, fixed.factorises)
        scales = following(fixed.scales, squares)
        spread = None if fixed.factorises else squares.columns(scales.rows)
        fixed = fixed._replace(scales=scales, squares=squares, spread=spread)

    inner = _minimise(fixed, old)
    new, x, hidden = _updated(fixed, old, inner)
    seen = _assess(fixed, old, new, inner, hidden)
    controls, progress = next_controls(fixed, old, new, inner, seen, x)

    violation, move = seen.promise.violation, tree.sub(inner.outcome.at.point.x, last)
    ray = finds_ray(fixed, first, old, move, (inner.escaped | is_drifting(fixed, new, move)) & ~seen.reached)
    empty = finds_empty_set(fixed, old, x, seen.is_slow & (violation > 1))
    status = first_of(
        ((inner.outcome.status > Status.STALLED) & ~inner.escaped, inner.outcome.status),
        (old.has_ray & (violation <= 1) if linear else ray, Status.UNBOUNDED),
        (seen.reached, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        (progress.idle >= _IDLE_TO_STALL, Status.STALLED),
        (request.is_late(new.steps), Status.MAX_STEPS),
        otherwise=Status.RUNNING,
    )
    new = new._replace(
        u=tree.where(inner.escaped, old.u, new.u), controls=controls, progress=progress, status=status
    )
    return seeking_feasibility(first, new if linear else out_of_a_trap(first, old, new, violation), ray)
