"""Solve a subproblem by the default method, and cut its tail by Newton steps once the support settles."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import tree
from ..._jax.scalars import norms
from ..._model.fixed_point import as_real_vector, linearise
from ..._model.objective import Objective, Point
from ...methods._adaptive import AdaptiveRwapg
from ...methods._base import State, begin
from ...status import Status
from .. import stopping

_FIRST_STRETCH = 64


def _newton(objective: Objective, state: State, budget: Array) -> State:
    """A semismooth Newton step on x = T(x), by conjugate gradients. It is kept only if it clearly helps."""
    step = 1 / state.L
    x = objective.prox_gradient(state.at, step)
    vector, restore = as_real_vector(x)
    defect = as_real_vector(objective.prox_gradient(objective.evaluate(objective.point(x)), step))[0] - vector
    guess = restore(vector + linearise(objective, x, step).solve(defect, 1e-6, budget))
    at = objective.evaluate(
        objective.point(objective.prox_gradient(objective.evaluate(objective.point(guess)), step))
    )
    (moved,) = norms(tree.sub(objective.prox_gradient(at, step), at.point.x))
    before = objective.value(state.point)
    lower = objective.value(at.point) <= before + 8 * objective.eps * jnp.abs(before)
    jumped = state.replace(point=at.point, at=at, extra=at.grad).set(
        residual=moved / step, strikes=0, theta=0
    )
    return tree.where(lower & (moved / step < state.gauges.residual / 4), jumped, state)


def refine(objective: Objective, start: Point, goal: Array, budget: Array) -> tuple[Point, Array]:
    """Run in stretches that grow, with a Newton step after each that kept the support."""
    method = AdaptiveRwapg()

    def going(state: State) -> Array:
        now = state.gauges
        floor = 4 * stopping.rounding(objective, now.L, now.size, now.pull)
        open_ = (now.residual > jnp.maximum(goal, floor)) | (state.steps == 0)
        return open_ & (now.status == Status.RUNNING) & (state.steps < budget)

    def advance_to(state: State, end: Array) -> State:
        return lax.while_loop(
            lambda s: going(s) & (s.steps < end), lambda s: method._advance(objective, s), state
        )

    def stretch(carry: tuple[State, Array]) -> tuple[State, Array]:
        old, end = carry
        state = advance_to(old, end)
        changed = tree.total(jax.tree.map(lambda a, b: (a == 0) != (b == 0), old.point.x, state.point.x))
        # A loop of no or one turn: under vmap a cond would always pay for the Newton step.
        state, _ = lax.while_loop(
            lambda c: c[1],
            lambda c: (_newton(objective, c[0], end), jnp.bool_(False)),
            (state, going(state) & (changed == 0)),
        )
        return state, end + jnp.maximum(_FIRST_STRETCH, end // 2)

    first = begin(method, objective, start.x), jnp.int32(_FIRST_STRETCH)
    state, _ = lax.while_loop(lambda carry: going(carry[0]), stretch, first)
    return state.point, state.steps
