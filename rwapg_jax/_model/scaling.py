"""Scales for the rows and columns of K, so that the method of multipliers sees no units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.precision import matmul
from .._jax.scalars import first_of, norms
from .._jax.sharding import varying, varying_axes
from .._jax.struct import Struct
from .._jax.tree import Tree
from .._linalg.equilibration import equilibrate, is_even, mean, or_else
from ..losses._smooth import Evaluation
from .metric import measure_curvatures, probed_curvatures, raised_on_tails
from .objective import Objective
from .terms import Terms

_PROBES = 24  # With so many, half a million equal rows still look even.
_SWEEPS = 3  # Where K has no exact balance, more would only drive the scales apart.
_RUNG = 1e3  # between the steps at which the slope of h is tried


class Squares(Struct):
    """Products with the squares of K's entries: exact if K is small enough to form, and otherwise from random
    probes, after which scales that are even within the noise are made equal."""

    terms: Terms
    x: Tree
    matrix: Array | None

    @staticmethod
    def of(objective: Objective, x: Tree, factorises: bool) -> "Squares":
        terms: Any = objective.terms
        if not factorises:
            return Squares(terms, x, None)
        vector, restore = ravel_pytree(x)
        columns = jax.vmap(lambda v: ravel_pytree(terms.jacobian(x)(restore(v)))[0])(
            jnp.eye(len(vector), dtype=vector.dtype)
        )
        return Squares(terms, x, columns**2)

    def rows(self, weights: Tree) -> Tree:
        """sum(weights[j] |K[i, j]|^2) over j."""
        image = tree.zeros_like(jax.eval_shape(self.terms.K, self.x))
        if self.matrix is not None:
            return _product(weights, self.matrix, image)
        return tuple(
            map(
                _evened,
                _probed(lambda v: self.terms.jacobian(self.x)(tree.cast_like(v, self.x)), weights, image),
            )
        )

    def columns(self, weights: Tree) -> Tree:
        """The same over i."""
        if self.matrix is not None:
            return _product(weights, self.matrix.T, self.x)
        image = jax.eval_shape(self.terms.K, self.x)
        return _evened(
            _probed(lambda u: self.terms.adjoint(tree.cast_like(u, image), self.x), weights, self.x)
        )


def _product(weights: Tree, matrix: Array, like: Tree) -> Tree:
    vector, restore = ravel_pytree(like)
    return restore(matmul(ravel_pytree(weights)[0], matrix).astype(vector.dtype))


def _probed(K: Callable[[Tree], Tree], weights: Tree, like: Tree) -> Tree:
    def add_probe(k: Array, total: Tree) -> Tree:
        product = K(tree.times(tree.sqrt(weights), tree.noise(weights, k)))
        return jax.tree.map(lambda t, p: t + jnp.abs(p) ** 2 / _PROBES, total, product)

    return lax.fori_loop(0, _PROBES, add_probe, jax.tree.map(lambda z: 0 * jnp.abs(z), K(weights)))


def _evened(squares: Tree) -> Tree:
    common, even = mean(squares), is_even(squares)
    return jax.tree.map(lambda s: jnp.where(even, tree.like(common, s), s), squares)


class Scales(NamedTuple):
    """Both are curvatures. With these as sigma, the terms would be about as stiff as f."""

    rows: Tree
    columns: Tree
    of_f: Tree  # its curvatures alone, 0 where it has none


def _row_weights(squares: Squares, columns: Tree, otherwise: Tree = None) -> Tree:
    """Each row gets length 1, or less in a term with more rows than columns. An empty one keeps the
    weight that it has `otherwise`, or is like the longest."""
    sizes = squares.rows(jax.tree.map(jnp.reciprocal, columns))
    steps = tuple(
        tree.scale(
            max(1, tree.size(part) / tree.size(columns)),
            or_else(part, tree.filled(part, jnp.where(tree.greatest(part) > 0, tree.greatest(part), 1))),
        )
        for part in sizes
    )
    weights = jax.tree.map(jnp.reciprocal, steps)
    if otherwise is not None:
        weights = or_else(tree.where_moved(weights, sizes), otherwise)
    # A prox that takes one step for all of its rows gets the weight of the longest.
    return squares.terms.h._usable(weights)


def following(scales: Scales, squares: Squares) -> Scales:
    """A nonlinear row may grow far steeper than it was at the start."""
    return scales._replace(
        rows=jax.tree.map(jnp.minimum, scales.rows, _row_weights(squares, scales.columns, scales.rows))
    )


def _energy_scale(objective: Objective, at: Evaluation, rows: Tree, columns: Tree, wanted: Array) -> Array:
    """The size of the slopes over that of the distances: the curvature at which neither swamps the other."""
    terms: Any = objective.terms
    x, image, root = at.point.x, terms.K(at.point.x), tree.sqrt(rows)

    def length(z: Tree) -> Array:
        return objective.number(jnp.nan_to_num(norms(z=z).z, posinf=0))

    def rung(carry: tuple[Array, Tree, Array, Array]) -> tuple[Array, Tree, Array, Array]:
        """h's slope is what a longer step adds to the prox's move, which for a set is nothing. It shows only
        for steps that are above rounding and short of the nearest kink, so all lengths are tried."""
        step, last, slope, _ = carry
        z = terms.h._prox_at(image, terms.h._usable(tree.scale(step, jax.tree.map(jnp.reciprocal, rows))))
        added, moved, here = (length(tree.times(root, v)) for v in (tree.sub(z, last), tree.sub(z, image), z))
        shows = (step > shortest) & (added > _RUNG**0.5 * objective.eps * (moved + here))
        return step * _RUNG, z, jnp.where(shows, jnp.maximum(slope, added / step), slope), moved

    shortest, zero = objective.number(objective.eps**1.5), objective.number(0)
    _, _, slope, distance = while_loop(
        lambda carry: wanted & (carry[0] * shortest <= _RUNG), rung, (shortest, image, zero, zero)
    )
    slopes = length(tree.over(at.grad, tree.sqrt(columns))) + slope
    return tree.safe_divide(slopes, distance + length(tree.times(tree.sqrt(columns), x)))


def _with_flat_rows_tilted(
    objective: Objective, at: Evaluation, curvatures: Tree, squares: Squares
) -> Squares:
    """A nonlinear row with no slope at x, as x'x has none at 0, shows its units one step of f away."""

    def length(x: Array, slope: Array, curvature: Array) -> Array:
        step = jnp.abs(x) + tree.safe_divide(jnp.abs(slope), curvature)
        return jnp.where(step > 0, step, jnp.where(jnp.any(step > 0), jnp.max(step), 1))

    x = at.point.x
    step = tree.times(jax.tree.map(length, x, at.grad, curvatures), tree.cast_like(tree.noise(x), x))
    nearby = Squares.of(objective, tree.add(x, 1, step), squares.matrix is not None)
    if squares.matrix is None or nearby.matrix is None:
        flat = tree.least(squares.rows(tree.filled(x, 1))) == 0
        return squares.replace(x=tree.where(flat, nearby.x, x))
    flat = jnp.all(squares.matrix == 0, axis=0, keepdims=True)
    return squares.replace(matrix=jnp.where(flat, jnp.nan_to_num(nearby.matrix, posinf=0), squares.matrix))


def _bent_by_rows(terms: Terms, x: Tree, u: Tree, columns: Tree) -> Tree:
    """At a solution a nonlinear row may have no slope in a variable, as s² has none in its slack s. The
    curvature of <u, K> then sets that variable's scale."""
    has_multipliers = tree.absolute_dot(u, u) > 0
    bent, _ = probed_curvatures(terms.with_curvature(tree.zeros_like, u, x), x, columns, has_multipliers)
    return jax.tree.map(jnp.fmax, columns, bent)


def balanced_scales(objective: Objective, at: Evaluation, u: Tree, squares: Squares) -> Scales:
    """Sinkhorn's iteration balances K. Then f's curvature, or else the slopes, set the size of the whole."""
    ones = tree.filled(at.point.x, 1)
    of_f = measure_curvatures(objective, at, None)
    of_f = of_f if objective.f.quadratic else raised_on_tails(of_f, at)
    if squares.matrix is None:  # The noise of the probes would shorten first-order steps.
        of_f = tree.where_moved(_evened(of_f), of_f)

    if not squares.terms.linear:
        squares = _with_flat_rows_tilted(objective, at, of_f, squares)
    image = jax.eval_shape(squares.terms.K, at.point.x)

    def sizes_under(columns: Tree) -> Tree:
        return tree.over(squares.columns(_row_weights(squares, columns)), columns)

    first = varying(or_else(squares.columns(tree.filled(image, 1)), ones), varying_axes(at.point.x))
    columns = or_else(equilibrate(sizes_under, first, _SWEEPS)[0], ones)
    rows = _row_weights(squares, columns)
    curved = objective.number(mean(tree.over(of_f, columns), geometric=True))
    sloped = _energy_scale(objective, at, rows, columns, curved == 0)
    size = first_of((curved > 0, curved), (sloped > 0, sloped), otherwise=1)
    columns = or_else(of_f, tree.scale(size, columns))
    if not squares.terms.linear:
        columns = _bent_by_rows(squares.terms, at.point.x, u, columns)
    return Scales(_row_weights(squares, columns), columns, of_f)
