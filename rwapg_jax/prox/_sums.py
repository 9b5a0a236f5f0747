"""Sums of penalties: the pairs that have an exact prox, and the rest, which go to the dual."""

import jax.numpy as jnp
import numpy as np

from .._jax import tree
from .._jax.tree import Scalar, Tree
from ._base import Penalty, Term, Zero, is_scalar
from ._chains import TotalVariation
from ._combine import PlusQuadratic, Separable
from ._composed import Composite
from ._entrywise import L1, Box, ElasticNet, Nonnegative, SquaredL2, nonnegative
from ._nonconvex import L0, Folded, Sparse
from ._norms import L21, GroupL1, L2Norm, LinfNorm, Slope, SparseGroupL1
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


def _in_catalogue(a: Penalty, b: Penalty) -> Penalty | None:
    """a + b as a named operator, which working sets and duality gaps know."""
    if isinstance(b, Zero):
        return a
    if isinstance(a, Separable) and isinstance(b, Separable) and a._structure == b._structure:
        return Separable(a._joined([add(*pair) for pair in zip(a._members, b._members, strict=True)]))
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
    found = (rule(*pair) for rule in (_in_catalogue, _by_rule) for pair in ((a, b), (b, a)))
    return next((g for g in found if g is not None), None)


def _merged(parts: list[Penalty], new: Penalty) -> list[Penalty]:
    for index, part in enumerate(parts):
        if (both := _exact_sum(part, new)) is not None:
            return _merged(parts[:index] + parts[index + 1 :], both)
    return [*parts, new]


def _without_searches(exact: list[Penalty], terms: list[Term]) -> tuple[list[Penalty], list[Term]]:
    """Where there is a dual anyway, a simplex's total is one more row of it. That spares every inner step a
    root search, and lets x >= 0 join the other entrywise parts."""
    simplices = [g for g in exact if isinstance(g, Simplex)]
    if not simplices:
        return exact, terms
    totals = [Term(Box(g.total, g.total), lambda x: tree.total(x)[None]) for g in simplices]
    return _merged([g for g in exact if not isinstance(g, Simplex)], nonnegative()), totals + terms


class Sum(Composite):
    parts: tuple[Penalty, ...]

    @property
    def has_value(self) -> bool:
        return all(g.has_value for g in self.parts)

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return any(g._constrains for g in self.parts)

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        """One exact part stays on x: a set if there is one, since x then lies in it exactly."""
        exact: list[Penalty] = []
        terms: list[Term] = []
        for part, more in (g._split(x) for g in self.parts):
            exact, terms = _merged(exact, part), terms + more
        if terms or len(exact) > 1:
            exact, terms = _without_searches(exact, terms)
        kept, *others = sorted(exact, key=lambda g: not g._constrains)
        return kept, [Term(g, lambda x: x) for g in others] + terms


def add(a: Penalty, b: Penalty) -> Penalty:
    parts: list[Penalty] = []
    for g in (a, b):
        for part in g.parts if isinstance(g, Sum) else (g,):
            parts = _merged(parts, part)
    if len(parts) == 1:
        return parts[0]
    if others := [type(g).__name__ for g in parts if not g.convex]:
        raise ValueError(
            f"this sum has no exact prox, so each term must be convex, and {others[0]} is not convex"
        )
    return Sum(tuple(parts))
