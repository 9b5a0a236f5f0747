"""The default method: Free R-WAPG, rebuilt to adapt in both directions, in a metric, and in float32."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.loops import computed_once
from .._jax.scalars import coarsen, first_of
from .._jax.struct import static
from .._jax.tree import Scalar, Tree
from .._model.metric import usable_metric
from .._model.objective import Objective
from .._model.probe import Probe
from ..losses._smooth import Evaluation
from ..prox._base import peak, spread
from ..status import Status
from ._base import Builtin, Method
from ._state import Gauges, State, least_curvature
from ._trial import Acceptance, Detour, Memory, Trial, judge, propose

T = TypeVar("T")

# Step counts change by under 10% for a fall of 0.85 to 0.95, and for a share of 0.001 to 0.25.
_FALL = 0.9  # of L after an accepted trial
_SHARE = 0.1  # of the least curvature, taken as mu
_STREAK, _STREAK_FALL = 20, 0.5  # After so many accepted trials in a row, L is clearly too high.
_FLAT_FALL = 0.25  # where f showed no curvature at all
_LONGEST_STEP = 1e3  # L falls no further once the gradient step is this many times as long as y.
# The rounding of a long step's end swamps an iterative prox.
_LONGEST_INEXACT_STEP = 16.0
_MAX_RISE = 1024.0  # of L after a rejected trial. It starts at 2, and grows while they repeat.
_PATIENCE = 4  # rejected trials in a row before the momentum takes the blame
_MAX_REJECTIONS = 40  # By then L has crossed the whole range of float32.
# The metric of a non-quadratic f is measured again at steps 64, 256, ...: a round costs a dozen gradients.
_FIRST_RENEWAL, _RENEWAL_GROWTH = 64, 4


def _next_L(objective: Objective, state: State, trial: Trial, acceptance: Acceptance) -> Array:
    """L rises after a rejected trial, and falls while trials pass."""
    L, curvature, memory, seen = state.L, state.gauges.least_curvature, state.own, trial.seen
    resting = (seen.step == 0) & (curvature > 0)
    fall = first_of(
        (resting, _FALL),
        (seen.step_curvature == 0, _FLAT_FALL),
        (memory.accepted_trials > _STREAK, _STREAK_FALL),
        otherwise=_FALL,
    )
    # At rest on a curved f it holds, or an unrolled derivative would run with an unstable step.
    holds = resting & ((seen.relative_push == 0) | (fall * L < curvature))
    longest = _LONGEST_STEP if objective.exact else _LONGEST_INEXACT_STEP
    room = (fall * longest > seen.relative_push) & (L > 1e5 / objective.huge) & ~holds
    rise = jnp.minimum(2 + 2 * objective.number(memory.rejected_trials) ** 2, _MAX_RISE)
    return L * first_of(
        (memory.restarting | acceptance.uphill, 1), (~acceptance.accepted, rise), (room, fall), otherwise=1
    )


def advance(objective: Objective, state: State, trial: Trial, acceptance: Acceptance) -> State:
    """The new L, mu and alpha, and the new points if the trial was accepted."""
    fixed = lax.stop_gradient(state)
    old, memory, seen, accepted = fixed.gauges, fixed.own, trial.seen, acceptance.accepted
    L = _next_L(objective, fixed, trial, acceptance)
    restart = acceptance.uphill | (~accepted & (memory.rejected_trials >= _PATIENCE) & (old.theta > 0))
    rejected = jnp.where(accepted | restart, 0, memory.rejected_trials + 1)
    status = first_of(
        (old.status != Status.RUNNING, old.status),
        (trial.y.value == -jnp.inf, Status.UNBOUNDED),
        ((rejected > _MAX_REJECTIONS) | (L > objective.huge), Status.LINE_SEARCH_FAILED),
        otherwise=Status.RUNNING,
    )
    measured = accepted & ~memory.restarting
    curvature = least_curvature(old.least_curvature, seen.curvature, seen.travel, objective.eps)
    curvature = jnp.where(measured, curvature, old.least_curvature)
    point, at, grad_x = tree.where(
        accepted, (trial.x, trial.y, trial.grad_x), (state.point, state.at, state.own.grad_x)
    )
    memory = memory._replace(
        grad_x=grad_x,
        rejected_trials=rejected,
        accepted_trials=jnp.where(accepted | acceptance.uphill, memory.accepted_trials + 1, 0),
        restarting=restart,
        moving_entries=jnp.where(measured, seen.moving_entries, memory.moving_entries),
    )
    return state.replace(point=point, at=at, steps=state.steps + 1, own=memory, dual=trial.dual).set(
        L=jnp.minimum(L, objective.huge),
        mu=_SHARE * curvature,
        alpha=jnp.where(rejected >= _PATIENCE, 1, jnp.minimum(coarsen(seen.root_q), 1)),
        theta=first_of((fixed.own.restarting, 0), (accepted, trial.theta), otherwise=old.theta),
        residual=jnp.where(measured, old.L * seen.plain_step, old.residual),
        scaled_residual=jnp.where(measured, old.L * seen.step, old.scaled_residual),
        norm_y=seen.norm_y,
        gradient_norm=jnp.where(measured, old.L * seen.push, old.gradient_norm),
        least_curvature=curvature,
        status=status,
    )


class AdaptiveRwapg(Builtin):
    weights: Tree = None  # a metric that the user supplied
    scales: bool = static(default=True)
    newton: bool = static(default=True)
    working_set: bool = static(default=True)
    momentum: bool = static(default=True)

    monotone = has_mu = True

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("metric", self.weights)

    @property
    def joins(self) -> bool:
        return self.weights is None

    def entry(self, objective: Objective, x0: Tree) -> Tree:
        return objective.inside(x0)

    def start(self, objective: Objective, state: State) -> State:
        zero = jnp.zeros((), np.int32)
        memory = Memory(state.at.grad, zero, zero, zero > 0, objective.number(0), zero + _FIRST_RENEWAL)
        return state.replace(own=memory).set(mu=state.gauges.least_curvature * _SHARE)

    def inherit(self, state: State, old: Gauges) -> State:
        curvature = jnp.minimum(old.least_curvature, state.gauges.least_curvature)
        return state.set(L=old.L, mu=old.mu, least_curvature=curvature)

    def advance(self, objective: Objective, state: State) -> State:
        trial = propose(objective, state)  # x+ = T_L(y), y+ = x+ + theta (x+ - x)
        acceptance = judge(objective, state, trial)  # accept, raise L, or restart
        state = advance(objective, state, trial, acceptance)
        return state if self.momentum else state.set(alpha=1)

    def advance_or_detour(
        self,
        objective: Objective,
        state: State,
        detour: Detour,
        assess: Callable[[Evaluation], tuple[Array, T]],
    ) -> tuple[State, T]:
        """A step; or a trial of the detour, which `assess` accepts or not. That leaves L and mu as they
        are."""
        trial = propose(objective, state, detour)
        acceptance, (better, notes) = judge(objective, state, trial), assess(trial.y)
        acceptance = acceptance._replace(accepted=jnp.where(detour.taken, better, acceptance.accepted))
        acceptance = computed_once(acceptance)
        new = advance(objective, state, trial, acceptance)
        rested = self.at_rest(state.set(norm_y=new.gauges.norm_y), better)
        gauges, memory = tree.where(detour.taken, (rested.gauges, rested.own[1:]), (new.gauges, new.own[1:]))
        return new.replace(gauges=gauges, own=Memory(new.own.grad_x, *memory)), notes

    def at_rest(self, state: State, moved: Array) -> State:
        """If x has `moved` by other means, the momentum and the last residual no longer apply."""
        now, memory = state.gauges, state.own
        memory = memory._replace(
            rejected_trials=jnp.where(moved, 0, memory.rejected_trials), restarting=memory.restarting & ~moved
        )
        return state.replace(own=memory).set(
            theta=jnp.where(moved, 0, now.theta),
            residual=jnp.where(moved, np.inf, now.residual),
            scaled_residual=jnp.where(moved, np.inf, now.scaled_residual),
        )

    def moved_to(self, state: State, at: Evaluation, moved: Array) -> State:
        point, at, grad_x = tree.where(
            moved, (at.point, at, at.grad), (state.point, state.at, state.own.grad_x)
        )
        return self.at_rest(state.replace(point=point, at=at, own=state.own._replace(grad_x=grad_x)), moved)

    def first_metric(self, objective: Objective, x: Tree) -> Tree:
        ones = tree.filled(x, 1)
        if self.weights is not None:
            weights = spread(self.weights, ones, "metric")
            return usable_metric(objective, weights, peak(weights))
        return ones if self.measures(objective) else None

    def measures(self, objective: Objective) -> bool:
        return self.scales and self.weights is None and objective.g._takes_steps

    def wants_metric(self, objective: Objective, state: State) -> Scalar:
        return (
            self.measures(objective) and not objective.f.quadratic and state.steps >= state.own.renewal_step
        )

    def remeasured(self, state: State, due: Scalar, changed: Array, probe: Probe) -> State:
        old, memory = state.gauges, state.own
        later = jnp.minimum(state.steps, np.iinfo(np.int32).max // _RENEWAL_GROWTH) * _RENEWAL_GROWTH
        memory = memory._replace(
            restarting=memory.restarting | changed,
            renewal_step=jnp.where(due & (state.steps >= memory.renewal_step), later, memory.renewal_step),
        )
        return state.replace(own=memory).set(
            L=jnp.where(changed, coarsen(probe.L), old.L),
            mu=jnp.where(changed, _SHARE * probe.curvature, old.mu),
            least_curvature=jnp.where(changed, probe.curvature, old.least_curvature),
        )


def adaptive_rwapg(*, working_set: bool = True, metric: Any = True, newton: bool = True) -> Method:
    r"""The default method. It needs neither L nor mu, finds each variable's scale, and costs one gradient a
    step.

    $$
    x^+ = T_L(y), \quad y^+ = x^+ + \theta (x^+ - x), \quad \theta = \frac{1 - \sqrt{\mu / L}}{1 +
    \sqrt{\mu / L}}
    $$

    Source: Li and Wang (2025), for the step; the rules for L and mu are this package's.

    If a step finds that L was too small, it raises L and leaves x where it was. `minimize` adds Newton steps,
    and now and then a short run of plain FISTA, on which the proof of the rate rests.

    Args:
        working_set: let `minimize` solve a loss from `rw.losses` on a few columns at a time, with the other
            coefficients held at 0.
        metric: `True` measures the curvature of f in each variable, and `False` takes one step size for all.
            Or give those curvatures, as positive numbers in a tree like x. Only their ratios matter.
        newton: let `minimize` take Newton steps, while they lower f + g faster than these steps do.
    """
    flag = isinstance(metric, bool | np.bool_)
    weights = None if flag else checks.parameter(metric, "metric")
    return checks.checked(AdaptiveRwapg(weights, flag and bool(metric), bool(newton), bool(working_set)))
