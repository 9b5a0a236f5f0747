"""What is measured of a problem with an exact prox, near one point."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._jax.tree import Scalar, Tree
from ..losses._smooth import Evaluation
from .fixed_point import Map, Scaling


class Model(NamedTuple):
    """The problem near one point. Lengths weigh each variable by the root of its curvature."""

    at: Evaluation
    penalty: Array
    value: Array  # F, or f alone if g has no value
    hessian: Map
    scaling: Scaling
    mapping: Tree  # the gradient mapping
    stiffest: Array  # the greatest curvature in one variable
    cost: Array  # in evaluations
    is_origin: Array  # whether the point is 0, tried in the place of the iterate
    is_partial: Scalar  # whether some variables were left out, so that no claim can rest on this
    residual: Array  # the length of the mapping
    norm_x: Array
    gradient_norm: Array  # over the entries that move
    plain_residual: Array  # Euclidean
    own_norm: Array  # of x, in the method's metric
    value_noise: Array  # a change in F that may be rounding alone
    residual_noise: Array  # and such a residual
    plain_load: Array | None = None  # for a `tol`: the gradient's Euclidean norm, where x is not 0 or moves
    is_out_of_range: Scalar = np.False_  # whether underflow hides a variable from `residual`

    @property
    def scale(self) -> Array:
        """What a length is relative to."""
        return self.norm_x + self.gradient_norm
