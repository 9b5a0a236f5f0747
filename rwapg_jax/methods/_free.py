"""Free R-WAPG: Algorithm 1 of Li and Wang."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.checks import Rule, checked, scalar
from .._jax.scalars import differentiable_dots
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective, difference_noise
from .._model.probe import CLEAR_ROUNDINGS
from ..losses._smooth import Evaluation
from ..schedules import _constants
from ._backtracking import backtrack, doublings
from ._method import Method
from ._state import Iterates

_LEAST_MOVE = 16  # roundings of y, below which a move shows no curvature


def bregman_quotient(
    objective: Objective, y_next: Evaluation, y: Evaluation, L: Array, at_rest: Array
) -> Array:
    """D_f(y+, y) / ||y+ - y||^2, or `at_rest` if y has not moved. Where D_f is lost in the rounding of f, the
    gradients at both points still give it."""
    s = tree.sub(y_next.point.x, y.point.x)
    sums = differentiable_dots(
        linear=(y.grad, s), change=(tree.sub(y_next.grad, y.grad), s), s=(s, s), y=(y_next.point.x,) * 2
    )
    bregman = y_next.value - y.value - sums.linear
    noise = difference_noise(objective, y_next.value, y.value, L, jnp.sqrt(sums.y))
    bregman = jnp.where(jnp.abs(bregman) > CLEAR_ROUNDINGS * noise, bregman, sums.change / 2)
    moved = sums.s > (_LEAST_MOVE * objective.eps) ** 2 * sums.y + objective.huge**-0.75
    return objective.number(jnp.where(moved, bregman / jnp.where(moved, sums.s, 1), at_rest))


class FreeRwapg(Method):
    L: Scalar
    mu: Scalar

    has_mu = searches = restarts = True

    def _rules(self) -> Iterator[Rule]:
        return _constants(self.L, self.mu)

    def given_its_steps(self) -> Method:
        return self

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        value = now.y.value + objective.penalty(now.x.x)
        return now._replace(L=objective.number(self.L), mu=objective.number(self.mu), value=value)

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        # --8<-- [start:algorithm_1]
        x, y, mu, alpha = now.x, now.y, now.mu, now.alpha
        found = backtrack(objective, y, now.L, now.u)
        x_next, L = found.x, found.L
        alpha_next = (mu / L - alpha**2 + jnp.sqrt((mu / L - alpha**2) ** 2 + 4 * alpha**2)) / 2
        theta = alpha * (1 - alpha) / (alpha**2 + alpha_next)
        y_next = objective.evaluate(tree.extrapolate(x_next, x, theta))
        mu_next = bregman_quotient(objective, y_next, y, L, at_rest=mu / 2) + mu / 2
        mu_next = jnp.clip(mu_next, 0, L / 2)
        # --8<-- [end:algorithm_1]
        return Iterates(
            x_next, y_next, L, mu_next, alpha_next, theta, found.value(objective), found.u, None, now.own
        )

    def scales(self, objective: Objective, at: Evaluation, metric: Tree) -> tuple[Tree, Array]:
        return None, objective.number(self.L)

    def inherit(self, fresh: Iterates, old: Iterates) -> Iterates:
        return fresh._replace(L=old.L, mu=jnp.minimum(old.mu, old.L / 2))

    def evaluations(self, objective: Objective, old: Iterates, new: Iterates) -> tuple[Scalar, Scalar]:
        return 2 + doublings(old, new), 1


def free_rwapg(L: Scalar = 1.0, mu: Scalar = None) -> Method:
    r"""The paper's Algorithm 1. It doubles L as needed, and estimates mu from the Bregman divergence.

    $$\mu^+ = \frac{D_f(y^+, y)}{\|y^+ - y\|^2} + \frac{\mu}{2}$$

    Source: Li and Wang (2025), Algorithm 1.

    A step costs one gradient and two values unless L has to double. No rate is proved.

    Args:
        L: the first guess, which can only grow.
        mu: the first guess; by default L / 2.
    """
    L = scalar(L, "L")
    return checked(FreeRwapg(L, scalar(L / 2 if mu is None else mu, "mu")))
