"""The diagonal metric: the scale of each variable, found from the curvature of f.

A metric is a tree like x of positive weights. A step of 1 / L becomes 1 / (L weight) in each entry, and a
length sqrt(sum(weight x^2)): the method runs in the variables sqrt(weight) x, in which the paper's
inequalities hold as they stand. The stiffest variable has weight 1, so L keeps its usual meaning. `None` is
the Euclidean metric.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.scalars import coarsen
from .._jax.sharding import varying, varying_axes
from .._jax.tree import Scalar, Tree
from .._linalg.equilibration import PROBES, equilibrate, is_even, row_maxima
from ..losses._smooth import Evaluation, Point
from .objective import Objective

_MOST_SWEEPS = 12  # A sweep halves the spread of the logarithms, and float64 can hold a spread of 2^11.
_ABSURD = 1e3  # A sum of squares or a likelihood can fall by about its own size.


def probed_curvatures(
    hessian: Callable[[Tree], Tree], x: Tree, guess: Tree, due: Scalar = True
) -> tuple[Tree, Array]:
    """The scales that equilibrate the Hessian, and the products that they took. For a convex f they tend to
    its diagonal."""

    def sizes_under(scales: Tree) -> Tree:
        units = jax.tree.map(jax.lax.rsqrt, scales)
        return row_maxima(lambda z: tree.times(units, hessian(tree.times(units, z))), x)

    guess = varying(tree.filled(x, 1) if guess is None else guess, varying_axes(x))
    found, sweeps = equilibrate(sizes_under, guess, _MOST_SWEEPS, due)
    return found, sweeps * min(PROBES, tree.size(x))


def gives_diagonal(objective: Objective, at: Evaluation) -> bool:
    return jax.eval_shape(objective.f.diagonal, at.point) is not None


def known_curvatures(objective: Objective, point: Point) -> Tree:
    """The diagonal of the Hessian, or `None` if f does not give it."""
    exact = objective.f.diagonal(point)
    if exact is None:
        return None
    return jax.tree.map(lambda c, leaf: tree.like(jnp.where(jnp.isfinite(c), c, 0), leaf), exact, point.x)


def counted_curvatures(objective: Objective, at: Evaluation, metric: Tree) -> tuple[Tree, Array]:
    """The curvature of f in each variable, or 0 where it has none; and the products that this took. `metric`
    is a first guess."""
    objective, at, metric = jax.lax.stop_gradient((objective, at, metric))
    if (known := known_curvatures(objective, at.point)) is not None:
        return known, jnp.int32(0)
    found, products = probed_curvatures(objective.f.hessian(at), at.point.x, metric)
    return found, products.astype(np.int32)


def measure_curvatures(objective: Objective, at: Evaluation, metric: Tree) -> Tree:
    return counted_curvatures(objective, at, metric)[0]


def raised_on_tails(curvatures: Tree, at: Evaluation) -> Tree:
    """Far out on a tail, as of exp, a curvature can promise a fall many times f itself. It cannot hold that
    far, so it is raised until the step is no longer than the variable, or promises no more than what the
    other variables leave of f."""
    size = jnp.abs(at.value)

    def is_absurd(c: Array, x: Array, u: Array) -> Array:
        return (c > 0) & (c * jnp.abs(x) < jnp.abs(u)) & (jnp.abs(u) ** 2 > _ABSURD * c * tree.like(size, c))

    def promise(c: Array, x: Array, u: Array) -> Array:
        return jnp.where(is_absurd(c, x, u), 0, jnp.abs(u * x))

    left = size - tree.total(jax.tree.map(promise, curvatures, at.point.x, at.grad))

    def raised(c: Array, x: Array, u: Array) -> Array:
        least = jnp.abs(u) / jnp.maximum(jnp.abs(x), tree.like(jnp.where(x == 0, size, left), c) / jnp.abs(u))
        return jnp.where(is_absurd(c, x, u) & (least < np.inf), least, c)

    return jax.tree.map(raised, curvatures, at.point.x, at.grad)


class Extremes(NamedTuple):
    softest: Array  # the least positive curvature, or inf
    stiffest: Array
    energy: Array  # about what F changes by over the length of x
    peak: Array  # of x


def extremes(curvatures: Tree, at: Evaluation) -> Extremes:
    energies = jax.tree.map(
        lambda c, x, u: (c * jnp.abs(x) + jnp.abs(u)) * jnp.abs(x), curvatures, at.point.x, at.grad
    )
    lowered = jax.tree.map(lambda c: jnp.where(c > 0, -c, -np.inf), curvatures)
    sizes = jax.tree.map(jnp.abs, at.point.x)
    energy, stiffest, softest, peak = tree.summary((energies,), (curvatures, lowered, sizes))
    return Extremes(-softest, stiffest, energy, peak)


def _with_flat_filled(curvatures: Tree, known: Extremes, otherwise: Scalar) -> Tree:
    """A variable in which f is flat can take the longest step that any other does."""
    softest = jnp.where(known.stiffest > 0, known.softest, otherwise)
    return jax.tree.map(lambda c: jnp.where(c > 0, c, tree.like(softest, c)), curvatures)


def usable_metric(objective: Objective, weights: Tree, greatest: Scalar = None) -> Tree:
    """Any positive weights as a metric that the prox can use."""
    floor, top = 1e3 / objective.huge, tree.greatest(weights) if greatest is None else greatest
    # Or a step would overflow.
    relative = jax.tree.map(lambda w: jnp.maximum(w / tree.like(top, w), floor), weights)
    return relative if objective.g._entrywise else inverse(objective.g._usable(inverse(relative)))


def renewed_metric(
    objective: Objective, curvatures: Tree, known: Extremes, metric: Tree, due: Scalar = True
) -> tuple[Tree, Array]:
    """The metric for these curvatures, and whether it is new. The old one stays unless it is clearly off."""
    top = jnp.where(known.stiffest > 0, known.stiffest, 1)
    found = jax.tree.map(coarsen, usable_metric(objective, _with_flat_filled(curvatures, known, 1), top))
    changed = due & ~is_even(
        jax.tree.map(lambda new, old, c: jnp.where(c > 0, new / old, 0), found, metric, curvatures)
    )
    return tree.where(changed, found, metric), changed


def positive_weights(curvatures: Tree, known: Extremes, at: Evaluation, L: Array) -> Tree:
    """The weights in which a claim of convergence is measured: the curvatures, made positive.

    Where f is flat but not level, or its curvature has underflowed, the weight is so small that a step would
    gain about f itself. So the slope shows whatever its units.
    """

    def weight(c: Array, fill: Array, u: Array) -> Array:
        by_slope = jnp.abs(u) * (jnp.abs(u) / tree.like(known.energy + jnp.abs(at.value), c))
        return jnp.where((c == 0) & (u != 0), jnp.fmin(fill, by_slope), fill)

    return jax.tree.map(weight, curvatures, _with_flat_filled(curvatures, known, L), at.grad)


def inverse(metric: Tree) -> Tree:
    """A loop forms this once, and then has no division for each entry."""
    return jax.tree.map(jnp.reciprocal, metric)


def steps_in(metric: Tree, step: Scalar) -> Tree:
    """The step for each entry, where the stiffest takes `step`."""
    return step if metric is None else tree.scale(step, inverse(metric))
