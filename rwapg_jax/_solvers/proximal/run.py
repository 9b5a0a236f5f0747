"""What a run holds fixed, and what it carries from round to round."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import tree
from ..._jax.struct import static
from ..._jax.tree import Scalar, Tree
from ..._model.accuracy import accuracy
from ..._model.frame import Frame
from ...methods._adaptive import AdaptiveRwapg
from ...methods._blocks import Best, Stepping
from ...methods._start import begin, blank_state
from ...methods._state import State
from ...status import Status
from ..request import FIRST_WAIT, Outcome, Request, Start

FIRST_PHASE = 64  # the safeguard's first n. With m n, it also caps a solve by conjugate gradients.
ALLOWANCE = 64  # the safeguard's m: the run takes m n steps of its own between phases of n


class Loop(Request):
    """A request with the parts that its caller has chosen for the rounds."""

    rule: Any = None  # the stopping rule, as in `rules.py`
    # For Newton's system, as in `directions.py`; `None` to find no direction.
    solver: Any = static(default=None)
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

    @property
    def default(self) -> AdaptiveRwapg:
        """The method, in a loop that takes Newton's steps or renews the metric."""
        return cast(AdaptiveRwapg, self.method)


class Progress(NamedTuple):
    """What shows whether the run is getting anywhere. Lengths are in each round's own scaling."""

    residual: Array  # in the last round
    distance: Array
    value: Array
    norm_x: Array
    least_residual: Array  # at the last clear improvement
    least_value: Array
    improved_at: Array  # in steps
    peak_norm: Array  # the largest ||y|| since the origin was last tried
    peak_x: Array  # and the largest `norm_x`
    peak_curvature: Array
    ceiling: Array  # well above F at the start


class Plan(NamedTuple):
    """How far Newton's step may go, and how long until the next."""

    radius: Array  # 0 until it is first set
    length: Array  # the steps that this round takes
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
    stepping: Stepping  # the method's state, and what its last block showed
    steps: Array
    outcome: Outcome
    curvatures: Tree  # in each variable, as last measured
    known_curvature: Array | None  # a lower bound on the scaled Hessian, for the next round alone
    kept_aside: Best | None  # by the safeguard
    progress: Progress
    plan: Plan
    safeguard: Safeguard | None
    pivots_due: Array | None
    unevaluated: Array  # whether the state holds a point, and no gradient there

    @property
    def state(self) -> State:
        return self.stepping.state

    @property
    def best_value(self) -> Scalar:
        best = self.kept_aside or self.stepping.best
        return np.inf if best is None else best.value

    def with_state(self, state: State, moved: Scalar = False) -> "Run":
        """If x has `moved` by other means than a step, the last residual no longer applies."""
        seen = self.stepping.seen
        seen = seen._replace(
            residual=jnp.where(moved, np.inf, seen.residual),
            scaled_residual=jnp.where(moved, np.inf, seen.scaled_residual),
        )
        return self._replace(stepping=self.stepping._replace(state=state, seen=seen))


def run_from(loop: Loop, state: State, start: Start, unevaluated: bool = False) -> Run:
    objective, x = loop.objective, state.iterates.x
    zero, inf, count, steps = (
        objective.number(0),
        objective.number(np.inf),
        jnp.int32(0),
        jnp.int32(start.steps),
    )
    at = lax.stop_gradient(state.iterates.y)._replace(value=zero)
    curvatures = tree.filled(at.grad, 0) if start.curvatures is None else start.curvatures
    return Run(
        stepping=Stepping.of(objective, state, None if loop.method.monotone else Best(x.x, inf)),
        steps=steps,
        outcome=Outcome(at, zero, zero, jnp.int32(Status.RUNNING), count > 0, inf, start.step),
        curvatures=curvatures if loop.solver is not None or loop.renews_metric else None,
        known_curvature=None if start.least_curvature is None else objective.number(start.least_curvature),
        kept_aside=Best(x.x, inf) if loop.guarded else None,
        progress=Progress(inf, inf, inf, zero, inf, inf, steps, zero, zero, zero, inf),
        plan=Plan(zero, count, count, zero, zero, inf, count > 0),
        safeguard=Safeguard(count + FIRST_PHASE, steps + FIRST_WAIT, inf, zero) if loop.guarded else None,
        pivots_due=None if start.pivots_due is None else steps + start.pivots_due,
        unevaluated=jnp.asarray(unevaluated),
    )


def first_run(loop: Loop, start: Start, frame: Frame) -> Run:
    """The default method gets its first state from the first round, which measures all that it needs."""
    method, objective = loop.method, loop.objective
    if loop.renews_metric and not isinstance(start.x, State):
        return run_from(
            loop, blank_state(method, objective, method.entry(objective, start.x), frame), start, True
        )
    return run_from(loop, begin(method, objective, start.x, frame), start)


def is_first_round(run: Run) -> Array:
    return run.plan.patience == 0


def has_vanished(loop: Loop, run: Run) -> Scalar:
    """A solution at 0 has no scale to be relative to. So when the iterates have shrunk enough, 0 is tried."""
    aim, seen = accuracy(loop.objective).aim, run.progress
    has_shrunk = (run.stepping.seen.norm_y < aim * seen.peak_norm) | (seen.norm_x < aim * seen.peak_x)
    return loop.tol is None and has_shrunk


def has_escaped(loop: Loop, run: Run) -> Array:
    """Whether x has run outwards, or F downwards, until squares are about to overflow."""
    huge, norm = loop.objective.huge, run.stepping.seen.norm_y
    outwards = (norm > 1e-2 * huge**0.5) & (norm > run.progress.peak_norm) & ~is_first_round(run)
    return outwards | (run.stepping.value < -(huge**0.9))


def is_giving_up(loop: Loop, run: Run) -> Array:
    return (run.state.status != Status.RUNNING) | loop.is_late(run.steps) | has_escaped(loop, run)
