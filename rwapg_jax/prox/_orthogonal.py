"""A penalty after a transform that keeps angles. That it does is checked, and not trusted."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.compiling import call_compiled
from .._jax.matrices import adjoint
from .._jax.precision import matmul
from .._jax.staging import Staged, stage
from .._jax.struct import is_concrete, unwrap, wrap
from .._jax.tree import Scalar, Tree
from ._base import Penalty, Term, as_penalty, length
from ._combine import Reparametrised, is_zero

_SLACK, _SLACK_IN_FLOAT32 = 1e-4, 3e-3  # A GPU rounds the factors of a float32 product to 10 bits.
_SIZES = 10.0 ** np.arange(-4, 5)  # of the points at which a prox is tried
_NOT_ORTHOGONAL = (
    "forward must be orthogonal, up to one factor, and inverse must undo it. For any other linear map, such "
    "as a redundant frame, use rw.prox.compose(g, forward)."
)


def _real_size(x: Tree) -> int:
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))


def _measured(Q: Staged, back: Staged, prox: Staged | None, x: Tree) -> tuple[Array, Array, Array]:
    """c in Q'Q = c I; the factor by which `back` exceeds the inverse; and whether all that holds.

    A Q with more outputs than inputs, as the Fourier transform of a real x has, serves only if the `prox`
    keeps to its range.
    """
    a, b = (tree.cast_like(tree.noise(x, seed), x) for seed in (0, 1))
    Qa, slack = Q(a), _SLACK if tree.coarsest(x).bits == 64 else _SLACK_IN_FLOAT32
    again, w = back(Qa), tree.cast_like(tree.noise(Qa, 2), Qa)
    gain, excess = tree.dot(Qa, Qa) / tree.dot(a, a), tree.dot(again, a) / tree.dot(a, a)
    holds = length(tree.add(again, -excess, a)) < slack * length(again)
    # An inverse that is not a multiple of the transpose fails this.
    skew = tree.dot(Q(b), w) - gain / excess * tree.dot(b, back(w))
    holds &= jnp.abs(skew) < slack * length(Q(b))

    def keeps_range(size: Array) -> Array:
        z = tree.scale(size, Qa)
        new = prox(z)  # type: ignore[misc]
        return length(tree.add(new, -1 / excess, Q(back(new)))) <= slack * (length(z) + length(new))

    if prox is not None:
        holds &= jnp.all(jax.lax.map(keeps_range, jnp.asarray(_SIZES, tree.real_dtype(x))))
    return gain, excess, holds


class Orthogonal(Reparametrised):
    forward: Any
    inverse: Any
    measured: Any = None  # as `_measured` gives it, once the shape of x is known

    def _rules(self) -> Iterator[Rule]:
        if self.measured is not None:
            yield Rule("forward", "orthogonal", lambda holds: holds, (self.measured[2],))

    def _forward(self, x: Tree) -> Tree:
        return unwrap(self.forward)(x)

    def _backward(self, z: Tree, x: Tree) -> Tree:
        if self.inverse is None:
            return adjoint(self._forward, z, x)
        result = unwrap(self.inverse)(z)
        checks.same_shape(result, x, "the result of inverse")
        return tree.cast_like(
            jax.tree.map(lambda u, v: u if jnp.iscomplexobj(v) else jnp.real(u), result, x), x
        )

    def _at(self, x: Tree) -> "Orthogonal":
        """It raises where it can, and otherwise leaves the verdict to the run."""
        if self.measured is not None:
            return self
        Q = stage(Orthogonal._forward, self, x)
        z = tree.zeros_like(jax.eval_shape(Q, x))
        back = stage(lambda g, z: g._backward(z, tree.zeros_like(x)), self, z)
        prox = stage(lambda g, z: g.prox(z), self.g, z) if _real_size(z) > _real_size(x) else None
        measured = call_compiled(_measured, Q, back, prox, tree.zeros_like(x), unoptimised=True)
        if is_concrete(measured[2]) and not measured[2]:
            raise ValueError(_NOT_ORTHOGONAL)
        return self.replace(measured=measured)

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        exact, terms = self.g._split(self._forward(x))
        terms = [term.after(self._forward, selects=False) for term in terms]
        return exact if is_zero(exact) and terms else self.replace(g=exact)._at(x), terms

    def _prox(self, x: Tree, step: Scalar) -> Tree:
        gain, excess, holds = self._at(x).measured
        z = self.g._prox_at(self._forward(x), tree.like(gain, step) * step)
        return tree.scale(jnp.where(holds, 1 / excess, np.nan), self._backward(z, x))


def _multiply(Q: Array, x: Array) -> Array:
    return matmul(Q, x)


def orthogonal(g: Any, forward: Any, inverse: Callable[[Tree], Tree] | None = None) -> Penalty:
    r"""g after an orthogonal or unitary Q, such as a DCT, or after any multiple of one, such as
    `jnp.fft.fft`.

    $$g(Qx), \quad Q^\top Q = c I$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).

    Q is tried on random points. Any other linear map is refused, and goes in `compose`.

    Args:
        forward: Q, as a square matrix or a linear function.
        inverse: the inverse of a function Q. By default JAX transposes `forward`.
    """
    if not callable(forward):
        Q = jnp.asarray(checks.as_floats(forward, "forward"))
        if Q.ndim != 2 or Q.shape[0] != Q.shape[1]:
            raise ValueError(
                f"forward must be a square matrix or a function; got shape {Q.shape}. Use compose."
            )
        gram = _multiply(jnp.conj(Q.T), Q)
        error = jnp.max(jnp.abs(gram / jnp.mean(jnp.diagonal(gram)) - jnp.eye(len(Q), dtype=Q.dtype)))
        if is_concrete(error) and not error < _SLACK:
            raise ValueError(_NOT_ORTHOGONAL)
        forward = jax.tree_util.Partial(_multiply, Q)
    return Orthogonal(as_penalty(g)._matched(), wrap(forward), wrap(inverse))
