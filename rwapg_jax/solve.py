"""`minimize` and `trace`."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ._jax import checks
from ._jax.compiling import call_compiled, is_eager
from ._jax.sharding import on_any_mesh
from ._jax.staging import has_effects
from ._jax.struct import is_concrete
from ._jax.tree import Scalar, Tree, where
from ._model.frame import Frame
from ._model.objective import Objective
from ._run.drive import record, run_to_end
from ._run.ending import returns_best
from ._run.run import Loop, Run, Start
from .methods._adaptive import adaptive_rwapg
from .methods._base import Method, set_up
from .methods._state import Info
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
    loop, start, frame = prepare(Problem(f, g, args, has_aux=has_aux), x0, method, tol, max_steps)
    return finish(solve(loop.replace(shows=bool(progress)), Start(start), frame), loop.objective, frame)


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
    loop, start, frame = prepare(Problem(f, g, args, has_aux=has_aux), x0, method, tol, steps)
    check_history(steps * 6 * loop.objective.dtype.itemsize, max_bytes, f"steps={steps:,}")
    loop = loop.replace(shows=bool(progress), steers=False)
    solution, history = call_compiled(_unrolled, loop, start, frame, steps=steps)
    expected = (Status.MAX_STEPS, Status.STALLED) if tol is not None and is_concrete(tol) and tol == 0 else ()
    return finish(solution, loop.objective, frame, expected), history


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
) -> tuple[Loop, Tree, Frame]:
    """Check the arguments, and stage everything into a pytree of arrays."""
    if tol is not None:
        tol = checks.scalar(tol, "tol")
        checks.enforce(checks.nonnegative("tol", tol))
    if is_concrete(max_steps):
        limit = checks.scalar(max_steps, "max_steps")
        checks.enforce(iter([checks.Rule("max_steps", "a whole number from 0", _is_count, (limit,))]))
        max_steps = np.int32(min(float(limit), 2**31 - 1))
    method = as_method(method)
    checks.enforce(checks.positive("L", getattr(method, "L", None)))
    bound, objective, start, frame = set_up(method, problem, x0, tol, max_steps)
    return Loop(bound, objective, tol, max_steps), start, frame


def _is_count(value: Any) -> Any:
    return (value >= 0) & (value < np.inf) and value % 1 == 0


def finish(
    solution: Solution, objective: Objective, frame: Frame, expected: tuple[Status, ...] = ()
) -> Solution:
    """Warn of a failure that can be seen from here, and give x its keys and function leaves back."""
    if is_concrete(solution.status):
        for code in np.unique(np.asarray(solution.status)):
            if (
                code == Status.NON_FINITE
                and solution.status.ndim == 0
                and jax.config.values["jax_debug_nans"]
            ):
                objective.evaluate(solution.state.point)  # Taken op by op, this raises where the NaN arises.
            if code != Status.CONVERGED and code not in expected:
                warnings.warn(f"Not converged. {Status(code).message}", ConvergenceWarning, stacklevel=4)
    return solution.replace(x=Frame(frame.held).to_user(solution.x))


def _solution(run: Run, x: Tree, value: Tree, aux: Tree, state_aux: Tree) -> Solution:
    outcome = run.outcome
    return Solution(
        x, value, outcome.status, run.steps, outcome.residual, run.state.replace(aux=state_aux), aux
    )


def _exits(objective: Objective, frame: Frame, x: Tree, last: Tree) -> tuple[Tree, Tree, Tree]:
    """x in the user's variables, and f's second output there and at the state's own point."""
    return frame.uncentred(x), objective.f.aux(x), lax.stop_gradient(objective.f.aux(last))


def _run_without_derivative(loop: Loop, start: Start, frame: Frame) -> Run:
    """Under `grad` alone the numbers are at hand, so only the stages that the run reaches need compiling."""
    given = loop, start, frame
    fixed = lax.stop_gradient(given)
    if is_concrete(given) or not is_concrete(fixed) or has_effects(fixed):
        return call_compiled(run_to_end, *fixed)
    with jax.core.eval_context():
        return run_to_end(*fixed)


def solve(loop: Loop, start: Start, frame: Frame) -> Solution:
    """Run to the end. Under a transformation, the result has implicit derivatives."""
    objective = loop.objective
    if is_eager():
        run = run_to_end(loop, start, frame)
        x, value = run.outcome.at.point.x, run.outcome.value
    else:
        from ._derivatives.implicit import Witness, solution_point, solution_value

        run = _run_without_derivative(loop, start, frame)
        state = run.state
        witness = Witness(run.outcome.accurate, state.L, state.metric, state.dual)
        unknowns = solution_point(objective, objective.unknowns(run.outcome.at.point.x, state.dual), witness)
        x, value = objective.primal(unknowns), solution_value(objective, unknowns, witness, run.outcome.value)
    if frame.means is None and not objective.f.has_aux:
        return _solution(run, x, value, None, None)
    x, aux, state_aux = call_compiled(
        _exits, objective, frame, x, run.state.point.x, brief=frame.means is not None
    )
    return _solution(run, x, value, aux, state_aux)


def _unrolled(loop: Loop, start: Tree, frame: Frame, steps: int) -> tuple[Solution, Info]:
    objective, (run, history) = loop.objective, record(loop, start, frame, steps)
    # The inspections ran outside the derivative, so x takes its derivative from the point that they chose.
    source = loop.method.candidate(run.state)
    if run.best is not None:
        source = where(returns_best(run.outcome.status), run.best, source)
    x = _with_derivative_of(run.outcome.at.point.x, source)
    value = _with_derivative_of(run.outcome.value, objective.value(objective.point(x)))
    x, aux, state_aux = _exits(objective, frame, x, run.state.point.x)
    return _solution(run, x, value, aux, state_aux), history


@jax.custom_jvp
def _with_derivative_of(value: Tree, source: Tree) -> Tree:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))
