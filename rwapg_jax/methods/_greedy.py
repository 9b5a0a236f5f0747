"""Greedy FISTA: a momentum of 1 and a long step, held in hand by a restart and a safeguard."""

import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.checks import checked, scalar
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from ..losses._smooth import Evaluation
from ._backtracking import GivenL
from ._method import Method
from ._state import Iterates

_FIRST_STEP, _SHRINK = 1.3, 0.96  # the paper's gamma L and xi. Its S is 1.


class GreedyFista(GivenL):
    """It keeps its step as a multiple of 1 / L, for the last step and the next; and its first move's
    square."""

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        step = objective.number(_FIRST_STEP)
        return super().start(objective, now).keeping(last_step=step, step=step, first_move=0 * step)

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        step, L = now.own["step"], objective.number(self.L)
        x, u = objective.descend(now.y, step / L, now.u)
        d = tree.sub(x, now.x.x)
        uphill, move = lax.stop_gradient(tree.dots((tree.sub(now.y.point.x, x), d), (d, d)))
        theta, x = objective.number(uphill < 0), objective.point(x)
        first_move = objective.number(jnp.where(k == 0, move, now.own["first_move"]))
        following = jnp.where(move > first_move, jnp.maximum(_SHRINK * step, 1), step)
        y = objective.gradient_at(tree.extrapolate(x, now.x, theta))
        new = now._replace(x=x, y=y, L=L, theta=theta, u=u)
        return new.keeping(last_step=step, step=following, first_move=first_move)

    def move(self, left: Evaluation, now: Iterates) -> Tree:
        return tree.scale(1 / now.own["last_step"], super().move(left, now))


def greedy_fista(L: Scalar) -> Method:
    r"""FISTA with a momentum of 1 and a step gamma that starts at 1.3 / L. No rate is proved.

    $$x^+ = \operatorname{prox}_{\gamma g}(y - \gamma \nabla f(y)), \quad y^+ = x^+ + (x^+ - x)$$

    Source: Liang, Luo and Schönlieb (2022).

    It sets y+ = x+ when <y - x+, x+ - x> >= 0. Whenever x moves further than it did in the first step, gamma
    shrinks by 0.96, down to 1 / L.
    """
    return checked(GreedyFista(scalar(L, "L")))
