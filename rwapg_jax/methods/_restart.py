"""Restarts, for any method with momentum."""

import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.staging import Staged, stage
from .._jax.struct import static, unwrap, wrap
from .._jax.tree import Scalar, Tree
from .._model.frame import Frame
from .._model.objective import Objective
from ..losses._smooth import Evaluation
from ..status import Status
from ._fista import Fista, fista, require_value
from ._method import Method, as_method
from ._start import at_rest
from ._state import Iterates, State


def _call_rule(rule: Any, old: State, new: State) -> Array:
    verdict = jnp.asarray(unwrap(rule)(old, new))
    if verdict.shape != () or verdict.dtype != bool:
        raise TypeError(f"rule must return one boolean; got {verdict.dtype} of shape {verdict.shape}")
    return verdict


def _as_state(now: Iterates, k: Array) -> State:
    return State(now, k, jnp.int32(Status.RUNNING), jnp.full_like(now.L, np.nan), Frame())


class Restarted(Method):
    """The inner method counts its steps from the last restart."""

    method: Method
    function: Any  # the user's rule, if there is one
    rule: str | int | None = static()

    has_mu = property(lambda self: self.method.has_mu)  # type: ignore[assignment]
    searches = property(lambda self: self.method.searches)  # type: ignore[assignment]
    joins = property(lambda self: self.method.joins and self.function is None)  # type: ignore[assignment]
    compares_values = property(lambda self: self.method.compares_values or self.rule == "function")  # type: ignore[assignment]
    L = property(lambda self: getattr(self.method, "L", None))

    def given_its_steps(self) -> Method:
        return self.replace(method=self.method.given_its_steps())

    def bind(self, objective: Objective, x: Tree) -> Method:
        if self.rule == "function":
            require_value(objective, 'a restart with rule="function"')
        bound = self.replace(method=self.method.bind(objective, x))
        if self.function is None or isinstance(self.function, Staged):
            return bound
        first = bound.start(objective, at_rest(objective, objective.evaluate_at(x), objective.number(1)))
        sample = _as_state(first, jnp.int32(0))
        return bound.replace(function=stage(_call_rule, self.function, sample, sample))

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        new = self.method.start(objective, now)
        if self.rule == "function":
            new = new._replace(value=now.y.value + objective.penalty(now.x.x))
        counts = isinstance(self.rule, int) or not isinstance(self.method, Fista)
        return new.keeping(restarted_at=jnp.int32(0)) if counts else new

    def _is_due(self, objective: Objective, now: Iterates, new: Iterates, k: Array, since: Array) -> Array:
        if self.rule == "function":
            return new.value > now.value + 4 * objective.eps * jnp.abs(new.value)
        if self.rule == "gradient":
            z = self.candidate(new)
            return tree.dots((tree.sub(now.y.point.x, z), tree.sub(z, now.x.x)))[0] > 0
        if self.rule is None:
            return self.function(_as_state(now, k), _as_state(new, k + 1))
        return since + 1 >= int(self.rule)

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        since = k - now.own.get("restarted_at", 0)
        new = self.method.step(objective, now, since)
        if self.rule == "function" and not (self.method.searches or self.method.compares_values):
            new = new._replace(value=objective.value(new.x))
        due = self._is_due(objective, now, new, k, since)
        # Unless the inner method has read its own evaluation at y, the compiler drops that one.
        y = objective.evaluate(tree.where(due, new.x, new.y.point))
        anew = self.method.start(objective, at_rest(objective, y, new.L)._replace(x=new.x))
        anew = self.method.inherit(anew, new)
        own = new.own | anew.own | ({"restarted_at": k + 1} if "restarted_at" in new.own else {})
        alpha, theta, own = tree.where(due, (anew.alpha, anew.theta, own), (new.alpha, new.theta, new.own))
        y = y.without_value() if new.y.value is None else y
        return new._replace(y=y, alpha=alpha, theta=theta, own=own)

    def scales(self, objective: Objective, at: Evaluation, metric: Tree) -> tuple[Tree, Array]:
        return self.method.scales(objective, at, metric)

    def inherit(self, fresh: Iterates, old: Iterates) -> Iterates:
        return self.method.inherit(fresh, old)

    def candidate(self, now: Iterates) -> Tree:
        return self.method.candidate(now)

    def move(self, left: Evaluation, now: Iterates) -> Tree:
        return self.method.move(left, now)

    def status(self, now: Iterates) -> Scalar:
        return self.method.status(now)

    def explain(self, state: State) -> str:
        since = state.steps - state.iterates.own.get("restarted_at", 0)
        return self.method.explain(state.replace(steps=since))

    def evaluations(self, objective: Objective, old: Iterates, new: Iterates) -> tuple[Scalar, Scalar]:
        return self.method.evaluations(objective, old, new)


def restarted(method: Method, rule: str | int | Callable[[State, State], Scalar] = "gradient") -> Method:
    r"""A method that drops its momentum and begins again from x, whenever a rule says so. It keeps the L and
    mu that it has found.

    $$y^+ = x^+$$

    Source: O'Donoghue and Candès (2015).

    >>> import rwapg_jax as rw
    >>> method = restarted(rw.chambolle_dossal(4.0), 20)
    >>> rw.minimize(lambda x: (x - 3) ** 2, 0.0, method=method).x.round(3).item()
    3.0

    Args:
        method: one with momentum, such as `fista()` or `rwapg(schedule, L)`.
        rule: `"gradient"` restarts when <y - x+, x+ - x> > 0, and `"function"` when F rises. A number is a
            period, in steps. A function `rule(old_state, new_state)` returns whether to restart.
    """
    if not as_method(method).restarts:
        raise ValueError(
            f"method must have a momentum to restart, and no restart of its own; got {type(method).__name__}"
        )
    if callable(rule):
        return Restarted(method, wrap(rule), None)
    if isinstance(rule, numbers.Number):
        return Restarted(method, None, checks.count(rule, "rule", 1))
    if rule not in ("function", "gradient"):
        raise ValueError(
            f'rule must be "function" or "gradient", a period, or a function of two states; got {rule!r}'
        )
    return Restarted(method, None, rule)


def restart_fista(L: Scalar = None, rule: str = "gradient") -> Method:
    r"""FISTA that resets its momentum to 0: `restarted(fista(L), rule)`. It backtracks if L is left out.

    $$x^+ = T_L(y), \quad y^+ = x^+ + \theta (x^+ - x)$$

    Source: O'Donoghue and Candès (2015).
    """
    return restarted(fista(L), rule)
