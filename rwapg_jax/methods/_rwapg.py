"""R-WAPG in its four forms (Li and Wang, sections 4 to 6). Steps count from k = 1."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import schedules
from .._jax import checks, tree
from .._jax.checks import Rule, checked, scalar
from .._jax.struct import exportable, is_concrete, static
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from ..losses._smooth import Point
from ..schedules import Schedule, _constants, _rho, _theta
from ..status import Status
from ._base import Method
from ._descent import Classical, arrive, descend, with_extra
from ._state import State

FORMS = ("estimating", "intermediate", "similar_triangle", "momentum")


class Auxiliary(NamedTuple):
    v: Point
    gamma: Array


def _mix(a: Scalar, u: Point, b: Scalar, w: Point) -> Point:
    """(a u + b w) / (a + b)."""
    return tree.add(u, b / (a + b), tree.sub(w, u))


def _unless_at_rest(holds: Callable[..., Any], *values: Any) -> Any:
    with np.errstate(invalid="ignore"):
        return holds(*values[:-1]) | (values[-1] == np.inf)


class Rwapg(Classical):
    """Before step k, the state holds x_k, y_k, alpha_k and, where the form has them, v_k and gamma_k."""

    schedule: Schedule
    L: Scalar
    mu: Scalar
    v1: Tree
    form: str = static()
    has_mu: bool = static(default=True)

    def _rules(self) -> Iterator[Rule]:
        """L = inf is a rate of 0, with which a schedule may start or end. Then mu / L is not known."""
        for rule in (*_constants(self.L, self.mu), *self.schedule._rules_for(self.L, self.mu)):
            holds = functools.partial(_unless_at_rest, rule.holds)
            yield rule._replace(holds=holds, values=(*rule.values, self.L), shown=len(rule.values))

    @property
    def searches(self) -> bool:
        return False

    @property
    def joins(self) -> bool:
        return self.v1 is None

    def bind(self, objective: Objective, x: Tree) -> Classical:
        return self.replace(schedule=self.schedule._bind())

    def _y(self, x: Point, v: Point, alpha: Array, gamma: Array, L: Array, mu: Array) -> Point:
        if self.form == "estimating":
            gamma_hat = (1 - alpha) * gamma + mu * alpha
            return _mix(gamma_hat, x, alpha * gamma, v)
        return _mix((L - L * alpha) / (L * alpha - mu), x, 1, v)

    def start(self, objective: Objective, state: State) -> State:
        L, mu = objective.number(self.L), objective.number(self.mu)
        first = self.schedule._first(mu / L)
        alpha = self.schedule._next(jnp.int32(0), first, mu / L)
        state = _flag(
            super().start(objective, state).set(L=L, mu=mu, alpha=alpha), (first > 0) & (first <= 1)
        )
        if self.form == "momentum":
            return state
        v, gamma = state.point, _rho(first, alpha, mu / L) * L * first**2
        if self.v1 is not None:
            checks.same_shape(self.v1, v.x, "v1")
            v = objective.point(tree.cast_like(self.v1, v.x))
            state = state.replace(at=objective.evaluate(self._y(state.point, v, alpha, gamma, L, mu)))
        return with_extra(state, Auxiliary(v, gamma))

    def advance(self, objective: Objective, state: State) -> State:
        L, mu = objective.number(self.L), objective.number(self.mu)
        alpha, x, y = state.alpha, state.point, state.at.point
        following = self.schedule._next(state.steps + 1, alpha, mu / L)
        rho = _rho(alpha, following, mu / L)
        theta = _theta(alpha, following, rho)
        found = descend(objective, state.at, L, state.dual)
        x_next = found.point

        if self.form == "momentum":
            y_next, extra = tree.extrapolate(x_next, x, theta), None
        else:
            v, gamma = state.own.extra
            g = tree.scale(L, tree.sub(y, x_next))
            if self.form == "estimating":
                gamma_hat = (1 - alpha) * gamma + mu * alpha
                v = tree.add(_mix(gamma * (1 - alpha), v, mu * alpha, y), -alpha / gamma_hat, g)
            elif self.form == "intermediate":
                v = tree.add(_mix(1, v, mu / (L * alpha - mu), y), -1 / (L * alpha), g)
            else:
                v = tree.extrapolate(x_next, x, 1 / alpha - 1)
            extra = Auxiliary(v, rho * L * alpha**2)
            y_next = self._y(x_next, v, following, extra.gamma, L, mu)
        new = arrive(
            objective, state, found, x_next, y_next, extra=extra, mu=mu, alpha=following, theta=theta
        )
        return _flag(new, (alpha > mu / L) & (alpha < 1) & (following > mu / L) & (following < 1))


def _flag(state: State, valid: Array) -> State:
    return state.set(status=jnp.where(valid, state.gauges.status, Status.INVALID_INPUT))


def rwapg(
    schedule: Schedule, L: Scalar, mu: Scalar = 0.0, form: str = "momentum", *, v1: Tree = None
) -> Method:
    r"""R-WAPG with any valid sequence. `schedule.rate_bound` gives its proved rate.

    $$
    x^+ = T_L(y), \quad y^+ = x^+ + \theta (x^+ - x), \quad \theta = \frac{\rho_k \alpha_k (1 -
    \alpha_k)}{\rho_k \alpha_k^2 + \alpha_{k+1}}
    $$

    Source: Li and Wang (2025).

    Args:
        schedule: from `rw.schedules`. Its first terms are checked here; a later invalid one stops the run.
        L: f is L-smooth.
        mu: f is mu-strongly convex.
        form: `"estimating"`, `"intermediate"`, `"similar_triangle"` or `"momentum"`. Each runs its own
            recurrence, and all give the same iterates.
        v1: the first auxiliary point, in the forms that have one. By default it is x0.
    """
    if not isinstance(schedule, Schedule):
        raise TypeError(f"schedule must come from rw.schedules; got {schedule!r}")
    if form not in FORMS:
        raise ValueError(f"form must be one of {FORMS}; got {form!r}")
    if v1 is not None and form == "momentum":
        raise ValueError("v1 needs a form that has a v; the momentum form has none")
    v1 = None if v1 is None else checks.variable(v1, "v1")
    method = checked(Rwapg(schedule, scalar(L, "L"), scalar(mu, "mu"), v1, form))
    if isinstance(schedule, schedules._FromAlpha) and is_concrete(method) and method.L < np.inf:
        checks.enforce(_first_terms(schedule, method.mu / method.L))
    return method


def _first_terms(schedule: Any, q: Scalar) -> Iterator[Rule]:
    staged = schedule._bind().function
    with jax.ensure_compile_time_eval():
        first, *later = (staged(jnp.asarray(k, int)) for k in range(3))
    yield Rule("alpha_0", "in (0, 1]", lambda a: (a > 0) & (a <= 1), (first,))
    for k, alpha in enumerate(later, 1):
        yield Rule(f"alpha_{k}", f"in (mu / L, 1) = ({q:g}, 1)", lambda a: (a > q) & (a < 1), (alpha,))


def chambolle_dossal(L: Scalar, a: Scalar = 3.0) -> Method:
    r"""R-WAPG with a gap of O(1 / k^2), for a >= 2.

    $$\alpha_k = \frac{a}{k + a}$$

    Source: Chambolle and Dossal (2015).
    """
    return rwapg(schedules.chambolle_dossal(a), L).replace(has_mu=False)


def constant_momentum(L: Scalar, mu: Scalar, r: Scalar = 1.0) -> Method:
    r"""R-WAPG with a constant alpha. The gap falls by 1 - min(mu / (alpha L), alpha) a step.

    $$\alpha = r \sqrt{\mu / L}$$

    Source: Li and Wang (2025).
    """
    return rwapg(schedules.constant(r), L, mu)


def v_fista(L: Scalar, mu: Scalar) -> Method:
    r"""V-FISTA, the constant momentum with r = 1. The gap falls by 1 - sqrt(mu / L) a step.

    $$
    x^+ = T_L(y), \quad y^+ = x^+ + \theta (x^+ - x), \quad \theta = \frac{1 - \sqrt{\mu / L}}{1 +
    \sqrt{\mu / L}}
    $$

    Source: Beck, *First-Order Methods in Optimization* (2017).
    """
    return constant_momentum(L, mu)


exportable(Auxiliary)
