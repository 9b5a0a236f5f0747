"""From a checked request to a `Solution` with its derivatives."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from ._jax import checks, tree
from ._jax.compiling import call_compiled, is_eager
from ._jax.layout import split
from ._jax.loops import in_blocks, with_derivative_of
from ._jax.staging import has_effects
from ._jax.struct import is_concrete
from ._jax.tree import Scalar, Tree
from ._model.frame import Frame
from ._model.objective import Objective
from ._model.written import written_multipliers
from ._solvers.choice import members_at_a_time, run, run_recorded, solver_name
from ._solvers.interior.method import FaceRows
from ._solvers.request import Request, Result, Start
from .methods._scan import Recorder
from .methods._state import Info
from .solution import NON_FINITE_CONSTRAINT, Causes, Solution, describe
from .status import ConvergenceWarning, Status

MAX_STEPS = 100_000


class Unconverged(NamedTuple):
    """The derivative of a run that did not converge."""

    rule: str = "nan"
    step: float | None = None  # in the fixed-point equation, for "implicit"; by default the solver's


_NAN = Unconverged()


def deliver(
    solution: Solution, request: Request, frame: Frame, expected: tuple[Status, ...] = (), depth: int = 0
) -> Solution:
    """Warn of a failure that can be seen from here, and give x its keys and function leaves back."""
    objective = request.objective
    if is_concrete(solution.status):
        codes, f = np.asarray(solution.status), objective.loss
        if np.any(codes == Status.NO_MINIMISER) and f is not None:
            solution = solution._because(Status.NO_MINIMISER, f.why_no_minimiser())
        if codes.ndim == 0 and codes == Status.INVALID_INPUT:
            solution = solution._because(Status.INVALID_INPUT, request.method.explain(solution.state))
        for code in np.unique(codes):
            if code == Status.NON_FINITE and codes.ndim == 0 and jax.config.values["jax_debug_nans"]:
                # Taken op by op, this raises where the NaN arises.
                objective.evaluate(solution.state.iterates.x)
            if code != Status.CONVERGED and code not in expected:
                message = describe(
                    code,
                    np.asarray(solution.violation)[codes == code].max(),
                    solution.single,
                    solution.has_terms,
                    solution.causes,
                )
                warnings.warn(f"Not converged. {message}", ConvergenceWarning, stacklevel=5 + depth)
    return solution.replace(x=Frame(frame.held).to_user(solution.x))


def _run_in_blocks(request: Request, start: Start, frame: Frame, most: int) -> Result:
    return in_blocks(run, most)(request, start, frame)


def _run_without_derivative(request: Request, start: Start, frame: Frame, one_by_one: bool) -> Result:
    """Under `grad` alone the numbers are at hand, so the run need not be traced."""
    given = request, start, frame
    fixed = lax.stop_gradient(given)
    if is_concrete(given) or not is_concrete(fixed) or has_effects(fixed):
        most = 1 if one_by_one else members_at_a_time(request, start)
        if most is None or has_effects(fixed):
            return call_compiled(run, *fixed)
        return call_compiled(_run_in_blocks, *fixed, most=most)
    with jax.core.eval_context():
        return run(*fixed)


def _unknowns(objective: Objective, result: Result) -> Tree:
    """x; and with terms, the pair of x and the multipliers of g and of those."""
    at, u = result.outcome.at, result.state.iterates.u
    if objective.terms is None:
        return at.point.x
    return at.point.x, (tree.scale(-1, tree.add(at.grad, 1, objective.terms.adjoint(u, at.point.x))), u)


def _exits(objective: Objective, frame: Frame, unknowns: Tree, grad: Tree, last: Tree) -> tuple[Tree, ...]:
    """x in the user's variables; the multipliers; and f's second output at x and at the state's own point.
    `grad` is f's gradient at x. It is taken again only where a derivative needs that."""
    if objective.exact:
        x, u = unknowns, None
        subgradient = tree.scale(-1, with_derivative_of(grad, objective.evaluate_at(x).grad))
    else:
        x, (subgradient, u) = unknowns
    multipliers = written_multipliers(
        objective.apart(), split(frame.layout, x), split(frame.layout, subgradient), u
    )
    return frame.plain(x), multipliers, objective.f.aux(x), lax.stop_gradient(objective.f.aux(last))


def _causes(objective: Objective) -> Causes:
    is_linear = objective.terms is None or objective.terms.linear
    return () if is_linear else ((Status.NON_FINITE, NON_FINITE_CONSTRAINT),)


def _solution(request: Request, frame: Frame, result: Result, unknowns: Tree, value: Scalar) -> Solution:
    objective, outcome, state = request.objective, result.outcome, result.state
    x, multipliers, aux, state_aux = call_compiled(
        _exits, objective, frame, unknowns, outcome.at.grad, state.iterates.x.x, unoptimised=True
    )
    violation = checks.zeros((), objective.dtype) if result.rows is None else result.rows.violation
    return Solution(
        x, value, outcome.status, result.steps, outcome.residual, state.replace(aux=state_aux), aux,
        multipliers, violation, objective.precision == np.float32, not objective.exact, _causes(objective),
        solver_name(request),
    )  # fmt: skip


def solve(
    request: Request, start: Start, frame: Frame, one_by_one: bool = False, unconverged: Unconverged = _NAN
) -> Solution:
    """Run to the end. Under a transformation, the result has implicit derivatives. Under `vmap` the members
    run together, or `one_by_one` one after another."""
    result = (
        run(request, start, frame)
        if is_eager()
        else _run_without_derivative(request, start, frame, one_by_one)
    )
    return with_derivatives(request, frame, result, unconverged)


def with_derivatives(
    request: Request, frame: Frame, result: Result, unconverged: Unconverged = _NAN
) -> Solution:
    objective = request.objective
    outcome, state, by_rows = result.outcome, result.state, isinstance(result.rows, FaceRows)
    unknowns = outcome.at.point.x
    if not objective.exact and (is_eager() or not by_rows):
        unknowns = call_compiled(_unknowns, *lax.stop_gradient((objective, result)), unoptimised=True)
    if is_eager():
        return _solution(request, frame, result, unknowns, outcome.value)
    from ._derivatives import implicit, rows  # A first answer need not wait.

    x = outcome.at.point.x
    # A batch over a NumPy array of float64 is not converted until it is used, and a custom rule refuses it.
    objective = jax.tree.map(lambda v: v if is_concrete(v) else v.copy(), objective)
    cut_short = ~outcome.accurate & (outcome.status <= Status.STALLED) & (unconverged.rule == "implicit")
    record = implicit.SolveRecord(
        outcome.accurate | cut_short, state.L, state.iterates.metric, result.curvatures, result.rows, x,
        cut_short, unconverged.step,
    )  # fmt: skip
    unknowns = implicit.solution_point(objective, rows.unknowns(record) if by_rows else unknowns, record)
    value = implicit.solution_value(objective, unknowns, record, outcome.value)
    if by_rows:
        unknowns = call_compiled(rows.solution_from, objective, unknowns, record)
        unknowns = unknowns[0] if objective.exact else unknowns
    solution = _solution(request, frame, result, unknowns, value)
    if unconverged.rule != "zero":
        return solution
    outputs = {name: getattr(solution, name) for name in ("x", "value", "aux", "multipliers")}
    return solution.replace(**tree.where(outcome.accurate, outputs, lax.stop_gradient(outputs)))


def unrolled(
    request: Request, start: Tree, frame: Frame, recorder: Recorder, steps: int
) -> tuple[Solution, Info]:
    objective = request.objective
    result, source, history = run_recorded(request, Start(start), frame, recorder, steps)
    # The point was judged outside the derivative, and takes its own from the steps.
    x = with_derivative_of(result.outcome.at.point.x, source)
    value = with_derivative_of(result.outcome.value, objective.value(objective.point(x)))
    unknowns = x if objective.exact else (x, lax.stop_gradient(_unknowns(objective, result)[1]))
    return _solution(request, frame, result, unknowns, value).replace(solver="proximal_gradient"), history
