"""`minimize` and `trace`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from ._jax import checks, interrupts
from ._jax.compiling import call_compiled
from ._jax.precision import full_precision
from ._jax.sharding import on_any_mesh
from ._jax.struct import is_concrete
from ._jax.tree import Scalar, Tree
from ._model.frame import Frame
from ._solvers.choice import choose, choose_for_trace, run_recorded
from ._solvers.interior.method import InteriorPoint
from ._solvers.request import Request, Start
from ._solving import MAX_STEPS, Unconverged, deliver, solve, unrolled, with_derivatives
from .methods._adaptive import adaptive_rwapg
from .methods._method import Method, as_method
from .methods._scan import Measures, Recorder
from .methods._start import begin, set_up
from .methods._state import Info
from .problem import Problem
from .solution import Solution
from .status import Status

MAX_HISTORY_BYTES = 2**30


@on_any_mesh
@full_precision()
def minimize(
    f: Callable[..., Any] | None,
    x0: Tree,
    g: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    tol: Scalar = None,
    max_steps: int = MAX_STEPS,
    has_aux: bool = False,
    progress: bool = False,
    unconverged: str = "nan",
) -> Solution:
    """Minimise `f(x, *args) + g(x)`. It compiles itself, and composes with `jit`, `vmap` and `grad`.

    It runs until a test of optimality holds, so check `solution.converged`. For a fixed number of steps
    inside a network use `iterate`, and for a history of the run use `trace`.

    >>> import jax.numpy as jnp, rwapg_jax as rw
    >>> solution = rw.minimize(lambda x: jnp.sum((x - 3) ** 2) / 2, jnp.zeros(2), rw.prox.l1(1.0))
    >>> bool(solution.converged), solution.x.round(4).tolist()
    (True, [2.0, 2.0])

    Args:
        f: a smooth JAX function of any pytree, a loss from `rw.losses`, or `None` for no smooth term.
        x0: the start; or `solution.state`, to resume a run or warm-start a nearby problem.
        g: a penalty or set from `rw.prox`, or any object with `g(x)` and `g.prox(x, step)`.
        args: further arguments of f.
        method: by default `adaptive_rwapg()`.
        tol: stop when L ||x - T(x)|| is below this, where T is a proximal gradient step of length 1 / L. With
            `None`, the run goes on until x is about as accurate as its dtype allows, in any units.
        max_steps: the most steps that this call may take. A gradient counts as one, and so does a
            Hessian-vector product, except in the final convergence check.
        has_aux: whether f returns `(value, aux)`.
        progress: whether to show a bar.
        unconverged: the derivative of a run that did not converge. It is `"nan"`, `"zero"`, or `"implicit"`
            for that of the optimality conditions at the point reached, whose error is not checked.

    Returns:
        A `Solution`. The derivatives of its `x`, `value` and `aux` come from the optimality conditions, so
        their cost does not grow with the number of steps.
        Outside `jit`, a run that does not converge also raises a `ConvergenceWarning`.
    """
    if not (isinstance(unconverged, str) and unconverged in ("nan", "zero", "implicit")):
        raise ValueError(f'unconverged must be "nan", "zero" or "implicit"; got {unconverged!r}')
    problem = Problem(f, g, args, has_aux=has_aux)
    return solve_problem(problem, x0, method, tol, max_steps, progress, Unconverged(unconverged))


def solve_problem(
    problem: Problem,
    x0: Tree,
    method: Method | None,
    tol: Scalar,
    max_steps: Any,
    progress: Any,
    unconverged: Unconverged,
) -> Solution:
    request, start, frame = prepare(problem, x0, method, tol, max_steps)
    with interrupts.deadline() as deadline:
        solution = solve(
            request.replace(shows=bool(progress), deadline=deadline),
            Start(start),
            frame,
            unconverged=unconverged,
        )
        return deliver(solution, request, frame, depth=1)


@on_any_mesh
@full_precision()
def trace(
    f: Callable[..., Any] | None,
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
    measures: Measures | None = None,
    every: int = 1,
) -> tuple[Solution, Info]:
    """Like `minimize`, but under `lax.scan`: it also returns a history with one row for each of `steps`.

    If the run ends early, its last row is repeated. Derivatives pass through the steps that were taken. With
    `tol=0` it goes on until the steps run out or rounding stops its progress, and warns of neither.

    Args:
        max_bytes: the largest history allowed, for each member of a batch.
        measures: functions of x, or of x and the state, by name, whose results the history holds in
            `measures`.
        every: keep one row for this many steps. The last step always has a row.

    Returns:
        A `Solution`, and an `Info` whose fields have a leading axis over the rows.
    """
    steps = checks.count(steps, "steps")
    problem = Problem(f, g, args, has_aux=has_aux)
    request, start, frame = prepare(problem, x0, method, tol, steps, chooses=False)
    recorder = Recorder.of(
        measures, every, start, frame, lambda: begin(request.method, request.objective, start, frame)
    )
    check_history(
        recorder.rows(steps) * (6 * request.objective.dtype.itemsize + recorder.row_bytes),
        max_bytes,
        f"steps={steps:,}",
    )
    request = request.replace(shows=bool(progress))
    if isinstance(request.method, InteriorPoint):
        fixed = lax.stop_gradient((request, Start(start), frame, recorder))
        result, _, history = call_compiled(run_recorded, *fixed, steps=steps)
        solution = with_derivatives(request, frame, result)
    else:
        solution, history = call_compiled(unrolled, request, start, frame, recorder, steps=steps)
    expected = (Status.MAX_STEPS, Status.STALLED) if tol is not None and is_concrete(tol) and tol == 0 else ()
    solution = solution._because(
        Status.MAX_STEPS, Status.MAX_STEPS.message.replace("max_steps", "the end of steps")
    )
    return deliver(solution, request, frame, expected), history


def check_history(size: int, max_bytes: int, cause: str) -> None:
    if size > max_bytes:
        raise ValueError(
            f"{cause} needs a history of {size / 2**30:,.2f} GiB ({size:,} bytes), over the limit "
            f"max_bytes={max_bytes:,}. Take fewer steps, raise every or max_bytes, or use minimize."
        )


def prepare(
    problem: Problem, x0: Tree, method: Method | None, tol: Scalar, max_steps: Any, chooses: bool = True
) -> tuple[Request, Tree, Frame]:
    """Check the arguments, and stage everything into a pytree of arrays."""
    if tol is not None:
        tol = checks.scalar(tol, "tol")
        checks.enforce(checks.nonnegative("tol", tol))
    if is_concrete(max_steps):
        limit = checks.scalar(max_steps, "max_steps")
        checks.enforce(iter([checks.Rule("max_steps", "a whole number from 0", _is_count, (limit,))]))
        max_steps = np.int32(min(float(limit), 2**31 - 1))
    method = as_method(method) if method is not None else adaptive_rwapg() if chooses else None
    checks.enforce(checks.positive("L", getattr(method, "L", None)))
    bound, objective, start, frame = set_up(
        method, problem, x0, (tol, max_steps), choose if chooses else choose_for_trace
    )
    return Request(bound, objective, tol, None).limited_to(max_steps), start, frame


def _is_count(value: Any) -> Any:
    return (value >= 0) & (value < np.inf) and value % 1 == 0
