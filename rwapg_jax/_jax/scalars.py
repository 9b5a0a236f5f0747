"""Scalar arithmetic arranged for XLA.

Each scalar that a loop carries, and each division or root that is used twice, becomes a kernel of its
own. On small problems, launching and compiling kernels is most of the cost. So scalars travel packed in
one array, and divisions and roots are taken several at a time.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import tree
from .tree import Scalar, Tree


def pack(values: Iterable[Scalar], dtype: np.dtype) -> Array:
    """`jnp.stack` for scalars, written as selections because XLA will not fuse a long concatenation."""
    first, *others = (lax.convert_element_type(value, dtype) for value in values)
    size = len(others) + 1
    packed = lax.broadcast(first, (size,))
    for index, value in enumerate(others, 1):
        packed = lax.select(np.arange(size) == index, lax.broadcast(value, (size,)), packed)
    return packed


def unpack(packed: Array) -> list[Array]:
    return [lax.index_in_dim(packed, index, -1, keepdims=False) for index in range(packed.shape[-1])]


def _ratios(pairs: tuple[tuple[Scalar, Scalar], ...]) -> Array:
    tops, bottoms = zip(*pairs, strict=True)
    dtype = jnp.result_type(*tops, *bottoms)
    return pack(tops, dtype) / pack(bottoms, dtype)


def ratios(*pairs: tuple[Scalar, Scalar]) -> list[Array]:
    """top / bottom for each pair."""
    return unpack(_ratios(pairs))


def roots(*pairs: tuple[Scalar, Scalar]) -> list[Array]:
    """sqrt(top / bottom) for each pair."""
    return unpack(jnp.sqrt(_ratios(pairs)))


def first_of(*cases: tuple[Scalar, Scalar], otherwise: Scalar) -> Array:
    """The value of the first case whose condition holds."""
    result = otherwise
    for condition, value in reversed(cases):
        result = jnp.where(condition, value, result)
    return result


def coarsen(value: Array) -> Array:
    """Round to 5 significant bits. An estimate so rounded is locally constant in the problem's data, so
    an unrolled derivative that holds it fixed is exact."""
    return lax.reduce_precision(lax.stop_gradient(value), jnp.finfo(value.dtype).nexp, 4)


def norms(*trees: Tree) -> list[Array]:
    """Euclidean norms of trees of one shape, with no derivative.

    Squares leave float32's range early, so there they are summed at three scales (after Blue, 1978).
    """
    if tree.coarsest(trees).bits == 64:
        return roots(*((square, 1) for square in tree.dots(*zip(trees, trees, strict=True))))
    shift = 2.0**70
    # The cap stops XLA from squaring the factor first, which would overflow.
    scaled = [
        jax.tree.map(lambda u, factor=factor: jnp.minimum(factor * jnp.abs(u), 2.0**120), a)
        for a in trees
        for factor in (1, shift, 1 / shift)
    ]
    squares = tree.dots(*zip(scaled, scaled, strict=True))
    chosen, units = [], []
    for plain, raised, lowered in zip(squares[::3], squares[1::3], squares[2::3], strict=True):
        small, large = plain < 1e-20, plain > 1e30
        chosen.append((first_of((small, raised), (large, lowered), otherwise=plain), 1))
        units.append(first_of((small, 1 / shift), (large, shift), otherwise=1.0))
    return [root * unit for root, unit in zip(roots(*chosen), units, strict=True)]
