"""Sums of penalties: the pairs that have an exact prox, and the rest, which need multipliers."""

import functools

import jax.numpy as jnp
import numpy as np

from .._jax.tree import Scalar, Tree
from ._base import Penalty, Role, Set, Term, Zero, is_scalar
from ._chains import TotalVariation
from ._combine import AlongAxis, Merged, PlusQuadratic, Reparametrised, Scaled, Separable, is_zero
from ._composed import Composed, Composite
from ._entropy import Entropy, EntropyOnSimplex
from ._entrywise import L1, Box, ElasticNet, Nonnegative, SquaredL2
from ._nonconvex import L0, Folded, Sparse
from ._norms import L21, GroupL1, L2Norm, LinfNorm, Slope, SparseGroupL1
from ._pieces import Pieces, together
from ._sets import Ball, Simplex

# Penalties that depend only on the magnitudes of the entries, and rise with them.
_SYMMETRIC = (Folded, L0, Sparse, L2Norm, LinfNorm, L21, Slope, Ball, SparseGroupL1)


class Chained(Penalty):
    """A sum whose prox is one prox after the other (Yu, 2013, gives the conditions)."""

    first: Penalty
    second: Penalty

    @property
    def convex(self) -> bool:
        return self.first.convex and self.second.convex

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.first._constrains or self.second._constrains

    @property
    def _takes_steps(self) -> bool:  # type: ignore[override]
        return self.first._takes_steps and self.second._takes_steps

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return self.first._entrywise and self.second._entrywise

    def _value(self, x: Tree) -> Scalar:
        return self.first(x) + self.second(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self.second._prox_at(self.first._prox_at(x, step), step)

    def _is_empty(self, x: Tree) -> Scalar:
        return self.first._constrains and jnp.isinf(self.first(self.prox(x)))

    def _pieces(self, x: Tree) -> Pieces | None:
        return together(self.first._pieces(x), self.second._pieces(x))


def _in_catalogue(a: Penalty, b: Penalty) -> Penalty | None:
    """a + b as a named operator, which working sets and duality gaps know."""
    if isinstance(b, Zero):
        return a
    if isinstance(a, Separable) and isinstance(b, Separable) and a._structure == b._structure:
        return Separable(a._joined([add(*pair) for pair in zip(a._members, b._members, strict=True)]))
    if isinstance(a, Entropy) and isinstance(b, Simplex):
        return EntropyOnSimplex(a, b)
    if isinstance(a, L1) and isinstance(b, SquaredL2):
        return ElasticNet(a.weight, b.weight, a.nonnegative)
    if isinstance(a, L1) and isinstance(b, GroupL1):
        return SparseGroupL1(a.weight, b.replace(nonnegative=a.nonnegative or b.nonnegative))
    if isinstance(a, L1 | ElasticNet | GroupL1) and isinstance(b, Nonnegative):
        return a.replace(nonnegative=True)
    return None


def _commutes_with_fusing(g: Penalty) -> bool:
    """Whether g's prox is the same rising function on every entry, and so keeps equal neighbours equal."""
    if isinstance(g, L1):
        return is_scalar(g.weight)
    return isinstance(g, Box) and is_scalar(g.lower) and is_scalar(g.upper)


def _by_rule(a: Penalty, b: Penalty) -> Penalty | None:
    """a + b by a rule of prox calculus."""
    if isinstance(a, Composite):
        return None
    if isinstance(b, SquaredL2) and (is_scalar(b.weight) or a._entrywise):
        return PlusQuadratic(a, b.weight, np.zeros(()))
    chains = (
        (a._entrywise and a.convex and isinstance(b, Box))
        or (isinstance(a, L1) and isinstance(b, L1 | ElasticNet | L2Norm | L21))
        or (isinstance(a, Nonnegative) and isinstance(b, _SYMMETRIC))
        or (isinstance(a, TotalVariation) and _commutes_with_fusing(b))
    )
    return Chained(a, b) if chains else None


def _exact_sum(a: Penalty, b: Penalty) -> Penalty | None:
    a, b = (g.g if isinstance(g, Merged) else g for g in (a, b))
    found = (rule(*pair) for rule in (_in_catalogue, _by_rule) for pair in ((a, b), (b, a)))
    return next((g for g in found if g is not None), None)


def _merged(parts: list[Penalty], new: Penalty) -> list[Penalty]:
    for index, part in enumerate(parts):
        if (both := _exact_sum(part, new)) is not None:
            return _merged(parts[:index] + parts[index + 1 :], both)
    return [*parts, new]


def _rank(g: Penalty, bounded: bool) -> tuple[bool, ...]:
    """Which exact part is first in line to stay on x. Bounds come first, or else any other set, for x then
    lies in it exactly. Then comes what acts on each entry, which most often merges with the rest."""
    return not (g._constrains and (g._entrywise or not bounded)), not g._entrywise


class Sum(Composite):
    parts: tuple[Penalty, ...]  # as they were written

    @property
    def convex(self) -> bool:
        return all(g.convex for g in self.parts)

    @property
    def has_value(self) -> bool:
        return all(g.has_value for g in self.parts)

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return any(g._constrains for g in self.parts)

    def _sorted_out(self, x: Tree) -> tuple[Penalty, tuple[Penalty, ...], list[Term]]:
        """The exact part that stays on x, each written term's share of it, and the rest as terms."""
        splits = [g._as_rows(x) for g in self.parts]
        shares = [exact for exact, _ in splits]
        terms = [
            t._replace(role=t.role._replace(owner=i)) for i, (_, more) in enumerate(splits) for t in more
        ]
        bounded = any(g._constrains and g._entrywise for g in shares)
        kept: list[Penalty] = []
        for index, g in sorted(enumerate(shares), key=lambda pair: _rank(pair[1], bounded)):
            if is_zero(g):
                continue
            if _as_exact([*kept, g], x) is None:
                terms.append(Term(g, lambda x: x, Role(index, on_x=True, selects=True)))
                shares[index] = Zero()
            else:
                kept.append(g)
        return _as_exact(kept, x) or Zero(), tuple(shares), terms

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        return self._sorted_out(x)[::2]

    def _shares(self, x: Tree) -> tuple[Penalty, ...]:
        return self._sorted_out(x)[1]


def _as_exact(parts: list[Penalty], x: Tree) -> Penalty | None:
    """The sum, if it has an exact prox. Sets go last, where the rules of `Chained` want them."""
    merged: list[Penalty] = functools.reduce(_merged, sorted(parts, key=lambda g: g._constrains), [])
    exact, terms = merged[0]._split(x) if len(merged) == 1 else (None, [])
    return None if terms else exact


def _written(g: Penalty) -> tuple[Penalty, ...]:
    return g.parts if isinstance(g, Sum) else g.written if isinstance(g, Merged) else (g,)


def add(a: Penalty, b: Penalty) -> Penalty:
    written = _written(a) + _written(b)
    parts: list[Penalty] = functools.reduce(_merged, written, [])
    if len(parts) == 1 and not isinstance(parts[0], Composite):
        return Merged(parts[0], written)
    if others := [type(g).__name__ for g in parts if not (g.convex or isinstance(g, Composite))]:
        raise ValueError(
            f"this sum has no exact prox, so each term must be convex, and {others[0]} is not convex"
        )
    return Sum(written)


def is_set(g: Penalty) -> bool:
    """Whether g is known to be 0 wherever it is finite, so that no weight changes it."""
    if isinstance(g, Separable | Sum | Merged):
        return all(map(is_set, g._members if isinstance(g, Separable) else _written(g)))
    return (
        is_set(g.g)
        if isinstance(g, Composed | Reparametrised | Scaled | AlongAxis)
        else isinstance(g, Set | Zero)
    )
