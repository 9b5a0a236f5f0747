"""Rules that make new penalties from old ones."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule, checked, parameter, scalar
from .._jax.struct import static
from .._jax.tree import Scalar, Tree
from ._base import AsLasso, Norm, Penalty, Set, Term, Zero, as_penalty, is_scalar, spread, within_rounding
from ._entrywise import ElasticNet, SquaredL2
from ._pieces import Pieces, Rows, entries, together


def _is_penalty(node: Any) -> bool:
    return node is None or hasattr(node, "prox")


class Separable(Penalty):
    parts: Tree

    @property
    def _members(self) -> list[Penalty]:
        return jax.tree.leaves(self.parts, is_leaf=_is_penalty)

    @property
    def convex(self) -> bool:
        return all(g.convex for g in self._members)

    @property
    def has_value(self) -> bool:
        return all(g.has_value for g in self._members)

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return any(g._constrains for g in self._members)

    _takes_steps = True

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return all(g._entrywise for g in self._members)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.parts, is_leaf=_is_penalty)

    def _blocks(self, x: Tree) -> list[Tree]:
        structure = self._structure
        try:
            return structure.flatten_up_to(x)
        except (ValueError, TypeError):
            raise ValueError(f"separable's tree, {structure}, does not fit x, {checks.shapes(x)}") from None

    def _joined(self, blocks: list[Tree]) -> Tree:
        return self._structure.unflatten(blocks)

    def _map(self, function: Callable[..., Tree], *trees: Tree) -> Tree:
        rows = zip(self._members, *map(self._blocks, trees), strict=True)
        return self._joined([function(*row) if jax.tree.leaves(row[1]) else row[1] for row in rows])

    def _by_block(self) -> Penalty:
        return Separable(self._joined([g._matched() for g in self._members]))

    def _usable(self, steps: Tree) -> Tree:
        return self._map(lambda g, block: g._usable(block), steps)

    def _tied(self, sizes: Tree) -> Tree:
        return self._map(lambda g, block: g._tied(block), sizes)

    def _is_empty(self, x: Tree) -> Scalar:
        pairs = zip(self._members, self._blocks(x), strict=True)
        return functools.reduce(
            operator.or_, (g._is_empty(block) for g, block in pairs if jax.tree.leaves(block)), False
        )

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        splits = [g._split(block) for g, block in zip(self._members, self._blocks(x), strict=True)]
        terms = [
            term.after(lambda x, index=index: self._blocks(x)[index])  # type: ignore[misc]
            for index, (_, terms) in enumerate(splits)
            for term in terms
        ]
        return Separable(self._joined([exact for exact, _ in splits])), terms

    def _shares(self, x: Tree) -> tuple[Penalty, ...]:
        """A sum on one block alone, such as the coefficients beside a free intercept, keeps its terms."""
        used = [(g, block) for g, block in zip(self._members, self._blocks(x), strict=True) if not is_zero(g)]
        shares = used[0][0]._shares(used[0][1]) if len(used) == 1 else ()
        return tuple(
            Separable(self._joined([g if is_zero(g) else share for g in self._members])) for share in shares
        )

    def _value(self, x: Tree) -> Scalar:
        return tree.total(self._map(lambda g, block: g(block), x))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if is_scalar(step):
            return self._map(lambda g, block: g._prox_at(block, step), x)
        return self._map(lambda g, block, steps: g._prox_at(block, steps), x, step)

    def _conjugate_prox(self, x: Tree, step: Tree) -> Tree:
        if is_scalar(step):
            return self._map(lambda g, block: g._conjugate_prox(block, step), x)
        return self._map(lambda g, block, steps: g._conjugate_prox(block, steps), x, step)

    def _conjugate_value(self, x: Tree) -> Scalar:
        return tree.total(self._map(lambda g, block: g._conjugate_value(block), x))

    def _pieces(self, x: Tree) -> Pieces | None:
        def of(index: int, g: Penalty, block: Tree) -> Pieces | None:
            pieces = g._pieces(block) if jax.tree.leaves(block) else Pieces()
            return pieces and pieces.after(lambda x: self._blocks(x)[index])

        return together(*map(of, range(len(self._members)), self._members, self._blocks(x)))

    def _as_lasso(self, x: Tree) -> AsLasso | None:
        parts = [g._as_lasso(block) for g, block in zip(self._members, self._blocks(x), strict=True)]
        if any(part is None for part in parts):
            return None
        fields = list(zip(*parts, strict=True))
        return AsLasso(*(self._joined(list(field)) for field in fields[:3]), *map(any, fields[3:]))


def separable(tree: Tree) -> Penalty:
    r"""One penalty for each subtree of x, and `None` for no penalty.

    $$g(x) = \sum_b g_b(x_b)$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).

    >>> from rwapg_jax.prox import l1
    >>> separable({"w": l1(1.0), "b": None})({"w": jnp.array([1.0, -2.0]), "b": 5.0}).item()
    3.0
    """
    parts = jax.tree.map(lambda g: as_penalty(g, "each leaf of separable's tree"), tree, is_leaf=_is_penalty)
    return Separable(parts)


class Derived(Penalty):
    """A penalty built on one other."""

    g: Penalty

    @property
    def convex(self) -> bool:
        return self.g.convex

    @property
    def has_value(self) -> bool:
        return self.g.has_value

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.g._constrains


class InPlace(Derived):
    """A penalty that applies g to the entries of x where they stand, and so takes the steps that g takes."""

    @property
    def _takes_steps(self) -> bool:  # type: ignore[override]
        return self.g._takes_steps

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return self.g._entrywise

    @property
    def _makes_zeros(self) -> bool:  # type: ignore[override]
        return self.g._makes_zeros

    def _usable(self, steps: Tree) -> Tree:
        return self.g._usable(steps)

    def _tied(self, sizes: Tree) -> Tree:
        return self.g._tied(sizes)

    def _is_empty(self, x: Tree) -> Scalar:
        return self.g._is_empty(x)

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        exact, terms = self.g._split(x)
        return self.replace(g=exact), [self._applied_to(term, x) for term in terms]

    def _applied_to(self, term: Term, x: Tree) -> Term:
        """What the rule makes of one term of g."""
        return term


class AlongAxis(Derived):
    axes: tuple[int, ...] = static()
    keeps: bool = static()  # whether those are the axes that tell the slices apart, and not those within one

    def _within(self, leaf: Array) -> list[int]:
        named = list(checks.within_rank(self.axes, leaf, "axis"))
        return [axis for axis in range(leaf.ndim) if axis not in named] if self.keeps else named

    def _slices(self, function: Callable[..., Array], leaf: Array, *others: Array) -> Array:
        within = self._within(leaf)
        for _ in range(leaf.ndim - len(within)):
            function = jax.vmap(function)
        return function(*(jnp.moveaxis(v, within, range(-len(within), 0)) for v in (leaf, *others)))

    def _map(self, function: Callable[..., Array], *trees: Tree) -> Tree:
        """For a function that keeps the shape of a slice."""

        def apply(leaf: Array, *others: Array) -> Array:
            within = self._within(leaf)
            return jnp.moveaxis(self._slices(function, leaf, *others), range(-len(within), 0), within)

        return jax.tree.map(apply, *trees)

    def _tied(self, sizes: Tree) -> Tree:
        return self._map(self.g._tied, sizes)

    def _value(self, x: Tree) -> Scalar:
        return tree.total(jax.tree.map(lambda leaf: self._slices(self.g, leaf), x))

    def _prox(self, x: Tree, step: Array) -> Tree:
        return self._map(lambda v: self.g.prox(v, step), x)

    def _stacked(self, index: int, x: Tree) -> Array:
        """The slices of one leaf, along a leading axis."""
        leaf = jax.tree.leaves(x)[index]
        within = self._within(leaf)
        return lax.collapse(
            jnp.moveaxis(leaf, within, range(-len(within), 0))[None], 0, 1 + leaf.ndim - len(within)
        )

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        """A term of one slice becomes one term for all the slices."""
        leaves, structure = jax.tree.flatten(x)
        splits = [self.g._split(jnp.zeros([v.shape[a] for a in self._within(v)], v.dtype)) for v in leaves]
        terms = [
            Term(Stacked(term.h), jax.vmap(term.K), term.role).after(
                functools.partial(self._stacked, index), on_x=False
            )
            for index, (_, terms) in enumerate(splits)
            for term in terms
        ]
        if not terms and len(leaves) != 1:
            return self, []
        exact = [Zero() if is_zero(g) else self.replace(g=g) for g, _ in splits]
        return exact[0] if len(leaves) == 1 else Separable(jax.tree.unflatten(structure, exact)), terms

    def _pieces(self, x: Tree) -> Pieces | None:
        def of(index: int) -> Pieces | None:
            pieces = Stacked(self.g)._pieces(self._stacked(index, x))
            return pieces and pieces.after(functools.partial(self._stacked, index))

        return together(*map(of, range(len(jax.tree.leaves(x)))))


class Stacked(Derived):
    """The sum of g over the leading axis of a whole pytree."""

    @property
    def _takes_steps(self) -> bool:  # type: ignore[override]
        return self.g._takes_steps

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return self.g._entrywise

    def _usable(self, steps: Tree) -> Tree:
        return jax.vmap(self.g._usable)(steps) if self._takes_steps else super()._usable(steps)

    def _tied(self, sizes: Tree) -> Tree:
        return jax.vmap(self.g._tied)(sizes)

    def _value(self, x: Tree) -> Scalar:
        return jnp.sum(jax.vmap(self.g.__call__)(x))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return jax.vmap(self.g._prox_at, (0, None if is_scalar(step) else 0))(x, step)

    def _conjugate_prox(self, x: Tree, step: Tree) -> Tree:
        return jax.vmap(self.g._conjugate_prox, (0, None if is_scalar(step) else 0))(x, step)

    def _pieces(self, x: Tree) -> Pieces | None:
        pieces = self.g._pieces(jax.tree.map(lambda v: jnp.zeros(v.shape[1:], v.dtype), x))
        if pieces is None or pieces.quadratics:
            return None

        def repeated(part: Rows) -> Rows:
            limits = jax.tree.map(lambda v: jnp.tile(v, len(jax.tree.leaves(x)[0])), part[1:5])
            return Rows(lambda x: entries(jax.vmap(part.K)(x)), *limits, part.selects)  # type: ignore[call-arg]

        return Pieces(tuple(map(repeated, pieces.rows)))


class StepPerSlice(AlongAxis):
    """The same sum as a term h(Kx), where each slice has a penalty parameter of its own."""

    _takes_steps = True

    def _usable(self, steps: Tree) -> Tree:
        return self._map(self.g._usable, steps)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return super()._prox(x, step) if is_scalar(step) else self._map(self.g._prox_at, x, step)


def with_step_per_slice(h: Penalty) -> Penalty:
    def is_sliced(node: Any) -> bool:
        return isinstance(node, AlongAxis)

    return jax.tree.map(
        lambda g: StepPerSlice(g.g, g.axes, g.keeps) if is_sliced(g) else g, h, is_leaf=is_sliced
    )


def along_axis(
    g: Any, axis: int | tuple[int, ...] = -1, *, keep: int | tuple[int, ...] | None = None
) -> Penalty:
    r"""The sum of g over the slices along `axis`: `along_axis(simplex(), 1)` makes each row sum to 1.

    $$\sum_s g(x_s)$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).

    Args:
        axis: the axis or axes that lie within a slice.
        keep: in the place of `axis`, those that tell the slices apart. There is one slice for each unit of a
            dense layer and for each filter of a convolution, whatever the rank of the leaf, with `keep=-1` in
            Flax and Haiku, and with `keep=0` in Equinox, which puts the outputs first.
    """
    axes = checks.axes(axis, "axis") if keep is None else checks.axes(keep, "keep")
    return AlongAxis(as_penalty(g), axes, keep is not None)


class Scaled(InPlace):
    factor: Scalar

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("factor", self.factor)

    def _value(self, x: Tree) -> Scalar:
        return self.factor * self.g(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self.g._prox_at(x, tree.scale(self.factor, step))

    def _applied_to(self, term: Term, x: Tree) -> Term:
        return term._replace(h=self.replace(g=term.h))

    def _shares(self, x: Tree) -> tuple[Penalty, ...]:
        return tuple(self.replace(g=share) for share in self.g._shares(x))

    def _conjugate_value(self, x: Tree) -> Scalar:
        return self.factor * self.g._conjugate_value(tree.scale(1 / self.factor, x))

    def _dual_norm(self, u: Tree) -> Scalar:
        return self.g._dual_norm(u) / self.factor

    def _pieces(self, x: Tree) -> Pieces | None:
        pieces = self.g._pieces(x)
        return pieces and pieces.scaled(self.factor)

    def _as_lasso(self, x: Tree) -> AsLasso | None:
        found = self.g._as_lasso(x)
        return found and found._replace(
            l1=tree.scale(self.factor, found.l1), l2=tree.scale(self.factor, found.l2)
        )

    def _as_groups(self, w: Array) -> Penalty | None:
        found: Any = self.g._as_groups(w)
        return found and found.replace(
            l1=tree.scale(self.factor, found.l1),
            group=found.group.replace(weight=self.factor * found.group.weight),
        )


class Weighted(Scaled):
    """A point on a path. At a factor of 0 a penalty vanishes, and a constraint stays."""

    def _rules(self) -> Iterator[Rule]:
        yield Rule("lambdas", "non-negative and finite", lambda v: (v >= 0) & (v < jnp.inf), (self.factor,))

    def _value(self, x: Tree) -> Scalar:
        value = self.g(x)
        return jnp.where(jnp.isinf(value), value, self.factor * jnp.where(jnp.isinf(value), 0, value))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        least = float(tree.coarsest(x).tiny) ** 0.5 if self._constrains else 0
        return self.g._prox_at(x, tree.scale(self.factor + jnp.where(self.factor == 0, least, 0), step))


class Merged(InPlace):
    """A sum that has an exact prox, `g`. It remembers its terms as they were `written`."""

    written: tuple[Penalty, ...]

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        return self.g._split(x)

    def _shares(self, x: Tree) -> tuple[Penalty, ...]:
        return tuple(g._split(x)[0] for g in self.written)

    def _value(self, x: Tree) -> Scalar:
        return self.g(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self.g._prox_at(x, step)

    def _conjugate_value(self, x: Tree) -> Scalar:
        return self.g._conjugate_value(x)

    def _dual_norm(self, u: Tree) -> Scalar:
        return self.g._dual_norm(u)

    def _pieces(self, x: Tree) -> Pieces | None:
        return self.g._pieces(x)

    def _as_lasso(self, x: Tree) -> AsLasso | None:
        return self.g._as_lasso(x)

    def _as_groups(self, w: Array) -> Penalty | None:
        return self.g._as_groups(w)


def is_zero(g: Penalty) -> bool:
    if isinstance(g, Separable):
        return all(map(is_zero, g._members))
    return is_zero(g.g) if isinstance(g, Scaled | Reparametrised) else isinstance(g, Zero)


def is_nonnegative(g: Penalty) -> bool:
    """Whether that is known from the kind of g."""
    if isinstance(g, Separable):
        return all(map(is_nonnegative, g._members))
    return (
        is_nonnegative(g.g)
        if isinstance(g, Scaled)
        else isinstance(g, Zero | Norm | Set | ElasticNet | SquaredL2)
    )


def scale(g: Any, factor: Scalar) -> Penalty:
    r"""A positive multiple of g.

    $$c \, g(x)$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(Scaled(as_penalty(g), scalar(factor, "factor")))


class Reparametrised(Derived):
    """g(T(x)), for a map T that keeps distances."""

    def _forward(self, x: Tree) -> Tree:
        raise NotImplementedError

    def _backward(self, z: Tree, x: Tree) -> Tree:
        raise NotImplementedError

    def _value(self, x: Tree) -> Scalar:
        z = self._forward(x)
        value = self.g(z)
        if not self.g._constrains:
            return value
        # Rounding in T can push a point of the boundary just outside.
        inside = self.g.prox(z, float(tree.coarsest(x).tiny) ** 0.5)
        rounded = jnp.isinf(value) & within_rounding((x, z), (x, inside))
        return jnp.where(rounded, self.g(inside), value)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self._backward(self.g._prox_at(self._forward(x), step), x)


class Shifted(Reparametrised, InPlace):
    center: Tree

    def _applied_to(self, term: Term, x: Tree) -> Term:
        if not term.role.linear:
            return term.after(self._forward)
        return term._replace(h=Shifted(term.h, term.K(tree.cast_like(spread(self.center, x, "center"), x))))

    def _forward(self, x: Tree) -> Tree:
        return tree.sub(x, spread(self.center, x, "center"))

    def _shares(self, x: Tree) -> tuple[Penalty, ...]:
        return tuple(self.replace(g=share) for share in self.g._shares(x))

    def _backward(self, z: Tree, x: Tree) -> Tree:
        return tree.add(z, 1, spread(self.center, x, "center"))

    def _pieces(self, x: Tree) -> Pieces | None:
        if (pieces := self.g._pieces(x)) is None:
            return None
        center = tree.cast_like(spread(self.center, x, "center"), x)
        rows = (p._replace(lower=p.lower + p.K(center), upper=p.upper + p.K(center)) for p in pieces.rows)
        return Pieces(tuple(rows), pieces.after(self._forward).quadratics)


def shift(g: Any, center: Tree) -> Penalty:
    r"""g about a centre.

    $$g(x - c)$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return Shifted(as_penalty(g), parameter(center, "center"))


class PlusLinear(InPlace):
    coefficients: Tree

    def _value(self, x: Tree) -> Scalar:
        return self.g(x) + tree.dot(spread(self.coefficients, x, "coefficients"), x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        tilt = tree.times(spread(step, x, "step"), spread(self.coefficients, x, "coefficients"))
        return self.g._prox_at(tree.sub(x, tilt), step)

    def _pieces(self, x: Tree) -> Pieces | None:
        return together(self.g._pieces(x), Pieces(quadratics=(self.replace(g=Zero())._value,)))


def add_linear(g: Any, coefficients: Tree) -> Penalty:
    r"""g with a linear term.

    $$g(x) + \langle c, x \rangle$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return PlusLinear(as_penalty(g), parameter(coefficients, "coefficients"))


class PlusQuadratic(InPlace):
    weight: Tree  # a scalar, unless g is entrywise
    center: Tree

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        return self.g(x) + SquaredL2(self.weight)(tree.sub(x, spread(self.center, x, "center")))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if is_scalar(step) and is_scalar(self.weight):
            pull = step * tree.like(self.weight, step)
        else:
            step = spread(step, x, "step")
            pull = tree.times(spread(self.weight, x, "weight"), step)
        shrink = jax.tree.map(lambda p: 1 / (1 + p), pull)
        pulled = tree.add(x, 1, tree.times(spread(pull, x, "step"), spread(self.center, x, "center")))
        return self.g._prox_at(tree.times(spread(shrink, x, "step"), pulled), tree.times(shrink, step))

    def _pieces(self, x: Tree) -> Pieces | None:
        return together(self.g._pieces(x), Pieces(quadratics=(self.replace(g=Zero())._value,)))


def add_quadratic(g: Any, weight: Scalar, center: Tree = 0.0) -> Penalty:
    r"""g with a pull towards a centre.

    $$g(x) + \frac{w}{2} \|x - c\|^2$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(PlusQuadratic(as_penalty(g), scalar(weight, "weight"), parameter(center, "center")))
