"""A problem with piecewise-linear terms, as a smooth function of one vector plus rows."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.layout import join, split
from .._jax.matrices import adjoint
from .._jax.tree import Tree
from .._linalg.entries import Entries, Map, full, triplets
from ..prox._pieces import Pieces, together
from .objective import Objective


def pieces_of(objective: Objective, x: Tree) -> Pieces | None:
    layout = getattr(objective.f, "layout", None)
    if layout is not None:
        pieces = pieces_of(objective.apart(), layout.split(x))
        return pieces and pieces.after(layout.split)
    parts = () if objective.terms is None else objective.terms.parts
    images = [part.K(x) for part in parts]
    if any(map(jnp.iscomplexobj, jax.tree.leaves((x, images)))) or not all(p.role.linear for p in parts):
        return None
    found = [part.h._pieces(z) for part, z in zip(parts, images, strict=True)]
    terms = (p and p.after(part.K, part.role.selects) for p, part in zip(found, parts, strict=True))
    return together(objective.g._pieces(x), *terms)


class Limits(NamedTuple):
    """As in `prox._pieces.Rows`, with infinite weights for constraints."""

    lower: Array
    upper: Array
    below: Array
    above: Array

    def penalty(self, s: Array) -> Array:
        """Each row's value, with none for a constraint."""
        under, over = (jnp.where(w < np.inf, w, 0) for w in (self.below, self.above))
        return under * jnp.maximum(self.lower - s, 0) + over * jnp.maximum(s - self.upper, 0)

    def violation(self, s: Array) -> Array:
        under, over = (
            jnp.where(self.below < np.inf, 0, self.lower - s),
            jnp.where(self.above < np.inf, 0, s - self.upper),
        )
        return jnp.maximum(jnp.maximum(under, over), 0)


class Programme:
    """The rows that only pick out entries of x come first. They add to the diagonal of Newton's system."""

    def __init__(self, objective: Objective, x: Tree) -> None:
        pieces = pieces_of(objective, x)
        assert pieces is not None
        self.objective, self.quadratics = objective, pieces.quadratics
        self.x, self.restore = ravel_pytree(x)
        self.order = sorted(range(len(pieces.rows)), key=lambda k: not pieces.rows[k].selects)
        self.rows = [pieces.rows[k] for k in self.order]
        self.selected = sum(len(part.lower) for part in self.rows if part.selects)
        self.elastic = any(part.below is not None for part in self.rows)

        def column(name: str) -> Array:
            parts = ((getattr(part, name), part.lower) for part in self.rows)
            return self._joined([jnp.full_like(like, np.inf) if v is None else v for v, like in parts])

        self.limits = Limits(*map(column, Limits._fields))
        self.origin: Any = None  # from which the variables are counted, if that is not 0

    def about(self, origin: Array) -> "Programme":
        """The same problem in the variables x - origin."""
        moved, image = copy.copy(self), self.image(origin)
        moved.limits = self.limits._replace(lower=self.limits.lower - image, upper=self.limits.upper - image)
        moved.x, moved.origin = self.x - origin, origin
        return moved

    def absolute(self, v: Array) -> Array:
        return v if self.origin is None else self.origin + v

    def _joined(self, parts: list[Array]) -> Array:
        return jnp.concatenate([part.astype(self.x.dtype) for part in parts] or [self.x[:0]])

    def select(self, v: Array) -> Array:
        return self._joined([part.K(self.restore(v)) for part in self.rows if part.selects])

    def general(self, v: Array) -> Array:
        return self._joined([part.K(self.restore(v)) for part in self.rows if not part.selects])

    def image(self, v: Array) -> Array:
        return jnp.concatenate([self.select(v), self.general(v)])

    def _placed(self, K: Any, values: Array) -> Array:
        return adjoint(lambda v: K(self.restore(v)), values.astype(self.x.dtype), self.x)

    def bounds(self) -> tuple[Array, Array]:
        """The box that constraints on x itself make."""
        low, high, first = jnp.full_like(self.x, -np.inf), jnp.full_like(self.x, np.inf), 0
        for part in (part for part in self.rows if part.selects):
            lower, upper, below, above = (v[first : first + len(part.lower)] for v in self.limits)
            first += len(lower)

            placed = functools.partial(self._placed, part.K)
            low = jnp.where(placed(below == np.inf) > 0, jnp.maximum(low, placed(lower)), low)
            high = jnp.where(placed(above == np.inf) > 0, jnp.minimum(high, placed(upper)), high)
        return low, high

    def _added(self, v: Array) -> Array:
        return jnp.asarray(sum(q(self.restore(v)) for q in self.quadratics), v.dtype)

    def value(self, v: Array) -> Array:
        v = self.absolute(v)
        return self.objective.smooth(self.objective.point(self.restore(v))).astype(v.dtype) + self._added(v)

    def value_and_grad(self, v: Array) -> tuple[Array, Array]:
        x = self.absolute(v)
        at, (added, slope) = self.objective.evaluate_at(self.restore(x)), jax.value_and_grad(self._added)(x)
        value, grad = at.value.astype(v.dtype) + added, ravel_pytree(at.grad)[0] + slope
        if self.origin is None:
            return value, grad
        lost = v - (x - self.origin)  # to the rounding of x. Only a quadratic f is given an origin.
        return value + tree.dot(grad, lost), grad + self.hessian(v)(lost)

    def hessian(self, v: Array) -> Map:
        v = self.absolute(v)
        of_f = self.objective.f.expand(self.objective.point(self.restore(v)))[2]
        added = jax.linearize(jax.grad(self._added), v)[1] if self.quadratics else None
        return lambda u: ravel_pytree(of_f(self.restore(u)))[0] + (0 if added is None else added(u))

    def multipliers(self, v: Array, y: Array) -> tuple[Tree, Tree]:
        """The subgradients of g at x and of each term at its Kx, from those of the rows."""
        layout, objective = getattr(self.objective.f, "layout", None), self.objective.apart()
        x, terms = split(layout, self.restore(self.absolute(v))), objective.terms
        parts = jnp.split(y, np.cumsum([len(part.lower) for part in self.rows])[:-1])
        written = iter([parts[self.order.index(k)] for k in range(len(self.order))])

        def slope(g: Any, z: Tree) -> Tree:
            pieces = g._pieces(z)
            own = [(part.K, next(written)) for part in pieces.rows]
            return jax.grad(
                lambda z: sum((tree.dot(K(z), u) for K, u in own), 0.0) + sum(q(z) for q in pieces.quadratics)
            )(z)

        of_g = join(layout, slope(objective.g, x))
        return of_g, None if terms is None else tuple(slope(part.h, part.K(x)) for part in terms.parts)


class RowMatrix(NamedTuple):
    """K, for all rows."""

    select: Map
    general: Entries
    selected: int
    like: Array  # x

    @staticmethod
    def of(programme: Programme, sparse: bool) -> "RowMatrix":
        general = entries_of(sparse)(jax.linearize(programme.general, programme.x)[1], programme.x)
        return RowMatrix(programme.select, general, programme.selected, programme.x)

    def times(self, v: Array) -> Array:
        return jnp.concatenate([self.select(v), self.general.times(v)])

    def placed(self, u: Array) -> Array:
        """K'u, over the rows that pick out entries."""
        return adjoint(self.select, u[: self.selected], self.like)

    def transposed_times(self, u: Array) -> Array:
        return self.placed(u) + self.general.transposed_times(u[self.selected :])

    def mapped(self, function: Map) -> "RowMatrix":
        """`function` must keep 0 and 1 as they are."""
        return self._replace(general=self.general.mapped(function))


def entries_of(sparse: bool) -> Callable[[Map, Array], Entries]:
    return triplets if sparse else full
