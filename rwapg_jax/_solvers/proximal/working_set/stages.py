"""Run a computation whose stages hand on to each other, compiling no stage that it does not reach.

Under a transformation the stages are one loop. Outside any, Python calls each as it comes up, so a problem
that needs no large working set never waits for one to compile.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from ...._jax.compiling import call_compiled, compile_ahead, is_eager
from ...._jax.loops import in_place, while_loop
from ...._jax.tree import Tree

DONE = -1


class Stage(NamedTuple):
    """`run(context, carry, **options)` returns the next carry, whose `task` names the stage to follow."""

    task: int
    run: Callable[..., Any]
    options: tuple[tuple[str, Any], ...] = ()
    # Whether `run` may be called on every turn: it is always due in its place, or does nothing unless it is.
    always: bool = False
    unoptimised: bool = False  # as in `call_compiled`


def expect(stage: Stage, context: Tree, carry: Any) -> bool:
    """Note that a stage is all but sure to be reached. Returns whether that set it compiling."""
    return is_eager() and compile_ahead(
        stage.run, context, carry, unoptimised=stage.unoptimised, **dict(stage.options)
    )


def run_stages(stages: Sequence[Stage], context: Tree, carry: Any) -> Any:
    """Run until `carry.task` is `DONE`. One turn takes the stages in the order given."""
    if is_eager():
        by_task = {stage.task: stage for stage in stages}
        while (task := int(carry.task)) != DONE:
            stage = by_task[task]
            carry = call_compiled(
                stage.run, context, carry, unoptimised=stage.unoptimised, **dict(stage.options)
            )
        return carry

    def turn(carry: Any) -> Any:
        for stage in stages:
            run = partial(stage.run, context, **dict(stage.options))

            def is_due(carry: Any, task: int = stage.task) -> Any:
                return carry.task == task

            carry = run(carry) if stage.always else while_loop(is_due, partial(in_place, run), carry)
        return carry

    return while_loop(lambda carry: carry.task != DONE, turn, carry)
