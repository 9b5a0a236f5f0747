"""Linear solves for derivatives: right, or NaN."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.scalars import norms
from .._jax.tree import Scalar, Tree
from .._linalg.refinement import Refinement, corrected, refine

Map = Callable[[Tree], Tree]


class Tolerances(NamedTuple):
    """All are relative."""

    aim: float  # the residual for which one solve runs
    error: float  # the largest last correction that is accepted
    residual: float  # the largest true residual that is accepted, against the right side and the solution


TOLERANCES = {
    np.dtype("float32"): Tolerances(aim=1e-6, error=3e-3, residual=3e-5),
    np.dtype("float64"): Tolerances(aim=1e-11, error=1e-7, residual=1e-9),
}
_CORRECTION_AIM = 1e-3
_MOST_SOLVES = 5
_ROUNDINGS = 64  # A projection takes several passes, and the solve adds its own.


def or_nan(result: Tree, rhs: Tree, trusted: Scalar) -> Tree:
    """Zero in gives zero out, so that a batch member which the user masks out spoils nothing."""
    silent = tree.total(jax.tree.map(lambda v: v != 0, rhs)) == 0
    return jax.tree.map(lambda v: jnp.where(silent, 0, jnp.where(trusted, v, np.nan)), result)


def at_unit_size(solve: Map) -> Map:
    """The same linear map. A right side near underflow would leave no residual to go by."""

    def scaled(b: Tree) -> Tree:
        unit = tree.greatest(jax.tree.map(jnp.abs, b))
        unit = jnp.where((unit > 0) & (unit < np.inf), unit, 1)
        return tree.scale(unit, solve(jax.tree.map(lambda v: v / tree.like(unit, v), b)))

    return scaled


def projected(D: Map, rhs: Tree) -> tuple[Tree, Tree]:
    """D rhs, and the rounding left in it where D cancels a part of rhs, as a simplex does a constant."""
    b = D(rhs)
    return b, tree.scale(_ROUNDINGS * float(tree.coarsest(b).eps), tree.where_moved(tree.sub(rhs, b), b))


def refined_solve(
    matvec: Map,
    solve: Callable[[Tree, Scalar], Tree],
    b: Tree,
    noise: Tree,
    effect: Map,
    weights: Tree,
    wanted: Tolerances,
    go: Array,
) -> tuple[Tree, Array]:
    """Solve, and correct by the true residual until a correction is negligible. Also returns whether it was.

    A small residual says little of an ill-conditioned system, but the next correction measures the error. A
    residual within the rounding of b needs none, and a singular system would only magnify it.

    Args:
        solve: takes a right side and a tolerance.
        noise: the rounding in b. No residual can be asked to fall below it.
        effect: what of a solution matters, in the units in which to judge it.
        weights: brings a residual to those units.
    """

    def correct(old: Refinement) -> Refinement:
        change = solve(old.residual, jnp.where(old.solves == 0, wanted.aim, _CORRECTION_AIM))
        new = corrected(old, change, matvec, b)
        effects = norms(change=effect(change), w=effect(new.solution))
        sizes = norms(
            residual=tree.times(weights, new.residual),
            b=tree.times(weights, b),
            noise=tree.times(weights, noise),
        )
        consistent = sizes.residual <= wanted.residual * (sizes.b + effects.w) + sizes.noise
        settled = (effects.change <= wanted.error * effects.w) | (
            sizes.residual <= sizes.noise + wanted.aim * sizes.b
        )
        return new._replace(going=~(consistent & settled), notes=consistent & settled)

    end = refine(correct, b, _MOST_SOLVES, go, notes=np.False_)
    return end.solution, end.notes
