"""The problem as the methods see it: checked, staged, and a pytree of arrays alone."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.checks import all_valid
from .._jax.layout import Layout
from .._jax.scalars import norm
from .._jax.struct import Struct, static
from .._jax.tree import Scalar, Tree
from ..losses._linear import LinearLoss
from ..losses._smooth import Evaluation, Nothing, Point, Smooth
from ..prox._base import Penalty, peak, spread
from ..prox._combine import Weighted, is_nonnegative, is_zero
from ..prox._composed import solver
from ..prox._denoiser import step_of_denoiser
from ..prox._sums import is_set
from .joined import JoinedPenalty, JoinedSmooth, joined_penalty
from .penalty import bind_penalty
from .terms import Terms


class DualSteps(NamedTuple):
    """Steps for the multipliers that are safe beside primal steps of 1 / `metric`."""

    rows: Tree
    metric: Tree

    def beside(self, step: Tree) -> Tree:
        """Those that are safe beside any primal step."""
        scaled = step if self.metric is None else tree.times(self.metric, spread(step, self.metric, "step"))
        return tree.scale(1 / peak(scaled), self.rows)


class Objective(Struct):
    """F = f + g + the terms h(Kx), where g has an exact prox. Scalars are held in `dtype`, and rounding is
    judged at `precision`."""

    f: Smooth
    g: Penalty
    dtype: np.dtype = static()
    precision: np.dtype = static()
    terms: Terms | None = None
    shares: tuple[Penalty, ...] = ()  # of g, for each term of a sum as the user wrote it
    on_coefficients: bool = static(default=False)  # whether g leaves out an intercept, which is x[1]
    fixed_step: Tree = None  # It replaces a method's own: a denoiser's step, or one that `iterate` was given.
    dual_steps: DualSteps | None = None  # With these, one primal-dual step replaces the solve for a prox.
    denoises: bool = static(default=False)  # whether g is a map that need not be any function's prox

    @staticmethod
    def of(f: Smooth, g: Penalty, x: Tree) -> "Objective":
        f = f.bind(x)
        sample = (x, np.zeros((), f.dtype(x)))
        exact, terms = g._split(x)
        step = step_of_denoiser(g)
        if step is not None and not f.smooth:
            raise ValueError("a denoiser needs a smooth f")
        if (terms or not f.smooth) and not exact.convex:
            raise ValueError(
                "g must be convex in all its parts, beside a nonsmooth loss or a term with no exact prox"
            )
        return Objective(
            f,
            bind_penalty(exact, x),
            tree.real_dtype(sample),
            tree.coarsest(sample).dtype,
            Terms.of(terms, x) if terms else None,
            tuple(bind_penalty(share, x) for share in g._shares(x)),
            fixed_step=None if step is None else jnp.asarray(step, tree.real_dtype(sample)),
            denoises=step is not None,
        )

    def with_loss_as_term(self, x: Tree) -> "Objective":
        """A loss that is not smooth becomes the last term, and leaves f = 0."""
        if self.f.smooth:
            return self
        term = Terms.of([self.f.term()], x)  # type: ignore[attr-defined]
        parts = term.parts if self.terms is None else self.terms.parts + term.parts
        return self.replace(f=Nothing(jnp.asarray(all_valid(self.f))), terms=Terms(parts))

    def with_loss(self, loss: Smooth, x: Tree) -> "Objective":
        """The same problem on other data of the same shapes. x is the user's pytree."""
        if loss.smooth:
            return self.replace(f=self.f.replace(f=loss) if isinstance(self.f, JoinedSmooth) else loss)
        assert self.terms is not None
        term = Terms.of([loss.term()], x)  # type: ignore[attr-defined]
        return self.replace(terms=self.terms.replace(parts=self.terms.parts[:-1] + term.parts))

    def joined(self, x: Tree, layout: Layout | None) -> "Objective":
        if layout is None:
            return self
        terms = None if self.terms is None else self.terms.replace(layout=layout)
        return self.replace(f=JoinedSmooth(self.f, layout), g=joined_penalty(self.g, x, layout), terms=terms)

    def apart(self) -> "Objective":
        """Undo `joined`."""
        if not isinstance(self.f, JoinedSmooth):
            return self
        terms = None if self.terms is None else self.terms.replace(layout=None)
        return self.replace(f=self.f.f, g=self.plain_g, terms=terms)

    @property
    def loss(self) -> LinearLoss | None:
        """f, if it is a loss on a linear model. It takes x with its leaves apart."""
        f = self.f.f if isinstance(self.f, JoinedSmooth) else self.f
        return f if isinstance(f, LinearLoss) else None

    @property
    def plain_g(self) -> Penalty:
        """g as it acts on the leaves apart."""
        return self.g.g if isinstance(self.g, JoinedPenalty) else self.g

    @property
    def exact(self) -> bool:
        """Whether g is all that is not smooth."""
        return self.terms is None

    @property
    def is_smooth(self) -> bool:
        return self.exact and is_zero(self.plain_g)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.precision).eps)

    @property
    def huge(self) -> float:
        return float(np.finfo(self.precision).max)

    @property
    def has_value(self) -> bool:
        return self.g.has_value and (self.terms is None or self.terms.h.has_value)

    @property
    def is_bounded_below(self) -> bool:
        """Whether that is known from the kinds of f and g."""
        return self.f.nonnegative and is_nonnegative(self.plain_g)

    def number(self, value: Scalar) -> Array:
        return jnp.asarray(value, self.dtype)

    @property
    def penalties(self) -> Penalty:
        """All that is not smooth, as a user's method sees it."""
        return self.g if self.terms is None else self.terms.beside(self.g)

    def is_valid(self) -> Scalar:
        return jnp.asarray(all_valid((self.f, self.g, self.terms)))

    def is_empty(self, x: Tree) -> Scalar:
        """Whether one part alone is +inf everywhere."""
        return self.g._is_empty(x) | (self.terms is not None and self.terms.h._is_empty(self.terms.K(x)))

    def inside(self, x: Tree) -> Tree:
        """x, or a point of g's domain if x is outside it, where f may be undefined."""
        if not (self.g._constrains and self.g.has_value):
            return x
        return tree.where(jnp.isfinite(self.g(x)), x, self.g.prox(x, 1.0))

    def point(self, x: Tree) -> Point:
        return Point(x, self.f.image(x))

    def smooth(self, point: Point) -> Array:
        return self.number(self.f.value(point))

    def penalty(self, x: Tree) -> Array:
        """The rest of F, or NaN if that has no value. Constraints on Kx are left to the stopping rule."""
        if not self.has_value:
            return self.number(np.nan)
        return self.number(self.g(x) if self.terms is None else self.g(x) + self.terms.relaxed_value(x))

    def penalty_at_prox(self, x: Tree) -> Array:
        """`penalty` at an output of the prox, which a set need not project again."""
        is_inside = self.exact and is_set(self.plain_g)
        return self.number(0) if is_inside and self.has_value else self.penalty(x)

    def value(self, point: Point) -> Array:
        return self.smooth(point) + self.penalty(point.x)

    def evaluate(self, point: Point) -> Evaluation:
        value, grad = self.f.value_and_grad(point)
        return Evaluation(point, self.number(value), grad)

    def gradient_at(self, point: Point) -> Evaluation:
        """With `None` for the value of f, which a loop then does not compute."""
        return self.evaluate(point).without_value()

    def evaluate_at(self, x: Tree) -> Evaluation:
        return self.evaluate(self.point(x))

    def first_dual(self, x: Tree) -> Tree:
        """Zeros for the multipliers of the terms, or `None`."""
        return None if self.terms is None else tree.zeros_like(jax.eval_shape(self.terms.K, x))

    def descend(self, at: Evaluation, step: Tree, dual: Tree) -> tuple[Tree, Tree]:
        """The paper's T_L at an evaluated point, with step = 1 / L or a step for each entry."""
        step = step if self.fixed_step is None else self.fixed_step
        return self.prox(gradient_step(at, step), step, dual)

    def prox(self, v: Tree, step: Tree, dual: Tree) -> tuple[Tree, Tree]:
        """With terms it is itself a solve, which starts from the multipliers `dual` and hands on its own."""
        if self.terms is None:
            return self.g._prox_at(v, step), dual
        if self.dual_steps is None:
            return solver().prox_with_terms(self, v, step, dual)
        dual = self.dual_step(dual, self.dual_steps.beside(step), self.primal_step(v, step, dual))
        return self.primal_step(v, step, dual), dual

    def primal_step(self, v: Tree, step: Tree, u: Tree) -> Tree:
        """The prox of g at v - step K'u."""
        pull = cast(Terms, self.terms).adjoint(u, v)
        return self.g._prox_at(tree.sub(v, tree.times(spread(step, v, "step"), pull)), step)

    def dual_step(self, u: Tree, sigma: Tree, x: Tree) -> Tree:
        """The prox of h's conjugate at u + sigma Kx."""
        terms = cast(Terms, self.terms)
        return terms.h._conjugate_prox(
            tree.add(u, 1, tree.times(spread(sigma, u, "step"), terms.K(x))), sigma
        )

    def prox_gradient(self, at: Evaluation, step: Tree) -> Tree:
        return self.descend(at, step, self.first_dual(at.point.x))[0]

    def scaled(self, factor: Scalar) -> "Objective":
        """The problem with the user's g times a factor from 0."""
        g: Penalty = Weighted(self.g, factor)
        if isinstance(self.g, JoinedPenalty):
            direct = None if self.g.direct is None else Weighted(self.g.direct, factor)
            g = self.g.replace(g=Weighted(self.g.g, factor), direct=direct)
        terms = None if self.terms is None else self.terms.scaled(factor)
        return self.replace(g=g, terms=terms, shares=tuple(Weighted(share, factor) for share in self.shares))


def difference_noise(objective: Objective, a: Array, b: Array, L: Array, norm_x: Array) -> Array:
    """The rounding in a difference of two values of f, including terms that cancel inside f."""
    return objective.eps * (4 * (jnp.abs(a) + jnp.abs(b)) + L * norm_x**2)


def gradient_step(at: Evaluation, step: Tree) -> Tree:
    return tree.sub(at.point.x, tree.times(spread(step, at.grad, "step"), at.grad))


@jax.custom_jvp
def evaluate_trial(objective: Objective, point: Point, safe: Point) -> Evaluation:
    """Evaluate at a point that may be rejected. If f overflows there, its derivative is taken at `safe`,
    so that a rejected trial leaves no NaN in an unrolled gradient."""
    return objective.evaluate(point)


@evaluate_trial.defjvp
def _evaluate_trial_jvp(primals: Tree, tangents: Tree) -> tuple[Evaluation, Evaluation]:
    objective, point, safe = primals
    result = lax.stop_gradient(objective.evaluate(point))
    finite = jnp.isfinite(result.value + norm(result.grad))
    primal, tangent = jax.jvp(Objective.evaluate, (objective, tree.where(finite, point, safe)), tangents[:2])
    return tree.where(finite, primal, result), tangent
