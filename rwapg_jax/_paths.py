"""Regularisation paths."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ._jax import checks, interrupts, tree
from ._jax.compiling import call_compiled
from ._jax.devices import on_cpu
from ._jax.layout import join, split
from ._jax.loops import scan_blocks
from ._jax.precision import full_precision
from ._jax.sharding import on_any_mesh, varying, varying_axes
from ._jax.staging import Staged, stage
from ._jax.tree import Scalar, Tree, where
from ._minimize import prepare
from ._model.frame import Frame
from ._model.metric import known_curvatures
from ._model.objective import Objective
from ._solvers.interior.method import InteriorPoint
from ._solvers.proximal.working_set.homotopy import Guesses, follow_path
from ._solvers.request import Request, Start
from ._solving import MAX_STEPS, deliver, solve
from .losses._linear import LinearLoss
from .methods._adaptive import AdaptiveRwapg
from .methods._method import Method
from .methods._state import State
from .problem import Problem
from .prox._base import Zero, is_family
from .prox._combine import Weighted
from .prox._entrywise import l1
from .solution import Solution
from .status import Status


@on_any_mesh
@full_precision()
def path(
    f: Callable[..., Any],
    lambdas: Any,
    g: Any = None,
    *,
    x0: Tree = None,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    tol: Scalar = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Minimise `f + lambda g` for each lambda in turn, each from the last solution, in one compiled call.

    Args:
        lambdas: weights from 0 up, best in falling order from `lambda_max`. At 0 a constraint in g still
            holds.
        g: the penalty at lambda = 1; by default `l1(1.0)`. Or a function from lambda to a penalty, such as
            `prox.mcp`, whose shape then changes with lambda too.
        x0: the first start; by default `f.zeros()`, for a loss from `rw.losses`.
        max_steps: the limit for each lambda.

    Returns:
        A `Solution` whose fields have a leading axis over `lambdas`. Its `state` is `None`.
    """
    lambdas = checked_lambdas(lambdas)
    if x0 is None:
        if not isinstance(f, LinearLoss):
            raise ValueError("x0 is needed unless f is a linear model from rw.losses")
        x0 = f.start()
    x0 = varying(x0.x if isinstance(x0, State) else x0, varying_axes(lambdas))
    request, start, frame, family = prepare_path(f, g, args, x0, method, tol, max_steps)
    with interrupts.deadline() as deadline:
        solutions = call_compiled(sweep, request.replace(deadline=deadline), start, frame, lambdas, family)
        return deliver(solutions, request, frame)


def checked_lambdas(lambdas: Any) -> Any:
    lambdas = checks.as_floats(lambdas, "lambdas")
    if lambdas.ndim != 1:
        raise ValueError(f"lambdas must be a vector; got shape {lambdas.shape}")
    checks.enforce(Weighted(Zero(), lambdas)._rules())
    return lambdas


def prepare_path(
    f: Any, g: Any, args: tuple[Any, ...], x0: Tree, method: Method | None, tol: Scalar, max_steps: int
) -> tuple[Request, Tree, Frame, Staged | None]:
    """As `prepare`, at lambda = 1. For a family, the last result gives the parts of the objective that lambda
    sets."""

    def prepared(g: Any) -> tuple[Request, Tree, Frame]:
        return prepare(Problem(f, g, args), x0, method, tol, max_steps)

    def parts(_: None, factor: Array) -> Tree:
        objective = prepared(g(factor))[0].objective
        return objective.g, objective.terms, objective.shares

    request, start, frame = prepared(l1(1.0) if g is None else g(1.0) if is_family(g) else g)
    one = np.ones((), request.objective.dtype)
    family = stage(parts, None, one) if is_family(g) else None
    if not isinstance(request.method, AdaptiveRwapg | InteriorPoint):
        # A user's method is traced on the problem as it will meet it.
        request = request.replace(method=method.bind(_at(request.objective, family, one), start))  # type: ignore[union-attr]
    return request, start, frame, family


def _at(objective: Objective, family: Staged | None, factor: Scalar) -> Objective:
    if family is None:
        return objective.scaled(factor)
    g, terms, shares = family(factor)
    return objective.replace(g=g, terms=terms, shares=shares)


def _as_starts(objective: Objective, guesses: Guesses, frame: Frame) -> Start:
    """The gradients at all the guesses take one product of matrices."""

    def start(guess: Guesses) -> Start:
        at = objective.evaluate_at(join(frame.layout, guess.xs))
        curvatures = known_curvatures(objective, at.point) if objective.f.quadratic else None
        return Start(
            at.point.x, jnp.maximum(guess.pivots, 1), objective.number(guess.curvatures), at, curvatures
        )

    return jax.vmap(start)(guesses)


def sweep(request: Request, start: Tree, frame: Frame, lambdas: Array, family: Staged | None) -> Solution:
    objective, method = request.objective, request.method
    lambdas, guesses, fixed = jnp.asarray(lambdas, objective.dtype), None, lax.stop_gradient(objective)
    if isinstance(method, AdaptiveRwapg) and method.working_set and family is None:
        given = request.replace(objective=objective.apart()), split(frame.layout, start), lambdas
        guesses, complete = follow_path(*lax.stop_gradient(given))
        request = request.replace(method=method.replace(working_set=not complete))

    inner = Frame(layout=frame.layout)
    # Folds need very different numbers of steps at one lambda, and on a CPU a batch gains too little to wait.
    one_by_one = objective.loss is not None and on_cpu()

    def one(x: Tree, inputs: tuple[Array, Start | None, Array | None]) -> tuple[Tree, Solution]:
        (factor, guess, found), begin = inputs, Start(x, jnp.int32(0), objective.number(0))
        if guess is not None:
            x0, steps, curvature = where(found & (guess.steps <= request.max_steps), guess[:3], begin[:3])
            begin = guess._replace(x=x0, steps=steps, least_curvature=curvature)
        solution = solve(request.replace(objective=_at(objective, family, factor)), begin, inner, one_by_one)
        # A run that found no solution may have gone anywhere, and is no start for the next.
        following = where(
            solution.status <= Status.STALLED, join(frame.layout, lax.stop_gradient(solution.x)), x
        )
        return following, solution.replace(x=frame.replace(layout=None).plain(solution.x), state=None)

    if guesses is None:
        return lax.scan(one, start, (lambdas, None, None))[1]

    def block(x: Tree, inputs: tuple[Array, Guesses]) -> tuple[Tree, Solution]:
        return lax.scan(one, x, (inputs[0], _as_starts(fixed, inputs[1], frame), inputs[1].found))

    # With no more of them at once than A has columns, their images take no more room than A.
    return scan_blocks(block, start, (lambdas, guesses), tree.size(start))
