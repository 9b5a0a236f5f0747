"""Run several methods from a batch of starts, under the paper's stopping rule."""

import csv
import dataclasses
import functools
import itertools
import os
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks
from .._jax.progress import new_bar
from .._jax.tree import Tree
from .._model.accuracy import meets
from .._model.frame import Frame
from .._run.run import Request
from ..methods._base import Method
from ..methods._start import fresh_state, step_once
from ..methods._state import State
from ..problem import Problem
from ..solve import MAX_HISTORY_BYTES, check_history, prepare
from ..status import Status


class Runs(NamedTuple):
    """One method's runs, a row for each start. A finished run holds its last entry."""

    value: np.ndarray  # F(x_0), F(x_1), ...
    mu: np.ndarray  # NaN for a method that has none
    steps: np.ndarray
    reached: np.ndarray  # whether ||G_L(y_k)|| fell below tol
    seconds: float  # for the whole batch, compilation apart


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The runs of each method by name, and the F* that gaps are measured from."""

    runs: dict[str, Runs]
    optimum: float

    def log_gaps(self, name: str) -> np.ndarray:
        """log2((F(x_k) - F*) / (F(x_0) - F*)) for each start and step, floored at rounding level."""
        value = self.runs[name].value
        limits = np.finfo(value.dtype)
        gap = np.maximum(value - self.optimum, max(limits.eps * abs(self.optimum), limits.tiny))
        # An infeasible start has no finite gap, so the first finite one is the unit.
        unit = np.take_along_axis(gap, np.isfinite(gap).argmax(axis=1)[:, None], axis=1)
        return np.log2(gap) - np.log2(unit)

    def ribbon(self, name: str) -> np.ndarray:
        """The minimum, median and maximum of `log_gaps` over the starts."""
        gaps = np.sort(self.log_gaps(name).T, axis=1).T
        return np.stack([gaps[0], (gaps[(len(gaps) - 1) // 2] + gaps[len(gaps) // 2]) / 2, gaps[-1]])

    def to_csv(self, file: str | os.PathLike[str]) -> None:
        """Write each method's ribbon, and the gap and mu of its first run, with a row for each step."""
        columns: dict[str, np.ndarray] = {}
        for name, runs in self.runs.items():
            series = [*self.ribbon(name), self.log_gaps(name)[0], runs.mu[0]]
            labels = ["min", "median", "max", "first run", "first run mu"]
            columns |= {f"{name} {label}": values for label, values in zip(labels, series, strict=True)}
        texts = [["" if v != v else f"{v:.6g}" for v in values.tolist()] for values in columns.values()]
        with open(file, "w", newline="", encoding="utf-8") as stream:
            writer = csv.writer(stream)
            writer.writerow(["step", *columns])
            writer.writerows(
                [k, *cells] for k, cells in enumerate(itertools.zip_longest(*texts, fillvalue=""))
            )

    def summary(self) -> list[dict[str, Any]]:
        """A row for each method: its steps, how many starts reached the tolerance, and its time."""
        return [
            {
                "method": name,
                "median steps": int(np.median(runs.steps)),
                "most steps": int(runs.steps.max()),
                "reached tol": f"{runs.reached.sum()}/{len(runs.reached)}",
                "seconds": round(runs.seconds, 3),
                "last mu": None if np.isnan(runs.mu).all() else float(f"{np.median(runs.mu[:, -1]):.5g}"),
            }
            for name, runs in self.runs.items()
        ]


def _run_batch(request: Request, starts: Tree, frame: Frame, steps: int) -> tuple[Array, Array, Array]:
    method, objective = request.method, request.objective

    def row(state: State) -> Array:
        return jnp.stack(
            [method.value(objective, state), state.mu if method.has_mu else jnp.full_like(state.mu, np.nan)]
        )

    def is_small(state: State) -> Array:
        now = state.gauges
        return meets(
            objective, request.tol, now.residual, now.L, now.norm_y, now.gradient_norm, state.at.value
        )

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, states, rows, taken, reached = carry
        running = ~reached & (states.status == Status.RUNNING)
        states = jax.vmap(lambda state: step_once(method, objective, state))(states)
        rows = rows.at[k + 1].set(jax.vmap(row)(states))
        return k + 1, states, rows, taken + running, reached | (running & is_small(states))

    def unfinished(carry: tuple[Any, ...]) -> Array:
        k, states, _, _, reached = carry
        return (k < steps) & jnp.any(~reached & (states.status == Status.RUNNING))

    states = jax.vmap(lambda x: fresh_state(method, objective, frame.adopt(x, Frame()), Frame()))(starts)
    first = jax.vmap(row)(states)
    rows = jnp.zeros((steps + 1, *first.shape), first.dtype).at[0].set(first)
    start = (0, states, rows, jnp.zeros(len(first), jnp.int32), jnp.zeros(len(first), bool))
    return lax.while_loop(unfinished, step, start)[2:]


_jitted = jax.jit(_run_batch, static_argnums=3)


def _collect(run: Callable[[], tuple[Array, Array, Array]]) -> Runs:
    start = time.perf_counter()
    rows, steps, reached = map(np.asarray, run())
    seconds = time.perf_counter() - start
    held = np.minimum(np.arange(steps.max() + 1)[None, :], steps[:, None])
    value, mu = np.moveaxis(rows[held, np.arange(len(steps))[:, None]], -1, 0)
    return Runs(value, mu, steps, reached, seconds)


def compare(
    problem: Problem,
    starts: Tree,
    methods: Mapping[str, Method],
    *,
    tol: float = 1e-6,
    steps: int = 10_000,
    optimum: float | None = None,
    progress: bool | str = False,
    max_bytes: int = MAX_HISTORY_BYTES,
) -> Comparison:
    """Run each method as one jitted `vmap` over the starts, until ||G_L(y_k)|| < tol or `steps` run out.

    Args:
        starts: x0 with a leading batch axis on every leaf.
        methods: the methods by name.
        optimum: F*, if known. By default it is the least value that any run saw.
        progress: whether to show a bar, or the bar's label.
        max_bytes: the most memory that the histories may take.
    """
    starts, steps = checks.variable(starts, "starts"), checks.count(steps, "steps", 1)
    lanes = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(lanes) != 1 or lanes == {()}:
        raise ValueError(f"starts needs one leading batch axis on every leaf; got {checks.shapes(starts)}")
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError(f'methods must be a dict such as {{"FISTA": rw.fista()}}; got {methods!r}')
    if not problem.g.has_value:
        raise ValueError("compare plots f + g, but problem's g has no value")
    one, tol = jax.tree.map(lambda leaf: leaf[0], starts), checks.scalar(tol, "tol")
    loops, _, frames = zip(
        *(prepare(problem, one, method, tol, steps, chooses=False) for method in methods.values()),
        strict=True,
    )
    size = sum(
        2 * (steps + 1) * lanes.copy().pop()[0] * request.objective.dtype.itemsize for request in loops
    )
    check_history(size, max_bytes, f"steps={steps:,}")

    label = progress if isinstance(progress, str) else "compare"
    with new_bar(bool(progress), total=2 * len(loops), desc=label, unit="task", leave=False) as bar:
        with ThreadPoolExecutor() as pool:  # One method compiles while the next is traced.
            jobs = [
                pool.submit(_jitted.lower(request, starts, frame, steps).compile)
                for request, frame in zip(loops, frames, strict=True)
            ]
            programs = [(job.result(), bar.update())[0] for job in jobs]
        runs = {}
        for name, request, frame, program in zip(methods, loops, frames, programs, strict=True):
            runs[name] = _collect(functools.partial(program, request, starts, frame))
            bar.update()
    if optimum is None:
        optimum = min(
            np.min(run.value, where=np.isfinite(run.value), initial=np.inf) for run in runs.values()
        )
    return Comparison(runs, float(optimum))
