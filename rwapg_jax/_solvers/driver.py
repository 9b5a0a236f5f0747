"""The loop that runs any solver to its end."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from .._jax import progress
from .._jax.loops import while_loop
from .._jax.tree import Scalar
from ..status import Status
from .request import Request, Result

PROGRESS_EVERY = 200  # steps


class Summary(NamedTuple):
    """What the driver reads of a solver's carry."""

    steps: Array
    residual: Array
    status: Scalar


class Iteration(Protocol):
    """A loop bound to one problem. Its carry is a pytree of its own."""

    @property
    def request(self) -> Request: ...

    def step(self, carry: Any) -> Any:
        """One outer iteration. It sets a status if a certificate holds, or if `request.is_late`."""

    def summary(self, carry: Any) -> Summary: ...


class Solver(Iteration, Protocol):
    """One that is also bound to a start."""

    def init(self) -> Any: ...

    def conclude(self, carry: Any) -> Result: ...


def advance(solver: Iteration, carry: Any, pause: Scalar = None) -> Any:
    """Iterate until there is a status, or until the steps have passed `pause`."""

    def is_running(carry: Any) -> Array:
        now = solver.summary(carry)
        return (now.status == Status.RUNNING) & (pause is None or now.steps < pause)

    def step(carry: Any) -> Any:
        carry = solver.step(carry)
        if solver.request.shows:
            now = solver.summary(carry)
            progress.show(now.steps, solver.request.max_steps, now.residual, now.status == Status.RUNNING)
        return carry

    return while_loop(is_running, step, carry)


def drive(solver: Solver) -> Result:
    return solver.conclude(advance(solver, solver.init()))
