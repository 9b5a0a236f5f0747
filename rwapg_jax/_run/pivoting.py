"""Pivots for a plain f that is slow to converge under an L1 penalty.

Among nearly dependent variables, Newton's step is cut short at one kink after another. So now and then the
whole quadratic model is minimised with its kinks, as on a working set.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.loops import once_if
from .._jax.tree import Tree
from .._model.objective import Objective
from ..losses._linear import LinearLoss
from ..status import Status
from .measure import Model
from .run import Loop, Run
from .working_set.tableau import LARGEST_WHOLE, Tableau, Weights, optimise

# The first try comes after so many times its cost in steps, and one that fails waits as much longer.
_PATIENCE = 4
_LEAST_WAIT = 256  # steps, within which an easy problem ends


def _kinks(objective: Objective, x: Tree) -> Tree:
    """The L1 weights, the ridge's, and where x >= 0; or `None` if g is not of that kind."""
    apart, layout = objective.apart(), getattr(objective.f, "layout", None)
    found = apart.g._as_lasso(x if layout is None else layout.split(x))
    if found is None or layout is None:
        return found
    return found._replace(**{name: layout.join(getattr(found, name)) for name in ("l1", "l2", "nonnegative")})


def pivots_apply(objective: Objective, x: Tree) -> bool:
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    plain = not isinstance(objective.apart().f, LinearLoss) and not objective.is_smooth
    return plain and real and tree.size(x) <= LARGEST_WHOLE and _kinks(objective, x) is not None


def first_try(x: Tree) -> int:
    return max(_LEAST_WAIT, _PATIENCE * tree.size(x))


def _minimum_of_model(objective: Objective, model: Model) -> Tree:
    x, restore = ravel_pytree(model.at.point.x)
    g = _kinks(objective, model.at.point.x)
    l1, l2, nonnegative, grad = (ravel_pytree(v)[0] for v in (g.l1, g.l2, g.nonnegative, model.at.grad))
    unit = jnp.sqrt(ravel_pytree(model.scaling.natural)[0])
    H = jax.vmap(lambda v: unit * (ravel_pytree(model.hessian(restore(v)))[0] + l2 * v))(jnp.diag(unit))
    size = jnp.sqrt(jnp.where(jnp.diagonal(H) > 0, jnp.diagonal(H), 1))
    H, unit = H / (size[:, None] * size[None]), unit / size
    start = Tableau.of(H, unit * (grad + l2 * x), x / unit)
    return restore(unit * optimise(start, Weights(unit * l1, nonnegative > 0), 10 * len(x)).x)


def try_pivots(loop: Loop, run: Run, model: Model) -> Run:
    """If that point is lower, the next round starts from it, and tries again."""
    objective, x = loop.objective, model.at.point.x
    cost = tree.size(x) + 1
    assert run.pivots_due is not None
    due = (run.outcome.status == Status.RUNNING) & (run.steps >= run.pivots_due) & ~run.unevaluated
    due &= (run.steps + cost < loop.max_steps) & ~model.is_origin

    def attempt() -> tuple[Tree, Array]:
        new = _minimum_of_model(objective, model)
        return new, objective.value(objective.point(new)) < model.value

    new, lower = once_if(due, attempt, (x, jnp.bool_(False)))
    steps = run.steps + due * cost
    later = jnp.minimum(steps, np.iinfo(np.int32).max // _PATIENCE) * _PATIENCE
    point = run.state.point._replace(x=tree.where(lower, new, run.state.point.x))
    return run._replace(
        state=run.state.replace(point=point),
        steps=steps,
        pivots_due=jnp.where(due, jnp.where(lower, steps + cost, later), run.pivots_due),
        unevaluated=run.unevaluated | lower,
    )
