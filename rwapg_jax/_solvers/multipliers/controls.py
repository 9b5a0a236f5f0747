"""How stiff each inner problem is, and how closely it is solved."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.residuals import Allowances, Residuals, allowances_for
from ..._jax import tree
from ..._jax.tree import Scalar, Tree
from ..._model.metric import inverse
from ..._model.scaling import Scales, Squares
from ..request import Request


class Policy(NamedTuple):
    growth: float  # of sigma, and the fall of rho
    contraction: float  # Sigma rises unless the primal residual fell by this factor.
    forcing: float  # An inner problem is solved to this share of the last residuals' energy.
    rho: float  # the first
    inner_steps: int  # the most, beside those that forming Newton's matrices costs
    # From a warm start, momentum alone ends most inner problems sooner than conjugate gradients do.
    newton_from: int


# A factorisation does not mind an ill-conditioned inner problem. Conjugate gradients do.
_FACTORISED = Policy(growth=10.0, contraction=0.1, forcing=1e-4, rho=1e-8, inner_steps=3000, newton_from=0)
_MATRIX_FREE = Policy(
    growth=2.0, contraction=0.4, forcing=0.2, rho=1e-2, inner_steps=10_000, newton_from=1000
)
_NEAR_WORST = 0.1  # A row whose residual is at least this share of the worst gets the whole rise in sigma.


class Fixed(NamedTuple):
    request: Request
    scales: Scales
    squares: Squares
    spread: Tree  # the curvature that the terms add to each variable, at level 1
    allows_zero: Array  # whether x = 0 is in the domains of f and g

    @property
    def factorises(self) -> bool:
        return self.squares.matrix is not None

    @property
    def policy(self) -> Policy:
        return _FACTORISED if self.factorises else _MATRIX_FREE

    @property
    def allowances(self) -> tuple[Allowances, Allowances]:
        return allowances_for(self.request.objective, self.factorises)


class Controls(NamedTuple):
    """What sets the next inner problem."""

    level: Tree  # sigma over the scales of the rows: one for each row if it factorises, or else one for all
    ceiling: Array  # on the level, from where rounding was last seen to spoil u
    rho: Array  # over the scales of the columns
    goal: Array
    strict: Array  # whether Newton's direction must back the inner solve, so that a claim can rest on it


def natural_level(errors: Residuals) -> Array:
    """The level at which u / sigma is as long as Kx."""
    ratio = errors.slopes / errors.extent
    return jnp.where((ratio > 0) & (ratio < np.inf), ratio, 1)


def next_level(
    fixed: Fixed, level: Tree, errors: Residuals, residual: Tree, u: Tree, rises: Array, ceiling: Array
) -> Tree:
    """Only the rows that are far from s need a stiffer penalty, and the rest would make Newton's method slow.
    Sigma may not magnify the rounding of Kx beyond about half the digits of u."""
    objective, growth = fixed.request.objective, fixed.policy.growth
    stiffness = natural_level(errors)
    cap = jnp.minimum(jnp.maximum(stiffness, jnp.sqrt(stiffness)) / objective.eps**0.5, objective.huge**0.4)

    def renewed(level: Array, need: Scalar) -> Array:
        wanted = level * jnp.where(rises, jnp.clip(growth * need, 1, growth), 1)
        return jnp.maximum(jnp.minimum(wanted, jnp.minimum(ceiling, cap)), level / growth).astype(level.dtype)

    if not fixed.factorises:
        return renewed(level, 1)
    sizes = jax.tree.map(jnp.abs, tree.times(tree.sqrt(fixed.scales.rows), residual))
    worth = jax.tree.map(lambda r, u: jnp.abs(r * u), residual, u)
    need = [tree.scale(tree.safe_divide(1, _NEAR_WORST * tree.greatest(a)), a) for a in (sizes, worth)]
    level = jax.tree.map(lambda level, a, b: renewed(level, jnp.maximum(a, b)), level, *need)
    return inverse(fixed.squares.terms.h._usable(inverse(level)))
