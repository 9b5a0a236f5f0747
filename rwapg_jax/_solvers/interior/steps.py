"""Mehrotra's (1992) predictor and corrector.

Each row has two sides, sign (Kx - bound) + s - e = 0, with a multiplier z. The slack s pairs with z. On a
side of finite weight w, the excess e pairs with w - z. An equality has neither, and a free multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax import tree
from ..._jax.loops import while_loop
from ..._jax.tree import Scalar
from ..._model.row_problem import RowProblem
from .system import RowSystem

_TO_BOUNDARY = 0.99  # of the longest step
# A step may lose this share of what it was to gain, by f rising above its tangent. A quadratic loses a half.
_BREGMAN_LIMIT = 0.75
_RELAXATION = 2  # roundings of a row, by which the path may pass its bound


class Interior(NamedTuple):
    """Pairs have the shape (1 or 2, 2, rows): s then e, the lower side then the upper. An unused pair is (1,
    1)."""

    x: Array
    y: Array  # the multipliers of the equalities
    primal: Array  # s and e
    dual: Array  # z and w - z
    trend: Array  # the recent rise in log(dual / primal), which is positive where the primal one goes to 0
    size_floor: Array  # in the first guess at the sizes, which falls with the residuals
    step: Array  # the last one's length
    gap: Array  # the sum of the pairs' products


class Sides(NamedTuple):
    bound: Array
    weight: Array
    on: Array  # for each pair
    equal: Array  # for each row
    used: Array  # the number of pairs

    @staticmethod
    def of(problem: RowProblem) -> "Sides":
        lower, upper, below, above = problem.limits
        bound, weight = jnp.stack([lower, upper]), jnp.stack([below, above])
        equal = (lower == upper) & (below == np.inf) & (above == np.inf)
        on = jnp.isfinite(bound) & (weight > 0) & ~equal[None]
        pairs = jnp.stack([on, on & (weight < np.inf)]) if problem.programme.elastic else on[None]
        return Sides(
            jnp.where(jnp.isfinite(bound), bound, 0), weight, pairs, equal, jnp.sum(pairs, dtype=bound.dtype)
        )

    @property
    def sign(self) -> np.ndarray:
        return np.array([[-1], [1]], self.bound.dtype)

    @property
    def number(self) -> Array:
        return jnp.maximum(self.used, 1)

    def multipliers(self, now: Interior) -> Array:
        z = jnp.where(self.on[0], now.dual[0], 0)
        return now.y + z[1] - z[0]

    def gap(self, now: Interior) -> Array:
        return tree.dots((jnp.where(self.on, now.primal, 0), now.dual))[0]

    def compliances(self, now: Interior) -> Array:
        """How far each side gives way for a unit of its multiplier; inf for one that is not there."""
        return jnp.where(self.on[0], jnp.sum(jnp.where(self.on, now.primal / now.dual, 0), axis=0), np.inf)


def centred(problem: RowProblem, sides: Sides, x: Array, spread: Scalar) -> Interior:
    """A start at which every product is the same. With a smaller `spread` it keeps nearer to x."""
    programme, mu = problem.programme, spread * problem.energy
    if problem.H is None:  # f may be defined only within the bounds, so x starts and stays there.
        low, high = programme.bounds()
        margin = jnp.minimum(spread * problem.sizes, high - low) / 4

        def inside(share: Array) -> Array:
            return jnp.clip(x, low + share * margin, high - share * margin)

        def is_outside(share: Array) -> Array:
            return ~jnp.isfinite(programme.value(inside(share))) & (share > problem.eps)

        x = inside(while_loop(is_outside, lambda share: share / 4, jnp.ones_like(mu)))
    room = sides.sign * (sides.bound - problem.K.times(x)[None])
    size = spread * problem.row_sizes
    slack = jnp.maximum(jnp.abs(room), jnp.where(size > 0, size, 1)[None])
    if problem.H is None:
        slack = jnp.where((room > problem.eps * slack) & (sides.weight == np.inf), room, slack)
    z = jnp.minimum(sides.weight / 2, mu / slack)
    dual = jnp.where(sides.on, jnp.stack([z, sides.weight - z][: len(sides.on)]), 1)
    one = jnp.ones_like(mu)
    return Interior(
        x,
        0 * size,
        jnp.where(sides.on, mu / dual, 1),
        dual,
        0 * dual,
        spread * one,
        0 * one,
        mu * sides.used,
    )


class _Move(NamedTuple):
    x: Array
    y: Array
    primal: Array
    dual: Array
    step: Array  # the longest, up to about 1
    shift: Array


def _within_model(
    problem: RowProblem, x: Array, value: Array, grad: Array, dx: Array, gain: Array, t: Array
) -> Array:
    """Halve t until f is finite, and not far above its tangent."""
    noise, slope = 8 * problem.eps * (jnp.abs(value) + tree.absolute_dot(grad, x)), tree.dot(grad, dx)

    def is_too_long(t: Array) -> Array:
        rise = problem.programme.value(x + t * dx) - value - t * slope
        return ~(rise <= _BREGMAN_LIMIT * t * gain + noise) & (t > problem.eps**3)

    return while_loop(is_too_long, lambda t: t / 2, t)


def newton_step(
    problem: RowProblem, sides: Sides, old: Interior, with_f: Scalar = True, mu: Scalar = None
) -> Interior:
    """One factorisation. Given `mu`, the step aims at that point of the path."""
    K, x, y, sign = problem.K, old.x, sides.multipliers(old), sides.sign
    # Without f, x may leave its domain.
    value, grad = (jnp.where(with_f, v, 0) for v in problem.programme.value_and_grad(x))
    H = problem.hessian(x).mapped(lambda v: jnp.where(with_f, v, 0))
    system = RowSystem.at(problem._replace(H=H), x, y, grad, old.size_floor)
    residual, excess = -grad - K.transposed_times(y), sign * (K.times(x)[None] - sides.bound)
    # Where the rows leave no interior, the multipliers would grow without limit. Their rounding gives one.
    rounding = _RELAXATION * problem.eps * K.general.mapped(jnp.abs).times(jnp.abs(x))
    excess -= jnp.where(sides.equal, 0, jnp.pad(rounding, (K.selected, 0)))[None]
    # A bound on x adds only to the diagonal, which no factor minds, and so it is kept exactly.
    least = jnp.where(np.arange(len(y)) < K.selected, problem.eps**2, 1) * system.compliance
    stiffness = 1 / (sides.compliances(old) + least[None])
    D = jnp.where(sides.equal, 1 / system.compliance, stiffness[0] + stiffness[1])
    solve, turn = system.solver(D), np.array([1, -1], x.dtype)[: len(sides.on), None, None]

    def towards(products: Array) -> _Move:
        aim = jnp.where(sides.on, products / old.dual, 0)
        miss = excess + jnp.sum(turn * aim, axis=0)
        c = jnp.where(
            sides.equal, -excess[1], tree.safe_divide(stiffness[0] * miss[0] - stiffness[1] * miss[1], D)
        )
        dx, dy, shift = solve(residual, c)
        dz = stiffness * (sign * (c + tree.safe_divide(dy, D))[None] + miss)
        dual = jnp.where(sides.on, turn * dz[None], 0)
        primal = jnp.where(sides.on, aim - old.primal * (1 + dual / old.dual), 0)
        nearest = jnp.maximum(
            tree.greatest(jnp.maximum(-primal / old.primal, -dual / old.dual)), _TO_BOUNDARY
        )
        return _Move(dx, jnp.where(sides.equal, dy, 0), primal, dual, _TO_BOUNDARY / nearest, shift)

    def moved(along: _Move, t: Array) -> Interior:
        return old._replace(
            **{name: getattr(old, name) + t * getattr(along, name) for name in Interior._fields[:4]}
        )

    gap = old.gap
    if mu is None:
        affine = towards(0 * old.dual)
        share = tree.safe_divide(sides.gap(moved(affine, affine.step)), gap)
        # Where f is not convex, the shift holds x back, and the path must wait for it.
        share = jnp.maximum(share**3, jnp.minimum(1, 30 * affine.shift) / 2)
        mu = share * gap / sides.number
        along = towards(mu - affine.step * affine.primal * affine.dual)
    else:
        along = towards(jnp.full_like(old.dual, mu))
    t = along.step
    if problem.H is None:
        bend = jnp.sum(jnp.where(sides.equal, 0, D) * K.times(along.x) ** 2) + jnp.abs(
            tree.dot(along.x, system.H.times(along.x))
        )
        gain = jnp.maximum(bend, -tree.dot(grad + K.transposed_times(y + along.y), along.x))
        t = jnp.where(with_f, _within_model(problem, x, value, grad, along.x, gain, t * with_f), t)
    new = moved(along, t)
    new = new._replace(gap=sides.gap(new))
    memory = jnp.sqrt(jnp.minimum(tree.safe_divide(new.gap, gap), 1))
    trend = memory * old.trend + jnp.log((new.dual / old.dual) * (old.primal / new.primal))
    return new._replace(
        trend=trend,
        size_floor=jnp.maximum(old.size_floor * jnp.maximum(1 - t, 0.1), problem.eps**0.5),
        step=t,
    )
