"""ISTA, FISTA and monotone FISTA, indexed as by Beck and Teboulle, with alpha = 1 / t."""

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.checks import checked
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from ..losses._smooth import Point
from ._backtracking import Backtracking, optional
from ._method import Method
from ._state import Iterates


def squared_distance(a: Tree, b: Tree) -> Array:
    return tree.dot(tree.sub(a, b), tree.sub(a, b))


def next_t(t: Array) -> Array:
    return (1 + jnp.sqrt(1 + 4 * t * t)) / 2


class Ista(Backtracking):
    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        new = self.descend(objective, now)
        return new._replace(y=self.evaluate(objective, new.x))

    def bound(self, steps: int, L: Array, gap: Array, x0: Tree, minimiser: Tree) -> Array:
        return L * squared_distance(x0, minimiser) / (2 * jnp.arange(1, steps + 1))


def ista(L: Scalar = None) -> Method:
    r"""The proximal gradient method, with no momentum. It backtracks if L is left out.

    $$x^+ = T_L(x) = \operatorname{prox}_{g / L}(x - \nabla f(x) / L)$$

    Source: Beck and Teboulle (2009).
    """
    return checked(Ista(optional(L, "L")))


class _Accelerated(Backtracking):
    restarts = True

    def bound(self, steps: int, L: Array, gap: Array, x0: Tree, minimiser: Tree) -> Array:
        return 2 * L * squared_distance(x0, minimiser) / jnp.arange(2.0, steps + 2) ** 2


class Fista(_Accelerated):
    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        new, t = self.descend(objective, now), 1 / now.alpha
        theta = (t - 1) / next_t(t)
        y = self.evaluate(objective, tree.extrapolate(new.x, now.x, theta))
        return new._replace(y=y, alpha=1 / next_t(t), theta=theta)


def fista(L: Scalar = None) -> Method:
    r"""FISTA, with a gap of O(1 / k^2). It backtracks if L is left out.

    $$
    x^+ = T_L(y), \quad y^+ = x^+ + \theta (x^+ - x), \quad \theta = \frac{t - 1}{t^+}, \quad t^+ = \frac{1
    + \sqrt{1 + 4 t^2}}{2}
    $$

    Source: Beck and Teboulle (2009).
    """
    return checked(Fista(optional(L, "L")))


def require_value(objective: Objective, name: str) -> None:
    if not objective.has_value:
        raise ValueError(f"{name} compares values of f + g, but g has no value: use custom(prox, value)")


class MFista(_Accelerated):
    """It keeps z, the last output of the prox, which x follows only downhill."""

    compares_values = True

    def bind(self, objective: Objective, x: Tree) -> Method:
        require_value(objective, "m_fista")
        return self

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        return super().start(objective, now).keeping(z=Point(now.x.x, None))

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        new, t = self.descend(objective, now), 1 / now.alpha
        z, theta = new.x, (t - 1) / next_t(t)
        x, value = tree.where(new.value <= now.value, (z, new.value), (now.x, now.value))
        y = self.evaluate(
            objective, tree.add(tree.extrapolate(x, now.x, theta), t / next_t(t), tree.sub(z, x))
        )
        return new._replace(x=x, y=y, value=value, alpha=1 / next_t(t), theta=theta).keeping(
            z=Point(z.x, None)
        )

    def candidate(self, now: Iterates) -> Tree:
        return now.own["z"].x


def m_fista(L: Scalar = None) -> Method:
    r"""Monotone FISTA, in which F never rises. With z = T_L(y), x+ is the better of z and x. It backtracks if
    L is left out.

    $$y^+ = x^+ + \frac{t}{t^+} (z - x^+) + \frac{t - 1}{t^+} (x^+ - x)$$

    Source: Beck, *First-Order Methods in Optimization* (2017).
    """
    return checked(MFista(optional(L, "L")))
