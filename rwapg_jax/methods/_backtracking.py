"""x+ = T_L(y), with an L that is given or one that doubles until it is large enough."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.loops import while_loop
from .._jax.scalars import dots
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective, difference_noise
from ..losses._smooth import Evaluation, Point
from ._method import Method
from ._state import Iterates

_MAX_DOUBLINGS = 200


class Descent(NamedTuple):
    """x+ = T_L(y), with f there."""

    x: Point
    f: Array
    L: Array
    u: Tree

    def value(self, objective: Objective) -> Array:
        return self.f + objective.penalty(self.x.x)


def descend(objective: Objective, y: Evaluation, L: Array, u: Tree) -> Descent:
    x, u = objective.descend(y, 1 / L, u)
    point = objective.point(x)
    return Descent(point, objective.smooth(point), L, u)


@jax.custom_jvp
def backtrack(objective: Objective, y: Evaluation, L: Array, u: Tree) -> Descent:
    """Double L until D_f(x+, y) <= L / 2 ||x+ - y||^2, give or take rounding. L is inf if no trial passes,
    and NaN if f(y) is not finite."""

    def trial(carry: tuple[Descent, Any, Any]) -> tuple[Descent, Any, Any]:
        last, tries, _ = carry
        new = descend(objective, y, jnp.where(tries > 0, 2 * last.L, last.L), last.u)
        d = tree.sub(new.x.x, y.point.x)
        sums = dots(linear=(y.grad, d), step=(d, d), y=(y.point.x, y.point.x))
        limit = new.L / 2 * sums.step + difference_noise(objective, new.f, y.value, new.L, jnp.sqrt(sums.y))
        return new, tries + 1, jnp.isfinite(limit) & (new.f - y.value - sums.linear <= limit)

    def is_searching(carry: tuple[Descent, Any, Any]) -> Array:
        last, tries, passed = carry
        return ~passed & (tries < _MAX_DOUBLINGS) & jnp.isfinite(y.value + last.L)

    start = Descent(y.point, y.value, L, u), np.int32(0), np.False_
    found, _, passed = while_loop(is_searching, trial, start)
    return found._replace(L=jnp.where(passed, found.L, jnp.where(jnp.isfinite(y.value), np.inf, np.nan)))


@backtrack.defjvp
def _backtrack_jvp(primals: Any, tangents: Any) -> tuple[Descent, Descent]:
    """The number of doublings is piecewise constant, so only the accepted trial is differentiated."""
    factor = lax.stop_gradient(backtrack(*lax.stop_gradient(primals)).L / primals[2])
    return jax.jvp(lambda objective, y, L, u: descend(objective, y, factor * L, u), primals, tangents)


def doublings(old: Iterates, new: Iterates) -> Array:
    return jnp.nan_to_num(jnp.round(jnp.log2(new.L / old.L)), posinf=0).astype(np.int32)


def optional(value: Any, name: str) -> Tree:
    return None if value is None else checks.scalar(value, name)


class Backtracking(Method):
    """A method that takes a fixed L, or finds one by doubling if L is `None`."""

    L: Scalar

    def _rules(self) -> Iterator[Rule]:
        # L = inf is a step of 0, with which a warm-up schedule starts.
        return iter([] if self.L is None else [Rule("L", "positive", lambda L: L > 0, (self.L,))])

    @property
    def searches(self) -> bool:  # type: ignore[override]
        return self.L is None

    def given_its_steps(self) -> Method:
        return self.replace(L=np.ones(())) if self.searches else self

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        """A method with a fixed L computes no value of f that it does not compare."""
        if self.searches or self.compares_values:
            now = now._replace(value=now.y.value + objective.penalty(now.x.x))
        if self.searches:
            return now
        return now._replace(L=objective.number(self.L), y=now.y.without_value())

    def descend(self, objective: Objective, now: Iterates) -> Iterates:
        """The iterates with x+ = T_L(y) in the place of x."""
        if self.searches:
            found = backtrack(objective, now.y, now.L, now.u)
        else:
            found = descend(objective, now.y, objective.number(self.L), now.u)
        value = None if now.value is None else found.value(objective)
        return now._replace(x=found.x, L=found.L, u=found.u, value=value)

    def evaluate(self, objective: Objective, y: Point) -> Evaluation:
        return objective.evaluate(y) if self.searches else objective.gradient_at(y)

    def evaluations(self, objective: Objective, old: Iterates, new: Iterates) -> tuple[Scalar, Scalar]:
        """A value for each trial of the line search, or for a comparison."""
        return 1 + (new.value is not None) + (doublings(old, new) if self.searches else 0), 1


class GivenL(Backtracking):
    """A method that must be given L, and whose step is some other length than 1 / L."""

    def given_its_steps(self) -> Method:
        return Method.given_its_steps(self)
