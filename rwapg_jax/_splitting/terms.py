"""The terms h(Kx): binding them, the sizes of K's rows, and how far a pair (x, u) is from satisfying them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.compiling import call_compiled
from .._jax.loops import while_loop
from .._jax.matrices import adjoint
from .._jax.scalars import norms
from .._jax.staging import Staged, stage
from .._jax.struct import Struct, is_concrete
from .._jax.tree import Scalar, Tree
from .._model.metric import is_level
from .._model.objective import bind_penalty
from ..prox._base import Penalty, Term, peak
from ..prox._combine import Separable
from ..prox._composed import nearest_in_domain

_ROW_PROBES = 24  # With so many, half a million equal rows still look level.
_NOT_LINEAR = (
    "K must be a linear function of x, and this one is not linear{}. "
    "For g(Kx - c), use compose(shift(g, c), K)."
)


class Terms(Struct):
    """h(Kx), where Kx is a tuple with one part for each term."""

    h: Separable
    K: Staged

    @property
    def constrains(self) -> bool:
        return self.h._constrains

    def adjoint(self, u: Tree, x: Tree) -> Tree:
        return adjoint(self.K, u, x)

    def relaxed_value(self, image: Tree) -> Scalar:
        """h at the nearest point of its domain."""
        return sum(h(nearest_in_domain(h, z)) for h, z in zip(self.h.parts, image, strict=True))

    def excess(self, image: Tree) -> Tree:
        """How far each row is outside the domain."""
        return tuple(tree.sub(z, nearest_in_domain(h, z)) for h, z in zip(self.h.parts, image, strict=True))


def _is_linear(K: Staged, x: Tree) -> Array:
    """A test on random points, which an offset fails too."""
    a, b = (tree.cast_like(tree.noise(x, seed), x) for seed in (0, 1))
    Ka, Kb, both = K(a), K(b), K(tree.add(a, -3, b))
    error = peak(tree.sub(both, tree.add(Ka, -3, Kb)))
    return ~(error > float(tree.coarsest((x, Ka)).eps) ** 0.5 * (peak(Ka) + peak(Kb)))


def bind_terms(terms: list[Term], x: Tree) -> tuple[Terms, Scalar]:
    """The terms staged at x, and whether K is linear where that can be known only at run time."""
    K = stage(lambda _, x: tuple(term.K(x) for term in terms), None, x)
    if max(K.degrees()) > 1:  # The degree is only a bound, so JAX has the last word.
        try:
            jax.eval_shape(lambda K, x: jax.linear_transpose(K, x)(K(x)), K, x)
        except Exception as error:
            raise ValueError(_NOT_LINEAR.format(": JAX cannot transpose it")) from error
    linear = call_compiled(_is_linear, K, x, brief=True)
    if is_concrete(linear) and not linear:
        raise ValueError(_NOT_LINEAR.format(""))
    image = jax.eval_shape(K, x)
    sample = jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), image)
    h = Separable(tuple(bind_penalty(term.h, part) for term, part in zip(terms, sample, strict=True)))
    try:
        jax.eval_shape(Penalty.prox, h, image)
    except ValueError as error:
        raise ValueError(f"g does not fit Kx, which is its x here: {error}") from error
    return Terms(h, K), linear


def row_squares(K: Staged, x: Tree, steps: Tree) -> Tree:
    """About the diagonal of K diag(steps) K', from random probes. A term's level rows are made equal."""
    unit = tree.sqrt(steps)

    def add_probe(carry: tuple[Any, Tree]) -> tuple[Any, Tree]:
        k, total = carry
        product = K(tree.cast_like(tree.times(unit, tree.noise(x, k)), x))
        return k + 1, jax.tree.map(lambda t, p: t + jnp.abs(p) ** 2 / _ROW_PROBES, total, product)

    start = np.int32(0), jax.tree.map(lambda z: 0 * jnp.abs(z), K(x))

    def levelled(squares: Tree) -> Tree:
        mean = tree.total(squares) / jnp.maximum(tree.total(jax.tree.map(lambda s: s > 0, squares)), 1)
        mean, level = jnp.where(mean > 0, mean, 1), is_level(squares)
        return jax.tree.map(lambda s: jnp.where(level | (s == 0), tree.like(mean, s), s), squares)

    return tuple(map(levelled, while_loop(lambda carry: carry[0] < _ROW_PROBES, add_probe, start)[1]))


class Mismatch(NamedTuple):
    gap: Array  # by how much u fails to be a subgradient of h at Kx, in the units of F
    penalty_gap: Array  # the same without the constraints' share
    residual: Array  # the dual's gradient mapping, in its metric
    norm_u: Array
    infeasibility: Array  # the worst row's distance from its set, over the largest entry of x


def mismatch(terms: Terms, x: Tree, image: Tree, u: Tree, sigma: Tree, row_sizes: Tree) -> Mismatch:
    """A dual step of `sigma` from u gives a point s, and an exact subgradient there. The gap is Fenchel and
    Young's at that subgradient. Where h may be infinite at Kx, or has no value, it is bounded to first
    order."""
    shifted = tree.add(image, 1, tree.over(u, sigma))
    s = terms.h._prox_at(shifted, jax.tree.map(jnp.reciprocal, sigma))
    error, subgradient = tree.sub(image, s), tree.times(sigma, tree.sub(shifted, s))
    gap: Scalar = 0
    bound: Scalar = 0
    for h, z, near, e, slope in zip(terms.h.parts, image, s, error, subgradient, strict=True):
        if h.has_value and not h._constrains:
            gap += jnp.abs(h(z) - h(near) - tree.dot(slope, e))
        else:
            bound += 2 * tree.total(jax.tree.map(lambda a, b: jnp.abs(a * b), slope, e))
    root = tree.sqrt(sigma)
    sizes = norms(residual=tree.times(root, error), u=tree.over(u, root))
    worst = peak(tree.over(terms.excess(image), row_sizes)) if terms.constrains else 0 * sizes.u
    return Mismatch(
        gap + bound + sizes.residual**2 / 2,
        gap + sizes.residual**2 / 2 + (0 if terms.h.has_value else bound),
        sizes.residual,
        sizes.u,
        tree.safe_divide(worst, peak(x), jnp.sign(worst)),
    )
