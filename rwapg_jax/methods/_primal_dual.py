"""A method's steps for terms h(Kx): one gradient step for each update of the multipliers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import norms
from .._jax.tree import Scalar, Tree
from .._model import estimates
from .._model.metric import steps_in
from .._model.objective import Objective, gradient_step
from ..losses._smooth import Evaluation
from ..prox._base import spread
from ._continuous import Continuous, ContinuousFista, is_finite
from ._method import Method
from ._observation import Observation
from ._state import Info, Iterates, State

# PD3O allows a primal step of up to 2 / L. Near that, the stiffest direction would hardly converge.
_FIRST_L = 0.6
# The inverse of the primal step grows at each step by a share of f's least curvature and of the terms' slope,
# for so many steps. After that it stays, so that the rate can be linear.
_SHARE_OF_MU, _SHARE_OF_SLOPE, _GROWING_STEPS = 0.2, 0.12, 128


def dual_update(
    objective: Objective, p: Tree, at: Evaluation, u: Tree, t: Tree, sigma: Tree
) -> tuple[Tree, Tree]:
    """The second half of a step of Yan's (2018) PD3O, after x = prox of t g at p - t K'u:

    p+ = x - t grad f(x),    u+ = prox of sigma h* at u + sigma K(x + p+ - p).
    """
    following = gradient_step(at, t)
    return following, objective.dual_step(u, sigma, tree.add(at.point.x, 1, tree.sub(following, p)))


class PrimalDual(Continuous):
    """It keeps `sigma`, the dual steps that are safe beside primal steps of 1 / metric. The primal step
    shrinks and the dual one grows with n, as in Chambolle and Pock's (2011) second algorithm: `first` and
    `growth` give the inverse of the primal step, as multiples of L."""

    splits = True

    def bind(self, objective: Objective, x: Tree) -> Method:
        if objective.terms is None:
            return ContinuousFista(self.measures)
        if not objective.terms.linear:
            raise ValueError("g has a nonlinear constraint, which only minimize can solve")
        return self

    def measured(self, objective: Objective, now: Iterates, at: Evaluation, kept: Scalar) -> Iterates:
        x, is_flat = at.point.x, objective.f.linear
        if is_flat:
            now = now._replace(metric=estimates.column_metric(objective, x))
        else:
            now = super().measured(objective, now, at, kept)
        sigma = estimates.dual_steps(objective, x, now.metric)
        slope = estimates.balancing_L(objective, at, now.metric, sigma, None if is_flat else now.L)
        if is_flat:
            return now._replace(L=slope).keeping(sigma=sigma)
        # Multipliers need only balance f, so a slope far beyond L overstates them.
        slope = slope / jnp.sqrt(jnp.maximum(slope / now.L, 1))
        mu = estimates.least_eigenvalue(objective, at, now.metric, now.L)
        first = jnp.maximum(jnp.maximum(_FIRST_L * now.L, (now.L + mu) / 2), slope)
        return now.keeping(
            sigma=sigma, first=first / now.L, growth=(_SHARE_OF_MU * mu + _SHARE_OF_SLOPE * slope) / now.L
        )

    def _shrunk_L(self, now: Iterates) -> Array:
        """The inverse of the primal step."""
        steps = jnp.minimum(now.own["n"], _GROWING_STEPS)
        return now.L * (now.own.get("first", 1) + steps * now.own.get("growth", 0))

    def step_size(self, objective: Objective, now: Iterates) -> Tree:
        return steps_in(now.metric, 1 / self._shrunk_L(now)) if self.measures else objective.fixed_step

    def dual_step_size(self, objective: Objective, now: Iterates) -> Tree:
        if objective.dual_steps is not None:
            return objective.dual_steps.beside(objective.fixed_step)
        return tree.scale(self._shrunk_L(now), now.own["sigma"])

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        now = self.remeasured(objective, now, k)
        t, sigma = self.step_size(objective, now), self.dual_step_size(objective, now)
        p = gradient_step(now.y, t)
        at = self.evaluate(objective, objective.point(objective.primal_step(p, t, now.u)), now)
        _, u = dual_update(objective, p, self.finite(objective, at, now), now.u, t, sigma)
        return self.guarded(objective, now, now._replace(x=at.point, y=at, u=u).keeping(n=now.own["n"] + 1))

    def finite(self, objective: Objective, at: Evaluation, now: Iterates) -> Evaluation:
        """A step at which f overflows is not kept, and must leave no NaN in a derivative."""
        return tree.where(is_finite(at), at, now.y) if self.adapts(objective) else at

    def review(
        self, objective: Objective, first: Iterates, last: Iterates, seen: Observation
    ) -> tuple[Iterates, Observation]:
        """x may stand still while the multipliers move, so their change counts in the residual."""
        old, new, sigma = lax.stop_gradient((first, last, self.dual_step_size(objective, last)))
        change, sigma = tree.sub(new.u, old.u), spread(sigma, new.u, "step")
        sizes = norms(plain=tree.over(change, sigma), scaled=tree.over(change, tree.sqrt(sigma)))
        shrunk = self._shrunk_L(new) / new.L
        return last, seen._replace(
            residual=jnp.maximum(shrunk * seen.residual, sizes.plain),
            scaled_residual=seen.scaled_residual + jnp.sqrt(new.L / shrunk) * sizes.scaled,
        )

    def report(self, objective: Objective, state: State) -> Info:
        none = objective.number(np.nan)
        return (
            super()
            .report(objective, state)
            .replace(L=self._shrunk_L(state.iterates), mu=none, alpha=none, theta=none)
        )


def primal_dual() -> Method:
    r"""The method for a g with terms h(Kx) that needs no solve in a step. It is the default of `iterate` and
    of `trace` for such a g, and finds its own steps t and sigma.

    $$
    x^+ = \operatorname{prox}_{t g}(p - t K^\top u), \quad p^+ = x^+ - t \nabla f(x^+), \quad u^+ =
    \operatorname{prox}_{\sigma h^*}(u + \sigma K (x^+ + p^+ - p))
    $$

    Source: Yan (2018).

    With no terms it takes the accelerated steps of `iterate`.
    """
    return PrimalDual()
