"""Run several methods from a batch of starts, under the paper's stopping rule."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.precision import full_precision
from .._jax.progress import new_bar
from .._jax.tree import Tree
from .._model.accuracy import meets
from .._model.frame import Frame
from .._model.objective import Objective
from .._solvers.request import Request, Start
from .._solving import solve
from ..methods._algorithm import Algorithm
from ..methods._history import Measures, Recorder
from ..methods._start import fresh_state, metric_cost, step_once
from ..methods._state import State
from ..problem import Problem
from ..solve import MAX_HISTORY_BYTES, check_history, minimize, prepare
from ..status import Status
from ._comparison import Comparison, Runs
from ._optimisers import as_compared

_COLUMNS = 4  # F, mu, evaluations and gradients
_BUDGETS_PER_DOUBLING = 6  # at which `minimize` is run. They cost about nine whole runs.


class _Result(NamedTuple):
    runs: Runs
    costs: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]


class _Bound(NamedTuple):
    """A method and a problem. With `problem_axis`, every array here has an axis over the starts."""

    method: Algorithm
    objective: Objective
    frame: Frame


def _step_batch(
    request: Request, bound: _Bound, starts: Tree, recorder: Recorder, steps: int, axis: int | None
) -> Tree:
    """The rows and measures, with the steps that each start took and whether it reached the tolerance."""

    def batched(function: Callable[..., Tree]) -> Callable[..., Tree]:
        return lambda *given: jax.vmap(function, (axis, *[0] * len(given)))(bound, *given)

    @batched
    def rows_of(bound: _Bound, state: State, spent: Array) -> Tree:
        method, objective, frame = bound
        mu = state.mu if method.has_mu else jnp.full_like(state.mu, np.nan)
        numbers = jnp.stack([method.value(objective, state), mu, *objective.number(spent)])
        return numbers, recorder.measured(state.replace(frame=frame))

    def is_small(state: State) -> Array:
        now = state.gauges
        small = meets(
            request.objective, request.tol, now.residual, now.L, now.norm_y, now.gradient_norm, state.at.value
        )
        return (small & (not request.method.ends)) | (state.status == Status.CONVERGED)

    @batched
    def advance(bound: _Bound, old: State, spent: Array) -> tuple[State, Array]:
        method, objective, _ = bound
        new = step_once(method, objective, old)
        return new, spent + jnp.stack(method.evaluations(objective, old, new)) + metric_cost(
            method, objective, old
        )

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, states, spent, rows, taken, reached = carry
        running = ~reached & (states.status == Status.RUNNING)
        states, spent = advance(states, spent)
        reached |= running & is_small(states)
        place, ends = k // recorder.every + 1, running & (reached | (states.status != Status.RUNNING))

        def written() -> Tree:
            new = rows_of(states, spent)
            if recorder.every > 1:  # A run that ended earlier in this block keeps its row.
                new = jax.vmap(tree.where)(running, new, jax.tree.map(lambda old: old[place], rows))
            return jax.tree.map(lambda old, new: old.at[place].set(new), rows, new)

        due = ((k + 1) % recorder.every == 0) | (k + 1 == steps) | jnp.any(ends)
        return (
            k + 1,
            states,
            spent,
            written() if recorder.every == 1 else lax.cond(due, written, lambda: rows),
            taken + running,
            reached,
        )

    def unfinished(carry: tuple[Any, ...]) -> Array:
        k, states, *_, reached = carry
        return (k < steps) & jnp.any(~reached & (states.status == Status.RUNNING))

    @batched
    def begin(bound: _Bound, x: Tree) -> tuple[State, Array]:
        method, objective, frame = bound
        state = fresh_state(method, objective, frame.adopt(x, Frame()), Frame())
        return state, jnp.ones(2, np.int32) + metric_cost(method, objective, state, first=True)

    states, spent = begin(starts)
    rows = jax.tree.map(
        lambda v: jnp.zeros((recorder.rows(steps) + 1, *v.shape), v.dtype).at[0].set(v),
        rows_of(states, spent),
    )
    return lax.while_loop(unfinished, step, (0, states, spent, rows, 0 * spent[:, 0], spent[:, 0] < 0))[3:]


def _solve_batch(
    request: Request, bound: _Bound, starts: Tree, recorder: Recorder, steps: int, axis: int | None
) -> Tree:
    """`minimize`, within `request.max_steps`."""

    def one(bound: _Bound, x: Tree) -> Tree:
        solution = _solved(request.replace(method=bound.method, objective=bound.objective), x, bound.frame)
        return (
            solution.value,
            recorder.measured(solution.state, solution.x),
            solution.steps,
            solution.converged,
        )

    return jax.vmap(one, (axis, 0))(bound, starts)


def _solved(request: Request, x: Tree, frame: Frame) -> Any:
    return solve(request, Start(frame.adopt(x, Frame())), frame)


class _Job(NamedTuple):
    """One method's part of a comparison."""

    request: Request  # for the first start
    bound: _Bound
    recorders: list[Recorder]  # The first has no measures, so that they cost no method any time.
    is_whole: bool  # whether it is `minimize`


def _job(
    problem: Problem,
    starts: Tree,
    method: Any,
    tol: Any,
    steps: int,
    measures: Any,
    every: int,
    axis: int | None,
) -> _Job:
    leaves, structure = jax.tree.flatten(problem)
    one, count, is_whole = (
        jax.tree.map(lambda v: v[0], starts),
        len(jax.tree.leaves(starts)[0]),
        method is minimize,
    )
    own = {k: v for k, v in enumerate(leaves) if axis == 0 and np.shape(v)[:1] == (count,)}
    if axis is not None and not own:
        raise ValueError(
            f"problem_axis must be None, or 0 if arrays of the problem have a first axis of {count}"
        )
    chosen = None if is_whole else as_compared(method)

    def prepared(own: dict[int, Any]) -> tuple[Request, _Bound]:
        member = (
            jax.tree.unflatten(structure, [own.get(k, v) for k, v in enumerate(leaves)]) if own else problem
        )
        request, _, frame = prepare(member, one, chosen, tol, steps, is_whole)
        return request, _Bound(request.method, request.objective, frame)

    request, first = prepared({k: v[0] for k, v in own.items()})

    def state() -> State:
        if is_whole:
            return _solved(request, one, first.frame).state
        return fresh_state(first.method, first.objective, first.frame.adopt(one, Frame()), first.frame)

    recorder = Recorder.of(measures, every, one, Frame(), state)
    bound = jax.vmap(lambda own: prepared(own)[1])(own) if own else first
    return _Job(
        request, bound, [Recorder(None, recorder.every), *[recorder] * (measures is not None)], is_whole
    )


def _timed(run: Callable[[], Tree]) -> tuple[Tree, float]:
    start = time.perf_counter()
    return jax.tree.map(np.asarray, run()), time.perf_counter() - start


def _collect_steps(programs: list[Callable[[Request], Tree]], request: Request, every: int) -> _Result:
    ((rows, _), steps, reached), seconds = _timed(lambda: programs[0](request))
    places = np.minimum(np.arange(-(-steps.max() // every) + 1)[None, :], -(-steps[:, None] // every))

    def held(rows: Any) -> np.ndarray:
        return np.asarray(rows)[places, np.arange(len(steps))[:, None]]

    value, mu, evaluations, gradients = np.moveaxis(held(rows), -1, 0)
    times = np.minimum(places * every, steps[:, None]) * (seconds / max(steps.max(), 1) / len(steps))
    costs = {"evaluations": evaluations.astype(int), "gradients": gradients.astype(int), "seconds": times}
    measures = jax.tree.map(held, programs[1](request)[0][1]) if len(programs) > 1 else {}
    return _Result(Runs(value, mu, steps, reached, seconds), costs, measures)


def _collect_solves(programs: list[Callable[[Request], Tree]], request: Request, every: int) -> _Result:
    """A whole solve has no steps to watch, so it is run again within rising budgets."""
    (_, _, steps, reached), seconds = _timed(lambda: programs[0](request))
    most = max(int(steps.max()), 1)
    budgets = np.unique(
        np.r_[0, np.geomspace(1, most, 1 + _BUDGETS_PER_DOUBLING * most.bit_length()).round()]
    ).astype(np.int32)
    requests = [*(request.replace(max_steps=budget) for budget in budgets[:-1]), request]
    results, times = zip(*(_timed(lambda r=r: programs[0](r)) for r in requests), strict=True)  # type: ignore[misc]
    results = results if len(programs) == 1 else tuple(map(programs[1], requests))
    marks = np.minimum(every * np.arange(-(-most // every) + 1), most)
    # A start's whole run stands from the step at which it ended.
    places = np.where(
        marks[None] >= steps[:, None], len(budgets) - 1, np.searchsorted(budgets, marks, "right") - 1
    )
    value, measures, taken, _ = jax.tree.map(
        lambda *rows: np.stack(rows)[places, np.arange(len(steps))[:, None]], *results
    )
    taken, least = np.maximum.accumulate(taken, axis=1), np.minimum.accumulate(times[::-1])[::-1] / len(steps)
    costs = {"evaluations": taken + 1, "gradients": taken + 1, "seconds": np.interp(taken, budgets, least)}
    return _Result(Runs(value, np.full_like(value, np.nan), steps, reached, seconds), costs, measures or {})


_JITTED = {function: jax.jit(function, static_argnums=(4, 5)) for function in (_step_batch, _solve_batch)}


@full_precision()
def compare(
    problem: Problem | Mapping[str, Problem],
    starts: Tree,
    methods: Mapping[str, Any],
    *,
    tol: float = 1e-6,
    steps: int = 10_000,
    optimum: Any = None,
    progress: bool | str = False,
    max_bytes: int = MAX_HISTORY_BYTES,
    measures: Measures | None = None,
    every: int = 1,
    problem_axis: int | None = None,
) -> Any:
    """Run each method as one jitted `vmap` over the starts, until ||G_L(y_k)|| < tol or `steps` run out.

    Args:
        problem: a `Problem`; or a dict of them, with `starts` and `optimum` as dicts of the same keys.
        starts: x0 with a leading batch axis on every leaf.
        methods: by name, any of our methods, an optax optimiser, or the function `rw.minimize`, which stands
            for the default method with its Newton steps.
        optimum: F*, if known; with `problem_axis`, one for each problem. By default it is the least value
            that any run saw.
        progress: whether to show a bar, or the bar's label.
        max_bytes: the most memory that the histories may take.
        measures: functions of x, or of x and the method's state, to record by name.
        every: record once for this many steps, and at the end.
        problem_axis: with 0, each start has a problem of its own. Those arrays of `problem` whose first axis
            is as long as the batch are split along it, and the rest are shared.

    Returns:
        A `Comparison`; or for a dict of problems, a dict of them, which `performance_profile` takes.
    """
    if isinstance(problem, Mapping):
        if not (isinstance(starts, Mapping) and starts.keys() == problem.keys()):
            raise ValueError(f"starts must be a dict with a batch for each of the problems {list(problem)}")
        options: Any = {
            "tol": tol,
            "steps": steps,
            "max_bytes": max_bytes // len(problem),
            "measures": measures,
            "every": every,
            "problem_axis": problem_axis,
        }
        optima = optimum if isinstance(optimum, Mapping) else dict.fromkeys(problem, optimum)
        return {
            key: compare(
                each, starts[key], methods, optimum=optima.get(key), progress=progress and str(key), **options
            )
            for key, each in problem.items()
        }
    starts, steps = checks.variable(starts, "starts"), checks.count(steps, "steps", 1)
    batch_sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(batch_sizes) != 1 or batch_sizes == {()}:
        raise ValueError(f"starts needs one leading batch axis on every leaf; got {checks.shapes(starts)}")
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(f'methods must be a dict such as {{"FISTA": rw.fista()}}; got {methods!r}')
    if not problem.g.has_value:
        raise ValueError("compare plots f + g, but problem's g has no value")
    settings = checks.scalar(tol, "tol"), steps, measures, every, problem_axis
    jobs = {name: _job(problem, starts, method, *settings) for name, method in methods.items()}
    width = sum(
        _COLUMNS * job.request.objective.dtype.itemsize + job.recorders[-1].row_bytes for job in jobs.values()
    )
    check_history(width * (-(-steps // every) + 1) * batch_sizes.pop()[0], max_bytes, f"steps={steps:,}")

    def lowered(job: _Job, recorder: Recorder) -> Any:
        function = _JITTED[_solve_batch if job.is_whole else _step_batch]
        return function.lower(job.request, job.bound, starts, recorder, steps, problem_axis)

    label, results = progress if isinstance(progress, str) else "compare", {}
    with new_bar(bool(progress), total=2 * len(methods), desc=label, unit="task", leave=False) as bar:
        with ThreadPoolExecutor() as pool:  # One method compiles while the next is traced.
            pending = {
                name: [pool.submit(lowered(job, r).compile) for r in job.recorders]
                for name, job in jobs.items()
            }
            compiled = {name: ([p.result() for p in its], bar.update())[0] for name, its in pending.items()}
        for name, job in jobs.items():
            programs: list[Any] = [
                lambda request, p=p, r=r, job=job: p(request, job.bound, starts, r)
                for p, r in zip(compiled[name], job.recorders, strict=True)
            ]
            results[name] = (_collect_solves if job.is_whole else _collect_steps)(
                programs, job.request, every
            )
            bar.update()
    parts: list[dict[str, Any]] = [{name: result[k] for name, result in results.items()} for k in range(3)]
    runs, costs, measured = parts
    if optimum is None:
        over = None if problem_axis is None else 1
        optimum = np.min(
            [np.min(r.value, over, where=np.isfinite(r.value), initial=np.inf) for r in runs.values()], 0
        )
    return Comparison(
        runs, float(optimum) if np.ndim(optimum) == 0 else np.asarray(optimum, float), costs, measured, every
    )
