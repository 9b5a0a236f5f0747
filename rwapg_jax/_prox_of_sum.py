"""The prox of a sum that has no closed form, which is itself a problem for the solver."""

import warnings

import numpy as np
from jax import lax

from ._jax import tree
from ._jax.layout import join, split
from ._jax.struct import is_concrete
from ._jax.tree import Scalar, Tree
from ._model.frame import Frame
from ._model.objective import Objective
from ._solvers.choice import choose
from ._solvers.multipliers.lagrangian import Distance
from ._solvers.request import Request, Start
from ._solving import MAX_STEPS, solve
from .methods._adaptive import AdaptiveRwapg
from .prox._base import Penalty, spread
from .solution import Solution
from .status import ConvergenceWarning, Status


def _solve_prox(objective: Objective, v: Tree, step: Tree, dual: Tree) -> Solution:
    objective = objective.replace(
        f=Distance(v, spread(step, tree.filled(v, 1), "step")), shares=(), on_coefficients=False
    )
    method = choose(AdaptiveRwapg(), objective, v)
    return solve(Request(method, objective, None, np.int32(MAX_STEPS)), Start(v, dual=dual), Frame())


def prox_with_terms(objective: Objective, v: Tree, step: Tree, dual: Tree) -> tuple[Tree, Tree]:
    """The prox of all that is not smooth in the objective, and its multipliers. It is NaN if there is
    none."""
    layout, steps = objective.terms.layout, spread(step, tree.filled(v, 1), "step")  # type: ignore[union-attr]
    solution = _solve_prox(objective.apart(), split(layout, v), split(layout, steps), dual)
    spoiled = tree.scale(np.nan, lax.stop_gradient(solution.x))
    return join(
        layout, tree.where(solution.status <= Status.STALLED, solution.x, spoiled)
    ), solution.state.iterates.u


def prox_of_sum(g: Penalty, x: Tree, step: Scalar) -> Tree:
    """`g.prox`, for a g with no exact one. An empty set raises, and a solve that falls short warns. Where
    they are traced, both give NaN."""
    solution = _solve_prox(Objective.of(Distance(None, None), g, x), x, step, None)
    if not is_concrete(solution.status):
        return tree.where(solution.converged, solution.x, tree.scale(np.nan, lax.stop_gradient(solution.x)))
    if solution.status == Status.INFEASIBLE:
        raise ValueError(Status.INFEASIBLE.message)
    if not solution.converged:
        warnings.warn(f"g.prox is not accurate. {solution.message}", ConvergenceWarning, stacklevel=4)
    return solution.x
