"""Two ways to step on the dual, a stretch at a time.

A small dual takes the default method, which crosses the flat pieces of a polyhedral problem in a few steps.
On a large one, measuring a step costs three times as much as taking it, so FISTA runs with a step found once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import dots, norm
from .._jax.tree import Tree
from .._model.frame import Frame
from .._model.objective import Objective
from .._model.probe import Probe
from .._model.smooth import Evaluation, Point, Smooth
from ..methods._adaptive import AdaptiveRwapg
from ..methods._start import first_state
from ..methods._state import State
from ..prox._base import Penalty, spread
from ..prox._conjugates import Conjugate
from .terms import Terms

LARGE = 4096  # rows, from which a step is bound by memory and not by the number of kernels
# FISTA is stable up to 4/3 of its step. So many products find an eigenvalue beyond that among a billion.
_POWER_STEPS, _POWER_MARGIN = 28, 1.05


class Dual(NamedTuple):
    """What one prox leaves for the next. Curvatures are for steps whose shortest is 1."""

    u: Tree
    metric: Tree
    row_sizes: Tree  # Euclidean, where h is a constraint
    stiffest: Array
    L: Array
    least_curvature: Array
    steps: Array  # that the last prox took
    spent: Array  # by all of them, since Newton's method last took over
    failures: Array  # proxes in a row that missed their tolerance
    strict: Array  # whether the next must be accurate, however long its step


def dual_steps(dual: Dual, shortest: Array) -> Tree:
    """Each row's own step, as if the rows were orthogonal."""
    return jax.tree.map(lambda w: 1 / (tree.like(dual.stiffest * shortest, w) * w), dual.metric)


class Distance(Smooth):
    """||x - v||^2 / (2 steps): the f of which a prox is the minimiser."""

    v: Tree
    steps: Tree

    quadratic = True

    def dtype(self, x: Tree) -> np.dtype:
        return tree.real_dtype(x)

    def value(self, point: Point) -> Array:
        move = tree.sub(point.x, self.v)
        return tree.dot(move, tree.over(move, self.steps)) / 2

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        return lambda v: tree.over(v, self.steps)

    def diagonal(self, point: Point) -> Tree:
        return jax.tree.map(jnp.reciprocal, self.steps)


class DualSmooth(Smooth):
    """phi. No method needs its value."""

    g: Penalty
    terms: Terms
    v: Tree
    steps: Tree

    quadratic = True  # It is so only in pieces, but the gap alone decides what is returned.

    def pulled(self, u: Tree) -> Tree:
        return tree.sub(self.v, tree.times(self.steps, self.terms.adjoint(u, self.v)))

    def primal(self, u: Tree) -> Tree:
        return self.g._prox_at(self.pulled(u), self.steps)

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        return jnp.zeros(()), tree.scale(-1, self.terms.K(self.primal(point.x)))


class _Increment(Penalty):
    """h*(base + x)."""

    h: Penalty
    base: Tree

    _takes_steps = True

    def _prox(self, x: Tree, step: Tree) -> Tree:
        u = tree.add(self.base, 1, x)
        new = self.h._conjugate_prox(u, step)
        return jax.tree.map(lambda x, u, new, base: jnp.where(new == u, x, new - base), x, u, new, self.base)


class Measured:
    """The default method, on the change in u: the rounding of a large u itself would swamp z."""

    def __init__(self, objective: Objective, phi: DualSmooth, dual: Dual) -> None:
        self.dual, self.shortest = dual, objective.number(tree.least(phi.steps))
        self.phi = phi.replace(v=phi.pulled(dual.u))
        self.problem = Objective(
            self.phi, _Increment(phi.terms.h, dual.u), objective.dtype, objective.precision
        )
        self.method = AdaptiveRwapg(scales=False)

    def start(self) -> State:
        one, at = self.problem.number(1), self.problem.evaluate_at(tree.scale(0, self.dual.u))
        seen = Probe(one, one, self.dual.least_curvature * self.shortest, self.dual.L * self.shortest)
        return first_state(self.method, self.problem, at, seen, None, Frame())

    def stretch(self, start: State, steps: Array) -> State:
        def step(state: State) -> State:
            return self.method.advance(self.problem, state.replace(metric=self.dual.metric)).replace(
                metric=None
            )

        return while_loop(lambda state: state.steps < start.steps + steps, step, start)

    def primal(self, state: State) -> Tree:
        return self.phi.primal(state.point.x)

    def dual_at(self, state: State) -> Dual:
        # At rest L falls without limit, and it would take the next solve many trials to bring it back.
        L = jnp.maximum(state.L / self.shortest, self.dual.stiffest / 2)
        curvature = state.gauges.least_curvature / self.shortest
        return self.dual._replace(u=tree.add(self.dual.u, 1, state.point.x), L=L, least_curvature=curvature)


class _Momentum(NamedTuple):
    u: Tree
    last_u: Tree
    age: Array  # steps since the last restart


class Fixed:
    """FISTA. Each stretch ends with the gradient restart of O'Donoghue and Candès (2015)."""

    def __init__(self, objective: Objective, phi: DualSmooth, dual: Dual) -> None:
        self.number, self.phi, self.dual = objective.number, phi, dual
        steps = tree.scale(dual.stiffest / dual.L, dual_steps(dual, tree.least(phi.steps)))
        # A term whose prox takes one step gets it as a scalar, which saves reading an array.
        terms = zip(phi.terms.h.parts, steps, strict=True)
        self.sigma = tuple(step if h._takes_steps else tree.least(step) for h, step in terms)

    def _descend(self, u: Tree) -> Tree:
        terms = self.phi.terms
        ahead = tree.add(u, 1, tree.times(spread(self.sigma, u, "step"), terms.K(self.phi.primal(u))))
        return tuple(
            Conjugate(h)._prox_at(*pair) for h, *pair in zip(terms.h.parts, ahead, self.sigma, strict=True)
        )

    def _step(self, now: _Momentum) -> _Momentum:
        y = tree.extrapolate(now.u, now.last_u, self.number(now.age) / self.number(now.age + 3))
        return _Momentum(self._descend(y), now.u, now.age + 1)

    def start(self) -> _Momentum:
        return _Momentum(self.dual.u, self.dual.u, jnp.int32(0))

    def stretch(self, start: _Momentum, steps: Array) -> _Momentum:
        # Two steps a turn leave each array in its place, where one would have XLA copy them.
        now = while_loop(
            lambda now: now.age < start.age + steps, lambda now: self._step(self._step(now)), start
        )
        pull = tree.over(tree.sub(self._descend(now.u), now.u), spread(self.sigma, now.u, "step"))
        uphill = dots(slope=(pull, tree.sub(now.u, now.last_u))).slope < 0
        return now._replace(age=jnp.where(uphill, 0, now.age))

    def primal(self, now: _Momentum) -> Tree:
        return self.phi.primal(now.u)

    def dual_at(self, now: _Momentum) -> Dual:
        return self.dual._replace(u=now.u)


def greatest_curvature(terms: Terms, x: Tree, steps: Tree, metric: Tree) -> Array:
    """A little over the norm of K diag(steps) K' in the dual's metric, by the power method."""
    root = jax.tree.map(jax.lax.rsqrt, metric)

    def multiply(carry: tuple[Array, Tree, Array]) -> tuple[Array, Tree, Array]:
        k, u, size = carry
        pull = terms.adjoint(tree.times(root, tree.scale(1 / size, u)), x)
        u = tree.times(root, terms.K(tree.times(steps, pull)))
        return k + 1, u, norm(u)

    first = tree.cast_like(tree.noise(metric), terms.K(x))
    start = jnp.zeros((), np.int32), first, norm(first)
    return _POWER_MARGIN * while_loop(lambda c: (c[0] < _POWER_STEPS) & (c[2] > 0), multiply, start)[2]
