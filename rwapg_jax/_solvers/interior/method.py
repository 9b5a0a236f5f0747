"""The interior-point method as a `Method`, and as a whole solver."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import checks, tree
from ..._jax.checks import Rule, all_valid
from ..._jax.loops import once_if, pinned
from ..._jax.scalars import first_of
from ..._jax.sharding import varying, varying_axes
from ..._jax.struct import Struct, is_concrete, static
from ..._jax.tree import Scalar, Tree
from ..._model.frame import Frame
from ..._model.objective import Objective
from ..._model.programme import Programme
from ..._model.row_problem import RowProblem
from ...methods._method import Method
from ...methods._observation import Observation
from ...methods._start import blank_state
from ...methods._state import Iterates, State
from ...status import Status
from ..cost import suited_factor
from ..driver import Summary
from ..request import Outcome, Request, Result, Start
from .rounds import PathRun, Task, central_point, end_round, first_run, one_round, take_step
from .steps import Interior, Sides

_ENDLESS = np.iinfo(np.int32).max


class Linearised(NamedTuple):
    """What the derivatives need: a point, and how each row answers a change there."""

    x: Array
    y: Array
    piece: Array
    compliances: Array  # of each side
    shares: Array  # of a change in a side's weight that its multiplier takes on
    sizes: Array
    energy: Array
    found: Array


class FaceRows(Struct):
    """What a run knows of Kx at its end."""

    violation: Array
    exact: Linearised
    smoothed: Linearised | None
    sparse: bool = static()


class InteriorPoint(Method):
    """It keeps its `run` and its `start`. A history gives the barrier parameter as mu, and the length of the
    step as alpha."""

    smoothing: Scalar = None
    sparse: bool | None = static(default=None)
    tol: Scalar = None  # of a trace

    monotone = ends = True
    joins = False

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("smoothing", self.smoothing)

    @property
    def centres(self) -> bool:  # type: ignore[override]
        return not self.sparse

    def suited_to(self, objective: Objective, x: Tree) -> "InteriorPoint":
        return self.replace(sparse=suited_factor(objective, x, self.sparse) == "sparse")

    def _task(self, objective: Objective, x: Tree, tol: Scalar = None, max_steps: Scalar = _ENDLESS) -> Task:
        programme = Programme(objective, x)
        # XLA would otherwise work out all that follows from constant ones, slowly, while it compiles.
        programme.x, programme.limits = pinned((programme.x, programme.limits))
        problem = RowProblem.of(programme, bool(self.sparse))
        return Task(problem, Sides.of(problem), tol, max_steps)

    def _open(self, task: Task) -> PathRun:
        programme, tol = task.problem.programme, task.tol
        objective, run = programme.objective, first_run(task, programme.x, jnp.int32(0))
        value, grad = programme.value_and_grad(run.path.x)
        data = jnp.sum(grad) + jnp.sum(task.problem.K.times(run.path.x)) + value
        status = first_of(
            (~(objective.is_valid() & all_valid(self) & (tol is None or tol >= 0)), Status.INVALID_INPUT),
            (~jnp.isfinite(data) | jnp.isnan(jnp.stack(programme.limits)).any(), Status.NON_FINITE),
            otherwise=Status.RUNNING,
        )
        return run._replace(status=status.astype(np.int32))

    def _iterates(self, task: Task, now: Iterates, run: PathRun) -> Iterates:
        programme, ended = task.problem.programme, run.status != Status.RUNNING
        v, y = tree.where(ended, run.answer[:2], (run.path.x, task.sides.multipliers(run.path)))
        at, number = (
            programme.objective.evaluate_at(programme.restore(programme.absolute(v))),
            programme.objective.number,
        )
        mu, alpha = number(run.path.gap / task.sides.number), number(run.path.step)
        return now._replace(x=at.point, y=at, u=programme.multipliers(v, y)[1], mu=mu, alpha=alpha).keeping(
            run=run
        )

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        return now.keeping(run=self._open(self._task(*lax.stop_gradient((objective, now.x.x)))), start=now.x)

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        """One step along the path, and the finish if that ends a round. A run that has ended stays as it
        is."""
        objective, now, tol = lax.stop_gradient((objective, now, self.tol))
        running = now.own["run"].status == Status.RUNNING

        def advanced() -> Iterates:
            task = self._task(objective, now.own["start"].x, tol)
            run = take_step(task, now.own["run"])
            return self._iterates(
                task, now, once_if(running & (run.steps >= run.due), lambda: end_round(task, run), run)
            )

        return once_if(running, advanced, now)

    def review(
        self, objective: Objective, first: Iterates, last: Iterates, seen: Observation
    ) -> tuple[Iterates, Observation]:
        run = last.own["run"]
        residual = jnp.where(run.status != Status.RUNNING, run.answer.errors.residual, run.path.gap)
        return last, Observation.before_any_step(objective, 0 * last.L)._replace(
            residual=objective.number(residual)
        )

    def status(self, now: Iterates) -> Scalar:
        return now.own["run"].status

    def value(self, objective: Objective, now: Iterates) -> Array:
        """Outside the constraints F is infinite, and a lower value there is no progress."""
        limits = (programme := Programme(objective, now.x.x)).limits
        s = programme.image(programme.x)
        inside = jnp.all(limits.violation(s) <= objective.eps**0.5 * jnp.max(jnp.abs(s), initial=0))
        value = programme.value(programme.x) + jnp.sum(limits.penalty(s))
        return objective.number(jnp.where(inside | (self.status(now) == Status.CONVERGED), value, np.inf))

    def evaluations(self, objective: Objective, old: Iterates, new: Iterates) -> tuple[Scalar, Scalar]:
        """A gradient for each factorisation. A Hessian counts as a product for each variable."""
        before, n = old.own["run"].steps, tree.size(new.x.x)
        count = new.own["run"].steps - before
        count = count + n * (before == 0) if objective.f.quadratic else count * (1 + n)
        return count, count

    def keeps(self, old: Iterates, fresh: Iterates) -> Scalar:
        return True

    def result_of_steps(self, request: Request, state: State, start: Tree) -> Result:
        """Where a trace has ended."""
        run = state.iterates.own["run"]
        task = self._task(request.objective, start, request.tol, run.steps)
        run = once_if(run.status == Status.RUNNING, lambda: end_round(task, run), run)
        return self.result(task, state, run)._replace(steps=state.steps)

    def result(self, task: Task, state: State, run: PathRun) -> Result:
        """After a failure, a feasible start is returned unless the last point is feasible and lower."""
        answer, errors, converged = run.answer, run.answer.errors, run.status == Status.CONVERGED
        better = (
            converged | (run.ceiling == np.inf) | ((errors.violation == 0) & (errors.value <= run.ceiling))
        )
        x, value, violation = tree.where(
            better, (answer.x, errors.value, errors.violation), (run.start, run.ceiling, 0)
        )
        run = run._replace(answer=answer._replace(x=x))
        now, number = self._iterates(task, state.iterates, run), task.problem.programme.objective.number
        state = state.replace(
            iterates=now, steps=run.steps, status=run.status, residual=number(errors.residual)
        )
        exact = _linearised(task, run.path, converged)
        exact = exact._replace(x=x, y=answer.y, piece=jnp.where(answer.on_face, answer.piece, exact.piece))
        exact = tree.where(answer.on_face, _on_face(task, exact), exact)
        smoothed = None
        if self.smoothing is not None:
            kappa = jnp.asarray(self.smoothing, x.dtype)
            smoothed = tree.where(
                kappa > 0, _linearised(task, *central_point(task, x, kappa, converged & (kappa > 0))), exact
            )
        absolute = task.problem.programme.absolute
        exact, smoothed = (
            exact._replace(x=absolute(exact.x)),
            smoothed and smoothed._replace(x=absolute(smoothed.x)),
        )
        outcome = Outcome(now.y, number(value), number(errors.residual), run.status, converged, number(0))
        return Result(
            state, run.steps, outcome, None, FaceRows(number(violation), exact, smoothed, bool(self.sparse))
        )


class InteriorSolver:
    """Its iteration is a round."""

    def __init__(self, request: Request, start: Start, frame: Frame) -> None:
        self.request, self.start, self.frame = request, start, frame
        self.method = cast(InteriorPoint, request.method)
        self.x = varying(start.point(frame), varying_axes((request, start)))
        task = self.method._task(request.objective, self.x, request.tol, request.max_steps)
        self.task = task._replace(deadline=request.deadline)

    def init(self) -> PathRun:
        run, start = self.method._open(self.task), self.start.x
        old = start.iterates.own.get("run") if isinstance(start, State) else None
        if checks.layout(old) == checks.layout(run):
            return _resumed(self.task, run, tree.cast_like(old, run))
        return run

    def step(self, run: PathRun) -> PathRun:
        if self.request.horizon == 0:
            return run._replace(status=jnp.full_like(run.status, Status.MAX_STEPS))
        return one_round(self.task, run)

    def summary(self, run: PathRun) -> Summary:
        return Summary(run.steps, run.answer.errors.residual, run.status)

    def conclude(self, run: PathRun) -> Result:
        state = blank_state(Method(), self.request.objective, self.x, self.frame)
        return self.method.result(
            self.task, state.replace(iterates=state.iterates.keeping(start=state.iterates.x)), run
        )


def _resumed(task: Task, run: PathRun, old: PathRun) -> PathRun:
    """A run that was cut short goes on along its path. After one that converged, its face is tried first."""
    on_path = (old.status == Status.MAX_STEPS) & ~old.ignores_f & (old.steps > 0)
    path = old.path._replace(
        x=old.path.x + (old.origin - run.origin),
        primal=jnp.where(task.sides.on, old.path.primal, 1),
        dual=jnp.where(task.sides.on, old.path.dual, 1),
        y=jnp.where(task.sides.equal, old.path.y, 0),
    )
    # The pairs of a soft side must still add up to its weight.
    total = jnp.sum(path.dual, axis=0)
    soft = task.sides.on[-1] & (task.sides.weight < np.inf)
    path = tree.where(
        on_path, path._replace(dual=path.dual * jnp.where(soft, task.sides.weight / total, 1)[None]), run.path
    )
    warm = old.answer.on_face
    answer = run.answer._replace(y=old.answer.y, piece=old.answer.piece, on_face=warm)
    path = path._replace(gap=task.sides.gap(path))
    return run._replace(path=path, answer=answer, gap=path.gap, due=jnp.where(warm, 0, run.due))


def _linearised(task: Task, now: Interior, found: Array) -> Linearised:
    sides, problem = task.sides, task.problem
    compliances, soft = sides.compliances(now), sides.on[-1] & (sides.weight < np.inf)
    shares = jnp.where(soft, now.primal[-1] / now.dual[-1] / compliances, 0)
    compliances = jnp.where(sides.equal[None] & ((sides.sign > 0) == (now.y > 0)[None]), 0, compliances)
    piece = jnp.zeros(len(now.y), np.int32)
    return Linearised(
        now.x, sides.multipliers(now), piece, compliances, shares, problem.sizes, problem.energy, found
    )


def _on_face(task: Task, point: Linearised) -> Linearised:
    """A held row is rigid, on the side that its multiplier shows. Any other follows its weight alone."""
    limits, s, sign = task.problem.limits, task.problem.K.times(point.x), task.sides.sign
    held = jnp.abs(point.piece) == 1
    side = jnp.where(limits.lower == limits.upper, point.y > 0, point.piece > 0)
    beyond = jnp.where(
        task.sides.weight == 0, jnp.stack([s < limits.lower, s > limits.upper]), point.piece[None] == 2 * sign
    )
    compliances = jnp.where(
        held[None] & (side[None] == (sign > 0)), 0, jnp.full_like(point.compliances, np.inf)
    )
    return point._replace(compliances=compliances, shares=beyond.astype(s.dtype))


def interior_point(smoothing: Scalar = 0.0, *, sparse: bool | None = None) -> Method:
    r"""A primal-dual interior-point method, for a smooth f with piecewise-linear terms.

    $$\min_x f(x) + \sum_i a_i \max(l_i - (Kx)_i, 0) + b_i \max((Kx)_i - u_i, 0)$$

    Source: Mehrotra (1992).

    An infinite weight is a constraint. The default chooses this method where g has no exact prox and Newton's
    system can be factorised. It ends with a solve on the active rows, so zeros and bounds are exact.

    >>> import jax.numpy as jnp, rwapg_jax as rw
    >>> cost = jnp.array([2.0, 1.0, 3.0])
    >>> solution = rw.minimize(lambda x: cost @ x, jnp.zeros(3), rw.prox.simplex(), method=interior_point())
    >>> solution.x.round(6).tolist()
    [0.0, 1.0, 0.0]

    Args:
        smoothing: x is still the solution, but its derivative is that of the point at which each slack times
            its multiplier is this much. So a linear programme has a gradient that is not 0.
        sparse: whether to factorise on the host, as a sparse matrix. By default the one of
            less estimated work is taken. `False` keeps all work on the device, as `jax.export` needs.
    """
    kappa = checks.scalar(smoothing, "smoothing")
    if sparse not in (None, True, False):
        raise TypeError(f"sparse must be True, False or None; got {sparse!r}")
    return checks.checked(InteriorPoint(None if is_concrete(kappa) and kappa == 0 else kappa, sparse))
