"""The finish: guess which piece each row is on, and solve for that face exactly.

This gives exact zeros and bounds, and the digits that an ill-conditioned path cannot. A wrong guess shows in
the result, and is corrected as in the primal-dual active-set method.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.rows import Errors, errors_at, rounding_in
from ..._jax import tree
from ..._jax.loops import while_loop
from ..._jax.scalars import dots
from ..._jax.tree import Scalar
from ..._model.programme import Limits
from ..._model.row_problem import RowProblem
from .steps import Interior, Sides
from .system import RowSystem

BELOW, LOWER, BETWEEN, UPPER, ABOVE = range(-2, 3)

_PASSES = 6  # A near guess is right after two or three. A far one is better mended by more of the path.
_SOLVES = 12  # of refinement, in one pass


class Face(NamedTuple):
    """Where Kx and the multiplier of each row may lie. One of the two is a single point."""

    held: Array  # whether that is Kx
    s_low: Array
    s_high: Array
    y_low: Array
    y_high: Array

    @staticmethod
    def of(limits: Limits, piece: Array) -> "Face":
        lower, upper, below, above = limits
        held = jnp.abs(piece) == 1
        kink = held & (lower == upper)
        return Face(
            held,
            jnp.where(piece == BELOW, -np.inf, jnp.where(piece > BETWEEN, upper, lower)),
            jnp.where(piece == ABOVE, np.inf, jnp.where(piece < BETWEEN, lower, upper)),
            jnp.where(piece == ABOVE, above, jnp.where((piece < BETWEEN) | kink, -below, 0)),
            jnp.where(piece == BELOW, -below, jnp.where((piece > BETWEEN) | kink, above, 0)),
        )


def likely_pieces(sides: Sides, now: Interior) -> Array:
    """By which of each pair is heading for 0 (Tapia's indicator)."""
    reached = sides.on[0] & (now.trend[0] > 0)
    beyond = sides.on[-1] & (now.trend[-1] < 0) & (sides.weight < np.inf)
    depth = jnp.where(reached, 1 + beyond, 0)
    upper = (depth[1] > depth[0]) | ((depth[1] == depth[0]) & (sides.multipliers(now) > 0))
    return jnp.where(sides.equal, UPPER, jnp.where(upper, depth[1], -depth[0])).astype(np.int32)


def _corrected(limits: Limits, piece: Array, s: Array, y: Array, rounding: Array) -> Array:
    """A row that has left its piece goes to the next."""
    face, kink = Face.of(limits, piece), limits.lower == limits.upper
    rises = jnp.where(face.held, y > face.y_high, s > face.s_high + rounding)
    falls = jnp.where(face.held, y < face.y_low, s < face.s_low - rounding)
    piece = jnp.where(face.held & kink, jnp.where(rises, UPPER, LOWER), piece)
    return piece + rises - falls


def _snapped(problem: RowProblem, face: Face, x: Array) -> Array:
    """A row that holds one entry of x gives it that very value, and no bound is passed."""
    K = problem.K
    single = face.held & (K.mapped(lambda v: (v != 0).astype(v.dtype)).times(jnp.ones_like(x)) == 1)
    values = jnp.where(single, face.s_low, 0)
    for holds, wanted in [
        (
            K.mapped(jnp.abs).transposed_times(single.astype(x.dtype)),
            K.mapped(jnp.sign).transposed_times(values),
        ),
        (K.placed(single.astype(x.dtype)), K.placed(values)),
    ]:
        x = jnp.where(holds > 0, tree.safe_divide(wanted, holds), x)
    return jnp.clip(x, *problem.programme.bounds())


class Finish(NamedTuple):
    x: Array
    y: Array
    piece: Array
    errors: Errors
    grad: Array
    passes: Array
    going: Array


def finish(
    problem: RowProblem, x: Array, y: Array, piece: Array, size_floor: Array, tol: Scalar, most: Array
) -> Finish:
    """At `most` so many factorisations."""
    K, (lower, upper, below, above) = problem.K, problem.limits
    # A side of no weight is no kink. Holding a row there would hide what moving it could gain.
    limits = Limits(jnp.where(below > 0, lower, -np.inf), jnp.where(above > 0, upper, np.inf), below, above)

    def improve(old: Finish) -> Finish:
        face = Face.of(limits, old.piece)
        x, y = old.x, jnp.clip(old.y, face.y_low, face.y_high)
        system = RowSystem.at(problem, x, y, old.grad, size_floor)
        a, c = -old.grad - K.transposed_times(y), jnp.where(face.held, face.s_low - K.times(x), 0)
        rounding = rounding_in(problem, system.H, x, y, old.grad)
        most_solves = jnp.where(old.going, _SOLVES, 0)  # A finished batch member holds up no other.
        dx, dy, left, _ = system.refined(
            jnp.where(face.held, 0, np.inf).astype(x.dtype), a, c, rounding, most_solves
        )
        hidden = jnp.abs(left) + problem.eps * system.H.mapped(jnp.abs).times(jnp.abs(dx))
        sums = dots(newton=(a, dx), hidden=(hidden, jnp.abs(x + dx)))
        gain = jnp.abs(sums.newton) + sums.hidden
        piece = _corrected(limits, old.piece, K.times(x + dx), y + dy, rounding[1])
        x, free = _snapped(problem, face, x + dx), y + dy
        value, grad = problem.programme.value_and_grad(x)
        y = jnp.clip(free, face.y_low, face.y_high)
        errors = errors_at(problem, system.H, x, y, value, grad, (face.s_low, face.s_high), gain)
        done, passes = errors.are_small(tol), old.passes + 1
        going = ~done & (passes < jnp.minimum(most, _PASSES)) & jnp.isfinite(errors.worst)
        return Finish(x, y, jnp.where(done, old.piece, piece), errors, grad, passes, going)

    grad = problem.programme.value_and_grad(x)[1]
    return while_loop(
        lambda now: now.going,
        improve,
        Finish(x, y, piece, Errors.unknown(x.dtype), grad, jnp.int32(0), most > 0),
    )
