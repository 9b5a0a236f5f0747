"""What the method of multipliers does when an iteration goes astray, or there is no solution."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.terms import shows_empty, shows_ray
from ..._jax import tree
from ..._jax.loops import once_if
from ..._jax.scalars import norm
from ..._jax.tree import Tree
from ...status import Status
from .controls import Fixed, OuterIterate
from .lagrangian import distance_from_domain

# A nonlinear constraint's violation has local minima. A run that sits in one while sigma rises by this
# factor, or is thrown so far from the set when it was about to claim, begins again from the start, with sigma
# so high that it keeps to the constraints before it heeds f.
_TRAPPED = 1e4


def has_strayed(fixed: Fixed, old: OuterIterate, x: Tree) -> Array:
    """Whether x is further from the constraints than any step of the last point's own size could take it.
    Off its constraints, f may fall faster than the penalty rises: Birgin and Martínez (2014) call that
    greediness."""
    now, before = (distance_from_domain(fixed.squares.terms, fixed.scales, z) for z in (x, old.at.point.x))
    return ~(now <= 2 * before + jnp.maximum(old.errors.norm_x, old.errors.slopes))


def finds_empty_set(fixed: Fixed, old: OuterIterate, x: Tree, suspected: Array) -> Array:
    """Where the constraints cannot be met, x tends to the point that is nearest to them in the weights
    sigma."""
    terms = fixed.squares.terms
    weights = tree.scale(1 / old.controls.penalty, old.controls.sigma(fixed.scales))
    return once_if(
        terms.h._constrains and terms.linear and suspected,
        lambda: shows_empty(fixed.request.objective, fixed.scales._replace(rows=weights), x),
        jnp.bool_(False),
    )


def is_drifting(fixed: Fixed, new: OuterIterate, move: Tree) -> Array:
    """Whether the move was much of x, or the proximal term alone holds back much of F."""
    errors, length = new.errors, norm(tree.times(tree.sqrt(fixed.scales.columns), move))
    return (2 * length > errors.norm_x) | (2 * errors.pull * errors.norm_x > errors.size)


def finds_ray(fixed: Fixed, first: OuterIterate, old: OuterIterate, move: Tree, suspected: Array) -> Array:
    base = (first if fixed.squares.terms.linear else old).at.point.x
    return once_if(
        suspected & ~old.has_ray,
        lambda: shows_ray(fixed.request.objective, fixed.scales, base, move),
        jnp.bool_(False),
    )


def out_of_a_trap(
    first: OuterIterate, old: OuterIterate, new: OuterIterate, violation: Array
) -> OuterIterate:
    """For nonlinear constraints. `violation` is over what is allowed."""
    rise = new.controls.penalty / old.controls.penalty
    is_held, before = (new.errors.primal > old.errors.primal / 2) & (violation > 1), old.progress.futile_rise
    futile = jnp.where(is_held | (before < 0), before * rise, 1)
    thrown = old.controls.strict & (violation > _TRAPPED) & (futile >= 0)
    penalty, by_row = tree.scale(_TRAPPED, (first.controls.penalty, first.controls.by_row))
    again = first._replace(
        controls=first.controls._replace(penalty=penalty, by_row=by_row),
        progress=first.progress._replace(futile_rise=first.progress.futile_rise - np.inf),
        steps=new.steps,
    )
    trapped = ((futile > _TRAPPED) | thrown) & ~old.has_ray & (new.status == Status.RUNNING)
    return tree.where(trapped, again, new._replace(progress=new.progress._replace(futile_rise=futile)))


def seeking_feasibility(first: OuterIterate, new: OuterIterate, ray: Array) -> OuterIterate:
    """Far out on a ray, rounding would hide a constraint that cannot be met. So once one is found, a feasible
    point is sought afresh, with rho holding x near the start."""
    controls = first.controls._replace(rho=jnp.ones_like(first.controls.rho))
    anew = first._replace(controls=controls, has_ray=ray, steps=new.steps)
    return tree.where(ray & (new.status == Status.RUNNING), anew, new)
