"""The last part of a round: search along Newton's direction, then take blocks of the method's own steps."""

import jax.numpy as jnp
from jax import Array

from ..._model.local import Model
from ...methods._blocks import Stepping, take_blocks
from ...status import Status
from ..driver import PROGRESS_EVERY
from . import line_search
from .directions import Direction
from .run import Loop, Plan, Run, has_vanished, is_first_round, is_giving_up

_SHORTEST = 48  # steps in a round that does not count on Newton's. Its own work takes about a dozen.
_BEFORE_NEWTON = 128  # steps in a round until Newton's begin, after which the metric may need renewing


def _newton_pays(loop: Loop, plan: Plan, taken: Array, model: Model) -> Array:
    """Whether the last Newton step gained more for each evaluation than the method's steps after it."""
    noise, taken = model.value_noise, loop.objective.number(taken)
    fall = jnp.where(taken > 0, plan.value - model.value - noise, model.residual**2 / 2)
    return plan.newton_fall * jnp.maximum(taken, 1) > jnp.fmax(fall, 0) * plan.newton_cost


def _length_beside_newton(loop: Loop, run: Run, model: Model, cost: Array) -> Array:
    """It shrinks while Newton's step pays, and doubles otherwise."""
    plan, pays, least = (
        run.plan,
        _newton_pays(loop, run.plan, run.stepping.taken, model),
        jnp.int32(_SHORTEST),
    )
    if loop.is_dense:
        pays, least = pays | is_first_round(run) | (loop.solver.among_kinks & (plan.newton_fall > 0)), cost
    else:
        # A step that was cut short does no more than the momentum that it ended would have. Short rounds
        # after it would only put the members of a batch out of step.
        pays &= plan.whole
    longer = jnp.clip(2 * plan.length, least, jnp.maximum(least, 2 * run.steps))
    return jnp.where(pays, plan.length // 4, longer)


def plan_round(loop: Loop, run: Run, model: Model, cost: Array, was_near: Array) -> Run:
    """Choose how many steps the round takes."""
    length = jnp.maximum(run.steps // 2, _SHORTEST)
    if loop.newton:
        length = jnp.where(cost == 0, length, _length_beside_newton(loop, run, model, cost))
    if loop.newton_from:
        length = jnp.maximum(length, jnp.minimum(loop.newton_from - run.steps, _BEFORE_NEWTON))
    if run.pivots_due is not None:
        left = run.pivots_due - run.steps
        length = jnp.where(left > 0, jnp.minimum(length, left), length)
    length = jnp.where(model.is_partial, jnp.minimum(length, 1), length)
    if loop.shows:
        length = jnp.minimum(length, PROGRESS_EVERY)
    if run.safeguard is not None:
        # A round is not cut where a phase falls due: batch members would then be out of step for good.
        length = jnp.minimum(length, run.safeguard.allowance)
    # After a small residual that did not hold up, the steps must first repay the check.
    patience = jnp.maximum(jnp.where(was_near, cost if loop.newton else run.steps // 8, 0), 1)
    return run._replace(plan=run.plan._replace(length=length, patience=patience))


def _search(loop: Loop, run: Run, model: Model, direction: Direction, wanted: Array) -> Run:
    """The run at the best point along the direction. Each trial counts as a step."""
    objective, state = loop.objective, run.state
    y = state.iterates.y._replace(value=model.at.value)  # The search works in its memory.
    search, at = line_search.search(objective, model, direction, wanted, loop.max_steps - run.steps, y)
    moved, trials = search.best_tau > 0, search.trials
    fall, value = jnp.where(moved, -search.change, 0), at.value + objective.penalty_at_prox(at.point.x)
    state = state.replace(
        iterates=loop.default.moved_to(state.iterates, at, value, moved)._replace(y=at.without_value()),
        steps=state.steps + trials,
    )
    plan = run.plan._replace(
        radius=line_search.next_radius(direction, search, kinked=loop.solver.among_kinks),
        newton_fall=fall,
        newton_cost=objective.number(model.cost + direction.products + trials),
        value=model.value - fall,
        whole=search.best_tau >= 1,
    )
    return run.with_state(state, moved)._replace(steps=run.steps + trials, plan=plan)


def take_steps(loop: Loop, run: Run, model: Model, direction: Direction | None, moves: Array) -> Run:
    """Search along the direction if the round `moves` by it, and then step until the round is over."""
    running = (run.outcome.status == Status.RUNNING) & ~run.unevaluated
    if loop.newton and direction is not None:
        run = _search(loop, run, model, direction, moves & running)

    def after(stepping: Stepping) -> Run:
        return run._replace(stepping=stepping, steps=run.steps + stepping.taken)

    def goes_on(stepping: Stepping) -> Array:
        now, taken = after(stepping), stepping.taken
        early = (loop.rule.suggests_end(loop, stepping) | has_vanished(loop, now)) & (
            taken >= run.plan.patience
        )
        return running & (taken < run.plan.length) & ~early & ~is_giving_up(loop, now)

    most = loop.max_steps - run.steps
    most = most if run.safeguard is None else jnp.minimum(most, run.safeguard.allowance)
    return after(take_blocks(loop.method, loop.objective, run.stepping, most, goes_on))
