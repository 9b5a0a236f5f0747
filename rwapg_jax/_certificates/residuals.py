"""Optimality for terms h(Kx): how far a point x and its multipliers u are from a solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.scalars import norms
from .._jax.tree import Tree
from .._model.accuracy import VALUE_ROUNDINGS
from .._model.fixed_point import gradient_mapping
from .._model.metric import inverse
from .._model.objective import Objective
from .._model.scaling import Scales
from ..losses._smooth import Evaluation
from ..prox._base import peak
from ..prox._spectral import PsdCone
from .terms import relative_violation, term_sizes


class Allowances(NamedTuple):
    """All are relative: to the size of F, to each row's own terms, and to F over the length of x."""

    gap: float
    violation: float
    dual: float


# A run goes on to the first, unless it stops improving. It may then claim the second.
AIM = {np.dtype("float32"): Allowances(2e-6, 1e-6, 1e-4), np.dtype("float64"): Allowances(1e-10, 1e-11, 1e-8)}
PROMISE = {
    np.dtype("float32"): Allowances(3e-5, 1e-5, 3e-3),
    np.dtype("float64"): Allowances(1e-8, 1e-9, 1e-5),
}
_SMALL_MOVE = 0.03  # of the root of F. A move of that length changes F by a thousandth.
_ROUNDINGS = 2
_HELD_BY_F = 10


def allowances_for(objective: Objective, factorises: bool) -> tuple[Allowances, Allowances]:
    """What a run aims at, and what it must reach. First-order steps pay dearly for each digit."""
    promise = PROMISE[objective.precision]
    return AIM[objective.precision] if factorises else promise, promise


class Residuals(NamedTuple):
    """Lengths are scaled, so their products are in the units of F."""

    gap: Array  # by how much u fails to be a subgradient of h at Kx
    gain: Array  # what F could still fall beside that, as the solver estimates it
    pull: Array  # the length of the proximal term's gradient
    primal: Array  # of Kx - s
    dual: Array  # of the gradient mapping of f + <u, Kx> + g
    violation: Array  # the largest distance of a row from its set, beside that row's own terms
    size: Array  # of F
    products: Array  # the slopes of F times the sizes of their arguments, which set the rounding of F
    prices: Array  # the same for the multipliers of constraints, which add nothing to F
    norm_x: Array
    curved: Array  # the length of x in f's own curvature, which carries its rounding into the gradient
    extent: Array  # of x and Kx together, which sets the rounding of Kx
    slopes: Array  # the length of u, with that of the gradient
    plain_primal: Array  # these are in the user's units, and allow for their rounding
    plain_dual: Array
    plain_violation: Array

    def gaining(self, more: Array) -> "Residuals":
        return self._replace(gain=self.gain + more)


def _gap(terms: Any, inside: Tree, excess: Tree, s: Tree, u: Tree, rounding: Array) -> Array:
    """Fenchel and Young's gap within the domain, and to first order what lying outside it is worth. Rounding
    leaves rows on both sides of their bounds, so the two may cancel by that much, and no more."""
    within: Any = 0
    for part, here, there, slope, move in zip(
        terms.parts, terms.values(inside), terms.values(s), u, tree.sub(inside, s), strict=True
    ):
        within += (
            jnp.abs(here - there - tree.dot(slope, move))
            if part.h.has_value
            else 2 * tree.absolute_dot(slope, move)
        )
    return jnp.maximum(
        jnp.abs(within - tree.dot(u, excess)), within + tree.absolute_dot(u, excess) - rounding
    )


def _known_sizes(objective: Objective, x: Tree, sizes: Tree) -> Tree:
    """The sizes against which a row is held. A projection by eigenvalues leaves in every entry the rounding
    of the largest, so no row can be asked to be nearer than that."""
    terms: Any = objective.terms
    if not isinstance(objective.plain_g, PsdCone):
        return sizes
    share = 2 * VALUE_ROUNDINGS * objective.eps / PROMISE[objective.precision].violation
    return tree.add(sizes, share, term_sizes(terms.jacobian(x), tree.cast_like(tree.filled(x, peak(x)), x)))


def measure_residuals(
    objective: Objective, scales: Scales, at: Evaluation, s: Tree, u: Tree, pull: Tree
) -> Residuals:
    terms: Any = objective.terms
    x, image = at.point.x, terms.K(at.point.x)
    inside, rows, columns = terms.nearest_in_domain(image), tree.sqrt(scales.rows), tree.sqrt(scales.columns)
    excess, residual, values = tree.sub(image, inside), tree.sub(image, s), terms.values(inside)

    natural, tilted = inverse(scales.columns), at._replace(grad=tree.add(at.grad, 1, terms.adjoint(u, x)))
    mapping = gradient_mapping(objective.replace(terms=None), tilted, objective.g._usable(natural), natural)
    of_x = norms(
        x=tree.times(columns, x),
        curved=tree.times(tree.sqrt(scales.of_f), x),
        grad=tree.over(at.grad, columns),
        pull=tree.over(pull, columns),
        dual=tree.over(mapping, columns),
        plain=mapping,
        load=at.grad,
    )
    of_rows = norms(
        primal=tree.times(rows, residual),
        Kx=tree.times(rows, image),
        u=tree.over(u, rows),
        plain=residual,
        load=image,
    )
    size = (
        jnp.abs(at.value)
        + sum(map(jnp.abs, values))
        + (jnp.abs(objective.g(x)) if objective.g.has_value else 0)
    )
    sizes = term_sizes(terms.jacobian(x), x)
    loads = [
        (part.h._constrains, tree.absolute_dot(*pair))
        for part, *pair in zip(terms.parts, u, sizes, strict=True)
    ]
    products = tree.absolute_dot(at.grad, x) + sum(load for constrains, load in loads if not constrains)
    prices = objective.number(sum(load for constrains, load in loads if constrains))
    # What a row borrows if its terms all vanish. The length of x keeps a weak scale for the rows from adding
    # to it.
    unit = jnp.clip(jnp.sqrt(size), objective.eps**0.5 * of_x.x, of_x.x)
    errors = Residuals(
        gap=_gap(terms, inside, excess, s, u, VALUE_ROUNDINGS * objective.eps * prices),
        gain=of_x.pull * of_x.x,  # The proximal term may hide a fall for the whole length of x.
        pull=of_x.pull,
        primal=of_rows.primal,
        violation=relative_violation(
            terms, x, _known_sizes(objective, x, sizes), tree.over(tree.filled(rows, unit), rows)
        ),
        size=size if objective.has_value else size + products + prices,
        products=products,
        prices=prices,
        norm_x=of_x.x,
        curved=jnp.where(size > 0, of_x.curved, of_x.x),
        extent=of_x.x + of_rows.Kx,
        slopes=of_rows.u + of_x.grad,
        plain_primal=of_rows.plain + objective.eps * of_rows.load,
        dual=of_x.dual,
        plain_dual=of_x.plain + objective.eps * of_x.load,
        plain_violation=peak(excess),
    )
    return Residuals(*map(objective.number, errors))


def allowed_gap(objective: Objective, errors: Residuals, allowances: Allowances) -> Array:
    """The gap's rounding is forgiven in full only where F is zero to its own rounding."""
    length = jnp.where(errors.norm_x > 0, errors.curved, errors.slopes)
    rounding = VALUE_ROUNDINGS * objective.eps
    in_value = rounding * errors.products + (rounding * length) ** 2
    floor = in_value + rounding * errors.prices
    most = PROMISE[objective.precision].gap * errors.size
    return allowances.gap * errors.size + jnp.where(
        errors.size <= 4 * in_value, 4 * floor, jnp.minimum(floor, most)
    )


class OverLimits(NamedTuple):
    """Each error over its allowance."""

    gap: Array
    violation: Array
    dual: Array

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.gap, self.violation), self.dual)


def over_limits(objective: Objective, errors: Residuals, allowances: Allowances) -> OverLimits:
    rounding = 4 * VALUE_ROUNDINGS * objective.eps * (errors.slopes + errors.curved)
    # How far x could still go. Where f gives x its scale, most of x's length is only its origin.
    reach = errors.norm_x / jnp.where(2 * errors.curved > errors.norm_x, _HELD_BY_F, 1)
    length = jnp.where(errors.norm_x > 0, jnp.maximum(reach, jnp.sqrt(errors.size)), 0)
    pairs = (
        (errors.gap + errors.gain, allowed_gap(objective, errors, allowances)),
        (errors.violation, allowances.violation),
        (
            errors.dual,
            allowances.dual * tree.safe_divide(errors.size, length) + rounding,
        ),
    )
    gap, violation, dual = (jnp.where(error == 0, 0, error / allowed) for error, allowed in pairs)
    # The terms of a row grow with the origin of x. Where f curves, a row must also be near its set beside F.
    near = _SMALL_MOVE * jnp.sqrt(errors.size) + _ROUNDINGS * objective.eps * errors.extent
    is_curved = (errors.curved > 0) & (errors.size > 0) & (errors.violation > 0)
    violation = jnp.maximum(violation, jnp.where(is_curved, errors.primal / near, 0))
    # Multipliers whose rounding exceeds all the terms of F would excuse any error.
    own = errors.size + errors.products + objective.eps * errors.curved**2
    hidden = tree.safe_divide(4 * VALUE_ROUNDINGS * objective.eps * errors.prices, own)
    return OverLimits(jnp.maximum(gap, hidden), violation, dual)
