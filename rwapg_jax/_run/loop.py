"""The two loops that drive a method: `while_loop` for `minimize`, and `scan` for `trace`.

Both alternate cheap steps with rare checks. A step only suggests that the run may be over; a check
evaluates the point that would be returned, and alone sets the status.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax import tree
from .._jax.scalars import first_of, pack, unpack
from .._jax.struct import Struct
from .._jax.tree import Scalar, Tree
from .._model.objective import Evaluation, Objective
from .._model.probe import look_at
from ..methods._base import Info, Method, State, begin, blank_state, first_state, report
from ..status import Status
from . import stopping


class Watch(NamedTuple):
    """What the loop notes between checks. It is carried as one array."""

    least: Array  # the residual at the last clear improvement
    quiet: Array  # steps at rounding level since then
    peak: Array  # the largest ||x|| since the origin was last tried
    pause: Array  # steps to take before the residual may ask for another check
    best_value: Array
    due: Scalar  # why a check is due: one of the four below, or a failure's status


_NO, _SMALL_RESIDUAL, _NEAR_ORIGIN, _PROGRESS = -1, 0, -2, -3
PROGRESS_EVERY = 200
_RUNAWAY_STEPS = 500


class Outcome(NamedTuple):
    x: Tree
    value: Array
    residual: Array
    status: Array
    accurate: Array


class Run(NamedTuple):
    state: State
    best: Tree  # None if the method is monotone
    watch: Array
    steps: Array
    outcome: Outcome

    @property
    def running(self) -> Array:
        return self.outcome.status == Status.RUNNING

    @property
    def due(self) -> Array:
        return Watch(*unpack(self.watch)).due


class Loop(Struct):
    method: Method
    objective: Objective
    tol: Scalar
    max_steps: Scalar

    def _pack(self, watch: Watch) -> Array:
        return pack(watch, self.objective.dtype)

    def open(self, state: State, steps: Scalar = 0) -> Run:
        """A run whose first act is to check its start."""
        x, zero = lax.stop_gradient(state.point.x), self.objective.number(0)
        watch = self._pack(Watch(zero + jnp.inf, zero, zero, zero, zero + jnp.inf, zero + _SMALL_RESIDUAL))
        outcome = Outcome(x, zero, zero, jnp.int32(Status.RUNNING), jnp.bool_(False))
        return Run(state, None if self.method._monotone else state.point.x, watch, jnp.int32(steps), outcome)

    def advance(self, run: Run, progress: bool = False) -> Run:
        """Take a step, and note whether a check is due."""
        objective, old = self.objective, Watch(*unpack(run.watch))
        state, steps = self.method._advance(objective, run.state), run.steps + 1
        now = lax.stop_gradient(state.gauges)

        best, best_value = run.best, old.best_value
        if best is not None:
            # Among values equal to rounding, the later point is the better one.
            better = now.objective <= best_value + 4 * objective.eps * jnp.abs(best_value)
            if not objective.g.has_value:
                better = now.residual <= old.least
            better &= jnp.isfinite(now.residual + now.size)
            best = tree.where(better, state.point.x, best)
            best_value = jnp.where(better, jnp.minimum(now.objective, best_value), best_value)

        improved = now.residual < 0.9 * old.least
        at_rounding = now.residual <= 32 * stopping.rounding(objective, now.L, now.size, now.pull)
        quiet = jnp.where(improved, 0, old.quiet + at_rounding)
        goal = stopping.target(objective, self.tol, now.L, now.curvature, now.size, now.pull, 0.4)
        escaped = (now.size > 1e-2 * objective.huge**0.5) & (now.size > old.peak)
        vanished = (self.tol is None) & (now.size < stopping.AIM[objective.precision] * old.peak)
        due = first_of(
            (now.status != Status.RUNNING, now.status),
            (escaped | (lax.stop_gradient(state.at.value) < -(objective.huge**0.9)), Status.UNBOUNDED),
            (quiet > 40 + steps * 0.125, Status.STALLED),
            (steps >= self.max_steps, Status.MAX_STEPS),
            (vanished, _NEAR_ORIGIN),
            ((now.residual <= goal) & (old.pause <= 0), _SMALL_RESIDUAL),
            (progress & (steps % PROGRESS_EVERY == 0) if progress else False, _PROGRESS),
            otherwise=_NO,
        )
        least = jnp.where(improved, now.residual, old.least)
        peak = jnp.where(vanished, now.size, jnp.maximum(old.peak, now.size))
        watch = self._pack(Watch(least, quiet, peak, old.pause - 1, best_value, due))
        return Run(state, best, watch, steps, run.outcome)

    def check(self, run: Run, fresh: Scalar = None, known: Evaluation | None = None) -> Run:
        """Judge the point that would be returned now.

        If `fresh` is true the state holds only a point, and is built here from the same evaluation.
        That spares `minimize` from compiling and running the probe twice. `known` is that evaluation,
        if the caller has it.
        """
        method, objective, state, watch = self.method, self.objective, run.state, Watch(*unpack(run.watch))
        x = (
            method._candidate(state)
            if fresh is None
            else tree.where(fresh, state.point.x, method._candidate(state))
        )
        if run.best is not None:
            x = tree.where((watch.due > 0) & (watch.due != Status.STALLED), run.best, x)
        # A solution at 0 has no scale to be relative to, so 0 itself is tried.
        x = tree.where(watch.due == _NEAR_ORIGIN, tree.zeros_like(x), x)

        def evaluate() -> Evaluation:
            return objective.evaluate(objective.point(x))

        seen = look_at(objective, evaluate() if known is None else lax.cond(fresh, lambda: known, evaluate))
        if fresh is not None:
            state = tree.where(fresh, first_state(method, objective, seen), state)
        now = state.gauges
        verdict = stopping.judge(objective, self.tol, seen, now, watch.due == Status.STALLED)

        reached = verdict.reached & (watch.due != _PROGRESS)
        if not objective.g.has_value:  # Only an output of the prox is known to be feasible.
            reached &= (state.steps > 0) | (verdict.residual == 0)
        valid = now.status != Status.INVALID_INPUT
        if self.tol is not None:
            valid &= self.tol >= 0
        failure = first_of(
            (now.status != Status.RUNNING, now.status),
            (watch.due > 0, watch.due),
            (run.steps >= self.max_steps, Status.MAX_STEPS),
            otherwise=Status.RUNNING,
        )
        too_steep = (not method._searches) & (now.strikes > 0) & (failure > 0) & (failure != Status.STALLED)
        # Still running outwards down a slope that nothing bends, when the steps or the precision ran out.
        runaway = (
            ((failure == Status.MAX_STEPS) | (failure == Status.STALLED))
            & (run.steps >= _RUNAWAY_STEPS)
            & (seen.size >= 0.99 * watch.peak)
            & (seen.far > 0.1 * seen.slope)
            & (1e3 * now.curvature * seen.size < seen.far)
        )
        status = first_of(
            (~valid, Status.INVALID_INPUT),
            (reached, Status.CONVERGED),
            (too_steep, Status.L_TOO_SMALL),
            (runaway, Status.UNBOUNDED),
            otherwise=failure,
        ).astype(jnp.int32)
        accurate = (status == Status.CONVERGED) | ((status == Status.STALLED) & verdict.accurate)
        value = jnp.where(jnp.isnan(now.objective), jnp.inf, now.objective)
        watch = watch._replace(
            pause=jnp.where(watch.due == _SMALL_RESIDUAL, run.steps * 0.03, watch.pause),
            best_value=jnp.minimum(watch.best_value, value),
            due=_NO,
        )
        outcome = Outcome(x, verdict.value, verdict.residual, status, accurate)
        return Run(state, run.best, self._pack(watch), run.steps, outcome)

    def solve(self, start: Tree, steps: Scalar = 0, show: Callable[[Run], None] | None = None) -> Run:
        """Run to the end from a point, an evaluation or a state, with `steps` already spent."""
        method, objective = self.method, self.objective
        resumed = isinstance(start, State)
        known = start if isinstance(start, Evaluation) else None
        if resumed:
            state = begin(method, objective, start)
        else:
            state = blank_state(
                method, objective, method._entry(objective, start) if known is None else known.point.x
            )

        def stretch(run: Run) -> Run:
            run = self.check(run, None if resumed else run.state.steps == 0, known)
            if show is not None:
                show(run)
            # The outcome is kept out of the inner loop, where vmap would copy it at every step.
            return lax.while_loop(
                lambda inner: run.running & (inner.due == _NO),
                lambda inner: self.advance(inner, show is not None),
                run._replace(outcome=None),  # type: ignore[arg-type]
            )._replace(outcome=run.outcome)

        return lax.while_loop(lambda run: run.running, stretch, self.open(state, steps))

    def check_if_due(self, run: Run) -> Run:
        """`check`, outside any derivative. It is a loop of no or one turn because under `vmap` that is
        skipped when no lane needs it, and a `cond` is not."""
        loop, frozen = lax.stop_gradient((self, run))

        def turn(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
            checked = loop.check(frozen)
            return checked.watch, checked.outcome

        watch, outcome = lax.while_loop(
            lambda carry: Watch(*unpack(carry[0])).due != _NO, turn, (frozen.watch, frozen.outcome)
        )
        return run._replace(watch=watch, outcome=outcome)

    def tick(self, run: Run) -> tuple[Run, Info]:
        """One row of a trace. A finished run stays as it is."""
        run = lax.cond(run.running, self.advance, lambda run: run, run)
        return self.check_if_due(run), report(self.method, self.objective, run.state)
