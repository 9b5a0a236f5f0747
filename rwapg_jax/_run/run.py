"""What a run holds fixed, what it carries, and how it opens."""

import enum
from typing import NamedTuple

import jax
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
from .certificate import Defect, measure_defect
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
        """Whether the run takes Newton steps. Without g's value they need a convex g with an exact prox."""
        wanted = isinstance(self.method, AdaptiveRwapg) and self.method.newton and self.steers
        return wanted and (self.objective.has_value or (self.objective.exact and self.objective.g.convex))

    @property
    def certifies(self) -> bool:
        """Whether a claim of convergence rests on the Newton step."""
        return self.tol is None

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


class Start(NamedTuple):
    """A point, and what an earlier solver found out on its way there."""

    x: Tree
    steps: Scalar = 0
    least_curvature: Scalar = 0.0  # a lower bound on the scaled Hessian
    at: Evaluation | None = None
    curvatures: Tree = None  # of a quadratic f


class Run(NamedTuple):
    state: State
    best: Tree  # None if the method is monotone
    watch: Watch
    steps: Array
    task: Array
    outcome: Outcome
    curvatures: Tree  # in each variable, at the last point where they were needed
    defect: Defect | None  # at the outcome's point, where every inspection needs it
    known_curvature: Array  # a lower bound on the scaled Hessian at the start, from an earlier solver
    unbuilt: Array  # whether the state holds only a point so far
    unmeasured: Array
    evaluated: Array | None  # whether the outcome has f at the start already; `None` if it never does


def open_run(loop: Loop, state: State) -> Run:
    """A run whose first act is to inspect its start."""
    objective, method = loop.objective, loop.method
    at, zero, no = lax.stop_gradient(state.at), objective.number(0), jnp.zeros((), bool)
    second_order, zeros = loop.tol is None or loop.jumps, tree.filled(at.grad, 0)
    return Run(
        state=state,
        best=None if method.monotone else state.point.x,
        watch=Watch.first(objective),
        steps=jnp.int32(0),
        task=jnp.int32(Task.INSPECT),
        outcome=Outcome(at, zero, zero, jnp.int32(Status.RUNNING), no),
        curvatures=zeros if second_order or (loop.steers and method.measures(objective)) else None,
        defect=Defect(at.grad, zero, zero, zero, no, zero) if loop.certifies and objective.exact else None,
        known_curvature=zero,
        unbuilt=no,
        unmeasured=~no,
        evaluated=None,
    )


def open_at_point(loop: Loop, start: Start, frame: Frame) -> Run:
    """The first inspection builds the state from what it measures anyway, so none of it is done twice."""
    objective, yes = loop.objective, jnp.ones((), bool)
    run = open_run(loop, blank_state(loop.method, objective, loop.method.entry(objective, start.x), frame))
    bound = objective.number(start.least_curvature)
    run = run._replace(steps=jnp.int32(start.steps), known_curvature=bound, unbuilt=yes)
    if start.at is not None:
        unmoved = tree.total(jax.tree.map(jnp.not_equal, run.state.point.x, start.x)) == 0
        run = run._replace(outcome=run.outcome._replace(at=start.at), evaluated=unmoved)
    if start.curvatures is not None and run.curvatures is not None:
        run = run._replace(curvatures=start.curvatures, unmeasured=~yes)
    return run


def ruler_for(loop: Loop, run: Run, at: Evaluation) -> Ruler:
    L = loop.method.supported_L(run.state) if loop.objective.g.convex else run.state.L
    return ruler_at(loop.objective, at, run.curvatures, run.state.metric, L)


def defect_at(loop: Loop, run: Run, ruler: Ruler) -> Defect:
    state, at = run.state, run.outcome.at
    exact_part, tilted = loop.objective.exact_part(at, state.dual)
    return measure_defect(exact_part, at, tilted, ruler, state, loop.method.supported_L(state))


def size_of_F(objective: Objective, outcome: Outcome) -> Array:
    """F, or f alone if g has no value."""
    return outcome.value if objective.has_value else outcome.at.value
