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
from .._jax.compiling import full_precision
from .._jax.progress import new_bar
from .._jax.tree import Tree
from .._model.accuracy import meets
from .._model.frame import Frame
from .._solvers.request import Request, Start
from ..methods._base import Method
from ..methods._history import Measures, Recorder
from ..methods._start import fresh_state, metric_cost, step_once
from ..methods._state import State
from ..problem import Problem
from ..solve import MAX_HISTORY_BYTES, check_history, minimize, prepare, solve
from ..status import Status
from ._comparison import Comparison, Runs
from ._optimisers import as_compared

_COLUMNS = 4  # F, mu, evaluations and gradients
_BUDGETS_PER_DOUBLING = 6  # at which `minimize` is run. They cost about nine whole runs.


class _Result(NamedTuple):
    runs: Runs
    costs: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]


def _step_batch(request: Request, starts: Tree, frame: Frame, recorder: Recorder, steps: int) -> Tree:
    """The rows and measures, with the steps that each start took and whether it reached the tolerance."""
    method, objective = request.method, request.objective

    def row(state: State, spent: Array) -> Tree:
        mu = state.mu if method.has_mu else jnp.full_like(state.mu, np.nan)
        numbers = jnp.stack([method.value(objective, state), mu, *objective.number(spent)])
        return numbers, recorder.measured(state.replace(frame=frame))

    def is_small(state: State) -> Array:
        now = state.gauges
        small = meets(
            objective, request.tol, now.residual, now.L, now.norm_y, now.gradient_norm, state.at.value
        )
        return (small & (not method.ends)) | (state.status == Status.CONVERGED)

    def advance(old: State, spent: Array) -> tuple[State, Array]:
        new = step_once(method, objective, old)
        return new, spent + jnp.stack(method.evaluations(objective, old, new)) + metric_cost(
            method, objective, old
        )

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, states, spent, rows, taken, reached = carry
        running = ~reached & (states.status == Status.RUNNING)
        states, spent = jax.vmap(advance)(states, spent)
        reached |= running & is_small(states)
        place, ends = k // recorder.every + 1, running & (reached | (states.status != Status.RUNNING))

        def written() -> Tree:
            new = jax.vmap(row)(states, spent)
            if recorder.every > 1:  # A run that ended earlier in this stretch keeps its row.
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

    def begin(x: Tree) -> tuple[State, Array]:
        state = fresh_state(method, objective, frame.adopt(x, Frame()), Frame())
        return state, jnp.ones(2, np.int32) + metric_cost(method, objective, state, first=True)

    states, spent = jax.vmap(begin)(starts)
    rows = jax.tree.map(
        lambda v: jnp.zeros((recorder.rows(steps) + 1, *v.shape), v.dtype).at[0].set(v),
        jax.vmap(row)(states, spent),
    )
    return lax.while_loop(unfinished, step, (0, states, spent, rows, 0 * spent[:, 0], spent[:, 0] < 0))[3:]


def _solve_batch(request: Request, starts: Tree, frame: Frame, recorder: Recorder, steps: int) -> Tree:
    """`minimize`, within `request.max_steps`."""

    def one(x: Tree) -> Tree:
        solution = solve(request, Start(frame.adopt(x, Frame())), frame)
        return (
            solution.value,
            recorder.measures and recorder.measures(solution.x),
            solution.steps,
            solution.converged,
        )

    return jax.vmap(one)(starts)


def _timed(run: Callable[[], Tree]) -> tuple[Tree, float]:
    start = time.perf_counter()
    return jax.tree.map(np.asarray, run()), time.perf_counter() - start


def _collect_steps(programs: list[Callable[[Request], Tree]], request: Request, every: int) -> _Result:
    """The first program has no measures, so that they cost no method any time."""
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


_JITTED = {function: jax.jit(function, static_argnums=4) for function in (_step_batch, _solve_batch)}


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
) -> Any:
    """Run each method as one jitted `vmap` over the starts, until ||G_L(y_k)|| < tol or `steps` run out.

    Args:
        problem: a `Problem`; or a dict of them, with `starts` and `optimum` as dicts of the same keys.
        starts: x0 with a leading batch axis on every leaf.
        methods: by name, any of our methods, an optax optimiser, or `rw.minimize` for the default as that
            runs it.
        optimum: F*, if known. By default it is the least value that any run saw.
        progress: whether to show a bar, or the bar's label.
        max_bytes: the most memory that the histories may take.
        measures: functions of x to record, by name.
        every: record only after so many steps, and at the end.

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
        }
        optima = optimum if isinstance(optimum, Mapping) else dict.fromkeys(problem, optimum)
        return {
            key: compare(
                each, starts[key], methods, optimum=optima.get(key), progress=progress and str(key), **options
            )
            for key, each in problem.items()
        }
    starts, steps = checks.variable(starts, "starts"), checks.count(steps, "steps", 1)
    lanes = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lanes) != 1 or lanes == {()}:
        raise ValueError(f"starts needs one leading batch axis on every leaf; got {checks.shapes(starts)}")
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(f'methods must be a dict such as {{"FISTA": rw.fista()}}; got {methods!r}')
    if not problem.g.has_value:
        raise ValueError("compare plots f + g, but problem's g has no value")
    one, tol = jax.tree.map(lambda leaf: leaf[0], starts), checks.scalar(tol, "tol")
    recorder = Recorder.of(measures, every, one, Frame())
    recorders = [recorder.replace(measures=None), *[recorder] * (measures is not None)]

    whole = {name: method is minimize for name, method in methods.items()}
    chosen: dict[str, Method | None] = {
        name: None if whole[name] else as_compared(m) for name, m in methods.items()
    }
    prepared = {
        name: prepare(problem, one, method, tol, steps, whole[name]) for name, method in chosen.items()
    }
    width = sum(
        _COLUMNS * request.objective.dtype.itemsize + recorder.row_bytes
        for request, _, _ in prepared.values()
    )
    check_history(width * (recorder.rows(steps) + 1) * lanes.pop()[0], max_bytes, f"steps={steps:,}")

    label, results = progress if isinstance(progress, str) else "compare", {}
    with new_bar(bool(progress), total=2 * len(methods), desc=label, unit="task", leave=False) as bar:
        with ThreadPoolExecutor() as pool:  # One method compiles while the next is traced.
            jobs = {
                name: [
                    pool.submit(
                        _JITTED[_solve_batch if whole[name] else _step_batch]
                        .lower(request, starts, frame, r, steps)
                        .compile
                    )
                    for r in recorders
                ]
                for name, (request, _, frame) in prepared.items()
            }
            compiled = {name: ([job.result() for job in its], bar.update())[0] for name, its in jobs.items()}
        for name, (request, _, frame) in prepared.items():
            programs: list[Any] = [
                lambda request, p=p, r=r, frame=frame: p(request, starts, frame, r)
                for p, r in zip(compiled[name], recorders, strict=True)
            ]
            results[name] = (_collect_solves if whole[name] else _collect_steps)(
                programs, request, recorder.every
            )
            bar.update()
    parts: list[dict[str, Any]] = [{name: result[k] for name, result in results.items()} for k in range(3)]
    runs, costs, measured = parts
    if optimum is None:
        optimum = min(
            np.min(run.value, where=np.isfinite(run.value), initial=np.inf) for run in runs.values()
        )
    return Comparison(runs, float(optimum), costs, measured, recorder.every)
