"""What a run holds fixed, and what it carries from round to round."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import tree
from ..._jax.struct import static
from ..._jax.tree import Tree
from ..._model.frame import Frame
from ...methods._start import begin, blank_state
from ...methods._state import State
from ...status import Status
from ..request import FIRST_WAIT, Outcome, Request, Start

FIRST_PHASE = 64  # the safeguard's first n. With m n, it also caps a solve by conjugate gradients.
ALLOWANCE = 64  # the safeguard's m: the run takes m n steps of its own between phases of n


class Loop(Request):
    """A request with the parts that its caller has chosen for the rounds. `roles.py` has the usual
    choices."""

    rule: Any = None  # the stopping rule, as in `rules.py`
    solver: Any = static(
        default=None
    )  # for Newton's system, as in `directions.py`; `None` to find no direction
    newton_from: int | None = static(default=None)  # the step from which to move along it; `None` for never
    renews_metric: bool = static(default=False)  # whether the method takes its metric and L from the rounds
    guarded: bool = static(default=False)  # by the safeguard

    @staticmethod
    def of(request: Request, rule: Any, solver: Any) -> "Loop":
        asked = (getattr(request, field.name) for field in dataclasses.fields(Request))  # type: ignore[arg-type]
        return Loop(*asked, rule, solver)  # type: ignore[call-arg]

    @property
    def newton(self) -> bool:
        return self.newton_from is not None

    @property
    def is_dense(self) -> bool:
        return self.solver is not None and self.solver.is_dense


class Progress(NamedTuple):
    """What shows whether the run is getting anywhere. Lengths are in each round's own scaling."""

    residual: Array  # in the last round
    distance: Array
    norm_x: Array
    least_residual: Array  # at the last clear improvement
    least_value: Array
    improved_at: Array  # in steps
    peak_norm: Array  # the largest ||y|| since the origin was last tried
    peak_x: Array  # and the largest `norm_x`
    peak_curvature: Array
    ceiling: Array  # well above F at the start


class Pace(NamedTuple):
    """How far Newton's step may go, and how long until the next."""

    radius: Array  # 0 until it is first set
    length: Array  # the steps that this round takes
    taken: Array  # those that it has
    patience: Array  # and those before a small residual may end it
    newton_fall: Array  # in F, by the last Newton step
    newton_cost: Array  # in evaluations
    value: Array  # F after that step
    whole: Array  # whether the line search took all of it


class Safeguard(NamedTuple):
    length: Array  # of the next phase
    due: Array  # in steps
    fall: Array  # in the last phase
    L: Array

    @property
    def allowance(self) -> Array:
        """The most steps in a round, and the most products for a direction. The proof counts on both."""
        return ALLOWANCE * self.length


class Run(NamedTuple):
    state: State
    steps: Array
    outcome: Outcome
    curvatures: Tree  # in each variable, as last measured
    known_curvature: Array | None  # a lower bound on the scaled Hessian, for the next round alone
    best: Tree  # a point to fall back on; `None` if the state's is always the best
    best_value: Array
    progress: Progress
    pace: Pace
    safeguard: Safeguard | None
    pivots_due: Array | None
    unevaluated: Array  # whether the state holds a point, and no gradient there


def first_run(loop: Loop, start: Start, frame: Frame) -> Run:
    """The default method gets its first state from the first round, which measures all that it needs."""
    method, objective = loop.method, loop.objective
    blank = loop.renews_metric and not isinstance(start.x, State)
    if blank:
        state = blank_state(method, objective, method.entry(objective, start.x), frame)
    else:
        state = begin(method, objective, start.x, frame)
    at = lax.stop_gradient(state.at)
    zero, inf = objective.number(0), objective.number(np.inf)
    count, steps = jnp.int32(0), jnp.int32(start.steps)
    curvatures = tree.filled(at.grad, 0) if start.curvatures is None else start.curvatures
    guard = Safeguard(count + FIRST_PHASE, steps + FIRST_WAIT, inf, zero)
    return Run(
        state=state,
        steps=steps,
        outcome=Outcome(
            at._replace(point=None, grad=None) if loop.newton else at,  # type: ignore[arg-type]
            zero,
            zero,
            jnp.int32(Status.RUNNING),
            count > 0,
            inf,
            start.step,
        ),
        curvatures=curvatures if loop.solver is not None or loop.renews_metric else None,
        known_curvature=None if start.least_curvature is None else objective.number(start.least_curvature),
        best=state.point.x if loop.guarded or not method.monotone else None,
        best_value=inf,
        progress=Progress(zero, zero, zero, inf, inf, steps, zero, zero, zero, inf),
        pace=Pace(zero, count, count, count, zero, zero, inf, count > 0),
        safeguard=guard if loop.guarded else None,
        pivots_due=None if start.pivots_due is None else steps + start.pivots_due,
        unevaluated=jnp.asarray(blank),
    )


def is_first_round(run: Run) -> Array:
    return run.pace.patience == 0
