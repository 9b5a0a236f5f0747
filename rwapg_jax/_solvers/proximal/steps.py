"""The last part of a round: try Newton's direction, then take the method's own steps."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import tree
from ..._jax.loops import once_if, while_loop
from ..._jax.scalars import pack, unpack
from ..._jax.tree import Tree
from ..._model.frame import Frame
from ..._model.local import Model
from ...losses._smooth import Evaluation
from ...methods._adaptive import AdaptiveRwapg
from ...methods._state import State
from ...methods._trial import Detour
from ...status import Status
from ..driver import PROGRESS_EVERY
from . import line_search
from .directions import Direction
from .line_search import Search
from .measure import has_vanished, is_giving_up
from .run import Loop, Pace, Run, is_first_round

_SHORTEST = 48  # steps in a round that does not count on Newton's. Its own work takes about a dozen.


def _newton_pays(loop: Loop, pace: Pace, model: Model) -> Array:
    """Whether the last Newton step gained more for each evaluation than the method's steps after it."""
    noise, taken = model.value_noise, loop.objective.number(pace.taken)
    fall = jnp.where(taken > 0, pace.value - model.value - noise, model.residual**2 / 2)
    return pace.newton_fall * jnp.maximum(taken, 1) > jnp.fmax(fall, 0) * pace.newton_cost


def plan_round(loop: Loop, run: Run, model: Model, cost: Array, was_near: Array) -> Run:
    """Choose the round's length. It shrinks while Newton's step pays, and doubles otherwise."""
    pace = run.pace
    length = jnp.maximum(run.steps // 4, _SHORTEST)
    if loop.newton:
        pays, least = _newton_pays(loop, pace, model), jnp.int32(_SHORTEST)
        if loop.is_dense:
            pays, least = (
                pays | is_first_round(run) | (loop.solver.among_kinks & (pace.newton_fall > 0)),
                cost,
            )
        else:
            # A step that was cut short does no more than the momentum that it ended would have. Short rounds
            # after it would only put the members of a batch out of step.
            pays &= pace.whole
        longer = jnp.clip(2 * pace.length, least, jnp.maximum(least, 2 * run.steps))
        length = jnp.where(cost == 0, length, jnp.where(pays, pace.length // 4, longer))
    if loop.newton_from:
        length = jnp.maximum(length, loop.newton_from - run.steps)
    if run.pivots_due is not None:
        length = jnp.where(
            run.steps < run.pivots_due, jnp.minimum(length, run.pivots_due - run.steps), length
        )
    if loop.shows:
        length = jnp.minimum(length, PROGRESS_EVERY)
    if run.safeguard is not None:
        # A round is not cut where a phase falls due: batch members would then be out of step for good.
        length = jnp.minimum(length, run.safeguard.allowance)
    # After a small residual that did not hold up, the steps must first repay the check.
    patience = jnp.maximum(jnp.where(was_near, cost, 0), 1)
    return run._replace(pace=pace._replace(length=length, taken=0 * length, patience=patience))


def is_round_over(loop: Loop, run: Run) -> Array:
    pace = run.pace
    early = loop.rule.suggests_end(loop, run.state) | has_vanished(loop, run)
    over = (pace.taken >= pace.length) | (early & (pace.taken >= pace.patience)) | is_giving_up(loop, run)
    if loop.newton or not loop.renews_metric:
        return over
    return over | ((pace.taken > 0) & loop.method.wants_metric(loop.objective, run.state))


def after_step(loop: Loop, run: Run, state: State, counts: Array | bool = True) -> Run:
    """The run with its new state. A method that is not monotone has its best point kept."""
    run = run._replace(
        state=state, steps=run.steps + 1, pace=run.pace._replace(taken=run.pace.taken + counts)
    )
    if loop.method.monotone:
        return run
    objective, seen = loop.objective, lax.stop_gradient(state)
    value = loop.method.value(objective, seen) if objective.has_value else seen.gauges.residual
    # Among values equal to rounding, the later point is the better one.
    better = value <= run.best_value + 4 * objective.eps * jnp.abs(run.best_value)
    better &= jnp.isfinite(seen.gauges.residual + seen.gauges.norm_y)
    least = jnp.where(better, jnp.minimum(value, run.best_value), run.best_value)
    return run._replace(best=tree.where(better, state.point.x, run.best), best_value=least)


def _search_or_step(
    loop: Loop, run: Run, model: Model, direction: Direction, packed: Array
) -> tuple[Run, Array]:
    """One evaluation of f: a trial of the line search while that is going, and otherwise a step."""
    method, objective, search = loop.method, loop.objective, Search(*unpack(packed))
    assert isinstance(method, AdaptiveRwapg)

    def assess(new: Evaluation) -> tuple[Array, Array]:
        def noted() -> Array:
            return pack(
                line_search.assess(objective, model, direction, Search(*unpack(packed)), new), packed.dtype
            )

        after = once_if(search.going > 0, noted, packed)
        return Search(*unpack(after)).change < search.change, after

    detour = Detour(search.going > 0, *line_search.trial_point(model, direction, search))
    state, after = method.advance_or_detour(objective, run.state, detour, assess)
    return after_step(loop, run, state, search.going == 0), after


def take_steps(loop: Loop, run: Run, model: Model, direction: Any, moves: Array) -> Run:
    """Search along the direction if the round `moves` by it, and then step until the round is over."""
    objective, fixed, running = (
        loop.objective,
        run.state,
        (run.outcome.status == Status.RUNNING) & ~run.unevaluated,
    )

    if loop.newton:  # A search starts from the state's point, so the round need not keep a copy of it.
        model = model._replace(at=model.at._replace(point=fixed.point))

    # What no step changes stays out of the carry, which `vmap` copies.
    def carried(run: Run) -> Tree:
        best = None if loop.method.monotone else (run.best, run.best_value)
        return run.state.replace(metric=None, frame=Frame()), run.steps, run.pace.taken, best

    def restored(state: State, steps: Array, taken: Array, best: Tree) -> Run:
        state = state.replace(metric=fixed.metric, frame=fixed.frame)
        new = run._replace(state=state, steps=steps, pace=run.pace._replace(taken=taken))
        return new if best is None else new._replace(best=best[0], best_value=best[1])

    def goes_on(now: Run, search: Array | None) -> Array:
        going = ~is_round_over(loop, now)
        return running & (going if search is None else going | ((search[0] > 0) & ~is_giving_up(loop, now)))

    def step(carry: tuple[Tree, Array | None, Array]) -> tuple[Tree, Array | None, Array]:
        now, search = restored(*carry[0]), carry[1]
        if search is None:
            now = after_step(loop, now, loop.method.advance(objective, now.state))
        else:
            now, search = _search_or_step(loop, now, model, direction, search)
        return carried(now), search, goes_on(now, search)

    first = pack(line_search.open_search(direction, moves), objective.dtype) if loop.newton else None
    end, last, _ = while_loop(lambda carry: carry[2], step, (carried(run), first, goes_on(run, first)))
    run = restored(*end)
    if last is None:
        return run
    search = Search(*unpack(last))
    fall = jnp.where(search.best_tau > 0, -search.change, 0)
    cost, radius = (
        objective.number(model.cost + direction.products) + search.trials,
        line_search.next_radius(direction, search, kinked=loop.solver.among_kinks),
    )
    return run._replace(
        pace=run.pace._replace(
            radius=radius,
            newton_fall=fall,
            newton_cost=cost,
            value=model.value - fall,
            whole=search.best_tau >= 1,
        )
    )
