"""Which solver runs, and the calls that run it."""

from typing import Any

import jax
import numpy as np

from .._jax import tree
from .._jax.compiling import call_compiled
from .._jax.sharding import is_one_cpu
from .._jax.tree import Tree
from .._model.frame import Frame
from .._model.objective import Objective
from ..methods._adaptive import AdaptiveRwapg
from ..methods._algorithm import Algorithm
from ..methods._history import Recorder
from ..methods._state import Info, State
from .cost import cheapest_route
from .diagnosis import diagnosed
from .driver import drive, record
from .fixed_point import FixedPointSolver
from .interior.method import InteriorPoint, InteriorSolver, WatchedPath
from .multipliers.solver import MultiplierSolver
from .multipliers.stepping import OwnSteps
from .proximal.presolved import run_to_end
from .proximal.rounds import WatchedSteps
from .request import Request, Result, Start

# On a CPU the interior point takes a batch in blocks, which repay the start of each kernel and still stay in
# the cache. A member with so many entries repays that start alone.
_BLOCK, _LEAST_FOR_ITS_OWN_RUN = 32, 4000


def choose(method: Algorithm, objective: Objective, x: Tree) -> Algorithm:
    """The default method gives way to the interior point where that is estimated to be the least work."""
    if objective.denoises:
        return AdaptiveRwapg(scales=False, newton=False, working_set=False)
    has_terms = not (objective.exact and objective.f.smooth)
    if isinstance(method, AdaptiveRwapg) and method.newton and has_terms:
        if (route := cheapest_route(objective, x)) != "multipliers":
            return InteriorPoint(sparse=route == "sparse")
    return method.suited_to(objective, x)


def solver_name(request: Request) -> str:
    if isinstance(request.method, InteriorPoint):
        return "interior_point"
    by_multipliers = isinstance(request.method, AdaptiveRwapg) and not request.objective.exact
    return "multipliers" if by_multipliers else "proximal_gradient"


def _has_plain_prox(request: Request) -> bool:
    return request.objective.exact and not request.objective.denoises


def _in_one_program(request: Request, start: Start, frame: Frame) -> Result:
    solvers: dict[str, Any] = {
        "interior_point": InteriorSolver,
        "multipliers": MultiplierSolver,
        "proximal_gradient": _own_steps,
    }
    if request.objective.denoises and isinstance(request.method, AdaptiveRwapg):
        return drive(FixedPointSolver(request, start, frame))
    return drive(solvers[solver_name(request)](request, start, frame))


def _own_steps(request: Request, start: Start, frame: Frame) -> OwnSteps:
    def judge(request: Request, start: Start, frame: Frame) -> Result:
        return _in_one_program(
            request.replace(method=choose(AdaptiveRwapg(), request.objective, start.x)), start, frame
        )

    return OwnSteps(request, start, frame, judge)


def run(request: Request, start: Start, frame: Frame) -> Result:
    """Solve, with no derivative."""
    if _has_plain_prox(request) and not isinstance(request.method, InteriorPoint):
        result = run_to_end(request, start, frame)
    else:
        result = call_compiled(_in_one_program, request, start, frame)
    return diagnosed(request.objective, result, start, frame)


def run_recorded(
    request: Request, start: Start, frame: Frame, recorder: Recorder, steps: int
) -> tuple[Result, Tree, Info]:
    """The result, its point with the derivative of the steps that found it, and their history. The interior
    point's steps have no derivative."""
    solver: Any
    if isinstance(request.method, InteriorPoint):
        solver = WatchedPath(request, start, frame)
    else:
        solver = (WatchedSteps if _has_plain_prox(request) else _own_steps)(request, start, frame)
    end, history = record(solver, recorder, steps)
    result = solver.conclude(end)
    fixed = jax.lax.stop_gradient((request.objective, result, start, frame))
    source = None if isinstance(solver, WatchedPath) else solver.point(end)
    return result._replace(outcome=diagnosed(*fixed).outcome, curvatures=None), source, history


def members_at_a_time(request: Request, start: Start) -> int | None:
    """How many members of a `vmap` do best together, or `None` for all. A block waits only for its own
    slowest member. The host keeps one sparse factor at a time."""
    method = request.method
    if not isinstance(method, InteriorPoint) or jax.device_count() > 1:  # Several may be sharing the batch.
        return None
    if method.sparse:
        return 1
    n = tree.size(start.x.point.x if isinstance(start.x, State) else start.x)
    stored = max(map(np.size, jax.tree.leaves(request.objective)), default=0)
    if not is_one_cpu():
        return None
    return _BLOCK if n * n + stored < _LEAST_FOR_ITS_OWN_RUN else 1
