"""Sparse penalties in a form that can score the rows of w, and be cut down to some of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...._jax.struct import static
from ...._jax.tree import Scalar, Tree
from ....losses._linear import LinearLoss
from ....prox._base import Penalty, Zero, spread
from ....prox._combine import Separable
from ....prox._entrywise import L1, ElasticNet, dual_ratio
from ....prox._norms import GroupL1, SparseGroupL1


def with_intercept(g: Penalty, loss: LinearLoss) -> Penalty:
    return Separable((g, Zero())) if loss.intercept else g


def _row_max(values: Array) -> Array:
    return jnp.max(values, axis=tuple(range(1, values.ndim)))


class Lasso(Penalty):
    """The lasso or the elastic net, with a weight for every entry."""

    l1: Array
    l2: Array | None
    nonnegative: bool = static(default=False)
    sparse: bool = static(default=True)  # whether to expect zeros

    _takes_steps = True

    @property
    def _plain(self) -> Penalty:
        return (
            L1(self.l1, self.nonnegative)
            if self.l2 is None
            else ElasticNet(self.l1, self.l2, self.nonnegative)
        )

    def _value(self, x: Tree) -> Scalar:
        return self._plain._value(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self._plain._prox(x, step)

    def violations(self, grad: Array, metric: Array) -> Array:
        """Positive for the rows that should not be zero, and larger the more F would gain by them."""
        return _row_max(((-grad if self.nonnegative else jnp.abs(grad)) - self.l1) * jax.lax.rsqrt(metric))

    def times(self, factor: Array) -> "Lasso":
        return jax.tree.map(lambda weights: factor.astype(weights.dtype) * weights, self)

    def take(self, index: Array) -> "Lasso":
        return jax.tree.map(lambda weights: weights[index], self)


class Grouped(SparseGroupL1):
    """The group or sparse-group lasso, with a label and an L1 weight for every entry."""

    sparse = True

    def violations(self, grad: Array, metric: Array) -> Array:
        sizes = self.group._sizes(self.group._admitted(L1(self.l1).prox(-grad)))
        return _row_max(dual_ratio(sizes, self.group.weight)[self.group.groups]) - 1

    def take(self, index: Array) -> "Grouped":
        labels = self.group.groups[index]
        names, labels = jnp.unique(labels, size=min(labels.size, self.group.count), return_inverse=True)
        return Grouped(
            self.l1[index],
            GroupL1(
                self.group.weight[names],
                labels.reshape(self.l1[index].shape),
                names.size,
                self.group.nonnegative,
            ),
        )


class Embedded(Penalty):
    """Any entrywise penalty on some rows of w, with the others at 0."""

    g: Penalty
    whole: Array  # zeros like w
    index: Array | None = None

    sparse = _takes_steps = _entrywise = True

    def _placed(self, x: Array, otherwise: float) -> Array:
        return (
            x
            if self.index is None
            else (self.whole + otherwise).astype(x.dtype).at[self.index].set(x, mode="drop")
        )

    def _value(self, x: Tree) -> Scalar:
        return self.g(self._placed(x, 0))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        assert self.index is not None
        steps = self._placed(spread(step, x, "step"), 1)
        return jnp.take(self.g._prox_at(self._placed(x, 0), steps), self.index, axis=0, fill_value=0)

    def violations(self, grad: Array, metric: Array) -> Array:
        """A row that stays at 0 is ranked by its gradient, below all that would move."""
        moves, slope = (
            jnp.abs(self.g._prox_at(-grad / metric, 1 / metric)),
            jnp.abs(grad) * jax.lax.rsqrt(metric),
        )
        return _row_max(jnp.where(moves > 0, moves * jnp.sqrt(metric), slope / jnp.max(slope) - 1))

    def take(self, index: Array) -> "Embedded":
        return self.replace(index=index)


Screenable = Lasso | Grouped | Embedded


def screenable(g: Penalty | None, w: Array) -> Screenable | None:
    """g in the best form that it says it has, if any."""
    if g is None:
        return None
    if (lasso := g._as_lasso(w)) is not None:
        return Lasso(
            lasso.l1, lasso.l2 if lasso.has_l2 else None, lasso.has_bound, lasso.has_l1 or lasso.has_bound
        )
    groups: Any = g._as_groups(w)
    if groups is not None:
        labels, count = groups.group._labels(w).reshape(w.shape), groups.group.count
        weight = spread(groups.group.weight, jnp.zeros(count, w.dtype), "weight")
        return Grouped(spread(groups.l1, w, "l1"), GroupL1(weight, labels, count, groups.group.nonnegative))
    return Embedded(g, jnp.zeros_like(w)) if g._entrywise and g._makes_zeros and g.convex else None
