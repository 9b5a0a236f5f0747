"""Pivots for a plain f that is slow to converge under an L1 penalty.

Among nearly dependent variables, Newton's step is cut short at one kink after another. So now and then the
whole quadratic model is minimised with its kinks, as on a working set.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ..._jax import tree
from ..._jax.devices import on_one_cpu
from ..._jax.loops import member_by_member, once_if
from ..._jax.programs import work
from ..._jax.scalars import norms
from ..._jax.staging import has_effects
from ..._jax.tree import Tree
from ..._model.local import Model
from ..._model.objective import Objective
from ...status import Status
from ..request import PIVOT_WAIT
from .directions import Direction
from .run import Loop, Run
from .steps import take_steps
from .working_set.tableau import LARGEST_WHOLE, Tableau, Weights, optimise

_PATIENCE = 4  # After a try that gained nothing, the run must grow so many times as long.
# Steps, where a whole batch pays for one member's try. Only a jammed run lasts so long.
_WAIT_TOGETHER = 4096
_PASSES = 40  # that a step makes over x, beside the work of f


def _kinks(objective: Objective, x: Tree) -> Tree:
    """The L1 weights, the ridge's, and where x >= 0; or `None` if g is not of that kind."""
    apart, layout = objective.apart(), getattr(objective.f, "layout", None)
    found = apart.g._as_lasso(x if layout is None else layout.split(x))
    if found is None or layout is None:
        return found
    return found._replace(**{name: layout.join(getattr(found, name)) for name in ("l1", "l2", "nonnegative")})


def has_l1_kinks(objective: Objective, x: Tree) -> bool:
    real = not any(map(jnp.iscomplexobj, jax.tree.leaves(x)))
    plain = objective.loss is None and not objective.is_smooth
    return plain and real and tree.size(x) <= LARGEST_WHOLE and _kinks(objective, x) is not None


def first_try(objective: Objective, x: Tree) -> int:
    """The step by which the run has cost as much as pivots would: a product and a sweep for each variable."""
    n = tree.size(x)
    step = work(jax.make_jaxpr(objective.evaluate_at)(x).jaxpr) + _PASSES * n
    return max(PIVOT_WAIT if on_one_cpu((objective, x)) else _WAIT_TOGETHER, n + int(n**3 / step))


def _towards_minimum(objective: Objective, model: Model, due: Array) -> tuple[Tree, Tree]:
    """The step to the model's minimum; and the change in the argument of the prox that lands there."""
    x, restore = ravel_pytree(model.at.point.x)
    g = _kinks(objective, model.at.point.x)
    l1, l2, nonnegative, grad = (ravel_pytree(v)[0] for v in (g.l1, g.l2, g.nonnegative, model.at.grad))
    unit = jnp.sqrt(ravel_pytree(model.scaling.natural)[0])
    H = jax.vmap(lambda v: unit * (ravel_pytree(model.hessian(restore(v)))[0] + l2 * v))(jnp.diag(unit))
    start, size = Tableau.of(H, unit * (grad + l2 * x), x / unit)
    unit /= size
    new = unit * optimise(start, Weights(unit * l1, nonnegative > 0), due * 10 * len(x)).x
    step, subgradient = restore(new - x), restore(l1 * jnp.sign(new) + l2 * new)
    return step, tree.add(step, 1, tree.times(model.scaling.steps, subgradient))


def take_steps_or_pivots(loop: Loop, run: Run, model: Model, direction: Direction, moves: Array) -> Run:
    """When it is due, the search goes towards the model's minimum. If that gains, the next try is soon."""
    objective, cost = loop.objective, tree.size(direction.step)
    assert run.pivots_due is not None
    due = moves & (run.outcome.status == Status.RUNNING) & (run.steps >= run.pivots_due) & ~run.unevaluated
    due &= run.steps + cost < loop.max_steps

    def pivoted() -> Direction:
        # A tableau on its own stays in a CPU's cache, and a batch then needs the memory of only one.
        solve = functools.partial(_towards_minimum, objective, model, due)
        step, change = (
            member_by_member(solve)
            if on_one_cpu((objective, model.at)) and not has_effects(objective)
            else solve()
        )
        distance = objective.number(norms(step=tree.times(tree.sqrt(model.scaling.weights), step)).step)
        far = {"distance": distance, "radius": jnp.fmax(distance, direction.radius)}
        return direction._replace(change=change, step=step, decrement=0 * distance + np.inf, **far)

    steps = run.steps + due * cost
    new = take_steps(loop, run._replace(steps=steps), model, once_if(due, pivoted, direction), moves)
    later = jnp.minimum(steps, np.iinfo(np.int32).max // _PATIENCE) * _PATIENCE
    again = jnp.where(new.plan.newton_fall > 0, new.steps + cost, later)
    return new._replace(pivots_due=jnp.where(due, again, run.pivots_due))
