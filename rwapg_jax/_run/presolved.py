"""Rounds from the start that working sets supply, where they apply."""

from typing import Any

import jax
import numpy as np

from .._jax import tree
from .._jax.compiling import call_compiled, compile_ahead, is_eager
from .._jax.layout import join
from .._jax.loops import once_if
from .._jax.tree import Tree
from .._model.frame import Frame
from ..losses._linear import LinearLoss
from ..methods._state import State
from .rounds import solve_exactly
from .run import Request, Result, Start

# Unoptimised code takes under a millisecond for a few passes over so many entries.
_BRIEF_VECTOR = 20_000
_BRIEF_DATA = 2_000_000


def _is_small(request: Request, x: Tree) -> bool:
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(request.objective)]
    return tree.size(x) <= _BRIEF_VECTOR and max(sizes, default=0) <= _BRIEF_DATA


def _point_apart(start: Tree, frame: Frame) -> Tree:
    x, old = (start.point.x, start.frame) if isinstance(start, State) else (start, frame)
    return frame.replace(layout=None).adopt(x, old)


def _rounds_after(request: Request, start: Any, frame: Frame) -> Result:
    x, layout = join(frame.layout, start.x), frame.layout
    at = start.at._replace(point=start.at.point._replace(x=x), grad=join(layout, start.at.grad))
    curvatures = None if start.curvatures is None else join(layout, start.curvatures)
    return solve_exactly(request, start._replace(x=x, at=at, curvatures=curvatures), frame)


def _rounds_after_guess(request: Request, start: Start, frame: Frame, tiers: Any) -> Result:
    """Along a path, working sets are needed only where no steps have yet been taken."""
    from .working_set.tiers import presolve

    def afresh() -> tuple[Tree, ...]:
        apart = request.replace(objective=request.objective.apart())
        found = presolve(apart, _point_apart(start.x, frame), tiers, False, lambda _: None)
        return join(frame.layout, found.x), found.steps, found.least_curvature

    x, steps, curvature = once_if(start.steps == 0, afresh, (start.x, start.steps, start.least_curvature))
    return solve_exactly(request, start._replace(x=x, steps=steps, least_curvature=curvature), frame)


def run_to_end(request: Request, start: Start, frame: Frame) -> Result:
    apart = request.replace(objective=request.objective.apart())
    if isinstance(apart.objective.f, LinearLoss):
        from .working_set import tiers as working_sets  # A plain f need not wait for this import.

        if tiers := working_sets.plan(apart, jax.eval_shape(_point_apart, start.x, frame)):
            if start.at is not None:
                return _rounds_after_guess(request, start, frame, tiers)
            x, brief = start.x, _is_small(request, start.x)
            if isinstance(x, State) or frame.layout is not None:
                x = call_compiled(_point_apart, x, frame, brief=brief)

            def prepare(start: Start) -> None:
                if is_eager():
                    compile_ahead(_rounds_after, request, start, frame)

            return call_compiled(
                _rounds_after, request, working_sets.presolve(apart, x, tiers, brief, prepare), frame
            )
    return call_compiled(solve_exactly, request, start, frame)
