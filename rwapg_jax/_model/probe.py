"""The curvature of f along its first step, from which a line search starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import dots, first_of, norms, ratios
from .._jax.tree import Tree
from ..losses._smooth import Evaluation
from .metric import steps_in
from .objective import Objective

_MAX_TRIES = 5
_RESCALE = 1e3  # of the probe's length, when f overflows or rounding hides the change
CLEAR_ROUNDINGS = 64  # A difference of fewer roundings than this measures nothing.


class _Attempt(NamedTuple):
    tries: Array
    length: Array
    L: Array


def _lengths(objective: Objective, at: Evaluation, metric: Tree) -> tuple[Array, Array]:
    root = tree.sqrt(metric)
    sizes = norms(x=tree.times(root, at.point.x), grad=tree.over(at.grad, root))
    return objective.number(sizes.x), objective.number(sizes.grad)


def L_from_curvatures(objective: Objective, at: Evaluation, metric: Tree, curvatures: Tree) -> Array:
    """The greatest of the variables' curvatures serves as L. If f has none, the step is as long as x."""
    norm_x, slope = _lengths(objective, at, metric)
    stiffest = objective.number(tree.greatest(tree.over(curvatures, metric)))
    flat_L = jnp.where(slope > 0, slope, 1) / jnp.where(norm_x > 0, norm_x, 1)
    return jnp.where(stiffest > 0, stiffest, flat_L)


def _direction(objective: Objective, at: Evaluation, metric: Tree, long_step: Array) -> Tree:
    """Along a long prox-gradient step; failing that, downhill; where f is level too, the diagonal."""
    move = tree.sub(objective.replace(terms=None).prox_gradient(at, steps_in(metric, long_step)), at.point.x)
    root = tree.sqrt(metric)
    choices = tree.times(root, move), tree.scale(-1, tree.over(at.grad, root))
    sizes = norms(move=choices[0], grad=choices[1])
    length = first_of(
        (sizes.move > 0, sizes.move), (sizes.grad > 0, sizes.grad), otherwise=tree.size(move) ** 0.5
    )
    chosen = jax.tree.map(
        lambda a, b: first_of((sizes.move > 0, a), (sizes.grad > 0, b), otherwise=1), *choices
    )
    return tree.scale(1 / length, chosen)


def probe(objective: Objective, at: Evaluation, metric: Tree) -> Array:
    """||Hd|| for a unit direction d, in the metric: a lower estimate of L that is always positive."""
    objective, at, metric = lax.stop_gradient((objective, at, metric))
    x, root = at.point.x, tree.sqrt(metric)
    norm_x, gradient_norm = _lengths(objective, at, metric)
    reach, slope = jnp.where(norm_x > 0, norm_x, 1), jnp.where(gradient_norm > 0, gradient_norm, 1)
    scales = ratios(long_step=(reach, slope), flat_L=(slope, reach), per_slope=(1, slope))
    direction = _direction(
        objective, at, metric, jnp.where(gradient_norm > 0, scales.long_step, objective.huge**0.5)
    )

    def attempt(last: _Attempt) -> _Attempt:
        grad = objective.evaluate_at(tree.add(x, last.length, tree.over(direction, root))).grad
        change = tree.scale(scales.per_slope, tree.over(tree.sub(grad, at.grad), root))
        sums = dots(along=(change, direction), square=(change, change))
        finite = jnp.isfinite(sums.along)
        clear = finite & ((sums.square > (CLEAR_ROUNDINGS * objective.eps) ** 2) | (gradient_norm == 0))
        found = ratios(
            curvature=(jnp.abs(sums.along) * slope, last.length),
            L=(jnp.sqrt(sums.square) * slope, last.length),
        )
        L = first_of(
            (~clear | (sums.along == 0), scales.flat_L),
            (jnp.isfinite(found.L) & (found.L > 0), found.L),
            otherwise=found.curvature,
        )
        length = last.length * jnp.where(finite, _RESCALE, 1 / _RESCALE)
        return _Attempt(jnp.where(clear, _MAX_TRIES, last.tries + 1), length, L)

    first = _Attempt(np.int32(0), objective.eps ** (1 / 3) * reach, reach)  # type: ignore[arg-type]
    return while_loop(lambda now: now.tries < _MAX_TRIES, attempt, first).L
