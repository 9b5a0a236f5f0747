"""The Newton finish of a run whose prox is iterative.

With the multipliers fixed, the least value of the Lagrangian is a lower bound on F*. So a claim of
convergence stands only if a round of Newton steps finds the Lagrangian all but minimised already. Where it
does not, the default method goes on with the method of multipliers, and jumps to the best point found.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.scalars import norm
from .._jax.tree import Tree
from .._model.accuracy import accuracy
from .._model.fixed_point import Ruler
from .._model.objective import Objective
from .._model.smooth import Evaluation
from .._run.certificate import Verdict
from .._run.ending import conclude
from .._run.finish import product_budget
from .._run.newton import change_noise
from .._run.run import Loop, Run, Task, ruler_for, size_of_F
from .._run.watch import Reason, next_checkpoint
from ..methods._adaptive import AdaptiveRwapg
from ..status import Status
from .lagrangian import POWERS, SETTLED, Lagrangian, take_round
from .objective import SplitObjective
from .steps import dual_steps
from .terms import mismatch

_HIDDEN = 2  # floors, that the first round may find and leave a claim standing
_ROUNDINGS = 4  # of x, whose effect on F is forgiven
_SLOPE_SHARE = 1 / 64  # f's slope gives a scale where F cancels to 0, but any offset in the data inflates it.
_ROUNDS = np.append(0, POWERS)  # The first has each row's own dual step.
# A product costs less than a step of the dual, and a step of the run takes at least eight of those.
_PRODUCTS_PER_STEP = 4


class _Pair(NamedTuple):
    at: Evaluation
    u: Tree
    merit: Array  # F, with the gap to pay for what x gains by leaving a constraint


class _Rounds(NamedTuple):
    number: Array
    x: Tree
    u: Tree
    best: _Pair
    hidden: Array  # the fall of the first round
    cost: Array
    going: Array


def _floor(objective: SplitObjective, run: Run, ruler: Ruler, norm_x: Array) -> Array:
    """A fall that does not matter. It is stricter than the gap's floor, which grows with x and with the
    method's L, and on collinear data would excuse a real fall."""
    at, size = run.outcome.at, jnp.abs(size_of_F(objective, run.outcome))
    slope = objective.number(jnp.abs(tree.dot(at.grad, at.point.x)))
    blur = ruler.L * (_ROUNDINGS * objective.eps * norm_x) ** 2
    strict = accuracy(objective).gap * (size + _SLOPE_SHARE * slope) + blur
    # Where F itself is rounding, there is nothing left to hide.
    return jnp.where(size <= 4 * blur, objective.inner_error(at, run.state).floor + blur, strict)


def _stands(run: Run, hidden: Array, floor: Array) -> Array:
    """Whether the inspection made a claim, and the first round bears it out."""
    return (run.outcome.status == Status.CONVERGED) & (hidden <= _HIDDEN * floor)


def _rounds(loop: Loop, run: Run, ruler: Ruler, floor: Array) -> tuple[_Rounds, Array]:
    """Also returns the merit at the start."""
    objective, at, dual = loop.objective, run.outcome.at, run.state.dual
    assert isinstance(objective, SplitObjective)
    terms, first_budget = objective.terms, product_budget(run, run.task == Task.NEWTON)
    budget = 2 * _PRODUCTS_PER_STEP * first_budget  # about what the run has cost so far
    sigma = dual_steps(objective.rescale_dual(dual, at, ruler.natural), tree.least(ruler.natural))

    def gap(x: Tree, u: Tree) -> Array:
        return objective.number(mismatch(terms, x, terms.K(x), u, sigma, dual.row_sizes).gap)

    def turn(old: _Rounds) -> _Rounds:
        first, f = old.number == 0, Lagrangian(objective.f, terms, old.u, sigma)
        new = take_round(
            Objective(f, objective.g, objective.dtype, objective.precision),
            old.x,
            ruler,
            objective.number(objective.eps**-_ROUNDS)[old.number],
            floor,
            jnp.where(old.going, jnp.where(first, first_budget, budget - old.cost), 0),
        )
        hidden, cost = jnp.where(first, new.fall, old.hidden), old.cost + new.cost
        if not loop.jumps:
            return old._replace(hidden=hidden, cost=cost, going=old.going & False)
        reached, left = objective.evaluate_at(new.x), gap(new.x, new.u)
        pair = _Pair(reached, new.u, reached.value + objective.penalty(new.x) + left)
        stands = _stands(run, hidden, floor)
        going = ~stands & (left > SETTLED * floor) & (old.number + 1 < len(_ROUNDS)) & (cost < budget)
        best = tree.where(~stands & (pair.merit < old.best.merit), pair, old.best)
        return _Rounds(old.number + 1, new.x, new.u, best, hidden, cost, going)

    here, zero = _Pair(at, dual.u, run.outcome.value + gap(at.point.x, dual.u)), jnp.int32(0)
    start = _Rounds(zero, at.point.x, dual.u, here, 0 * floor, zero, first_budget > 0)
    return while_loop(lambda now: now.going, turn, start), here.merit


def newton(loop: Loop, run: Run) -> Run:
    objective, state, at = loop.objective, run.state, run.outcome.at
    assert isinstance(objective, SplitObjective)
    ruler = ruler_for(loop, run, at)
    norm_x = objective.number(norm(tree.times(tree.sqrt(ruler.weights), at.point.x)))
    floor = _floor(objective, run, ruler, norm_x)
    end, merit = _rounds(loop, run, ruler, floor)
    stands = _stands(run, end.hidden, floor)
    cost = jnp.minimum(end.cost // _PRODUCTS_PER_STEP, loop.max_steps - run.steps)
    watch = run.watch._replace(next_inspection=run.steps + cost)
    if not loop.jumps:
        return conclude(loop, run._replace(watch=watch), Verdict(stands, stands))
    assert isinstance(loop.method, AdaptiveRwapg)
    noise = change_noise(objective, at, ruler, norm_x, jnp.abs(run.outcome.value))
    progressed = (end.best.merit < merit - jnp.maximum(floor, noise)) & (run.steps < loop.max_steps)
    # A prox that keeps failing undoes each jump, so it gets one more chance for each doubling of the run.
    progressed &= ~objective.is_stuck(state.dual) | (watch.next_newton != next_checkpoint(state.steps))
    dual = state.dual._replace(u=end.best.u, failures=0 * state.dual.failures, spent=0 * state.dual.spent)
    state = tree.where(progressed, loop.method.jump(state, end.best.at).replace(dual=dual), state)
    watch = watch._replace(
        reason=jnp.where(progressed, Reason.PAUSE, watch.reason),  # It is no longer a stall.
        next_inspection=jnp.where(progressed, run.steps, watch.next_inspection),
        next_newton=next_checkpoint(state.steps),
        quiet_steps=jnp.where(progressed, 0, watch.quiet_steps),
    )
    return conclude(loop, run._replace(state=state, watch=watch), Verdict(stands, stands))
