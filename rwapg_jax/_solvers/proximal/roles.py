"""The two loops that users call for. The method of multipliers fits out a third, for its inner problems."""

from ..._jax.tree import Tree
from ...losses._linear import LinearLoss
from ...methods._adaptive import AdaptiveRwapg
from ..request import Request
from .directions import solver_for
from .rules import DefaultRule, ToleranceRule
from .run import Loop

_PROX_FIRST = 128  # steps, by which the zeros of a small model have settled


def takes_newton_steps(request: Request) -> bool:
    """Without g's value they need a convex g."""
    method, objective = request.method, request.objective
    return isinstance(method, AdaptiveRwapg) and method.newton and (objective.has_value or objective.g.convex)


def _first_newton_step(request: Request) -> int:
    """A penalty can shrink a network's weights while other variables grow to make up for it, and Newton's
    steps would follow that without end. So the prox goes first."""
    objective = request.objective
    f, g = objective.apart().f, objective.g
    convex = f.quadratic or isinstance(f, LinearLoss)
    return 0 if convex or objective.is_smooth or (g._constrains and g._entrywise) else _PROX_FIRST


def observing(request: Request, x: Tree) -> Loop:
    """It judges a method's own steps and changes none of them, as `trace` needs. Newton's direction only
    backs a claim."""
    if request.tol is not None:
        return Loop.of(request, ToleranceRule(), None)
    return Loop.of(request, DefaultRule(), solver_for(x))


def solving(request: Request, x: Tree) -> Loop:
    """For `minimize`. It gives the default method its metric, Newton's steps and the safeguard."""
    method, objective, loop = request.method, request.objective, observing(request, x)
    if not isinstance(method, AdaptiveRwapg):
        return loop
    guarded = method.momentum and objective.has_value and objective.g.convex
    loop = loop.replace(guarded=guarded, renews_metric=method.measures(objective))
    if not takes_newton_steps(request):
        return loop
    solver = solver_for(x)
    return loop.replace(solver=solver, newton_from=_first_newton_step(request), renews_metric=True)
