"""The losses on a linear model, z = Ax + intercept + offset.

Each takes `A`, a dense or sparse matrix or a linear function; targets with a row a sample, and a column
a target if there are several; `sample_weight`; `offset`, a known part of z such as the log of an exposure;
and `intercept`, which makes x the pair `(w, intercept)`.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Rule, on_device
from .._jax.struct import is_concrete
from .._jax.tables import encode_labels
from .._jax.tree import Scalar, like
from ..prox._entrywise import huber_function
from ._custom import PhotonCounts, photon_term
from ._linear import SATURATION, LinearLoss, with_rows_checked


def _xlogx(p: Array) -> Array:
    return p * jnp.log(jnp.where(p > 0, p, 1))


class LeastSquares(LinearLoss):
    target_name = "b"
    quadratic = nonnegative = True

    def terms(self, z: Array) -> Array:
        residual = z - self.target
        return jnp.real(jnp.conj(residual) * residual) / 2

    def slopes(self, z: Array) -> Array:
        return z - self.target

    def conjugate_terms(self, u: Array) -> Array:
        return jnp.real(jnp.conj(u) * (u / 2 + self.target))

    def balance(self, u: Array) -> Array:
        total, mass = (jnp.sum(self.weigh(v), axis=0, keepdims=True) for v in (u, jnp.ones_like(u)))
        return u - tree.safe_divide(total, mass)


@with_rows_checked
def least_squares(
    A: Any, b: Any, *, sample_weight: Any = None, intercept: bool = False, offset: Any = None
) -> LinearLoss:
    r"""Least squares, for real or complex data.

    $$\frac12 \|z - b\|^2$$
    """
    return LeastSquares.build(A, on_device(b, "b"), sample_weight, offset, intercept)


class Huber(LinearLoss):
    delta: Scalar

    target_name = "b"
    nonnegative = True

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from checks.positive("delta", self.delta)

    def terms(self, z: Array) -> Array:
        return huber_function(z - self.target, like(self.delta, z))

    def slopes(self, z: Array) -> Array:
        return jnp.clip(z - self.target, -like(self.delta, z), like(self.delta, z))

    def conjugate_terms(self, u: Array) -> Array:
        return u * (u / 2 + self.target)


@with_rows_checked
def huber(
    A: Any,
    b: Any,
    delta: Scalar = 1.0,
    *,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""Huber's loss: a square near 0, and a line beyond `delta`.

    $$\sum_i m_i (|z_i - b_i| - m_i / 2), \quad m_i = \min(|z_i - b_i|, \delta)$$

    Source: Huber (1964).
    """
    return Huber.build(
        A, on_device(b, "b"), sample_weight, offset, intercept, delta=checks.scalar(delta, "delta")
    )


def _coded(y: Any, fits: Any) -> tuple[Any, tuple[Any, ...] | None]:
    """The labels as numbers, and the classes if they were coded. Categories that `fits` accepts as numbers
    keep their meaning as numbers."""
    coded = encode_labels(y, "the labels y")
    if coded is None or all(isinstance(name, int | float) and fits(name) for name in coded[1]):
        return checks.as_floats(y if coded is None else np.array(coded[1])[coded[0]], "the labels y"), None
    return coded[0].astype(float), coded[1]


class Binary(LinearLoss):
    """A loss on the margin. The labels stay as given, so that traced ones can be checked."""

    measured_target = False

    @classmethod
    def from_labels(cls, A: Any, y: Any, sample_weight: Any, offset: Any, intercept: bool) -> LinearLoss:
        y, classes = _coded(y, lambda name: name in (-1, 0, 1))
        if classes is not None and len(classes) != 2:
            raise ValueError(
                f"the labels y must hold numbers, or two classes; got the classes {classes!r:.80}"
            )
        return cls.build(A, on_device(y, "the labels y"), sample_weight, offset, intercept, classes)

    def signs(self, z: Array) -> Array:
        return jnp.where(self.target > 0.5, 1, -1).astype(z.dtype)


def _is_signed(y: Any) -> Any:
    return (y == -1) & ~((y >= 0) & (y < 1)).any()


class Logistic(Binary):
    """A proportion counts as its nearer label, plus a linear term for the share of the other."""

    saturates = True

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        demand = "proportions from 0 to 1, or all -1/+1"
        yield Rule("the labels y", demand, lambda y: ((y >= 0) & (y <= 1)) | _is_signed(y), (self.target,))

    def minority(self, z: Array) -> Array:
        y = like(self.target, z)
        return jnp.where(y > 0.5, 1 - y, jnp.where(y < 0, 0, y))

    def terms(self, z: Array) -> Array:
        margin = self.signs(z) * z
        return jax.nn.softplus(-margin) + self.minority(z) * jnp.nan_to_num(margin)

    def slopes(self, z: Array) -> Array:
        return self.signs(z) * (self.minority(z) - jax.nn.sigmoid(-self.signs(z) * z))

    def conjugate_terms(self, u: Array) -> Array:
        p = jnp.clip(self.minority(u) - self.signs(u) * u, 0, 1)
        return _xlogx(p) + _xlogx(1 - p)

    def margins(self, dz: Array) -> Array:
        return self.signs(dz) * dz

    def saturated(self, z: Array) -> Array:
        return (self.minority(z) == 0) & (self.margins(z) > SATURATION)


@with_rows_checked
def logistic(
    A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False, offset: Any = None
) -> LinearLoss:
    r"""The logistic loss, for labels or proportions y from 0 to 1.

    $$\sum_i \log(1 + e^{z_i}) - y_i z_i$$

    Labels may also be -1/+1, booleans, or two words or categories, of which `loss.classes[1]` counts as 1.
    """
    return Logistic.from_labels(A, y, sample_weight, offset, intercept)


class Classifier(Binary):
    """It takes labels alone, and no proportions."""

    nonnegative = True

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        demand = "all 0/1, all -1/+1 or booleans"
        yield Rule("the labels y", demand, lambda y: (y == 1) | (y == 0) | _is_signed(y), (self.target,))


class SquaredHinge(Classifier):
    def terms(self, z: Array) -> Array:
        return jax.nn.relu(1 - self.signs(z) * z) ** 2

    def slopes(self, z: Array) -> Array:
        return -2 * self.signs(z) * jax.nn.relu(1 - self.signs(z) * z)

    def conjugate_terms(self, u: Array) -> Array:
        return self.signs(u) * u + u**2 / 4


@with_rows_checked
def squared_hinge(
    A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False, offset: Any = None
) -> LinearLoss:
    r"""The squared hinge. Labels are 0/1, -1/+1, booleans, or two words or categories.

    $$\sum_i \max(0, 1 - y_i z_i)^2$$
    """
    return SquaredHinge.from_labels(A, y, sample_weight, offset, intercept)


class Poisson(LinearLoss):
    link = "log"
    saturates = True

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("y", "non-negative", lambda y: ~(y < 0), (self.target,))

    def terms(self, z: Array) -> Array:
        unexposed = (z == -np.inf) & (self.target == 0)
        return jnp.exp(z) - self.target * jnp.where(unexposed, 0, z)

    def slopes(self, z: Array) -> Array:
        return jnp.exp(z) - self.target

    def conjugate_terms(self, u: Array) -> Array:
        mean = jnp.maximum(u + self.target, 0)
        return _xlogx(mean) - mean

    def margins(self, dz: Array) -> Array:
        return -dz

    def saturated(self, z: Array) -> Array:
        return (self.target == 0) & (self.margins(z) > SATURATION)


@with_rows_checked
def poisson(
    A: Any,
    y: Any,
    link: str = "log",
    *,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""The Poisson loss, for counts or rates y >= 0. For counts with an exposure, `offset` is its log.

    $$\sum_i e^{z_i} - y_i z_i$$

    Args:
        link: with `"identity"`, z is the mean itself, as for photon counts, and the term is z - y log z.
            `offset` is then the background, and the start must give z > 0.
    """
    if link not in ("log", "identity"):
        raise ValueError(f'link must be "log" or "identity"; got {link!r}')
    if link == "identity":
        return PhotonCounts.of(photon_term, A, y, sample_weight, offset, intercept)
    return Poisson.build(A, on_device(y, "y"), sample_weight, offset, intercept)


class Multinomial(LinearLoss):
    """The target is one-hot. A label out of range leaves a row of zeros, which the rule catches."""

    measured_target = False
    saturates = True

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("the labels y", "classes", lambda y: y.sum(1) == 1, (self.target,))

    def terms(self, z: Array) -> Array:
        """Both this and the slope come from the other classes alone, since 1 - p would lose its digits."""
        others = jax.nn.logsumexp(z, axis=1, where=self.target == 0)
        return jax.nn.softplus(others - jnp.sum(self.target * z, axis=1))

    def slopes(self, z: Array) -> Array:
        others = jax.nn.softmax(z, axis=1) * (1 - self.target)
        return others - self.target * jnp.sum(others, axis=1, keepdims=True)

    def curvatures(self, z: Array) -> Array:
        p = jax.nn.softmax(z, axis=1)
        return p * (1 - p)

    def conjugate_terms(self, u: Array) -> Array:
        return jnp.sum(_xlogx(jnp.maximum(u + self.target, 0)), axis=1)

    def margins(self, dz: Array) -> Array:
        return jnp.sum(self.target * dz, axis=1, keepdims=True) - dz

    def saturated(self, z: Array) -> Array:
        return self.margins(z) > SATURATION

    def why_no_minimiser(self) -> str:
        if not is_concrete((self.target, self.weight)):
            return ""
        weight = 1 if self.weight is None else np.asarray(self.weight).reshape(len(self.target), -1)
        absent = np.flatnonzero(np.sum(weight * np.asarray(self.target), axis=0) == 0).tolist()
        names = absent if self.labels is None else [self.labels[k] for k in absent]
        return (
            f"No minimiser exists: class {', '.join(map(repr, names))} has no sample, so its probability "
            "falls to 0 without end. "
            "Number the classes from 0 with none left out, or drop unused categories."
        ) * bool(absent)

    def balance(self, u: Array) -> Array:
        """Mix every row's probabilities with the one distribution that gives the classes their frequency."""
        p = u + self.target
        mass = jnp.sum(self.weigh(jnp.ones_like(p[:, 0])))
        mean, excess = (jnp.sum(self.weigh(v), axis=0, keepdims=True) / mass for v in (p, u))
        return u + jnp.max(tree.safe_divide(excess, mean)) * (mean - p) - excess


@with_rows_checked
def multinomial(
    A: Any,
    y: Any,
    *,
    classes: int | None = None,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""The cross-entropy of softmax(z), where x has a column for each class.

    $$\sum_i \log \sum_c e^{z_{ic}} - z_{i, y_i}$$

    Labels are 0, 1, ..., classes - 1, with `classes` given if they are traced. Or they are words or a
    categorical, and `loss.classes` names the columns.
    """
    concrete = is_concrete(y)
    labels, names = _coded(y, lambda name: name >= 0 and name % 1 == 0)
    if labels.ndim != 1:
        raise ValueError(f"y must be a vector of class labels; got shape {labels.shape}")
    if classes is None and not concrete:
        raise ValueError("give classes= when the labels y are traced")
    checks.enforce(
        iter([Rule("the labels y", "whole numbers from 0", lambda v: (v >= 0) & (v % 1 == 0), (labels,))])
    )
    if classes is None:
        classes = int(np.max(np.asarray(labels))) + 1 if names is None else len(names)
    number = checks.count(classes, "classes", 1)
    checks.enforce(iter([Rule("the labels y", f"below classes={number}", lambda v: v < number, (labels,))]))
    one_hot = jnp.asarray((labels[:, None] == np.arange(number)[None, :]).astype(np.float32))
    return Multinomial.build(A, one_hot, sample_weight, offset, intercept, names)
