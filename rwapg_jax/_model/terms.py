"""The terms h(Kx) of an objective, traced and checked."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.checks import Checked, Rule
from .._jax.compiling import call_compiled
from .._jax.layout import Layout, split
from .._jax.matrices import Function, adjoint
from .._jax.staging import Staged, stage
from .._jax.struct import is_concrete, static
from .._jax.tree import Scalar, Tree
from ..prox._base import OF_LOSS, Penalty, Role, Set, Term, peak
from ..prox._combine import Separable, Weighted, with_step_per_slice
from ..prox._composed import Composed, nearest_in_domain
from ..prox._sums import Sum
from .penalty import bind_penalty

_TF32_ERROR = 1e-2  # A GPU rounds the factors of a float32 product to 10 bits, and a TPU to 7.
_NOT_LINEAR = (
    "K must be a linear function of x, and this one is not linear{}. "
    "For g(Kx - c), use compose(shift(g, c), K). For bounds on a nonlinear function, use rw.prox.constraint."
)


def _is_linear(K: Staged, x: Tree) -> Array:
    """A test on random points, which an offset fails too."""
    a, b = (tree.cast_like(tree.noise(x, seed), x) for seed in (0, 1))
    Ka, Kb, both = K(a), K(b), K(tree.add(a, -3, b))
    error = peak(tree.sub(both, tree.add(Ka, -3, Kb)))
    eps = float(tree.coarsest((x, Ka)).eps)
    return ~(error > (_TF32_ERROR if eps > 1e-10 else eps**0.5) * (peak(Ka) + peak(Kb)))


def _checked_linear(K: Staged, x: Tree) -> Array:
    """It raises where it can, and otherwise leaves the verdict to the run."""
    if max(K.degrees()) > 1:  # The degree is only a bound, so JAX has the last word.
        try:
            jax.eval_shape(lambda K, x: jax.linear_transpose(K, x)(K(x)), K, x)
        except Exception as error:
            raise ValueError(_NOT_LINEAR.format(": JAX cannot transpose it")) from error
    linear = call_compiled(_is_linear, K, x, unoptimised=True)
    if is_concrete(linear) and not linear:
        raise ValueError(_NOT_LINEAR.format(""))
    return linear


class BoundTerm(Checked):
    h: Penalty
    K: Staged
    is_linear: Scalar  # `None` where K is linear by construction
    role: Role = static()

    def _rules(self) -> Iterator[Rule]:
        return iter([] if self.is_linear is None else [Rule("K", "linear", lambda v: v, (self.is_linear,))])

    @staticmethod
    def of(term: Term, x: Tree) -> "BoundTerm":
        K = stage(lambda _, x: term.K(x), None, x)
        image = jax.eval_shape(K, x)
        sample = jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), image)
        try:
            h = bind_penalty(with_step_per_slice(term.h), sample)
            jax.eval_shape(Penalty.prox, h, image)
        except ValueError as error:
            raise ValueError(f"g does not fit Kx, which is its x here: {error}") from error
        return BoundTerm(
            h, K, _checked_linear(K, x) if term.role.matrix_free and term.role.linear else None, term.role
        )


class Terms(Checked):
    """h(Kx), where Kx is a tuple with one part for each term."""

    parts: tuple[BoundTerm, ...]
    layout: Layout | None = static(default=None)

    @staticmethod
    def of(terms: list[Term], x: Tree) -> "Terms":
        return Terms(tuple(BoundTerm.of(term, x) for term in terms))

    @property
    def h(self) -> Separable:
        return Separable(tuple(part.h for part in self.parts))

    def K(self, x: Tree) -> Tree:
        x = split(self.layout, x)
        return tuple(part.K(x) for part in self.parts)

    def adjoint(self, u: Tree, x: Tree) -> Tree:
        return adjoint(self.K, u, x)

    @property
    def linear(self) -> bool:
        return all(part.role.linear for part in self.parts)

    def jacobian(self, x: Tree) -> Callable[[Tree], Tree]:
        return self.K if self.linear else jax.linearize(self.K, x)[1]

    def with_curvature(self, hessian: Callable[[Tree], Tree], u: Tree, x: Tree) -> Callable[[Tree], Tree]:
        """The Hessian of f + <u, K>, from that of f."""
        if self.linear:
            return hessian
        bend = jax.linearize(lambda x: self.adjoint(u, x), x)[1]
        return lambda v: tree.add(hessian(v), 1, bend(v))

    def nearest_in_domain(self, image: Tree) -> Tree:
        return tuple(nearest_in_domain(part.h, z) for part, z in zip(self.parts, image, strict=True))

    def values(self, inside: Tree) -> list[Scalar]:
        """Each h at a point that its own prox has put in its domain."""
        return [
            0.0
            if isinstance(part.h, Set) or not part.h.has_value
            else jnp.nan_to_num(part.h(z), nan=np.nan, posinf=0)
            for part, z in zip(self.parts, inside, strict=True)
        ]

    def relaxed_value(self, x: Tree) -> Scalar:
        """h at the point of its domain that is nearest to Kx."""
        return sum(self.values(self.nearest_in_domain(self.K(x))))

    def scaled(self, factor: Scalar) -> "Terms":
        """The terms of g times a factor. A loss stays as it is."""
        parts = (p if p.role.owner == OF_LOSS else p.replace(h=Weighted(p.h, factor)) for p in self.parts)
        return self.replace(parts=tuple(parts))

    def beside(self, g: Penalty) -> Penalty:
        return Sum((g, *(Composed(part.h, Function(part.K), part.role.linear) for part in self.parts)))
