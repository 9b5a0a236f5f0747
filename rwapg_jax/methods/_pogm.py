"""The proximal optimised gradient method, with Kim and Fessler's gradient restart."""

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.checks import checked, scalar
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective, gradient_step
from ..losses._smooth import Evaluation, Point
from ._backtracking import GivenL
from ._fista import next_t
from ._method import Method
from ._state import Iterates


class Pogm(GivenL):
    """The gradient is taken at x. It keeps the paper's u and y, and the subgradient s = (z - x) / zeta."""

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        x = Point(now.x.x, None)
        return super().start(objective, now).keeping(u=x, y=x, s=tree.zeros_like(x))

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        x, t, L = now.x.x, 1 / now.alpha, objective.number(self.L)
        u, y, s = (now.own[name].x for name in "uys")
        beta, gamma = (t - 1) / next_t(t), t / next_t(t)
        u_next, zeta = gradient_step(now.y, 1 / L), (1 + beta + gamma) / L
        z = tree.add(tree.add(tree.extrapolate(u_next, u, beta), gamma, tree.sub(u_next, x)), beta / L, s)
        x_next, dual = objective.prox(z, zeta, now.u)
        s_next = tree.scale(1 / zeta, tree.sub(z, x_next))
        G = tree.add(now.y.grad, 1, s_next)
        y_next = tree.add(x, -1 / L, G)
        t_next = jnp.where(tree.dots((G, tree.sub(y_next, y)))[0] > 0, 1, next_t(t))
        at = objective.gradient_at(objective.point(x_next))
        new = now._replace(x=at.point, y=at, L=L, alpha=1 / t_next, theta=beta, u=dual)
        return new.keeping(u=Point(u_next, None), y=Point(y_next, None), s=Point(s_next, None))

    def move(self, left: Evaluation, now: Iterates) -> Tree:
        return tree.sub(now.own["y"].x, left.point.x)


def pogm(L: Scalar) -> Method:
    r"""The proximal optimised gradient method, whose worst case is about half of FISTA's. It restarts when
    its momentum points uphill.

    $$
    u^+ = x - \frac{\nabla f(x)}{L}, \quad z^+ = u^+ + \frac{t - 1}{t^+} \Big(u^+ - u + \frac{z - x}{L
    \zeta}\Big) + \frac{t}{t^+} (u^+ - x), \quad x^+ = \operatorname{prox}_{\zeta^+ g}(z^+)
    $$

    Source: Kim and Fessler (2018), after Taylor, Hendrickx and Glineur (2017).

    Here t is FISTA's, and zeta+ = (1 + (2 t - 1) / t+) / L. This is the paper's POGM' with the gradient
    restart, and with its sigma held at 1.
    """
    return checked(Pogm(scalar(L, "L")))
