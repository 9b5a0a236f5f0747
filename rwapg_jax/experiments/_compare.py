"""Run several methods from a batch of starts, under the paper's stopping rule."""

import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._jax import checks
from .._jax.precision import full_precision
from .._jax.progress import new_bar
from .._jax.tree import Tree
from .._minimize import MAX_HISTORY_BYTES, check_history, minimize
from ..methods._scan import Measures
from ..problem import Problem
from ..status import ConvergenceWarning
from ._comparison import Comparison
from ._jobs import COLUMNS, Batch, Job, Solves, Steps


def _axes(problem: Problem, problem_axis: Any) -> list[int | None]:
    """For each leaf of the problem, the axis that runs over the starts, or `None`."""
    parts = {"f": problem.f, "g": problem.g, "args": problem.args}
    if problem_axis is None or isinstance(problem_axis, int):
        problem_axis = dict.fromkeys(parts, problem_axis)
    if not (isinstance(problem_axis, Mapping) and problem_axis.keys() <= parts.keys()):
        raise ValueError(
            f"problem_axis must be None, 0, or a dict of in_axes for {list(parts)}; got {problem_axis!r}"
        )
    axes: list[int | None] = []
    for name, part in parts.items():
        given = problem_axis.get(name)
        given = tuple(given) if name == "args" and isinstance(given, list) else given
        wanted, structure = jax.tree.flatten(given, is_leaf=lambda node: node is None)
        try:
            subtrees = structure.flatten_up_to(part)  # type: ignore[attr-defined]
        except ValueError as error:
            raise ValueError(f"problem_axis[{name!r}] does not fit the problem's {name}: {error}") from None
        for axis, subtree in zip(wanted, subtrees, strict=True):
            axes += [axis if np.ndim(leaf) else None for leaf in jax.tree.leaves(subtree)]
    return axes


def _batch(problem: Problem, starts: Tree, problem_axis: Any) -> Batch:
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(sizes) != 1 or sizes == {()}:
        raise ValueError(f"starts needs one leading batch axis on every leaf; got {checks.shapes(starts)}")
    (count,), pairs = sizes.pop(), zip(jax.tree.leaves(problem), _axes(problem, problem_axis), strict=True)
    own = {k: jax.numpy.moveaxis(leaf, axis, 0) for k, (leaf, axis) in enumerate(pairs) if axis is not None}
    if problem_axis is not None and (not own or any(len(leaf) != count for leaf in own.values())):
        raise ValueError(
            f"problem_axis must split arrays with an axis of {count}, one for each start; got "
            f"{[leaf.shape for leaf in own.values()]}. To share some arrays, give a dict such as "
            'problem_axis={"args": (None, 0)}.'
        )
    return Batch(problem, own, starts)


def _least_values(values: list[np.ndarray], by_start: bool) -> Any:
    over = 1 if by_start else None
    return np.min([np.min(v, over, where=np.isfinite(v), initial=np.inf) for v in values], 0)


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
    problem_axis: Any = None,
) -> Any:
    """Run each method as one jitted `vmap` over the starts, until ||G_L(y_k)|| < tol or `steps` run out.

    Args:
        problem: a `Problem`; or a dict of them, with `starts` and `optimum` as dicts of the same keys.
        starts: x0 with a leading batch axis on every leaf.
        methods: by name, any of our methods, an optax optimiser, or the function `rw.minimize`, which stands
            for the default method with its Newton steps.
        optimum: F*, if known; with `problem_axis`, one for each problem. By default `minimize` finds it,
            unless a run sees a lower value.
        progress: whether to show a bar, or the bar's label.
        max_bytes: the most memory that the histories may take.
        measures: functions of x, or of x and the method's state, to record by name.
        every: record once for this many steps, and at the end.
        problem_axis: gives each start a problem of its own, as `in_axes` does in `vmap`. With 0, every array
            of the problem that has an axis is split. A dict gives `in_axes` for any of `"f"`, `"g"` and
            `"args"`, and the others are shared.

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
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(f'methods must be a dict such as {{"FISTA": rw.fista()}}; got {methods!r}')
    if not problem.g.has_value:
        raise ValueError("compare plots f + g, but problem's g has no value")
    batch, jobs = _batch(problem, starts, problem_axis), dict[str, Job]()
    for name, method in methods.items():
        try:
            kind = Solves if method is minimize else Steps
            jobs[name] = kind(batch, method, checks.scalar(tol, "tol"), steps, measures, every)
        except AttributeError as error:
            raise AttributeError(f"for the method {name!r}, {error}") from error
    width = sum(
        COLUMNS * job.request.objective.dtype.itemsize + job.recorder.row_bytes for job in jobs.values()
    )
    check_history(width * (-(-steps // every) + 1) * batch.size, max_bytes, f"steps={steps:,}")
    label, results = progress if isinstance(progress, str) else "compare", {}
    with new_bar(bool(progress), total=2 * len(methods), desc=label, unit="task", leave=False) as bar:
        with ThreadPoolExecutor() as pool:  # One method compiles while the next is traced.
            pending = {name: [pool.submit(p.compile) for p in job.lowered()] for name, job in jobs.items()}
            needs_minimum = optimum is None or any(job.has_bound for job in jobs.values())
            minimiser, least = batch.minimum() if needs_minimum else (None, np.zeros(0))
            compiled = {name: ([p.result() for p in its], bar.update())[0] for name, its in pending.items()}
        for name, job in jobs.items():
            results[name] = job.run(compiled[name])
            if failure := results[name].failure:
                warnings.warn(f"A run of {name!r} failed. {failure}", ConvergenceWarning, stacklevel=3)
            bar.update()
    if optimum is None:
        optimum = _least_values([least[:, None], *(r.runs.value for r in results.values())], bool(batch.own))
    optimum = float(optimum) if np.ndim(optimum) == 0 else np.asarray(optimum, float)
    return Comparison(
        {name: result.runs for name, result in results.items()},
        optimum,
        {name: result.costs for name, result in results.items()},
        {name: result.measures for name, result in results.items()},
        every,
        {name: job.bounds(results[name], minimiser, optimum) for name, job in jobs.items() if job.has_bound},
    )
