"""What a solution satisfies where there are terms. With g as one more term, whose K is the identity,

    grad f(x) + K'u = 0,    Kx = prox of h at Kx + u / sigma.

The linearisation is solved as the problem was, by the method of multipliers: each sweep solves with Newton's
matrix of the augmented Lagrangian, and corrects by the true residual. Rows that repeat each other do no harm.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.scalars import norm
from .._jax.tree import Tree
from .._linalg.factors import cholesky_solver
from .._linalg.krylov import conjugate_gradients
from .._linalg.refinement import Refinement, corrected, refine
from .._model.fixed_point import in_scaled_variables, prox_jacobian
from .._model.objective import Objective
from .._solvers.cost import can_factorise
from ..prox._combine import Separable
from ..prox._conjugates import envelope
from .linear import Map, or_nan
from .optimality import Equation, tangent_map


class _Limits(NamedTuple):
    penalty: float  # sigma, over the problem's own stiffness. Each sweep gains about this factor.
    aim: float  # for the last correction, relative to the result
    accepted: float  # where the corrections stop shrinking
    sweeps: int


# By dtype, and by whether Newton's matrix is factorised. Conjugate gradients need a softer one.
_LIMITS = {
    (np.dtype("float32"), True): _Limits(1e2, 2e-6, 2e-4, 500),
    (np.dtype("float64"), True): _Limits(1e7, 1e-11, 1e-7, 500),
    (np.dtype("float32"), False): _Limits(1e2, 1e-4, 2e-3, 50),
    (np.dtype("float64"), False): _Limits(1e3, 1e-7, 1e-4, 50),
}
_PRODUCTS, _TOLERANCE = 2000, 1e-2  # of conjugate gradients, in one sweep
_PATIENCE = 5  # sweeps that bring no smaller correction
_ROUNDINGS = 16  # of Kx, that a product and a projection may leave in a row
_PRICE_ERROR = 1e-2  # relative. Beyond it, the gradient of the value is NaN.


def _K(objective: Any, x: Tree) -> Tree:
    return x, objective.terms.K(x)


def _adjoint(objective: Any, u: Tree, x: Tree) -> Tree:
    return tree.add(u[0], 1, objective.terms.adjoint(u[1], x))


def _h(objective: Any) -> Separable:
    return Separable((objective.g, objective.terms.h))


def _geometry(objective: Objective, pair: Tree, record: Any, penalty: float) -> tuple[Tree, Tree, Tree]:
    """The scales of x; the steps 1 / sigma; and what takes Kx to s, which lies exactly on its face of h."""
    fixed, x, rows = *lax.stop_gradient((objective, pair[0])), record.rows
    columns, sigma = tree.scale(jnp.maximum(rows.stiffness, 1), (rows.scales.columns, rows.scales.rows))
    steps = _h(fixed)._usable(jax.tree.map(lambda w: 1 / (penalty * w), (columns, sigma)))
    return columns, steps, tree.sub((x, rows.s), _K(fixed, x))


def _argument(objective: Objective, pair: Tree, steps: Tree, offset: Tree) -> Tree:
    return tree.add(tree.add(_K(objective, pair[0]), 1, offset), 1, tree.times(steps, pair[1]))


def _solver(M: Map, x: Tree, factorised: bool, floor: float) -> Map:
    if not factorised:
        return lambda b: conjugate_gradients(M, b, _TOLERANCE, _PRODUCTS, radius=np.inf)[0]
    vector, restore = ravel_pytree(x)
    matrix = jax.vmap(lambda v: ravel_pytree(M(restore(v)))[0])(jnp.eye(len(vector), dtype=vector.dtype))
    unit = lax.rsqrt(jnp.maximum(jnp.abs(jnp.diagonal(matrix)), floor))
    ones = jnp.ones_like(unit)
    solve, _ = cholesky_solver(unit[:, None] * matrix * unit[None], 2 * floor * ones, ones)
    return lambda b: restore(unit * solve(unit * ravel_pytree(b)[0]))


class _Corrections(NamedTuple):
    error: Array  # the size of the last
    least: Array
    size: Array  # of the result
    idle: Array


def _same(v: Tree) -> Tree:
    return v


class _Linearisation:
    """In variables scaled by `units`, sigma is 1 and the Jacobian is [[H, K'], [(I - D) K, -D]], with D
    symmetric."""

    def __init__(self, objective: Objective, pair: Tree, record: Any) -> None:
        fixed, (x, u) = lax.stop_gradient((objective, pair))
        factorised = can_factorise(fixed, x)
        self.limits = _LIMITS[objective.precision, factorised]
        self.trusted, self.unchecked = record.trusted, record.unchecked
        columns, self.steps, self.offset = _geometry(objective, pair, record, self.limits.penalty)
        unit, root = self.units = jax.tree.map(lax.rsqrt, (columns, self.steps))
        terms: Any = fixed.terms
        jacobian, hessian = terms.jacobian(x), fixed.f.expand(fixed.point(x))[2]
        self.number = fixed.number
        self.H = in_scaled_variables(terms.with_curvature(hessian, u[1], x), unit, unit)
        self.K = in_scaled_variables(lambda v: (v, jacobian(v)), unit, root)
        self.Kt = in_scaled_variables(lambda v: _adjoint(fixed, v, x), root, unit)
        self.D = prox_jacobian(_h(fixed), _argument(fixed, (x, u), self.steps, self.offset), self.steps)
        self.inverse = _solver(
            lambda v: tree.add(self.H(v), 1, self.Kt(self.active(self.K(v)))), x, factorised, objective.eps
        )

    def active(self, v: Tree) -> Tree:
        return tree.sub(v, self.D(v))

    def residual(self, objective: Objective, pair: Tree) -> Tree:
        x, u = pair
        s = _h(objective)._prox_at(_argument(objective, pair, self.steps, self.offset), self.steps)
        return tree.add(objective.evaluate_at(x).grad, 1, _adjoint(objective, u, x)), tree.sub(
            _K(objective, x), s
        )

    def sweeps(
        self, before: Map, after: Map, rhs: Tree, is_short: Callable[[Refinement], Array]
    ) -> Refinement:
        """For [[H, K' before], [after K, -D]] (dx, du) = rhs. One of the two maps is I - D."""
        H, K, Kt, D, limits = self.H, self.K, self.Kt, self.D, self.limits

        def matvec(pair: Tree) -> Tree:
            dx, du = pair
            return tree.add(H(dx), 1, Kt(before(du))), tree.sub(after(K(dx)), D(du))

        def correct(old: Refinement) -> Refinement:
            (first, second), seen = old.residual, old.notes
            move = self.inverse(tree.add(first, 1, Kt(before(second))))
            new = corrected(old, (move, tree.sub(after(K(move)), second)), matvec, rhs)
            unmet = norm(before(second)) / limits.penalty**0.5
            error, size = norm(move) + unmet, jnp.maximum(seen.size, norm(new.solution[0]) + unmet)
            idle = jnp.where(error < 0.99 * seen.least, 0, seen.idle + 1)
            new = new._replace(notes=_Corrections(error, jnp.fmin(error, seen.least), size, idle))
            return new._replace(going=is_short(new) & (idle < _PATIENCE))

        none = _Corrections(self.number(np.inf), self.number(np.inf), self.number(0), jnp.int32(0))
        return refine(correct, rhs, limits.sweeps, self.trusted, none)

    def solve(self, before: Map, after: Map, rhs: Tree) -> Tree:
        limits, scaled = self.limits, tree.times(self.units, rhs)
        end = self.sweeps(before, after, scaled, lambda now: now.notes.error > limits.aim * now.notes.size)
        verified = end.notes.error <= limits.accepted * end.notes.size
        return or_nan(tree.times(self.units, end.solution), rhs, self.unchecked | verified)


def fixed_point_equation(objective: Objective, pair: Tree, record: Any) -> Equation:
    system = _Linearisation(objective, pair, record)
    forwards = functools.partial(system.solve, _same, system.active)
    backwards = functools.partial(system.solve, system.active, _same)
    residual = functools.partial(system.residual, objective)
    tangent = tangent_map(objective, pair[0], residual, pair, forwards, backwards)
    return Equation(lambda objective: tree.scale(-1, system.residual(objective, pair)), tangent)


def has_sure_prices(objective: Objective, pair: Tree, record: Any) -> Array:
    """Whether Newton's step meets the constraints to their rounding, and hardly moves their multipliers.
    A run cannot tell how two nearly parallel rows share their price: any share is within its tolerance."""
    fixed: Any
    fixed, (x, u) = lax.stop_gradient((objective, pair))
    if not (_h(fixed)._constrains and can_factorise(fixed, x)):
        return jnp.bool_(True)
    system = _Linearisation(fixed, (x, u), record)
    prices, image = norm(tree.over(u, system.units[1])), norm(tree.times(system.units[1], _K(fixed, x)))
    rounding = _ROUNDINGS * objective.eps * (image + prices)

    def of_constraints(v: Tree) -> Array:
        parts = zip((fixed.g, *(part.h for part in fixed.terms.parts)), (v[0], *v[1]), strict=True)
        return norm([rows for h, rows in parts if h._constrains])

    def is_short(now: Refinement) -> Array:
        return ~(of_constraints(now.residual[1]) <= rounding)

    violation = system.active(tree.times(system.units[1], system.offset))
    end = system.sweeps(_same, system.active, (tree.zeros_like(x), violation), is_short)
    return ~is_short(end) & (of_constraints(end.solution[1]) <= _PRICE_ERROR * prices + end.solves * rounding)


def lagrangian(objective: Objective, pair: Tree, record: Any) -> Callable[[Objective], Array]:
    """As for an exact prox, with an envelope for h too. K enters through <u, Kx>."""
    (x, u), (_, steps, offset) = pair, _geometry(objective, pair, record, 1.0)
    argument = _argument(objective, pair, steps, offset)

    def value(objective: Any) -> Array:
        smooth = objective.smooth(objective.point(x))
        if not objective.has_value:
            return smooth
        return smooth + objective.number(
            envelope(_h(objective), argument, steps) + tree.dot(u[1], objective.terms.K(x))
        )

    return value
