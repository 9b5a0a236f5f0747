"""The first driver: a block of plain steps, and then one look at the last of them.

The steps of a block hold no test, no select and no wait for the host. A lone step is a block of one.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.loops import least_in_batch, while_loop
from .._jax.scalars import first_of
from .._jax.sharding import varying, varying_axes
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from .._model.probe import CLEAR_ROUNDINGS
from ..losses._smooth import Evaluation
from ..status import Status
from ._observation import Observation, observe
from ._state import Iterates, State

if TYPE_CHECKING:
    from ._method import Method

_NO_LIMIT = np.iinfo(np.int32).max


class Block(NamedTuple):
    """The result of some steps."""

    state: State
    seen: Observation  # Its residuals are inf if the steps were not kept.
    value: Array  # F at x
    products: Scalar = 0  # with the Hessian, if the scales were measured first


def _steps(
    method: "Method", objective: Objective, first: Iterates, k: Array, count: Scalar
) -> tuple[Iterates, Evaluation]:
    """The last iterates, and the y that the last step left from."""

    def step(index: Scalar, carry: tuple[Iterates, Evaluation]) -> tuple[Iterates, Evaluation]:
        now, _ = carry
        left = Evaluation(now.y.point._replace(image=None), None, now.y.grad)
        return varying((method.step(objective, now, k + index), left), varying_axes(first))

    start = first, Evaluation(first.y.point._replace(image=None), None, first.y.grad)
    if isinstance(count, int) and count == 1:
        return step(0, start)
    return lax.fori_loop(np.int32(0), count, step, varying(start, varying_axes(first)))


def take_block(method: "Method", objective: Objective, state: State, count: Scalar) -> Block:
    first = state.iterates
    last, left = _steps(method, objective, first, state.steps, count)
    now, seen = method.review(objective, first, last, observe(objective, left, method.move(left, last), last))
    value, own = method.value(objective, now), method.status(now)
    has_value = objective.has_value and objective.f.has_value
    status = first_of(
        (state.status != Status.RUNNING, state.status),
        (own != Status.RUNNING, own),
        (method.searches and jnp.isinf(now.L), Status.LINE_SEARCH_FAILED),
        (value == -np.inf, Status.UNBOUNDED),
        (~jnp.isfinite(seen.norm_y + seen.gradient_norm), Status.NON_FINITE),
        (~(method.monotone | jnp.isfinite(seen.residual)), Status.NON_FINITE),
        (has_value and jnp.isnan(value), Status.NON_FINITE),
        otherwise=Status.RUNNING,
    ).astype(np.int32)
    residual = jnp.where(method.monotone & jnp.isinf(seen.residual), state.residual, seen.residual)
    new = state.replace(iterates=now, steps=state.steps + count, status=status, residual=residual)
    return Block(varying(new, varying_axes(state)), seen, value)


def step_once(method: "Method", objective: Objective, state: State) -> Block:
    now, products = method.renewed(objective, state.iterates, state.steps)
    return take_block(method, objective, state.replace(iterates=now), 1)._replace(products=products)


class Best(NamedTuple):
    """A point to fall back on."""

    x: Tree
    value: Array  # F there; or the residual, if g has no value

    def after(self, objective: Objective, block: Block) -> "Best":
        """Among values equal to rounding, the later point is the better one."""
        value = lax.stop_gradient(block.value if objective.has_value else block.seen.residual)
        better = value <= self.value + 4 * objective.eps * jnp.abs(self.value)
        better &= block.state.status == Status.RUNNING
        least = jnp.where(better, jnp.minimum(value, self.value), self.value)
        return Best(tree.where(better, block.state.iterates.x.x, self.x), least)


class Stepping(NamedTuple):
    """What `take_blocks` carries."""

    state: State
    seen: Observation
    value: Array  # F at x, or NaN before the first block
    least_curvature: Array  # of f, seen near here
    best: Best | None  # `None` if the state's x is always the best
    taken: Array  # steps, in this call

    @staticmethod
    def of(objective: Objective, state: State, best: Best | None = None) -> "Stepping":
        now, seen = state.iterates, Observation.before_any_step(objective, objective.number(0))
        return Stepping(state, seen, objective.number(np.nan), lax.stop_gradient(now.L), best, jnp.int32(0))


def _least_curvature(objective: Objective, old: Array, seen: Observation) -> Array:
    """A running minimum that forgets as the iterate travels, so a far start leaves no mark. Moves of a few
    roundings say nothing."""
    relaxed = old + (seen.curvature - old) * jnp.minimum(seen.travel, 1)
    measured = (seen.travel > CLEAR_ROUNDINGS * objective.eps) & jnp.isfinite(seen.curvature + seen.residual)
    return jnp.where(measured, jnp.minimum(seen.curvature, relaxed), old)


def take_blocks(
    method: "Method", objective: Objective, start: Stepping, most: Array, goes_on: Callable[[Stepping], Array]
) -> Stepping:
    """Step while the run `goes_on`, and has not failed, for exactly `most` steps at the most.

    A block that fails is taken again one step at a time. So the state is the last one that was sound, and
    its count is that of the step that failed.
    """

    def is_going(now: Stepping) -> Array:
        return (now.state.status == Status.RUNNING) & (now.taken < most) & goes_on(now)

    def turn(carry: tuple[Stepping, Array, Array]) -> tuple[Stepping, Array, Array]:
        old, going, singly = carry
        length = method.block_length(old.state.iterates, old.state.steps)
        count = jnp.where(singly, 1, jnp.minimum(length, most - old.taken))
        # With one count for a whole batch, `vmap` leaves the loop over the steps as it is.
        count = least_in_batch(jnp.where(going, count, _NO_LIMIT).astype(np.int32))
        block = take_block(method, objective, old.state, count)
        seen, failed, last = block.seen, block.state.status != Status.RUNNING, count == 1
        new = Stepping(
            block.state,
            seen._replace(norm_y=jnp.where(seen.residual < np.inf, seen.norm_y, old.seen.norm_y)),
            block.value,
            _least_curvature(objective, old.least_curvature, seen),
            old.best and old.best.after(objective, block),
            old.taken + count,
        )
        status = jnp.where(last, block.state.status, old.state.status)
        held = old._replace(
            state=old.state.replace(status=status, steps=old.state.steps + last), taken=old.taken + last
        )
        new = tree.where(failed, held, new)
        return new, is_going(new), singly | failed

    start = start._replace(taken=0 * start.taken)
    return while_loop(lambda carry: carry[1], turn, (start, is_going(start), jnp.bool_(False)))[0]
