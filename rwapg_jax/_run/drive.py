"""The two drivers: to the end for `minimize`, and a fixed number of recorded steps for `trace`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import progress, tree
from .._jax.compiling import call_compiled
from .._jax.loops import once_if
from .._jax.sharding import varying, varying_axes
from .._jax.stages import Stage, expect, run_stages
from .._jax.tree import Tree
from .._model.frame import Frame
from ..losses._linear import LinearLoss
from ..methods._start import begin
from ..methods._state import Info, State
from ..status import Status
from .loop import stages_of, take_step
from .run import Loop, Run, Start, open_at_point, open_run
from .watch import PROGRESS_EVERY, Reason

# Unoptimised code takes under a millisecond for the passes of an inspection over so many entries.
_BRIEF_VECTOR = 20_000
_BRIEF_DATA = 2_000_000


def _is_small(loop: Loop, x: Tree) -> bool:
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(loop.objective)]
    return loop.objective.exact and tree.size(x) <= _BRIEF_VECTOR and max(sizes, default=0) <= _BRIEF_DATA


def _open_at_state(loop: Loop, state: State, frame: Frame) -> Run:
    return open_run(loop, begin(loop.method, loop.objective, state, frame))


def _point_of(state: State, frame: Frame) -> Tree:
    return frame.adopt(state.point.x, state.frame)


def run_to_end(loop: Loop, start: Start, frame: Frame) -> Run:
    """`start.x` may be a state."""
    resumes = isinstance(start.x, State)
    x = start.x.point.x if resumes else start.x
    brief = _is_small(loop, x)
    tiers: tuple[Any, ...] = ()
    if isinstance(loop.objective.f, LinearLoss):
        from .working_set import tiers as working_sets  # A plain f need not wait for this import.

        tiers = working_sets.plan(loop, x)
    stages = stages_of(loop, brief)

    def opened(start: Start) -> Run:
        return call_compiled(open_at_point, loop, start, frame, brief=brief)

    if tiers:
        x = call_compiled(_point_of, start.x, frame, brief=brief) if resumes else x
        run = opened(
            working_sets.presolve(loop, x, tiers, brief, lambda s: expect(stages[0], loop, opened(s)))
        )
    else:
        run = call_compiled(_open_at_state, loop, start.x, frame, brief=brief) if resumes else opened(start)
        expect(stages[-1], loop, run)
    return run_stages(stages, loop, run)


def _inspect_if_due(loop: Loop, run: Run) -> Run:
    """Outside any derivative. It changes neither the state nor the best point."""
    loop, frozen = lax.stop_gradient((loop, run))

    def notes(run: Run) -> Run:
        return run._replace(state=None, best=None)  # type: ignore[arg-type]

    def inspected() -> Run:
        now = frozen
        for stage in stages_of(loop):

            def apply(carry: Run, stage: Stage = stage) -> Run:
                return notes(stage.run(loop, carry._replace(state=frozen.state, best=frozen.best)))

            now = apply(now) if stage.always else once_if(now.task == stage.task, partial(apply, now), now)
        return now._replace(watch=now.watch._replace(reason=np.int32(Reason.NONE)))  # type: ignore[arg-type]

    checked = once_if(frozen.watch.reason != Reason.NONE, inspected, notes(frozen))
    return checked._replace(state=run.state, best=run.best)


def record(loop: Loop, start: Tree, frame: Frame, steps: int) -> tuple[Run, Info]:
    """Take `steps` turns under `scan`, each with a row of history. A finished run stays as it is."""
    method, objective = loop.method, loop.objective

    def turn(run: Run, k: Array) -> tuple[Run, Info]:
        def step(run: Run) -> Run:
            return varying(take_step(loop, run), varying_axes(run))

        run = _inspect_if_due(
            loop, lax.cond(run.outcome.status == Status.RUNNING, step, lambda run: run, run)
        )
        row = method.report(objective, run.state)
        if loop.shows:
            shown = (k + 1, jnp.int32(steps), row.residual, k + 1 < steps)
            lax.cond((k % PROGRESS_EVERY == 0) | (k + 1 == steps), progress.show, lambda *_: None, *shown)
        return run, row

    run = _inspect_if_due(loop, open_run(loop, begin(method, objective, start, frame)))
    return lax.scan(turn, varying(run, varying_axes(run)), jnp.arange(steps, dtype=np.int32))
