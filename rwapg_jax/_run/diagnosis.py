"""Evidence that a problem has no solution: a ray along which F falls for ever."""

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.layout import Layout, split
from .._jax.loops import once_if
from .._jax.matrices import adjoint
from .._jax.scalars import first_of
from .._jax.tree import Tree
from .._linalg.krylov import conjugate_gradients
from .._model.accuracy import unresolved_curvature
from .._model.objective import Objective
from .._verdicts.ray import follow_ray, without_small
from ..losses._linear import LinearLoss
from ..losses._smooth import Evaluation
from ..prox._composed import nearest_in_domain
from ..status import Status
from .run import Loop, Outcome, Run

_NEGLIGIBLE = 1e-3  # An entry of a ray below this share of the largest is taken for an error.
_MAX_PRODUCTS = 200


def _far_along(objective: Objective, x: Tree, ray: Tree, power: float) -> tuple[Tree, Array]:
    """A point as far out as this power of the largest float, and the multiple of the ray that it took."""
    multiple = objective.huge**power / tree.greatest(jax.tree.map(jnp.abs, ray))
    return tree.add(x, multiple, ray), multiple


def _runaway_part(objective: Objective, move: Tree, curvatures: Tree, value: Array) -> Tree:
    """Small entries are dropped. One stays if its move alone would dwarf a negative F, for then it is there
    to cancel the others."""
    share = objective.eps**0.5

    def kept(large: Array, move: Array, curvature: Array) -> Array:
        cancels = (value < 0) & (share * curvature * jnp.abs(move) ** 2 > -value)
        return jnp.where(cancels, move, large)

    return jax.tree.map(kept, without_small(move, None, share), move, curvatures)


def _by_ray(objective: Objective, start: Tree, run: Run, status: Array, failed: Array) -> Array:
    """The status after following F from the start through x and onwards, within dom g.

    A claim is doubted too if x went outwards further than any curvature that the dtype resolves would allow,
    for so small a fall in F. The rounding of x there hides whatever slope is left.
    """
    x, value, away = run.outcome.at.point.x, run.outcome.value, run.outcome.status == Status.UNBOUNDED
    curvatures = tree.zeros_like(jax.tree.map(jnp.abs, x)) if run.curvatures is None else run.curvatures
    d = _runaway_part(objective, tree.sub(x, start), curvatures, value)

    def along(t: Array) -> Array:
        return objective.value(objective.point(nearest_in_domain(objective.g, tree.add(start, t, d))))

    sizes = jax.tree.map(jnp.abs, d)
    outwards = jax.tree.map(lambda size, x: jnp.minimum(size, jnp.abs(x)), sizes, x)
    bends = [tree.times(tree.times(curvatures, v), v) for v in (sizes, outwards)]
    bend, least_fall, length = map(objective.number, tree.summary(bends, [sizes]))
    least_fall *= unresolved_curvature(objective)
    doubted = (status == Status.CONVERGED) & (value < 0) & (-value < least_fall)
    ray = follow_ray(along, length, bend, objective.eps, failed | doubted)
    doubted &= ray.start - value < least_fall
    return first_of(
        (ray.unbounded & (failed | doubted), Status.UNBOUNDED),
        (ray.endless & away, Status.NO_MINIMISER),
        (doubted, Status.STALLED),
        otherwise=status,
    )


def _unpenalised(objective: Objective, x: Tree) -> Tree:
    """The entries that g leaves where they are, however long the step."""
    return jax.tree.map(jnp.equal, objective.g.prox(x, objective.huge**0.4), x)


def _saturated(loss: LinearLoss, at: Evaluation) -> tuple[Array, Array]:
    """The margins that are far out on the loss's flat side, and those that count at all."""
    counted = loss.weigh(jnp.ones_like(at.point.image)) > 0
    return loss.saturated(loss.predictor(at.point.image)) & counted, counted


def may_be_separable(objective: Objective, at: Evaluation) -> Array:
    assert isinstance(objective.f, LinearLoss)
    free = jax.tree.map(lambda free, x: free & (x != 0), _unpenalised(objective, at.point.x), at.point.x)
    return jnp.any(_saturated(objective.f, at)[0]) & (tree.total(free) > 0)


def is_separable(objective: Objective, at: Evaluation) -> Array:
    """Whether some free direction raises margins and lowers none (Albert and Anderson, 1984).

    The candidate is the part of x that the unsaturated samples do not see.
    """
    loss, x = objective.f, at.point.x
    assert isinstance(loss, LinearLoss)
    free = jax.tree.map(lambda free, x: free & (x != 0), _unpenalised(objective, x), x)
    saturated, counted = _saturated(loss, at)

    def margins(p: Tree) -> Array:
        return loss.margins(loss.image(tree.where_moved(p, free)))

    def normal(p: Tree) -> Tree:
        return adjoint(margins, jnp.where(counted & ~saturated, margins(p), 0), p)

    diagonal = loss.diagonal(at.point)
    weights = None if diagonal is None else jax.tree.map(lambda c: jnp.where(c > 0, c, 1), diagonal)
    unit = None if weights is None else jax.tree.map(jax.lax.rsqrt, weights)
    seen, _ = conjugate_gradients(
        lambda p: tree.times(unit, normal(tree.times(unit, p))),
        tree.times(unit, normal(x)),
        objective.eps**0.75,
        min(2 * tree.size(x) + 20, _MAX_PRODUCTS),
    )
    ray = tree.where_moved(tree.sub(x, tree.times(unit, seen)), free)
    gain, slack = jnp.where(counted, margins(ray), 0), objective.eps ** (1 / 3)
    recedes = jnp.all(jnp.where(saturated, -gain, jnp.abs(gain)) <= slack) & (jnp.max(gain) > 1)
    ray = without_small(ray, tree.sqrt(weights), _NEGLIGIBLE)
    stays_free = jax.tree.map(
        lambda free, p: free | (p == 0), _unpenalised(objective, _far_along(objective, x, ray, 0.3)[0]), ray
    )
    return recedes & (tree.total(jax.tree.map(jnp.logical_not, stays_free)) == 0)


def diagnose(loop: Loop, run: Run, start: Tree, layout: Layout | None) -> Outcome:
    """After the last round, look for a witness that there is no solution. A run that went away with none has
    only stalled."""
    objective, outcome, status = loop.objective.apart(), run.outcome, run.outcome.status
    away = status == Status.UNBOUNDED
    failed = away | (status == Status.MAX_STEPS) | (status == Status.STALLED)
    status = jnp.where(away, Status.STALLED, status)
    if isinstance(objective.f, LinearLoss) and objective.f.saturates:
        point = outcome.at.point._replace(x=split(layout, outcome.at.point.x))
        at = outcome.at._replace(point=point, grad=split(layout, outcome.at.grad))
        suspect = (failed | (status == Status.CONVERGED)) & may_be_separable(objective, at)
        found = once_if(suspect, lambda: is_separable(objective, at), jnp.bool_(False))
        status = jnp.where(found, Status.NO_MINIMISER, status)
    elif objective.has_value and not (objective.is_bounded_below and objective.f.quadratic):
        status = _by_ray(loop.objective, start, run, status, failed)
    status = status.astype(outcome.status.dtype)
    return outcome._replace(status=status, accurate=outcome.accurate & (status == outcome.status))
