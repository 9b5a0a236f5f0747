"""What one step shows of the problem. A driver looks at the last step of each block."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import dots, roots
from .._jax.tree import Tree
from .._model.metric import inverse
from .._model.objective import Objective
from ..losses._smooth import Evaluation
from ._state import Iterates

# Where f is not convex, <s, r> can vanish although r does not. So the first estimate of the greatest
# curvature may exceed |r| / |s| by this factor at the most.
_LEANING = 4


class Observation(NamedTuple):
    """With d = T(y) - y the step, s = y+ - y the move of y, and r the change in the gradient over s.
    All but `residual` are in the method's metric, and none has a derivative."""

    residual: Array  # the Euclidean norm of the gradient mapping at y
    scaled_residual: Array
    norm_y: Array
    gradient_norm: Array  # over the entries that d moves
    slope: Array  # the norm of the whole gradient
    travel: Array  # |s| / |y|
    curvature: Array  # <s, r> / |s|^2
    greatest_curvature: Array  # |r|^2 / <s, r>, which leans towards the greatest eigenvalue
    is_uphill: Array  # whether the momentum opposes d

    @staticmethod
    def before_any_step(objective: Objective, norm_y: Array) -> "Observation":
        zero, inf = objective.number(0), objective.number(jnp.inf)
        return Observation(inf, inf, norm_y, zero, zero, zero, zero, zero, jnp.bool_(False))


def observe(objective: Objective, left: Evaluation, d: Tree, now: Iterates) -> Observation:
    """`left` is the y that the step d left from, and `now` is where it led."""
    left, d, now = lax.stop_gradient((left, d, now))
    W, L, y = now.metric, now.L, left.point.x
    s, r = tree.sub(now.y.point.x, y), tree.scale(1 / L, tree.sub(now.y.grad, left.grad))
    Wd, whole = tree.times(W, d), tree.scale(1 / L, left.grad)
    push = tree.where_moved(whole, d)
    # A variable that has no effect lends its size to nothing.
    active = jax.tree.map(lambda y, d, u: jnp.where((d != 0) | (u != 0), y, 0), y, d, left.grad)
    felt = tree.where_moved(r, s)  # An entry that g holds still cannot become unstable.
    # A driver that reads only the residual needs only the first of these two passes.
    of_d = dots(
        scaled=(d, Wd),
        y=(active, tree.times(W, y)),
        push=(push, tree.times(inverse(W), push)),
        **({} if W is None else {"plain": (Wd, Wd)}),
    )
    of_s = dots(
        square=(s, tree.times(W, s)),
        along=(s, r),
        felt=(felt, tree.times(inverse(W), felt)),
        whole=(whole, tree.times(inverse(W), whole)),
        onwards=(Wd, tree.sub(now.y.point.x, now.x.x)),
    )
    lengths = roots(
        plain=(getattr(of_d, "plain", of_d.scaled), 1),
        scaled=(of_d.scaled, 1),
        y=(of_d.y, 1),
        push=(of_d.push, 1),
    )
    rates = roots(
        travel=(of_s.square, of_d.y),
        mean=(jnp.abs(of_s.along), of_s.square),
        leaning=(of_s.felt, jnp.abs(of_s.along)),
        plain=(of_s.felt, of_s.square),
        whole=(of_s.whole, 1),
    )
    greatest = jnp.where(of_s.felt == 0, 0, jnp.minimum(rates.leaning**2, _LEANING * rates.plain))
    numbers = (
        L * lengths.plain,
        L * lengths.scaled,
        lengths.y,
        L * lengths.push,
        L * rates.whole,
        jnp.where(of_s.square == 0, 0, rates.travel),
        L * rates.mean**2,
        L * greatest,
    )
    return Observation(*map(objective.number, numbers), of_s.onwards < 0)  # type: ignore[call-arg]
