"""Convex sets that tie the entries together. A pytree counts as one long vector.

The searches here need no sort. Each finds the active entries outside any derivative, and the result
is then a closed form in them, which JAX differentiates.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule, as_floats, checked, parameter, scalar
from .._jax.labels import column_labels, in_order, labelled, row_labels
from .._jax.loops import while_loop
from .._jax.precision import matmul
from .._jax.scalars import dots
from .._jax.struct import is_concrete
from .._jax.tree import Scalar, Tree, like
from ._base import (
    Penalty,
    Role,
    Set,
    Term,
    Zero,
    flat,
    flat_steps,
    indicator,
    is_scalar,
    length,
    magnitude,
    peak,
    real_only,
    spread,
    within_rounding,
)
from ._entrywise import Box, clip, nonnegative, ordered_bounds
from ._pieces import Pieces, together
from ._secular import secular_root

_MAX_PASSES = 200


def _rows(lower: Scalar, upper: Scalar, K: Callable[[Tree], Array]) -> list[Term]:
    return [Term(Box(lower, upper), K, Role(on_x=True))]


def _pieces_of_rows(g: Penalty, x: Tree) -> Pieces | None:
    exact, (term,) = g._as_rows(x)
    rows: Any = term.h._pieces(term.K(x))
    return together(exact._pieces(x), rows.after(term.K, selects=False))


class WeightedSet(Set):
    """A set whose projection can weigh each entry by 1 / step."""

    _takes_steps = True

    def _nearest(self, x: Tree, step: Tree) -> Tree:
        """`step` is `None` for the Euclidean projection."""
        raise NotImplementedError

    def _project(self, x: Tree) -> Tree:
        return self._nearest(x, None)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if is_scalar(step):
            return self._project(x)
        return self._nearest(x, tree.scale(1 / lax.stop_gradient(tree.least(step)), step))


def _rates(step: Tree, v: Array) -> Array:
    """How fast each entry gives way: the steps relative to the shortest."""
    return like(1, v) if step is None else flat_steps(step, v)


def water_fill(v: Array, total: Array, rate: Scalar = 1) -> tuple[Array, Array]:
    """max(v - rate level, 0) and the level at which that sums to `total`, by Michelot's (1986) iteration.

    The least `rate` must be 1. Levels are counted from a lower bound, below which nothing cancels.
    """
    heights = v / rate
    offset = lax.stop_gradient(jnp.max(heights - total / rate))
    heights = heights - offset
    always = heights == jnp.max(heights)

    def level_above(floor: Array) -> Array:
        active = (heights > floor) | always
        sums = dots(mass=(jnp.where(active, heights, 0), active * rate), rate=(active, active * rate))
        return (sums.mass - lax.stop_gradient(total)) / sums.rate

    floor, _, _ = while_loop(
        lambda carry: (carry[1] > carry[0]) & (carry[2] < _MAX_PASSES),
        lambda carry: (carry[1], level_above(carry[1]), carry[2] + 1),
        (jnp.full_like(offset, -jnp.inf), 0 * offset - lax.stop_gradient(total), jnp.int32(0)),
    )
    active = (heights > floor) | always
    level = (jnp.sum(rate * jnp.where(active, heights, 0)) - total) / jnp.sum(active * like(rate, v))
    kept = active & (heights >= level)
    filled = jnp.where(kept, rate * (jnp.where(kept, heights, 0) - level), 0 * level)
    # The level's rounding adds up over the entries, and a rescaling takes that out of their sum.
    rounding = total * tree.safe_divide(filled, jnp.sum(filled)) - filled
    return filled + lax.stop_gradient(rounding), level + offset


class Simplex(WeightedSet):
    total: Scalar

    def _rules(self) -> Iterator[Rule]:
        yield Rule("total", "non-negative and finite", lambda v: (v >= 0) & (v < np.inf), (self.total,))

    def _as_rows(self, x: Tree) -> tuple[Penalty, list[Term]]:
        return nonnegative(), _rows(self.total, self.total, lambda x: tree.total(x)[None])

    def _nearest(self, x: Tree, step: Tree) -> Tree:
        real_only(x, "simplex")
        v, restore = flat(x)
        return restore(water_fill(v, like(self.total, v), _rates(step, v))[0])

    def _value(self, x: Tree) -> Scalar:
        v, _ = flat(x)
        slack = float(tree.coarsest(x).eps) ** 0.5 * self.total
        return indicator((jnp.min(v) >= 0) & (jnp.abs(jnp.sum(v) - self.total) <= slack))

    def _conjugate_value(self, x: Tree) -> Scalar:
        return self.total * jnp.max(flat(x)[0])

    def _pieces(self, x: Tree) -> Pieces | None:
        return _pieces_of_rows(self, x)


def simplex(total: Scalar = 1.0) -> Penalty:
    r"""The simplex whose entries sum to `total`.

    $$x \ge 0, \quad \sum_i x_i = t$$

    Source: Michelot (1986).
    """
    return checked(Simplex(scalar(total, "total")))


class Ball(WeightedSet):
    radius: Scalar

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("radius", self.radius)


class L1Ball(Ball):
    def _nearest(self, x: Tree, step: Tree) -> Tree:
        v, restore = flat(x)
        size, radius = magnitude(v), like(self.radius, v)
        inside = (jnp.sum(size) <= radius) & (radius > 0)
        kept, _ = water_fill(size, jnp.where(inside, 0, radius), _rates(step, v))
        return restore(jnp.where(inside, v, tree.safe_divide(v, size) * kept))

    def _value(self, x: Tree) -> Scalar:
        return indicator(
            jnp.sum(jnp.abs(flat(x)[0])) <= self.radius * (1 + float(tree.coarsest(x).eps) ** 0.5)
        )

    def _conjugate_value(self, x: Tree) -> Scalar:
        return self.radius * peak(x)


def l1_ball(radius: Scalar = 1.0) -> Penalty:
    r"""The L1 ball.

    $$\|x\|_1 \le r$$

    Source: Duchi, Shalev-Shwartz, Singer and Chandra (2008).
    """
    return checked(L1Ball(scalar(radius, "radius")))


class L2Ball(Ball):
    def _nearest(self, x: Tree, step: Tree) -> Tree:
        size = length(x)
        outside = size >= self.radius
        shrink = jnp.where(outside, tree.safe_divide(jnp.where(outside, self.radius, 0), size), 1)
        if step is None:
            return tree.scale(shrink, x)
        # z = v / (1 + rate nu), for the multiplier nu at which ||z|| is the radius.
        v, restore = flat(x)
        rate, cut = _rates(step, v), outside & (self.radius > 0)
        tops = jnp.where(cut, magnitude(v) / (rate * like(jnp.where(cut, self.radius, 1), v)), 0)
        nu = secular_root(tops, 1 / rate, None, 1)[0]
        return restore(jnp.where(cut, v / (1 + rate * nu), like(shrink, v) * v))

    def _conjugate_value(self, x: Tree) -> Scalar:
        return self.radius * length(x)


def l2_ball(radius: Scalar = 1.0) -> Penalty:
    r"""The Euclidean ball.

    $$\|x\|_2 \le r$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(L2Ball(scalar(radius, "radius")))


class Hyperplane(WeightedSet):
    a: Tree
    b: Scalar

    def _rules(self) -> Iterator[Rule]:
        def some_entry(*leaves: Any) -> Any:
            return sum((leaf != 0).any() for leaf in leaves) > 0

        yield Rule("a", "non-zero", some_entry, tuple(jax.tree.leaves(self.a)))

    def _nearest(self, x: Tree, step: Tree) -> Tree:
        real_only(x, "a linear constraint")
        (v, restore), (a, _) = flat(x), flat(spread(self.a, x, "a"))
        b, normal = like(self.b, v), a * _rates(step, v)

        def onto(v: Array) -> Array:
            return v - self._excess(jnp.sum(a * v) - b) / jnp.sum(a * normal) * normal

        # Where the result is much shorter than v it comes from cancellation. A second pass removes the error.
        first = onto(v)
        return restore(first + lax.stop_gradient(onto(first) - first))

    def _as_rows(self, x: Tree) -> tuple[Penalty, list[Term]]:
        lower = np.array(-np.inf) if isinstance(self, Halfspace) else self.b
        return Zero(), _rows(lower, self.b, lambda x: tree.dot(spread(self.a, x, "a"), x)[None])

    def _excess(self, difference: Array) -> Array:
        return difference

    def _pieces(self, x: Tree) -> Pieces | None:
        return _pieces_of_rows(self, x)


def hyperplane(a: Tree, b: Scalar) -> Penalty:
    r"""A hyperplane.

    $$\langle a, x \rangle = b$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(Hyperplane(parameter(a, "a"), scalar(b, "b")))


class Halfspace(Hyperplane):
    def _excess(self, difference: Array) -> Array:
        return jax.nn.relu(difference)


def halfspace(a: Tree, b: Scalar) -> Penalty:
    r"""A half-space.

    $$\langle a, x \rangle \le b$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return checked(Halfspace(parameter(a, "a"), scalar(b, "b")))


class Affine(Set):
    A: Array
    b: Array
    inverse: Array

    def _rules(self) -> Iterator[Rule]:
        def solvable(b: Any, A: Any, inverse: Any) -> Any:
            slack = np.finfo(A.dtype).eps ** 0.5 * abs(b).max(initial=0)
            residual = (A * (inverse * b[None, :]).sum(1)[None, :]).sum(1) - b
            return abs(residual) <= slack

        yield Rule("b", "in the range of A", solvable, (self.b, self.A, self.inverse))

    def _as_rows(self, x: Tree) -> tuple[Penalty, list[Term]]:
        jax.eval_shape(self._project, x)  # It checks the shapes.
        if any(map(jnp.iscomplexobj, jax.tree.leaves((x, self)))):
            return self, []
        return Zero(), _rows(self.b, self.b, lambda x: matmul(self.A, flat(x)[0]))

    def _project(self, x: Tree) -> Tree:
        v, restore = flat(x)
        if v.size != self.A.shape[1]:
            raise ValueError(f"A has shape {self.A.shape}, which does not fit x with {v.size} entries")
        for _ in range(2):  # The second pass removes the rounding of the first.
            excess = matmul(self.A, v) - self.b
            v = v - matmul(self.inverse, excess)
        return restore(v)

    def _value(self, x: Tree) -> Scalar:
        v, _ = flat(x)
        excess = jnp.abs(matmul(self.A, v) - self.b)
        eps = float(tree.coarsest((x, self.A)).eps)
        return indicator(
            jnp.all(excess <= jnp.sum(jnp.abs(self.A), axis=1) * (256 * eps * peak(v) + eps**1.75))
        )

    def _pieces(self, x: Tree) -> Pieces | None:
        return _pieces_of_rows(self, x)


def affine(A: Any, b: Any) -> Penalty:
    r"""An affine set. Rows may repeat or depend on each other, as long as some x satisfies them.

    $$Ax = b$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    b = in_order(as_floats(b, "b"), row_labels(b), row_labels(A), "b", "the rows of A")
    columns, A = column_labels(A), as_floats(A, "A")
    if A.ndim != 2 or b.shape != A.shape[:1]:
        raise ValueError(
            f"A must be a matrix with a row for each entry of b; got shapes {A.shape} and {b.shape}"
        )
    with jax.default_matmul_precision("highest"):
        unit = lax.stop_gradient(jnp.max(jnp.abs(A), axis=1))
        unit = jnp.where(unit > 0, unit, 1)
        A = jnp.asarray(A) / unit[:, None]
        inverse = jnp.linalg.pinv(A, rtol=4 * max(A.shape) ** 0.5 * jnp.finfo(A.dtype).eps) if len(A) else A.T
    A, inverse = (labelled(v, columns, axis, broadcasts=False) for v, axis in ((A, 1), (inverse, 0)))
    return checked(Affine(A, jnp.asarray(b) / unit, inverse))


def _extreme(a: Array, low: Array, high: Array) -> Array:
    """The least a.x over the box."""
    return jnp.sum(a * jnp.where(a > 0, low, jnp.where(a < 0, high, 0)))


class BoxHyperplane(WeightedSet):
    lower: Tree
    upper: Tree
    a: Tree
    b: Scalar

    def _rules(self) -> Iterator[Rule]:
        return ordered_bounds(self.lower, self.upper)

    def _nearest(self, x: Tree, step: Tree) -> Tree:
        real_only(x, "box_hyperplane")
        v, restore = flat(x)
        low, high, a = (flat(spread(getattr(self, name), x, name))[0] for name in ("lower", "upper", "a"))
        b = like(self.b, v)
        slack = 256 * jnp.finfo(v.dtype).eps * jnp.abs(b)
        feasible = (_extreme(a, low, high) <= b + slack) & (-_extreme(-a, low, high) >= b - slack)
        if is_concrete(feasible) and not feasible:
            raise ValueError(f"b must be reachable: the hyperplane a.x = {self.b} misses the box")
        normal = a * _rates(step, v)
        shift = _find_shift(*lax.stop_gradient((v, low, high, a, normal, b)))
        # One more Newton step is exact, and differentiable. Taken after the shift, it removes its rounding.
        v = v - shift * normal
        level, slope = (tree.dot(*pair) for pair in _level(v, low, high, a, normal, jnp.zeros_like(shift)))
        v = v - tree.safe_divide(level - b, slope) * normal
        return restore(jnp.where(feasible, clip(v, low, high), jnp.nan))

    def _pieces(self, x: Tree) -> Pieces | None:
        return together(Box(self.lower, self.upper)._pieces(x), Hyperplane(self.a, self.b)._pieces(x))


def _level(
    v: Array, low: Array, high: Array, a: Array, normal: Array, shift: Array
) -> tuple[tuple[Array, Array], ...]:
    """The inner products that give a.clip(v - shift normal), and how fast that falls with the shift."""
    moved = v - shift * normal
    free = jnp.where((moved > low) & (moved < high), normal, 0)
    return (a, clip(moved, low, high)), (a, free)


def _find_shift(v: Array, low: Array, high: Array, a: Array, normal: Array, b: Array) -> Array:
    """A shift on the linear piece of `_level` that reaches b: Newton's method inside a bracket."""
    knots = (jnp.abs((v - bound) / normal) for bound in (low, high))
    farthest = jnp.max(jnp.maximum(*(jnp.where(jnp.isfinite(knot), knot, 0) for knot in knots)))
    reach = jnp.where(farthest > 0, 2 * farthest, 1)
    eps = jnp.finfo(v.dtype).eps

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        shift, left, right, last_slope, passes = carry
        level, slope = tree.dots(*_level(v, low, high, a, normal, shift))
        excess = level - b
        left, right = jnp.where(excess > 0, shift, left), jnp.where(excess > 0, right, shift)
        newton = shift + excess / slope
        usable = (newton > left) & (newton < right)
        settled = (slope == last_slope) & (jnp.abs(newton - shift) <= eps**0.5 * jnp.abs(shift))
        done = (excess == 0) | settled | (newton == shift) | (right - left <= 2 * eps * jnp.abs(shift))
        following = jnp.where(done, shift, jnp.where(usable, newton, (left + right) / 2))
        return following, left, right, slope, jnp.where(done, _MAX_PASSES, passes + 1)

    zero = jnp.zeros_like(reach)
    start: tuple[Array, ...] = (zero, -reach, reach, zero, jnp.int32(0))
    return while_loop(lambda carry: carry[-1] < _MAX_PASSES, refine, start)[0]


def box_hyperplane(lower: Tree, upper: Tree, a: Tree, b: Scalar) -> Penalty:
    r"""A box cut by a hyperplane: the constraint of the SVM dual.

    $$l \le x \le u, \quad \langle a, x \rangle = b$$

    Source: Beck, *First-Order Methods in Optimization* (2017).

    If it is empty the projection raises, or gives NaN where it is traced.
    """
    bounds = parameter(lower, "lower"), parameter(upper, "upper")
    return checked(BoxHyperplane(*bounds, parameter(a, "a"), scalar(b, "b")))


class SecondOrderCone(Set):
    def _project(self, x: Tree) -> Tree:
        real_only(x, "second_order_cone")
        v, restore = flat(x)
        body, height = v[:-1], v[-1]
        size = length(body)
        middle = (size + height) / 2
        on_surface = jnp.append(tree.safe_divide(middle, size) * body, middle)
        return restore(jnp.where(size <= height, v, jnp.where(size <= -height, 0, on_surface)))

    def _conjugate_value(self, x: Tree) -> Scalar:
        return indicator(within_rounding(x, tree.sub(x, self._project(x))))


def second_order_cone() -> Penalty:
    r"""The second-order cone, whose axis is the last entry.

    $$\|(x_1, \ldots, x_{n-1})\|_2 \le x_n$$

    Source: Parikh and Boyd, *Proximal Algorithms* (2014).
    """
    return SecondOrderCone()
