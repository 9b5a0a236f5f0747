"""The default of `iterate`: one gradient a step, no inner loop, and a step size from the last two gradients.

With an exact prox it is FISTA with the gradient restart, in a diagonal metric. With terms h(Kx) it is Yan's
(2018) PD3O, whose primal step shrinks where f is strongly convex, as in Chambolle and Pock's (2011) second
algorithm. L and the metric are rounded, so they are locally constant and an unrolled derivative is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import coarsen, dots, first_of
from .._jax.staging import call_with_rule
from .._jax.struct import exportable, static
from .._jax.tree import Tree
from .._linalg.equilibration import is_even
from .._model import estimates
from .._model.frame import Frame
from .._model.metric import extremes, inverse, renewed_metric, steps_in
from .._model.objective import Objective, evaluate_trial, gradient_step
from .._model.probe import CLEAR_ROUNDINGS, Probe, from_curvatures
from ..losses._smooth import Evaluation, Point
from ._base import Builtin
from ._start import first_state, types_of
from ._state import State

_BITS = 4  # of L, which so moves by a sixteenth to an eighth at a time
# Of L in one step, where f curves less. A quicker fall gains nothing in F, and magnifies the derivative along
# stiff directions that the steps no longer show.
_FALL = 0.9
_TOO_LONG = (
    2.0  # A step is thrown away if f curved this many times more than L, where the iteration diverges.
)
_RISE = 16.0  # the most by which L then grows
_SHORTEST = 32.0  # A primal-dual step shrinks by at most this factor, so that the rate stays linear.


class Momentum(NamedTuple):
    t: Array  # FISTA's; with terms, the factor by which the primal step has shrunk
    stiffest: Array  # the greatest curvature along any step that was kept


class _Secant(NamedTuple):
    """What a step has shown of f. Curvatures are in the metric."""

    upper: Array  # |dg|^2 / <dx, dg>, which leans towards the greatest curvature
    mean: Array  # <dx, dg> / |dx|^2
    measured: Array  # whether the step was longer than rounding
    uphill: Array  # whether the momentum opposed it


def _evaluate(objective: Objective, point: Point, last: Point) -> Evaluation:
    """A quadratic cannot overflow within a step, and so is spared the second evaluation that guards a
    derivative."""
    return (
        objective.evaluate(point)
        if objective.f.quadratic
        else call_with_rule(evaluate_trial, objective, point, last)
    )


def _secant(objective: Objective, state: State, x: Tree, new: Evaluation) -> _Secant:
    state, x, new = lax.stop_gradient((state, x, new))
    W, y = state.metric, state.at.point.x
    s, change = tree.sub(new.point.x, y), tree.sub(new.grad, state.at.grad)
    felt = tree.where_moved(change, s)  # An entry that g holds still cannot become unstable.
    sums = dots(
        travel=(s, tree.times(W, s)),
        along=(s, change),
        change=(tree.scale(1 / state.L, felt), tree.times(inverse(W), felt)),
        y=(y, tree.times(W, y)),
        against=(tree.times(W, tree.sub(y, x)), tree.sub(x, state.point.x)),
    )
    # Where f is not convex, the first quotient may be huge or negative, and the plain one bounds it.
    plain = jnp.sqrt(state.L) * jnp.sqrt(sums.change / sums.travel)
    upper = jnp.fmin(jnp.abs(state.L * sums.change / sums.along), _RISE**0.5 * plain)
    finite = jnp.isfinite(
        sums.change + sums.along + sums.travel + (0 if objective.f.quadratic else new.value)
    )
    measured = ~(sums.travel <= (CLEAR_ROUNDINGS * objective.eps) ** 2 * sums.y) | ~finite
    return _Secant(jnp.where(finite, upper, jnp.inf), sums.along / sums.travel, measured, sums.against > 0)


class Secant(Builtin):
    estimates: bool = static(default=True)  # whether it finds its own step, and is not given one

    @property
    def scales(self) -> bool:  # type: ignore[override]
        return self.estimates

    def start(self, objective: Objective, state: State) -> State:
        return state.replace(own=Momentum(objective.number(1), state.L))

    def first(self, objective: Objective, x: Tree, frame: Frame, old: State | None) -> State:
        """The state at x. An `old` one goes on as it was, unless the scales of f have clearly changed."""
        state = self._measured(
            objective, objective.evaluate_at(objective.inside(x) if self.estimates else x), frame
        )
        if old is None or types_of(old.replace(aux=None)) != types_of(state):
            return state
        same = old.metric is None or is_even(tree.over(old.metric, state.metric))
        same &= (state.L < _RISE * old.own.stiffest) & (old.own.stiffest < _RISE**2 * state.L)
        y = objective.point(tree.where(same, frame.adopt(old.at.point.x, old.frame), x))
        at = _evaluate(objective, y, state.point)
        same &= jnp.isfinite(at.value)
        going_on = old.replace(point=state.point, at=at, frame=frame, aux=None).set(status=state.status)
        return tree.where(same, going_on, state.replace(dual=old.dual, steps=old.steps))

    def _measured(self, objective: Objective, at: Evaluation, frame: Frame) -> State:
        fixed, here = lax.stop_gradient((objective, at))
        if not self.estimates:
            return first_state(self, objective, at, Probe(*[objective.number(1)] * 4), None, frame)
        curvatures, metric = estimates.curvatures(fixed, here), None
        if not objective.exact:
            curvatures = estimates.with_columns_of_terms(fixed, here.point.x, curvatures)
        if objective.g._takes_steps:
            metric = renewed_metric(fixed, curvatures, extremes(curvatures, here), tree.filled(at.grad, 1))[0]
        seen = from_curvatures(fixed, here, metric, curvatures)
        if not objective.exact:  # A primal-dual step has no restart to mend a first L that is too small.
            unit, hessian = tree.sqrt(inverse(metric)), fixed.f.hessian(here)
            top = estimates.greatest_eigenvalue(
                lambda v: tree.times(unit, hessian(tree.times(unit, v))), at.grad
            )
            seen = seen._replace(L=objective.number(jnp.where(top > 0, top, seen.L)))
        return first_state(self, objective, at, seen, metric, frame)

    def advance(self, objective: Objective, state: State) -> State:
        new, seen = (self._accelerated if objective.exact else self._primal_dual)(objective, state)
        if not self.estimates or (objective.f.quadratic and not objective.exact):  # Then L is known.
            return new.replace(steps=state.steps + 1)
        L, stiffest = state.L, state.own.stiffest
        kept = ~seen.measured | (seen.upper <= _TOO_LONG * L)
        stiffest = jnp.where(kept & seen.measured, jnp.maximum(stiffest, seen.upper), stiffest)
        # At rest a step shows nothing, but a derivative still passes through it, and needs it stable.
        wanted = jnp.where(seen.measured, jnp.clip(seen.upper, _FALL * L, _RISE * L), stiffest)
        L = coarsen(wanted, _BITS) if objective.exact else jnp.where(kept, L, coarsen(wanted))
        point, at, dual = tree.where(kept, (new.point, new.at, new.dual), (state.point, state.at, state.dual))
        # A shorter step mends most of those thrown away. Where f was not even finite, the momentum goes too.
        own = Momentum(
            first_of((kept, new.own.t), (seen.upper <= _RISE * L, state.own.t), otherwise=1), stiffest
        )
        return state.replace(point=point, at=at, dual=dual, own=own, steps=state.steps + 1).set(L=L)

    def step_size(self, objective: Objective, state: State) -> Tree:
        if not self.estimates:
            return objective.fixed_step
        L = lax.stop_gradient(state.L if objective.exact else state.L * state.own.t)
        return steps_in(state.metric, 1 / (L if objective.exact else coarsen(L)))

    def _accelerated(self, objective: Objective, state: State) -> tuple[State, _Secant]:
        t = lax.stop_gradient(state.own.t)
        later = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        x = objective.point(objective.prox_gradient(state.at, self.step_size(objective, state)))
        y = x if objective.denoises else tree.extrapolate(x, state.point, (t - 1) / later)
        at = _evaluate(objective, y, state.at.point)
        seen = _secant(objective, state, x.x, at)
        t = first_of((seen.uphill, 1), (seen.measured, later), otherwise=t)
        return state.replace(point=x, at=at, own=state.own._replace(t=t)), seen

    def _primal_dual(self, objective: Objective, state: State) -> tuple[State, _Secant]:
        assert objective.dual_steps is not None
        step = self.step_size(objective, state)
        last = gradient_step(state.at, step)
        x = objective.point(objective.primal_step(last, step, state.dual))
        at = _evaluate(objective, x, state.point)
        ahead = tree.add(x.x, 1, tree.sub(gradient_step(at, step), last))
        dual = objective.dual_step(state.dual, objective.dual_steps.beside(step), ahead)
        seen, t = _secant(objective, state, x.x, at), state.own.t
        convexity = jnp.where(seen.measured, jnp.clip(seen.mean / state.L, 0, 1), 0)
        own = state.own._replace(
            t=lax.stop_gradient(jnp.minimum(t + coarsen(convexity, _BITS) / 2, _SHORTEST))
        )
        return state.replace(point=x, at=at, dual=dual, own=own), seen


exportable(Momentum)
