"""What a run holds fixed, what it carries, and how it opens."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.struct import Struct, static
from .._jax.tree import Scalar, Tree
from .._model.fixed_point import Ruler, ruler_at
from .._model.frame import Frame
from .._model.objective import Objective
from .._model.smooth import Evaluation
from ..losses._linear import LinearLoss
from ..methods._adaptive import AdaptiveRwapg
from ..methods._algorithm import Algorithm
from ..methods._start import blank_state
from ..methods._state import State
from ..status import Status
from .certificate import Defect
from .watch import Watch


class Task(enum.IntEnum):
    INSPECT = 0
    NEWTON = 1
    DIAGNOSE = 2
    STEP = 3


class Loop(Struct):
    """What a run holds fixed."""

    method: Algorithm
    objective: Objective
    tol: Scalar
    max_steps: Scalar
    shows: bool = static(default=False)  # a progress bar
    steers: bool = static(default=True)  # whether an inspection may change the state, which `trace` forbids

    @property
    def jumps(self) -> bool:
        """Whether the run takes Newton steps. Without g's value they are safe only if g is convex."""
        wanted = isinstance(self.method, AdaptiveRwapg) and self.method.newton and self.steers
        return wanted and self.objective.exact and (self.objective.has_value or self.objective.g.convex)

    @property
    def certifies(self) -> bool:
        """Whether a claim of convergence rests on the Newton step."""
        return self.tol is None and self.objective.exact

    @property
    def saturates(self) -> bool:
        return isinstance(self.objective.f, LinearLoss) and self.objective.f.saturates


class Outcome(NamedTuple):
    """The point that would be returned now."""

    at: Evaluation
    value: Array
    residual: Array
    status: Array
    accurate: Array


class Run(NamedTuple):
    state: State
    best: Tree  # None if the method is monotone
    watch: Watch
    steps: Array
    task: Array
    outcome: Outcome
    curvatures: Tree  # in each variable, at the last point where they were needed
    defect: Defect | None  # at the outcome's point
    known_curvature: Array  # a lower bound on the scaled Hessian at the start, from an earlier solver
    unbuilt: Array  # whether the state holds only a point so far
    unmeasured: Array


def open_run(
    loop: Loop, state: State, steps: Scalar = 0, known_curvature: Scalar = 0, unbuilt: bool = False
) -> Run:
    """A run whose first act is to inspect its start."""
    objective, method = loop.objective, loop.method
    at, zero, no = lax.stop_gradient(state.at), objective.number(0), jnp.zeros((), bool)
    second_order, zeros = loop.tol is None or loop.jumps, tree.filled(at.grad, 0)
    return Run(
        state=state,
        best=None if method.monotone else state.point.x,
        watch=Watch.first(objective),
        steps=jnp.int32(steps),
        task=jnp.int32(Task.INSPECT),
        outcome=Outcome(at, zero, zero, jnp.int32(Status.RUNNING), no),
        curvatures=zeros if second_order or (loop.steers and method.measures(objective)) else None,
        defect=Defect(at.grad, zero, zero, zero, no, zero) if second_order else None,
        known_curvature=zero + known_curvature,
        unbuilt=no | unbuilt,
        unmeasured=~no,
    )


def open_at_point(loop: Loop, x: Tree, frame: Frame, steps: Scalar = 0, known_curvature: Scalar = 0) -> Run:
    """The first inspection builds the state from what it measures anyway, so none of it is done twice."""
    state = blank_state(loop.method, loop.objective, loop.method.entry(loop.objective, x), frame)
    return open_run(loop, state, steps, known_curvature, unbuilt=True)


def ruler_for(loop: Loop, run: Run, at: Evaluation) -> Ruler:
    L = loop.method.supported_L(run.state) if loop.objective.g.convex else run.state.L
    return ruler_at(loop.objective, at, run.curvatures, run.state.metric, L)


def size_of_F(objective: Objective, outcome: Outcome) -> Array:
    """F, or f alone if g has no value."""
    return outcome.value if objective.has_value else outcome.at.value
