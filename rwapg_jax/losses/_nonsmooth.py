"""Losses with kinks. The solver treats one as a term h(Ax)."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Rule, on_device
from .._jax.matrices import Matrix
from .._jax.tree import Scalar, Tree, like
from ..prox._base import OF_LOSS, Penalty, Role, Term, length
from ..prox._combine import Shifted
from ..prox._entrywise import Entrywise
from ..prox._norms import L2Norm
from ..prox._pieces import Pieces, entries, rows_of
from ._catalogue import Classifier
from ._linear import LinearLoss, by_rows, with_rows_checked
from ._smooth import Point


class Kinked(Entrywise):
    """A line of slope `left` up to `kink`, and one of slope `right` beyond it, in each entry."""

    kink: Array
    left: Array
    right: Array

    def _value(self, z: Array) -> Scalar:
        excess = z - self.kink
        return jnp.sum(jnp.maximum(self.left * excess, self.right * excess))

    def _prox(self, z: Array, step: Array) -> Array:
        below, above = z - step * self.left, z - step * self.right
        free = (self.left == self.right) | (below < self.kink)
        return jnp.where(free, below, jnp.where(above > self.kink, above, self.kink))

    def _pieces(self, x: Tree) -> Pieces:
        kink, below, above = (
            jnp.broadcast_to(v, x.shape).ravel() for v in (self.kink, -self.left, self.right)
        )
        return rows_of(
            entries,
            x,
            jnp.where(below > 0, kink, -jnp.inf),
            jnp.where(above > 0, kink, jnp.inf),
            below,
            above,
        )


class Nonsmooth(LinearLoss):
    """A subclass gives the loss as a `penalty` on the `rows`."""

    smooth = False
    nonnegative = True

    factorised = True

    def rows(self, image: Array) -> Array:
        return image

    def penalty(self) -> Penalty:
        raise NotImplementedError

    def _weights(self) -> Array:
        return self.weigh(jnp.ones(self.target.shape, jnp.result_type(self.A.dtype, self.target)))

    def _less_offset(self, target: Array) -> Array:
        """A sample of weight 0 is left out, even if its target is not finite."""
        target = target if self.offset is None else target - by_rows(self.offset, target)
        return (
            target if self.weight is None else jnp.where(self._weights() == 0, jnp.nan_to_num(target), target)
        )

    def term(self) -> Term:
        role = Role(OF_LOSS, matrix_free=not isinstance(self.A, Matrix), fills=self.A.fills)
        return Term(self.penalty(), lambda x: self.rows(self.image(x)), role)

    def value(self, point: Point) -> Array:
        return self.penalty()(self.rows(point.image))

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        """With a subgradient."""
        value, slopes = jax.value_and_grad(lambda image: self.value(Point(None, image)))(point.image)
        return value, self.pull_back(jnp.conj(slopes), point.x)


class Quantile(Nonsmooth):
    level: Scalar

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("level", "between 0 and 1", lambda q: (q > 0) & (q < 1), (self.level,))

    def penalty(self) -> Penalty:
        weights = self._weights()
        level = like(self.level, weights)
        return Kinked(self._less_offset(self.target), -level * weights, (1 - level) * weights)


@with_rows_checked
def quantile(
    A: Any,
    y: Any,
    level: Scalar = 0.5,
    *,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""Quantile regression at the level q, with r = y - z.

    $$\sum_i \max(q r_i, (q - 1) r_i)$$

    Source: Koenker and Bassett (1978).

    At the default level it is half the sum of absolute deviations.
    """
    return Quantile.build(
        A, on_device(y, "y"), sample_weight, offset, intercept, level=checks.scalar(level, "level")
    )


class Hinge(Nonsmooth, Classifier):
    def penalty(self) -> Penalty:
        weights = self._weights()
        signs = self.signs(weights)
        return Kinked(self._less_offset(signs), -weights * (signs > 0), weights * (signs < 0))


@with_rows_checked
def hinge(
    A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False, offset: Any = None
) -> LinearLoss:
    r"""The hinge loss: with `squared_l2`, the support vector machine.

    $$\sum_i \max(0, 1 - y_i z_i)$$

    Source: Cortes and Vapnik (1995).

    Labels are 0/1, -1/+1, booleans, or two words or categories.
    """
    return Hinge.from_labels(A, y, sample_weight, offset, intercept)


class ResidualNorm(Nonsmooth):
    target_name = "b"

    def rows(self, image: Array) -> Array:
        return image if self.weight is None else by_rows(tree.safe_sqrt(self.weight), image) * image

    def penalty(self) -> Penalty:
        return Shifted(L2Norm(1.0), self.rows(self._less_offset(self.target)))

    def value(self, point: Point) -> Array:
        return length(self.rows(point.image - self._less_offset(self.target)))


@with_rows_checked
def residual_norm(
    A: Any, b: Any, *, sample_weight: Any = None, intercept: bool = False, offset: Any = None
) -> LinearLoss:
    r"""The length of the residual: with `l1`, the square-root LASSO.

    $$\|z - b\|_2$$

    Source: Belloni, Chernozhukov and Wang (2011).

    A sample's weight multiplies its square.
    """
    return ResidualNorm.build(A, on_device(b, "b"), sample_weight, offset, intercept)
