"""Scales from a fixed number of products. Each is continuous in the data and has its true derivative, so a
layer whose steps come from them has the gradient of its loss."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.sharding import varying, varying_axes
from .._jax.tree import Scalar, Tree
from ..losses._smooth import Evaluation
from ..prox._base import length, peak, spread
from .metric import inverse, known_curvatures
from .objective import Objective

Map = Callable[[Tree], Tree]

_PROBES = 6  # in each sweep. Fewer would misjudge one variable in a hundred by a factor of three.
# Ruiz's iteration is exact at once on a diagonal matrix, and only halves the logarithms' error on a dense
# one. The first sweeps go further, which leaves a third of it on both.
_POWERS = np.array([4 / 3, 4 / 3, 1])
# So many products come within the margin of the edge of a dense spectrum.
_PRODUCTS, _MARGIN = 10, 1.05
_DAMPED = 0.8  # Eigenvalues below this share of the estimate so far are damped.
# Probes put the logarithm of a scale out by up to so much, downwards and upwards.
_NOISE_BELOW, _NOISE_ABOVE = 1.6, 0.8


def greatest_eigenvalue(function: Map, like: Tree) -> Array:
    """In size, of a symmetric operator, with a small margin. It is the power method with Chebyshev's
    acceleration, which finds an eigenvalue that stands apart in a few products."""

    def multiply(carry: tuple[Tree, Tree, Array], _: None) -> tuple[tuple[Tree, Tree, Array], None]:
        z, last, known = carry
        image, edge = function(z), _DAMPED * known
        new = tree.add(tree.add(image, -edge / 2, z), -edge / 4, tree.scale(edge / 4, last))
        per_length = tree.safe_divide(1, length(new))
        return (
            tree.scale(per_length, new),
            tree.scale(per_length, z),
            jnp.maximum(known, length(image)),
        ), None

    # The mean of the data often makes the greatest eigenvector, so the start leans towards a constant.
    z = tree.cast_like(jax.tree.map(lambda v: v + 0.5, tree.noise(like)), like)
    start = tree.scale(1 / length(z), z), tree.zeros_like(z), jnp.zeros((), tree.real_dtype(z))
    return _MARGIN * lax.scan(multiply, varying(start, varying_axes(like)), length=_PRODUCTS)[0][2]


def _row_lengths(function: Map, like: Tree, seed: Any = 0) -> Tree:
    """About the length of each row of a linear function."""
    seeds = _PROBES * seed + jnp.arange(_PROBES, dtype=np.int32)
    images = jax.vmap(lambda k: function(tree.cast_like(tree.noise(like, k), like)))(seeds)

    def size(v: Array) -> Array:
        top = lax.stop_gradient(jnp.max(jnp.abs(v), axis=0))
        usable = (top > 0) & (top < np.inf)
        v = jnp.where(usable[None], v, 1) / jnp.where(usable, top, 1)[None]
        return jnp.where(usable, top, 0) * jnp.sqrt(jnp.mean(jnp.real(v * jnp.conj(v)), axis=0))

    return jax.tree.map(size, images)


def _logs(sizes: Tree) -> tuple[Tree, Array]:
    """The logarithms less their mean, with 0 for a size of 0; and that mean."""
    logs = jax.tree.map(lambda s: jnp.log(jnp.where(s > 0, s, 1)), sizes)
    mean = tree.total(logs) / jnp.maximum(tree.total(jax.tree.map(lambda s: s > 0, sizes)), 1)
    return jax.tree.map(lambda log, s: jnp.where(s > 0, log - tree.like(mean, log), 0), logs, sizes), mean


def _evened(logs: Tree) -> Tree:
    """Scales from their centred logarithms. If most differ by no more than the probes' noise, as an image's
    do, those are made equal. The threshold is Gao and Bruce's (1997) firm one, which is continuous."""
    share = jnp.clip(2 - 3 * tree.dot(logs, logs) / tree.size(logs), 0, 1)

    def firm(log: Array) -> Array:
        noise = tree.like(share, log) * jnp.where(log < 0, _NOISE_BELOW, _NOISE_ABOVE).astype(log.dtype)
        return jnp.exp(jnp.clip(2 * (log - jnp.clip(log, -noise, noise)), -jnp.abs(log), jnp.abs(log)))

    return jax.tree.map(firm, logs)


def _probed_metric(hessian: Map, x: Tree) -> Tree:
    """About the diagonal, up to a factor. A variable in which f is flat is like the average one."""

    def sweep(logs: Tree, inputs: tuple[Array, Array]) -> tuple[Tree, Tree]:
        unit = jax.tree.map(lambda log: jnp.exp(-log / 2), logs)
        sizes = _row_lengths(lambda z: tree.times(unit, hessian(tree.times(unit, z))), x, inputs[0])
        return tree.add(logs, inputs[1], _logs(sizes)[0]), None

    sweeps: Any = np.arange(len(_POWERS), dtype=np.int32), jnp.asarray(_POWERS, tree.real_dtype(x))
    return _evened(lax.scan(sweep, varying(tree.filled(x, 0), varying_axes(x)), sweeps)[0])


def _least_curvatures(at: Evaluation) -> Tree:
    """On a flat tail, a step may promise to gain about f, and no more."""
    energy = jnp.abs(at.value) + tree.absolute_dot(at.grad, at.point.x)
    per_energy = tree.safe_divide(tree.size(at.grad), energy)
    return jax.tree.map(lambda u: jnp.real(tree.like(per_energy, u) * u * jnp.conj(u)), at.grad)


def _as_metric(objective: Objective, weights: Tree) -> Tree:
    """Weights that the prox can take, with a greatest of 1."""
    if not objective.g._takes_steps:
        return None
    weights = weights if objective.g._entrywise else inverse(objective.g._usable(inverse(weights)))
    return tree.scale(1 / peak(weights), weights)


def _flat_L(objective: Objective, at: Evaluation, metric: Tree) -> Array:
    """Where f has no curvature at all, a step is to be about as long as x."""
    root = tree.sqrt(metric)
    slope, size = length(tree.over(at.grad, root)), length(tree.times(root, at.point.x))
    return jnp.where(slope > 0, slope, 1) / jnp.where(size > 0, size, 1)


def curvature_scales(objective: Objective, at: Evaluation) -> tuple[Tree, Array]:
    """A diagonal metric; and in it the greatest eigenvalue of f's Hessian."""
    x, of_f = at.point.x, objective.f.hessian(at)
    least = None if objective.f.quadratic else _least_curvatures(at)

    def hessian(z: Tree) -> Tree:
        return of_f(z) if least is None else tree.add(of_f(z), 1, tree.times(least, z))

    if not objective.g._takes_steps:
        metric = None
    elif (known := known_curvatures(objective, at.point)) is not None:
        logs, _ = _logs(known if least is None else tree.add(known, 1, least))
        metric = _as_metric(objective, jax.tree.map(jnp.exp, logs))
    else:
        metric = _as_metric(objective, _probed_metric(hessian, x))
    unit = tree.sqrt(inverse(metric))

    def scaled(z: Tree) -> Tree:
        return tree.times(unit, hessian(tree.times(unit, z)))

    L = greatest_eigenvalue(scaled, x)
    return metric, objective.number(jnp.where(L > 0, L, _flat_L(objective, at, metric)))


def least_eigenvalue(objective: Objective, at: Evaluation, metric: Tree, L: Array) -> Array:
    """Of f's Hessian in the metric, where L bounds the greatest. One below a twentieth of that reads as 0."""
    hessian, unit = objective.f.hessian(at), tree.sqrt(inverse(metric))

    def complement(z: Tree) -> Tree:
        return tree.add(z, -1 / L, tree.times(unit, hessian(tree.times(unit, z))))

    return objective.number(L * jnp.maximum(1 - greatest_eigenvalue(complement, at.point.x), 0))


def _row_weights(objective: Objective, x: Tree, metric: Tree, by_term: bool = False) -> Tree:
    """For each term, the inverse squares of its rows' lengths; or one number, `by_term` or if its prox takes
    only one step."""
    terms: Any = objective.terms
    unit = tree.sqrt(inverse(metric))

    def weights(h: Any, sizes: Tree) -> Tree:
        logs, mean = _logs(sizes)
        if by_term or not h._takes_steps:
            return jnp.exp(-2 * mean)
        return h._usable(jax.tree.map(lambda s: tree.like(jnp.exp(-2 * mean), s) / s**2, _evened(logs)))

    if len(terms.parts) == 1 and (by_term or not terms.parts[0].h._takes_steps):
        return (objective.number(1),)
    sizes = _row_lengths(lambda z: terms.K(tree.times(unit, z)), x)
    return tuple(weights(part.h, size) for part, size in zip(terms.parts, sizes, strict=True))


def dual_steps(objective: Objective, x: Tree, metric: Tree) -> Tree:
    """Steps for the multipliers that are safe beside primal steps of 1 / metric."""
    terms: Any = objective.terms
    unit, rows = tree.sqrt(inverse(metric)), _row_weights(objective, x, metric)

    def normal(z: Tree) -> Tree:
        image = terms.K(tree.times(unit, z))
        return tree.times(unit, terms.adjoint(tree.times(spread(rows, image, "step"), image), x))

    square = greatest_eigenvalue(normal, x)
    return tree.scale(1 / jnp.where(square > 0, square, 1), rows)


def column_metric(objective: Objective, x: Tree) -> Tree:
    """For an f with no curvature: the squares of K's columns, with each term given the same say."""
    terms: Any = objective.terms
    roots = spread(tree.sqrt(_row_weights(objective, x, None, by_term=True)), terms.K(x), "step")
    sizes = _evened(_logs(_row_lengths(lambda u: terms.adjoint(tree.times(roots, u), x), terms.K(x)))[0])
    return _as_metric(objective, tree.times(sizes, sizes))


def balancing_L(objective: Objective, at: Evaluation, metric: Tree, sigma: Tree, L: Scalar = None) -> Scalar:
    """The slope of the terms over the distance to go, at which x and the multipliers arrive together.

    Both are judged from where a very long step of each h would take Kx, and the slope also at a point to one
    side. With f's curvature L, its gradient adds to the distance. If it has none, that adds to the slope.
    """
    terms: Any = objective.terms
    x, root, image = at.point.x, tree.sqrt(metric), terms.K(at.point.x)
    far, pull = (
        terms.h._prox_at(image, objective.number(objective.huge**0.3)),
        length(tree.over(at.grad, root)),
    )
    distance = length(tree.times(spread(tree.sqrt(sigma), image, "step"), tree.sub(image, far)))
    distance += length(tree.times(root, x)) + (0 if L is None else pull / L)
    divisor = jnp.where(distance > 0, distance, 1)
    fall = divisor * pull * (L is None)
    if objective.has_value:
        z = tree.cast_like(tree.noise(x), x)
        aside = objective.inside(tree.add(x, divisor / length(z), tree.over(z, root)))
        least = sum(terms.values(far)) + objective.g(x)
        fall += jnp.abs(objective.penalty(x) - least) + jnp.abs(objective.penalty(aside) - least) / 2
    return objective.number(jnp.where((fall > 0) & (fall < np.inf), fall / divisor**2, L is None))
