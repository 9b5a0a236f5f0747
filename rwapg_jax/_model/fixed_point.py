"""The equation x = prox(x - t grad f(x)): its residual, and its linearisation.

In the variables x / sqrt(t), the Jacobian D of the prox is symmetric, and between 0 and I for a convex g.
With H the Hessian there and B = I - H, the system is (I - D B) u = r. Putting u = r + D w turns it into
(D - D B D) w = D B r, which is symmetric and semidefinite, so conjugate gradients apply without the squared
conditioning of the normal equations.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.jacobians import symmetric_jacobian
from .._jax.loops import while_loop
from .._jax.tree import Tree
from ..losses._smooth import Evaluation
from ..prox._base import Penalty, spread
from .metric import Extremes, inverse, positive_weights, steps_in
from .objective import Objective, gradient_step
from .penalty import prox_mode

Map = Callable[[Tree], Tree]

RUNG = 1024.0  # Each longer step shows three more digits. A power of two adds no rounding of its own.


def shortfall(steps: Tree, natural: Tree) -> Tree:
    """By what factor each step is short of its natural one; `None` where the prox took those as they were."""
    if all(map(operator.is_, jax.tree.leaves(steps), jax.tree.leaves(natural))):
        return None
    return jax.tree.map(lambda a, b: jnp.maximum(a / b, 1), natural, steps)


def gradient_mapping(objective: Objective, at: Evaluation, steps: Tree, natural: Tree) -> Tree:
    """(x - T(x)) / steps, with what rounding takes from that difference put back.

    A step can round away, wholly so in a variable whose `natural` step is far longer. So longer steps are
    tried until each entry has had more than its natural one, and each is believed where it agrees with the
    last to within the last one's rounding.
    """
    if objective.is_smooth:
        return at.grad
    x = at.point.x

    def climb(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        factor, known = carry
        longer = tree.scale(factor, steps)

        def refined(known: Array, x: Array, z: Array, grad: Array, step: Array, natural: Array) -> Array:
            new, last_step = (x - z) / step, step / RUNG
            agrees = jnp.abs(new - known) <= 2 * objective.eps * (jnp.abs(x) / last_step + jnp.abs(grad))
            if objective.g.convex:  # The mapping is then zero for every step or for none.
                agrees |= known == 0
            return jnp.where(
                (factor == 1) | (agrees & (last_step <= natural) & jnp.isfinite(new)), new, known
            )

        ahead = objective.prox_gradient(at, longer)
        return factor * RUNG, jax.tree.map(refined, known, x, ahead, at.grad, longer, natural)

    if shortfall(steps, natural) is None and objective.g._entrywise:  # XLA fuses these into one kernel.
        return climb(climb((objective.number(1), at.grad)))[1]
    last = jnp.fmin(RUNG * jnp.maximum(tree.greatest(tree.over(natural, steps)), 1), objective.huge / RUNG)
    return while_loop(lambda carry: carry[0] <= last, climb, (objective.number(1), at.grad))[1]


class Linearisation(NamedTuple):
    """D and H in the scaled variables. `unit` is sqrt(t), and `preconditioner` makes up for steps that a prox
    has forced below their natural length, and is `None` if it has not."""

    D: Map
    H: Map
    unit: Tree
    preconditioner: Tree

    def matvec(self, u: Tree) -> Tree:
        """(I - D B) u. The order keeps a small H from being lost beside I."""
        return tree.add(tree.sub(u, self.D(u)), 1, self.D(self.H(u)))

    def transposed(self, v: Tree) -> Tree:
        Dv = self.D(v)
        return tree.add(tree.sub(v, Dv), 1, self.H(Dv))

    def symmetric(self, w: Tree) -> Tree:
        """(D - D B D) w."""
        return self.D(self.transposed(w))

    def B(self, u: Tree) -> Tree:
        return tree.sub(u, self.H(u))


def in_scaled_variables(function: Map, inward: Tree, outward: Tree) -> Map:
    return lambda v: tree.times(outward, function(tree.times(inward, v)))


def acts_entrywise(g: Penalty, x: Tree) -> bool:
    """Whether the Jacobian of the prox is diagonal."""
    return g._entrywise and not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))


def prox_jacobian(g: Penalty, v: Tree, steps: Tree) -> Map:
    """The Jacobian of the prox at v, in the scaled variables, where it is symmetric."""
    jacobian = symmetric_jacobian(lambda v: g._prox_at(v, steps), v, prox_mode(g, v))
    if acts_entrywise(g, v):
        diagonal = jacobian(jax.tree.map(jnp.ones_like, v))
        return lambda u: tree.times(diagonal, u)
    unit = tree.sqrt(steps)

    def product(u: Tree) -> Tree:
        """An entry that passes unchanged must do so exactly: its rounding would look like curvature."""
        plain = tree.times(unit, u)
        moved = jacobian(plain)
        return jax.tree.map(
            lambda u, a, b, scaled: jnp.where(a == b, u, scaled), u, plain, moved, tree.over(moved, unit)
        )

    return product


class Scaling(NamedTuple):
    """Lengths and steps that suit f at one point, in any units. Weighed so, f's greatest curvature is about
    1."""

    weights: Tree
    natural: Tree  # the steps 1 / weights
    steps: Tree  # those that the prox can take


def least_weight(objective: Objective) -> float:
    """Below it, the second rung of `gradient_mapping` would overflow."""
    return (RUNG + 1) / objective.huge


def scaling_at(
    objective: Objective, at: Evaluation, curvatures: Tree, known: Extremes, metric: Tree, L: Array
) -> Scaling:
    """`metric` and `L` are the method's. A non-convex prox keeps its step, which sets its fixed points."""
    # Variables that move together are stiffer than any one alone, by up to their number. L has seen how much.
    coupling = jnp.where(known.stiffest > 0, jnp.clip(L / known.stiffest, 1, tree.size(curvatures)), 1)
    weights = jax.tree.map(
        lambda w: jnp.maximum(tree.like(coupling, w) * w, least_weight(objective)),
        positive_weights(curvatures, known, at, L),
    )
    natural = inverse(weights)
    if objective.g.convex:
        return Scaling(weights, natural, objective.g._usable(natural))
    return Scaling(weights, natural, spread(steps_in(metric, 1 / L), weights, "step"))


def linearise(
    objective: Objective, at: Evaluation, hessian: Map, scaling: Scaling, damping: float = 0
) -> Linearisation:
    """`damping` is added to the curvature, in the variables that the natural steps would make."""
    unit, preconditioner = tree.sqrt(scaling.steps), shortfall(scaling.steps, scaling.natural)
    H = in_scaled_variables(hessian, unit, unit)

    def damped(v: Tree) -> Tree:
        return tree.add(H(v), damping, tree.over(v, preconditioner))

    D = prox_jacobian(objective.g, gradient_step(at, scaling.steps), scaling.steps)
    return Linearisation(D, damped if damping else H, unit, preconditioner)
