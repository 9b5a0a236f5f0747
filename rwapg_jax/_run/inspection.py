"""Judge the point that would be returned now, from a gradient taken at that very point."""

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.loops import once_if
from .._jax.tree import Scalar, Tree
from .._model.metric import measure_curvatures, renewed_metric
from .._model.probe import blank_probe, from_curvatures, probe, unmeasured
from .._model.smooth import Evaluation
from ..methods._start import first_state, noted_metric
from ..status import Status
from . import certificate
from .certificate import Verdict
from .ending import conclude, returns_best
from .run import Loop, Outcome, Run, defect_at, ruler_for, size_of_F
from .watch import Reason


def _candidate(loop: Loop, run: Run) -> Tree:
    x = tree.where(run.unbuilt, run.state.point.x, loop.method.candidate(run.state))
    if run.best is not None:
        x = tree.where(returns_best(run.watch.reason), run.best, x)
    # A solution at 0 has no scale to be relative to, so 0 itself is tried.
    return tree.where(run.watch.reason == Reason.NEAR_ORIGIN, tree.zeros_like(x), x)


def _wants_newton(loop: Loop, run: Run) -> Scalar:
    due = (run.watch.reason == Reason.NEWTON) | (run.watch.reason == Status.STALLED)
    return loop.jumps and due & (run.steps < loop.max_steps)


def _renews(loop: Loop, run: Run) -> Array:
    """Whether the metric is to be chosen again."""
    stale = loop.steers and loop.method.wants_metric(loop.objective, run.state)
    if stale is False:
        return run.unbuilt
    return run.unbuilt | ((stale | _wants_newton(loop, run)) & (run.watch.reason != Reason.NEAR_ORIGIN))


def _with_curvatures(loop: Loop, run: Run, at: Evaluation) -> Run:
    """Measure them at x if the metric, a Newton step or the default rule needs them."""
    objective = loop.objective
    needed = (
        (loop.steers and loop.method.measures(objective) and _renews(loop, run))
        | _wants_newton(loop, run)
        | (loop.tol is None and run.watch.reason != Reason.PAUSE)
    ) & (run.unmeasured | (not objective.f.quadratic))
    curvatures = once_if(needed, lambda: measure_curvatures(objective, at, run.state.metric), run.curvatures)
    return run._replace(curvatures=curvatures, unmeasured=run.unmeasured & ~needed)


def _with_current_state(loop: Loop, run: Run, at: Evaluation) -> Run:
    """Build the state if there is none yet, or bring its metric in line with the curvatures."""
    method, objective, state, renews = loop.method, loop.objective, run.state, _renews(loop, run)
    metric, changed, seen = state.metric, run.unbuilt, unmeasured(objective, at)
    if method.measures(objective):
        metric, changed = renewed_metric(objective, run.curvatures, state.metric, renews)
        seen = from_curvatures(objective, at, metric, run.curvatures)
    elif method.probes:
        seen = once_if(run.unbuilt, lambda: probe(objective, at, metric), blank_probe(objective))
    if method.wants_metric(objective, state) is not False:
        state = noted_metric(method, objective, state, metric, renews, changed & ~run.unbuilt, seen)
    state = once_if(run.unbuilt, lambda: first_state(method, objective, at, seen, metric, state.frame), state)
    return run._replace(state=state, unbuilt=run.unbuilt & False)


def _judged(loop: Loop, run: Run) -> tuple[Run, Verdict, Scalar]:
    """The run with its residual; the verdict; and whether a Newton step might yet show a solution."""
    objective, state, at = loop.objective, run.state, run.outcome.at
    plausible: Scalar = False
    if loop.tol is not None:
        residual, verdict = certificate.meets_tol(objective, loop.tol, at, state)
    else:
        ruler = ruler_for(loop, run, at)
        defect = defect_at(loop, run, ruler)
        residual = defect.plain_residual
        if objective.exact:
            run, size = run._replace(defect=defect), size_of_F(objective, run.outcome)
            verdict = certificate.certify_by_bound(objective, ruler, defect, size, run.known_curvature)
            plausible = certificate.is_small(objective, ruler, defect) | defect.at_rounding
            plausible |= run.watch.reason == Status.STALLED
        else:
            verdict = certificate.certify_with_dual(objective, at, ruler, defect, state)
    outcome = run.outcome._replace(residual=residual)
    return run._replace(outcome=outcome, known_curvature=0 * run.known_curvature), verdict, plausible


def inspect(loop: Loop, run: Run) -> Run:
    objective, reason = loop.objective, run.watch.reason
    stale, x = run.evaluated is None or ~run.evaluated, _candidate(loop, run)
    at = once_if(stale, lambda: objective.evaluate_at(x), run.outcome.at)
    run = run._replace(evaluated=jax.tree.map(jnp.zeros_like, run.evaluated))
    if run.curvatures is not None:
        run = _with_curvatures(loop, run, at)
    if loop.steers:
        run = _with_current_state(loop, run, at)
    outcome = Outcome(at, at.value + objective.penalty(at.point.x), *run.outcome[2:])
    run, verdict, plausible = _judged(loop, run._replace(outcome=outcome))

    residual = run.outcome.residual
    chore = (reason == Reason.PAUSE) | (reason == Reason.RENEWAL)
    sound = jnp.isfinite(size_of_F(objective, outcome) + residual) & ~chore
    if not objective.has_value:  # Only an output of the prox is known to be feasible.
        sound &= (run.state.steps > 0) | (residual == 0)
    verdict = Verdict(verdict.reached & sound, verdict.accurate & sound)
    undecided = sound & ~verdict.reached & (plausible | _wants_newton(loop, run))
    if loop.certifies and not objective.exact:  # That verdict rests on no bound of the curvature.
        undecided |= verdict.reached
    if loop.steers:  # Asked for here, the accurate proxes of a batch fall in the same step.
        refused = (reason == Reason.SMALL_RESIDUAL) & ~verdict.reached
        run = run._replace(state=run.state.replace(dual=objective.tightened(run.state.dual, refused)))
    return conclude(loop, run, verdict, undecided)
