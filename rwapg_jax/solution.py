"""What a run returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from ._jax.struct import Struct, brief, is_concrete
from ._jax.tree import Tree
from .methods._state import State
from .status import Status

__all__ = ["Solution"]


class Solution(Struct):
    """The result of `minimize` or `trace`. Under `vmap` every field gains the batch axis.

    Attributes:
        x: the solution, in the structure and dtypes of x0; after a failure, the best finite point.
        value: f + g at x. NaN if g has no value.
        status: a `Status` code.
        steps: the steps that this call took.
        residual: the norm of the gradient mapping at x.
        state: pass it as x0 to resume, or to warm-start a nearby problem.
        aux: f's second output at x, with `has_aux`.
    """

    x: Tree
    value: Array
    status: Array
    steps: Array
    residual: Array
    state: State
    aux: Tree

    @property
    def converged(self) -> Array:
        """Whether x meets the stopping rule."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """Why the run stopped, and what to try; for a batch, nested lists. Not for use inside `jit`."""
        return np.vectorize(lambda code: Status(code).message, otypes=[object])(
            np.asarray(self.status)
        ).tolist()

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray):
            return super().__repr__()
        status = brief(self.status)
        if is_concrete(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            names = [Status(code).name for code in codes]
            status = (
                names[0] if self.status.ndim == 0 else str(dict(zip(names, counts.tolist(), strict=True)))
            )
        shown = (
            f"{name}={brief(getattr(self, name))}"
            for name in ("converged", "steps", "value", "residual", "x")
        )
        return f"Solution(status={status}, {', '.join(shown)})"
