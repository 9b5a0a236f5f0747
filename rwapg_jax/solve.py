"""`minimize` and `trace`."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from ._jax import checks, interrupts, tree
from ._jax.compiling import call_compiled, is_eager
from ._jax.layout import join, split
from ._jax.precision import full_precision
from ._jax.sharding import on_any_mesh
from ._jax.staging import has_effects
from ._jax.struct import is_concrete
from ._jax.tree import Scalar, Tree
from ._model.frame import Frame
from ._model.objective import Objective
from ._model.written import written_multipliers
from ._solvers.choice import choose, run, run_recorded, runs_one_by_one, solver_name
from ._solvers.interior.method import FaceRows, InteriorPoint
from ._solvers.multipliers.lagrangian import Distance
from ._solvers.request import Request, Result, Start
from .losses._linear import LinearLoss
from .methods._adaptive import AdaptiveRwapg, adaptive_rwapg
from .methods._base import Method, set_up
from .methods._history import Measures, Recorder
from .methods._start import begin
from .methods._state import Info
from .problem import Problem
from .prox._base import Penalty, spread
from .solution import NON_FINITE_CONSTRAINT, Solution, describe
from .status import ConvergenceWarning, Status

__all__ = ["minimize", "trace"]

MAX_STEPS = 100_000
MAX_HISTORY_BYTES = 2**30


class Unconverged(NamedTuple):
    """The derivative of a run that did not converge."""

    rule: str = "nan"
    step: float | None = None  # in the fixed-point equation, for "implicit"; by default the solver's


_NAN = Unconverged()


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
        tol: a bound on the norm of the gradient mapping. `None` suits the problem's scale and dtype.
        max_steps: the most steps that this call may take.
        has_aux: whether f returns `(value, aux)`.
        progress: whether to show a bar.
        unconverged: the derivative of a run that did not converge. It is `"nan"`, `"zero"`, or `"implicit"`
            for that of the optimality conditions at the point reached, whose error is not checked.

    Returns:
        A `Solution`. Its `x`, `value` and `aux` have implicit derivatives.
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
        return deliver(solution, request.objective, frame, depth=1)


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

    A finished run holds its last row. Derivatives are those of the steps taken, unrolled. With `tol=0`
    it takes steps until rounding stalls it, and does not warn of either ending.

    Args:
        max_bytes: the largest history allowed, for each member of a batch.
        measures: functions of x, or of x and the state, by name, whose results the history holds in
            `measures`.
        every: keep a row only after so many steps, and after the last.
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
        solution = _with_derivatives(request, frame, result)
    else:
        solution, history = call_compiled(_unrolled, request, start, frame, recorder, steps=steps)
    expected = (Status.MAX_STEPS, Status.STALLED) if tol is not None and is_concrete(tol) and tol == 0 else ()
    return deliver(solution, request.objective, frame, expected), history


def check_history(size: int, max_bytes: int, cause: str) -> None:
    if size > max_bytes:
        raise ValueError(
            f"{cause} needs a history of {size / 2**30:,.2f} GiB ({size:,} bytes), over the limit "
            f"max_bytes={max_bytes:,}. Take fewer steps, raise every or max_bytes, or use minimize."
        )


def as_method(method: Method | None) -> Method:
    if method is not None and not isinstance(method, Method):
        raise TypeError(f"method must be built by a call, such as rw.fista(); got {method!r}")
    return adaptive_rwapg() if method is None else method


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
    method = as_method(method)
    checks.enforce(checks.positive("L", getattr(method, "L", None)))
    bound, objective, start, frame = set_up(method, problem, x0, tol, max_steps, choose if chooses else None)
    return Request(bound, objective, tol, None).limited_to(max_steps), start, frame


def _is_count(value: Any) -> Any:
    return (value >= 0) & (value < np.inf) and value % 1 == 0


def deliver(
    solution: Solution, objective: Objective, frame: Frame, expected: tuple[Status, ...] = (), depth: int = 0
) -> Solution:
    """Warn of a failure that can be seen from here, and give x its keys and function leaves back."""
    if is_concrete(solution.status):
        codes, f = np.asarray(solution.status), objective.apart().f
        if np.any(codes == Status.NO_MINIMISER) and isinstance(f, LinearLoss):
            solution = solution.replace(cause=f.why_no_minimiser() or solution.cause)
        for code in np.unique(codes):
            if code == Status.NON_FINITE and codes.ndim == 0 and jax.config.values["jax_debug_nans"]:
                objective.evaluate(solution.state.point)  # Taken op by op, this raises where the NaN arises.
            if code != Status.CONVERGED and code not in expected:
                message = describe(
                    code,
                    np.asarray(solution.violation)[codes == code].max(),
                    solution.single,
                    solution.has_terms,
                    solution.cause,
                )
                warnings.warn(f"Not converged. {message}", ConvergenceWarning, stacklevel=5 + depth)
    return solution.replace(x=Frame(frame.held).to_user(solution.x))


def _run_lane_by_lane(request: Request, start: Start, frame: Frame) -> Result:
    return jax.custom_batching.sequential_vmap(run)(request, start, frame)


def _run_without_derivative(request: Request, start: Start, frame: Frame, by_lanes: bool) -> Result:
    """Under `grad` alone the numbers are at hand, so the run need not be traced."""
    given = request, start, frame
    fixed = lax.stop_gradient(given)
    if is_concrete(given) or not is_concrete(fixed) or has_effects(fixed):
        by_lanes = (by_lanes or runs_one_by_one(request, start)) and not has_effects(fixed)
        return call_compiled(_run_lane_by_lane if by_lanes else run, *fixed)
    with jax.core.eval_context():
        return run(*fixed)


def _unknowns(objective: Objective, result: Result) -> Tree:
    """x; and with terms, the pair of x and the multipliers of g and of those."""
    at, u = result.outcome.at, result.state.dual
    if objective.terms is None:
        return at.point.x
    return at.point.x, (tree.scale(-1, tree.add(at.grad, 1, objective.terms.adjoint(u, at.point.x))), u)


def _exits(objective: Objective, frame: Frame, unknowns: Tree, grad: Tree, last: Tree) -> tuple[Tree, ...]:
    """x in the user's variables; the multipliers; and f's second output at x and at the state's own point.
    `grad` is f's gradient at x. It is taken again only where a derivative needs that."""
    if objective.exact:
        x, u = unknowns, None
        subgradient = tree.scale(-1, _with_derivative_of(grad, objective.evaluate_at(x).grad))
    else:
        x, (subgradient, u) = unknowns
    multipliers = written_multipliers(
        objective.apart(), split(frame.layout, x), split(frame.layout, subgradient), u
    )
    return frame.plain(x), multipliers, objective.f.aux(x), lax.stop_gradient(objective.f.aux(last))


def _cause(objective: Objective) -> str:
    return "" if objective.terms is None or objective.terms.linear else NON_FINITE_CONSTRAINT


def _solution(request: Request, frame: Frame, result: Result, unknowns: Tree, value: Scalar) -> Solution:
    objective, outcome, state = request.objective, result.outcome, result.state
    x, multipliers, aux, state_aux = call_compiled(
        _exits, objective, frame, unknowns, outcome.at.grad, state.point.x, brief=True
    )
    violation = checks.zeros((), objective.dtype) if result.rows is None else result.rows.violation
    return Solution(
        x, value, outcome.status, result.steps, outcome.residual, state.replace(aux=state_aux), aux,
        multipliers, violation, objective.precision == np.float32, not objective.exact, _cause(objective),
        solver_name(request),
    )  # fmt: skip


def solve(
    request: Request, start: Start, frame: Frame, by_lanes: bool = False, unconverged: Unconverged = _NAN
) -> Solution:
    """Run to the end. Under a transformation, the result has implicit derivatives. Under `vmap` the lanes run
    together, or `by_lanes` one after another."""
    result = (
        run(request, start, frame) if is_eager() else _run_without_derivative(request, start, frame, by_lanes)
    )
    return _with_derivatives(request, frame, result, unconverged)


def _with_derivatives(
    request: Request, frame: Frame, result: Result, unconverged: Unconverged = _NAN
) -> Solution:
    objective = request.objective
    outcome, state, by_rows = result.outcome, result.state, isinstance(result.rows, FaceRows)
    unknowns = outcome.at.point.x
    if not objective.exact and (is_eager() or not by_rows):
        unknowns = call_compiled(_unknowns, *lax.stop_gradient((objective, result)), brief=True)
    if is_eager():
        return _solution(request, frame, result, unknowns, outcome.value)
    from ._derivatives import implicit, rows  # A first answer need not wait.

    x = outcome.at.point.x
    # A batch over a NumPy array of float64 is not converted until it is used, and a custom rule refuses it.
    objective = jax.tree.map(lambda v: v if is_concrete(v) else v.copy(), objective)
    cut_short = ~outcome.accurate & (outcome.status <= Status.STALLED) & (unconverged.rule == "implicit")
    findings = implicit.Findings(
        outcome.accurate | cut_short, state.L, state.metric, result.curvatures, result.rows, x, cut_short,
        unconverged.step,
    )  # fmt: skip
    unknowns = implicit.solution_point(objective, rows.unknowns(findings) if by_rows else unknowns, findings)
    value = implicit.solution_value(objective, unknowns, findings, outcome.value)
    if by_rows:
        unknowns = call_compiled(rows.solution_from, objective, unknowns, findings)
        unknowns = unknowns[0] if objective.exact else unknowns
    solution = _solution(request, frame, result, unknowns, value)
    if unconverged.rule != "zero":
        return solution
    outputs = {name: getattr(solution, name) for name in ("x", "value", "aux", "multipliers")}
    return solution.replace(**tree.where(outcome.accurate, outputs, lax.stop_gradient(outputs)))


def _solve_prox(objective: Objective, v: Tree, step: Tree, dual: Tree) -> Solution:
    objective = objective.replace(
        f=Distance(v, spread(step, tree.filled(v, 1), "step")), shares=(), on_coefficients=False
    )
    method = choose(AdaptiveRwapg(), objective, v)
    return solve(Request(method, objective, None, np.int32(MAX_STEPS)), Start(v, dual=dual), Frame())


def prox_with_terms(objective: Objective, v: Tree, step: Tree, dual: Tree) -> tuple[Tree, Tree]:
    """The prox of all that is not smooth in the objective, and its multipliers. It is NaN if there is
    none."""
    layout, steps = objective.terms.layout, spread(step, tree.filled(v, 1), "step")  # type: ignore[union-attr]
    solution = _solve_prox(objective.apart(), split(layout, v), split(layout, steps), dual)
    spoiled = tree.scale(np.nan, lax.stop_gradient(solution.x))
    return join(
        layout, tree.where(solution.status <= Status.STALLED, solution.x, spoiled)
    ), solution.state.dual


def prox_of_sum(g: Penalty, x: Tree, step: Scalar) -> Tree:
    """`g.prox`, for a g with no exact one. An empty set raises, and a solve that falls short warns. Where
    they are traced, both give NaN."""
    solution = _solve_prox(Objective.of(Distance(None, None), g, x), x, step, None)
    if not is_concrete(solution.status):
        return tree.where(solution.converged, solution.x, tree.scale(np.nan, lax.stop_gradient(solution.x)))
    if solution.status == Status.INFEASIBLE:
        raise ValueError(Status.INFEASIBLE.message)
    if not solution.converged:
        warnings.warn(f"g.prox is not accurate. {solution.message}", ConvergenceWarning, stacklevel=4)
    return solution.x


def _unrolled(
    request: Request, start: Tree, frame: Frame, recorder: Recorder, steps: int
) -> tuple[Solution, Info]:
    objective = request.objective
    result, source, history = run_recorded(request, Start(start), frame, recorder, steps)
    # The point was judged outside the derivative, and takes its own from the steps.
    x = _with_derivative_of(result.outcome.at.point.x, source)
    value = _with_derivative_of(result.outcome.value, objective.value(objective.point(x)))
    unknowns = x if objective.exact else (x, lax.stop_gradient(_unknowns(objective, result)[1]))
    return _solution(request, frame, result, unknowns, value).replace(solver="proximal_gradient"), history


@jax.custom_jvp
def _with_derivative_of(value: Tree, source: Tree) -> Tree:
    return value


_with_derivative_of.defjvp(lambda primals, tangents: (_with_derivative_of(*primals), tangents[1]))
