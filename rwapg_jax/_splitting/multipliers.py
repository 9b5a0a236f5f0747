"""The Newton finish on the dual, for an ill-conditioned K such as a high difference.

A plain Newton step there changes one active row at a time. Proximal-point steps on the dual change many: each
minimises an augmented Lagrangian in x, by the solver's own Newton steps (after Li, Sun and Toh, 2018).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import norms
from .._jax.tree import Tree
from .._model.fixed_point import Ruler, gradient_mapping
from .._model.objective import Objective
from .._model.smooth import Point, Smooth
from .._run.newton import gradient_face, line_search, newton_direction
from .terms import Terms

# The dual step, in powers of 1 / eps times each row's own. A long one resolves the flat directions of the
# dual, and magnifies the rounding of x in u. The shorter ones after it take that out again.
_POWERS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.7, 0.5, 0.3, 0.1])
_MAX_NEWTON_STEPS = 60
_MAX_PRODUCTS = 5000
_SETTLED = 1e-3  # A subproblem is solved when its decrement is this share of the gap.


class _Lagrangian(Smooth):
    """||z - v||^2 / 2t, plus the Moreau envelope of h at Kz + u / sigma."""

    terms: Terms
    v: Tree
    steps: Tree
    u: Tree
    sigma: Tree

    def _nearest(self, z: Tree) -> tuple[Tree, Tree]:
        shifted = tree.add(self.terms.K(z), 1, tree.over(self.u, self.sigma))
        s = self.terms.h._prox_at(shifted, jax.tree.map(jnp.reciprocal, self.sigma))
        return s, tree.times(self.sigma, tree.sub(shifted, s))

    def multipliers(self, z: Tree) -> Tree:
        return self._nearest(z)[1]

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        (s, u), move = self._nearest(point.x), tree.sub(point.x, self.v)
        pull = tree.over(move, self.steps)
        # Without h's value the search is left with slopes, which is all that its bisection needs.
        penalty = self.terms.relaxed_value(s) if self.terms.h.has_value else 0
        value = (tree.dot(move, pull) + tree.dot(u, tree.over(u, self.sigma))) / 2 + penalty
        return value, tree.add(pull, 1, self.terms.adjoint(u, point.x))


def _minimise(objective: Objective, z: Tree, ruler: Ruler, goal: Array) -> Tree:
    budget = min(20 * tree.size(z), _MAX_PRODUCTS)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        at, count, _ = carry
        mapping = gradient_mapping(objective, at, ruler.steps, ruler.steps)
        norm_x = objective.number(norms(x=tree.times(tree.sqrt(ruler.weights), at.point.x)).x)
        direction = newton_direction(objective, at, ruler, gradient_face(at, ruler, mapping), budget)
        landing = line_search(objective, at, ruler, norm_x, direction, norm_x >= 0)
        settled = ~landing.accepted | (landing.whole & (direction.decrement <= goal))
        return landing.at, count + 1, settled | (count + 1 >= _MAX_NEWTON_STEPS)

    start = objective.evaluate_at(z), np.int32(0), np.False_
    return while_loop(lambda carry: ~carry[2], step, start)[0].point.x


def by_multipliers(
    objective: Objective, phi: Any, u: Tree, sigma: Tree, status: Any, judge: Callable[[Tree], Any]
) -> tuple[Tree, Any]:
    """Better multipliers for the dual problem `phi`, and their status by `judge`; or those given."""

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, z, u, gap, best = carry
        factor = objective.number(objective.eps**-_POWERS)[k]
        f = _Lagrangian(phi.terms, phi.v, phi.steps, u, tree.scale(factor, sigma))
        steps = tree.scale(1 / (1 + factor), phi.steps)
        ruler = Ruler(jax.tree.map(jnp.reciprocal, steps), objective.number(1), steps, steps)
        z = _minimise(Objective(f, phi.g, objective.dtype, objective.precision), z, ruler, _SETTLED * gap)
        u = f.multipliers(z)
        now = judge(u)
        return (
            k + 1,
            z,
            u,
            jnp.fmin(gap, now.gap),
            tree.where(now.enough | (now.gap < best[1].gap), (u, now), best),
        )

    def going(carry: tuple[Any, ...]) -> Array:
        best = carry[-1][1]
        return (carry[0] < len(_POWERS)) & ~best.enough & ~best.exact

    return while_loop(going, turn, (np.int32(0), status.z, u, status.gap, (u, status)))[-1]
