"""A run is a loop of rounds: follow the path until it shows a face, finish on that, and give a verdict."""

import enum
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
from ..._model.row_problem import RowProblem
from ...status import Status
from .face import Finish, finish, likely_pieces
from .steps import Interior, Sides, centred, newton_step

_STEPS = 25  # in a round. Most problems need half as many in all.
_ROUNDS = 12
# So many more, with f set aside, if a run would end outside the constraints. The gradient of f is what keeps
# its multipliers from balancing into Farkas's vector.
_FEASIBILITY_ROUNDS = 3
_NEAR = 1e2  # The path of a quadratic f begins within so many of each variable's size.
_FAR_MISS = 1e3  # No start that is so near can explain a row that is missed by this many of its sizes.
_FALL = 1e-4  # of the gap in a round. The first such fall mostly shows the face.
_NARROWER = 1e-3  # the spread of a new start beside the last, which led to a local minimum above the start


class Goal(enum.IntEnum):
    """What a run seeks. The last two set f aside."""

    MINIMUM = 0
    FEASIBLE_POINT = 1  # A ray was found, and F is unbounded if it can begin anywhere.
    FARKAS_VECTOR = 2  # The rounds are used up, and the answer is still outside the constraints.


class Answer(NamedTuple):
    """The point that would be returned."""

    x: Array
    y: Array
    piece: Array
    on_face: Array  # whether it is the finish's, and not a point of the path
    errors: Errors


class PathRun(NamedTuple):
    path: Interior
    answer: Answer
    start: Array
    origin: Array  # from which each x here is counted
    ceiling: Array  # F at the start, if that is feasible
    spread: Array
    goal: Array
    gap: Array  # when the round began
    due: Array  # the step at which it ends
    rounds: Array
    steps: Array
    status: Array

    @property
    def ignores_f(self) -> Array:
        return self.goal != Goal.MINIMUM


class Task(NamedTuple):
    problem: RowProblem
    sides: Sides
    tol: Scalar
    max_steps: Scalar
    deadline: Scalar = None


def _on_path(task: Task, now: Interior) -> Answer:
    problem, limits = task.problem, task.problem.limits
    x = jnp.clip(now.x, *problem.programme.bounds())
    y = jnp.clip(task.sides.multipliers(now), -limits.below, limits.above)
    errors = errors_at(problem, problem.hessian(x), x, y, *problem.programme.value_and_grad(x), None, np.inf)
    return Answer(x, y, likely_pieces(task.sides, now), jnp.bool_(False), errors)


def _path_start(problem: RowProblem, start: Array) -> Array:
    """Where the path begins. From much further out, rounding would swamp its first steps."""
    return start if problem.H is None else jnp.clip(start, -_NEAR * problem.sizes, _NEAR * problem.sizes)


def _first_path(task: Task, x: Array) -> Interior:
    """The sizes are only means. A row that is missed by far more than they allow widens the start, or every
    step would end at a bound long before it came near that row."""
    problem = task.problem
    miss = tree.greatest(tree.safe_divide(problem.limits.violation(problem.K.times(x)), problem.row_sizes))
    wider = jnp.where((miss > _FAR_MISS) & (miss < np.inf) & (problem.H is not None), miss, 1)
    return centred(problem, task.sides, x, wider)


def first_run(task: Task, x: Array, status: Array) -> PathRun:
    problem, zero = task.problem, jnp.int32(0)
    path, s, one = _first_path(task, _path_start(problem, x)), problem.K.times(x), jnp.ones((), x.dtype)
    value = problem.programme.value(x) + jnp.sum(problem.limits.penalty(s))
    violation, rounding = (
        problem.limits.violation(s),
        4 * problem.eps * problem.K.mapped(jnp.abs).times(jnp.abs(x)),
    )
    violation = jnp.maximum(tree.greatest(jnp.where(violation <= rounding, 0, violation)), 0)
    feasible, errors = violation == 0, Errors.unknown(x.dtype)._replace(value=value, violation=violation)
    answer = Answer(x, path.y, jnp.zeros(len(s), np.int32), zero > 0, errors)
    ceiling = jnp.where(feasible & ~jnp.isnan(value), value, np.inf)
    origin = problem.programme.absolute(jnp.zeros_like(x))
    return PathRun(
        path,
        answer,
        x,
        origin,
        ceiling,
        one,
        zero + Goal.MINIMUM,
        path.gap,
        zero + _STEPS,
        zero,
        zero,
        status,
    )


def take_step(task: Task, run: PathRun) -> PathRun:
    """The round ends early once the gap has fallen enough, or if the iterate runs away."""
    problem = task.problem
    new, steps = newton_step(problem, task.sides, run.path, ~run.ignores_f), run.steps + 1
    reach = tree.greatest(jnp.abs(new.x) / problem.sizes)
    finite = jnp.isfinite(new.gap + reach)
    ends = (new.gap <= _FALL * run.gap) | (reach > 1 / problem.eps**2) | ~finite
    due = jnp.where(ends | is_past(task.deadline, steps), steps, jnp.minimum(run.due, task.max_steps))
    return run._replace(path=tree.where(finite, new, run.path), steps=steps, due=due)


def _finished(task: Task, run: PathRun) -> Finish:
    """On the face that the path shows, or on that of a warm start."""
    now, warm = run.path, run.answer.on_face
    x, y, piece = tree.where(
        warm, run.answer[:3], (now.x, task.sides.multipliers(now), likely_pieces(task.sides, now))
    )
    wanted = (run.status == Status.RUNNING) & ~(run.ignores_f | is_past(task.deadline, run.steps))
    size_floor = jnp.where(warm, task.problem.eps**0.5, now.size_floor)
    return finish(
        task.problem, x, y, piece, size_floor, task.tol, jnp.where(wanted, task.max_steps - run.steps, 0)
    )


def _off_the_face(task: Task, run: PathRun) -> tuple[Answer, Array, Array]:
    """The point of the path; and whether it shows an empty set, or a ray."""
    problem, now = task.problem, run.path
    return (
        _on_path(task, now),
        shows_empty(problem, task.sides.multipliers(now)),
        shows_ray(problem, problem.hessian(now.x), _path_start(problem, run.start), now.x),
    )


def _is_above_the_start(problem: RowProblem, run: PathRun, answer: Answer) -> Array:
    close = problem.eps**0.5
    return answer.errors.value > run.ceiling + close * (jnp.abs(run.ceiling) + close * problem.energy)


def _next_path(task: Task, run: PathRun, ray: Array, narrows: Array) -> PathRun:
    """A new goal begins a new path: far out on a ray, rounding would hide a constraint that cannot be met. So
    does a local minimum above a feasible start, and that path `narrows`, to keep nearer to the start."""
    used_up = (run.rounds == _ROUNDS) & (run.status == Status.RUNNING)
    goal = first_of(
        (ray | (run.goal == Goal.FEASIBLE_POINT), Goal.FEASIBLE_POINT),
        (used_up, Goal.FARKAS_VECTOR),
        otherwise=run.goal,
    ).astype(np.int32)
    spread = jnp.where(narrows, _NARROWER, 1) * run.spread
    start = jnp.where(spread < 1, run.start, _path_start(task.problem, run.start))
    anew = (goal != run.goal) | narrows | used_up
    path = once_if(anew, lambda: centred(task.problem, task.sides, start, spread), run.path)
    return run._replace(path=path, spread=spread, goal=goal, gap=path.gap, due=run.steps + _STEPS)


def end_round(task: Task, run: PathRun) -> PathRun:
    """A point of the path is claimed only if a second finish has failed too."""
    end, running = _finished(task, run), run.status == Status.RUNNING
    on_face, steps = end.errors.are_small(task.tol), run.steps + end.passes
    found = Answer(end.x, end.y, end.piece, on_face, end.errors)
    answer, empty, ray = once_if(
        running & ~on_face, lambda: _off_the_face(task, run), (found, ~running, ~running)
    )
    answer = tree.where(run.goal == Goal.FARKAS_VECTOR, run.answer, answer)
    solved = on_face | (answer.errors.are_small(task.tol) & (run.rounds > 0) & ~run.ignores_f)
    higher, outside = _is_above_the_start(task.problem, run, answer), answer.errors.violation > 0
    status = first_of(
        (solved & ~higher, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        ((run.goal == Goal.FEASIBLE_POINT) & (answer.errors.violation == 0), Status.UNBOUNDED),
        ((steps >= task.max_steps) | is_past(task.deadline, steps), Status.MAX_STEPS),
        (run.rounds + 1 >= _ROUNDS + _FEASIBILITY_ROUNDS * outside, Status.STALLED),
        otherwise=Status.RUNNING,
    ).astype(np.int32)
    answer, rounds = (
        answer._replace(on_face=on_face & (status == Status.CONVERGED)),
        run.rounds + ~run.answer.on_face,
    )
    return _next_path(
        task, run._replace(answer=answer, rounds=rounds, steps=steps, status=status), ray, solved & higher
    )


def one_round(task: Task, run: PathRun) -> PathRun:
    def restored(carry: tuple[Interior, Array, Array]) -> PathRun:
        return run._replace(path=carry[0], steps=carry[1], due=carry[2])

    def step(carry: tuple[Interior, Array, Array]) -> tuple[Interior, Array, Array]:
        new = take_step(task, restored(carry))
        return new.path, new.steps, new.due

    start = run.path, run.steps, jnp.minimum(run.due, task.max_steps)
    end = while_loop(lambda carry: (run.status == Status.RUNNING) & (carry[1] < carry[2]), step, start)
    return end_round(task, restored(end))


def central_point(task: Task, x: Array, kappa: Array, wanted: Array) -> tuple[Interior, Array]:
    """The point of the path at which every product is kappa, and whether it was found."""
    problem, sides = task.problem, task.sides
    close = problem.eps**0.5

    def step(carry: tuple[Interior, Array, Array]) -> tuple[Interior, Array, Array]:
        old, steps, _ = carry
        mu = old.gap / sides.number
        new = newton_step(problem, sides, old, mu=jnp.maximum(kappa, mu * jnp.clip(1 - old.step, 0.05, 0.5)))
        moves = (
            new.primal / old.primal - 1,
            new.dual / old.dual - 1,
            (new.x - old.x) / (jnp.abs(new.x) + problem.sizes),
        )
        still = jnp.max(jnp.stack([jnp.max(jnp.abs(move), initial=0) for move in moves])) <= 10 * close
        return new, steps + 1, still & (new.step > 0.9)

    def going(carry: tuple[Interior, Array, Array]) -> Array:
        return wanted & ~carry[2] & (carry[1] < 4 * _STEPS) & jnp.isfinite(carry[0].gap)

    end, _, found = while_loop(going, step, (centred(problem, sides, x, 1), jnp.int32(0), jnp.bool_(False)))
    return end, found


exportable(Answer, Errors, Interior, PathRun)
