"""R-WAPG sequences: alpha_k for k = 0, 1, ..., and the rho_k, theta_k and rate bound that follow.

With q = mu / L, a sequence is valid if alpha_0 is in (0, 1] and every later alpha_k is in (q, 1).
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from ._jax import checks
from ._jax.checks import Checked, Rule, checked, scalar
from ._jax.staging import Staged, stage
from ._jax.struct import is_concrete, unwrap, wrap
from ._jax.tree import Scalar

__all__ = ["Schedule", "chambolle_dossal", "constant", "from_alpha", "from_rho", "nesterov"]


def _rho(alpha: Array, following: Array, q: Scalar) -> Array:
    return following * (following - q) / ((1 - following) * alpha**2)


def _theta(alpha: Array, following: Array, rho: Scalar) -> Array:
    return rho * alpha * (1 - alpha) / (rho * alpha**2 + following)


def _nesterov_next(alpha: Array, q: Scalar) -> Array:
    """The alpha_{k+1} for which rho_k = 1."""
    return (q - alpha**2 + jnp.sqrt((q - alpha**2) ** 2 + 4 * alpha**2)) / 2


def _in_range(alpha: Array, q: Array) -> Array:
    """For each of alpha_0, alpha_1, ..., whether it is as a valid sequence needs."""
    first = (q >= 0) & (alpha[:1] > 0) & (alpha[:1] <= 1)
    return jnp.concatenate([first, (alpha[1:] > q) & (alpha[1:] < 1)])


def _constants(L: Scalar, mu: Scalar) -> Iterator[Rule]:
    yield from checks.positive("L", L)
    yield from checks.nonnegative("mu", mu)
    yield Rule("mu", "below L", lambda mu, L: mu < L, (mu, L))


class Schedule(Checked):
    """A sequence alpha_k. Each method gives the terms that a run of `steps` steps uses."""

    def _first(self, q: Array) -> Array:
        """alpha_0."""
        return self._next(jnp.int32(-1), q, q)

    def _next(self, k: Array, alpha: Array, q: Array) -> Array:
        """alpha_{k+1}, given alpha_k."""
        raise NotImplementedError

    def _bind(self) -> "Schedule":
        return self

    def _rules_for(self, L: Scalar, mu: Scalar) -> Iterator[Rule]:
        """Conditions that involve the constants."""
        return iter(())

    def _terms(self, steps: int, L: Scalar, mu: Scalar) -> tuple[Array, Array]:
        L, mu = scalar(L, "L"), scalar(mu, "mu")
        checks.enforce(_constants(L, mu))
        q, schedule = jnp.asarray(mu / L), self._bind()

        def term(alpha: Array, k: Array) -> tuple[Array, Array]:
            return schedule._next(k, alpha, q), alpha

        indices = jnp.arange(checks.count(steps, "steps") + 1, dtype=jnp.int32)
        return lax.scan(term, schedule._first(q), indices)[1], q

    def alpha(self, steps: int, *, L: Scalar = 1.0, mu: Scalar = 0.0) -> Array:
        """alpha_0, ..., alpha_steps."""
        return self._terms(steps, L, mu)[0]

    def rho(self, steps: int, *, L: Scalar = 1.0, mu: Scalar = 0.0) -> Array:
        """rho_k = (alpha_{k+1}^2 - q alpha_{k+1}) / ((1 - alpha_{k+1}) alpha_k^2), for k < steps."""
        alpha, q = self._terms(steps, L, mu)
        return _rho(alpha[:-1], alpha[1:], q)

    def theta(self, steps: int, *, L: Scalar = 1.0, mu: Scalar = 0.0) -> Array:
        """The momentum after step k >= 1: rho_k alpha_k (1 - alpha_k) / (rho_k alpha_k^2 + alpha_{k+1})."""
        alpha, q = self._terms(checks.count(steps, "steps") + 1, L, mu)
        return _theta(alpha[1:-1], alpha[2:], _rho(alpha[1:-1], alpha[2:], q))

    def is_valid(self, steps: int, *, L: Scalar = 1.0, mu: Scalar = 0.0) -> Array:
        """Whether alpha_0, ..., alpha_steps are an R-WAPG sequence."""
        return jnp.all(_in_range(*self._terms(steps, L, mu)))

    def rate_bound(self, steps: int, *, L: Scalar = 1.0, mu: Scalar = 0.0) -> Array:
        """The product of max(1, rho_{i-1}) (1 - alpha_i) over i <= k, for k = 1, ..., steps.

        For convex f and g and a minimiser x*, F - F* after k steps is at most this times
        F(x_1) - F* + L alpha_0^2 / 2 ||v_1 - x*||^2. It lines up with `history.value`.
        A sequence that is not valid has no bound: that is an error, or NaN where it is traced.
        """
        bound, alpha, q = self._bounds(steps, L, mu)
        if is_concrete((alpha, q)) and not np.all(valid := _in_range(alpha, q)):
            k = int(np.argmin(valid))
            wanted = f"(mu / L, 1) = ({float(q):g}, 1)" if k else "(0, 1]"
            raise ValueError(
                f"this sequence has no bound: alpha_{k} must be in {wanted}; got {float(alpha[k]):g}"
            )
        return jnp.where(jnp.isnan(bound).any(), np.nan, bound)

    def _bounds(self, steps: int, L: Scalar, mu: Scalar) -> tuple[Array, Array, Array]:
        """`rate_bound`, which is NaN from the first term that is not valid; and the terms and q."""
        alpha, q = self._terms(steps, L, mu)
        factors, valid = jnp.maximum(1, _rho(alpha[:-1], alpha[1:], q)) * (1 - alpha[1:]), _in_range(alpha, q)
        return jnp.cumprod(jnp.where(valid[1:] & valid[0], factors, np.nan)), alpha, q


class _Nesterov(Schedule):
    alpha0: Scalar

    def _rules(self) -> Iterator[Rule]:
        yield Rule("alpha0", "in (0, 1]", lambda a: (a > 0) & (a <= 1), (self.alpha0,))

    def _first(self, q: Array) -> Array:
        return jnp.asarray(self.alpha0, q.dtype)

    def _next(self, k: Array, alpha: Array, q: Array) -> Array:
        return _nesterov_next(alpha, q)


def nesterov(alpha0: Scalar = 1.0) -> Schedule:
    """Nesterov's rule, rho_k = 1: alpha_{k+1}^2 = (1 - alpha_{k+1}) alpha_k^2 + q alpha_{k+1}."""
    return checked(_Nesterov(scalar(alpha0, "alpha0")))


class _ChambolleDossal(Schedule):
    a: Scalar

    def _rules(self) -> Iterator[Rule]:
        yield Rule("a", "finite and at least 2", lambda a: (a >= 2) & (a < np.inf), (self.a,))

    def _next(self, k: Array, alpha: Array, q: Array) -> Array:
        a = jnp.asarray(self.a, q.dtype)
        return a / (k.astype(q.dtype) + 1 + a)


def chambolle_dossal(a: Scalar = 3.0) -> Schedule:
    """alpha_k = a / (k + a) with a >= 2, for mu = 0."""
    return checked(_ChambolleDossal(scalar(a, "a")))


class _Constant(Schedule):
    r: Scalar

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("r", self.r)

    def _rules_for(self, L: Scalar, mu: Scalar) -> Iterator[Rule]:
        yield from checks.positive("mu", mu)
        demand = "between sqrt(mu / L) and its inverse"
        yield Rule("r", demand, lambda r, q: (r * r > q) & (r * r * q < 1), (self.r, mu / L))

    def _next(self, k: Array, alpha: Array, q: Array) -> Array:
        return jnp.asarray(self.r, q.dtype) * jnp.sqrt(q)


def constant(r: Scalar = 1.0) -> Schedule:
    """alpha_k = r sqrt(q), for mu > 0 and r between sqrt(q) and 1 / sqrt(q). V-FISTA has r = 1."""
    return checked(_Constant(scalar(r, "r")))


def _entry(values: Array, k: Array) -> Array:
    return jnp.take(values, k, mode="fill", fill_value=np.nan)


def _as_function(terms: Any, name: str) -> Any:
    if callable(terms):
        return wrap(terms)
    values = checks.as_floats(terms, name)
    if values.ndim != 1 or not values.size:
        raise TypeError(f"{name} must be a function of k, or a vector of its terms; got shape {values.shape}")
    return jax.tree_util.Partial(_entry, values)


def _staged(terms: Any, name: str) -> Staged:
    if isinstance(terms, Staged):
        return terms
    try:
        return stage(lambda f, k: jnp.asarray(scalar(unwrap(f)(k), f"{name}(k)")), terms, np.zeros((), int))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            f"{name}(k) is called with a traced k, so it must use jax.numpy in the place of math, NumPy and "
            f"if. Or pass the terms of {name} as an array."
        ) from error


class _FromAlpha(Schedule):
    terms: Any

    def _bind(self) -> Schedule:
        return _FromAlpha(_staged(self.terms, "alpha"))

    def _next(self, k: Array, alpha: Array, q: Array) -> Array:
        return self.terms((k + 1).astype(int)).astype(q.dtype)


def from_alpha(alpha: Callable[[Array], Scalar] | ArrayLike) -> Schedule:
    """Any sequence, from a JAX function of the integer k = 0, 1, ..., such as `lambda k: 3 / (k + 3)`; or
    from an array of its terms, of which n steps use n + 2."""
    return _FromAlpha(_as_function(alpha, "alpha"))


class _FromRho(_Nesterov):
    terms: Any

    def _bind(self) -> Schedule:
        return self.replace(terms=_staged(self.terms, "rho"))

    def _next(self, k: Array, alpha: Array, q: Array) -> Array:
        return _nesterov_next(jnp.sqrt(self.terms(k.astype(int)).astype(q.dtype)) * alpha, q)


def from_rho(rho: Callable[[Array], Scalar] | ArrayLike, alpha0: Scalar = 1.0) -> Schedule:
    """The sequence with alpha_{k+1}^2 = rho_k (1 - alpha_{k+1}) alpha_k^2 + q alpha_{k+1}.

    Args:
        rho: a JAX function of the integer k = 0, 1, ..., or an array of positive terms, of which n steps use
            n + 1.
    """
    return checked(_FromRho(scalar(alpha0, "alpha0"), _as_function(rho, "rho")))
