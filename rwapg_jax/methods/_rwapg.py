"""R-WAPG in its four forms (Li and Wang, sections 4 to 6). Steps count from k = 1."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import schedules
from .._jax import checks, tree
from .._jax.checks import Rule, checked, scalar
from .._jax.struct import is_concrete, static
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from ..losses._smooth import Point
from ..schedules import Schedule, _constants, _rho, _theta
from ..status import Status
from ._backtracking import Backtracking, optional
from ._fista import squared_distance
from ._method import Method
from ._state import Iterates, State


def _mix(a: Scalar, u: Point, b: Scalar, w: Point) -> Point:
    """(a u + b w) / (a + b)."""
    return tree.add(u, b / (a + b), tree.sub(w, u))


def _unless_at_rest(holds: Callable[..., Any], *values: Any) -> Any:
    with np.errstate(invalid="ignore"):
        return holds(*values[:-1]) | (values[-1] == np.inf)


class Rwapg(Backtracking):
    """What the forms share. Before step k, the iterates are x_k, y_k and alpha_k."""

    schedule: Schedule
    mu: Scalar
    v1: Tree
    has_mu: bool = static(default=True)

    restarts = True

    def _rules(self) -> Iterator[Rule]:
        """L = inf is a rate of 0, with which a schedule may start or end. Then mu / L is not known."""
        if self.L is None:
            yield Rule("mu", "0 unless L is given", lambda mu: mu == 0, (self.mu,))
            yield from self.schedule._rules_for(1.0, self.mu)
            return
        for rule in (*_constants(self.L, self.mu), *self.schedule._rules_for(self.L, self.mu)):
            holds = functools.partial(_unless_at_rest, rule.holds)
            yield rule._replace(holds=holds, values=(*rule.values, self.L), shown=len(rule.values))

    @property
    def joins(self) -> bool:  # type: ignore[override]
        return self.v1 is None

    def bind(self, objective: Objective, x: Tree) -> Method:
        return self.replace(schedule=self.schedule._bind())

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        now = super().start(objective, now)._replace(mu=objective.number(self.mu))
        first = self.schedule._first(now.mu / now.L)
        first = jnp.where((first > 0) & (first <= 1), first, np.nan)
        return now._replace(alpha=self._following(jnp.int32(0), first, now.mu / now.L))

    def _following(self, k: Array, alpha: Array, q: Array) -> Array:
        """alpha_{k+1}. It is NaN from the first term that leaves (q, 1)."""
        following = self.schedule._next(k, alpha, q)
        return jnp.where((following > q) & (following < 1) & ~jnp.isnan(alpha), following, np.nan)

    def advanced(self, objective: Objective, now: Iterates, k: Array) -> tuple[Iterates, Array]:
        """The iterates with x_{k+1}, alpha_{k+1} and theta_{k+1} in them; and rho_k."""
        new, mu = self.descend(objective, now), objective.number(self.mu)
        following = self._following(k + 1, now.alpha, mu / new.L)
        rho = _rho(now.alpha, following, mu / new.L)
        return new._replace(mu=mu, alpha=following, theta=_theta(now.alpha, following, rho)), rho

    def bound(self, steps: int, L: Array, gap: Array, x0: Tree, minimiser: Tree) -> Array | None:
        if self.searches:
            return None
        first, v1 = self.schedule._first(jnp.asarray(self.mu / L)), x0 if self.v1 is None else self.v1
        energy = gap + L * first**2 / 2 * squared_distance(v1, minimiser)
        return energy * self.schedule._bounds(steps, L, self.mu)[0]

    def explain(self, state: State) -> str:
        if state.steps == 0:
            return ""
        k, q = int(state.steps) + 1, float(state.mu / state.L)
        return (
            f"The sequence is not valid at k = {k}: alpha_{k} must lie in (mu / L, 1) = ({q:g}, 1), and a "
            "sequence that is given as an array must have that many terms."
        )

    def status(self, now: Iterates) -> Scalar:
        return jnp.where(jnp.isnan(now.alpha) & jnp.isfinite(now.L), Status.INVALID_INPUT, Status.RUNNING)


class MomentumForm(Rwapg):
    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        new, _ = self.advanced(objective, now, k)
        return new._replace(y=self.evaluate(objective, tree.extrapolate(new.x, now.x, new.theta)))


class _FormWithV(Rwapg):
    """It also keeps v_k and gamma_k."""

    def y(self, now: Iterates) -> Point:
        L, mu, alpha = now.L, now.mu, now.alpha
        return _mix((L - L * alpha) / (L * alpha - mu), now.x, 1, now.own["v"])

    def with_y(self, objective: Objective, now: Iterates) -> Iterates:
        return now._replace(y=self.evaluate(objective, self.y(now)))

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        now = super().start(objective, now)
        first = self.schedule._first(now.mu / now.L)
        now = now.keeping(v=now.x, gamma=_rho(first, now.alpha, now.mu / now.L) * now.L * first**2)
        if self.v1 is None:
            return now
        checks.same_shape(self.v1, now.x.x, "v1")
        return self.with_y(objective, now.keeping(v=objective.point(tree.cast_like(self.v1, now.x.x))))


class EstimatingForm(_FormWithV):
    def y(self, now: Iterates) -> Point:
        alpha, gamma = now.alpha, now.own["gamma"]
        return _mix((1 - alpha) * gamma + now.mu * alpha, now.x, alpha * gamma, now.own["v"])

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        new, rho = self.advanced(objective, now, k)
        L, mu, alpha, y, v = new.L, new.mu, now.alpha, now.y.point, now.own["v"]
        gamma = now.own["gamma"] * (L / now.L if self.searches else 1)  # It follows an L that has doubled.
        G, gamma_hat = tree.scale(L, tree.sub(y, new.x)), (1 - alpha) * gamma + mu * alpha
        v_next = tree.add(_mix(gamma * (1 - alpha), v, mu * alpha, y), -alpha / gamma_hat, G)
        return self.with_y(objective, new.keeping(v=v_next, gamma=rho * L * alpha**2))


class IntermediateForm(_FormWithV):
    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        new, rho = self.advanced(objective, now, k)
        L, mu, alpha, y, v = new.L, new.mu, now.alpha, now.y.point, now.own["v"]
        G = tree.scale(L, tree.sub(y, new.x))
        v_next = tree.add(_mix(1, v, mu / (L * alpha - mu), y), -1 / (L * alpha), G)
        return self.with_y(objective, new.keeping(v=v_next, gamma=rho * L * alpha**2))


class SimilarTriangleForm(_FormWithV):
    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        new, rho = self.advanced(objective, now, k)
        v_next = tree.extrapolate(new.x, now.x, 1 / now.alpha - 1)
        return self.with_y(objective, new.keeping(v=v_next, gamma=rho * new.L * now.alpha**2))


FORMS: dict[str, type[Rwapg]] = {
    "estimating": EstimatingForm,
    "intermediate": IntermediateForm,
    "similar_triangle": SimilarTriangleForm,
    "momentum": MomentumForm,
}


def rwapg(
    schedule: Schedule, L: Scalar = None, mu: Scalar = 0.0, form: str = "momentum", *, v1: Tree = None
) -> Method:
    r"""R-WAPG with any valid sequence. `schedule.rate_bound` gives its proved rate.

    $$
    x^+ = T_L(y), \quad y^+ = x^+ + \theta (x^+ - x), \quad \theta = \frac{\rho_k \alpha_k (1 -
    \alpha_k)}{\rho_k \alpha_k^2 + \alpha_{k+1}}
    $$

    Source: Li and Wang (2025).

    Args:
        schedule: from `rw.schedules`. Its first terms are checked here; a later invalid one stops the run.
        L: f is L-smooth. If it is left out, mu must be 0, and the method backtracks.
        mu: f is mu-strongly convex.
        form: `"estimating"`, `"intermediate"`, `"similar_triangle"` or `"momentum"`. Each runs its own
            recurrence, and all give the same iterates.
        v1: the first auxiliary point, in the forms that have one. By default it is x0.
    """
    if not isinstance(schedule, Schedule):
        raise TypeError(f"schedule must come from rw.schedules; got {schedule!r}")
    if not (isinstance(form, str) and form in FORMS):
        raise ValueError(f"form must be one of {tuple(FORMS)}; got {form!r}")
    if v1 is not None and form == "momentum":
        raise ValueError("v1 needs a form that has a v; the momentum form has none")
    v1 = None if v1 is None else checks.variable(v1, "v1")
    method = checked(FORMS[form](optional(L, "L"), schedule, scalar(mu, "mu"), v1))
    if isinstance(schedule, schedules._FromAlpha) and is_concrete(method) and method.L != np.inf:
        checks.enforce(_first_terms(schedule, 0.0 if L is None else method.mu / method.L))
    return method


def _first_terms(schedule: Any, q: Scalar) -> Iterator[Rule]:
    staged = schedule._bind().terms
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
