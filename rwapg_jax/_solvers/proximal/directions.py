"""Newton's direction for x = T(x), in a trust region.

In the scaled variables of `_model/fixed_point.py`, let r be the prox-gradient step. Newton's step is
u = held + D y: what g holds at a kink goes there, and y solves a symmetric system for the rest. A solver for
that system is a function of a `System`. A loop is given one of three, so a program holds only that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..._jax import tree
from ..._jax.loops import once_if
from ..._jax.scalars import dots
from ..._jax.tree import Scalar, Tree
from ..._linalg.factors import cholesky_solver
from ..._linalg.krylov import conjugate_gradients
from ..._model.accuracy import accuracy, damping
from ..._model.fixed_point import Map, acts_entrywise, linearise
from ..._model.local import Model
from ..._model.objective import Objective
from .measure import forms_hessian
from .run import Loop, Run

SMALL = 40  # variables. Up to here the whole Hessian costs about what conjugate gradients would.
# A flat direction that could still lower F shows in the residual at well above this share.
_CLOSELY = 3e-4
_ROUGHLY = 0.03  # will do for a step that no claim rests on
# A step may take so many products, and as many more as the run has taken steps: conjugate gradients gain as
# much for each as the momentum does.
_FIRST_PRODUCTS = 6
# A factorised step is kept within so many radii, and the line search does the rest. With fewer, the shift
# swamps the soft curvatures of collinear data, and the steps zigzag between kinks.
_RADII = 1e4
_SHIFTS = 96  # tried at once, to find the one that meets the radius


class System(NamedTuple):
    """M y = b, for ||y|| within `radius` in the norm of 1 / `preconditioner`."""

    M: Map
    b: Tree
    preconditioner: Tree
    size: Array  # about that of b
    radius: Array
    damping: float
    closely: Array  # whether a claim rests on the result, which must then ignore the radius
    negligible: Array  # a residual that may be left, even then
    budget: Array  # of products; 0 if nothing is wanted
    deadline: Scalar


class Solved(NamedTuple):
    y: Tree
    products: Array
    is_saddle: Array  # y then leaves it
    damping: Scalar  # what the solver added to the curvature


def by_conjugate_gradients(system: System) -> Solved:
    y, products = conjugate_gradients(
        system.M,
        system.b,
        jnp.where(system.closely, jnp.fmax(_CLOSELY, system.negligible / system.size), _ROUGHLY),
        system.budget,
        system.preconditioner,
        radius=jnp.where(system.closely, np.inf, system.radius),
        unit=system.size,
        deadline=system.deadline,
    )
    return Solved(y, products, products < 0, system.damping)


def _densely(solve: Callable[[System, Array, Array], tuple[Array, ...]]) -> Callable[[System], Solved]:
    """`solve` takes the preconditioned matrix and right side, and gives y, `is_saddle` and the damping."""

    def solver(system: System) -> Solved:
        b, restore = ravel_pytree(system.b)
        root = (
            jnp.ones_like(b)
            if system.preconditioner is None
            else jnp.sqrt(ravel_pytree(system.preconditioner)[0]).astype(b.dtype)
        )

        def compute() -> Solved:
            matrix = jax.vmap(lambda v: root * ravel_pytree(system.M(restore(v)))[0])(jnp.diag(root))
            # LAPACK reads by columns. Untransposed, that layout would reach an FFT in M, which XLA cannot
            # run.
            y, is_saddle, damping = solve(system, matrix.T, root * b)
            return Solved(
                restore((root * y).astype(b.dtype)), jnp.int32(len(b)), is_saddle, damping.astype(b.dtype)
            )

        return once_if(
            system.budget > 0,
            compute,
            Solved(tree.zeros_like(system.b), jnp.int32(0), jnp.bool_(False), 0 * b[0]),
        )

    return solver


@_densely
def by_eigenvalues(system: System, matrix: Array, b: Array) -> tuple[Array, ...]:
    """Negative curvature counts by its size, which makes the step go downhill along it."""
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False, sort_eigenvalues=True)
    top, eps = jnp.maximum(values[-1], -values[0]), 8 * system.damping
    sizes = jnp.where(jnp.abs(values) > 2 * eps * top, jnp.abs(values), system.damping)
    parts = jnp.matmul(b / system.size, vectors, precision="highest")
    # The shift size / radius is always enough. Each one on the grid is a constant factor below the last.
    reach = system.radius / system.size
    shifts = jnp.asarray(np.append(eps ** np.linspace(0, 1, _SHIFTS - 1), 0), b.dtype) / reach
    fits = jnp.sum((parts[None] / (sizes[None] + shifts[:, None])) ** 2, axis=1) <= reach**2
    shift = jnp.where(system.closely, 0, jnp.min(jnp.where(fits, shifts, shifts[0])))
    is_saddle = system.closely & (values[0] < -(eps**0.5) * top)
    y = system.size * parts / (sizes + shift)
    y = jnp.where(is_saddle & (np.arange(len(b)) == 0), jnp.where(y < 0, -system.radius, system.radius), y)
    return jnp.matmul(vectors, y, precision="highest"), is_saddle, system.damping + shift


@_densely
def by_cholesky(system: System, matrix: Array, b: Array) -> tuple[Array, ...]:
    """For a convex problem, with Levenberg and Marquardt's shift."""
    shift = jnp.where(system.closely, 0, system.size / (_RADII * system.radius))
    shift += 8 * system.damping
    scale = jnp.sum(jnp.abs(matrix), axis=1)
    solve, more = cholesky_solver(matrix, jnp.full_like(b, shift), scale)
    return solve(b), jnp.bool_(False), shift + more * jnp.max(scale)


class LinearSolver(NamedTuple):
    solve: Callable[[System], Solved]
    is_dense: bool  # whether it forms the matrix
    # Whether it is meant for a gradient with kinks. Each step then finds one more, and gains little until the
    # last, so its length says little of the next, and momentum between them would lose the kinks found.
    among_kinks: bool = False


CONJUGATE_GRADIENTS = LinearSolver(by_conjugate_gradients, is_dense=False)
EIGENVALUES = LinearSolver(by_eigenvalues, is_dense=True)
CHOLESKY = LinearSolver(by_cholesky, is_dense=True)


def solver_for(x: Tree) -> LinearSolver:
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    return EIGENVALUES if real and tree.size(x) <= SMALL else CONJUGATE_GRADIENTS


class Direction(NamedTuple):
    """The line search follows prox(x + tau change), with tau times the model's steps."""

    change: Tree
    step: Tree  # in x
    distance: Array  # the length of the step in x
    decrement: Array  # the fall in F that it predicts to first order
    radius: Array
    products: Array
    is_saddle: Array
    damping: Scalar


def _radius(loop: Loop, run: Run, model: Model) -> Array:
    """The first is a tenth of x, or the gradient step. A quadratic model is exact, and may go further."""
    first = jnp.maximum(model.norm_x / 10, model.residual)
    first = jnp.where(first > 0, first, 1) * (1000 if loop.objective.f.quadratic else 1)
    return jnp.where(run.plan.radius > 0, run.plan.radius, first)


def _budget(loop: Loop, run: Run, n: int, closely: Array) -> Array:
    """In exact arithmetic n products would do. The run so far shows how many a large problem needs."""
    most = jnp.where(
        closely,
        jnp.maximum(20 + 4 * min(n, 40), run.state.steps // 2),
        _FIRST_PRODUCTS + run.state.steps,
    )
    most = jnp.where(closely, most, jnp.minimum(most, loop.max_steps - run.steps))
    return most if run.safeguard is None else jnp.minimum(most, run.safeguard.allowance)


def _negligible(objective: Objective, model: Model) -> Array:
    """A slope that may be rounding, and could not lower F by a tenth of its promise even where f is flat.

    If the minimiser is not unique, solving for such a slope sends the step far along the flat direction. The
    error of so long a step would keep the run from settling.
    """
    noise, allowed = model.residual_noise / 2, accuracy(objective).value / 10 * jnp.abs(model.value)
    return jnp.minimum(noise, allowed / (model.scale + noise / damping(objective)))


def _off_idle_bounds(objective: Objective, model: Model, wanted: Array) -> Tree:
    """A unit direction into the set along which F bends down, from bounds on which f has no slope; or 0.
    Newton's system holds those variables still, and so cannot see such a saddle."""
    x, unit = model.at.point.x, tree.sqrt(model.scaling.natural)

    def find() -> Tree:
        nudge = jax.tree.map(lambda x, unit: objective.eps**0.5 * (jnp.abs(x) + unit), x, unit)
        up, down = (objective.g._prox_at(tree.add(x, side, nudge), model.scaling.steps) for side in (1, -1))

        def inward(x: Array, up: Array, down: Array, slope: Array, unit: Array) -> Array:
            return jnp.where(slope == 0, unit * (1.0 * (down == x) - (up == x)), 0).astype(x.dtype)

        d = jax.tree.map(inward, x, up, down, model.at.grad, unit)
        d = jax.tree.map(lambda d, Hd: jnp.where(d * Hd < 0, d, 0), d, model.hessian(d))
        scaled = tree.over(d, unit)
        sums = dots(bend=(d, model.hessian(d)), square=(scaled, scaled))
        return tree.scale(
            jnp.where(sums.bend < -(objective.eps**0.5) * sums.square, lax.rsqrt(sums.square), 0), d
        )

    return once_if(wanted, find, tree.zeros_like(x))


def newton_direction(loop: Loop, run: Run, model: Model, wanted: Array, closely: Array) -> Direction:
    """Under `vmap` every batch member comes here, and one that has not `wanted` it holds up no other."""
    objective, x, scaling = loop.objective, model.at.point.x, model.scaling
    linear = linearise(objective, model.at, model.hessian, scaling, damping(objective))
    r, preconditioner = tree.scale(-1, tree.times(linear.unit, model.mapping)), linear.preconditioner
    M: Map = linear.symmetric
    if objective.is_smooth:
        held, b, target, M = tree.zeros_like(r), r, r, linear.H
    elif acts_entrywise(objective.g, x):
        # The diagonal is known, and what it holds is not coupled to the rest.
        diagonal = linear.D(tree.filled(x, 1))
        b, free = tree.where_moved(r, diagonal), jax.tree.map(lambda d: jnp.where(d != 0, d, 1), diagonal)
        held, target = tree.sub(r, b), tree.over(b, free)
        preconditioner = tree.over(
            tree.filled(x, 1) if preconditioner is None else preconditioner, jax.tree.map(jnp.abs, free)
        )

        def on_free(y: Tree) -> Tree:
            return jax.tree.map(lambda d, y, My: jnp.where(d != 0, My, y), diagonal, y, linear.symmetric(y))

        M = on_free
    else:
        held, target = tree.sub(r, linear.D(r)), r
        b = linear.D(tree.add(r, 1, linear.B(held)))

    n, radius = tree.size(x), _radius(loop, run, model)
    size = jnp.where(model.residual > 0, model.residual, 1)
    budget = jnp.where(wanted, _budget(loop, run, n, closely), 0)
    shift, negligible = damping(objective), _negligible(objective, model)
    system = System(M, b, preconditioner, size, radius, shift, closely, negligible, budget, loop.deadline)
    y, products, *notes = loop.solver.solve(system)

    u = tree.add(held, 1, linear.D(y))
    step = tree.times(linear.unit, u)
    # As u = r + D (y - target), this argument of the prox gives x + u, as far as the prox is linear.
    change = tree.sub(tree.times(linear.unit, tree.sub(y, target)), tree.times(scaling.steps, model.at.grad))
    u, r = tree.scale(1 / size, (u, r))
    sums = dots(square=(u, tree.over(u, linear.preconditioner)), fall=(r, u))
    distance, decrement = size * jnp.sqrt(sums.square), size**2 * jnp.abs(sums.fall)
    if forms_hessian(loop, model.at):  # Products with that cost no evaluation.
        products = 0 * products
    found = Direction(
        change, step, objective.number(distance), objective.number(decrement), radius, products, *notes
    )
    g, is_convex = objective.g, objective.loss is not None
    if is_convex or not (
        loop.newton and loop.is_dense and g._constrains and g.convex and acts_entrywise(g, x)
    ):
        return found
    away = tree.scale(radius, _off_idle_bounds(objective, model, wanted & closely))
    change = tree.sub(away, tree.times(scaling.steps, model.at.grad))
    leaving = found._replace(change=change, step=away, distance=radius, is_saddle=jnp.bool_(True))
    return tree.where(tree.dot(away, away) > 0, leaving, found)
