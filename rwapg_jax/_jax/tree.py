"""Vector arithmetic on pytrees that `optax.tree` lacks: every leaf keeps its dtype, and a complex
leaf counts as two real ones."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree: TypeAlias = Any
Scalar: TypeAlias = Any


def real_dtype(tree: Tree) -> np.dtype:
    """The widest real floating type among the leaves."""
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(tree), 1.0)).dtype


def coarsest(tree: Tree) -> Any:
    """`finfo` of the narrowest floating type among the leaves."""
    return max((jnp.finfo(leaf.dtype) for leaf in jax.tree.leaves(tree)), key=lambda info: float(info.eps))


def like(value: ArrayLike, leaf: Array) -> Array:
    """A real `value` at the precision of `leaf`."""
    return jnp.asarray(value, jnp.finfo(leaf.dtype).dtype)


def scale(factor: Scalar, a: Tree) -> Tree:
    return jax.tree.map(lambda u: like(factor, u) * u, a)


def add(a: Tree, factor: Scalar, b: Tree) -> Tree:
    """a + factor b."""
    return jax.tree.map(lambda u, v: u + like(factor, u) * v, a, b)


def times(factors: Tree, a: Tree) -> Tree:
    """The product entry by entry with real factors. `None` stands for ones."""
    return a if factors is None else jax.tree.map(lambda w, u: like(w, u) * u, factors, a)


def over(a: Tree, divisors: Tree) -> Tree:
    """The quotient entry by entry by real divisors. `None` stands for ones."""
    return a if divisors is None else jax.tree.map(lambda u, w: u / like(w, u), a, divisors)


def sqrt(a: Tree) -> Tree:
    return jax.tree.map(jnp.sqrt, a)


def filled(a: Tree, value: Scalar) -> Tree:
    """One real value for every entry of `a`, at its precision."""
    return jax.tree.map(lambda u: jnp.broadcast_to(like(value, u), u.shape), a)


def size(a: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(a))


def summary(sums: Sequence[Tree] = (), maxima: Sequence[Tree] = ()) -> list[Array]:
    """The totals of some trees of one shape, and then the greatest entries of others, in one pass. They carry
    no derivative. XLA makes one kernel of several reductions, and up to four of a single one."""
    dtype, combine = real_dtype((sums, maxima)), [lax.add] * len(sums) + [lax.max] * len(maxima)
    starts = tuple(np.array(0 if k < len(sums) else -np.inf, dtype) for k in range(len(combine)))
    columns = [
        [jnp.asarray(leaf, dtype) for leaf in jax.tree.leaves(a)] for a in lax.stop_gradient([*sums, *maxima])
    ]

    def combined(u: Sequence[Array], v: Sequence[Array]) -> tuple[Array, ...]:
        return tuple(op(a, b) for op, a, b in zip(combine, u, v, strict=True))

    parts = [
        lax.reduce(leaves, starts, combined, range(leaves[0].ndim)) for leaves in zip(*columns, strict=True)
    ]
    return list(functools.reduce(combined, parts))


def greatest(a: Tree) -> Array:
    """The greatest entry, with no derivative. A second maximum, which cannot exceed the first, makes XLA
    compile one kernel in the place of several."""
    return lax.max(*summary(maxima=(a, jax.tree.map(lambda u: jnp.minimum(u, 0), a))))


def least(a: Tree) -> Array:
    return -greatest(jax.tree.map(operator.neg, a))


def positions(a: Tree, first: Scalar = 0) -> Tree:
    """The place of each entry in the tree read as one vector, counted from `first`."""
    leaves, structure = jax.tree.flatten(a)
    starts = np.cumsum([0, *(leaf.size for leaf in leaves)]).astype(np.uint32)
    first = jnp.asarray(first).astype(np.uint32)
    places = [
        lax.iota(np.uint32, leaf.size).reshape(leaf.shape) + (first + s)
        for leaf, s in zip(leaves, starts, strict=False)
    ]
    return jax.tree.unflatten(structure, places)


def noise(a: Tree, seed: Scalar = 0) -> Tree:
    """Fixed pseudo-random reals in the shape of `a`, of either sign and from 0.5 to 1.5 in size.

    They come from an integer hash (Wellons's lowbias32), because `jax.random` is slow to compile.
    """

    def draw(leaf: Array, place: Array) -> Array:
        bits = place + jnp.asarray(seed + 1).astype(np.uint32) * np.uint32(0x9E3779B9)
        for shift, multiplier in ((16, 0x7FEB352D), (15, 0x846CA68B)):
            bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(multiplier)
        uniform = like((bits >> np.uint32(8)).astype(np.int32), leaf) * 2.0**-23 - 1
        return uniform + jnp.where(uniform < 0, -0.5, 0.5)

    return jax.tree.map(draw, a, positions(a))


def sub(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.sub, a, b)


def extrapolate(a: Tree, b: Tree, theta: Scalar) -> Tree:
    """a + theta (a - b)."""
    return add(a, theta, sub(a, b))


def where(condition: Scalar, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(
        lambda u, v: u if u is v and isinstance(u, Array) else jnp.where(condition, u, v), a, b
    )


def equal(a: Tree, b: Tree) -> Array:
    return total(jax.tree.map(jnp.not_equal, a, b)) == 0


def zeros_like(a: Tree) -> Tree:
    return jax.tree.map(lambda u: lax.full(u.shape, 0, u.dtype), a)


def cast_like(a: Tree, model: Tree) -> Tree:
    return jax.tree.map(lambda u, v: jnp.asarray(u, v.dtype), a, model)


def where_moved(a: Tree, step: Tree) -> Tree:
    """The entries of `a` at which `step` is not zero."""
    return jax.tree.map(lambda u, d: jnp.where(d != 0, u, 0), a, step)


def total(a: Tree) -> Array:
    return functools.reduce(operator.add, [jnp.sum(leaf) for leaf in jax.tree.leaves(a)] or [jnp.zeros(())])


def _product(u: Array, v: Array) -> Array:
    return jnp.real(jnp.conj(u) * v) if jnp.iscomplexobj(u) or jnp.iscomplexobj(v) else u * v


def dot(a: Tree, b: Tree) -> Array:
    """The real inner product."""
    return total(jax.tree.map(_product, a, b))


def absolute_dot(a: Tree, b: Tree) -> Array:
    """The size of an inner product's terms, before they cancel."""
    return total(jax.tree.map(lambda a, b: jnp.abs(a * b), a, b))


def dots(*pairs: tuple[Tree, Tree]) -> list[Array]:
    """Several inner products of trees of one shape, in one pass. They carry no derivative."""
    # XLA compiles one kernel for two sums, and several for one. So its negative is summed too.
    if len(pairs) == 1:
        plus, minus = dots(*pairs, (pairs[0][0], scale(-1, pairs[0][1])))
        return [lax.max(plus, -minus)]
    return summary([jax.tree.map(_product, *pair) for pair in pairs])


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at 0 is 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def safe_divide(top: Scalar, bottom: Scalar, otherwise: Scalar = 0) -> Array:
    """top / bottom, or `otherwise` where bottom is 0, with finite derivatives there."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))
