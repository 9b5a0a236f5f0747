"""The default method: plain accelerated steps in a diagonal metric, and after each few a correction of L and
of the momentum from the last two gradients."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.loops import once_if, with_derivative_of
from .._jax.scalars import coarsen, first_of
from .._jax.struct import static
from .._jax.tree import Scalar, Tree
from .._model.metric import counted_curvatures, extremes, renewed_metric, steps_in, usable_metric
from .._model.objective import Objective, difference_noise, evaluate_trial
from .._model.probe import L_from_curvatures, probe
from ..losses._smooth import Evaluation
from ..prox._base import peak, spread
from ._method import Method
from ._observation import Observation
from ._state import Iterates

BLOCK = 4  # Blocks of 1, 4 and 8 need about 260, 270 and 305 gradients, and a look costs one or two.
_LONE_STEPS = 16  # at the start of a run
_TOO_CURVED = 2.0  # A block is thrown away if f curved so many times more than L, where the steps diverge.
_FITS = 1.2  # Up to so many times L, the momentum and not L takes the blame for a step uphill.
_FALL = 0.9  # of L, after a block that was kept. A quicker fall is soon undone by a stiff direction.
_STREAK, _STREAK_FALL = 20, 0.5  # After so many falls in a row, L is clearly too high.
_FLAT_FALL = 0.25  # where f showed no curvature at all
_RISE, _MAX_RISE = 16.0, 1024.0  # the most by which L grows after one failure, and after many in a row
_MAX_FAILURES = 40  # By then L has crossed the whole range of float32.
_LEAST_TRAVEL = 4  # roundings of y, below which the change in the gradient is noise
# L falls no further once the gradient step is so many times as long as y. The rounding of a long step's end
# swamps an iterative prox.
_LONGEST_STEP, _LONGEST_INEXACT_STEP = 1e3, 16.0
_FIRST_RENEWAL = 64  # Lone steps measure the metric again at 64, 256, ...: it costs a dozen gradients.


def _has_values(objective: Objective) -> bool:
    """Whether F is known to rounding at every output of the prox."""
    return objective.has_value and objective.f.has_value and objective.exact


def least_L(objective: Objective) -> float:
    """Below this a step would come near to overflowing."""
    return 1e5 / objective.huge


def _fallen_L(objective: Objective, now: Iterates, seen: Observation) -> Array:
    """The least L for the next block, after one that was kept."""
    fall = first_of(
        ((seen.greatest_curvature == 0) & (seen.travel > 0), _FLAT_FALL),
        (now.own["accepted_trials"] > _STREAK, _STREAK_FALL),
        otherwise=_FALL,
    )
    longest = _LONGEST_STEP if objective.exact else _LONGEST_INEXACT_STEP
    has_room = (seen.slope > 0) & (seen.slope < fall * now.L * longest * seen.norm_y)
    return jnp.where(has_room & (now.L > least_L(objective)), fall, 1) * now.L


class AdaptiveRwapg(Method):
    """Its sequence is alpha_n = 2 / (n + 2), where n counts the steps of momentum. It keeps the numbers of
    `rejected_trials` and of `accepted_trials` in a row, a trial being a block; and whether it is
    `restarting`, in which case the next step is spent on going back to y = x."""

    weights: Tree = None  # a metric that the user supplied
    centres: bool = static(default=True)  # and measures a metric
    newton: bool = static(default=True)
    working_set: bool = static(default=True)
    momentum: bool = static(default=True)

    monotone = searches = compares_values = True

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("metric", self.weights)

    @property
    def joins(self) -> bool:  # type: ignore[override]
        return self.weights is None

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        zero, value = jnp.zeros((), np.int32), lax.stop_gradient(now.y.value + objective.penalty(now.x.x))
        now = now._replace(y=now.y.without_value(), value=value)
        return now.keeping(rejected_trials=zero, accepted_trials=zero, restarting=zero > 0)

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        restarting = now.own["restarting"]
        x, u = objective.descend(now.y, steps_in(now.metric, 1 / now.L), now.u)
        x = objective.point(tree.where(restarting, now.x.x, x))
        alpha = jnp.where(restarting | (not self.momentum), 1, 2 * now.alpha / (2 + now.alpha))
        theta = 2 * (1 - now.alpha) / (2 + now.alpha)
        y = evaluate_trial(objective, tree.extrapolate(x, now.x, theta), now.y.point).without_value()
        return now._replace(x=x, y=y, alpha=alpha, theta=theta, u=u).keeping(restarting=restarting & False)

    def review(
        self, objective: Objective, first: Iterates, last: Iterates, seen: Observation
    ) -> tuple[Iterates, Observation]:
        fixed, x, before = lax.stop_gradient((objective, last.x, first.value))
        L, own, f = first.L, first.own, fixed.smooth(x)
        value = f + fixed.penalty_at_prox(x.x)
        finite = (jnp.isfinite(f) & jnp.isfinite(seen.greatest_curvature + seen.residual)) | (f == -np.inf)
        is_measured = seen.travel > _LEAST_TRAVEL * objective.eps
        curvature = jnp.where(finite & is_measured, jnp.nan_to_num(seen.greatest_curvature), 0)
        if _has_values(objective):
            rose = value > before + difference_noise(objective, value, before, L, seen.norm_y)
            kept = finite & (curvature <= _TOO_CURVED * L) & ~(rose & (value < np.inf))
        else:
            kept = finite & (curvature <= _FITS * L)
        only_went_back = own["restarting"] & (last.alpha == 1) & self.momentum
        kept |= only_went_back

        failures, fits = jnp.where(kept, 0, own["rejected_trials"] + 1), curvature <= _FITS * L
        restarts = ~kept & (first.alpha < 1) & ((finite & fits) | (failures > 1))
        rise = jnp.minimum(2 + 2 * objective.number(own["rejected_trials"]) ** 2, _MAX_RISE)
        least = first_of(
            (only_went_back | (restarts & finite & fits), L),
            (~kept, rise * L),
            (is_measured | (seen.travel == 0), _fallen_L(objective, first, seen)),
            otherwise=L,
        )
        new_L = coarsen(jnp.maximum(jnp.minimum(curvature, _RISE * L), least))
        new_L = jnp.where((failures > _MAX_FAILURES) | (new_L > objective.huge), np.inf, new_L)
        # Against the step, the momentum keeps a quarter of its n.
        alpha = jnp.where(seen.is_uphill & fits, 4 * last.alpha / (1 + 3 * last.alpha), last.alpha)
        now = tree.where(kept, last._replace(alpha=alpha, value=value), first)
        now = now._replace(L=new_L, alpha=jnp.where(restarts, 1, now.alpha), metric=first.metric).keeping(
            rejected_trials=failures,
            accepted_trials=jnp.where(kept & (curvature < new_L), own["accepted_trials"] + 1, 0),
            restarting=restarts | (own["restarting"] & ~kept),
        )
        shown = tree.where(kept & ~only_went_back, seen, Observation.before_any_step(objective, seen.norm_y))
        return now, shown._replace(norm_y=jnp.where(kept, seen.norm_y, 0))

    def block_length(self, now: Iterates, k: Array) -> Scalar:
        """While L may be far out, one step shows as much as a block, and less is lost if it fails."""
        return jnp.where((k < _LONE_STEPS) | (now.own["rejected_trials"] > 1), 1, BLOCK)

    def value(self, objective: Objective, now: Iterates) -> Array:
        return with_derivative_of(now.value, objective.value(now.x))

    def moved_to(self, now: Iterates, at: Evaluation, value: Array, moved: Array) -> Iterates:
        """If x has `moved` by other means, the momentum no longer applies."""
        there = now._replace(
            x=at.point, y=at.without_value(), value=value, alpha=now.alpha**0, theta=0 * now.theta
        )
        there = there.keeping(rejected_trials=0, restarting=False)
        return tree.where(moved, there, now)._replace(L=now.L, metric=now.metric, u=now.u)

    def entry(self, objective: Objective, x0: Tree) -> Tree:
        return objective.inside(x0)

    def measures(self, objective: Objective) -> bool:
        """Whether the metric comes from the curvatures of f."""
        return self.centres and self.weights is None and objective.g._takes_steps

    def fitted_metric(self, objective: Objective, x: Tree, metric: Tree) -> Tree:
        if self.weights is not None:
            weights = spread(self.weights, tree.filled(x, 1), "metric")
            return usable_metric(objective, weights, peak(weights))
        if not self.measures(objective):
            return None
        return tree.filled(x, 1) if metric is None else usable_metric(objective, metric)

    def _measured(
        self, objective: Objective, at: Evaluation, metric: Tree
    ) -> tuple[Tree, Array, Array, Array]:
        """The metric, whether it is new, L in it, and the products with the Hessian that they took."""
        objective, at, metric = lax.stop_gradient((objective, at, metric))
        curvatures, products = counted_curvatures(objective, at, metric)
        metric, changed = renewed_metric(objective, curvatures, extremes(curvatures, at), metric)
        return metric, changed, coarsen(L_from_curvatures(objective, at, metric, curvatures)), products

    def scales(self, objective: Objective, at: Evaluation, metric: Tree) -> tuple[Tree, Array]:
        metric = self.fitted_metric(objective, at.point.x, metric)
        if self.measures(objective):
            return self._measured(objective, at, metric)[::2]
        return metric, coarsen(probe(objective, at, metric))

    def first_products(self, objective: Objective, x: Tree) -> Scalar:
        if not self.measures(objective):
            return 0
        return self._measured(objective, objective.evaluate_at(x), tree.filled(x, 1))[3]

    def renewed(self, objective: Objective, now: Iterates, k: Array) -> tuple[Iterates, Scalar]:
        if objective.f.quadratic or not self.measures(objective):
            return now, 0
        fixed, x, old = lax.stop_gradient((objective, now.x, now.metric))
        due = (k >= _FIRST_RENEWAL) & (k & (k - 1) == 0) & (k % 3 == 1)  # a power of 4
        metric, changed, L, products = once_if(
            due, lambda: self._measured(fixed, fixed.evaluate(x), old), (old, k < 0, now.L, jnp.int32(0))
        )
        return self.in_metric(now, metric, L, changed), products + (products > 0)

    def in_metric(self, now: Iterates, metric: Tree, L: Array, changed: Array) -> Iterates:
        """If the metric has `changed`, this L replaces the last, and the momentum goes."""
        now = now._replace(
            metric=metric, L=jnp.where(changed, L, now.L), alpha=jnp.where(changed, 1, now.alpha)
        )
        return now.keeping(restarting=now.own["restarting"] | changed)

    def evaluations(self, objective: Objective, old: Iterates, new: Iterates) -> tuple[Scalar, Scalar]:
        return 2, 1


def adaptive_rwapg(*, working_set: bool = True, metric: Any = True, newton: bool = True) -> Method:
    r"""The default method. It needs neither L nor mu, finds each variable's scale, and costs one gradient a
    step.

    $$x^+ = T_L(y), \quad y^+ = x^+ + \frac{n}{n + 3} (x^+ - x)$$

    Source: Li and Wang (2025), for the step; the rules for L and n are this package's.

    Here n counts the steps of momentum. After a lone step, or a block of four in `minimize`, the last two
    gradients correct L and n. If L was far too small, or F has risen, x stays where it was. `minimize` adds
    Newton steps, and now and then a short run of plain FISTA, on which the proof of the rate rests.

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
