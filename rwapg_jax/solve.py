"""`minimize` and `trace`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._derivatives.implicit import solution_point, solution_value
from ._jax import checks
from ._jax import progress as _progress
from ._jax.sharding import on_any_mesh
from ._jax.staging import call_compiled
from ._jax.struct import is_concrete, unwrap
from ._jax.tree import Scalar, Tree, where
from ._run.loop import PROGRESS_EVERY, Loop, Run
from ._run.working_set.tiers import presolve
from .methods._adaptive import adaptive_rwapg
from .methods._base import Info, Method, begin
from .problem import Problem
from .solution import Solution
from .status import ConvergenceWarning, Status

__all__ = ["minimize", "trace"]

MAX_STEPS = 100_000
MAX_HISTORY_BYTES = 2**30


@on_any_mesh
def minimize(
    f: Callable[..., Any],
    x0: Tree,
    g: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    tol: Scalar = None,
    max_steps: int = MAX_STEPS,
    has_aux: bool = False,
    progress: bool = False,
) -> Solution:
    """Minimise `f(x, *args) + g(x)`. It compiles itself, and composes with `jit`, `vmap` and `grad`.

    >>> import jax.numpy as jnp, rwapg_jax as rw
    >>> solution = rw.minimize(lambda x: jnp.sum((x - 3) ** 2) / 2, jnp.zeros(2), rw.prox.l1(1.0))
    >>> bool(solution.converged), solution.x.round(4).tolist()
    (True, [2.0, 2.0])

    Args:
        f: a smooth JAX function of any pytree, or a loss from `rw.losses`.
        x0: the start; or `solution.state`, to resume a run or warm-start a nearby problem.
        g: a penalty or set from `rw.prox`, or any object with `g(x)` and `g.prox(x, step)`.
        args: further arguments of f.
        method: by default `adaptive_rwapg()`.
        tol: a bound on the norm of the gradient mapping. `None` suits the problem's scale and dtype.
        max_steps: the most steps that this call may take.
        has_aux: whether f returns `(value, aux)`.
        progress: whether to show a bar.

    Returns:
        A `Solution`. Its `x`, `value` and `aux` have implicit derivatives, which are NaN if the run failed.
        Outside `jit`, a run that does not converge also raises a `ConvergenceWarning`.
    """
    loop, start = prepare(Problem(f, g, args, has_aux=has_aux), x0, method, tol, max_steps)
    return finish(call_compiled(solve, loop, start, progress=bool(progress)))


@on_any_mesh
def trace(
    f: Callable[..., Any],
    x0: Tree,
    g: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    tol: Scalar = None,
    steps: int = 1000,
    has_aux: bool = False,
    progress: bool = False,
    max_bytes: int = MAX_HISTORY_BYTES,
) -> tuple[Solution, Info]:
    """Like `minimize`, but under `lax.scan`: it also returns a history with one row for each of `steps`.

    A finished run holds its last row. Derivatives are those of the steps taken, unrolled. With `tol=0`
    it takes steps until rounding stalls it, and does not warn of either ending.

    Args:
        max_bytes: the largest history allowed, for each lane of a `vmap`.
    """
    steps = checks.count(steps, "steps")
    loop, start = prepare(Problem(f, g, args, has_aux=has_aux), x0, method, tol, steps)
    check_history(steps * 6 * loop.objective.dtype.itemsize, max_bytes, f"steps={steps:,}")
    solution, history = call_compiled(_record, loop, start, steps=steps, progress=bool(progress))
    expected = (Status.MAX_STEPS, Status.STALLED) if tol is not None and is_concrete(tol) and tol == 0 else ()
    return finish(solution, expected), history


def check_history(size: int, max_bytes: int, cause: str) -> None:
    if size > max_bytes:
        raise ValueError(
            f"{cause} needs a history of {size / 2**30:,.2f} GiB ({size:,} bytes), over the limit "
            f"max_bytes={max_bytes:,}. Take fewer steps, raise max_bytes, or use minimize, which keeps none."
        )


def as_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be built by a call, such as rw.fista(); got {method!r}")
    return adaptive_rwapg() if method is None else method


def prepare(
    problem: Problem, x0: Tree, method: Method | None, tol: Scalar, max_steps: Any
) -> tuple[Loop, Tree]:
    """Check the arguments, and stage everything into a pytree of arrays."""
    if tol is not None:
        tol = checks.scalar(tol, "tol")
        checks.enforce(checks.nonnegative("tol", tol))
    if is_concrete(max_steps):
        limit = checks.scalar(max_steps, "max_steps")
        checks.enforce(iter([checks.Rule("max_steps", "a whole number from 0", _is_count, (limit,))]))
        max_steps = np.int32(min(float(limit), 2**31 - 1))
    method, objective, start = as_method(method)._setup(problem, x0)
    return Loop(method, objective, tol, max_steps), start


def _is_count(value: Any) -> Any:
    return (value >= 0) & (value < np.inf) and value % 1 == 0


def finish(solution: Solution, expected: tuple[Status, ...] = ()) -> Solution:
    """Warn of a failure that can be seen from here, and give x its function leaves back."""
    if is_concrete(solution.status):
        for code in np.unique(np.asarray(solution.status)):
            if code != Status.CONVERGED and code not in expected:
                warnings.warn(f"Not converged. {Status(code).message}", ConvergenceWarning, stacklevel=4)
    return solution.replace(x=unwrap(solution.x))


def solve(loop: Loop, start: Tree, progress: bool = False) -> Solution:
    objective = loop.objective
    fixed, start = lax.stop_gradient((loop, start))

    def show(run: Run) -> None:
        _progress.show(run.steps, fixed.max_steps, run.outcome.residual, run.running)

    run = fixed.solve(*presolve(fixed, start, progress), show if progress else None)
    outcome, step = run.outcome, 1 / run.state.L
    x = solution_point(objective, outcome.x, step, outcome.accurate)
    value = solution_value(objective, x, step, outcome.accurate, outcome.value)
    return Solution(x, value, outcome.status, run.steps, outcome.residual, run.state, objective.f._aux(x))


def _record(loop: Loop, start: Tree, steps: int, progress: bool) -> tuple[Solution, Info]:
    def tick(run: Run, k: Scalar) -> tuple[Run, Info]:
        run, row = loop.tick(run)
        if progress:
            report = (k + 1, jnp.int32(steps), row.residual, k + 1 < steps)
            lax.cond((k % PROGRESS_EVERY == 0) | (k + 1 == steps), _progress.show, lambda *_: None, *report)
        return run, row

    objective = loop.objective
    run = loop.check_if_due(loop.open(begin(loop.method, objective, start)))
    run, history = lax.scan(tick, run, jnp.arange(steps, dtype=jnp.int32))

    # The checks ran outside the derivative, so x takes its derivative from the point that they chose.
    outcome, source = run.outcome, loop.method._candidate(run.state)
    if run.best is not None:
        source = where((outcome.status > 0) & (outcome.status != Status.STALLED), run.best, source)
    x = _with_derivative_of(outcome.x, source)
    value = _with_derivative_of(outcome.value, objective.value(objective.point(x)))
    solution = Solution(x, value, outcome.status, run.steps, outcome.residual, run.state, objective.f._aux(x))
    return solution, history


@jax.custom_jvp
def _with_derivative_of(value: Tree, source: Tree) -> Tree:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))
