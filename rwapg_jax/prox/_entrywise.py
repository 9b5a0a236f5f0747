"""Convex penalties and sets that act on each entry alone. Their parameters may differ by entry."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Rule, checked, parameter
from .._jax.struct import static
from .._jax.tree import Scalar, Tree
from ._base import (
    AsLasso,
    Norm,
    Penalty,
    Set,
    each,
    entrywise,
    indicator,
    magnitude,
    peak,
    real_only,
    soft_threshold,
    spread,
    weighted,
)
from ._pieces import Pieces, entries, rows_of, together


def _square(v: Array) -> Array:
    return jnp.real(jnp.conj(v) * v)


def dual_ratio(size: Array, weight: Scalar) -> Array:
    """size / weight, with 0 / 0 = 0."""
    return tree.safe_divide(size, weight, jnp.where(size == 0, 0, jnp.inf))


class Entrywise(Penalty):
    """A sum of functions of one entry each."""

    _takes_steps = _entrywise = True


class L1(Entrywise, Norm):
    weight: Tree
    nonnegative: bool = static(default=False)

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.nonnegative

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        value = tree.total(entrywise(lambda v, w: weighted(w, magnitude(v)), x, weight=self.weight))
        return value + nonnegative()(x) if self.nonnegative else value

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if self.nonnegative:
            real_only(x, "a non-negative l1")
            return entrywise(lambda v, t, w: jax.nn.relu(v - t * w), x, step=step, weight=self.weight)
        return entrywise(lambda v, t, w: soft_threshold(v, t * w), x, step=step, weight=self.weight)

    def _conjugate_prox(self, x: Tree, step: Tree) -> Tree:
        """A clip, which unlike Moreau's identity rounds nothing."""
        if self.nonnegative or any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
            return super()._conjugate_prox(x, step)
        return entrywise(lambda v, w: clip(v, -w, w), x, weight=self.weight)

    def _dual_norm(self, u: Tree) -> Scalar:
        size = jax.nn.relu if self.nonnegative else magnitude
        return peak(entrywise(lambda v, w: dual_ratio(size(v), w), u, weight=self.weight))

    def _pieces(self, x: Tree) -> Pieces:
        weight = each(self.weight, x, "weight")
        return rows_of(entries, x, 0, 0, np.inf if self.nonnegative else weight, weight)

    def _as_lasso(self, x: Tree) -> AsLasso:
        return AsLasso.of(x, self.weight, nonnegative=self.nonnegative)


def l1(weight: Tree = 1.0, *, nonnegative: bool = False) -> Penalty:
    r"""The L1 norm, for real or complex x. With `nonnegative`, also x >= 0.

    $$g(x) = \sum_i w_i |x_i|$$

    Source: Tibshirani (1996).

    >>> l1(1.0).prox(jnp.array([3.0, -0.5]), 1.0).tolist()
    [2.0, 0.0]
    """
    return checked(L1(parameter(weight, "weight"), nonnegative))


class ElasticNet(Entrywise):
    l1: Tree
    l2: Tree
    nonnegative: bool = static(default=False)

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.nonnegative

    def _rules(self) -> Iterator[Rule]:
        yield from checks.nonnegative("l1", self.l1)
        yield from checks.nonnegative("l2", self.l2)

    def _value(self, x: Tree) -> Scalar:
        lasso = L1(spread(self.l1, x, "l1"), self.nonnegative)
        return lasso._value(x) + SquaredL2(spread(self.l2, x, "l2"))._value(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        sparse = L1(spread(self.l1, x, "l1"), self.nonnegative)._prox(x, step)
        return SquaredL2(spread(self.l2, x, "l2"))._prox(sparse, step)

    def _conjugate_value(self, x: Tree) -> Scalar:
        def value(v: Array, a: Array, b: Array) -> Array:
            v = jax.nn.relu(v) if self.nonnegative else v
            inside = magnitude(v) <= a * (1 + 256 * jnp.finfo(v.dtype).eps)
            return tree.safe_divide(_square(soft_threshold(v, a)), 2 * b, indicator(inside))

        return tree.total(entrywise(value, x, l1=self.l1, l2=self.l2))

    def _dual_norm(self, u: Tree) -> Scalar:
        return L1(self.l1, self.nonnegative)._dual_norm(u)

    def _pieces(self, x: Tree) -> Pieces | None:
        return together(L1(self.l1, self.nonnegative)._pieces(x), SquaredL2(self.l2)._pieces(x))

    def _as_lasso(self, x: Tree) -> AsLasso:
        return AsLasso.of(x, self.l1, self.l2, self.nonnegative)


def elastic_net(l1: Tree, l2: Tree, *, nonnegative: bool = False) -> Penalty:
    r"""The elastic net. With `nonnegative`, also x >= 0.

    $$g(x) = \sum_i \lambda_1 |x_i| + \frac{\lambda_2}{2} |x_i|^2$$

    Source: Zou and Hastie (2005).
    """
    return checked(ElasticNet(parameter(l1, "l1"), parameter(l2, "l2"), bool(nonnegative)))


class SquaredL2(Entrywise):
    weight: Tree

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        return tree.total(entrywise(lambda v, w: weighted(w, _square(v)) / 2, x, weight=self.weight))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return entrywise(lambda v, t, w: v / (1 + t * w), x, step=step, weight=self.weight)

    def _conjugate_value(self, x: Tree) -> Scalar:
        return ElasticNet(0.0, self.weight)._conjugate_value(x)

    def _pieces(self, x: Tree) -> Pieces:
        return Pieces(quadratics=(self._value,))

    def _as_lasso(self, x: Tree) -> AsLasso:
        return AsLasso.of(x, l2=self.weight)


def squared_l2(weight: Tree = 1.0) -> Penalty:
    r"""The ridge penalty.

    $$g(x) = \frac12 \sum_i w_i |x_i|^2$$

    Source: Hoerl and Kennard (1970).
    """
    return checked(SquaredL2(parameter(weight, "weight")))


def huber_function(v: Array, delta: Scalar) -> Array:
    inside = jnp.abs(v) <= delta
    edge = jnp.where(inside, 0, delta)
    return jnp.where(inside, _square(v) / 2, edge * (magnitude(v) - edge / 2))


class Huber(Entrywise):
    weight: Tree
    delta: Tree

    def _rules(self) -> Iterator[Rule]:
        yield from checks.nonnegative("weight", self.weight)
        yield from checks.positive("delta", self.delta)

    def _value(self, x: Tree) -> Scalar:
        parts = entrywise(lambda v, w, d: w * huber_function(v, d), x, weight=self.weight, delta=self.delta)
        return tree.total(parts)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        def prox(v: Array, t: Array, w: Array, delta: Array) -> Array:
            t = t * w
            return jnp.where(jnp.abs(v) <= delta * (1 + t), v / (1 + t), soft_threshold(v, t * delta))

        return entrywise(prox, x, step=step, weight=self.weight, delta=self.delta)


def huber(weight: Tree = 1.0, delta: Tree = 1.0) -> Penalty:
    r"""Huber's function: a square near 0, and a line beyond `delta`.

    $$g(x) = \sum_i w_i m_i (|x_i| - m_i / 2), \quad m_i = \min(|x_i|, \delta)$$

    Source: Huber (1964).
    """
    return checked(Huber(parameter(weight, "weight"), parameter(delta, "delta")))


class Hinge(Entrywise):
    weight: Tree

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        return tree.total(entrywise(lambda v, w: weighted(w, jax.nn.relu(1 - v)), x, weight=self.weight))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        def prox(v: Array, t: Array, w: Array) -> Array:
            raised = v + t * w
            return jnp.where(v >= 1, v, jnp.where(raised < 1, raised, 1))

        real_only(x, "hinge")
        return entrywise(prox, x, step=step, weight=self.weight)

    def _pieces(self, x: Tree) -> Pieces:
        return rows_of(entries, x, 1, np.inf, each(self.weight, x, "weight"), 0)


def hinge(weight: Tree = 1.0) -> Penalty:
    r"""The hinge.

    $$g(x) = \sum_i w_i \max(0, 1 - x_i)$$

    Source: Cortes and Vapnik (1995).
    """
    return checked(Hinge(parameter(weight, "weight")))


def barrier_prox(v: Array, t: Scalar) -> Array:
    """The positive root of z^2 - v z - t, without cancellation."""
    root = jnp.hypot(v, 2 * jnp.sqrt(t))
    return jnp.where(v >= 0, (v + root) / 2, 2 * t / jnp.where(v >= 0, 1, root - v))


class LogBarrier(Entrywise):
    weight: Tree

    _constrains = True

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        def value(v: Array, w: Array) -> Array:
            return indicator(v > 0) - w * jnp.log(jnp.where(v > 0, v, 1))

        return tree.total(entrywise(value, x, weight=self.weight))

    def _prox(self, x: Tree, step: Tree) -> Tree:
        real_only(x, "log_barrier")
        return entrywise(lambda v, t, w: barrier_prox(v, t * w), x, step=step, weight=self.weight)


def log_barrier(weight: Tree = 1.0) -> Penalty:
    r"""The logarithmic barrier, which is +inf unless x > 0.

    $$g(x) = -\sum_i w_i \log x_i$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(LogBarrier(parameter(weight, "weight")))


def clip(v: Array, lower: Scalar, upper: Scalar) -> Array:
    """`jnp.clip`, but a tie gives the whole derivative to the bound, not half."""
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


def ordered_bounds(lower: Tree, upper: Tree) -> Iterator[Rule]:
    def holds(low: Array, high: Array) -> Array:
        # Indexing with None aligns the ranks, which strict rank promotion requires.
        low, high = low[(None,) * (high.ndim - low.ndim)], high[(None,) * (low.ndim - high.ndim)]
        return low <= high

    def nodes(bound: Tree) -> int:
        structure: Any = jax.tree.structure(bound)
        return structure.num_nodes

    try:
        if nodes(lower) < nodes(upper):
            lower = jax.tree.broadcast(lower, upper)
        else:
            upper = jax.tree.broadcast(upper, lower)
        pairs = list(zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True))
        for low, high in pairs:
            np.broadcast_shapes(low.shape, high.shape)
    except ValueError:
        raise ValueError(
            f"lower and upper do not fit each other: {checks.shapes(lower)} and {checks.shapes(upper)}"
        ) from None
    for pair in pairs:
        yield Rule("lower", "at most upper", holds, pair)
        yield Rule("lower", "below inf, which no number reaches", lambda v: v < np.inf, pair[:1])
        yield Rule("upper", "above -inf, which no number reaches", lambda v: v > -np.inf, pair[1:])


class Box(Entrywise, Set):
    lower: Tree
    upper: Tree

    def _rules(self) -> Iterator[Rule]:
        return ordered_bounds(self.lower, self.upper)

    def _project(self, x: Tree) -> Tree:
        real_only(x, "a bound")
        return entrywise(clip, x, lower=self.lower, upper=self.upper)

    def _value(self, x: Tree) -> Scalar:
        return indicator(peak(tree.sub(x, self._project(x))) == 0)

    def _conjugate_value(self, x: Tree) -> Scalar:
        def support(v: Array, lower: Array, upper: Array) -> Array:
            return v * jnp.where(v > 0, upper, jnp.where(v < 0, lower, 0))

        return tree.total(entrywise(support, x, lower=self.lower, upper=self.upper))

    def _pieces(self, x: Tree) -> Pieces:
        return rows_of(entries, x, each(self.lower, x, "lower"), each(self.upper, x, "upper"))


def box(lower: Tree = -np.inf, upper: Tree = np.inf) -> Penalty:
    r"""A box. Bounds may be infinite.

    $$l \le x \le u$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(Box(parameter(lower, "lower"), parameter(upper, "upper")))


class Nonnegative(Box):
    def _project(self, x: Tree) -> Tree:
        real_only(x, "nonnegative")
        return jax.tree.map(jax.nn.relu, x)

    def _as_lasso(self, x: Tree) -> AsLasso:
        return AsLasso.of(x, nonnegative=True)


def nonnegative() -> Penalty:
    r"""The non-negative orthant.

    $$x \ge 0$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return Nonnegative(np.zeros(()), np.full((), np.inf))


class LinfBall(Entrywise, Set):
    radius: Tree

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("radius", self.radius)

    def _project(self, x: Tree) -> Tree:
        def project(v: Array, radius: Array) -> Array:
            if not jnp.iscomplexobj(v):
                return clip(v, -radius, radius)
            outside = jnp.abs(v) >= radius
            return jnp.where(outside, v * tree.safe_divide(jnp.where(outside, radius, 0), magnitude(v)), v)

        return entrywise(project, x, radius=self.radius)

    def _conjugate_value(self, x: Tree) -> Scalar:
        return L1(self.radius)._value(x)

    def _pieces(self, x: Tree) -> Pieces:
        radius = each(self.radius, x, "radius")
        return rows_of(entries, x, -radius, radius)


def linf_ball(radius: Tree = 1.0) -> Penalty:
    r"""A bound on the magnitude of each entry.

    $$|x_i| \le r_i$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(LinfBall(parameter(radius, "radius")))
