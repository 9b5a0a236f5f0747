"""An exact active-set method for a small L1-penalised quadratic.

The quadratic is kept as a tableau under Goodnight's (1979) sweep operator. One column of it gives the
move that brings a variable in while the active ones stay optimal, and a rank-one update makes the
change. So a pivot costs O(k^2) whatever the conditioning, and a singular Hessian does no harm: a
dependent column pushes another out before it is swept in.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...._jax.precision import matmul
from ...._jax.scalars import ratios
from ...._jax.sharding import varying, varying_axes

LARGEST_WHOLE = 400  # Up to this many variables, one tableau may hold them all.
_IDLE, _ACTIVE, _SET_ASIDE = 0, 1, 2


class Tableau(NamedTuple):
    entries: Array
    # The last sweep, not yet applied: T <- keep keep' * T - row scaled'. Carried over the loop's edge,
    # these are plain vectors, and XLA updates the entries in place.
    keep: Array
    row: Array
    scaled: Array
    x: Array
    grad: Array  # of the quadratic, at x
    role: Array
    pivots: Array

    @staticmethod
    def of(H: Array, grad: Array, x: Array) -> tuple["Tableau", Array]:
        """The quadratic in the variables unit * x, in which H has a diagonal of ones; and that unit."""
        unit, zeros = jnp.sqrt(jnp.where(jnp.diagonal(H) > 0, jnp.diagonal(H), 1)), jnp.zeros_like(x)
        entries = H / (unit[:, None] * unit[None, :])
        return Tableau(entries, zeros + 1, zeros, zeros, x * unit, grad / unit, zeros, jnp.int32(0)), unit

    def swept(self) -> Array:
        return (
            self.keep[:, None] * self.keep[None, :] * self.entries - self.row[:, None] * self.scaled[None, :]
        )

    def least_curvature(self) -> Array:
        """A lower bound over the active variables, whose block holds their Hessian's inverse, negated."""
        diagonal = self.keep**2 * jnp.diagonal(self.entries) - self.row * self.scaled
        trace = jnp.sum(jnp.where(self.role == _ACTIVE, jnp.abs(diagonal), 0))
        return jnp.where(jnp.any(self.role == _SET_ASIDE), 0, 1 / jnp.maximum(trace, 1))


class Weights(NamedTuple):
    l1: Array
    nonnegative: Array


def _at(values: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(values, i, keepdims=False, allow_negative_indices=False)


def _places(x: Array) -> Array:
    return jnp.arange(len(x), dtype=jnp.int32)


def _arg_max(values: Array) -> tuple[Array, Array]:
    """The maximum and its place, in one pass."""

    def larger(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return lax.select(first, a[0], b[0]), lax.select(first, a[1], b[1])

    lowest = (jnp.array(-jnp.inf, values.dtype), jnp.int32(len(values) - 1))
    return lax.reduce((values, _places(values)), lowest, larger, (0,))


def _move(
    now: Tableau, T: Array, weights: Weights, dx: Array, dgrad: Array, full: Array, j: Array, role: Array
) -> tuple[Tableau, Array]:
    """Go `full` along dx and give variable j the `role`; or stop where a penalised variable reaches zero,
    and retire that one. Also returns whether it stopped short."""
    x = now.x
    soonest, i = _arg_max(
        jnp.where((x * dx < 0) & ((weights.l1 > 0) | weights.nonnegative), x / dx, -jnp.inf)
    )
    blocked = -soonest < full
    k, role = jnp.where(blocked, i, j), jnp.where(blocked, _IDLE, role)
    sweeps = (role == _ACTIVE) != (_at(now.role, k) == _ACTIVE)
    # Dividing by 1 puts these in one kernel with the true division.
    found = ratios(
        inverse=(1, jnp.where(sweeps, _at(_at(T, k), k), jnp.inf)),
        length=(jnp.minimum(full, -soonest), 1),
        role=(role, 1),
        k=(k, 1),
        sweeps=(sweeps, 1),
        blocked=(blocked, 1),
    )
    length, role, k, sweeps, blocked = found.length, found.role, found.k, found.sweeps, found.blocked

    is_k = _places(x) == k.astype(jnp.int32)
    row = jnp.where(is_k, jnp.where(role == _ACTIVE, -1, 1), _at(T, k.astype(jnp.int32)))
    x = jnp.where(is_k & (blocked > 0), 0, x + length * dx)
    keep, roles = jnp.where(is_k, 1 - sweeps, 1), jnp.where(is_k, role, now.role)
    return Tableau(
        T, keep, row, found.inverse * row, x, now.grad + length * dgrad, roles, now.pivots + 1
    ), blocked > 0


def optimise(start: Tableau, weights: Weights, budget: Array | int) -> Tableau:
    """Pivot to the minimum. The active variables must already be optimal among themselves."""
    l1, eps = weights.l1, jnp.finfo(start.x.dtype).eps
    least_pivot = eps ** (2 / 3)

    def most_urgent(now: Tableau) -> tuple[Tableau, Array, Array]:
        """Non-zeros that are not yet active go first, and then the worst violator."""
        violation = jnp.where(weights.nonnegative, -now.grad, jnp.abs(now.grad)) - l1 * (1 + 64 * eps)
        return now, *_arg_max(jnp.where(now.role != _IDLE, -1, jnp.where(now.x != 0, jnp.inf, violation)))

    def enter(carry: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        now, _, j = carry
        T, active = now.swept(), now.role == _ACTIVE
        column = _at(T, j)
        reduced = _at(now.grad + l1 * jnp.where(now.x != 0, jnp.sign(now.x), -jnp.sign(now.grad)), j)
        curvature = _at(column, j)
        move = ratios(
            sign=(-jnp.sign(reduced), 1), full=(jnp.abs(reduced), jnp.maximum(curvature, least_pivot))
        )
        sign, full = move.sign, move.full
        dx = sign * jnp.where(_places(column) == j, 1, jnp.where(active, -column, 0))
        role = jnp.where(curvature > least_pivot, _ACTIVE, _SET_ASIDE)
        return most_urgent(_move(now, T, weights, dx, jnp.where(active, 0, sign * column), full, j, role)[0])

    limit = start.pivots + jnp.minimum(budget, 10 * len(l1) + 100)
    return lax.while_loop(
        lambda carry: (carry[1] > 0) & (carry[0].pivots < limit),
        enter,
        varying(most_urgent(start), varying_axes((start, weights, budget))),
    )[0]


def reoptimise(start: Tableau, weights: Weights, most_pivots: Array | int) -> Tableau:
    """Pivot to the minimum after the weights or the gradient changed, until the tableau has `most_pivots`."""
    now = _reweigh(start, weights)
    return optimise(now, weights, most_pivots - now.pivots)


def _reweigh(start: Tableau, weights: Weights) -> Tableau:
    """Make the active variables optimal among themselves again."""

    def follow(carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        now, _ = carry
        T, active = now.swept(), now.role == _ACTIVE
        excess = jnp.where(active, now.grad + weights.l1 * jnp.sign(now.x), 0)
        response = matmul(T, excess)
        dx, dgrad = jnp.where(active, response, 0), -jnp.where(active, excess, response)
        return _move(now, T, weights, dx, dgrad, jnp.ones((), T.dtype), jnp.int32(0), now.role[0])

    start = start._replace(role=jnp.where(start.role == _SET_ASIDE, _IDLE, start.role))
    return lax.while_loop(
        lambda carry: carry[1], follow, varying((start, jnp.bool_(True)), varying_axes((start, weights)))
    )[0]
