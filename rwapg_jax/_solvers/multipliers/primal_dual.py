"""The first phase: one gradient step for each update of the multipliers, as in Yan's (2018) PD3O.

These steps are cheap, and end a well-conditioned problem. Where they stagnate, they leave a warm start for
Newton's method. With t and sigma the primal and dual steps, one is

    x = prox of g at p - t K'u,    p+ = x - t grad f(x),    u+ = prox of h* at u + sigma K(x + p+ - p).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import Residuals, allowances_for, measure_residuals, over_limits
from ..._jax import progress, tree
from ..._jax.loops import is_past, while_loop
from ..._jax.scalars import first_of, norm, norms
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Scalar, Tree
from ..._model.metric import inverse
from ..._model.objective import Objective, gradient_step
from ..._model.scaling import Scales
from ...losses._smooth import Evaluation
from ...status import Status
from ..proximal.directions import SMALL
from ..request import Request
from .lagrangian import dual_pair, snapped

_POWER_STEPS, _MARGIN = 12, 1.1  # So many products come within the margin of a dense spectrum's edge.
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

    def multiply(carry: tuple[Array, Tree, Tree]) -> tuple[Array, Tree, Tree]:
        k, vectors, sizes = carry
        a, b = (
            tree.times(unit, M(tree.times(unit, tree.scale(tree.safe_divide(1, size), v))))
            for M, v, size in zip(maps, vectors, sizes, strict=True)
        )
        return k + 1, (a, b), tuple(map(objective.number, vars(norms(a=a, b=b)).values()))

    first, one = tree.cast_like(tree.noise(x), x), objective.number(1)
    start = varying((jnp.int32(0), (first, first), (one, one)), varying_axes(x))
    L, square = while_loop(lambda carry: carry[0] < _POWER_STEPS, multiply, start)[2]
    if not objective.f.quadratic:  # It may be straight here and bend further on, as its scales allow for.
        L = jnp.maximum(L, 1)
    return _MARGIN * jnp.nan_to_num(L, posinf=1), _MARGIN * jnp.where(square > 0, square, 1)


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
        x = objective.primal_step(p, t, u)
        move = tree.sub(gradient_step(objective.evaluate_at(x), t), p)
        new = objective.dual_step(u, sigma, tree.add(x, 1, move))
        return k + 1, tree.add(p, relaxation, move), tree.add(u, relaxation, tree.sub(new, u))

    start = jnp.int32(0), gradient_step(old.now.at, t), old.now.u
    _, p, u = while_loop(
        lambda carry: (carry[0] < count) & jnp.logical_not(is_past(request.deadline, carry[0])), step, start
    )
    return objective.primal_step(p, t, u), u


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

    def advance(old: _Blocks) -> _Blocks:
        count = jnp.where(going(old), jnp.maximum(_BLOCK, old.taken // _PART), 0)
        penalty = 1 / (old.t * old.square)
        sigma = tree.scale(penalty, scales.rows)
        x, u = _block(request, old, tree.scale(old.t, units), sigma, count)
        s, u = dual_pair(objective.terms, x, u, sigma)
        at = objective.evaluate_at(snapped(objective, sigma, x, s, u))
        errors = measure_residuals(objective, scales, at, s, u, tree.zeros_like(x))
        # With no Newton step to go by, F may go on falling at its present rate for the length of x and u.
        errors = errors.gaining(
            errors.dual * (errors.norm_x + jnp.sqrt(errors.size)) + errors.primal * errors.slopes
        )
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
    end = while_loop(going, advance, start)
    # On an empty set u grows without limit, until the rounding of K'u swamps f. That is no warm start.
    usable = end.u_is_steady | end.near | (end.now.status != Status.RUNNING)
    return Opening(end.now._replace(u=tree.where(usable, end.now.u, opening.u)), end.penalty, end.near)
