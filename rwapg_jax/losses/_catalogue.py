"""The losses on a linear model.

Each takes `A`, a dense or sparse matrix or a linear function; targets with a row a sample, and a column
a target if there are several; `sample_weight`; and `intercept`, which makes x the pair `(w, intercept)`.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import entr

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.struct import is_concrete
from .._jax.tree import Scalar
from ..prox._entrywise import huber_function
from ._linear import LinearLoss
from ._operators import on_device


class LeastSquares(LinearLoss):
    _target_name = "b"
    _quadratic = True

    def _terms(self, z: Array) -> Array:
        residual = z - self.target
        return jnp.real(jnp.conj(residual) * residual) / 2

    def _slopes(self, z: Array) -> Array:
        return z - self.target

    def _conjugate_terms(self, u: Array) -> Array:
        return jnp.real(jnp.conj(u) * (u / 2 + self.target))

    def _balance(self, u: Array) -> Array:
        total, mass = (jnp.sum(self._weigh(v), axis=0, keepdims=True) for v in (u, jnp.ones_like(u)))
        return u - tree.safe_divide(total, mass)


def least_squares(A: Any, b: Any, *, sample_weight: Any = None, intercept: bool = False) -> LinearLoss:
    """||Ax - b||^2 / 2, for real or complex data."""
    return LeastSquares._build(A, on_device(b, "b"), sample_weight, intercept)


class Huber(LinearLoss):
    delta: Scalar

    _target_name = "b"

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from checks.positive("delta", self.delta)

    def _terms(self, z: Array) -> Array:
        return huber_function(z - self.target, tree.like(self.delta, z))

    def _slopes(self, z: Array) -> Array:
        return jnp.clip(z - self.target, -tree.like(self.delta, z), tree.like(self.delta, z))

    def _conjugate_terms(self, u: Array) -> Array:
        return u * (u / 2 + self.target)


def huber(
    A: Any, b: Any, delta: Scalar = 1.0, *, sample_weight: Any = None, intercept: bool = False
) -> LinearLoss:
    """sum(h(Ax - b)), where h is r^2 / 2 up to |r| = delta, and delta (|r| - delta / 2) beyond."""
    return Huber._build(A, on_device(b, "b"), sample_weight, intercept, delta=checks.scalar(delta, "delta"))


class Binary(LinearLoss):
    """A loss on the margin. The labels stay as given, so that traced ones can be checked."""

    def _rules(self) -> Iterator[Rule]:
        def one_coding(y: Any) -> Any:
            return (y == 1) | (y == 0) | ((y == -1) & ~(y == 0).any())

        yield from super()._rules()
        yield Rule("the labels y", "all 0/1, all -1/+1 or booleans", one_coding, (self.target,))

    def _signs(self, z: Array) -> Array:
        return jnp.where(self.target > 0, 1, -1).astype(z.dtype)


def _labels(y: Any) -> Array:
    """Labels are exact in float32, and so never widen a float32 problem."""
    return jnp.asarray(checks.as_floats(y, "the labels y").astype(np.float32))


class Logistic(Binary):
    def _terms(self, z: Array) -> Array:
        return jax.nn.softplus(-self._signs(z) * z)

    def _slopes(self, z: Array) -> Array:
        return -self._signs(z) * jax.nn.sigmoid(-self._signs(z) * z)

    def _conjugate_terms(self, u: Array) -> Array:
        p = jnp.clip(-self._signs(u) * u, 0, 1)
        return -entr(p) - entr(1 - p)


def logistic(A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False) -> LinearLoss:
    """sum(log(1 + exp(-y Ax))). Labels are 0/1, -1/+1 or booleans."""
    return Logistic._build(A, _labels(y), sample_weight, intercept)


class SquaredHinge(Binary):
    def _terms(self, z: Array) -> Array:
        return jax.nn.relu(1 - self._signs(z) * z) ** 2

    def _slopes(self, z: Array) -> Array:
        return -2 * self._signs(z) * jax.nn.relu(1 - self._signs(z) * z)

    def _conjugate_terms(self, u: Array) -> Array:
        return self._signs(u) * u + u**2 / 4


def squared_hinge(A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False) -> LinearLoss:
    """sum(max(0, 1 - y Ax)^2). Labels are 0/1, -1/+1 or booleans."""
    return SquaredHinge._build(A, _labels(y), sample_weight, intercept)


class Poisson(LinearLoss):
    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("y", "non-negative", lambda y: ~(y < 0), (self.target,))

    def _terms(self, z: Array) -> Array:
        return jnp.exp(z) - self.target * z

    def _slopes(self, z: Array) -> Array:
        return jnp.exp(z) - self.target

    def _conjugate_terms(self, u: Array) -> Array:
        mean = jnp.maximum(u + self.target, 0)
        return -entr(mean) - mean


def poisson(A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False) -> LinearLoss:
    """sum(exp(Ax) - y Ax), for counts or rates y >= 0."""
    return Poisson._build(A, on_device(y, "y"), sample_weight, intercept)


class Multinomial(LinearLoss):
    """The target is one-hot. A label out of range leaves a row of zeros, which the rule catches."""

    _entrywise = False

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("the labels y", "classes", lambda y: y.sum(1) == 1, (self.target,))

    def _terms(self, z: Array) -> Array:
        return -jnp.sum(self.target * jax.nn.log_softmax(z, axis=1), axis=1)

    def _slopes(self, z: Array) -> Array:
        return jax.nn.softmax(z, axis=1) - self.target

    def _conjugate_terms(self, u: Array) -> Array:
        return -jnp.sum(entr(jnp.maximum(u + self.target, 0)), axis=1)

    def _balance(self, u: Array) -> Array:
        """Mix every row's probabilities with the one distribution that gives the classes their frequency."""
        p = u + self.target
        mass = jnp.sum(self._weigh(jnp.ones_like(p[:, 0])))
        mean, excess = (jnp.sum(self._weigh(v), axis=0, keepdims=True) / mass for v in (p, u))
        return u + jnp.max(tree.safe_divide(excess, mean)) * (mean - p) - excess


def multinomial(
    A: Any, y: Any, *, classes: int | None = None, sample_weight: Any = None, intercept: bool = False
) -> LinearLoss:
    """The cross-entropy of softmax(Ax), where x has a column for each class.

    Labels are 0, 1, ..., classes - 1. Give `classes` if they are traced.
    """
    concrete = is_concrete(y)
    labels = checks.as_floats(y, "y")
    if labels.ndim != 1:
        raise ValueError(f"y must be a vector of class labels; got shape {labels.shape}")
    if classes is None and not concrete:
        raise ValueError("give classes= when the labels y are traced")
    checks.enforce(
        iter([Rule("the labels y", "whole numbers from 0", lambda v: (v >= 0) & (v % 1 == 0), (labels,))])
    )
    number = checks.count(int(np.max(np.asarray(labels))) + 1 if classes is None else classes, "classes", 1)
    checks.enforce(iter([Rule("the labels y", f"below classes={number}", lambda v: v < number, (labels,))]))
    one_hot = (jnp.asarray(labels)[:, None] == jnp.arange(number)[None, :]).astype(jnp.float32)
    return Multinomial._build(A, one_hot, sample_weight, intercept)
