"""The default of `iterate`: FISTA in a measured metric, whose every iterate is continuous in the data.

Nothing is rounded, held fixed under a derivative, or decided by a comparison of data. So the unrolled
gradient is the slope of the loss. For a quadratic f the scales are measured once, and a step is FISTA's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.loops import where_needed
from .._jax.scalars import differentiable_dots
from .._jax.struct import static
from .._jax.tree import Scalar, Tree
from .._model import estimates
from .._model.metric import steps_in
from .._model.objective import Objective, evaluate_trial
from ..losses._smooth import Evaluation, Point
from ..prox._base import peak
from ..prox._composed import nearest_in_domain
from ._method import Method
from ._start import types_of
from ._state import Info, Iterates, State

_KEPT_CURVATURE = 1 / 6  # A new measurement keeps this share of the last, since f may bend again further on.
# A step along which f curves this many times more than L begins to fade. It is gone at twice L, where a
# gradient step gains nothing.
_TOO_CURVED, _NO_GAIN = 1.3, 2.0
_RISE = 8.0  # the most by which L grows in one step
_VALUE_ROUNDINGS = 8
# With this factor, the error allowed in f after half a step is about that of interpolating a parabola.
_DOUBT_GROWTH = 2.0
_CLEAR_CHANGE = 16.0  # in a curvature. It may fall by the cube of this on the way to a solution.
# The momentum begins again after so many steps, then after twice as many more, and so on. That makes the rate
# all but linear where F grows quadratically, and no data decide it.
_FIRST_PERIOD = 128


def _is_power_of_two(k: Array) -> Array:
    return (k > 1) & (k & (k - 1) == 0)


def is_finite(at: Evaluation) -> Array:
    return jnp.isfinite(lax.stop_gradient(at.value + tree.dot(at.grad, at.point.x)))


class Continuous(Method):
    """What the layer's two methods share: their scales, and what keeps an f that is not quadratic in hand.
    It keeps n, the steps of momentum, and `doubt`, the error allowed in f at y after a step has faded."""

    measures: bool = static(default=True)  # whether it finds its own step, and is not given one

    searches = True

    @property
    def centres(self) -> bool:  # type: ignore[override]
        return self.measures

    def adapts(self, objective: Objective) -> bool:
        return self.measures and not objective.f.quadratic

    def entry(self, objective: Objective, x0: Tree) -> Tree:
        return objective.inside(x0) if self.measures else x0

    def scales(self, objective: Objective, at: Evaluation, metric: Tree) -> tuple[Tree, Array]:
        return None, objective.number(1)

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        now = self.measured(objective, now, now.y, None) if self.measures else now
        zero = objective.number(0)
        now = now.keeping(doubt=zero) if self.adapts(objective) else now._replace(y=now.y.without_value())
        return now.keeping(n=zero)

    def resumed(self, objective: Objective, fresh: Iterates, old: Iterates, y: Tree) -> Iterates:
        """First iterates with the momentum and the multipliers of earlier ones, whose y this is. Scales that
        depend on the point go on too, unless those of f have clearly changed."""
        if types_of(old) != types_of(fresh):
            return fresh._replace(u=old.u) if types_of(old.u) == types_of(fresh.u) else fresh
        at = evaluate_trial(objective, objective.point(y), fresh.x)
        same = is_finite(at)
        going_on = old._replace(x=fresh.x, y=at if self.adapts(objective) else at.without_value())
        if self.adapts(objective) or objective.f.linear:
            change = tree.scale(
                fresh.L / old.L, old.L**0 if old.metric is None else tree.over(fresh.metric, old.metric)
            )
            same &= (tree.greatest(change) < _CLEAR_CHANGE) & (tree.least(change) > _CLEAR_CHANGE**-3)
        else:
            going_on = fresh._replace(y=going_on.y, u=old.u).keeping(n=old.own["n"])
        return tree.where(same, going_on, fresh._replace(u=old.u))

    def measured(self, objective: Objective, now: Iterates, at: Evaluation, kept: Scalar) -> Iterates:
        """The iterates with the scales of f at a point, plus a `kept` share of those that they had."""
        metric, L = estimates.curvature_scales(objective, at)
        if kept is not None and metric is not None:
            weights = tree.add(tree.scale(L, metric), kept * now.L, now.metric)
            L = objective.number(peak(weights))
            metric = tree.scale(1 / L, weights)
        elif kept is not None:
            L += kept * now.L
        return now._replace(metric=metric, L=L)

    def remeasured(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        """At steps 2, 4, 8, ... Between those L only rises, since one that fell step by step would make the
        derivative chaotic."""
        if not self.adapts(objective):
            return now

        @jax.checkpoint  # Or a derivative would keep room for the products in every step.
        def renew(objective: Objective, now: Iterates, due: Array) -> Iterates:
            def measure() -> Iterates:
                return self.measured(objective, now, objective.evaluate(now.y.point), _KEPT_CURVATURE)

            return where_needed(due, measure, now)

        return renew(objective, now, _is_power_of_two(k))

    def evaluate(self, objective: Objective, y: Point, now: Iterates) -> Evaluation:
        return (
            evaluate_trial(objective, y, now.y.point) if self.adapts(objective) else objective.gradient_at(y)
        )

    def guarded(self, objective: Objective, now: Iterates, new: Iterates) -> Iterates:
        """A step that proved too long fades out, and L rises. Both go by the Bregman divergence of f."""
        if not self.adapts(objective):
            return new
        finite = is_finite(new.y)
        new = tree.where(finite, new, now)
        s, f, f_next = tree.sub(new.y.point.x, now.y.point.x), now.y.value, new.y.value
        sums = differentiable_dots(
            linear=(now.y.grad, s), onwards=(new.y.grad, s), square=(s, tree.times(now.metric, s))
        )
        noise = _VALUE_ROUNDINGS * objective.eps * (jnp.abs(f) + jnp.abs(f_next))
        bregman, model = f_next - f - sums.linear - noise - now.own["doubt"], now.L / 2 * sums.square + noise
        # The cubic through both ends shows if f curves more near y, as when a step leaps over a narrow well.
        bregman = jnp.maximum(bregman, 3 * bregman - jnp.abs(sums.onwards - sums.linear))
        # The quotient is formed only where it counts, so that its derivative cannot overflow.
        counts, most = (bregman > model) & (bregman < _RISE * model), ~finite | (bregman > model)
        excess = jnp.where(counts, bregman, 1) / jnp.where(counts, model, 1)
        excess = objective.number(jnp.where(most & ~counts, _RISE, excess))
        share = jnp.clip((_NO_GAIN - excess) / (_NO_GAIN - _TOO_CURVED), 0, 1) ** 2
        x, y, u = jax.tree.map(
            lambda a, b: tree.like(share, a) * a + tree.like(1 - share, a) * b,
            (new.x, new.y, new.u),
            (now.x, now.y, now.u),
        )
        # f is only interpolated at a faded y. Where f is not convex that can be too low, and every later step
        # would seem too long. So an allowance grows until a whole step is kept.
        doubt = _DOUBT_GROWTH * (1 - share) * (now.own["doubt"] + share * jnp.where(counts, model, 0))
        new = new._replace(x=x, y=y, u=u, L=excess * now.L)
        return new.keeping(n=share * new.own["n"], doubt=objective.number(doubt))

    def step_size(self, objective: Objective, now: Iterates) -> Tree:
        return steps_in(now.metric, 1 / now.L) if self.measures else objective.fixed_step


class ContinuousFista(Continuous):
    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        now = self.remeasured(objective, now, k)
        x = objective.point(objective.prox_gradient(now.y, self.step_size(objective, now)))
        n = jnp.where((k % _FIRST_PERIOD == 0) & _is_power_of_two(k // _FIRST_PERIOD + 1), 0, now.own["n"])
        # Momentum can diverge beside a denoiser, whose Jacobian need not be symmetric.
        y = x if objective.denoises else _in_domain(objective, tree.extrapolate(x, now.x, n / (n + 3)))
        new = now._replace(x=x, y=self.evaluate(objective, y, now)).keeping(n=n + 1)
        return self.guarded(objective, now, new)

    def report(self, objective: Objective, state: State) -> Info:
        n = state.iterates.own["n"]
        theta = jnp.maximum(n - 1, 0) / (n + 2) * (not objective.denoises)
        return super().report(objective, state).replace(mu=np.nan * n, alpha=2 / (n + 2), theta=theta)


def _in_domain(objective: Objective, y: Point) -> Point:
    """A set may be there to keep x where f is defined, so y keeps to it too."""
    f, g = objective.f, objective.g
    if f.quadratic or objective.loss is not None or not (g._constrains and g.convex and g.has_value):
        return y
    return objective.point(nearest_in_domain(g, y.x))
