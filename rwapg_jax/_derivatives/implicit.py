"""Derivatives of a solution, from the equation that it satisfies and not from the steps that found it.

Where the solution or the linear solve cannot be trusted, the derivative is NaN. `lax.custom_root` would
trace the linear solve on every compilation, and so refuse a prox with no derivative even when none is
asked for. The rules here run only under differentiation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import norms
from .._jax.tree import Tree
from .._model.fixed_point import Map, as_real_vector, linearise
from .._model.objective import Objective
from ..prox._combine import envelope

# The relative residual that conjugate gradients aim for, and the largest true one that is accepted.
_AIM = {np.dtype("float32"): 1e-6, np.dtype("float64"): 1e-11}
_ACCEPT = {np.dtype("float32"): 3e-3, np.dtype("float64"): 1e-6}
_MAX_CG_STEPS = 20_000


def _or_nan(result: Array, rhs: Array, trusted: Array) -> Array:
    """Zero in gives zero out, so that a lane which the user masks out spoils nothing."""
    return jnp.where(jnp.all(rhs == 0), 0, jnp.where(trusted, result, jnp.nan))


@jax.custom_jvp
def solution_point(objective: Objective, x: Tree, step: Array, trusted: Array) -> Tree:
    """x, as a function of the problem that it solves."""
    return x


@solution_point.defjvp
def _solution_point_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    objective, _, step, trusted = primals
    x = solution_point(*primals)

    def mapped(objective: Objective) -> Tree:
        return objective.prox_gradient(objective.evaluate(objective.point(x)), step)

    rhs, restore = as_real_vector(jax.jvp(mapped, (objective,), (tangents[0],))[1])
    system = linearise(objective, x, step)
    budget = jnp.where(trusted, min(20 * rhs.size + 100, _MAX_CG_STEPS), 0)

    def verified(solve: Callable[..., Array], apply: Map) -> Callable[[Map, Array], Array]:
        def run(_: Map, b: Array) -> Array:
            u = solve(b, _AIM[objective.precision], budget)
            error, size = norms(apply(u) - b, b)
            return _or_nan(u, b, trusted & (error <= _ACCEPT[objective.precision] * size))

        return run

    def transposed(v: Array) -> Array:
        return v - system.D(v) + system.tH(system.D(v))

    solves = verified(system.solve, system.matvec), verified(system.solve_transposed, transposed)
    return x, restore(lax.custom_linear_solve(system.matvec, rhs, *solves))


@jax.custom_jvp
def solution_value(objective: Objective, x: Tree, step: Array, trusted: Array, value: Array) -> Array:
    """The least value, as a function of the problem. `x` must come from `solution_point`."""
    return value


@solution_value.defjvp
def _solution_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: x may be held still, so no linear solve is needed. The Moreau envelope of g
    stands in for g, which brings in the multiplier of a constraint that moves."""
    objective, x, step, trusted, _ = primals
    z = tree.add(x, -step, objective.evaluate(objective.point(x)).grad)

    def value(objective: Objective) -> Array:
        penalty = envelope(objective.g, z, step) if objective.g.has_value else 0
        return objective.smooth(objective.point(x)) + objective.number(penalty)

    def gate(_: Map, b: Array) -> Array:
        return _or_nan(b, b, trusted & objective.g.has_value)

    tangent = jax.jvp(value, (objective,), (tangents[0],))[1]
    return solution_value(*primals), lax.custom_linear_solve(lambda v: v, tangent, gate, symmetric=True)
