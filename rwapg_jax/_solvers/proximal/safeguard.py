"""What gives the default method its proved rate. docs/theory.md has the theorem, in these symbols.

After every m n steps of its own, the run takes a phase of n steps of backtracking FISTA, from rest and on a
copy of x. It keeps the result aside, and goes back to it only if it finds itself behind. So the fast steps
are not disturbed, and nothing is assumed about them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import tree
from ..._jax.loops import while_loop
from ..._jax.scalars import dots, ratios
from ..._jax.tree import Tree
from ..._model.local import Model
from ..._model.objective import Objective, difference_noise
from ...methods._blocks import Best
from ...status import Status
from ..request import FIRST_WAIT
from .run import ALLOWANCE, Loop, Run, Safeguard, is_first_round

CONTRACTION = 4  # n doubles unless a phase's fall in F is this many times smaller than the last one's.
_LONGEST_PHASE = 2**24  # m n must fit an int32.


class Phase(NamedTuple):
    """R-WAPG's similar-triangle form with mu = 0, where 1 / A is the paper's L alpha^2."""

    x: Tree
    v: Tree
    f: Array  # at x
    A: Array
    L: Array
    accepted: Array
    evaluations: Array


def trial(objective: Objective, old: Phase) -> Phase:
    """One step; or, if L was too small, none, and L doubles."""
    a = 0.5 + jnp.sqrt(0.25 + old.L * old.A)  # L times the weight of this step
    rates = ratios(alpha=(1, a), step=(1, old.L))
    y = tree.add(old.x, rates.alpha, tree.sub(old.v, old.x))

    def visit(z: Tree, is_y: Array) -> tuple[Tree, Array]:
        """Once at y, and once where its step lands: so the program holds f only once."""
        at = objective.evaluate_at(z)
        d = tree.sub(landing := objective.prox_gradient(at, rates.step), z)
        sums = dots(linear=(at.grad, d), square=(d, d))
        return tree.where(is_y, landing, z), jnp.stack([at.value, sums.linear, sums.square])

    x, seen = lax.scan(visit, y, jnp.array([True, False]))
    (f_y, linear, square), f = seen[0], seen[1, 0]
    d, limit = (
        tree.sub(x, y),
        old.L / 2 * square + difference_noise(objective, f, f_y, old.L, objective.number(0)),
    )
    fits = jnp.isfinite(limit) & (f - f_y - linear <= limit)
    new = Phase(
        x, tree.add(old.v, a, d), f, old.A + a * rates.step, old.L, old.accepted + 1, old.evaluations + 2
    )
    return tree.where(fits, new, old._replace(L=2 * old.L, evaluations=new.evaluations))


def keep_rate(loop: Loop, run: Run, model: Model, behind: Array) -> Run:
    """Go back to the point kept aside if the run is `behind` it. Otherwise take a phase, if one is due."""
    objective, guard, best, x = loop.objective, run.safeguard, run.kept_aside, model.at.point.x
    assert guard is not None and best is not None
    # The start is the first point kept aside. Beside it F is forgiven more, or a warm start would be gone
    # back to.
    start_value = model.value + objective.eps**0.5 * jnp.abs(model.value) + model.value_noise
    best = tree.where(
        is_first_round(run), Best(x, jnp.where(start_value > -jnp.inf, start_value, best.value)), best
    )
    is_running = (run.outcome.status == Status.RUNNING) & ~behind
    due = loop.horizon > FIRST_WAIT and is_running & (run.steps >= guard.due)
    L, left, n = jnp.where(guard.L > 0, guard.L, run.state.L), loop.max_steps - run.steps, guard.length

    def going(now: Phase) -> Array:
        return due & (now.accepted < n) & (now.evaluations + 2 <= left) & (now.L < objective.huge / 8)

    # A phase works in the memory of the point that it replaces, which is no better than x.
    first, v = tree.where(due, (x, x), (best.x, tree.zeros_like(x)))
    start = Phase(first, v, model.at.value, 0 * L, L, jnp.int32(0), jnp.int32(0))
    end = while_loop(going, lambda now: trial(objective, now), start) if loop.horizon > FIRST_WAIT else start
    value, steps = end.f + objective.penalty(end.x), run.steps + end.evaluations
    fall = model.value - value
    length = jnp.where(CONTRACTION * fall > guard.fall, jnp.minimum(2 * n, _LONGEST_PHASE), n)
    guard = tree.where(due, Safeguard(length, steps + ALLOWANCE * length, fall, end.L), guard._replace(L=L))
    now = run.state.iterates.x
    return run.with_state(run.state.set(x=now._replace(x=tree.where(behind, end.x, now.x))))._replace(
        steps=steps,
        kept_aside=Best(
            end.x, jnp.where(due, jnp.nan_to_num(value, nan=jnp.inf, posinf=jnp.inf), best.value)
        ),
        safeguard=guard,
        unevaluated=behind,
    )
