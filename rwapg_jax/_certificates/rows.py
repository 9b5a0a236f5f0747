"""Optimality, Farkas's vector and rays, for piecewise-linear terms whose rows are known entry by entry.

Each test holds an entry against its own terms (Oettli and Prager, 1964), so no change of units alters it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.scalars import norms, totals
from .._jax.tree import Scalar
from .._linalg.entries import Entries
from .._model.row_problem import RowProblem
from .rays import follow_ray, for_some_part


class _Promise(NamedTuple):
    backward: float  # the error in a row or in an entry of the gradient, beside its terms
    vanishing: float  # and beside the sizes of a row's variables, where its terms all vanish
    gap: float  # beside F
    balance: float  # what counts as 0 in a certificate that there is no solution, beside its terms


# Published float64 data hold up to 1e-12 for 0, and are consistent only so far.
_PROMISE = {
    np.dtype("float32"): _Promise(4e-6, 1e-7, 2e-5, 4e-6),
    np.dtype("float64"): _Promise(1e-10, 1e-13, 1e-9, 1e-12),
}
_ROUNDINGS = 4
_SMALL_MOVE = 3e-3  # of the root of F. A move of that length changes F by about the gap that is allowed.


def _over(errors: Array, allowed: Array) -> Array:
    return jnp.where(errors == 0, 0, errors / allowed)


class Errors(NamedTuple):
    """The first three are over what is allowed. The rest are in the user's units."""

    rows: Array
    gradient: Array
    gap: Array
    value: Array  # F
    residual: Array  # the larger of the primal and dual residuals' norms
    violation: Array  # the most by which a constraint fails; 0 if all hold as `rows` asks

    @staticmethod
    def unknown(dtype: Any) -> "Errors":
        return Errors(*[jnp.full((), np.inf, dtype)] * 6)

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.rows, self.gradient), self.gap)

    def are_small(self, tol: Scalar) -> Array:
        return self.worst <= 1 if tol is None else self.residual <= tol


def rounding_in(problem: RowProblem, H: Entries, x: Array, y: Array, grad: Array) -> tuple[Array, Array]:
    """One rounding of the terms in each entry of the Lagrangian's gradient, and in each row."""
    K, size = problem.K.mapped(jnp.abs), jnp.abs(x)
    load = jnp.abs(grad) + H.mapped(jnp.abs).times(size) + K.transposed_times(jnp.abs(y))
    return problem.eps * load, problem.eps * K.times(size)


def errors_at(
    problem: RowProblem,
    H: Entries,
    x: Array,
    y: Array,
    value: Array,
    grad: Array,
    face: tuple[Array, Array] | None,
    gain: Scalar,
) -> Errors:
    """y must lie in the domain of the rows' conjugate.

    Args:
        face: the least and the greatest Kx at which y is a subgradient, if Kx is to lie between them.
        gain: what F could still fall, as a Newton step showed.
    """
    K, limits, eps, problem = problem.K, problem.limits, problem.eps, problem.at(H, x, grad)
    backward, vanishing, relative_gap, _ = _PROMISE[problem.programme.objective.precision]
    s, residual = K.times(x), jnp.abs(grad + K.transposed_times(y))
    (of_gradient, of_rows), violation = rounding_in(problem, H, x, y, grad), limits.violation(s)
    off = violation if face is None else jnp.abs(s - jnp.clip(s, *face))

    # Where all of its terms vanish, a row borrows the rounding of its variables' sizes.
    allowed, blur = (
        backward / eps * of_rows + vanishing * problem.row_sizes,
        _ROUNDINGS * (of_rows + vanishing * problem.row_sizes),
    )
    # The size of x depends on where the origin lies. So beyond a few roundings, a row may be off only by a
    # move that is small beside F, in the curvature of f.
    moves = jnp.minimum(_SMALL_MOVE * jnp.sqrt(jnp.abs(value / H.diagonal())), backward * jnp.abs(x))
    moves = jnp.where(H.diagonal() == 0, backward * jnp.abs(x), moves)
    allowed = jnp.minimum(allowed, blur + K.mapped(jnp.abs).times(moves))
    # Fenchel and Young's gap. No x could meet a constraint more closely than its rounding.
    penalty, slope = limits.penalty(s), sum(jnp.where(w < np.inf, w, 0) for w in (limits.below, limits.above))
    gaps = jnp.abs(penalty - jnp.where(y == 0, 0, y * (s - jnp.where(y > 0, limits.upper, limits.lower))))
    rows = totals(
        {"off": _over(off, allowed), "outside": _over(violation, allowed), "violation": violation},
        gap=jnp.where(slope > 0, gaps, jnp.maximum(gaps - jnp.abs(y) * blur, 0)),
        excused=jnp.where(slope > 0, 0, jnp.minimum(gaps, jnp.abs(y) * blur)),
        penalty=penalty,
        energy=jnp.abs(y * s),
        at_kinks=slope * blur,
    )
    origin = problem.programme.origin
    of_x = totals(
        energy=jnp.abs(grad * x),
        adrift=jnp.abs(grad * x) * (origin is None or origin == 0),
        gain=residual * jnp.abs(x),
        noise=_ROUNDINGS * eps * (jnp.abs(grad) + _ROUNDINGS * of_gradient) * jnp.abs(x),
    )
    # An entry of the gradient borrows the rounding of F, and of the terms that cancel in a sum of squares.
    borrowed = ((of_x.energy + rows.energy) / len(x) + eps * problem.energy) / (jnp.abs(x) + problem.sizes)
    borrowed = jnp.nan_to_num(borrowed, posinf=0)
    borrowed += jnp.sqrt(jnp.abs(H.diagonal())) * jnp.sqrt(jnp.abs(value))
    is_cost = (grad != 0) & (H.diagonal() == 0) & problem.programme.objective.f.quadratic
    borrowed = jnp.where(is_cost, 0, borrowed)  # A linear cost is exact, however small beside the others.
    gradient = tree.greatest(_over(residual, backward / eps * of_gradient + _ROUNDINGS * eps * borrowed))

    if face is None:  # Off a face, the gap is also shared among the costs, or F would hide a small one's.
        idle = tree.safe_divide(jnp.maximum(gaps - jnp.abs(y) * blur, 0), of_rows / eps + problem.row_sizes)
        shares = _over(K.mapped(jnp.abs).transposed_times(idle), of_gradient / eps**0.5)
        gradient = jnp.maximum(gradient, tree.greatest(jnp.where(is_cost, shares, 0)))

    # The rounding at kinks counts in F, and is forgiven only if F is no larger.
    size, noise = jnp.abs(value) + rows.penalty, of_x.noise + eps**2 * problem.energy
    noise += jnp.where(size <= noise + rows.at_kinks, rows.at_kinks, 0)
    # Huge multipliers would excuse any gap as rounding, and then F is not known.
    unknown = jnp.maximum(rows.excused - eps**0.5 * (of_x.energy + size + problem.energy), 0)
    gap = (rows.gap + unknown + jnp.fmin(gain, of_x.gain)) / (relative_gap * size + noise)
    # So would a huge x, far along a ray on which F is level. F must keep half of its digits, except in
    # variables that f itself holds on an offset.
    gap = jnp.maximum(gap, _over(eps**0.5 * of_x.adrift, size + len(x) * problem.energy))

    primal = norms(off=off + of_rows).off + (rows.gap if face is None else 0)
    plain = jnp.maximum(primal, norms(dual=residual + eps * jnp.abs(grad)).dual)
    violation = jnp.where(rows.outside <= 1, 0, rows.violation)
    return Errors(rows.off, gradient, gap, value + rows.penalty, plain, violation)


def _cuts(problem: RowProblem) -> Array:
    return jnp.asarray(problem.eps ** np.linspace(0.15, 1.5, 10), problem.sizes.dtype)


def shows_empty(problem: RowProblem, y: Array) -> Array:
    """Whether some part v of the multipliers is Farkas's vector: K'v = 0, and v prices the bounds below 0.

    The path keeps bounds on x exactly, so their multipliers outrun the rest. They are chosen afresh, as
    whatever balances the other rows.
    """
    K, first, (low, high) = problem.K.general, problem.K.selected, problem.programme.bounds()
    backward, vanishing, _, balance = _PROMISE[problem.programme.objective.precision]
    y, row_sizes, lower, upper, below, above = (v[first:] for v in (y, problem.row_sizes, *problem.limits))
    y = jnp.where(jnp.where(y > 0, above, below) == np.inf, y, 0)
    y = tree.safe_divide(y, jnp.max(jnp.abs(y), initial=0))  # so that no price overflows
    bound = jnp.where(y == 0, 0, jnp.where(y > 0, upper, lower))

    def eased(bound: Array, side: Scalar, size: Array) -> Array:
        return bound + side * _ROUNDINGS * (backward * jnp.abs(bound) + vanishing * size)

    low, high = eased(low, -1, problem.sizes), eased(high, 1, problem.sizes)

    def holds(v: Array) -> Array:
        u, terms = -K.transposed_times(v), K.mapped(jnp.abs).transposed_times(jnp.abs(v))
        edge = jnp.where(jnp.abs(u) <= balance * terms, 0, jnp.where(u > 0, high, low))
        of_box = u * edge + _ROUNDINGS * problem.eps * terms * jnp.abs(edge)  # inf without a bound to lean on
        return jnp.sum(v * eased(bound, jnp.sign(v), row_sizes)) + jnp.sum(of_box) < 0

    return jnp.any(low > high) | for_some_part(holds, y, row_sizes + jnp.abs(bound), _cuts(problem))


def shows_ray(problem: RowProblem, H: Entries, start: Array, x: Array) -> Array:
    """Whether some part of x - start keeps to the constraints for ever, while F falls without limit."""
    K, limits, eps = problem.K, problem.limits, problem.eps
    balance, H = _PROMISE[problem.programme.objective.precision].balance, H.mapped(jnp.abs)
    cone = limits._replace(
        **{
            name: jnp.where(jnp.isfinite(v), 0, v)
            for name, v in zip(("lower", "upper"), limits, strict=False)
        }
    )

    def holds(d: Array) -> Array:
        def value(t: Array) -> Array:
            return problem.programme.value(start + t * d) + jnp.sum(limits.penalty(K.times(start + t * d)))

        keeps = jnp.all(cone.violation(K.times(d)) <= balance * K.mapped(jnp.abs).times(jnp.abs(d)))
        return follow_ray(
            value, jnp.max(jnp.abs(d)), tree.absolute_dot(d, H.times(jnp.abs(d))), eps, keeps
        ).unbounded

    return for_some_part(holds, x - start, 1 / problem.sizes, _cuts(problem))
