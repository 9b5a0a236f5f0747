"""Scalar arithmetic arranged for XLA.

Each reduction, and each division or root that is used twice, becomes a kernel of its own. So they are
taken several at a time: the caller names each, and reads the results by name.
"""

from collections.abc import Iterable
from functools import reduce
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import tree
from .tree import Scalar, Tree

FUSED = 8  # XLA will not fuse a longer concatenation with the work on its pieces.


def pack(values: Iterable[Scalar], dtype: np.dtype) -> Array:
    """`jnp.stack` for scalars, as one kernel."""
    pieces = [lax.broadcast(lax.convert_element_type(value, dtype), (1,)) for value in values]

    def padded(first: int) -> Array:
        run = pieces[first : first + FUSED]
        margins = first, len(pieces) - first - len(run), 0
        return lax.pad(lax.concatenate(run, 0), np.zeros((), dtype), [margins])

    return reduce(lax.add, map(padded, range(0, len(pieces), FUSED)))


def unpack(packed: Array) -> list[Array]:
    return list(jnp.unstack(packed))


def _quotients(pairs: dict[str, tuple[Scalar, Scalar]]) -> Array:
    tops, bottoms = zip(*pairs.values(), strict=True)
    dtype = jnp.result_type(*tops, *bottoms)
    return pack(tops, dtype) / pack(bottoms, dtype)


def _named(names: Iterable[str], values: Iterable[Array]) -> SimpleNamespace:
    return SimpleNamespace(**dict(zip(names, values, strict=True)))


def ratios(**pairs: tuple[Scalar, Scalar]) -> SimpleNamespace:
    """top / bottom for each pair."""
    return _named(pairs, unpack(_quotients(pairs)))


def roots(**pairs: tuple[Scalar, Scalar]) -> SimpleNamespace:
    """sqrt(top / bottom) for each pair."""
    return _named(pairs, unpack(jnp.sqrt(_quotients(pairs))))


def dots(**pairs: tuple[Tree, Tree]) -> SimpleNamespace:
    """Inner products of trees of one shape, in one pass. They carry no derivative."""
    return _named(pairs, tree.dots(*pairs.values()))


@jax.custom_jvp
def _dots(pairs: list[tuple[Tree, Tree]]) -> list[Array]:
    return tree.dots(*pairs)


@_dots.defjvp
def _dots_jvp(primals: Tree, tangents: Tree) -> tuple[list[Array], list[Array]]:
    sums, pairs = _dots(*primals), zip(primals[0], tangents[0], strict=True)
    slopes = (tree.dot(da, b) + tree.dot(a, db) for (a, b), (da, db) in pairs)
    return sums, [slope.astype(total.dtype) for slope, total in zip(slopes, sums, strict=True)]


def differentiable_dots(**pairs: tuple[Tree, Tree]) -> SimpleNamespace:
    """`dots`, with a derivative."""
    return _named(pairs, _dots(list(pairs.values())))


def first_of(*cases: tuple[Scalar, Scalar], otherwise: Scalar) -> Array:
    """The value of the first case whose condition holds."""
    result = otherwise
    for condition, value in reversed(cases):
        result = jnp.where(condition, value, result)
    return result


def coarsen(value: Array, bits: int = 5) -> Array:
    """Round to so many significant bits. An estimate so rounded is locally constant in the problem's data, so
    an unrolled derivative that holds it fixed is exact."""
    return lax.reduce_precision(lax.stop_gradient(value), jnp.finfo(value.dtype).nexp, bits - 1)


def norms(**trees: Tree) -> SimpleNamespace:
    """Euclidean norms of trees of one shape, with no derivative.

    Squares leave float32's range early, so there they are summed at three scales (after Blue, 1978).
    """
    if tree.coarsest(trees).bits == 64:
        squares = tree.dots(*((a, a) for a in trees.values()))
        return roots(**{name: (square, 1) for name, square in zip(trees, squares, strict=True)})
    shift = 2.0**70
    # The cap stops XLA from squaring the factor first, which would overflow.
    scaled = [
        jax.tree.map(lambda u, factor=factor: jnp.minimum(factor * jnp.abs(u), 2.0**120), a)
        for a in trees.values()
        for factor in (1, shift, 1 / shift)
    ]
    squares = tree.dots(*zip(scaled, scaled, strict=True))
    chosen, units = [], []
    for plain, raised, lowered in zip(squares[::3], squares[1::3], squares[2::3], strict=True):
        small, large = plain < 1e-20, plain > 1e30
        chosen.append(first_of((small, raised), (large, lowered), otherwise=plain))
        units.append(first_of((small, 1 / shift), (large, shift), otherwise=1.0))
    dtype = squares[0].dtype
    return _named(trees, unpack(jnp.sqrt(pack(chosen, dtype)) * pack(units, dtype)))


def norm(a: Tree) -> Array:
    return norms(a=a).a


def totals(greatest: dict[str, Array] | None = None, **sums: Array) -> SimpleNamespace:
    """Sums and maxima of arrays of one shape, in one pass. They carry no derivative."""
    greatest = greatest or {}
    return _named([*sums, *greatest], tree.summary(list(sums.values()), list(greatest.values())))
