"""A piecewise-linear penalty as rows, which is how the interior-point method reads it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._jax.tree import Scalar, Tree


class Rows(NamedTuple):
    """sum(below max(lower - s, 0) + above max(s - upper, 0)) over the entries of s = K(x).

    An infinite weight makes a bound a constraint, and so does `None`, which says so before any number is
    seen.
    """

    K: Callable[[Tree], Array]
    lower: Array
    upper: Array
    below: Array | None = None
    above: Array | None = None
    selects: bool = False  # whether K only picks out entries of x


class Pieces(NamedTuple):
    """g as rows plus convex quadratics."""

    rows: tuple[Rows, ...] = ()
    quadratics: tuple[Callable[[Tree], Scalar], ...] = ()

    def after(self, inner: Callable[[Tree], Tree], selects: bool = True) -> "Pieces":
        """g(inner(x)), for a linear `inner`."""

        def chained(outer: Callable[[Tree], Array]) -> Callable[[Tree], Array]:
            return lambda x: outer(inner(x))

        rows = (part._replace(K=chained(part.K), selects=part.selects and selects) for part in self.rows)
        return Pieces(tuple(rows), tuple(map(chained, self.quadratics)))

    def scaled(self, factor: Scalar) -> "Pieces":
        def weight(w: Array | None) -> Array | None:
            return w if w is None else jnp.where(w == np.inf, w, factor * jnp.where(w == np.inf, 0, w))

        rows = (part._replace(below=weight(part.below), above=weight(part.above)) for part in self.rows)
        return Pieces(tuple(rows), tuple(lambda x, q=q: factor * q(x) for q in self.quadratics))  # type: ignore[misc]


def together(*parts: Pieces | None) -> Pieces | None:
    """The sum, or `None` if a part is not piecewise linear."""
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    return Pieces(sum((part.rows for part in known), ()), sum((part.quadratics for part in known), ()))


def entries(x: Tree) -> Array:
    return ravel_pytree(x)[0]


def rows_of(K: Callable[[Tree], Array], x: Tree, *limits: Scalar) -> Pieces:
    """`limits` are those of `Rows`, as scalars or as vectors like K(x)."""
    image = K(x)
    full = (jnp.broadcast_to(jnp.asarray(limit, image.dtype), image.shape) for limit in limits)
    return Pieces((Rows(K, *full, selects=K is entries),))  # type: ignore[misc, arg-type]
