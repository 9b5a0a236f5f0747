"""Rows of history under `lax.scan`, with the user's own measures."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks
from .._jax.staging import Staged, stage
from .._jax.struct import Struct, static, unwrap, wrap
from .._jax.tree import Tree
from .._model.frame import Frame
from ._state import Info, State

T = TypeVar("T")
Measures = Mapping[str, Callable[..., Any]]


def _reads_state(measure: Callable[..., Any]) -> bool:
    """Whether it needs a second argument."""
    try:
        parameters = inspect.signature(measure).parameters.values()
    except ValueError:  # Some built-in functions have no signature.
        return False
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2


def _call_measures(owner: Tree, x: Tree, state: State | None) -> dict[str, Tree]:
    measures, held = owner

    def call(f: Callable[..., Any]) -> Tree:
        return jax.tree.map(jnp.asarray, f(Frame(held).to_user(x), *[state] * _reads_state(f)))

    return {name: call(f) for name, f in unwrap(measures).items()}


class Recorder(Struct):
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
        x = frame.plain(start) if not isinstance(start, State) else start.frame.plain(start.point.x)
        reads = any(map(_reads_state, measures.values()))
        state = jax.eval_shape(first).replace(aux=None) if reads else None
        state = jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), state)
        return Recorder(stage(_call_measures, (wrap(dict(measures)), frame.held), x, state), every, reads)

    def rows(self, steps: int) -> int:
        return -(-steps // self.every)

    @property
    def row_bytes(self) -> int:
        """Of the measures."""
        return sum(
            kind.size * kind.dtype.itemsize
            for kind in jax.tree.leaves(self.measures and self.measures.output)
        )

    def measured(self, state: State, x: Tree = None) -> Tree:
        x = state.frame.plain(state.point.x) if x is None else x
        return self.measures and self.measures(x, state.replace(aux=None) if self.reads_state else None)

    def scan(
        self, turn: Callable[[T, Array], T], report: Callable[[T], tuple[State, Info]], start: T, steps: int
    ) -> tuple[T, Info]:
        """Take so many turns, with a row after `every` few and after the last."""

        def if_left(carry: T, k: Array) -> tuple[T, None]:
            return lax.cond(k < steps, turn, lambda carry, _: carry, carry, k), None

        def block(carry: T, ks: Array) -> tuple[T, Info]:
            carry = turn(carry, ks[0]) if self.every == 1 else lax.scan(if_left, carry, ks)[0]
            state, row = report(carry)
            return carry, row.replace(measures=self.measured(state))

        return lax.scan(
            block, start, jnp.arange(self.rows(steps) * self.every, dtype=np.int32).reshape(-1, self.every)
        )
