"""One run of a method: cheap steps, and rare inspections that alone set the status.

    inspect -> (Newton step) -> (diagnosis) -> steps -> inspect -> ...

`minimize` goes round under `while_loop`, and `trace` takes one step a turn under `scan`.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.stages import Stage
from .._jax.tree import Scalar, Tree
from .._model.frame import Frame
from ..methods._start import step_once
from ..methods._state import State
from .ending import can_diagnose, diagnose
from .inspection import inspect
from .run import Loop, Run, Task
from .watch import PROGRESS_EVERY, Reason, Watch, keep_best, note_face, observe


def take_step(loop: Loop, run: Run) -> Run:
    """One step, and a note of whether an inspection is due."""
    method, objective, steps = loop.method, loop.objective, run.steps + 1
    state = method.advance(objective, run.state) if loop.steers else step_once(method, objective, run.state)
    seen, best, watch = lax.stop_gradient(state), run.best, run.watch
    chores: list[tuple[Scalar, Reason]] = []
    if best is not None:
        best, watch = keep_best(objective, state, best, watch, method.value(objective, seen))
    if loop.jumps:
        watch, chores = note_face(watch, seen)
    if loop.steers:
        chores.append((method.wants_metric(objective, seen), Reason.RENEWAL))
    if loop.shows and loop.steers:
        chores.append((steps % PROGRESS_EVERY == 0, Reason.PAUSE))
    watch = observe(objective, loop.tol, seen, watch, steps, loop.max_steps, *chores)
    return run._replace(state=state, best=best, watch=watch, steps=steps)


def take_steps(loop: Loop, run: Run) -> Run:
    """Step until an inspection is due. What no step changes stays out of the carry, which `vmap` copies."""
    stepping, fixed = run.task == Task.STEP, run.state

    def step(carry: tuple[State, Tree, Watch, Array]) -> tuple[State, Tree, Watch, Array]:
        state, best, watch, steps = carry
        state = state.replace(metric=fixed.metric, frame=fixed.frame)
        if not loop.objective.exact:
            # Under vmap a waiting lane runs the step too, and drops it. NaN ends its prox at once.
            waits = ~stepping | (watch.reason != Reason.NONE)
            state = state.replace(
                at=state.at._replace(grad=tree.scale(jnp.where(waits, jnp.nan, 1), state.at.grad))
            )
        new = take_step(loop, run._replace(state=state, best=best, watch=watch, steps=steps))
        return new.state.replace(metric=None, frame=Frame()), new.best, new.watch, new.steps

    watch = run.watch._replace(reason=jnp.where(stepping, Reason.NONE, run.watch.reason))
    start = fixed.replace(metric=None, frame=Frame()), run.best, watch, run.steps
    state, best, watch, steps = while_loop(
        lambda carry: stepping & (carry[2].reason == Reason.NONE), step, start
    )
    state = state.replace(metric=fixed.metric, frame=fixed.frame)
    task = jnp.where(stepping, Task.INSPECT, run.task)
    return run._replace(state=state, best=best, watch=watch, steps=steps, task=task)


def stages_of(loop: Loop, brief: bool = False) -> list[Stage]:
    """`brief` says that x and the data are small."""
    if loop.objective.exact:
        from .finish import newton
    else:
        from .._splitting.finish import newton  # It runs on this package, so it comes last.
    return [
        Stage(Task.INSPECT, inspect, always=True, brief=brief),
        *[Stage(Task.NEWTON, newton)] * (loop.certifies or loop.jumps),
        *[Stage(Task.DIAGNOSE, diagnose, brief=brief)] * can_diagnose(loop),
        *[Stage(Task.STEP, take_steps, always=True)] * loop.steers,
    ]
