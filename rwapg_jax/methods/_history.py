"""Rows of history under `lax.scan`, with the user's own measures."""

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
Measures = Mapping[str, Callable[[Tree], Any]]


def _call_measures(owner: Tree, x: Tree) -> dict[str, Tree]:
    measures, held = owner
    return {
        name: jax.tree.map(jnp.asarray, f(Frame(held).to_user(x))) for name, f in unwrap(measures).items()
    }


class Recorder(Struct):
    measures: Staged | None
    every: int = static()

    @staticmethod
    def of(measures: Measures | None, every: int, start: Tree, frame: Frame) -> "Recorder":
        every = checks.count(every, "every", 1)
        if measures is None:
            return Recorder(None, every)
        if not (isinstance(measures, Mapping) and all(map(callable, measures.values()))):
            raise TypeError(
                f'measures must be a dict of functions of x, such as {{"size": jnp.count_nonzero}}; '
                f"got {measures!r}"
            )
        x = frame.plain(start) if not isinstance(start, State) else start.frame.plain(start.point.x)
        return Recorder(stage(_call_measures, (wrap(dict(measures)), frame.held), x), every)

    def rows(self, steps: int) -> int:
        return -(-steps // self.every)

    @property
    def row_bytes(self) -> int:
        """Of the measures."""
        return sum(
            kind.size * kind.dtype.itemsize
            for kind in jax.tree.leaves(self.measures and self.measures.output)
        )

    def measured(self, state: State) -> Tree:
        return self.measures and self.measures(state.frame.plain(state.point.x))

    def scan(
        self, turn: Callable[[T, Array], T], report: Callable[[T], tuple[State, Info]], start: T, steps: int
    ) -> tuple[T, Info]:
        """Take so many turns, with a row after `every` few and after the last."""

        def if_left(carry: T, k: Array) -> tuple[T, None]:
            return lax.cond(k < steps, turn, lambda carry, _: carry, carry, k), None

        def stretch(carry: T, ks: Array) -> tuple[T, Info]:
            carry = turn(carry, ks[0]) if self.every == 1 else lax.scan(if_left, carry, ks)[0]
            state, row = report(carry)
            return carry, row.replace(measures=self.measured(state))

        return lax.scan(
            stretch, start, jnp.arange(self.rows(steps) * self.every, dtype=np.int32).reshape(-1, self.every)
        )
