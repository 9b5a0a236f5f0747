"""Feasibility, Farkas's vector and rays, for terms h(Kx) whose K is known only by its products.

Each test goes entry by entry, and the size of an entry's terms is estimated with random signs. One cone or
ball counts as one row.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.scalars import norm
from .._jax.tree import Tree
from .._model.objective import Objective
from .._model.scaling import Scales
from .._model.terms import Terms
from ..prox._base import peak
from ..prox._composed import nearest_in_domain
from .rays import follow_ray, for_some_part

_SIGNS = 3  # draws. All but one in a thousand sums then show a tenth of their terms' size.
# Beside an entry's terms, what counts as 0 in a certificate. The iterates that it comes from are no more
# accurate.
BALANCE = {np.dtype("float32"): 3e-5, np.dtype("float64"): 1e-8}
_FAR = 100  # Farkas's vector must rule out every x up to so many times the present one.


def term_sizes(K: Callable[[Tree], Tree], x: Tree) -> Tree:
    """About |K| |x|. The draws take turns, to save memory."""

    def draw(seed: Array, sizes: Tree) -> Tree:
        image = K(tree.times(tree.noise(x, seed), x))
        return jax.tree.map(lambda size, z: jnp.maximum(size, jnp.abs(z)), sizes, image)

    return jax.lax.fori_loop(np.int32(0), np.int32(_SIGNS), draw, jax.tree.map(jnp.abs, K(x)))


def _beside_terms(h: Any, z: Tree, sizes: Tree, borrowed: Tree) -> Array:
    """The distance of z from dom h, over its terms."""
    inside = nearest_in_domain(h, z)
    parts = (h._tied(jax.tree.map(jnp.abs, v)) for v in (tree.sub(z, inside), inside, sizes, borrowed))

    def ratio(excess: Array, bound: Array, size: Array, borrowed: Array) -> Array:
        # A row whose terms all vanish has no scale of its own. A prox that is steep at 0, as the entropy's
        # is, leaves a tiny number for that bound.
        own = tree.safe_divide(excess, size + bound, np.inf)
        is_negligible = bound <= tree.coarsest(bound).eps ** 2 * borrowed
        vanishing = jnp.where(is_negligible, (size + excess) / borrowed, np.inf)
        return jnp.where(excess == 0, 0, jnp.fmin(own, vanishing))

    return peak(jax.tree.map(ratio, *parts))


def relative_violation(terms: Any, x: Tree, sizes: Tree, borrowed: Tree) -> Array:
    """`sizes` are those of each row's terms, and `borrowed` is what a row has where they all vanish."""
    if not terms.h._constrains:
        return jnp.zeros(())
    rows = zip(terms.parts, terms.K(x), sizes, borrowed, strict=True)
    return peak([_beside_terms(part.h, *row) for part, *row in rows if part.h._constrains])


def _as_one_row(h: Any, v: Tree) -> Tree:
    """The entries of a normal to a set that ties them together are all as uncertain as the largest."""
    return tree.where_moved(h._tied(jax.tree.map(jnp.abs, v)), v)


def _normal_against(objective: Objective, scales: Scales, x: Tree, force: Tree) -> tuple[Tree, Tree]:
    """A normal of dom g that takes up as much of the force as it can, and the point where it stands. The step
    is as long as x, or the rounding of the projection would pass for a normal."""
    steps = objective.g._usable(jax.tree.map(jnp.reciprocal, scales.columns))
    root = tree.sqrt(steps)
    length = jnp.maximum(tree.safe_divide(norm(tree.over(x, root)), norm(tree.times(root, force))), 1)
    ahead = tree.add(x, -length, tree.times(steps, force))
    inside = objective.g._prox_at(ahead, tree.scale(objective.eps**2, steps))
    return tree.over(tree.sub(ahead, inside), tree.scale(length, steps)), inside


def shows_empty(objective: Objective, scales: Scales, x: Tree) -> Array:
    """Whether v = sigma (Kx less its projection) is Farkas's vector. It is normal to the sets, so it prices
    them at <v, Kx> - <v, excess>, and what is left of K'v beside the normals of dom g must be rounding."""
    terms: Any = objective.terms
    image, balance = terms.K(x), BALANCE[objective.precision]
    short = tree.scale(objective.eps**3, jax.tree.map(jnp.reciprocal, scales.rows))
    nearest = terms.h._prox_at(image, short)  # in the metric of sigma, in which v is normal
    excess = tuple(
        tree.scale(p.h._constrains, tree.sub(a, b))
        for p, a, b in zip(terms.parts, image, nearest, strict=True)
    )
    root = tree.sqrt(scales.rows)
    shares, floor = tree.times(root, excess), objective.eps**0.5 * peak(tree.times(root, excess))

    def kept(part: Any, excess: Tree, share: Tree) -> Tree:
        sizes = part.h._tied(jax.tree.map(jnp.abs, share))
        return jax.tree.map(lambda e, size: jnp.where(size > floor, e, 0), excess, sizes)

    v = tree.times(scales.rows, tuple(map(kept, terms.parts, excess, shares)))
    spread = tuple(_as_one_row(part.h, u) for part, u in zip(terms.parts, v, strict=True))
    left, sizes = terms.adjoint(v, x), term_sizes(lambda v: terms.adjoint(v, x), tree.cast_like(spread, v))
    price, products = tree.dot(v, excess), tree.absolute_dot(v, image)
    if objective.g._constrains:
        normal, inside = _normal_against(objective, scales, x, left)
        sizes = tree.add(sizes, 1, _as_one_row(objective.g, normal))
        price += tree.dot(normal, tree.sub(x, inside))
        left, products = tree.add(left, 1, normal), products + tree.absolute_dot(normal, x)
        if objective.g._entrywise:  # A bound takes any force that presses x on it.
            left = jax.tree.map(
                lambda a, n, x, z: jnp.where((n != 0) & (x == z), 0, a), left, normal, x, inside
            )
    unbalanced = peak(jax.tree.map(lambda a, size: jnp.maximum(jnp.abs(a) - balance * size, 0), left, sizes))
    return (unbalanced == 0) & (price > _FAR * tree.absolute_dot(left, x) + balance * products)


def is_feasible(objective: Objective, x: Tree) -> Array:
    """Whether x meets every constraint, to within the rounding of that constraint's own terms."""
    terms: Any = objective.terms
    balance, inside = BALANCE[objective.precision], nearest_in_domain(objective.g, x)
    outside = jax.tree.map(lambda a, b: jnp.maximum(jnp.abs(a - b) - balance * jnp.abs(a), 0), x, inside)
    sizes = term_sizes(terms.jacobian(x), x)
    return (relative_violation(terms, x, sizes, tree.zeros_like(sizes)) <= balance) & (peak(outside) == 0)


def shows_ray(objective: Objective, scales: Scales, base: Tree, move: Tree) -> Array:
    """Whether some part of the move keeps to the constraints for ever, while F falls without limit.

    Linear constraints need only hold far out, and the ray may then begin at any feasible point. Others must
    hold all the way from `base`.
    """
    linear, eps = cast(Terms, objective.terms).linear, objective.eps

    def holds(d: Tree) -> Array:
        def value(t: Array) -> Array:
            x = tree.add(base, t, d)
            here = objective.value(objective.point(nearest_in_domain(objective.g, x)))
            return here if linear else jnp.where(is_feasible(objective, x), here, np.nan)

        keeps = is_feasible(objective, tree.add(base, 1 / eps, d) if linear else base)
        bend = objective.number(tree.dot(d, tree.times(scales.of_f, d)))
        return follow_ray(value, objective.number(peak(d)), bend, eps, keeps).unbounded

    return for_some_part(
        holds, move, tree.sqrt(scales.columns), objective.number(eps ** np.array([0.2, 0.5]))
    )
