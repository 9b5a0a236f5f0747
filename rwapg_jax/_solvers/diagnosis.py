"""After any solver has ended: the search for a ray that shows there to be no solution.

An ordinary run does not need it. Outside a transformation it is compiled only when one does.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._certificates.rays import follow_ray, without_small
from .._certificates.separation import is_separable, may_be_separable
from .._certificates.terms import is_feasible
from .._jax import tree
from .._jax.compiling import call_compiled, is_eager
from .._jax.layout import split
from .._jax.loops import once_if
from .._jax.scalars import first_of
from .._jax.tree import Tree
from .._linalg.krylov import conjugate_gradients
from .._model.accuracy import unresolved_curvature
from .._model.frame import Frame
from .._model.objective import Objective
from .._model.probe import CLEAR_ROUNDINGS
from ..methods._state import Iterates
from ..prox._base import peak
from ..prox._composed import nearest_in_domain
from ..status import Status
from .request import Outcome, Request, Result, Start

_MOST_PRODUCTS = 200
_OVERSHOOT = 1.05  # A measured curvature must exceed a fixed L by this before L takes the blame.
_IN_RANGE = 1e-4  # of the length whose square overflows. A block of steps can carry x beyond that.
_BEYOND = 1.05  # of the way from the start to x: further than any claim of accuracy allows


def _runaway_part(objective: Objective, move: Tree, curvatures: Tree, value: Array) -> Tree:
    """Small entries are dropped. One stays if its move alone would dwarf a negative F, for then it is there
    to cancel the others."""
    share = objective.eps**0.5

    def kept(large: Array, move: Array, curvature: Array) -> Array:
        cancels = (value < 0) & (share * curvature * jnp.abs(move) ** 2 > -value)
        return jnp.where(cancels, move, large)

    return jax.tree.map(kept, without_small(move, None, share), move, curvatures)


def _flat_part(objective: Objective, end: Outcome, d: Tree, curvatures: Tree) -> Tree:
    """A run that creeps along a face of its set has moved mostly along a ray, and a little across it. For a
    quadratic f that little is what the Hessian sees, and is taken out."""
    unit = jax.tree.map(lambda c: jnp.where(c > 0, jax.lax.rsqrt(c), 0), curvatures)
    flat = jax.tree.map(lambda c, v: jnp.where(c > 0, 0, v), curvatures, d)
    large = tree.add(flat, 1, without_small(d, tree.sqrt(curvatures), objective.eps**0.25))
    unit, hessian = tree.where_moved(unit, large), objective.f.hessian(end.at)

    def product(v: Tree) -> Tree:
        return tree.times(unit, hessian(v))

    most = min(2 * tree.size(d), _MOST_PRODUCTS)
    seen, _ = conjugate_gradients(
        lambda v: product(tree.times(unit, v)), product(large), objective.eps**0.5, most
    )
    is_small = peak(seen) < peak(tree.times(tree.sqrt(curvatures), large)) / 2
    return tree.where(is_small, tree.sub(large, tree.times(unit, seen)), d)


def _value_along(objective: Objective, start: Tree, d: Tree, t: Array) -> Array:
    return objective.value(objective.point(nearest_in_domain(objective.g, tree.add(start, t, d))))


def _by_ray(objective: Objective, start: Tree, end: Outcome, curvatures: Tree, status: Array) -> Array:
    """The status after following F from the start through x and onwards, within dom g.

    A claim is doubted too if x went outwards further than any curvature that the dtype resolves would allow,
    for so small a fall in F. The rounding of x there hides whatever slope is left.
    """
    x, value, away = end.at.point.x, end.value, end.status == Status.UNBOUNDED
    failed = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    curvatures = tree.zeros_like(jax.tree.map(jnp.abs, x)) if curvatures is None else curvatures
    d = _runaway_part(objective, tree.sub(x, start), curvatures, value)
    d = tree.scale(jnp.fmin(1, _IN_RANGE * objective.huge**0.5 / peak(d)), d)
    if objective.f.quadratic and objective.g._constrains:
        d = once_if(failed & ~away, functools.partial(_flat_part, objective, end, d, curvatures), d)
    sizes = jax.tree.map(jnp.abs, d)
    outwards = jax.tree.map(lambda size, x: jnp.minimum(size, jnp.abs(x)), sizes, x)
    bends = [tree.times(tree.times(curvatures, v), v) for v in (sizes, outwards)]
    bend, least_fall, length = map(objective.number, tree.summary(bends, [sizes]))
    least_fall *= unresolved_curvature(objective)
    doubted = (status == Status.CONVERGED) & (value < 0) & (-value < least_fall)
    ray = follow_ray(
        lambda t: _value_along(objective, start, d, t), length, bend, objective.eps, failed | doubted
    )
    doubted &= ray.start - value < least_fall
    return first_of(
        (ray.unbounded & (failed | doubted), Status.UNBOUNDED),
        (ray.endless & away, Status.NO_MINIMISER),
        (doubted, Status.STALLED),
        otherwise=status,
    )


def _levels_off(objective: Objective, start: Tree, end: Outcome) -> Array:
    """Whether F, having all but reached a bound at x, is still falling towards it well beyond x."""
    d, number = tree.sub(end.at.point.x, start), objective.number
    beyond = _value_along(objective, start, d, number(_BEYOND))
    wanted = (beyond < end.value) & is_feasible(objective, tree.add(start, 1 / objective.eps, d))
    length = number(tree.greatest(jax.tree.map(jnp.abs, d)))
    ray = follow_ray(lambda t: _value_along(objective, start, d, t), length, number(0), objective.eps, wanted)
    return (
        ray.endless
        & (ray.least < beyond)
        & (end.value - ray.least <= objective.eps**0.5 * (ray.start - ray.least))
    )


def _saturates(objective: Objective) -> bool:
    return objective.loss is not None and objective.loss.saturates


def _has_rays(objective: Objective) -> bool:
    """Whether the kinds of f and g leave anything to look for. A solver for terms finds its own rays along
    which F is unbounded."""
    if objective.terms is None:
        return _saturates(objective) or (
            objective.has_value and not (objective.is_bounded_below and objective.f.quadratic)
        )
    known = objective.f.quadratic or objective.loss is not None
    return objective.terms.linear and (_saturates(objective) or (objective.has_value and not known))


def _diagnose(objective: Objective, result: Result, start: Start, frame: Frame) -> Outcome:
    end = result.outcome
    # With an exact prox, `UNBOUNDED` says so far only that x ran away.
    status = jnp.where(objective.exact and end.status == Status.UNBOUNDED, Status.STALLED, end.status)
    open_ = (status <= Status.STALLED) & (result.rows is None or result.rows.violation == 0)
    if _has_rays(objective) and _saturates(objective):
        apart, point = objective.apart(), end.at.point._replace(x=split(frame.layout, end.at.point.x))
        found = once_if(
            open_ & may_be_separable(apart, point), lambda: is_separable(apart, point), jnp.bool_(False)
        )
        status = jnp.where(found, Status.NO_MINIMISER, status)
    elif _has_rays(objective) and objective.exact:
        status = _by_ray(objective, start.point(frame), end, result.curvatures, status)
    elif _has_rays(objective):
        status = jnp.where(
            open_ & _levels_off(objective, start.point(frame), end), Status.NO_MINIMISER, status
        )
    status = status.astype(end.status.dtype)
    return end._replace(status=status, accurate=end.accurate & (status == end.status))


def _is_settled(objective: Objective, end: Outcome) -> bool:
    """Whether a result that can be read is sure to stand."""
    status = np.asarray(end.status)
    if not _has_rays(objective):
        return bool(not objective.exact or status != Status.UNBOUNDED)
    return bool(
        objective.exact
        and not _saturates(objective)
        and status == Status.CONVERGED
        and np.asarray(end.value) >= 0
    )


def _blaming_L(objective: Objective, now: Iterates, end: Outcome) -> Outcome:
    """A fixed L takes the blame for a failure if f curves more than that along the next step."""
    failed = (
        (end.status == Status.MAX_STEPS)
        | (end.status == Status.NON_FINITE)
        | (end.status == Status.UNBOUNDED)
    )

    def overshoots() -> Array:
        d = tree.sub(objective.replace(terms=None).prox_gradient(now.y, 1 / now.L), now.y.point.x)
        change = tree.sub(objective.evaluate_at(tree.add(now.y.point.x, 1, d)).grad, now.y.grad)
        size = peak(d)  # Squares may have overflowed by now.
        d, change = tree.scale(1 / size, (d, change))
        is_clear = size > CLEAR_ROUNDINGS * objective.eps * peak(now.y.point.x)
        return is_clear & (tree.dot(change, d) > _OVERSHOOT * now.L * tree.dot(d, d))

    status = jnp.where(once_if(failed, overshoots, jnp.bool_(False)), Status.L_TOO_SMALL, end.status)
    return end._replace(status=status.astype(end.status.dtype))


def diagnosed(request: Request, result: Result, start: Start, frame: Frame) -> Result:
    objective, method = request.objective, request.method
    if not (method.searches or method.ends or (is_eager() and result.outcome.status == Status.CONVERGED)):
        result = result._replace(
            outcome=call_compiled(_blaming_L, objective, result.state.iterates, result.outcome)
        )
    if is_eager() and _is_settled(objective, result.outcome):
        return result
    bare = result._replace(state=None)  # type: ignore[arg-type]
    return result._replace(outcome=call_compiled(_diagnose, objective, bare, Start(start.x), frame))
