"""Whether constraints have a point in common: minimise the distance of Kx from its set, within dom g."""

import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.tree import Tree
from .._model.frame import Frame
from .._model.objective import Objective
from .._model.probe import blank_probe
from .._model.smooth import Point, Smooth
from ..methods._adaptive import AdaptiveRwapg
from ..methods._start import first_state
from ..methods._state import State
from ..prox._base import Penalty
from ..prox._composed import nearest_in_domain
from .terms import Terms

_MAX_STEPS = 5000  # A question still open by then is left to the run, which cannot converge on an empty set.
_FAR = 1e4  # The set counts as empty if it has no point within this many times the size of x.


class _Distance(Smooth):
    """Half the squared distance, with each row scaled to length 1."""

    terms: Terms
    row_sizes: Tree

    quadratic = True  # in pieces

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        excess = tree.over(self.terms.excess(self.terms.K(point.x)), self.row_sizes)
        return tree.dot(excess, excess) / 2, self.terms.adjoint(tree.over(excess, self.row_sizes), point.x)


class _Domain(Penalty):
    g: Penalty

    def _prox(self, x: Tree, step: Array) -> Tree:
        return nearest_in_domain(self.g, x)


def is_empty(objective: Objective, terms: Terms, row_sizes: Tree, x: Tree) -> Array:
    """By convexity, a feasible point is at least distance^2 / ||gradient mapping|| away."""
    problem = Objective(
        _Distance(terms, row_sizes), _Domain(objective.g), objective.dtype, objective.precision
    )
    method, at = AdaptiveRwapg(scales=False), problem.evaluate_at(nearest_in_domain(objective.g, x))

    def is_apart(state: State) -> Array:
        return jnp.sqrt(2 * state.at.value) > objective.eps**0.6 * state.gauges.norm_y

    def is_proved(state: State) -> Array:
        now, square = state.gauges, 2 * state.at.value
        reach = now.norm_y + jnp.sqrt(square)
        at_rest = now.residual <= 2 * objective.eps * now.L * reach
        return (at_rest | (square > _FAR * reach * now.residual)) & (state.steps > 0)

    def going(state: State) -> Array:
        return is_apart(state) & ~is_proved(state) & (state.steps < _MAX_STEPS)

    start = first_state(method, problem, at, blank_probe(problem), None, Frame()).set(
        residual=jnp.inf, norm_y=0
    )
    end = while_loop(going, lambda state: method.advance(problem, state), start)
    return is_apart(end) & is_proved(end)
