"""Which solver runs, and the calls that run it."""

from typing import Any

import jax
import numpy as np

from .._jax import tree
from .._jax.compiling import call_compiled
from .._jax.devices import is_spread, on_cpu
from .._jax.tree import Tree
from .._model.frame import Frame
from .._model.objective import Objective
from ..methods._adaptive import AdaptiveRwapg
from ..methods._method import Method
from ..methods._primal_dual import PrimalDual
from ..methods._scan import Recorder
from ..methods._start import begin, blank_state
from ..methods._state import Info, State
from ..status import Status
from . import own_steps
from .cost import cheapest_route
from .diagnosis import diagnosed
from .driver import drive
from .fixed_point import FixedPointSolver
from .interior.method import InteriorPoint, InteriorSolver
from .multipliers.solver import MultiplierSolver
from .proximal.rounds import judge_trace
from .proximal.solve import run_to_end
from .request import Request, Result, Start

# On a CPU the interior point takes a batch in blocks, which repay the start of each kernel and still stay in
# the cache. A member with so many entries repays that start alone.
_BLOCK, _LEAST_FOR_ITS_OWN_RUN = 32, 4000


def choose(method: Method, objective: Objective, x: Tree) -> Method:
    """The default method gives way to the interior point where that is estimated to be the least work."""
    if objective.denoises:
        return AdaptiveRwapg(centres=False, newton=False, working_set=False)
    has_terms = not (objective.exact and objective.f.smooth)
    if isinstance(method, AdaptiveRwapg) and method.newton and has_terms:
        if (route := cheapest_route(objective, x)) != "multipliers":
            return InteriorPoint(sparse=route == "sparse")
    return method.suited_to(objective, x)


def choose_for_trace(method: Method | None, objective: Objective, x: Tree) -> Method:
    """With terms, the default takes no solve in each step."""
    if method is not None:
        return method.suited_to(objective, x)
    is_linear = objective.terms is not None and objective.terms.linear
    return PrimalDual() if is_linear or not (objective.f.smooth or objective.terms) else AdaptiveRwapg()


def solver_name(request: Request) -> str:
    if isinstance(request.method, InteriorPoint):
        return "interior_point"
    by_multipliers = isinstance(request.method, AdaptiveRwapg) and not request.objective.exact
    return "multipliers" if by_multipliers else "proximal_gradient"


def _has_plain_prox(request: Request) -> bool:
    return request.objective.exact and not request.objective.denoises


def _in_one_program(request: Request, start: Start, frame: Frame) -> Result:
    if request.objective.denoises and isinstance(request.method, AdaptiveRwapg):
        return drive(FixedPointSolver(request, start, frame))
    if (name := solver_name(request)) == "proximal_gradient":
        return own_steps.run_with_terms(request, start, frame, _by_default)
    solver: Any = InteriorSolver if name == "interior_point" else MultiplierSolver
    return drive(solver(request, start, frame))


def _by_default(request: Request, start: Start, frame: Frame) -> Result:
    method = choose(AdaptiveRwapg(), request.objective, start.x)
    return _in_one_program(request.replace(method=method), start, frame)


def run(request: Request, start: Start, frame: Frame) -> Result:
    """Solve, with no derivative."""
    if _has_plain_prox(request) and not isinstance(request.method, InteriorPoint):
        result = run_to_end(request, start, frame)
    else:
        result = call_compiled(_in_one_program, request, start, frame)
    return diagnosed(request, result, start, frame)


def run_recorded(
    request: Request, start: Start, frame: Frame, recorder: Recorder, steps: int
) -> tuple[Result, Tree, Info]:
    """The result, its point with the derivative of the steps that found it, and their history. The interior
    point's steps have no derivative."""
    method, objective = request.method, request.objective
    if isinstance(method, InteriorPoint):  # It finds a start of its own, and applies the tolerance itself.
        request = request.replace(method=method.replace(tol=request.tol))
        state = blank_state(request.method, objective, start.point(frame), frame)
    else:
        state = begin(method, objective, start.x, frame)
    watch, history = own_steps.record(request, state, recorder, steps)
    source = own_steps.last_point(request, watch)
    fixed, end, x, start, frame = jax.lax.stop_gradient((request, watch, source, start, frame))
    if isinstance(method, InteriorPoint):
        result = method.result_of_steps(fixed, end.state, start.point(frame))
    elif _has_plain_prox(request):
        result = judge_trace(fixed, end, x)._replace(state=watch.state)
    elif method.splits:
        result = own_steps.judge_primal_dual(fixed, end, x)._replace(state=watch.state)
    else:
        result = own_steps.finished(
            request, watch.state, end.taken, end.status != Status.RUNNING, frame, _by_default
        )
        source = watch.state.iterates.x.x
    outcome = diagnosed(fixed, jax.lax.stop_gradient(result), start, frame).outcome
    return result._replace(outcome=outcome, curvatures=None), source, history


def members_at_a_time(request: Request, start: Start) -> int | None:
    """How many members of a `vmap` do best together, or `None` for all. A block waits only for its own
    slowest member. The host keeps one sparse factor at a time."""
    method = request.method
    # Devices may be sharing the batch.
    if not isinstance(method, InteriorPoint) or is_spread((request, start)):
        return None
    if method.sparse:
        return 1
    n = tree.size(start.x.iterates.x.x if isinstance(start.x, State) else start.x)
    stored = max(map(np.size, jax.tree.leaves(request.objective)), default=0)
    if not on_cpu():
        return None
    return _BLOCK if n * n + stored < _LEAST_FOR_ITS_OWN_RUN else 1
