"""A loss of the user's own on a linear model, and the generalised linear models that are built as one."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from .._jax import checks, tree
from .._jax.checks import Rule, on_device, shapes
from .._jax.jacobians import Mode, mode_of, symmetric_jacobian
from .._jax.staging import Staged, stage
from .._jax.struct import unwrap, wrap
from .._jax.tree import Scalar, Tree
from ._linear import LinearLoss, with_rows_checked
from ._smooth import Evaluation


def _call_term(term: Any, z: Array, y: Array) -> Array:
    value = unwrap(term)(z, y)
    if shapes(value) != () or jnp.iscomplexobj(value):
        raise ValueError(f"term must give one real number for one z and one y; got shape {shapes(value)}")
    return jnp.asarray(value, z.dtype)


class CustomLoss(LinearLoss):
    term: Any

    def bind(self, x: Tree) -> Self:
        bound = super().bind(x)
        if isinstance(self.term, Staged):
            return bound
        if any(map(jnp.iscomplexobj, jax.tree.leaves((x, self.target)))):
            raise TypeError("this loss needs a real x and a real y; got a complex one")
        sample = np.zeros((), bound.dtype(x))
        return bound.replace(term=stage(_call_term, self.term, sample, sample))

    def _each(self, function: Callable[[Array, Array], Array], z: Array) -> Array:
        dtype = self.term.output.dtype
        return jax.vmap(function)(z.ravel().astype(dtype), self.target.ravel().astype(dtype)).reshape(z.shape)

    def terms(self, z: Array) -> Array:
        return self._each(self.term, z)

    def slopes(self, z: Array) -> Array:
        return self._each(jax.grad(self.term), z)

    def second_order(self, x: Tree) -> Mode:
        return mode_of(CustomLoss.slopes, self, self.target.astype(self.term.output.dtype), self.term.program)

    def _bend(self, z: Array) -> Array:
        return symmetric_jacobian(self.slopes, z, self.second_order(None))(jnp.ones_like(z))

    def curvatures(self, z: Array) -> Array:
        """Their sizes, since the term need not be convex."""
        return jnp.abs(self._bend(z))

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        bend = self._bend(self.predictor(at.point.image))
        return lambda v: self.pull_back(self.weigh(bend * self.image(v)), v)

    def conjugate_terms(self, u: Array) -> Array:
        """For a convex term, by bisection for the z of that slope. A z outside the domain counts as too
        low."""
        info = jnp.finfo(u.dtype)
        edge = jnp.full_like(u, np.log(float(info.max)) / 4)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            beyond = (self.slopes(jnp.sinh(middle)) > u) & ~jnp.isnan(self.terms(jnp.sinh(middle)))
            return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

        z = jnp.sinh(lax.stop_gradient(lax.fori_loop(0, info.bits + info.nexp, halve, (-edge, edge))[1]))
        return u * z - self.terms(z)


@with_rows_checked
def custom(
    term: Callable[[Array, Array], Scalar],
    A: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""A loss of your own on a linear model. It is as fast as the built-in ones, copes with raw columns as
    they do, and works with `path`, `cross_validate` and `lambda_max`.

    $$\sum_i \ell(z_i, y_i)$$

    >>> import rwapg_jax as rw
    >>> loss = custom(lambda z, y: jnp.cosh(z - y), [[1.0], [2.0]], [3.0, 6.0])
    >>> rw.minimize(loss, loss.zeros()).x.round(3).tolist()
    [3.0]

    Args:
        term: any smooth JAX function of one z and one y. Derivatives reach whatever it closes over.
    """
    if not callable(term):
        raise TypeError(f"term must be a function of (z, y); got {type(term).__name__}")
    return CustomLoss.build(A, on_device(y, "y"), sample_weight, offset, intercept, term=wrap(term))


class Counts(CustomLoss):
    """A custom loss whose targets may not be negative. Its term's own arguments are its parameters."""

    link = "log"

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule("y", "non-negative", lambda y: ~(y < 0), (self.target,))

    @classmethod
    def of(cls, term: Any, A: Any, y: Any, *options: Any, **parameters: Any) -> LinearLoss:
        term = wrap(Partial(term, **parameters))
        return cls.build(A, on_device(y, "y"), *options, term=term, **parameters)


class Gamma(Counts):
    def _rules(self) -> Iterator[Rule]:
        yield Rule("y", "positive", lambda y: ~(y <= 0), (self.target,))
        yield from super()._rules()


def _gamma(z: Array, y: Array) -> Array:
    return y * jnp.exp(-z) + z


@with_rows_checked
def gamma(
    A: Any, y: Any, *, sample_weight: Any = None, intercept: bool = False, offset: Any = None
) -> LinearLoss:
    r"""The Gamma loss with a log link, for positive y such as prices and durations.

    $$\sum_i y_i e^{-z_i} + z_i$$

    Source: McCullagh and Nelder, *Generalized Linear Models* (1989).
    """
    return Gamma.of(_gamma, A, y, sample_weight, offset, intercept)


class Tweedie(Counts):
    power: Scalar

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule(
            "power",
            "above 1, and not 2, which is gamma",
            lambda p: (p > 1) & (p != 2) & (p < np.inf),
            (self.power,),
        )
        yield Rule(
            "y",
            "positive, if power is above 2",
            lambda y, p: (y != 0) | (p < 2),
            (self.target, self.power),
            1,
        )


def _tweedie(z: Array, y: Array, power: Scalar) -> Array:
    p = tree.like(power, z)
    return y * jnp.exp((1 - p) * jnp.where(y == 0, 0, z)) / (p - 1) + jnp.exp((2 - p) * z) / (2 - p)


@with_rows_checked
def tweedie(
    A: Any,
    y: Any,
    power: Scalar = 1.5,
    *,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""The Tweedie loss with a log link. Between the powers 1 and 2, y may be 0, as a year's claims are.

    $$\sum_i y_i \frac{e^{(1 - p) z_i}}{p - 1} + \frac{e^{(2 - p) z_i}}{2 - p}$$

    Source: Jørgensen (1987).
    """
    return Tweedie.of(_tweedie, A, y, sample_weight, offset, intercept, power=checks.scalar(power, "power"))


class NegativeBinomial(Counts):
    dispersion: Scalar

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from checks.positive("dispersion", self.dispersion)


def _negative_binomial(z: Array, y: Array, dispersion: Scalar) -> Array:
    """Written so that nothing cancels where the counts are large."""
    a = tree.like(dispersion, z)
    t = z + jnp.log(a)
    return jax.nn.softplus(t) / a + y * (jax.nn.softplus(-jnp.where(y == 0, 0, t)) + jnp.log(a))


@with_rows_checked
def negative_binomial(
    A: Any,
    y: Any,
    dispersion: Scalar = 1.0,
    *,
    sample_weight: Any = None,
    intercept: bool = False,
    offset: Any = None,
) -> LinearLoss:
    r"""The negative binomial loss with a log link, for counts of mean m and variance m + a m^2.

    $$\sum_i (y_i + 1 / a) \log(1 + a e^{z_i}) - y_i z_i$$

    Source: McCullagh and Nelder, *Generalized Linear Models* (1989).
    """
    a = checks.scalar(dispersion, "dispersion")
    return NegativeBinomial.of(_negative_binomial, A, y, sample_weight, offset, intercept, dispersion=a)


class PhotonCounts(Counts):
    link = "identity"

    def start(self) -> Tree:
        """The loss is infinite at z = 0."""
        w, intercept = self.split(self.zeros())
        if intercept is not None:
            return w, intercept + jnp.mean(self.target) + 1
        return w + 1 if self.offset is None else w


def photon_term(z: Array, y: Array) -> Array:
    return z - y * jnp.log(jnp.where(y == 0, 1, z))
