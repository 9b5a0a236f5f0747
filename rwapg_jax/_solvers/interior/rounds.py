"""A run is a loop of rounds: follow the path until it shows a face, finish on that, and give a verdict."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._certificates.rows import Errors, errors_at, shows_empty, shows_ray
from ..._jax import tree
from ..._jax.loops import is_past, once_if, while_loop
from ..._jax.scalars import first_of
from ..._jax.struct import exportable
from ..._jax.tree import Scalar
from ...status import Status
from .face import finish, likely_pieces
from .steps import Interior, Sides, centred, newton_step
from .system import Equilibrated

_STEPS = 25  # in a round. Most problems need half as many in all.
_ROUNDS = 12
# So many more, with f set aside, if a run would end outside the constraints. The gradient of f is what keeps
# its multipliers from balancing into Farkas's vector.
_FEASIBILITY_ROUNDS = 3
_NEAR = 1e2  # The path of a quadratic f begins within so many of each variable's size.
_CLEAR = 2.0  # A trend this large, in every pair, shows the face.
_NARROWER = 1e-3  # the spread of a new start beside the last, which led to a local minimum above the start


class Answer(NamedTuple):
    """The point that would be returned."""

    x: Array
    y: Array
    piece: Array
    on_face: Array  # whether it is the finish's, and not a point of the path
    errors: Errors


class Run(NamedTuple):
    path: Interior
    answer: Answer
    start: Array
    ceiling: Array  # F at the start, if that is feasible
    spread: Array
    has_ray: Array  # One was found, so f is set aside, and only a feasible point is sought.
    gap: Array  # when the round began
    due: Array  # the step at which it ends
    rounds: Array
    steps: Array
    status: Array

    @property
    def ignores_f(self) -> Array:
        return self.has_ray | (self.rounds >= _ROUNDS)


class Task(NamedTuple):
    scaled: Equilibrated
    sides: Sides
    tol: Scalar
    max_steps: Scalar
    deadline: Scalar = None


def _on_path(task: Task, now: Interior) -> Answer:
    scaled, limits = task.scaled, task.scaled.limits
    x = jnp.clip(now.x, *scaled.programme.bounds())
    y = jnp.clip(task.sides.multipliers(now), -limits.below, limits.above)
    errors = errors_at(
        scaled.problem, scaled.hessian(x), x, y, *scaled.programme.value_and_grad(x), None, np.inf
    )
    return Answer(x, y, likely_pieces(task.sides, now), jnp.bool_(False), errors)


def _origin(scaled: Equilibrated, start: Array) -> Array:
    """Where the path begins. From much further out, rounding would swamp its first steps."""
    return start if scaled.H is None else jnp.clip(start, -_NEAR * scaled.sizes, _NEAR * scaled.sizes)


def first_run(task: Task, x: Array, status: Array) -> Run:
    scaled, zero = task.scaled, jnp.int32(0)
    path, s, one = (
        centred(scaled, task.sides, _origin(scaled, x), 1),
        scaled.K.times(x),
        jnp.ones((), x.dtype),
    )
    value = scaled.programme.value(x) + jnp.sum(scaled.limits.penalty(s))
    violation, rounding = (
        scaled.limits.violation(s),
        4 * scaled.eps * scaled.K.mapped(jnp.abs).times(jnp.abs(x)),
    )
    violation = jnp.maximum(tree.greatest(jnp.where(violation <= rounding, 0, violation)), 0)
    feasible, errors = violation == 0, Errors.unknown(x.dtype)._replace(value=value, violation=violation)
    answer = Answer(x, path.y, jnp.zeros(len(s), np.int32), zero > 0, errors)
    ceiling = jnp.where(feasible & ~jnp.isnan(value), value, np.inf)
    return Run(path, answer, x, ceiling, one, zero > 0, path.gap, zero + _STEPS, zero, zero, status)


def take_step(task: Task, run: Run) -> Run:
    """The round ends early once the face is clear, the gap has all but closed, or the iterate runs away."""
    scaled, sides = task.scaled, task.sides
    new = newton_step(scaled, sides, run.path, ~run.ignores_f)
    gap, steps, reach = new.gap, run.steps + 1, tree.greatest(jnp.abs(new.x) / scaled.sizes)
    trend = tree.least(jnp.where(sides.on, jnp.abs(new.trend), 2 * _CLEAR))
    finite = jnp.isfinite(gap + reach) & ~jnp.isnan(trend)
    clear = (trend > _CLEAR) & (new.step > 0.9) & (gap <= 1e-3 * run.gap)
    closed = gap < scaled.eps**0.6 * run.gap
    away = (gap > run.gap / scaled.eps**2) | (reach > 1 / scaled.eps**2)
    due = jnp.where(
        clear | closed | away | ~finite | is_past(task.deadline, steps),
        steps,
        jnp.minimum(run.due, task.max_steps),
    )
    return run._replace(path=tree.where(finite, new, run.path), steps=steps, due=due)


def end_round(task: Task, run: Run) -> Run:
    """The end of a round. A point of the path is claimed only if a second finish has failed too."""
    scaled, sides, now, tol = task.scaled, task.sides, run.path, task.tol
    origin = _origin(scaled, run.start)
    warm, running = run.answer.on_face, run.status == Status.RUNNING
    x, y, piece = tree.where(warm, run.answer[:3], (now.x, sides.multipliers(now), likely_pieces(sides, now)))
    most = jnp.where(
        running & ~(run.ignores_f | is_past(task.deadline, run.steps)), task.max_steps - run.steps, 0
    )
    end = finish(scaled, x, y, piece, jnp.where(warm, scaled.eps**0.5, now.size_floor), tol, most)
    on_face, steps = end.errors.are_small(tol), run.steps + end.passes

    def look_further() -> tuple[Answer, Array, Array]:
        return (
            _on_path(task, now),
            shows_empty(scaled.problem, sides.multipliers(now)),
            shows_ray(scaled.problem, scaled.hessian(now.x), origin, now.x),
        )

    found = Answer(end.x, end.y, end.piece, on_face, end.errors)
    answer, empty, ray = once_if(running & ~on_face, look_further, (found, ~running, ~running))
    answer = tree.where((run.rounds >= _ROUNDS) & ~run.has_ray, run.answer, answer)
    solved = on_face | (answer.errors.are_small(tol) & (run.rounds > 0) & ~run.ignores_f)
    higher = answer.errors.value > run.ceiling + scaled.eps**0.5 * (
        jnp.abs(run.ceiling) + scaled.eps**0.5 * scaled.energy
    )
    status = first_of(
        (solved & ~higher, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        (run.has_ray & (answer.errors.violation == 0), Status.UNBOUNDED),
        ((steps >= task.max_steps) | is_past(task.deadline, steps), Status.MAX_STEPS),
        (run.rounds + 1 >= _ROUNDS + _FEASIBILITY_ROUNDS * (answer.errors.violation > 0), Status.STALLED),
        otherwise=Status.RUNNING,
    ).astype(np.int32)
    # Far out on a ray, rounding would hide a constraint that cannot be met. So feasibility is sought afresh.
    anew, spread = (
        (ray & ~run.has_ray) | (solved & higher) | ((run.rounds + 1 == _ROUNDS) & (status == Status.RUNNING)),
        jnp.where(solved & higher, _NARROWER, 1) * run.spread,
    )
    path = once_if(
        anew, lambda: centred(scaled, sides, jnp.where(spread < 1, run.start, origin), spread), now
    )
    answer = answer._replace(on_face=on_face & (status == Status.CONVERGED))
    return run._replace(
        path=path, answer=answer, spread=spread, has_ray=run.has_ray | ray, gap=path.gap,
        due=steps + _STEPS, rounds=run.rounds + ~warm, steps=steps, status=status,
    )  # fmt: skip


def one_round(task: Task, run: Run) -> Run:
    def restored(carry: tuple[Interior, Array, Array]) -> Run:
        return run._replace(path=carry[0], steps=carry[1], due=carry[2])

    def step(carry: tuple[Interior, Array, Array]) -> tuple[Interior, Array, Array]:
        new = take_step(task, restored(carry))
        return new.path, new.steps, new.due

    start = run.path, run.steps, jnp.minimum(run.due, task.max_steps)
    end = while_loop(lambda carry: (run.status == Status.RUNNING) & (carry[1] < carry[2]), step, start)
    return end_round(task, restored(end))


def central_point(task: Task, x: Array, kappa: Array, wanted: Array) -> tuple[Interior, Array]:
    """The point of the path at which every product is kappa, and whether it was found."""
    scaled, sides = task.scaled, task.sides
    close = scaled.eps**0.5

    def step(carry: tuple[Interior, Array, Array]) -> tuple[Interior, Array, Array]:
        old, steps, _ = carry
        mu = old.gap / sides.number
        new = newton_step(scaled, sides, old, mu=jnp.maximum(kappa, mu * jnp.clip(1 - old.step, 0.05, 0.5)))
        moves = (
            new.primal / old.primal - 1,
            new.dual / old.dual - 1,
            (new.x - old.x) / (jnp.abs(new.x) + scaled.sizes),
        )
        still = jnp.max(jnp.stack([jnp.max(jnp.abs(move), initial=0) for move in moves])) <= 10 * close
        return new, steps + 1, still & (new.step > 0.9)

    def going(carry: tuple[Interior, Array, Array]) -> Array:
        return wanted & ~carry[2] & (carry[1] < 4 * _STEPS) & jnp.isfinite(carry[0].gap)

    end, _, found = while_loop(going, step, (centred(scaled, sides, x, 1), jnp.int32(0), jnp.bool_(False)))
    return end, found


exportable(Answer, Errors, Interior, Run)
