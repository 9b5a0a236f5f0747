"""The second driver: one `scan` of the step, which `trace`, `compare` and `iterate` share.

It holds no `cond` around f, which under `vmap` would copy f's data for every member at every step.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.scalars import first_of
from .._jax.sharding import varying, varying_axes
from .._jax.staging import Staged, stage
from .._jax.struct import Struct, static, unwrap, wrap
from .._jax.tree import Scalar, Tree
from .._model.accuracy import accuracy, meets
from .._model.frame import Frame
from .._model.objective import Objective
from ..status import Status
from ._blocks import Best, step_once
from ._method import Method
from ._observation import Observation
from ._state import State

T = TypeVar("T")
Measures = Mapping[str, Callable[..., Any]]

# A run is at rest once its steps have been within a few roundings of y for so many steps in a row, plus one
# in so many of the run's. Until then the momentum may still add them up.
_STILL_ROUNDINGS, _STILL_STEPS, _STILL_PART = 4, 16, 8


def scan_steps(
    step: Callable[[T], T], row: Callable[[T], Tree], start: T, steps: int, every: int = 1
) -> tuple[T, Tree]:
    """Take so many steps, with a row after `every` few and after the last."""
    axes = varying_axes(start)

    def rows(carry: T, count: int, length: int) -> tuple[T, Tree]:
        def one(carry: T, _: None = None) -> tuple[T, None]:
            return varying(step(carry), axes), None

        def block(carry: T, _: None) -> tuple[T, Tree]:
            carry, _ = one(carry) if length == 1 else lax.scan(one, carry, length=length)
            return carry, row(carry)

        return lax.scan(block, carry, length=count)

    end, history = rows(varying(start, axes), steps // every, every)
    if steps % every:
        end, last = rows(end, 1, steps % every)
        history = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), history, last)
    return end, history


def is_small_step(method: Method, objective: Objective, L: Array, seen: Observation) -> Array:
    """Whether the last step was rounding. A prox that is itself a solve is less accurate than that."""
    is_exact = objective.exact or method.splits
    share = _STILL_ROUNDINGS * objective.eps if is_exact else accuracy(objective).value ** 0.9 / 4
    return seen.scaled_residual <= share * (L * seen.norm_y + seen.gradient_norm)


class Watch(NamedTuple):
    """A run of lone steps. Once it has ended, `where` holds it as it is."""

    state: State
    value: Array  # F at x
    taken: Array
    still: Array  # the small steps in a row
    # `CONVERGED` and `STALLED` say only why the steps ended. A driver judges the point itself.
    status: Array
    best: Best | None
    spent: Array  # calls of f, and gradients

    @staticmethod
    def of(method: Method, objective: Objective, state: State) -> "Watch":
        value, zero = method.value(objective, state.iterates), jnp.int32(0)
        least = jnp.nan_to_num(lax.stop_gradient(value), nan=np.inf, posinf=np.inf)
        best = None if method.monotone else Best(state.iterates.x.x, least)
        return Watch(state, value, zero, zero, state.status, best, jnp.ones(2, np.int32))

    def advanced(self, method: Method, objective: Objective, tol: Scalar, most: Scalar = None) -> "Watch":
        """After one more step, unless the run has ended or has taken `most`."""
        block = step_once(method, objective, self.state)
        state, seen, value = block.state, block.seen, lax.stop_gradient(block.value)
        still = jnp.where(
            is_small_step(method, objective, state.L, seen),
            self.still + 1,
            self.still * jnp.isinf(seen.residual),
        )
        met = (
            tol is not None
            and not method.ends
            and meets(
                objective, tol, seen.residual, state.L, seen.norm_y, seen.gradient_norm, jnp.nan_to_num(value)
            )
        )
        status = first_of(
            (state.status != Status.RUNNING, state.status),
            (met, Status.CONVERGED),
            (still > _STILL_STEPS + self.taken // _STILL_PART, Status.STALLED),
            otherwise=Status.RUNNING,
        )
        running = (self.status == Status.RUNNING) & (most is None or self.taken < most)
        cost = jnp.stack(method.evaluations(objective, self.state.iterates, state.iterates)) + block.products
        # A method that ends for itself has arrived somewhere. After a failure the last sound point stays.
        moves = running & ((state.status == Status.RUNNING) | method.ends)
        iterates, value = tree.where(moves, (state.iterates, block.value), (self.state.iterates, self.value))
        steps, residual, own = tree.where(
            running,
            (state.steps, state.residual, state.status),
            (self.state.steps, self.state.residual, self.state.status),
        )
        best = self.best and self.best.after(
            objective, block._replace(state=state.replace(status=jnp.where(running, own, 0)))
        )
        return Watch(
            state.replace(iterates=iterates, steps=steps, residual=residual, status=own),
            value,
            self.taken + running,
            still,
            jnp.where(running, status, self.status).astype(np.int32),
            best,
            self.spent + (running * cost).astype(np.int32),
        )


def _reads_state(measure: Callable[..., Any]) -> bool:
    """Whether it needs a second argument."""
    try:
        parameters = inspect.signature(measure).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def _call_measures(owner: Tree, x: Tree, state: State | None) -> dict[str, Tree]:
    measures, held = owner

    def call(name: str, f: Callable[..., Any]) -> Tree:
        try:
            return jax.tree.map(jnp.asarray, f(Frame(held).to_user(x), *[state] * _reads_state(f)))
        except AttributeError as error:
            raise AttributeError(f"in the measure {name!r}, {error}") from error

    return {name: call(name, f) for name, f in unwrap(measures).items()}


class Recorder(Struct):
    """The user's own measures, and how often to take a row."""

    measures: Staged | None
    every: int = static()
    reads_state: bool = static(default=False)

    @staticmethod
    def of(
        measures: Measures | None, every: int, start: Tree, frame: Frame, first: Callable[[], State]
    ) -> "Recorder":
        """`first` makes a state like those that are to be measured."""
        every = checks.count(every, "every", 1)
        if measures is None:
            return Recorder(None, every)
        if not (isinstance(measures, Mapping) and all(map(callable, measures.values()))):
            raise TypeError(
                f'measures must be a dict of functions of x, such as {{"size": jnp.count_nonzero}}; '
                f"got {measures!r}"
            )
        x = frame.plain(start) if not isinstance(start, State) else start.frame.plain(start.iterates.x.x)
        reads = any(map(_reads_state, measures.values()))
        state = tree.zeros_like(jax.eval_shape(first).replace(aux=None)) if reads else None
        return Recorder(stage(_call_measures, (wrap(dict(measures)), frame.held), x, state), every, reads)

    def rows(self, steps: int) -> int:
        return -(-steps // self.every)

    @property
    def row_bytes(self) -> int:
        """Of the measures."""
        kinds = jax.tree.leaves(self.measures and self.measures.output)
        return sum(kind.size * kind.dtype.itemsize for kind in kinds)

    def measured(self, state: State, x: Tree = None) -> Tree:
        x = state.frame.plain(state.iterates.x.x) if x is None else x
        return self.measures and self.measures(x, state.replace(aux=None) if self.reads_state else None)
