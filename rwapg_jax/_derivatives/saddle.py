"""What a solution satisfies where g has terms h(Kx): with the multipliers u, it is a fixed point of

    x = prox of g at x - t (grad f(x) + K'u),    u = prox of h* at u + sigma Kx.

The linearisation is that of `_model.fixed_point` on the pair, with [[H, K'], [-K, 0]] for H. Negating its
second row makes it symmetric but indefinite, so MINRES takes the place of conjugate gradients.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.tree import Tree
from .._model.fixed_point import Linearisation, in_scaled_variables, prox_jacobian, ruler_at
from .._model.krylov import minimal_residual
from .._model.metric import measure_curvatures, steps_in
from .._model.objective import gradient_step
from .._splitting.steps import dual_steps
from ..prox._conjugates import Conjugate, envelope
from .linear import Tolerances, or_nan, projected, refined_solve
from .optimality import Equation, tangent_map

# Looser, because an iterative prox leaves rows that are all but active, and the system nearly singular.
_TOLERANCES = {
    np.dtype("float32"): Tolerances(aim=1e-5, error=1e-2, residual=1e-3),
    np.dtype("float64"): Tolerances(aim=1e-10, error=1e-3, residual=1e-4),
}
_WORK = 1e8  # One solve takes about this many products of one entry, within the limits below.
_LEAST_PRODUCTS, _MOST_PRODUCTS = 1000, 100_000


def _flip(pair: Tree) -> Tree:
    return pair[0], tree.scale(-1, pair[1])


def _arguments(objective: Any, pair: Tree, steps: Tree, sigma: Tree) -> Tree:
    x, u = pair
    at = objective.evaluate_at(x)
    tilted = at._replace(grad=tree.add(at.grad, 1, objective.terms.adjoint(u, x)))
    return gradient_step(tilted, steps), tree.add(u, 1, tree.times(sigma, objective.terms.K(x)))


def _mapped(objective: Any, pair: Tree, steps: Tree, sigma: Tree) -> Tree:
    v, w = _arguments(objective, pair, steps, sigma)
    return objective.g._prox_at(v, steps), Conjugate(objective.terms.h)._prox_at(w, sigma)


def fixed_point_equation(objective: Any, pair: Tree, witness: Any) -> Equation:
    fixed, (x, u) = lax.stop_gradient((objective, pair))
    at, wanted = fixed.evaluate_at(x), _TOLERANCES[objective.precision]
    ruler = ruler_at(fixed, at, measure_curvatures(fixed, at, witness.metric), witness.metric, witness.L)
    steps = ruler.steps
    sigma = dual_steps(fixed.rescale_dual(witness.dual, at, steps), tree.least(steps))
    unit, hessian, (v, w) = (
        tree.sqrt((steps, sigma)),
        fixed.f.hessian(at),
        _arguments(fixed, (x, u), steps, sigma),
    )
    Dg, Dh = prox_jacobian(fixed.g, v, steps), prox_jacobian(Conjugate(fixed.terms.h), w, sigma)

    def operator(d: Tree) -> Tree:
        return tree.add(hessian(d[0]), 1, fixed.terms.adjoint(d[1], x)), tree.scale(-1, fixed.terms.K(d[0]))

    system = Linearisation(
        lambda d: (Dg(d[0]), Dh(d[1])), in_scaled_variables(operator, unit, unit), unit, None
    )
    resolved = objective.eps * tree.greatest(tree.over(ruler.natural, steps)) <= wanted.error
    budget = int(np.clip(_WORK / tree.size(pair), _LEAST_PRODUCTS, _MOST_PRODUCTS))

    def symmetric(y: Tree) -> Tree:
        return _flip(system.symmetric(y))

    def corrected(rhs: Tree, effect: Callable[[Tree], Tree]) -> tuple[Tree, Array]:
        def solve(b: Tree, tol: Any) -> Tree:
            return minimal_residual(symmetric, b, tol, budget)

        y, verified = refined_solve(
            symmetric, solve, *projected(system.D, rhs), effect, None, wanted, witness.trusted & resolved
        )
        return system.D(y), verified

    def effect(y: Tree) -> Tree:
        """u need not be unique, but K'u is."""
        Dy = system.D(y)
        return Dy[0], system.H((tree.zeros_like(x), Dy[1]))[0]

    def solve(b: Tree) -> Tree:
        r = tree.over(b, unit)
        Dy, verified = corrected(_flip(system.B(r)), effect)
        return or_nan(tree.times(unit, tree.add(r, 1, Dy)), b, verified)

    def solve_adjoint(b: Tree) -> Tree:
        c = tree.times(unit, b)
        Dy, verified = corrected(c, effect)
        return or_nan(tree.over(tree.add(c, 1, _flip(system.B(Dy))), unit), b, verified)

    tangent = tangent_map(
        objective, lambda pair: _mapped(objective, pair, steps, sigma), pair, solve, solve_adjoint
    )
    return Equation(lambda objective: _mapped(objective, pair, steps, sigma), tangent)


def lagrangian(objective: Any, pair: Tree, witness: Any) -> Callable[[Any], Array]:
    """As for an exact prox, with an envelope for h too. K enters through <u, Kx>."""
    (x, u), steps = pair, steps_in(witness.metric, 1 / witness.L)
    inverse = jax.tree.map(jnp.reciprocal, dual_steps(witness.dual, 1 / witness.L))
    v, w = _arguments(objective, pair, steps, jax.tree.map(jnp.reciprocal, inverse))

    def value(objective: Any) -> Array:
        smooth = objective.smooth(objective.point(x))
        if not objective.has_value:
            return smooth
        penalties = envelope(objective.g, v, steps) + envelope(
            objective.terms.h, tree.times(inverse, w), inverse
        )
        return smooth + objective.number(penalties + tree.dot(u, objective.terms.K(x)))

    return value
