"""Regularisation paths."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ._jax import checks
from ._jax.sharding import on_any_mesh
from ._jax.staging import call_compiled
from ._jax.tree import Scalar, Tree, where
from ._run.loop import Loop
from ._run.working_set.homotopy import Guesses, follow_path
from .losses._linear import LinearLoss
from .methods._adaptive import AdaptiveRwapg
from .methods._base import Method, State
from .problem import Problem
from .prox._combine import Scaled
from .prox._entrywise import l1
from .solution import Solution
from .solve import MAX_STEPS, finish, prepare, solve

__all__ = ["path"]


@on_any_mesh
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
        lambdas: positive weights, best in falling order from `lambda_max`.
        g: the penalty at lambda = 1; by default `l1(1.0)`.
        x0: the first start; by default `f.zeros()`, for a loss from `rw.losses`.
        max_steps: the limit for each lambda.

    Returns:
        A `Solution` whose fields have a leading axis over `lambdas`. Its `state` is `None`.
    """
    lambdas = checks.as_floats(lambdas, "lambdas")
    if lambdas.ndim != 1:
        raise ValueError(f"lambdas must be a vector; got shape {lambdas.shape}")
    checks.enforce(checks.positive("lambdas", lambdas))
    if x0 is None:
        if not isinstance(f, LinearLoss):
            raise ValueError("x0 is needed unless f is a linear model from rw.losses")
        x0 = f.zeros()
    problem = Problem(f, l1(1.0) if g is None else g, args)
    loop, start = prepare(problem, x0.x if isinstance(x0, State) else x0, method, tol, max_steps)
    return finish(call_compiled(_sweep, loop, start, lambdas))


def _sweep(loop: Loop, start: Tree, lambdas: Array) -> Solution:
    lambdas, guesses = jnp.asarray(lambdas, loop.objective.dtype), None
    if isinstance(loop.method, AdaptiveRwapg) and loop.method.working_set:
        guesses, complete = follow_path(*lax.stop_gradient((loop.objective, start, lambdas)))
        loop = loop.replace(method=AdaptiveRwapg(working_set=not complete))

    def one(x: Tree, inputs: tuple[Array, Guesses | None]) -> tuple[Tree, Solution]:
        (factor, guess), spent = inputs, jnp.int32(0)
        if guess is not None:
            usable = guess.found & (guess.pivots <= loop.max_steps)
            x, spent = where(usable, (guess.xs, guess.pivots), (x, spent))
        objective = loop.objective.replace(g=Scaled(loop.objective.g, factor))
        solution = solve(loop.replace(objective=objective, max_steps=loop.max_steps - spent), x)
        return lax.stop_gradient(solution.x), solution.replace(state=None, steps=solution.steps + spent)

    return lax.scan(one, start, (lambdas, guesses))[1]
