"""A proximal Newton step on a small dense working set, solved exactly by an active-set method.

The quadratic model is kept as a tableau under Goodnight's (1979) sweep operator. One column of it gives
the move that brings a variable in while the active ones stay optimal, and a rank-one update makes the
change. So a pivot costs O(k^2) whatever the conditioning, and a singular model does no harm: a
dependent column pushes another out before it is swept in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _tree as tree
from .._objective import Objective, Point
from .._scalars import ratios
from ..losses._linear import LinearLoss
from ._penalties import Entrywise, on_coefficients

_MAX_HALVINGS = 40
_IDLE, _ACTIVE, _SET_ASIDE = 0, 1, 2


class _Pivoting(NamedTuple):
    tableau: Array
    # The last sweep, not yet applied: T <- keep keep' * T - row scaled'. Carried over the loop's edge,
    # these are plain vectors, and XLA updates the tableau in place.
    keep: Array
    row: Array
    scaled: Array
    x: Array
    grad: Array
    role: Array
    urgency: Array  # positive while some variable has to move
    entering: Array
    pivots: Array


def solve_lasso_qp(H: Array, grad: Array, x: Array, l1: Array, nonnegative: Array, budget: Array) -> tuple[Array, Array]:
    """Minimise grad.(z - x) + (z - x).H(z - x) / 2 + sum(l1 |z|), for H with a unit diagonal."""
    index, eps = jnp.arange(len(x), dtype=jnp.int32), jnp.finfo(x.dtype).eps
    least_pivot = eps ** (2 / 3)

    def at(values: Array, i: Array) -> Array:
        return lax.dynamic_index_in_dim(values, i, keepdims=False, allow_negative_indices=False)

    def most_urgent(x: Array, grad: Array, role: Array) -> tuple[Array, Array]:
        """Non-zeros that are not yet active go first, and then the worst violator."""
        violation = jnp.where(nonnegative, -grad, jnp.abs(grad)) - l1 * (1 + 64 * eps)
        return _arg_max(jnp.where(role != _IDLE, -1, jnp.where(x != 0, jnp.inf, violation)), index)

    def pivot(now: _Pivoting) -> _Pivoting:
        x, grad, role, j = now.x, now.grad, now.role, now.entering
        tableau = now.keep[:, None] * now.keep[None, :] * now.tableau - now.row[:, None] * now.scaled[None, :]
        column, active = at(tableau, j), role == _ACTIVE
        reduced = at(grad + l1 * jnp.where(x != 0, jnp.sign(x), -jnp.sign(grad)), j)
        sign, bend = -jnp.sign(reduced), at(column, j)
        dx = sign * jnp.where(index == j, 1, jnp.where(active, -column, 0))

        # Go to the minimum along dx, or until a penalised variable reaches zero.
        soonest, i = _arg_max(jnp.where((x * dx < 0) & ((l1 > 0) | nonnegative), x / dx, -jnp.inf), index)
        full = jnp.abs(reduced) / jnp.maximum(bend, least_pivot)
        blocked = -soonest < full
        k = jnp.where(blocked, i, j)
        new_role = jnp.where(blocked, _IDLE, jnp.where(bend > least_pivot, _ACTIVE, _SET_ASIDE))
        sweeps = (new_role == _ACTIVE) | (k != j)
        diagonal = jnp.where(sweeps, at(at(tableau, k), k), jnp.inf)
        plain = ((value, 1) for value in (jnp.minimum(full, -soonest), new_role, k, sweeps, sign))
        inverse, length, new_role, k, sweeps, sign = ratios((1, diagonal), *plain)

        is_k = index == k.astype(jnp.int32)
        x = jnp.where(is_k & (new_role == _IDLE), 0, x + length * dx)
        grad = grad + jnp.where(active, 0, length * sign * column)
        role = jnp.where(is_k, new_role, role)
        row = jnp.where(is_k, jnp.where(new_role == _ACTIVE, -1, 1), at(tableau, k.astype(jnp.int32)))
        keep = jnp.where(is_k, 1 - sweeps, 1)
        return _Pivoting(tableau, keep, row, inverse * row, x, grad, role, *most_urgent(x, grad, role), now.pivots + 1)

    zeros = jnp.zeros_like(x)
    start = _Pivoting(H, zeros + 1, zeros, zeros, x, grad, zeros, *most_urgent(x, grad, zeros), jnp.int32(0))
    limit = jnp.minimum(budget, 10 * len(x) + 100)
    end = lax.while_loop(lambda now: (now.urgency > 0) & (now.pivots < limit), pivot, start)
    return end.x, end.pivots


def _arg_max(values: Array, index: Array) -> tuple[Array, Array]:
    """The maximum and its place, in one pass."""

    def larger(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    return lax.reduce((values, index), (jnp.array(-jnp.inf, values.dtype), jnp.int32(len(index) - 1)), larger, (0,))


def _gram(A: Array) -> Array:
    """A'A. XLA multiplies faster with the summed axis last, which pays for a copy while A fits in cache."""
    A, axis = (lax.optimization_barrier(A.T), 1) if A.size <= 2**18 else (A, 0)
    return lax.dot_general(A, A, (((axis,), (axis,)), ((), ())), "highest")


def newton_pivots(objective: Objective, start: Point, goal: Array, budget: Array) -> tuple[Point, Array]:
    """One damped Newton step, which solves a least-squares problem outright."""
    loss = objective.f
    assert isinstance(loss, LinearLoss)
    g = on_coefficients(objective.g, loss)
    assert isinstance(g, Entrywise)
    z, (w, intercept) = start.image, loss._split(start.x)
    A = loss.A.entries.astype(z.dtype)  # type: ignore[attr-defined]
    x, l1, l2, signed = w, g.l1, jnp.zeros_like(w) if g.l2 is None else g.l2, jnp.full(w.shape, g.nonnegative)
    if intercept is not None:
        A = jnp.pad(A, ((0, 0), (0, 1)), constant_values=1)
        x, l1, l2, signed = jnp.append(x, intercept), jnp.pad(l1, (0, 1)), jnp.pad(l2, (0, 1)), jnp.pad(signed, (0, 1))
    x, l1, l2 = (v.astype(z.dtype) for v in (x, l1, l2))

    slopes, bends = jax.jvp(loss._slopes, (z,), (jnp.ones_like(z),))
    # The floor keeps the model bounded where a piecewise loss is locally linear.
    bends = loss._weigh(bends + 1e-8 * jnp.where(jnp.any(bends > 0), jnp.max(bends), 1))
    H = _gram(A if loss._quadratic and loss.weight is None else A * jnp.sqrt(bends)[:, None]) + jnp.diag(l2)
    grad = jnp.matmul(loss._weigh(slopes), A, precision="highest") + l2 * x
    unit = jnp.sqrt(jnp.where(jnp.diagonal(H) > 0, jnp.diagonal(H), 1))
    found, pivots = solve_lasso_qp(H / (unit[:, None] * unit[None, :]), grad / unit, x * unit, l1 / unit, signed, budget)
    found = found / unit

    target = objective.point(tree.cast_like(loss._join(found[: len(w)], found[-1]), start.x))
    before = objective.value(start)
    ceiling = before + 8 * objective.eps * jnp.abs(before)

    def halve(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        return tree.extrapolate(carry[0], start, -0.5), carry[1] + 1

    point, halvings = lax.while_loop(
        lambda carry: ~(objective.value(carry[0]) <= ceiling) & (carry[1] < _MAX_HALVINGS), halve, (target, 0)
    )
    return tree.where(halvings < _MAX_HALVINGS, point, start), jnp.maximum(pivots, 1)
