"""A whole run with an exact prox, from the start that working sets supply where they apply."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._jax import interrupts, tree
from ..._jax.compiling import call_compiled, compile_ahead, is_eager
from ..._jax.layout import join
from ..._jax.loops import once_if
from ..._jax.tree import Tree
from ..._model.frame import Frame
from ...losses._linear import LinearLoss
from ...methods._adaptive import AdaptiveRwapg
from ...methods._state import State
from ...status import Status
from ..driver import advance, drive
from ..request import FIRST_WAIT, Request, Result, Start
from .rounds import ProximalSolver
from .run import Run

# Unoptimised code takes under a millisecond for a few passes over so many entries.
_SMALL_VECTOR = 20_000
_SMALL_DATA = 2_000_000


def _is_small(request: Request, x: Tree) -> bool:
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(request.objective)]
    return tree.size(x) <= _SMALL_VECTOR and max(sizes, default=0) <= _SMALL_DATA


def _point_apart(start: Tree, frame: Frame) -> Tree:
    x, old = (start.iterates.x.x, start.frame) if isinstance(start, State) else (start, frame)
    return frame.replace(layout=None).adopt(x, old)


def _first_rounds(request: Request, start: Start, frame: Frame) -> tuple[Run, Result]:
    solver = ProximalSolver.of(request.replace(horizon=0), start, frame)
    run = solver.init()
    pause = FIRST_WAIT if run.pivots_due is None else jnp.minimum(run.pivots_due, FIRST_WAIT)
    run = advance(solver, run, pause=jnp.where(request.max_steps > pause, pause, interrupts.NEVER))
    return run, solver.conclude(run)


def _later_rounds(request: Request, start: Start, frame: Frame, run: Run) -> Result:
    solver = ProximalSolver.of(request, start, frame)
    return solver.conclude(advance(solver, run))


def _all_rounds(request: Request, start: Start, frame: Frame) -> Result:
    return drive(ProximalSolver.of(request, start, frame))


def _rounds(request: Request, start: Start, frame: Frame) -> Result:
    """Outside a transformation, the safeguard and the pivots compile only if a run lasts until they are
    due."""
    if not (is_eager() and isinstance(request.method, AdaptiveRwapg)):
        return call_compiled(_all_rounds, request, start, frame)
    run, result = call_compiled(_first_rounds, request, start, frame)
    paused = np.asarray(result.outcome.status) == Status.RUNNING
    return call_compiled(_later_rounds, request, start, frame, run) if paused else result


def _joined(start: Any, frame: Frame) -> Start:
    x, layout = join(frame.layout, start.x), frame.layout
    at = start.at._replace(point=start.at.point._replace(x=x), grad=join(layout, start.at.grad))
    curvatures = None if start.curvatures is None else join(layout, start.curvatures)
    return start._replace(x=x, at=at, curvatures=curvatures)


def _rounds_after_guess(request: Request, start: Start, frame: Frame, tiers: Any) -> Result:
    """Along a path, working sets are needed only where no steps have yet been taken."""
    from .working_set.tiers import presolve

    def afresh() -> tuple[Tree, ...]:
        apart = request.replace(objective=request.objective.apart())
        found = presolve(apart, _point_apart(start.x, frame), tiers, False, lambda _: None)
        return join(frame.layout, found.x), found.steps, found.least_curvature

    x, steps, curvature = once_if(start.steps == 0, afresh, (start.x, start.steps, start.least_curvature))
    return _rounds(request, start._replace(x=x, steps=steps, least_curvature=curvature), frame)


def run_to_end(request: Request, start: Start, frame: Frame) -> Result:
    apart = request.replace(objective=request.objective.apart())
    if isinstance(apart.objective.f, LinearLoss):
        from .working_set import tiers as working_sets  # A plain f need not wait for this import.

        if tiers := working_sets.plan(apart, jax.eval_shape(_point_apart, start.x, frame)):
            if start.at is not None:
                return _rounds_after_guess(request, start, frame, tiers)
            x, unoptimised = start.x, _is_small(request, start.x)
            if isinstance(x, State) or frame.layout is not None:
                x = call_compiled(_point_apart, x, frame, unoptimised=unoptimised)

            def joined(start: Start) -> Start:
                return (
                    start
                    if frame.layout is None
                    else call_compiled(_joined, start, frame, unoptimised=unoptimised)
                )

            def prepare(start: Start) -> None:
                if is_eager():
                    compile_ahead(_first_rounds, request, joined(start), frame)

            start = joined(working_sets.presolve(apart, x, tiers, unoptimised, prepare))
    return _rounds(request, start, frame)
