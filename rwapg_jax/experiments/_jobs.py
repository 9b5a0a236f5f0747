"""One method's part of a comparison: its own steps, or whole runs of `minimize`."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.tree import Tree
from .._minimize import prepare
from .._model.frame import Frame
from .._solvers.request import Request, Start
from .._solving import MAX_STEPS, solve
from ..methods._scan import Recorder, Watch, scan_steps
from ..methods._start import fresh_state
from ..methods._state import State
from ..problem import Problem
from ..solution import Solution
from ..status import Status
from ._comparison import Runs
from ._optimisers import as_compared

COLUMNS = 4  # F, mu, evaluations and gradients
_STEPS_AT_ONCE = 250  # After so many the host looks whether every start has finished.
_BUDGETS_PER_DOUBLING = 6  # at which `minimize` is run. They cost about nine whole runs.

Bound = tuple[Request, Frame]  # With a problem for each start, every array here has an axis over the starts.


def _solved(bound: Bound, x: Tree) -> Solution:
    request, frame = bound
    return solve(request, Start(frame.adopt(x, Frame())), frame)


def _first_state(bound: Bound, x: Tree) -> State:
    request, frame = bound
    return fresh_state(request.method, request.objective, frame.adopt(x, Frame()), frame)


def _solve_batch(bound: Bound, starts: Tree, recorder: Recorder, budget: Any, axis: int | None) -> Tree:
    def one(bound: Bound, x: Tree) -> Tree:
        solution = _solved((bound[0].replace(max_steps=budget), bound[1]), x)
        return solution.replace(state=None), recorder.measured(solution.state, solution.x)

    return jax.vmap(one, (axis, 0))(bound, starts)


def _row(request: Request, recorder: Recorder, watch: Watch) -> Tree:
    mu = watch.state.mu if request.method.has_mu else jnp.full_like(watch.value, np.nan)
    return jnp.stack([watch.value, mu, *request.objective.number(watch.spent)]), recorder.measured(
        watch.state
    )


def _begin_batch(bound: Bound, starts: Tree, recorder: Recorder, axis: int | None) -> Tree:
    def one(bound: Bound, x: Tree) -> Tree:
        method, objective, state = bound[0].method, bound[0].objective, _first_state(bound, x)
        watch = Watch.of(method, objective, state)
        watch = watch._replace(
            best=None, spent=watch.spent + method.first_products(objective, state.iterates.x.x)
        )
        return watch, _row(bound[0], recorder, watch)

    return jax.vmap(one, (axis, 0))(bound, starts)


def _step_batch(bound: Bound, watches: Watch, recorder: Recorder, steps: int, axis: int | None) -> Tree:
    def one(bound: Bound, watch: Watch) -> Tree:
        request = bound[0]

        def step(watch: Watch) -> Watch:
            return watch.advanced(request.method, request.objective, request.tol, request.max_steps)

        return scan_steps(step, lambda watch: _row(request, recorder, watch), watch, steps, recorder.every)

    return jax.vmap(one, (axis, 0))(bound, watches)


_SOLVE, _BEGIN = jax.jit(_solve_batch, static_argnums=4), jax.jit(_begin_batch, static_argnums=3)
_STEP = jax.jit(_step_batch, static_argnums=(3, 4))


class Batch(NamedTuple):
    """The starts and their problems."""

    problem: Problem
    own: dict[int, Any]  # the leaves of the problem that have an axis over the starts, by their places
    starts: Tree

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.starts)[0])

    @property
    def axis(self) -> int | None:
        return 0 if self.own else None

    @property
    def first(self) -> Tree:
        return jax.tree.map(lambda v: v[0], self.starts)

    def bind(self, method: Any, tol: Any, steps: int) -> tuple[Bound, Bound]:
        """For the first start, and for all. With no method it is as `minimize` binds it."""
        leaves, structure = jax.tree.flatten(self.problem)

        def prepared(own: dict[int, Any]) -> Bound:
            member = jax.tree.unflatten(structure, [own.get(k, leaf) for k, leaf in enumerate(leaves)])
            return prepare(member if own else self.problem, self.first, method, tol, steps, method is None)[
                ::2
            ]

        first = prepared({k: leaf[0] for k, leaf in self.own.items()})
        return first, jax.vmap(prepared)(self.own) if self.own else first

    def minimum(self) -> tuple[Tree, np.ndarray]:
        """For each start, a minimiser and F there. They are NaN where `minimize` has found none."""
        starts = self.starts if self.own else jax.tree.map(lambda v: v[:1], self.starts)
        bound, most = self.bind(None, None, MAX_STEPS)[1], np.int32(MAX_STEPS)
        found, _ = jax.tree.map(np.asarray, _SOLVE(bound, starts, Recorder(None, 1), most, self.axis))
        known = (found.status == Status.CONVERGED) | (
            (found.status == Status.STALLED) & (found.violation == 0)
        )
        return jax.tree.map(
            lambda v: np.broadcast_to(np.where(known, v.T, np.nan).T, (self.size, *v.shape[1:])),
            (found.x, found.value),
        )


class Result(NamedTuple):
    runs: Runs
    costs: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    L: Any = None  # each start's last
    failure: str = ""  # why the first start that failed did so


def _timed(run: Callable[[], Tree]) -> tuple[Tree, float]:
    start = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - start


class Job:
    """Its first program has no measures, so that they cost no method any time."""

    has_bound = False

    def __init__(self, batch: Batch, method: Any, tol: Any, steps: int, measures: Any, every: int) -> None:
        first, self.bound = batch.bind(self._as_method(method), tol, steps)
        self.batch, self.request, self.steps = batch, first[0], steps
        self.recorder = Recorder.of(
            measures, every, batch.first, Frame(), lambda: self._state(first, batch.first)
        )
        self.recorders = [Recorder(None, self.recorder.every), *[self.recorder] * (measures is not None)]

    def _as_method(self, method: Any) -> Any:
        raise NotImplementedError

    def _state(self, bound: Bound, x: Tree) -> State:
        raise NotImplementedError

    def lowered(self) -> list[Any]:
        raise NotImplementedError

    def run(self, programs: list[Any]) -> Result:
        raise NotImplementedError

    def bounds(self, result: Result, minimiser: Tree, optimum: Any) -> np.ndarray:
        """The method's proved bound on F - F*, for each start and entry."""
        value, steps, most = result.runs.value, result.runs.steps, max(int(result.runs.steps.max()), 1)
        gap = value[:, 0] - optimum
        later = jax.vmap(lambda *given: self.request.method.bound(most, *given))(
            result.L, gap, self.batch.starts, minimiser
        )
        places = np.minimum(self.recorder.every * np.arange(value.shape[1])[None], steps[:, None])
        return np.take_along_axis(np.c_[gap, later], places, axis=1)


class Steps(Job):
    """A method's own steps."""

    def _as_method(self, method: Any) -> Any:
        return as_compared(method)

    def _state(self, bound: Bound, x: Tree) -> State:
        return _first_state(bound, x)

    @property
    def has_bound(self) -> bool:  # type: ignore[override]
        x, one = self.batch.first, jnp.ones((), self.request.objective.dtype)
        return jax.eval_shape(lambda L: self.request.method.bound(1, L, L, x, x), one) is not None

    @property
    def _at_once(self) -> int:
        every = self.recorder.every
        return every * -(-min(self.steps, _STEPS_AT_ONCE) // every)

    def lowered(self) -> list[Any]:
        bound, starts, axis = self.bound, self.batch.starts, self.batch.axis
        first = _BEGIN.lower(bound, starts, self.recorder, axis)
        return [
            first,
            *(_STEP.lower(bound, first.out_info[0], r, self._at_once, axis) for r in self.recorders),
        ]

    def _rows(self, program: Any, recorder: Recorder, watch: Watch) -> tuple[Watch, list[Tree]]:
        rows: list[Tree] = []
        while len(rows) * self._at_once < self.steps and np.any(np.asarray(watch.status) == Status.RUNNING):
            watch, more = program(self.bound, watch, recorder)
            rows.append(more)
        return watch, rows

    def run(self, programs: list[Any]) -> Result:
        first, row = programs[0](self.bound, self.batch.starts, self.recorder)
        (end, rows), seconds = _timed(lambda: self._rows(programs[1], self.recorders[0], first))
        steps, every = np.asarray(end.taken), self.recorder.every
        # The steps after the last end are not needed.
        seconds *= steps.max() / max(len(rows) * self._at_once, 1)
        entries = -(-steps.max() // every) + 1

        def joined(first: Any, *later: Any) -> np.ndarray:
            return np.concatenate([np.asarray(first)[:, None], *later], axis=1)[:, :entries]

        value, mu, evaluations, gradients = np.moveaxis(joined(row[0], *(part[0] for part in rows)), -1, 0)
        times = (
            np.minimum(every * np.arange(entries)[None], steps[:, None])
            * seconds
            / max(steps.max(), 1)
            / len(steps)
        )
        costs = {"evaluations": evaluations.astype(int), "gradients": gradients.astype(int), "seconds": times}
        measured = self._rows(programs[2], self.recorder, first)[1] if len(programs) > 2 else None
        measures = {} if measured is None else jax.tree.map(joined, row[1], *(part[1] for part in measured))
        runs = Runs(value, mu, steps, np.asarray(end.status) == Status.CONVERGED, float(seconds))
        return Result(runs, costs, measures, end.state.L, self._failure(end.state))

    def _failure(self, states: State) -> str:
        for start in np.flatnonzero(np.asarray(states.status) > Status.STALLED)[:1]:
            state = jax.tree.map(lambda v, start=start: v[start], states)
            status = Status(int(state.status))
            return (status == Status.INVALID_INPUT and self.request.method.explain(state)) or status.message
        return ""


class Solves(Job):
    """A whole solve has no steps to watch, so it is run again within rising budgets."""

    def _as_method(self, method: Any) -> Any:
        return None

    def _state(self, bound: Bound, x: Tree) -> State:
        return _solved(bound, x).state

    def lowered(self) -> list[Any]:
        return [
            _SOLVE.lower(self.bound, self.batch.starts, r, np.int32(0), self.batch.axis)
            for r in self.recorders
        ]

    def run(self, programs: list[Any]) -> Result:
        def within(budget: int, k: int = 0) -> Tree:
            solution, measures = programs[k](
                self.bound, self.batch.starts, self.recorders[k], np.int32(budget)
            )
            return solution.value, measures, solution.steps, solution.converged

        (*_, steps, reached), seconds = jax.tree.map(np.asarray, _timed(lambda: within(self.steps)))
        most, every = max(int(steps.max()), 1), self.recorder.every
        count = 1 + _BUDGETS_PER_DOUBLING * most.bit_length()
        budgets = np.unique(np.r_[0, np.geomspace(1, most, count).round()]).astype(int)
        limits = [*budgets[:-1], self.steps]
        results, times = zip(*(_timed(lambda n=n: within(n)) for n in limits), strict=True)  # type: ignore[misc]
        results = results if len(programs) == 1 else tuple(within(n, 1) for n in limits)
        marks = np.minimum(every * np.arange(-(-most // every) + 1), most)
        # A start's whole run stands from the step at which it ended.
        places = np.where(
            marks[None] >= steps[:, None], len(budgets) - 1, np.searchsorted(budgets, marks, "right") - 1
        )
        value, measures, taken, _ = jax.tree.map(
            lambda *rows: np.stack(rows)[places, np.arange(len(steps))[:, None]], *results
        )
        taken, least = (
            np.maximum.accumulate(taken, axis=1),
            np.minimum.accumulate(times[::-1])[::-1] / len(steps),
        )
        costs = {
            "evaluations": taken + 1,
            "gradients": taken + 1,
            "seconds": np.interp(taken, budgets, least),
        }
        return Result(
            Runs(value, np.full_like(value, np.nan), steps, reached, float(seconds)), costs, measures or {}
        )
