"""How accurate a run must be, and how accurate rounding lets it be. docs/stopping.md explains each number."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.tree import Scalar
from .objective import Objective


class Accuracy(NamedTuple):
    """All are relative."""

    aim: float  # of x, for a default run
    promise: float  # the least accuracy of x that may be called converged
    value: float  # the same for F


ACCURACY = {
    np.dtype("float32"): Accuracy(aim=5e-8, promise=3e-3, value=1e-5),
    np.dtype("float64"): Accuracy(aim=1e-11, promise=1e-6, value=1e-10),
}

GOAL_ROUNDINGS = 0.4  # A step of less than half a rounding leaves x where it is.
VALUE_ROUNDINGS = 8  # in a difference of two values of F
STALL_ROUNDINGS = 32  # A residual within this many may be rounding alone, which adds up over a long sum.


def accuracy(objective: Objective) -> Accuracy:
    return ACCURACY[objective.precision]


def damping(objective: Objective) -> float:
    """The relative curvature below which the dtype cannot tell a direction from a flat one."""
    return objective.eps / 8


def unresolved_curvature(objective: Objective) -> float:
    """A relative curvature so far below the damping that no minimum which rests on it can have been seen."""
    return objective.eps**1.25


def rounding(objective: Objective, L: Scalar, norm_x: Scalar, gradient_norm: Scalar) -> Array:
    """The change in the gradient mapping that one rounding of x and of the gradient makes."""
    return objective.eps * (L * norm_x + gradient_norm)


def cancellation(L: Scalar, value: Array) -> Array:
    """The size of the terms that cancel in the gradient of a sum of squares with this value."""
    return jnp.sqrt(L) * jnp.sqrt(jnp.abs(value)) / 4


def meets(
    objective: Objective, tol: Scalar, residual: Array, L: Array, norm_x: Array, load: Array, value: Array
) -> Array:
    """The paper's rule, with an allowance for the rounding of the residual itself.

    `load` is the norm of the gradient over the entries that matter, and `value` is f.
    """
    return residual + rounding(objective, L / 2, norm_x, load + cancellation(L, value)) <= tol
