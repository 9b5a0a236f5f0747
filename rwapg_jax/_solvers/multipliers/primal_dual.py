"""The first phase: one gradient step for each update of the multipliers, as in Yan's (2018) PD3O.

These steps are cheap, and end a well-conditioned problem. Where they stagnate, they leave a warm start for
Newton's method. They are those of `rw.primal_dual()`, relaxed, and with a balance of the primal step t and
the dual step sigma that follows the run.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import Residuals, allowances_for, measure_residuals, over_limits
from ..._jax import progress, tree
from ..._jax.loops import is_past, while_loop
from ..._jax.scalars import first_of, norm, norms
from ..._jax.tree import Scalar, Tree
from ..._model.estimates import greatest_eigenvalue
from ..._model.fixed_point import in_scaled_variables
from ..._model.metric import inverse
from ..._model.objective import Objective, gradient_step
from ..._model.scaling import Scales
from ...losses._smooth import Evaluation
from ...methods._primal_dual import dual_update
from ...status import Status
from ..proximal.directions import SMALL
from ..request import Request
from .lagrangian import dual_pair, snapped

_MARGIN = 1.1  # by which the estimate of K's norm grows after a setback
_LONGEST = 1.8  # t L. The iteration converges below 2, and for a relaxation below 2 - t L / 2.
_RELAXATION = 0.9  # of the way from 1 to that bound
_BLOCK, _PART = 24, 5  # A block has at least so many steps, and this part of those so far.
_GRACE = 256  # The error must halve before the steps have doubled and grown by so many more.
_SETBACK = 100  # A block that multiplies the error by more had steps too long for f.
_STEPS_PER_VARIABLE, _MOST_STEPS = 10, 50_000  # The first is about what Newton's method would cost.


class Proposal(NamedTuple):
    """A point with its multipliers, and the status that the solver would give it."""

    at: Evaluation  # of f
    s: Tree
    u: Tree
    errors: Residuals
    steps: Array  # Each block of the first phase counts as one.
    status: Array


class Opening(NamedTuple):
    """Where the first phase has got to."""

    now: Proposal
    penalty: Array  # sigma, over the scales of the rows
    near: Array  # whether a claim lacks only Newton's estimate of what F could still gain


class _Blocks(NamedTuple):
    now: Proposal
    penalty: Array
    near: Array
    t: Array  # over the inverse scales of the columns
    L: Array  # the greatest eigenvalue of the Hessian, in those scales
    square: Array  # and of K'K
    taken: Array
    error: Array  # at the last clear improvement
    improved_at: Array
    u_is_steady: Array  # whether the last block changed u by less than half of its length


def _spectral_bounds(objective: Objective, at: Evaluation, steps: Tree, rows: Tree) -> tuple[Array, Array]:
    """`L` and `square`, by the power method."""
    terms: Any = objective.terms
    x, unit = at.point.x, tree.sqrt(steps)
    maps = objective.f.hessian(at), lambda v: terms.adjoint(tree.times(rows, terms.K(v)), x)
    L, square = (objective.number(greatest_eigenvalue(in_scaled_variables(M, unit, unit), x)) for M in maps)
    if not objective.f.quadratic:  # It may be straight here and bend further on, as its scales allow for.
        L = jnp.maximum(L, 1)
    return jnp.nan_to_num(L, posinf=1), jnp.where(square > 0, square, 1)


def _block(request: Request, old: _Blocks, t: Tree, sigma: Tree, count: Array) -> tuple[Tree, Tree]:
    """x and u after so many relaxed steps."""
    objective = request.objective
    terms: Any = objective.terms
    relaxation = 1 + _RELAXATION * (1 - old.t * old.L / 2)
    # A prox that takes one step gets it as a scalar, which saves reading an array.
    sigma = tuple(
        s if part.h._takes_steps else tree.least(s) for part, s in zip(terms.parts, sigma, strict=True)
    )

    def step(carry: tuple[Array, Tree, Tree]) -> tuple[Array, Tree, Tree]:
        k, p, u = carry
        new = dual_update(objective, p, objective.evaluate_at(objective.primal_step(p, t, u)), u, t, sigma)
        p, u = tree.add((p, u), relaxation, tree.sub(new, (p, u)))
        return k + 1, p, u

    start = jnp.int32(0), gradient_step(old.now.at, t), old.now.u
    _, p, u = while_loop(
        lambda carry: (carry[0] < count) & jnp.logical_not(is_past(request.deadline, carry[0])), step, start
    )
    return objective.primal_step(p, t, u), u


def first_order_errors(objective: Objective, scales: Scales, at: Evaluation, s: Tree, u: Tree) -> Residuals:
    """With no Newton step to go by, F may go on falling at its present rate for the length of x and u."""
    errors = measure_residuals(objective, scales, at, s, u, tree.zeros_like(at.grad))
    return errors.gaining(
        errors.dual * (errors.norm_x + jnp.sqrt(errors.size)) + errors.primal * errors.slopes
    )


def allows_a_claim(request: Request, errors: Residuals) -> Array:
    return _judge(request, errors, factorises=False)[1]


def _judge(request: Request, errors: Residuals, factorises: bool) -> tuple[Array, Array, Scalar]:
    """The error that the phase drives down, whether it allows a claim, and whether the point is `near`."""
    if request.tol is not None:
        error = jnp.maximum(errors.plain_primal, errors.plain_dual)
        return error, error <= request.tol, False
    objective, (aim, promise) = request.objective, allowances_for(request.objective, factorises)
    bounded = over_limits(objective, errors, aim).worst
    plain = over_limits(objective, errors._replace(gain=0 * errors.gain), promise).worst
    return bounded if factorises else plain, bounded <= 1, plain <= 0.5


def _balanced(old: _Blocks, scales: Scales, x: Tree, u: Tree) -> Array:
    """Half way, in the logarithm, to the t at which x and u move alike (Applegate and others, 2021)."""
    of_x = norm(tree.times(tree.sqrt(scales.columns), tree.sub(x, old.now.at.point.x)))
    of_u = norm(tree.over(tree.sub(u, old.now.u), tree.sqrt(scales.rows)))
    ratio = of_x / (of_u * jnp.sqrt(old.square) * old.t)
    return old.t * jnp.where(ratio >= 0, jnp.clip(jnp.sqrt(ratio), 0.1, 10), 1).astype(old.t.dtype)


def first_phase(request: Request, scales: Scales, opening: Proposal, factorises: bool) -> Opening:
    """On a small problem a Newton step costs hardly more than these, so it has no such phase. Nor
    has one with a nonlinear constraint, for which these steps need not converge."""
    objective, n = request.objective, tree.size(opening.at.point.x)
    if (factorises and n <= SMALL) or not objective.terms.linear:  # type: ignore[union-attr]
        return Opening(opening, objective.number(1), jnp.bool_(False))
    units, root = objective.g._usable(inverse(scales.columns)), tree.sqrt(scales.rows)
    budget = _STEPS_PER_VARIABLE * n if factorises else _MOST_STEPS

    def going(blocks: _Blocks) -> Array:
        patient = blocks.taken < jnp.minimum(2 * blocks.improved_at + _GRACE, budget)
        return (blocks.now.status == Status.RUNNING) & patient & (factorises | ~blocks.near)

    def next_block(old: _Blocks) -> _Blocks:
        count = jnp.where(going(old), jnp.maximum(_BLOCK, old.taken // _PART), 0)
        penalty = 1 / (old.t * old.square)
        sigma = tree.scale(penalty, scales.rows)
        x, u = _block(request, old, tree.scale(old.t, units), sigma, count)
        s, u = dual_pair(objective.terms, x, u, sigma)
        at = objective.evaluate_at(snapped(objective, sigma, x, s, u))
        errors = first_order_errors(objective, scales, at, s, u)
        error, reached, near = _judge(request, errors, factorises)
        kept, steps, taken = error / _SETBACK < old.error, old.now.steps + 1, old.taken + count
        now, penalty, near = tree.where(
            kept, (Proposal(at, s, u, errors, steps, old.now.status), penalty, near), old[:3]
        )
        status = first_of(
            (reached & kept, Status.CONVERGED),
            (request.is_late(steps), Status.MAX_STEPS),
            otherwise=Status.RUNNING,
        )
        if request.shows:
            progress.show(steps, request.max_steps, errors.plain_primal, status == Status.RUNNING)
        L = jnp.where(kept, old.L, 4 * old.L)
        t = jnp.minimum(jnp.where(kept, _balanced(old, scales, x, u), old.t / 4), _LONGEST / L)
        square = jnp.where(kept, 1, _MARGIN) * old.square
        least, improved_at = tree.where(error < old.error / 2, (error, taken), (old.error, old.improved_at))
        lengths = norms(u=tree.over(now.u, root), move=tree.over(tree.sub(now.u, old.now.u), root))
        now = now._replace(steps=steps, status=status)
        return _Blocks(
            now, penalty, near, t, L, square, taken, least, improved_at, 2 * lengths.move <= lengths.u
        )

    L, square = _spectral_bounds(objective, opening.at, units, scales.rows)
    t, zero = 1 / jnp.maximum(L, jnp.sqrt(square)), jnp.int32(0)
    start = _Blocks(
        opening, t, jnp.bool_(False), t, L, square, zero, objective.number(np.inf), zero, jnp.bool_(True)
    )
    end = while_loop(going, next_block, start)
    # On an empty set u grows without limit, until the rounding of K'u swamps f. That is no warm start.
    usable = end.u_is_steady | end.near | (end.now.status != Status.RUNNING)
    return Opening(end.now._replace(u=tree.where(usable, end.now.u, opening.u)), end.penalty, end.near)
