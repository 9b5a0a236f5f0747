"""The diagonal metric: the scale of each variable, found from the curvature of f.

A metric is a tree like x of positive weights. A step of 1 / L becomes 1 / (L weight) in each entry, and a
length sqrt(sum(weight x^2)): the method runs in the variables sqrt(weight) x, in which the paper's
inequalities hold as they stand. The stiffest variable has weight 1, so L keeps its usual meaning. `None` is
the Euclidean metric.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import coarsen, dots
from .._jax.tree import Scalar, Tree
from .objective import Objective
from .smooth import Evaluation

PROBES = 8  # products in a round. Up to this many variables, each has a probe to itself.
_MAX_ROUNDS = 12  # A round halves the spread of the logarithms, and float64 can hold a spread of 2^11.
# Scales count as level within the noise of the probes. Evening them out would gain under a factor of two.
_LEVEL_DEVIATION = 0.6  # the standard deviation of their logarithms
_LEVEL_RANGE = 64.0


def is_level(ratios: Tree) -> Array:
    """Whether the positive entries are all about the same."""
    top = tree.greatest(ratios)
    known = jax.tree.map(lambda r: (r > 0).astype(r.dtype), ratios)
    logs = jax.tree.map(lambda r: jnp.where(r > 0, jnp.log(r) - jnp.log(tree.like(top, r)), 0), ratios)
    outliers = jax.tree.map(lambda v: (v < -np.log(_LEVEL_RANGE)).astype(v.dtype), logs)
    sums = dots(count=(known, known), first=(logs, known), second=(logs, logs), outliers=(outliers, known))
    deviates = sums.second * sums.count - sums.first**2 > (_LEVEL_DEVIATION * sums.count) ** 2
    return ~deviates & (sums.outliers == 0)


def _row_sizes(apply: Callable[[Tree], Tree], x: Tree) -> Tree:
    """About the largest entry in each row of a symmetric operator.

    Each probe holds every eighth variable, with a random sign and size. The diagonal's own size is undone, so
    a diagonal or banded operator is measured exactly.
    """
    count = min(PROBES, tree.size(x))

    def probe(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        # All is derived from k, or XLA would store it for the length of the run.
        k, sizes = carry
        held = jax.tree.map(lambda place: place % count == 0, tree.positions(x, count - k))
        noise = tree.noise(x, k) if count < tree.size(x) else tree.filled(x, 1)

        def entry(leaf: Array, held: Array, z: Array) -> Array:
            phase = 0.6 + 0.8j if jnp.iscomplexobj(leaf) else 1
            return (jnp.where(held, z, 0) * phase).astype(leaf.dtype)

        def larger(size: Array, product: Array, held: Array, z: Array) -> Array:
            return jnp.maximum(size, jnp.abs(product) / jnp.where(held, jnp.abs(z), 1))

        return k + 1, jax.tree.map(larger, sizes, apply(jax.tree.map(entry, x, held, noise)), held, noise)

    start: Any = np.int32(0), jax.tree.map(lambda leaf: 0 * jnp.abs(leaf), x)
    return while_loop(lambda carry: carry[0] < count, probe, start)[1]


def _equilibrate(hessian: Callable[[Tree], Tree], x: Tree, guess: Tree) -> Tree:
    """Ruiz's (2001) iteration, from products alone. For a convex f it tends to the Hessian's diagonal."""

    def round_(carry: tuple[Array, Array, Tree, Tree]) -> tuple[Array, Array, Tree, Tree]:
        rounds, _, scales, _ = carry
        units = jax.tree.map(jax.lax.rsqrt, scales)
        sizes = _row_sizes(lambda z: tree.times(units, hessian(tree.times(units, z))), x)
        found = jax.tree.map(lambda c, size: jnp.where(jnp.isfinite(c * size), c * size, 0), scales, sizes)
        scales = jax.tree.map(lambda new, old: jnp.where(new > 0, new, old), found, scales)
        return rounds + 1, is_level(sizes), scales, found

    start: Any = np.int32(0), np.False_, guess, guess
    return while_loop(lambda carry: ~carry[1] & (carry[0] < _MAX_ROUNDS), round_, start)[-1]


def measure_curvatures(objective: Objective, at: Evaluation, metric: Tree) -> Tree:
    """The curvature of f in each variable, or 0 where it has none. `metric` is a first guess."""
    objective, at, metric = jax.lax.stop_gradient((objective, at, metric))
    x, exact = at.point.x, objective.f.diagonal(at.point)
    if exact is not None:
        return jax.tree.map(lambda c, leaf: tree.like(jnp.where(jnp.isfinite(c), c, 0), leaf), exact, x)
    return _equilibrate(objective.f.hessian(at), x, tree.filled(x, 1) if metric is None else metric)


def _softest(curvatures: Tree, otherwise: Scalar) -> Array:
    least = tree.least(jax.tree.map(lambda c: jnp.where(c > 0, c, np.inf), curvatures))
    return jnp.where(least < np.inf, least, otherwise)


def _with_flat_filled(curvatures: Tree, otherwise: Scalar = 1) -> Tree:
    """A variable in which f is flat can take the longest step that any other does."""
    softest = _softest(curvatures, otherwise)
    return jax.tree.map(lambda c: jnp.where(c > 0, c, tree.like(softest, c)), curvatures)


def usable_metric(objective: Objective, weights: Tree) -> Tree:
    """Any positive weights as a metric that the prox can use."""
    floor = 1e3 / objective.huge  # Below it a step would overflow.
    relative = jax.tree.map(lambda w: jnp.maximum(w, floor), tree.scale(1 / tree.greatest(weights), weights))
    return inverse(objective.g._usable(inverse(relative)))


def renewed_metric(
    objective: Objective, curvatures: Tree, metric: Tree, due: Scalar = True
) -> tuple[Tree, Array]:
    """The metric for these curvatures, and whether it is new. The old one stays unless it is clearly off."""
    found = jax.tree.map(coarsen, usable_metric(objective, _with_flat_filled(curvatures)))
    changed = due & ~is_level(
        jax.tree.map(lambda new, old, c: jnp.where(c > 0, new / old, 0), found, metric, curvatures)
    )
    return tree.where(changed, found, metric), changed


def yardstick(curvatures: Tree, at: Evaluation, L: Array) -> Tree:
    """The weights in which a claim of convergence is measured: the curvatures, made positive.

    Where f is flat but not level, the weight is so small that the slope shows whatever its units.
    """
    filled = _with_flat_filled(curvatures, L)
    sizes = jax.tree.map(jnp.abs, at.point.x)
    forces = jax.tree.map(lambda c, size, u: c * size + jnp.abs(u), curvatures, sizes, at.grad)
    energy = dots(energy=(forces, sizes)).energy

    def weight(c: Array, fill: Array, u: Array) -> Array:
        by_slope = jnp.abs(u) * (jnp.abs(u) / tree.like(energy, c))
        return jnp.where(
            (c == 0) & (by_slope > 1e3 * jnp.finfo(c.dtype).tiny), jnp.minimum(fill, by_slope), fill
        )

    return jax.tree.map(weight, curvatures, filled, at.grad)


def inverse(metric: Tree) -> Tree:
    """A loop forms this once, and then has no division for each entry."""
    return jax.tree.map(jnp.reciprocal, metric)


def steps_in(metric: Tree, step: Scalar) -> Tree:
    """The step for each entry, where the stiffest takes `step`."""
    return step if metric is None else tree.scale(step, inverse(metric))
