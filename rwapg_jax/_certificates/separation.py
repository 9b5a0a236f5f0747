"""A likelihood with no minimiser: some direction raises margins, lowers none, and costs nothing in g
(Albert and Anderson, 1984). Margins show this where the fall in F is far below its rounding."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.matrices import adjoint
from .._jax.tree import Tree
from .._linalg.krylov import conjugate_gradients
from .._model.objective import Objective
from ..losses._linear import LinearLoss
from ..losses._smooth import Point
from ..prox._base import Penalty, peak
from .rays import without_small
from .terms import BALANCE, term_sizes

_NEGLIGIBLE = 1e-3  # An entry of a ray below this share of the largest is taken for an error.
_MAX_PRODUCTS = 200


def _pushed(objective: Objective, g: Penalty, z: Tree) -> Tree:
    """How far the prox moves each entry, however long the step."""
    return jax.tree.map(jnp.abs, tree.sub(z, g.prox(z, objective.huge**0.4)))


def _free(objective: Objective, x: Tree) -> Tree:
    """The entries that are not 0, and that g leaves where they are."""
    return jax.tree.map(lambda pushed, x: (pushed == 0) & (x != 0), _pushed(objective, objective.g, x), x)


def _far_along(objective: Objective, x: Tree, ray: Tree) -> Tree:
    return tree.add(x, objective.huge**0.3 / peak(ray), ray)


def _resisting_rows(objective: Objective, x: Tree) -> Tree:
    """For each row of the terms that penalises or forbids x, one over the size of its terms; otherwise 0."""
    terms: Any = objective.terms
    pushed, sizes = _pushed(objective, terms.h, terms.K(x)), terms.h._tied(term_sizes(terms.K, x))
    balance = BALANCE[objective.precision]
    return jax.tree.map(
        lambda p, size: jnp.where(p > balance * size, tree.safe_divide(1, size, 1), 0), pushed, sizes
    )


def _saturated(loss: LinearLoss, point: Point) -> tuple[Array, Array]:
    """The margins that are far out on the loss's flat side, and those that count at all."""
    counted = loss.weigh(jnp.ones_like(point.image)) > 0
    return loss.saturated(loss.predictor(point.image)) & counted, counted


def may_be_separable(objective: Objective, point: Point) -> Array:
    assert isinstance(objective.f, LinearLoss)
    return jnp.any(_saturated(objective.f, point)[0]) & (tree.total(_free(objective, point.x)) > 0)


def _unseen_part(objective: Objective, point: Point, unit: Tree) -> Tree:
    """The free part of x that neither the unsaturated samples nor the resisting rows see."""
    loss, terms, x = objective.f, objective.terms, point.x
    assert isinstance(loss, LinearLoss)
    free, (saturated, counted) = _free(objective, x), _saturated(loss, point)
    far = _far_along(objective, x, x)
    rows = terms and tree.scale(peak(far) / peak(x), _resisting_rows(objective, far))

    def seen(p: Tree) -> Tree:
        p = tree.where_moved(p, free)
        return jnp.where(counted & ~saturated, loss.margins(loss.image(p)), 0), terms and tree.times(
            rows, terms.K(p)
        )

    def normal(p: Tree) -> Tree:
        return tree.times(unit, adjoint(seen, seen(p), p))

    most = min(2 * tree.size(x) + 20, _MAX_PRODUCTS)
    part, _ = conjugate_gradients(lambda p: normal(tree.times(unit, p)), normal(x), objective.eps**0.75, most)
    return tree.where_moved(tree.sub(x, tree.times(unit, part)), free)


def is_separable(objective: Objective, point: Point) -> Array:
    loss = objective.f
    assert isinstance(loss, LinearLoss)
    (saturated, counted), diagonal = _saturated(loss, point), loss.diagonal(point)
    weights = None if diagonal is None else jax.tree.map(lambda c: jnp.where(c > 0, c, 1), diagonal)
    ray = _unseen_part(objective, point, jax.tree.map(lax.rsqrt, weights))
    gain, slack = jnp.where(counted, loss.margins(loss.image(ray)), 0), objective.eps ** (1 / 3)
    recedes = jnp.all(jnp.where(saturated, -gain, jnp.abs(gain)) <= slack) & (jnp.max(gain) > 1)
    ray = without_small(ray, tree.sqrt(weights), _NEGLIGIBLE)
    far = _far_along(objective, point.x, ray)
    costs = peak(tree.where_moved(_pushed(objective, objective.g, far), ray))
    if objective.terms is not None:  # A row that the ray does not touch may keep the cost that it has.
        costs += peak(tree.where_moved(_resisting_rows(objective, far), objective.terms.K(ray)))
    return recedes & (costs == 0)
