"""Whether rounding is all that a run still sees. `measure` estimates the noise, once a round."""

import jax.numpy as jnp
from jax import Array

from ..._model.accuracy import STALL_ROUNDINGS, rounding
from ..._model.local import Model
from .run import Loop, Run, is_first_round

_IMPROVEMENT = 0.9  # A residual must fall by this factor to count as progress.
# So many steps at rounding level with no progress, plus one in so many of the run's, are a stall.
_QUIET_STEPS, _QUIET_PART = 40, 8
_QUIET_ROUNDS = 6  # One round that forms the Hessian may cost all that, so there a few are added.


def is_at_rounding(loop: Loop, run: Run, model: Model) -> Array:
    """Whether no smaller residual could be seen, in the model's scaling or by a method that has none."""
    blur = STALL_ROUNDINGS * loop.objective.eps
    scaled = model.residual <= blur * model.scale
    if run.state.iterates.metric is not None:
        return scaled
    return scaled | (model.plain_residual <= blur * run.state.L * model.own_norm)


def may_be_noise(loop: Loop, run: Run, model: Model) -> Array:
    """Whether terms that cancel inside f could make the residual, or rounding holds the steps."""
    seen = run.stepping.seen
    held = seen.scaled_residual <= STALL_ROUNDINGS * rounding(
        loop.objective, run.state.L, seen.norm_y, seen.gradient_norm
    )
    return (
        (model.residual <= model.residual_noise)
        | (held & ~is_first_round(run))
        | is_at_rounding(loop, run, model)
    )


def has_improved(loop: Loop, run: Run, model: Model) -> Array:
    """A method that overshoots can gain in F for long after its residual has stopped falling."""
    fell = jnp.fmin(model.value, run.best_value) + model.value_noise < run.progress.least_value
    return (fell & loop.objective.has_value) | (model.residual < _IMPROVEMENT * run.progress.least_residual)


def has_stalled(loop: Loop, run: Run, model: Model) -> Array:
    patience = _QUIET_STEPS + run.steps // _QUIET_PART + loop.is_dense * _QUIET_ROUNDS * run.plan.newton_cost
    quiet = run.steps - run.progress.improved_at > patience
    return quiet & may_be_noise(loop, run, model) & ~has_improved(loop, run, model) & ~model.is_origin
