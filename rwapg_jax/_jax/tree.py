"""Vector arithmetic on pytrees that `optax.tree` lacks: every leaf keeps its dtype, and a complex
leaf counts as two real ones."""

import functools
import operator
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


def sub(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.sub, a, b)


def extrapolate(a: Tree, b: Tree, theta: Scalar) -> Tree:
    """a + theta (a - b)."""
    return add(a, theta, sub(a, b))


def where(condition: Scalar, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def zeros_like(a: Tree) -> Tree:
    return jax.tree.map(lambda u: jnp.zeros(u.shape, u.dtype), a)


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


def dots(*pairs: tuple[Tree, Tree]) -> list[Array]:
    """Several inner products of trees of one shape, in one pass. They carry no derivative."""
    dtype = real_dtype(pairs)
    terms = [
        [leaf.astype(dtype) for leaf in jax.tree.leaves(jax.tree.map(_product, *pair))] for pair in pairs
    ]
    zeros = (np.zeros((), dtype),) * len(pairs)
    parts = [
        lax.reduce(leaves, zeros, lambda u, v: tuple(map(lax.add, u, v)), range(leaves[0].ndim))
        for leaves in zip(*lax.stop_gradient(terms), strict=True)
    ]
    return [functools.reduce(operator.add, part) for part in zip(*parts, strict=True)]


def safe_sqrt(square: Array) -> Array:
    """A square root whose derivative at 0 is 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def safe_divide(top: Scalar, bottom: Scalar, otherwise: Scalar = 0) -> Array:
    """top / bottom, or `otherwise` where bottom is 0, with finite derivatives there."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, top / jnp.where(zero, 1, bottom))
