"""What every solver is asked, and what it answers."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._jax.compiling import is_eager
from .._jax.loops import is_past
from .._jax.struct import Struct, is_concrete, static
from .._jax.tree import Scalar, Tree
from .._model.frame import Frame
from .._model.objective import Objective
from ..losses._smooth import Evaluation
from ..methods._method import Method
from ..methods._state import State, point_of

FIRST_WAIT = 1024  # steps before the safeguard's first phase, which frees a run that has jammed at kinks
PIVOT_WAIT = 512  # steps before pivots, at the least. Most runs end sooner, and need not compile them.
_HORIZONS = 0, PIVOT_WAIT, FIRST_WAIT


class Request(Struct):
    """What a solver is asked."""

    method: Method
    objective: Objective
    tol: Scalar
    max_steps: Scalar
    deadline: Scalar = None  # in steps. Ctrl-C lowers it during the run.
    shows: bool = static(default=False)  # a progress bar
    # A bound on `max_steps` that is known when tracing. A program leaves out what only later steps would use.
    horizon: float = static(default=np.inf)

    def limited_to(self, max_steps: Scalar) -> "Request":
        """Only a few horizons are told apart, so that most changes of `max_steps` compile nothing.
        Outside a transformation none does, since each stage compiles when it is reached."""
        known = is_concrete(max_steps) and not is_eager()
        fitting = [bound for bound in _HORIZONS if known and max_steps <= bound]
        return self.replace(max_steps=max_steps, horizon=min(fitting, default=np.inf))

    def is_late(self, steps: Array) -> Array:
        return (steps >= self.max_steps) | is_past(self.deadline, steps)


class Start(NamedTuple):
    """A point or a state, and what an earlier solver found out on its way there."""

    x: Tree
    steps: Scalar = 0
    least_curvature: Scalar = None  # a lower bound on the scaled Hessian
    at: Evaluation | None = None
    curvatures: Tree = None  # of a quadratic f
    dual: Tree = None
    step: Tree = None  # zeros like x, to have the outcome keep Newton's last step
    pivots_due: Scalar = None  # the step at which to try pivots first

    def point(self, frame: Frame) -> Tree:
        """The start, in the variables of this run."""
        return point_of(self.x, frame)


class Outcome(NamedTuple):
    """The point that was judged last."""

    at: Evaluation
    value: Array
    residual: Array
    status: Array
    accurate: Array  # whether it keeps the default rule's promise
    gain: Array  # what F could still fall
    step: Tree = None  # Newton's from here, if the start asked for it; zeros if the round did not find it


class Result(NamedTuple):
    """How a run ended."""

    state: State
    steps: Array
    outcome: Outcome
    curvatures: Tree
    rows: Tree = None  # what a solver for terms knows of Kx
