"""The problem as the methods see it: checked, staged, and a pytree of arrays alone."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.checks import Rule, all_valid
from .._jax.jacobians import Mode, mode_of
from .._jax.scalars import norm
from .._jax.staging import Staged, programs_in, stage
from .._jax.struct import Struct, is_opaque, static
from .._jax.tree import Scalar, Tree
from ..prox._base import Custom, Penalty, spread
from ..prox._combine import Weighted, is_nonnegative
from .smooth import Evaluation, Point, Smooth


class StagedPenalty(Custom):
    """A penalty that holds Python functions, with those traced. `operator` takes a step for each entry."""

    levelling: Staged
    validity: Staged
    takes_steps: bool = static()

    @property
    def _takes_steps(self) -> bool:  # type: ignore[override]
        return self.takes_steps

    def _rules(self) -> Iterator[Rule]:
        yield Rule("g", "valid", lambda valid: valid, (self.validity(),))

    def _value(self, x: Tree) -> Scalar:
        return self.function(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self.operator(x, spread(step, x, "step"))

    def _usable(self, steps: Tree) -> Tree:
        return self.levelling(steps)


def bind_penalty(g: Penalty, x: Tree) -> Penalty:
    """Stage the Python functions in a g whose prox is exact."""

    def is_users(node: Any) -> bool:
        return is_opaque(node) or isinstance(node, Custom)

    if isinstance(g, StagedPenalty) or not any(map(is_users, jax.tree.leaves(g, is_leaf=is_users))):
        return g
    return StagedPenalty(
        stage(lambda g, x, steps: g._prox_at(x, steps), g, x, _real_like(x)),
        stage(Penalty.__call__, g, x) if g.has_value else None,
        g.convex,
        stage(lambda g, steps: g._usable(steps), g, _real_like(x)),
        stage(lambda g: jnp.asarray(all_valid(g)), g),
        g._takes_steps,
    )


def _real_like(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.real(leaf) if jnp.iscomplexobj(leaf) else leaf, x)


def prox_mode(g: Penalty, x: Tree) -> Mode:
    """How JAX can differentiate the prox."""
    modes = (mode_of(Penalty.prox, g, x, program) for program in programs_in(g))
    return max(modes, key=lambda mode: mode.value, default=Mode.FORWARD)


class Objective(Struct):
    """F = f + g. Scalars are held in `dtype`, and rounding is judged at `precision`."""

    f: Smooth
    g: Penalty
    dtype: np.dtype = static()
    precision: np.dtype = static()

    @staticmethod
    def of(f: Smooth, g: Penalty, x: Tree) -> "Objective":
        f = f.bind(x)
        sample = (x, np.zeros((), f.dtype(x)))
        types = tree.real_dtype(sample), tree.coarsest(sample).dtype
        exact, terms = g._split(x)
        if not terms:
            return Objective(f, bind_penalty(exact, x), *types)
        from .._splitting.objective import SplitObjective  # It runs the solver on the dual, so it comes last.

        return SplitObjective.of_terms(f, exact, terms, x, *types)

    @property
    def eps(self) -> float:
        return float(np.finfo(self.precision).eps)

    @property
    def huge(self) -> float:
        return float(np.finfo(self.precision).max)

    @property
    def has_value(self) -> bool:
        return self.g.has_value

    @property
    def is_bounded_below(self) -> bool:
        """Whether that is known from the kinds of f and g."""
        return self.f.nonnegative and is_nonnegative(self.g)

    def number(self, value: Scalar) -> Array:
        return jnp.asarray(value, self.dtype)

    @property
    def penalties(self) -> Penalty:
        """The whole of g, as a user's method sees it."""
        return self.g

    def is_valid(self) -> Scalar:
        return jnp.asarray(all_valid((self.f, self.g)))

    def is_empty(self, x: Tree, dual: Tree) -> Scalar:
        """Whether F is +inf everywhere."""
        return self.g._is_empty(x)

    def point(self, x: Tree) -> Point:
        return Point(x, self.f.image(x))

    def smooth(self, point: Point) -> Array:
        return self.number(self.f.value(point))

    def penalty(self, x: Tree) -> Array:
        """g(x), or NaN if g has no value."""
        return self.number(self.g(x) if self.has_value else np.nan)

    def value(self, point: Point) -> Array:
        return self.smooth(point) + self.penalty(point.x)

    def evaluate(self, point: Point) -> Evaluation:
        value, grad = self.f.value_and_grad(point)
        return Evaluation(point, self.number(value), grad)

    def evaluate_at(self, x: Tree) -> Evaluation:
        return self.evaluate(self.point(x))

    def prox_gradient(self, at: Evaluation, step: Tree) -> Tree:
        """The paper's T_L at an evaluated point, with step = 1 / L or a step for each entry."""
        return self.g._prox_at(gradient_step(at, step), step)

    def scaled(self, factor: Scalar) -> "Objective":
        """f + factor g, for a factor from 0."""
        return self.replace(g=Weighted(self.g, factor))

    # A g with no exact prox is solved through its dual, whose last point a state carries. Here there is none.
    exact = True

    def aiming_at(self, tol: Scalar) -> "Objective":
        """Tell the prox how accurate the run is to be."""
        return self

    def exact_part(self, at: Evaluation, dual: Tree) -> tuple["Objective", Evaluation]:
        """The problem without the terms that need the dual, and `at` with their multipliers' pull."""
        return self, at

    def unknowns(self, x: Tree, dual: Tree) -> Tree:
        """What the optimality conditions determine."""
        return x

    def primal(self, unknowns: Tree) -> Tree:
        return unknowns

    def first_dual(self, at: Evaluation, step: Tree) -> Tree:
        return None

    def rescale_dual(self, dual: Tree, at: Evaluation, step: Tree) -> Tree:
        """The dual, after a change of the metric."""
        return dual

    def inherit_dual(self, fresh: Tree, old: Tree) -> Tree:
        """A first dual with the multipliers of an earlier run."""
        return fresh

    def tightened(self, dual: Tree, due: Array) -> Tree:
        """The dual, marked if the next prox is to be as accurate as a solution must be."""
        return dual

    def is_stuck(self, dual: Tree) -> Scalar:
        """Whether the prox has given up."""
        return False

    def inexact_goal(self, state: Any) -> Scalar:
        """A residual below which the prox's own error makes further steps pointless."""
        return 0

    def descend(self, at: Evaluation, step: Tree, dual: Tree) -> tuple[Tree, Tree]:
        """`prox_gradient` within a run: as accurate as the step needs, and with the dual to go on from."""
        return self.prox_gradient(at, step), dual


def value_noise(objective: Objective, a: Array, b: Array, L: Array, norm_x: Array) -> Array:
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
