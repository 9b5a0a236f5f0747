"""adaPG: proximal gradient steps whose length follows the curvature, with no line search."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.scalars import differentiable_dots
from .._jax.tree import Scalar
from .._model.objective import Objective
from ._backtracking import optional
from ._method import Method
from ._state import Iterates


class AdaPG(Method):
    """L is 1 / gamma of the last step, and it keeps the `growth` of gamma for the next."""

    first_L: Scalar

    searches = True

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("L", self.first_L)

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        L = now.L if self.first_L is None else objective.number(self.first_L)
        return now._replace(y=now.y.without_value(), L=L).keeping(growth=objective.number(1))

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        gamma = now.own["growth"] / now.L
        x, u = objective.descend(now.y, gamma, now.u)
        at = objective.gradient_at(objective.point(x))
        s, r = tree.sub(x, now.x.x), tree.scale(gamma, tree.sub(at.grad, now.y.grad))
        sums = differentiable_dots(s=(s, s), along=(s, r), r=(r, r))
        excess = tree.safe_divide(sums.r - sums.along, sums.s)  # the paper's gamma l (gamma c - 1)
        growth = 1 / jnp.sqrt(jnp.maximum(1 / (1 + now.own["growth"]), 4 * excess))
        growth = objective.number(jnp.where(sums.s > 0, growth, 1))  # At rest, gamma would overflow.
        return now._replace(x=at.point, y=at, L=1 / gamma, u=u).keeping(growth=growth)


def adapg(L: Scalar = None) -> Method:
    r"""The adaptive proximal gradient method. It has no momentum, and takes one gradient and no value of f a
    step. It converges for convex f and g, even if the gradient is Lipschitz only locally.

    $$
    x^+ = \operatorname{prox}_{\gamma g}(x - \gamma \nabla f(x)), \quad \gamma^+ = \gamma \min\Big\{\sqrt{1 +
    \gamma / \gamma^-},\ \frac{1}{2 \sqrt{[\gamma \ell (\gamma c - 1)]_+}}\Big\}
    $$

    Source: Latafat, Themelis, Stella and Patrinos (2024).

    With s the last move of x and r the change in the gradient, l = <s, r> / <s, s> and c = <r, r> / <s, r>.

    Args:
        L: the inverse of the first gamma. By default it is the curvature along the first gradient.
    """
    return checks.checked(AdaPG(optional(L, "L")))
