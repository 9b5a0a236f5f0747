"""Whether x is a fixed point of a map that need not come from any objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.jacobians import Mode, symmetric_jacobian
from .._jax.scalars import norms
from .._jax.tree import Tree
from .._linalg.refinement import conjugate_residuals
from .._model.objective import Objective
from .._model.penalty import prox_mode

_CLOSELY, _PRODUCTS = 1e-2, 100  # for Newton's step, of which only the length and rough direction matter


class FixedPointError(NamedTuple):
    step: Tree  # Newton's, towards the fixed point
    residual: Array  # the length of T(x) - x
    distance: Array  # to the fixed point, beside the lengths of x and of the gradient step


def fixed_point_error(objective: Objective, x: Tree) -> FixedPointError:
    """A small residual says little where T barely contracts, so the distance is that of Newton's step."""

    def residual(x: Tree) -> Tree:
        return tree.sub(x, objective.prox_gradient(objective.evaluate_at(x), None))

    forward = objective.f.second_order(x) is prox_mode(objective.g, x) is Mode.FORWARD
    product = symmetric_jacobian(residual, x, Mode.FORWARD if forward else Mode.DIFFERENCES)
    r, push = tree.scale(-1, residual(x)), tree.scale(objective.fixed_step, objective.evaluate_at(x).grad)
    step, left = conjugate_residuals(product, r, _CLOSELY, _PRODUCTS)
    sizes = norms(step=step, r=r, x=x, push=push)
    # What the solve left of its right side may stand for a longer way still.
    distance = jnp.maximum(sizes.step, sizes.r) / jnp.maximum(1 - left, objective.eps**0.5)
    relative = jnp.where(sizes.r == 0, 0, distance / (sizes.x + sizes.push))
    return FixedPointError(step, objective.number(sizes.r), objective.number(relative))
