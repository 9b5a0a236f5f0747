"""A round of the method of multipliers on f + g + h(K .).

It minimises the augmented Lagrangian in x by the solver's own Newton steps (after Li, Sun and Toh, 2018), and
is a proximal-point step on the dual. A plain Newton step there would change one active row at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.jacobians import Mode, symmetric_jacobian
from .._jax.loops import while_loop
from .._jax.scalars import norm
from .._jax.tree import Scalar, Tree
from .._model.fixed_point import Ruler, gradient_mapping, shortfall
from .._model.objective import Objective
from .._model.smooth import Evaluation, Point, Smooth
from .._run.certificate import unseen_gain
from .._run.newton import gradient_face, line_search, newton_direction
from .terms import Terms

# The dual steps of successive rounds, in powers of 1 / eps times each row's own. A long one resolves the flat
# directions of the dual, and magnifies the rounding of x in u. The shorter ones after it take that out again.
POWERS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.7, 0.5, 0.3, 0.1])
SETTLED = 1e-3  # A round is over when its decrement is this share of the gap.
_MAX_NEWTON_STEPS = 60
_MAX_PRODUCTS = 5000


class Lagrangian(Smooth):
    """f, plus the Moreau envelope of h at Kx + u / sigma."""

    f: Smooth
    terms: Terms
    u: Tree
    sigma: Tree

    def nearest(self, x: Tree) -> tuple[Tree, Tree]:
        """The point that stands in for Kx, and h's subgradient there."""
        shifted = tree.add(self.terms.K(x), 1, tree.over(self.u, self.sigma))
        s = self.terms.h._prox_at(shifted, jax.tree.map(jnp.reciprocal, self.sigma))
        return s, tree.times(self.sigma, tree.sub(shifted, s))

    def image(self, x: Tree) -> Tree:
        return self.f.image(x)

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        (s, u), (value, grad) = self.nearest(point.x), self.f.value_and_grad(point)
        # Without h's value the search is left with slopes, which is all that its bisection needs.
        penalty = self.terms.relaxed_value(s) if self.terms.h.has_value else 0
        value += tree.dot(u, tree.over(u, self.sigma)) / 2 + penalty
        return value, tree.add(grad, 1, self.terms.adjoint(u, point.x))

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        of_f, x = self.f.hessian(at), at.point.x
        of_h = symmetric_jacobian(lambda x: self.terms.adjoint(self.nearest(x)[1], x), x, Mode.FORWARD)
        return lambda v: tree.add(of_f(v), 1, of_h(v))


class Round(NamedTuple):
    x: Tree
    u: Tree
    fall: Array  # in the Lagrangian, with what the dtype may hide
    cost: Array  # in products and trials


class _Descent(NamedTuple):
    at: Evaluation
    fall: Array
    unseen: Array  # beyond the last step
    cost: Array
    steps: Array
    done: Array


def _stiffened(ruler: Ruler, factor: Array) -> Ruler:
    natural = tree.scale(1 / factor, ruler.natural)
    steps = natural if shortfall(ruler.steps, ruler.natural) is None else tree.scale(1 / factor, ruler.steps)
    return Ruler(tree.scale(factor, ruler.weights), ruler.L, natural, steps)


def take_round(
    objective: Objective, x: Tree, ruler: Ruler, factor: Array, goal: Array, budget: Scalar = 2**30
) -> Round:
    """`objective.f` is a `Lagrangian`, whose sigma is to be lengthened by `factor`. `ruler` suits f alone."""
    assert isinstance(objective.f, Lagrangian)
    f = objective.f.replace(sigma=tree.scale(factor, objective.f.sigma))
    objective, ruler = objective.replace(f=f), _stiffened(ruler, 1 + factor)

    def step(old: _Descent) -> _Descent:
        at, left = old.at, jnp.minimum(min(20 * tree.size(x), _MAX_PRODUCTS), budget - old.cost)
        face = gradient_face(at, ruler, gradient_mapping(objective, at, ruler.steps, ruler.natural))
        norm_x = objective.number(norm(tree.times(tree.sqrt(ruler.weights), at.point.x)))
        # Under vmap, a finished lane must not hold up the others.
        direction = newton_direction(objective, at, ruler, face, jnp.where(old.done, 0, left))
        landing = line_search(objective, at, ruler, norm_x, direction, ~old.done)
        # The model's fall is the finer measure, where the step has met nothing to refute it.
        whole = landing.accepted & landing.whole
        fall = jnp.where(whole, direction.decrement / 2, jnp.fmax(landing.fall, 0))
        unseen = unseen_gain(objective, ruler, direction.distance, direction.decrement, norm_x)
        cost, steps = old.cost + direction.products + landing.trials, old.steps + 1
        done = ~landing.accepted | (whole & (direction.decrement <= goal))
        done |= (steps >= _MAX_NEWTON_STEPS) | (cost >= budget)
        return _Descent(
            landing.at, old.fall + fall, jnp.where(landing.accepted, unseen, 0), cost, steps, done
        )

    zero, count = objective.number(0), jnp.int32(0)
    start = _Descent(objective.evaluate_at(x), zero, zero, count, count, jnp.asarray(budget <= 0))
    end = while_loop(lambda now: ~now.done, step, start)
    return Round(end.at.point.x, f.nearest(end.at.point.x)[1], end.fall + end.unseen, end.cost)
