"""Norms that tie entries together: L2, L-infinity, groups and the sorted L1 norm."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule, as_floats, checked, parameter, scalar
from .._jax.labels import in_order, labelled, row_labels
from .._jax.struct import is_concrete, static
from .._jax.tree import Scalar, Tree, like
from ._base import (
    Norm,
    Penalty,
    flat,
    flat_steps,
    is_scalar,
    length,
    magnitude,
    peak,
    shrink_factor,
    spread,
    weighted,
)
from ._chains import isotonic
from ._entrywise import L1, dual_ratio, nonnegative
from ._secular import shrink_groups
from ._sets import water_fill


class WeightedNorm(Norm):
    weight: Any

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)


class L2Norm(WeightedNorm):
    _takes_steps = True

    def _value(self, x: Tree) -> Scalar:
        return weighted(self.weight, length(x))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if is_scalar(step):
            return tree.scale(shrink_factor(length(x), step * like(self.weight, step)), x)
        v, restore = flat(x)
        return restore(shrink_groups(v, flat_steps(step, v) * like(self.weight, v), None, 1))

    def _dual_norm(self, u: Tree) -> Scalar:
        return dual_ratio(length(u), self.weight)


def l2_norm(weight: Scalar = 1.0) -> Penalty:
    r"""The Euclidean norm, over all leaves together.

    $$g(x) = w \|x\|_2$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(L2Norm(scalar(weight, "weight")))


class LinfNorm(WeightedNorm):
    def _value(self, x: Tree) -> Scalar:
        return weighted(self.weight, jnp.max(magnitude(flat(x)[0])))

    def _prox(self, x: Tree, step: Array) -> Tree:
        v, restore = flat(x)
        size, budget = magnitude(v), step * like(self.weight, v)
        vanishes = (jnp.sum(size) <= budget) & (budget > 0)
        _, level = water_fill(size, jnp.where(vanishes, 0, budget))
        capped = jnp.where((size >= level) & (size > 0), tree.safe_divide(v, size) * level, v)
        return restore(jnp.where(vanishes, 0, capped))

    def _dual_norm(self, u: Tree) -> Scalar:
        return dual_ratio(jnp.sum(magnitude(flat(u)[0])), self.weight)


def linf_norm(weight: Scalar = 1.0) -> Penalty:
    r"""The largest magnitude, over all leaves together.

    $$g(x) = w \max_i |x_i|$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(LinfNorm(scalar(weight, "weight")))


def _scaled_squares(v: Array) -> tuple[Array, Array]:
    """|v / unit|^2 and the unit, chosen so that sums of squares do not overflow."""
    unit = lax.stop_gradient(peak(v))
    unit = jnp.where((unit > 0) & (unit < np.inf), unit, 1)
    return jnp.real(jnp.conj(v / unit) * (v / unit)), unit


class GroupL1(WeightedNorm):
    groups: Tree  # labels 0, ..., count - 1
    count: int = static()
    nonnegative: bool = static(default=False)

    _takes_steps = True

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.nonnegative

    def _admitted(self, x: Tree) -> Tree:
        return nonnegative().prox(x) if self.nonnegative else x

    def _labels(self, x: Tree) -> Array:
        """The label of every entry. Labels of a lower rank than their leaf label its rows, if they fit those,
        and otherwise broadcast as usual."""

        def fit(labels: Array, leaf: Array) -> Array:
            missing = (None,) * (leaf.ndim - labels.ndim)
            by_rows = labels.shape == leaf.shape[: labels.ndim]
            return jnp.broadcast_to(labels[(..., *missing)] if by_rows else labels, leaf.shape).ravel()

        try:
            return jnp.concatenate(jax.tree.leaves(jax.tree.map(fit, self.groups, x)))
        except (ValueError, AttributeError):
            got = checks.shapes(self.groups)
            raise ValueError(f"groups has shape {got}, which does not fit x, {checks.shapes(x)}") from None

    def _sizes(self, x: Tree) -> Array:
        squares, unit = _scaled_squares(flat(x)[0])
        return unit * tree.safe_sqrt(jax.ops.segment_sum(squares, self._labels(x), self.count))

    def _value(self, x: Tree) -> Scalar:
        value = jnp.sum(weighted(self.weight, self._sizes(x)))
        return value + nonnegative()(x) if self.nonnegative else value

    def _prox(self, x: Tree, step: Tree) -> Tree:
        x = self._admitted(x)
        (v, restore), labels = flat(x), self._labels(x)
        weight = jnp.broadcast_to(like(self.weight, v), (self.count,))
        if is_scalar(step):
            return restore(v * shrink_factor(self._sizes(x), step * weight)[labels])
        return restore(shrink_groups(v, flat_steps(step, v) * weight[labels], labels, self.count))

    def _dual_norm(self, u: Tree) -> Scalar:
        return jnp.max(dual_ratio(self._sizes(self._admitted(u)), self.weight))

    def _as_groups(self, w: Array) -> Penalty | None:
        return SparseGroupL1(np.zeros(()), self)


def group_l1(weight: Any, groups: Tree, *, nonnegative: bool = False) -> Penalty:
    r"""The group lasso. With `nonnegative`, also x >= 0.

    $$g(x) = \sum_G w_G \|x_G\|_2$$

    Source: Yuan and Lin (2006).

    Args:
        weight: a scalar, or one weight a group, in increasing order of label.
        groups: an integer label for each entry of x, in any order; a group may span leaves. They may
            also label the rows of a leaf, or broadcast to it.
    """
    weight, of_weight = as_floats(weight, "weight"), row_labels(weight)
    xp: Any = np if is_concrete(groups) else jnp
    structure: Any
    leaves, structure = jax.tree.flatten(groups, is_leaf=checks.is_number_list)
    indices, leaves = list(map(row_labels, leaves)), [xp.asarray(leaf) for leaf in leaves]
    if not leaves or not all(xp.issubdtype(leaf.dtype, xp.integer) for leaf in leaves):
        raise TypeError(f"groups must hold integer labels; got {[str(leaf.dtype) for leaf in leaves]}")
    labels = xp.concatenate([leaf.ravel() for leaf in leaves])
    traced = {} if xp is np else {"size": labels.size}
    names, labels = xp.unique(labels, return_inverse=True, **traced)
    count = weight.size if traced and weight.ndim else names.size
    if weight.shape not in ((), (count,)):
        raise ValueError(f"weight must be a scalar or have one entry a group, ({count},); got {weight.shape}")
    parts = xp.split(labels.astype(np.int32), np.cumsum([leaf.size for leaf in leaves])[:-1])
    parts = (part.reshape(leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    groups = structure.unflatten(
        [labelled(*pair, broadcasts=False) for pair in zip(parts, indices, strict=True)]
    )
    weight = weight if traced else in_order(weight, of_weight, tuple(names.tolist()), "weight", "the groups")
    return checked(GroupL1(weight, groups, count, bool(nonnegative)))


class SparseGroupL1(Penalty):
    l1: Tree
    group: GroupL1

    _takes_steps = True

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.group.nonnegative

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("l1", self.l1)

    def _value(self, x: Tree) -> Scalar:
        return L1(self.l1)(x) + self.group(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self.group._prox(L1(self.l1)._prox(x, step), step)

    def _as_groups(self, w: Array) -> Penalty | None:
        return self


def sparse_group_l1(l1: Tree, weight: Any, groups: Tree) -> Penalty:
    r"""The sparse-group lasso: `l1(l1)` plus `group_l1(weight, groups)`.

    $$g(x) = \lambda_1 \|x\|_1 + \sum_G w_G \|x_G\|_2$$

    Source: Simon, Friedman, Hastie and Tibshirani (2013).
    """
    group = group_l1(weight, groups)
    assert isinstance(group, GroupL1)
    return checked(SparseGroupL1(parameter(l1, "l1"), group))


class L21(WeightedNorm):
    _takes_steps = True

    def _rows(self, x: Tree) -> tuple[Tree, Tree]:
        """The norm and the weight of every row."""

        def sizes(v: Array) -> Array:
            if v.ndim < 2:
                raise ValueError(f"l21 needs matrices in x; got a leaf of shape {v.shape}")
            squares, unit = _scaled_squares(v)
            return unit * tree.safe_sqrt(jnp.sum(squares, axis=tuple(range(1, v.ndim))))

        norms = jax.tree.map(sizes, x)
        return norms, spread(self.weight, norms, "weight")

    def _value(self, x: Tree) -> Scalar:
        return tree.total(jax.tree.map(lambda size, w: weighted(w, size), *self._rows(x)))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        def prox_each(v: Array, t: Array, w: Array) -> Array:
            rows = lax.broadcasted_iota(np.int32, v.shape, 0).ravel()
            return shrink_groups(v.ravel(), t.ravel() * w[rows], rows, len(v)).reshape(v.shape)

        def prox(v: Array, size: Array, w: Array) -> Array:
            return v * jnp.expand_dims(shrink_factor(size, like(step, v) * w), tuple(range(1, v.ndim)))

        sizes, weights = self._rows(x)
        return (
            jax.tree.map(prox, x, sizes, weights)
            if is_scalar(step)
            else jax.tree.map(prox_each, x, step, weights)
        )

    def _dual_norm(self, u: Tree) -> Scalar:
        return peak(jax.tree.map(dual_ratio, *self._rows(u)))

    def _as_groups(self, w: Array) -> Penalty | None:
        if w.ndim != 2:
            return None
        rows = jnp.arange(len(w), dtype=np.int32)
        return GroupL1(spread(self.weight, w[:, 0], "weight"), rows, len(w))._as_groups(w)


def l21(weight: Tree = 1.0) -> Penalty:
    r"""The multi-task lasso, over the rows of a matrix.

    $$g(X) = \sum_i w_i \|X_{i,:}\|_2$$

    Source: Obozinski, Taskar and Jordan (2010).
    """
    return checked(L21(parameter(weight, "weight")))


class Slope(Norm):
    weights: Array

    def _rules(self) -> Iterator[Rule]:
        yield from checks.nonnegative("weights", self.weights)
        pairs = self.weights[:-1], self.weights[1:]
        yield Rule("weights", "non-increasing", lambda a, b: a >= b, pairs)

    def _sorted(self, v: Array) -> tuple[Array, Array]:
        if v.shape != self.weights.shape:
            raise ValueError(f"weights has shape {self.weights.shape}, but x has {v.size} entries")
        size = jnp.where(v >= 0, v, -v) if not jnp.iscomplexobj(v) else magnitude(v)
        order = jnp.argsort(-size)
        return size[order], order

    def _value(self, x: Tree) -> Scalar:
        return jnp.sum(self.weights * magnitude(self._sorted(flat(x)[0])[0]))

    def _prox(self, x: Tree, step: Array) -> Tree:
        v, restore = flat(x)
        size, order = self._sorted(v)
        shrunk = -isotonic(step * like(self.weights, v) - size)
        size = jnp.zeros_like(size).at[order].set(jnp.where(shrunk < 0, 0, shrunk), unique_indices=True)
        return restore(tree.safe_divide(v, magnitude(v), 1) * size)

    def _dual_norm(self, u: Tree) -> Scalar:
        return jnp.max(dual_ratio(jnp.cumsum(self._sorted(flat(u)[0])[0]), jnp.cumsum(self.weights)))


def slope(weights: Any) -> Penalty:
    r"""The sorted L1 norm. Magnitudes run from the largest down, and the weights must not increase.

    $$g(x) = \sum_i w_i |x|_{(i)}$$

    Source: Bogdan, van den Berg, Sabatti, Su and Candès (2015).
    """
    weights = as_floats(weights, "weights")
    if weights.ndim != 1:
        raise ValueError(f"weights must be a vector; got shape {weights.shape}")
    return checked(Slope(weights))
