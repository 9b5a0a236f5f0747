"""How stiff each inner problem is, and how closely it is solved."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import Allowances, OverLimits, Residuals, allowances_for, allowed_gap
from ..._jax import tree
from ..._jax.scalars import first_of
from ..._jax.tree import Tree
from ..._model.accuracy import STALL_ROUNDINGS
from ..._model.scaling import Scales, Squares
from ...losses._smooth import Evaluation
from ...status import Status
from ..request import Outcome, Request
from .lagrangian import Lagrangian


class Policy(NamedTuple):
    growth: float  # of sigma, and the fall of rho
    contraction: float  # Sigma rises unless the primal residual fell by this factor.
    forcing: float  # An inner problem is solved to this share of the last residuals' energy.
    rho: float  # the first
    inner_steps: int  # the most, beside those that forming Newton's matrices costs
    # From a warm start, momentum alone ends most inner problems sooner than conjugate gradients do.
    newton_from: int


# A factorisation does not mind an ill-conditioned inner problem. Conjugate gradients do.
_FACTORISED = Policy(growth=10.0, contraction=0.1, forcing=1e-4, rho=1e-8, inner_steps=3000, newton_from=0)
_MATRIX_FREE = Policy(
    growth=2.0, contraction=0.4, forcing=0.2, rho=1e-2, inner_steps=10_000, newton_from=1000
)
_NEAR_WORST = 0.1  # A row whose residual is at least this share of the worst gets the whole rise in sigma.
_IMPROVEMENT = 0.8  # The worst error must fall by this factor to count as progress.
_ANEW = 1.5  # Sigma or rho must change by this factor to count as new.
_STRICT = 1e3  # A factorised run that is within this factor of the promise is likely to keep it next time.
IDLE_TO_SETTLE = 2  # iterations with no progress, after which the promise will do in place of the aim


class Fixed(NamedTuple):
    """What all outer iterations share."""

    request: Request
    scales: Scales
    squares: Squares
    spread: Tree  # the curvature that the terms add to each variable at a penalty of 1, unless it factorises
    allows_zero: Array  # whether x = 0 is feasible

    @property
    def factorises(self) -> bool:
        return self.squares.matrix is not None

    @property
    def policy(self) -> Policy:
        return _FACTORISED if self.factorises else _MATRIX_FREE

    @property
    def allowances(self) -> tuple[Allowances, Allowances]:
        return allowances_for(self.request.objective, self.factorises)


class Controls(NamedTuple):
    """What sets the next inner problem."""

    penalty: Array  # the greatest ratio of sigma to the scale of its row
    by_row: Tree | None  # that ratio for each row, if it factorises. Otherwise all rows have the greatest.
    rho: Array  # over the scales of the columns
    goal: Array
    strict: Array  # whether Newton's direction must back the inner solve, so that a claim can rest on it

    def sigma(self, scales: Scales) -> Tree:
        if self.by_row is None:
            return tree.scale(self.penalty, scales.rows)
        return tree.times(self.by_row, scales.rows)


class Progress(NamedTuple):
    stiffest: Array  # the total of the penalties' logarithms, when that last counted as new
    least_error: Array
    idle: Array  # iterations since either changed
    futile_rise: Array  # of sigma, since Kx last came nearer to s; -inf after a new start


class OuterIterate(NamedTuple):
    at: Evaluation  # of f
    s: Tree
    u: Tree
    errors: Residuals
    controls: Controls
    progress: Progress
    reach: Array  # the greatest length of x or of the slopes, since 0 was last tried
    has_ray: Array  # One was found, so only a feasible point is sought.
    steps: Array
    status: Array


class Inner(NamedTuple):
    """An inner problem, and its solution."""

    lagrangian: Lagrangian
    outcome: Outcome
    escaped: Array  # f is not convex, and sigma too small to hold it.


class Assessment(NamedTuple):
    error: Array  # the worst
    promise: OverLimits
    accurate: Array  # The point keeps the default rule's promise.
    reached: Array  # The run may stop, converged.
    is_slow: Array  # Kx has come little nearer to s.
    dual_is_worst: Array


def natural_penalty(errors: Residuals) -> Array:
    """The penalty at which u / sigma is as long as Kx."""
    ratio = errors.slopes / errors.extent
    return jnp.where((ratio > 0) & (ratio < np.inf), ratio, 1)


def _rises(inner: Inner, seen: Assessment) -> Array:
    """After an inner problem that was not solved sigma stays. A lower one would magnify the error in u."""
    return seen.is_slow & (inner.outcome.status != Status.MAX_STEPS)


def _next_penalty(fixed: Fixed, penalty: Array, errors: Residuals, inner: Inner, seen: Assessment) -> Array:
    """Sigma rises while Kx is slow to meet s, but may not magnify the rounding of Kx beyond about half the
    digits of u. It falls where that rounding is the worst error."""
    objective, growth, natural = fixed.request.objective, fixed.policy.growth, natural_penalty(errors)
    cap = jnp.minimum(jnp.maximum(natural, jnp.sqrt(natural)) / objective.eps**0.5, objective.huge**0.4)
    rounding = STALL_ROUNDINGS * objective.eps * penalty * errors.extent
    rises = _rises(inner, seen)
    return first_of(
        (inner.escaped, growth * penalty),
        (seen.dual_is_worst & (errors.dual <= rounding), penalty / growth),
        otherwise=jnp.clip(cap, penalty / growth, jnp.where(rises, growth * penalty, penalty)),
    )


def _rises_by_row(fixed: Fixed, residual: Tree, u: Tree) -> Tree:
    """Only the rows that are far from s need a stiffer penalty. The rest would add sharp kinks, among which
    Newton's method loses its way in float32. The rows of one ball or cone rise alike, to keep its shape."""
    lengths = jax.tree.map(jnp.abs, tree.times(tree.sqrt(fixed.scales.rows), residual))
    worths = jax.tree.map(jnp.abs, tree.times(u, residual))
    shares = (tree.scale(tree.safe_divide(1, tree.greatest(a)), a) for a in (lengths, worths))
    need, growth = fixed.squares.terms.h._tied(jax.tree.map(jnp.maximum, *shares)), fixed.policy.growth
    return jax.tree.map(lambda need: jnp.clip(growth * need / _NEAR_WORST, 1, growth), need)


def _next_rho(fixed: Fixed, old: OuterIterate, errors: Residuals, escaped: Array) -> Array:
    rho, growth = old.controls.rho, fixed.policy.growth
    falls = fixed.factorises | (errors.pull * errors.norm_x > errors.gap)
    lower = jnp.maximum(jnp.where(falls, rho / growth, rho), fixed.request.objective.eps / 8)
    # With nonlinear constraints no sigma need bound the inner problem, so the proximal term holds x back.
    holding = rho if fixed.squares.terms.linear else jnp.maximum(growth * rho, 1)
    return jnp.where(escaped, holding, jnp.where(old.has_ray, rho, lower))


def _progress(old: OuterIterate, penalties: Tree, rho: Array, seen: Assessment) -> Progress:
    """An iteration that tries a new sigma or rho is not idle, unless the point is already accurate."""
    before = old.progress
    improved = seen.error < _IMPROVEMENT * before.least_error
    stiffness = tree.total(jax.tree.map(jnp.log, penalties)).astype(rho.dtype)
    is_stiffer = stiffness > before.stiffest + math.log(_ANEW)
    tries_anew = is_stiffer | (_ANEW * rho < old.controls.rho)
    return before._replace(
        stiffest=jnp.where(is_stiffer, stiffness, before.stiffest),
        least_error=jnp.where(improved, seen.error, before.least_error),
        idle=jnp.where(improved, 0, before.idle + (seen.accurate | ~tries_anew)),
    )


def next_controls(
    fixed: Fixed, old: OuterIterate, new: OuterIterate, inner: Inner, seen: Assessment, x: Tree
) -> tuple[Controls, Progress]:
    objective, policy, was, errors = fixed.request.objective, fixed.policy, old.controls, new.errors
    penalty = _next_penalty(fixed, was.penalty, errors, inner, seen)
    rho = _next_rho(fixed, old, errors, inner.escaped)
    residual, by_row = tree.sub(fixed.squares.terms.K(x), new.s), was.by_row
    if by_row is not None:
        risen = tree.where(
            _rises(inner, seen), tree.times(_rises_by_row(fixed, residual, new.u), by_row), by_row
        )
        risen = tree.where(inner.escaped, tree.scale(policy.growth, by_row), risen)
        by_row = tree.cast_like(jax.tree.map(lambda row: jnp.minimum(row, penalty), risen), by_row)
        penalty = objective.number(tree.greatest(by_row))

    progress = _progress(old, penalty if by_row is None else by_row, rho, seen)
    near = (seen.promise.worst <= (_STRICT if fixed.factorises else 1.5)) | (progress.idle > IDLE_TO_SETTLE)
    strict = near & (fixed.request.tol is None)
    energy = tree.dot(residual, tree.times(inner.lagrangian.sigma, residual)) + errors.pull**2 / was.rho
    if fixed.factorises:
        # On an empty set the residual tends to Farkas's vector, and not to 0. Only its change is an error.
        energy *= jnp.fmin(1, (old.errors.primal / errors.primal - 1) ** 2)
    goal = jnp.where(strict, allowed_gap(objective, errors, fixed.allowances[0]) / 4, np.inf)
    return Controls(penalty, by_row, rho, jnp.minimum(policy.forcing * energy, goal), strict), progress
