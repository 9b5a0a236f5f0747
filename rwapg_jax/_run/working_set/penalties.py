"""Sparse penalties in a form that can score the rows of w, and be cut down to some of them."""

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax.struct import static
from ..._jax.tree import Scalar, Tree
from ...losses._linear import LinearLoss
from ...prox._base import Penalty, Zero, spread
from ...prox._combine import Scaled, Separable
from ...prox._entrywise import L1, ElasticNet, Nonnegative, SquaredL2, dual_ratio
from ...prox._norms import L21, GroupL1, SparseGroupL1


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


def by_rows(g: Penalty | None, w: Array, factor: Scalar = 1.0) -> Lasso | Grouped | None:
    """g in one of the two forms, or `None` if it is not such a penalty."""

    def full(weight: Tree, name: str, shape: Array = w) -> Array:
        return spread(factor, shape, "factor") * spread(weight, shape, name)

    if isinstance(g, Scaled):
        return by_rows(g.g, w, factor * g.factor)
    if isinstance(g, L1):
        return Lasso(full(g.weight, "weight"), None, g.nonnegative)
    if isinstance(g, ElasticNet):
        return Lasso(full(g.l1, "l1"), full(g.l2, "l2"), g.nonnegative)
    if isinstance(g, Nonnegative):
        return Lasso(full(0.0, "weight"), None, nonnegative=True)
    if isinstance(g, SquaredL2 | Zero):
        return Lasso(
            full(0.0, "weight"), None if isinstance(g, Zero) else full(g.weight, "weight"), sparse=False
        )
    if isinstance(g, L21) and w.ndim == 2:
        g = GroupL1(spread(g.weight, w[:, 0], "weight"), jnp.arange(len(w), dtype=jnp.int32), len(w))
    if isinstance(g, GroupL1):
        g = SparseGroupL1(0.0, g)
    if isinstance(g, SparseGroupL1):
        labels, count = g.group._labels(w).reshape(w.shape), g.group.count
        weight = full(g.group.weight, "weight", jnp.zeros(count, w.dtype))
        return Grouped(full(g.l1, "l1"), GroupL1(weight, labels, count, g.group.nonnegative))
    return None
