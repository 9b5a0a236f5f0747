"""A denoiser's fixed point: plain steps x+ = T(x), with a Newton step after each few."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._certificates.contraction import fixed_point_error
from .._jax import tree
from .._jax.scalars import first_of, norm
from .._jax.tree import Tree
from .._model.accuracy import accuracy
from .._model.frame import Frame
from ..methods._start import blank_state
from ..status import Status
from .driver import Summary
from .request import Outcome, Request, Result, Start

_PLAIN_STEPS = 16  # between Newton steps, which cost about as much
_PATIENCE = 20  # iterations that bring no smaller residual


class _Iterate(NamedTuple):
    x: Tree  # the point that was judged last
    ahead: Tree  # and the one to judge next
    residual: Array
    least: Array
    idle: Array
    steps: Array
    status: Array


class FixedPointSolver:
    """Momentum can diverge where the map's Jacobian is not symmetric, so no method's own steps are taken."""

    def __init__(self, request: Request, start: Start, frame: Frame) -> None:
        self.request, self.x, self.frame = request, start.point(frame), frame

    def _image(self, x: Tree) -> Tree:
        return self.request.objective.prox_gradient(self.request.objective.evaluate_at(x), None)

    def init(self) -> _Iterate:
        objective = self.request.objective
        status, inf = (
            jnp.where(objective.is_valid(), Status.RUNNING, Status.INVALID_INPUT),
            objective.number(np.inf),
        )
        return _Iterate(self.x, self.x, inf, inf, jnp.int32(0), jnp.int32(0), status.astype(np.int32))

    def step(self, old: _Iterate) -> _Iterate:
        request, objective, x = self.request, self.request.objective, old.ahead
        error, wanted = fixed_point_error(objective, x), accuracy(objective)
        idle, late = jnp.where(error.residual < old.least, 0, old.idle + 1), request.is_late(old.steps)
        residual = error.residual / objective.fixed_step
        if request.tol is None:
            reached = error.distance <= jnp.where(
                (idle > 0) | late, wanted.promise, wanted.aim + objective.eps
            )
        else:
            reached = residual <= request.tol
        finite = jnp.isfinite(residual)
        status = first_of(
            (reached, Status.CONVERGED),
            (~finite, Status.NON_FINITE),
            (late, Status.MAX_STEPS),
            (idle >= _PATIENCE, Status.STALLED),
            otherwise=Status.RUNNING,
        ).astype(np.int32)
        newton = tree.add(x, 1, error.step)
        ahead = tree.where(norm(tree.sub(self._image(newton), newton)) < error.residual, newton, x)
        count = jnp.where(
            status == Status.RUNNING, jnp.minimum(_PLAIN_STEPS, request.max_steps - old.steps), 0
        )
        ahead = lax.fori_loop(0, count, lambda _, x: self._image(x), ahead)
        least = jnp.fmin(error.residual, old.least)
        return _Iterate(
            tree.where(finite, x, old.x),
            ahead,
            residual,
            least,
            idle,
            old.steps + count.astype(np.int32),
            status,
        )

    def summary(self, now: _Iterate) -> Summary:
        return Summary(now.steps, now.residual, now.status)

    def conclude(self, end: _Iterate) -> Result:
        objective = self.request.objective
        at, converged = objective.evaluate_at(end.x), end.status == Status.CONVERGED
        state = blank_state(self.request.method, objective, end.x, self.frame)
        state = state.replace(steps=end.steps).set(
            x=at.point, y=at.without_value(), L=1 / objective.fixed_step
        )
        outcome = Outcome(
            at, objective.number(np.nan), end.residual, end.status, converged, objective.number(0)
        )
        return Result(state, end.steps, outcome, None)
