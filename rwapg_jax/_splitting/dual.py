"""The prox of g + h(K .), through its dual.

The prox at v is z(u) = prox of g at v - t K'u, for the u that minimises phi(u) + h*(u). phi is smooth, with
gradient -K z(u), so this too is a problem of the form f + g.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import once_if, while_loop
from .._jax.scalars import dots, norms
from .._jax.struct import Struct
from .._jax.tree import Scalar, Tree
from .._model.accuracy import accuracy
from .._model.fixed_point import Ruler
from .._model.objective import Objective
from ..prox._base import Penalty
from .lagrangian import POWERS, SETTLED, Lagrangian, take_round
from .steps import LARGE, Distance, Dual, DualSmooth, Fixed, Measured, dual_steps
from .terms import Mismatch, Terms, mismatch

_LEAST_STRETCH = 8  # steps between two measurements of the gap, each of which costs about five
_STRETCH_SHARE = 4  # Later, a stretch is this part of the steps so far.
# The gap is reviewed whenever the steps have doubled: from here, or from what the warm start cost.
_FIRST_REVIEW = 256
_STAGNANT, _LINEAR = 1.5, 10.0  # gains over a doubling. An accelerated method's worst case gives 4.
_ERROR_PER_RESIDUAL = 10  # z may be off by this many times the dual's residual.
_LEAST_SHARE = 0.05  # of the step's fall, that a rough prox may leave as its gap
_MAX_STEPS = 50_000
_ROUNDINGS = 2
_MOST_FORGIVEN = 3  # times the floor, so that float32 keeps F within 1e-4


class Tolerance(Struct):
    """When an inner solve may stop."""

    floor: Scalar  # a gap that is small enough for the final answer, or `None` for the default
    size: Scalar  # what f adds to the scale of F
    anchor: Tree  # y, if a gap of ||z - y||^2 / 2t will do; `None` to go on for as long as that is cheap


class Status(NamedTuple):
    z: Tree
    gap: Array
    enough: Array
    exact: Array  # to rounding


def is_exact(objective: Objective, found: Mismatch, norm_x: Array, roundings: float) -> Array:
    return found.residual <= roundings * objective.eps * (norm_x + found.norm_u)


def feasibility(objective: Objective) -> float:
    """The distance from a constraint that a solution may keep, relative to its largest entry."""
    return objective.eps**0.65


def default_floor(
    objective: Objective, g: Penalty, terms: Terms, x: Tree, image: Tree, size: Scalar, load: Array
) -> Array:
    """The gap that a default run accepts, relative to the sizes of the parts of F. `load` is ||u|| ||x||, by
    which h(Kx) feels the rounding of x."""
    if g.has_value and terms.h.has_value:
        size += jnp.abs(g(x)) + jnp.abs(terms.relaxed_value(image))
    floor = accuracy(objective).gap * size
    return floor + jnp.minimum(objective.eps * load, _MOST_FORGIVEN * floor)


def _status(
    objective: Objective, phi: DualSmooth, z: Tree, u: Tree, dual: Dual, tolerance: Tolerance
) -> Status:
    root, image = tree.sqrt(phi.steps), phi.terms.K(z)
    found = mismatch(phi.terms, z, image, u, dual_steps(dual, tree.least(phi.steps)), dual.row_sizes)
    anchor = phi.v if tolerance.anchor is None else tolerance.anchor
    move, push = (tree.over(tree.sub(end, anchor), root) for end in (z, phi.v))
    sizes = norms(z=tree.over(z, root), move=move, push=push)
    fall, floor = sizes.move**2 / 2, tolerance.floor
    if floor is None:
        load = found.norm_u * sizes.z
        floor = default_floor(objective, phi.g, phi.terms, z, image, tolerance.size + fall, load) / 2
    enough = (found.gap <= floor) & (found.infeasibility <= feasibility(objective) / 2)
    if tolerance.anchor is not None:
        # A constraint's gap is of first order in the error of z, so it may lag behind the outer step.
        roughly = found.penalty_gap + (_ERROR_PER_RESIDUAL * found.residual) ** 2 / 2
        # A gradient step longer than z shows an f too flat to damp an error as large as the move.
        share = jnp.fmax(jnp.fmin(sizes.z / sizes.push, 1) ** 2, _LEAST_SHARE)
        enough |= (jnp.fmin(found.gap, roughly) <= share * fall) & ~dual.strict
    return Status(z, objective.number(found.gap), enough, is_exact(objective, found, sizes.z, _ROUNDINGS))


class _Progress(NamedTuple):
    state: Any
    status: Status
    steps: Array
    review_step: Array
    reviewed_gap: Array
    least_gap: Array
    done: Array


def _accelerate(
    objective: Objective, phi: DualSmooth, dual: Dual, tolerance: Tolerance
) -> tuple[Dual, Status]:
    """Take steps until the gap is small enough, or stagnates."""
    method: Any = (Fixed if tree.size(dual.u) >= LARGE else Measured)(objective, phi, dual)

    def measured_stretch(old: _Progress) -> _Progress:
        # A prox tends to need about as many steps as the one before.
        expected = jnp.where(old.steps == 0, jnp.minimum(3 * dual.steps // 4, _FIRST_REVIEW // 4), 0)
        length = jnp.maximum(jnp.maximum(_LEAST_STRETCH, expected), old.steps // _STRETCH_SHARE)
        length = jnp.where(old.done, 0, length)  # Under vmap, a finished lane must not hold up the others.
        state, steps = method.stretch(old.state, length), old.steps + length
        status = _status(objective, phi, method.primal(state), method.dual_at(state).u, dual, tolerance)
        least, review = jnp.minimum(old.least_gap, status.gap), steps >= old.review_step
        slow = review & (old.reviewed_gap <= jnp.where(status.enough, _LINEAR, _STAGNANT) * least)
        # Where u is exact to its rounding z may not be, so that alone does not end the solve.
        done = (status.exact & status.enough) | slow | (steps >= _MAX_STEPS) | ~jnp.isfinite(status.gap)
        if tolerance.anchor is not None:
            done |= status.enough
        next_review, reviewed = tree.where(review, (2 * steps, least), (old.review_step, old.reviewed_gap))
        return _Progress(state, status, steps, next_review, reviewed, least, done)

    inf, zero, no = objective.number(np.inf), jnp.int32(0), jnp.bool_(False)
    review, hopeless = jnp.maximum(_FIRST_REVIEW, dual.spent), ~jnp.isfinite(dots(v=(phi.v, phi.v)).v)
    start = _Progress(method.start(), Status(phi.v, inf, no, no), zero, review, inf, inf, hopeless)
    end = while_loop(lambda now: ~now.done, measured_stretch, start)
    return method.dual_at(end.state)._replace(
        steps=end.steps, spent=jnp.minimum(dual.spent + end.steps, _MAX_STEPS)
    ), end.status


def _by_multipliers(
    objective: Objective, phi: DualSmooth, dual: Dual, status: Status, tolerance: Tolerance
) -> tuple[Tree, Status]:
    """Better multipliers and their status, or those given. It is for an ill-conditioned K."""
    sigma = dual_steps(dual, tree.least(phi.steps))
    ruler = Ruler(jax.tree.map(jnp.reciprocal, phi.steps), objective.number(1), phi.steps, phi.steps)

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, z, u, gap, best = carry
        f = Lagrangian(Distance(phi.v, phi.steps), phi.terms, u, sigma)
        inner = Objective(f, phi.g, objective.dtype, objective.precision)
        z, u, *_ = take_round(inner, z, ruler, objective.number(objective.eps**-POWERS)[k], SETTLED * gap)
        now = _status(objective, phi, phi.primal(u), u, dual, tolerance)
        best = tree.where(now.enough | (now.gap < best[1].gap), (u, now), best)
        return k + 1, z, u, jnp.fmin(gap, now.gap), best

    def going(carry: tuple[Any, ...]) -> Array:
        best = carry[-1][1]
        return (carry[0] < len(POWERS)) & ~best.enough & ~best.exact

    return while_loop(going, turn, (np.int32(0), status.z, dual.u, status.gap, (dual.u, status)))[-1]


def solve_dual(objective: Objective, phi: DualSmooth, dual: Dual, tolerance: Tolerance) -> tuple[Tree, Dual]:
    """The prox and its multipliers. Where first-order steps stagnate, Newton's method takes over."""
    dual, status = _accelerate(objective, phi, dual, tolerance)
    stuck = ~status.enough & ~status.exact & jnp.isfinite(status.gap)
    u, status = once_if(
        stuck, lambda: _by_multipliers(objective, phi, dual, status, tolerance), (dual.u, status)
    )
    usable = jnp.isfinite(status.gap)
    passed = status.enough | (status.exact & (tolerance.anchor is None))
    failures = jnp.where(passed, 0, dual.failures + 1)
    u = tree.where(usable, u, tree.zeros_like(u))
    return status.z, dual._replace(
        u=u, spent=jnp.where(stuck, 0, dual.spent), failures=failures, strict=stuck & False
    )
