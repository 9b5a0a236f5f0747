"""What the interior point's solution satisfies. With y = weights + w on the rows,

    grad f(x) + K'y = 0,    Kx - bound = compliance w.

On a face, a held row has no compliance and any other has no w. At a point of the path both are there, which
smooths the derivative.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._certificates.rows import rounding_in
from .._jax import tree
from .._jax.loops import once_if
from .._jax.matrices import adjoint
from .._jax.scalars import norms
from .._jax.tree import Tree
from .._model.objective import Objective
from .._model.programme import Programme, RowMatrix, entries_of
from .._model.row_problem import RowProblem
from .._solvers.interior.system import RowSystem
from .linear import TOLERANCES, or_nan
from .optimality import Equation, tangent_map

_SOLVES = 100  # of refinement. Two or three are usual.
# A share of the right side. With more rounding, the solution is that rounding magnified by a singular system.
_MOST_ROUNDING = 0.03
_HIDDEN_ROUNDINGS = 34  # of a row, which the certificate forgives in float32
_SMALL_ANGLE = 0.1


def _change(value: Array) -> Array:
    """0, with the derivative of a finite value."""
    value = jnp.where(jnp.isfinite(value), value, 0)
    return value - lax.stop_gradient(value)


def _programme(objective: Objective, record: Any) -> Programme:
    return Programme(objective, record.like)


def _of_weights(programme: Programme, point: Any) -> Array:
    """The part of the multipliers that follows the weights."""
    below, above = (jnp.where(w < np.inf, w, 0) for w in programme.limits[2:])
    return point.shares[1] * above - point.shares[0] * below


def _multipliers(programme: Programme, point: Any, w: Array) -> Array:
    return point.y + w + _change(_of_weights(programme, point))


def _compliance(point: Any) -> Array:
    return 1 / jnp.sum(1 / point.compliances, axis=0)


def _bound(programme: Programme, point: Any) -> Array:
    """The change in the bounds, each side's by its share of the row's stiffness."""
    low, high = point.compliances
    upper = jnp.where(low == high, 0.5, 1 / (1 + high / low))
    return upper * _change(programme.limits.upper) + (1 - upper) * _change(programme.limits.lower)


def _point(record: Any) -> Any:
    return record.rows.exact if record.rows.smoothed is None else record.rows.smoothed


def unknowns(record: Any) -> tuple[Array, Array]:
    """x as a vector, and w."""
    return _point(record).x, jnp.zeros_like(_point(record).y)


def solution_from(objective: Objective, pair: Tree, record: Any) -> tuple[Tree, tuple[Tree, Tree]]:
    """x and the multipliers of g and of the terms, with the derivatives of the unknowns."""
    programme, exact, point = _programme(objective, record), record.rows.exact, _point(record)
    x, y = exact.x + _change(pair[0]), exact.y + _change(_multipliers(programme, point, pair[1]))
    return programme.restore(x), programme.multipliers(x, y)


def _hides_a_price(system: RowSystem, point: Any, wanted: Array) -> Array:
    """Whether a row that is not held may in truth share the price of rows that are.

    At an angle a to those, leaving it out moves it by only a^2 times its price, which rounding can hide. The
    derivative would then be wrong by a factor of 1 / a. A row that repeats others exactly does no such harm.
    """
    problem, compliance, x = system.problem, _compliance(point), point.x
    (lower, upper, *_), s, (softness, of_rows) = (
        problem.limits,
        problem.K.times(x),
        system.weights(compliance),
    )
    blur = _HIDDEN_ROUNDINGS * rounding_in(problem, system.H, x, point.y, 0 * x)[1]
    near = (compliance == np.inf) & (jnp.minimum(jnp.abs(s - lower), jnp.abs(s - upper)) < blur)

    def test() -> Array:
        push = problem.K.transposed_times(jnp.where(near, of_rows * tree.noise(s), 0))
        allowed = problem.eps / softness, problem.eps / of_rows
        dx = system.refined(compliance, push, 0 * s, allowed, _SOLVES)[0]
        lengths = norms(free=dx * jnp.abs(system.H.diagonal()) * softness, whole=push * softness)
        angle, price = lengths.free / lengths.whole, tree.greatest(jnp.abs(point.y) / of_rows)
        hidden = tree.greatest(jnp.where(near, blur * of_rows, 0)) / angle**2
        return (angle > problem.eps**0.5) & (angle < _SMALL_ANGLE) & (hidden > price / 10)

    return once_if(wanted & jnp.any(near), test, jnp.bool_(False))


def fixed_point_equation(objective: Objective, pair: Tree, record: Any) -> Equation:
    point, sparse, wanted = _point(record), record.rows.sparse, TOLERANCES[objective.precision]
    compliance, fixed = _compliance(point), _programme(lax.stop_gradient(objective), record)
    on, x, trusted = compliance < np.inf, point.x, record.trusted & (point.found | record.unchecked)

    def residual(objective: Objective, pair: Tree) -> Tree:
        programme, (x, w) = _programme(objective, record), pair
        y = _multipliers(programme, point, jnp.where(on, w, 0))
        rows = _change(programme.image(x)) - _bound(programme, point) - jnp.where(on, compliance, 0) * w
        return programme.value_and_grad(x)[1] + adjoint(programme.image, y, x), jnp.where(on, rows, w)

    H = entries_of(sparse)(fixed.hessian(x), x)
    problem = RowProblem(
        fixed, RowMatrix.of(fixed, sparse), H, sparse, point.sizes, 0 * point.y, point.energy
    )
    system = RowSystem.at(problem, x, point.y, fixed.value_and_grad(x)[1], problem.eps**0.25)
    weights = system.weights(compliance)
    if not objective.f.linear:  # At a vertex, no direction is free.
        trusted &= ~_hides_a_price(system, point, trusted & ~record.unchecked)

    def size(a: Array, c: Array) -> Array:
        return tree.greatest(jnp.abs(jnp.concatenate(tree.times(weights, (a, jnp.where(on, c, 0))))))

    def solve(rhs: Tree) -> Tree:
        whole = size(*rhs)
        allowed = tuple(wanted.aim * whole / weight for weight in weights)
        dx, dw, *left = system.refined(compliance, *rhs, allowed, jnp.where(trusted, _SOLVES, 0))  # type: ignore[call-arg]
        rounding = size(*rounding_in(problem, H, dx, dw, 0 * dx))
        verified = (size(*left) <= wanted.residual * whole + 4 * rounding) & (
            rounding <= _MOST_ROUNDING * whole
        )
        return or_nan((dx, jnp.where(on, dw, rhs[1])), rhs, trusted & (verified | record.unchecked))

    tangent = tangent_map(objective, record.like, lambda pair: residual(objective, pair), pair, solve, solve)
    return Equation(lambda objective: tree.scale(-1, residual(objective, pair)), tangent)


def lagrangian(objective: Objective, pair: Tree, record: Any) -> Callable[[Objective], Array]:
    point = record.rows.exact
    x, y = point.x, point.y
    if record.rows.smoothed is None:  # Higher derivatives of the value pass through these.
        x, y = x + _change(pair[0]), y + _change(pair[1])

    def value(objective: Objective) -> Array:
        programme = _programme(objective, record)
        (lower, upper, below, above), s = programme.limits, programme.image(x)
        held, total = y - lax.stop_gradient(_of_weights(programme, point)), programme.value(x)
        outside = (jnp.where(jnp.isfinite(v), v, 0) for v in (lower - s, s - upper))
        for share, weight, excess in zip(point.shares, (below, above), outside, strict=True):
            total += jnp.sum(share * jnp.where(weight < np.inf, weight, 0) * excess)
        return objective.number(total + tree.dot(held, s - _bound(programme, point)))

    return value
