"""The prox of g + h(K .), by the default method on its dual.

The prox at v is z(u) = prox of g at v - t K'u, for the u that minimises phi(u) + h*(u). phi is smooth, with
gradient -K z(u), so this is a problem of the form that the package solves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import once_if, while_loop
from .._jax.scalars import norms
from .._jax.struct import Struct
from .._jax.tree import Scalar, Tree
from .._model.accuracy import accuracy
from .._model.frame import Frame
from .._model.objective import Objective
from .._model.probe import Probe
from .._model.smooth import Point, Smooth
from ..methods._adaptive import AdaptiveRwapg
from ..methods._start import first_state
from ..methods._state import State
from ..prox._base import Penalty
from ..prox._combine import Conjugate
from .multipliers import by_multipliers
from .terms import Mismatch, Terms, mismatch

_LEAST_STRETCH = 4  # steps between two measurements of the gap, each of which costs about a step
_STRETCH_SHARE = 8  # Later, a stretch is this part of the steps so far.
_FIRST_REVIEW = 128  # From here on, the gain in the gap is reviewed whenever the steps have doubled.
_STAGNANT, _LINEAR = 1.5, 10.0  # gains over a doubling. An accelerated method's worst case gives 4.
_MAX_STEPS = 50_000
_ROUNDINGS = 2


class Dual(NamedTuple):
    """What one prox leaves for the next. Curvatures are for steps whose shortest is 1."""

    u: Tree
    metric: Tree
    row_sizes: Tree  # Euclidean, where h is a constraint
    stiffest: Array
    L: Array
    least_curvature: Array
    failures: Array  # proxes in a row that missed their tolerance


class DualSmooth(Smooth):
    """phi. A point's image is K'u. The method never needs its value."""

    g: Penalty
    terms: Terms
    v: Tree
    steps: Tree

    quadratic = True  # It is so only in pieces, but the gap alone decides what is returned.

    def primal(self, image: Tree) -> Tree:
        return self.g._prox_at(tree.sub(self.v, tree.times(self.steps, image)), self.steps)

    def image(self, x: Tree) -> Tree:
        return self.terms.adjoint(x, self.v)

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        return jnp.zeros(()), tree.scale(-1, self.terms.K(self.primal(point.image)))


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


def dual_steps(dual: Dual, shortest: Array) -> Tree:
    """Each row's own step, as if the rows were orthogonal."""
    return jax.tree.map(lambda w: 1 / (tree.like(dual.stiffest * shortest, w) * w), dual.metric)


def is_exact(objective: Objective, found: Mismatch, norm_x: Array, roundings: float) -> Array:
    return found.residual <= roundings * objective.eps * (norm_x + found.norm_u)


def feasibility(objective: Objective) -> float:
    """The distance from a constraint that a solution may keep, relative to its largest entry."""
    return objective.eps**0.65


def default_floor(
    objective: Objective, g: Penalty, terms: Terms, x: Tree, image: Tree, size: Scalar
) -> Array:
    """The gap that a default run accepts, relative to the sizes of the parts of F."""
    if g.has_value and terms.h.has_value:
        size += jnp.abs(g(x)) + jnp.abs(terms.relaxed_value(image))
    return accuracy(objective).gap * size


def _status(objective: Objective, phi: DualSmooth, point: Point, dual: Dual, tolerance: Tolerance) -> Status:
    z, root = phi.primal(point.image), tree.sqrt(phi.steps)
    image = phi.terms.K(z)
    found = mismatch(phi.terms, z, image, point.x, dual_steps(dual, tree.least(phi.steps)), dual.row_sizes)
    anchor = phi.v if tolerance.anchor is None else tolerance.anchor
    sizes = norms(z=tree.over(z, root), move=tree.over(tree.sub(z, anchor), root))
    fall, floor = sizes.move**2 / 2, tolerance.floor
    if floor is None:
        floor = default_floor(objective, phi.g, phi.terms, z, image, tolerance.size + fall) / 2
    enough = (found.gap <= floor) & (found.infeasibility <= feasibility(objective) / 2)
    if tolerance.anchor is not None:
        enough |= found.gap <= fall
    return Status(z, objective.number(found.gap), enough, is_exact(objective, found, sizes.z, _ROUNDINGS))


class _Progress(NamedTuple):
    state: State
    status: Status
    review_step: Array
    reviewed_gap: Array
    least_gap: Array
    done: Array


def _accelerate(
    objective: Objective, phi: DualSmooth, dual: Dual, tolerance: Tolerance
) -> tuple[Dual, Status]:
    """Take steps until the gap is small enough, or stagnates."""
    method, shortest, one = (
        AdaptiveRwapg(scales=False),
        objective.number(tree.least(phi.steps)),
        objective.number(1),
    )
    inner = Objective(phi, Conjugate(phi.terms.h), objective.dtype, objective.precision)
    seen = Probe(one, one, dual.least_curvature * shortest, dual.L * shortest)
    first = first_state(method, inner, inner.evaluate_at(dual.u), seen, None, Frame())

    def step(state: State) -> State:
        return method.advance(inner, state.replace(metric=dual.metric)).replace(metric=None)

    def stretch(old: _Progress) -> _Progress:
        end = old.state.steps + jnp.maximum(_LEAST_STRETCH, old.state.steps // _STRETCH_SHARE)
        state = while_loop(lambda state: state.steps < end, step, old.state)
        status = _status(objective, phi, state.point, dual, tolerance)
        least, review = jnp.minimum(old.least_gap, status.gap), state.steps >= old.review_step
        slow = review & (old.reviewed_gap < jnp.where(status.enough, _LINEAR, _STAGNANT) * least)
        done = status.exact | slow | (state.steps >= _MAX_STEPS) | ~jnp.isfinite(status.gap)
        if tolerance.anchor is not None:
            done |= status.enough
        next_review, reviewed = tree.where(
            review, (2 * state.steps, least), (old.review_step, old.reviewed_gap)
        )
        return _Progress(state, status, next_review, reviewed, least, done)

    inf = one * np.inf
    start: Any = _Progress(
        first, Status(phi.v, inf, np.False_, np.False_), np.int32(_FIRST_REVIEW), inf, inf, np.False_
    )  # type: ignore[arg-type]
    end = while_loop(lambda now: ~now.done, stretch, start)
    # At rest L falls without limit, and it would take the next solve many trials to bring it back.
    L = jnp.maximum(end.state.L / shortest, dual.stiffest / 2)
    return dual._replace(
        u=end.state.point.x, L=L, least_curvature=end.state.gauges.least_curvature / shortest
    ), end.status


def solve_dual(objective: Objective, phi: DualSmooth, dual: Dual, tolerance: Tolerance) -> tuple[Tree, Dual]:
    """The prox and its multipliers. Where first-order steps stagnate, Newton's method takes over."""
    dual, status = _accelerate(objective, phi, dual, tolerance)

    def judge(u: Tree) -> Status:
        return _status(objective, phi, Point(u, phi.image(u)), dual, tolerance)

    def finish() -> tuple[Tree, Status]:
        sigma = dual_steps(dual, tree.least(phi.steps))
        return by_multipliers(objective, phi, dual.u, sigma, status, judge)

    u, status = once_if(~status.enough & ~status.exact & jnp.isfinite(status.gap), finish, (dual.u, status))
    usable = jnp.isfinite(status.gap)
    failures = jnp.where(status.enough | status.exact, 0, dual.failures + 1)
    return status.z, dual._replace(u=tree.where(usable, u, tree.zeros_like(u)), failures=failures)
