"""What a solution satisfies if g has an exact prox: x = prox(x - t grad f(x)), with a t for each entry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.jacobians import Mode
from .._jax.scalars import norm
from .._jax.tree import Scalar, Tree
from .._linalg.krylov import conjugate_gradients
from .._linalg.refinement import conjugate_residuals
from .._model.fixed_point import linearise, prox_jacobian, scaling_at
from .._model.metric import extremes, measure_curvatures, steps_in
from .._model.objective import Objective, gradient_step
from .._model.penalty import StagedPenalty, prox_mode
from ..losses._smooth import Evaluation
from ..prox._base import spread
from ..prox._conjugates import envelope
from .linear import TOLERANCES, Map, at_unit_size, or_nan, projected, refined_solve

MAX_PRODUCTS = 20_000


class Equation(NamedTuple):
    """A fixed-point equation at its solution."""

    image: Callable[[Any], Tree]  # the solution's image, as a function of the objective
    solve: Map  # from a tangent of that image to the tangent of x


def _conjugated(function: Map) -> Map:
    """JAX transposes a complex map without conjugating it, and the maps here are adjoints."""
    return lambda v: jax.tree.map(jnp.conj, function(jax.tree.map(jnp.conj, v)))


@jax.custom_jvp
def _only_once(x: Tree) -> Array:
    return jnp.ones((), tree.real_dtype(x))


@_only_once.defjvp
def _refuse_second_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A second derivative of a solution needs forward mode, which f or the prox does not have."
    )


def tangent_map(
    objective: Objective, primal: Tree, residual: Map, x: Tree, solve: Map, solve_adjoint: Map
) -> Map:
    """The inverse of residual'(x), as a linear map that JAX can transpose and differentiate."""
    forward = objective.f.second_order(primal) is prox_mode(objective.g, primal) is Mode.FORWARD

    def matvec(u: Tree) -> Tree:
        """Only higher derivatives apply this, and they need it as a function of the problem."""
        if not forward:
            return tree.scale(_only_once(x), u)
        # JAX cannot differentiate a solve whose map and right side are both constant, as a LASSO's can be.
        return jax.tree.map(lambda v, u, x: v + 0 * x * u, jax.jvp(residual, (x,), (u,))[1], u, x)

    solve, solve_adjoint = at_unit_size(solve), at_unit_size(solve_adjoint)
    return lambda rhs: lax.custom_linear_solve(
        matvec, rhs, lambda _, b: solve(b), lambda _, b: _conjugated(solve_adjoint)(b)
    )


def _budget(x: Tree) -> int:
    return min(20 * tree.size(x) + 100, MAX_PRODUCTS)


def _is_prox(objective: Objective, at: Evaluation, own: Tree, others: Tree) -> Scalar:
    """Whether a user's map acts as a prox does: its Jacobian is symmetric, and x is as much a fixed point for
    other steps as for the method's `own`."""
    g, x, close = objective.g, at.point.x, TOLERANCES[objective.precision].error
    if not isinstance(g, StagedPenalty) or g._entrywise:
        return True
    a, b = (tree.cast_like(tree.noise(x, seed), x) for seed in (0, 1))
    D = prox_jacobian(g, gradient_step(at, own), own)
    Da, Db = D(a), D(b)
    symmetric = jnp.abs(tree.dot(b, Da) - tree.dot(a, Db)) <= close * (norm(Da) + norm(Db))
    moves = [norm(tree.sub(x, objective.prox_gradient(at, steps))) for steps in (own, others)]
    longer = tree.greatest(tree.over(others, own))
    return symmetric & (moves[1] <= 2 * jnp.maximum(longer, 1) * moves[0] + close * norm(x))


def _general_solvers(objective: Objective, x: Tree, steps: Tree, record: Any) -> tuple[Map, Map]:
    """For the linearised equation and its adjoint, with no symmetry assumed."""
    wanted = TOLERANCES[objective.precision]

    def residual(x: Tree) -> Tree:
        return tree.sub(x, objective.prox_gradient(objective.evaluate_at(x), steps))

    def adjoint(u: Tree) -> Tree:
        return _conjugated(lambda u: pull_back(u)[0])(u)

    def solver(matvec: Map) -> Map:
        def solve(b: Tree, tol: Any) -> Tree:
            return conjugate_residuals(matvec, b, tol, _budget(x))[0]

        def checked(b: Tree) -> Tree:
            u, verified = refined_solve(
                matvec, solve, b, tree.zeros_like(b), lambda u: u, None, wanted, record.trusted
            )
            return or_nan(u, b, verified | record.unchecked)

        return checked

    pull_back = jax.vjp(residual, x)[1]
    transposed = jax.linear_transpose(lambda u: pull_back(u)[0], x)
    forward = objective.f.second_order(x) is prox_mode(objective.g, x) is Mode.FORWARD
    return solver(jax.linearize(residual, x)[1] if forward else lambda u: transposed(u)[0]), solver(adjoint)


def _denoisers_equation(objective: Objective, x: Tree, record: Any) -> Equation:
    def image(objective: Objective, x: Tree = x) -> Tree:
        return objective.prox_gradient(objective.evaluate_at(x), None)

    solvers = _general_solvers(*lax.stop_gradient((objective, x)), None, record)
    return Equation(image, tangent_map(objective, x, lambda x: tree.sub(x, image(objective, x)), x, *solvers))


def fixed_point_equation(objective: Objective, x: Tree, record: Any) -> Equation:
    if objective.denoises:
        return _denoisers_equation(objective, x, record)
    fixed, wanted = lax.stop_gradient(objective), TOLERANCES[objective.precision]
    point = fixed.point(lax.stop_gradient(x))
    value, grad, hessian = fixed.f.expand(point)
    at, curvatures = Evaluation(point, fixed.number(value), grad), record.curvatures
    if curvatures is None:
        curvatures = measure_curvatures(fixed, at, record.metric)
    scaling = scaling_at(fixed, at, curvatures, extremes(curvatures, at), record.metric, record.L)
    own = spread(steps_in(record.metric, 1 / record.L), at.grad, "step")
    if record.step is not None:
        scaling = scaling._replace(
            steps=tree.where(record.unchecked, tree.filled(own, record.step), scaling.steps)
        )
    is_prox = _is_prox(fixed, at, own, scaling.steps)
    steps = scaling.steps if is_prox is True else tree.where(is_prox, scaling.steps, own)
    system = linearise(fixed, at, hessian, scaling)
    root, unit = tree.sqrt(system.preconditioner), system.unit
    # A prox with one step for all entries rounds away its curvature in those that need a far longer one.
    lost = 0 if root is None else objective.eps * tree.greatest(tree.where_moved(system.preconditioner, x))
    trusted, budget = record.trusted & is_prox & ((lost <= wanted.error) | record.unchecked), _budget(x)

    def image(objective: Objective) -> Tree:
        return objective.prox_gradient(objective.evaluate_at(x), steps)

    def corrected(rhs: Tree) -> tuple[Tree, Array]:
        """D w, where (D - D B D) w = D rhs."""

        def solve(b: Tree, tol: Any) -> Tree:
            return conjugate_gradients(system.symmetric, b, tol, budget, system.preconditioner)[0]

        def effect(w: Tree) -> Tree:
            return tree.over(system.D(w), root)

        w, verified = refined_solve(
            system.symmetric, solve, *projected(system.D, rhs), effect, root, wanted, trusted
        )
        return system.D(w), verified | record.unchecked

    # Each solve ends with one plain sweep. It settles the entries that g holds so firmly that they count for
    # nothing in the residual.
    def solve(b: Tree) -> Tree:
        r = tree.over(b, unit)
        Dw, verified = corrected(system.B(r))
        u = tree.add(r, 1, system.D(system.B(tree.add(r, 1, Dw))))
        return or_nan(tree.times(unit, u), b, verified)

    def solve_adjoint(b: Tree) -> Tree:
        c = tree.times(unit, b)
        Dw, verified = corrected(c)
        return or_nan(tree.over(tree.add(c, 1, system.B(Dw)), unit), b, verified)

    def residual(x: Tree) -> Tree:
        return tree.sub(x, objective.prox_gradient(objective.evaluate_at(x), steps))

    solvers = solve, solve_adjoint
    if is_prox is not True:
        general = _general_solvers(fixed, at.point.x, own, record._replace(trusted=record.trusted & ~is_prox))
        solvers = tuple(
            lambda b, one=one, other=other: tree.where(is_prox, one(b), other(b))
            for one, other in zip(solvers, general, strict=True)
        )  # type: ignore[assignment, misc]
    return Equation(image, tangent_map(objective, x, residual, x, *solvers))


def lagrangian(objective: Objective, x: Tree, record: Any) -> Callable[[Objective], Array]:
    """F at x as a function of the problem. The Moreau envelope of g stands in for g, which brings in the
    multiplier of a constraint that moves."""
    steps = steps_in(record.metric, 1 / record.L)
    v = gradient_step(objective.evaluate_at(x), steps)

    def value(objective: Objective) -> Array:
        penalty = envelope(objective.g, v, steps) if objective.has_value else 0
        return objective.smooth(objective.point(x)) + objective.number(penalty)

    return value
