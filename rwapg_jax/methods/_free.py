"""Free R-WAPG: Algorithm 1 of Li and Wang."""

from collections.abc import Iterator

import jax.numpy as jnp

from .._jax import tree
from .._jax.checks import Rule, checked, scalar
from .._jax.staging import call_with_rule
from .._jax.tree import Scalar
from .._model.objective import Objective, difference_noise
from .._model.probe import CLEAR_ROUNDINGS
from ..schedules import _constants, _nesterov_next, _theta
from ._base import Method
from ._descent import Classical, arrive, backtrack
from ._state import Gauges, State


class FreeRwapg(Classical):
    L: Scalar
    mu: Scalar

    has_mu = True

    def _rules(self) -> Iterator[Rule]:
        return _constants(self.L, self.mu)

    @property
    def probes(self) -> bool:
        return False

    def start(self, objective: Objective, state: State) -> State:
        return super().start(objective, state).set(L=self.L, mu=self.mu)

    def inherit(self, state: State, old: Gauges) -> State:
        return state.set(L=old.L, mu=jnp.minimum(old.mu, old.L / 2))

    def advance(self, objective: Objective, state: State) -> State:
        found = call_with_rule(backtrack, objective, state.at, state.L, state.dual)
        x, L = found.point, found.L
        alpha = _nesterov_next(state.alpha, state.mu / L)
        theta = _theta(state.alpha, alpha, 1)
        new = arrive(
            objective, state, found, x, tree.extrapolate(x, state.point, theta), alpha=alpha, theta=theta
        )

        # Where D_f(y+, y) is lost in the rounding of f, the gradients at both points still give it.
        y, y_next = state.at, new.at
        s = tree.sub(y_next.point.x, y.point.x)
        bregman = y_next.value - y.value - tree.dot(y.grad, s)
        clear = jnp.abs(bregman) > CLEAR_ROUNDINGS * difference_noise(
            objective, y_next.value, y.value, L, new.gauges.norm_y
        )
        bregman = jnp.where(clear, bregman, tree.dot(tree.sub(y_next.grad, y.grad), s) / 2)
        ss = tree.dot(s, s)
        moved = ss > (16 * objective.eps * new.gauges.norm_y) ** 2 + objective.huge**-0.75
        mu = jnp.where(moved, bregman / jnp.where(moved, ss, 1) + state.mu / 2, state.mu)
        return new.set(mu=jnp.clip(mu, 0, L / 2))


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
