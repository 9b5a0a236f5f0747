"""Scales from a fixed number of products, for a run that may hold no open-ended loop. None has a derivative,
and each is rounded, so that it is locally constant in the data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import coarsen, norm
from .._jax.sharding import varying, varying_axes
from .._jax.tree import Tree
from .._linalg.equilibration import is_even
from ..losses._smooth import Evaluation
from ..prox._base import spread
from .metric import inverse, known_curvatures
from .objective import DualSteps, Objective

Map = Callable[[Tree], Tree]

_PROBES = 6  # in each round. Fewer would misjudge one variable in a hundred by a factor of three.
# Ruiz's iteration is exact at once on a diagonal matrix, and only halves the logarithms' error on a dense
# one. The first rounds go further, which leaves a third of it on both.
_POWERS = np.array([4 / 3, 4 / 3, 1])
_POWER_STEPS, _MARGIN = (
    8,
    1.1,
)  # So many products come within the margin of the norm of a difference operator.


def _root_mean_squares(function: Map, like: Tree, seed: Any = 0) -> Tree:
    """About the length of each row of a linear function."""
    seeds = _PROBES * seed + jnp.arange(_PROBES, dtype=np.int32)
    images = jax.vmap(lambda k: function(tree.cast_like(tree.noise(like, k), like)))(seeds)

    def size(v: Array) -> Array:
        top = jnp.max(jnp.abs(v), axis=0)
        return jnp.nan_to_num(top * jnp.sqrt(jnp.mean((jnp.abs(v) / top[None]) ** 2, axis=0)), posinf=0)

    return jax.tree.map(size, images)


def curvatures(objective: Objective, at: Evaluation) -> Tree:
    """About the curvature of f in each variable, or 0 where it has none."""
    if (known := known_curvatures(objective, at.point)) is not None:
        return known
    hessian, x = objective.f.hessian(at), at.point.x

    def rescale(scales: Tree, inputs: tuple[Array, Array]) -> tuple[Tree, None]:
        units = jax.tree.map(lambda c: jnp.where(c > 0, lax.rsqrt(c), 0), scales)
        sizes = _root_mean_squares(lambda z: tree.times(units, hessian(tree.times(units, z))), x, inputs[0])
        top = tree.greatest(sizes)
        return jax.tree.map(
            lambda c, s: c * tree.like(top * (s / top) ** inputs[1], c) * (s > 0), scales, sizes
        ), None

    rounds: Any = np.arange(len(_POWERS), dtype=np.int32), objective.number(_POWERS)
    found = lax.scan(rescale, varying(tree.filled(x, 1), varying_axes(at)), rounds)[0]
    return jax.tree.map(lambda c: jnp.nan_to_num(c, posinf=0), found)


def with_columns_of_terms(objective: Objective, x: Tree, of_f: Tree) -> Tree:
    """If f has no curvature at all, the columns of K give the variables their scales."""
    terms: Any = objective.terms
    sizes = _root_mean_squares(lambda u: terms.adjoint(u, x), terms.K(x))
    return tree.where(tree.greatest(of_f) > 0, of_f, tree.times(sizes, sizes))


def greatest_eigenvalue(function: Map, like: Tree) -> Array:
    """Of a symmetric operator, by the power method."""

    def multiply(v: Tree, _: None) -> tuple[Tree, Array]:
        image = function(v)
        return tree.scale(tree.safe_divide(1, size := norm(image)), image), size

    first = varying(tree.cast_like(tree.noise(like), like), varying_axes(like))
    return lax.scan(multiply, first, length=_POWER_STEPS)[1][-1]


def dual_steps(objective: Objective, x: Tree, metric: Tree) -> DualSteps:
    """Each row gets a step by its own length, unless those of its term are all alike."""
    terms: Any
    terms, x, metric = lax.stop_gradient(
        (objective.terms, x, tree.filled(x, 1) if metric is None else metric)
    )
    unit = tree.sqrt(inverse(metric))

    def weights(h: Any, sizes: Tree) -> Tree:
        top = jnp.where(tree.greatest(sizes) > 0, tree.greatest(sizes), 1)
        if not h._takes_steps:
            return top**-2
        even = is_even(sizes)
        return h._usable(
            jax.tree.map(lambda s: jnp.where(even | (s == 0), tree.like(top, s), s) ** -2, sizes)
        )

    if len(terms.parts) == 1 and not terms.parts[0].h._takes_steps:
        rows: Tree = (objective.number(1),)
    else:
        sizes = _root_mean_squares(lambda z: terms.K(tree.times(unit, z)), x)
        rows = tuple(weights(part.h, size) for part, size in zip(terms.parts, sizes, strict=True))

    def normal(z: Tree) -> Tree:
        image = terms.K(tree.times(unit, z))
        return tree.times(unit, terms.adjoint(tree.times(spread(rows, image, "step"), image), x))

    square = greatest_eigenvalue(normal, x)
    return DualSteps(
        jax.tree.map(coarsen, tree.scale(1 / (_MARGIN * jnp.where(square > 0, square, 1)), rows)), metric
    )
