"""What a solution satisfies where there are terms. With g as one more term, whose K is the identity,

    grad f(x) + K'u = 0,    Kx = prox of h at Kx + u / sigma.

The linearisation is solved as the problem was, by the method of multipliers: each sweep solves with Newton's
matrix of the augmented Lagrangian, and corrects by the true residual. Rows that repeat each other do no harm.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import norm
from .._jax.tree import Tree
from .._linalg.factors import cholesky_solver
from .._linalg.krylov import conjugate_gradients
from .._model.fixed_point import in_scaled_variables, prox_jacobian
from .._model.objective import Objective
from .._multipliers.scaling import can_factorise
from ..prox._combine import Separable
from ..prox._conjugates import envelope
from .linear import Map, or_nan
from .optimality import Equation, tangent_map


class _Limits(NamedTuple):
    level: float  # sigma, over the problem's own stiffness. Each sweep gains about this factor.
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


def _K(objective: Any, x: Tree) -> Tree:
    return x, objective.terms.K(x)


def _adjoint(objective: Any, u: Tree, x: Tree) -> Tree:
    return tree.add(u[0], 1, objective.terms.adjoint(u[1], x))


def _h(objective: Any) -> Separable:
    return Separable((objective.g, objective.terms.h))


def _geometry(objective: Objective, pair: Tree, witness: Any, level: float) -> tuple[Tree, Tree, Tree]:
    """The scales of x; the steps 1 / sigma; and what takes Kx to s, which lies exactly on its face of h."""
    fixed, x, rows = *lax.stop_gradient((objective, pair[0])), witness.rows
    columns, sigma = tree.scale(jnp.maximum(rows.stiffness, 1), (rows.scales.columns, rows.scales.rows))
    steps = _h(fixed)._usable(jax.tree.map(lambda w: 1 / (level * w), (columns, sigma)))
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


class _Sweep(NamedTuple):
    dx: Tree
    du: Tree
    error: Array
    least: Array
    size: Array
    idle: Array
    sweeps: Array


def fixed_point_equation(objective: Objective, pair: Tree, witness: Any) -> Equation:
    fixed, (x, u) = lax.stop_gradient((objective, pair))
    factorised = can_factorise(fixed, x)
    limits = _LIMITS[objective.precision, factorised]
    columns, steps, offset = _geometry(objective, pair, witness, limits.level)

    def residual(objective: Objective, pair: Tree) -> Tree:
        (x, u), s = pair, _h(objective)._prox_at(_argument(objective, pair, steps, offset), steps)
        return tree.add(objective.evaluate_at(x).grad, 1, _adjoint(objective, u, x)), tree.sub(
            _K(objective, x), s
        )

    # In these variables sigma is 1, and the Jacobian is [[H, K'], [(I - D) K, -D]] with D symmetric.
    unit, root = jax.tree.map(lax.rsqrt, columns), jax.tree.map(lax.rsqrt, steps)
    terms: Any = fixed.terms
    jacobian = terms.jacobian(x)
    H = in_scaled_variables(terms.with_curvature(fixed.f.expand(fixed.point(x))[2], u[1], x), unit, unit)
    K = in_scaled_variables(lambda v: (v, jacobian(v)), unit, root)
    Kt = in_scaled_variables(lambda v: _adjoint(fixed, v, x), root, unit)
    D = prox_jacobian(_h(fixed), _argument(fixed, (x, u), steps, offset), steps)

    def active(v: Tree) -> Tree:
        return tree.sub(v, D(v))

    def same(v: Tree) -> Tree:
        return v

    inverse = _solver(lambda v: tree.add(H(v), 1, Kt(active(K(v)))), x, factorised, objective.eps)

    def solve(before: Map, after: Map, a: Tree, b: Tree) -> tuple[Tree, Array]:
        """[[H, K' before], [after K, -D]] (dx, du) = (a, b). One of the two maps is I - D."""

        def sweep(old: _Sweep) -> _Sweep:
            first = tree.sub(a, tree.add(H(old.dx), 1, Kt(before(old.du))))
            second = tree.add(tree.sub(b, after(K(old.dx))), 1, D(old.du))
            move = inverse(tree.add(first, 1, Kt(before(second))))
            dx, du = tree.add(old.dx, 1, move), tree.add(old.du, 1, tree.sub(after(K(move)), second))
            unmet = norm(before(second)) / limits.level**0.5
            error, size = norm(move) + unmet, jnp.maximum(old.size, norm(dx) + unmet)
            idle = jnp.where(error < 0.99 * old.least, 0, old.idle + 1)
            return _Sweep(dx, du, error, jnp.fmin(error, old.least), size, idle, old.sweeps + 1)

        def going(now: _Sweep) -> Array:
            patient = (now.idle < _PATIENCE) & (now.sweeps < limits.sweeps)
            return witness.trusted & (now.error > limits.aim * now.size) & patient

        inf, count = objective.number(np.inf), jnp.int32(0)
        end = while_loop(
            going,
            sweep,
            _Sweep(tree.zeros_like(a), tree.zeros_like(b), inf, inf, objective.number(0), count, count),
        )
        return (end.dx, end.du), end.error <= limits.accepted * end.size

    def forwards(rhs: Tree) -> Tree:
        result, verified = solve(same, active, *tree.times((unit, root), rhs))
        return or_nan(tree.times((unit, root), result), rhs, verified)

    def backwards(rhs: Tree) -> Tree:
        result, verified = solve(active, same, *tree.times((unit, root), rhs))
        return or_nan(tree.times((unit, root), result), rhs, verified)

    tangent = tangent_map(
        objective, pair[0], lambda pair: residual(objective, pair), pair, forwards, backwards
    )
    return Equation(lambda objective: tree.scale(-1, residual(objective, pair)), tangent)


def lagrangian(objective: Objective, pair: Tree, witness: Any) -> Callable[[Objective], Array]:
    """As for an exact prox, with an envelope for h too. K enters through <u, Kx>."""
    (x, u), (_, steps, offset) = pair, _geometry(objective, pair, witness, 1.0)
    argument = _argument(objective, pair, steps, offset)

    def value(objective: Any) -> Array:
        smooth = objective.smooth(objective.point(x))
        if not objective.has_value:
            return smooth
        return smooth + objective.number(
            envelope(_h(objective), argument, steps) + tree.dot(u[1], objective.terms.K(x))
        )

    return value
