"""What a run returns."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ._jax.struct import Struct, abbreviated, exportable, is_concrete, static
from ._jax.tree import Tree
from .methods._state import State
from .status import Status

__all__ = ["Solution"]

Causes = tuple[tuple[Status, str], ...]  # messages for failures, where a run shows more than its status says

# With terms, a stall has other causes than with an exact prox.
_STALLED_WITH_TERMS = (
    "Stalled: the run stopped making progress, so x may be far from a solution. The usual cause is rounding, "
    "where rows or columns are nearly dependent: centre the data, use an orthogonal basis, or keep states as "
    "variables. A linear programme does best written as bounds, polyhedra and L1 terms, which "
    "rw.interior_point() solves."
)
_UNMET = " If a constraint is nonlinear it may only be out of reach from this start, so try another."
NON_FINITE_CONSTRAINT = (
    "Met a non-finite value or derivative (NaN or inf), in the function of a constraint or in f. Check the "
    "data, and start where both are differentiable: bound x @ x, and not norm(x), which has no slope at 0."
)


def describe(code: int, violation: float, single: bool, has_terms: bool, causes: Causes) -> str:
    """The status's message, with what is known of this run."""
    status = Status(code)
    if cause := dict(causes).get(status):
        return cause
    stalled = status == Status.STALLED
    message = _STALLED_WITH_TERMS if stalled and has_terms else status.message
    message += " Or use float64." * bool(single and stalled)
    if violation > 0:
        message += f" The returned x is outside its constraints, by up to {violation:.3g}." + _UNMET * stalled
    return message


class Solution(Struct):
    """The result of `minimize` or `trace`. Under `vmap` every field gains the batch axis.

    Attributes:
        x: the solution, in the structure and dtypes of x0; after a failure, the best finite point.
        value: f + g at x. NaN if g has no value.
        status: a `Status` code.
        steps: the steps that this call took.
        residual: the norm of the gradient mapping at x; where g has a part h(Kx) with no closed-form prox,
            the larger of the primal and dual residuals.
        state: pass it as x0 to resume, or to warm-start a nearby problem.
        aux: f's second output at x, with `has_aux`.
        multipliers: a tuple with a subgradient for each term of g, in the order written and shaped like that
            term's Kx. On an upper bound it is positive.
        violation: if the run ended outside its constraints, the largest violation of one of them; otherwise
            0.
        solver: which one ran: `"proximal_gradient"`, `"interior_point"` or `"multipliers"`.
    """

    x: Tree
    value: Array
    status: Array
    steps: Array
    residual: Array
    state: State
    aux: Tree
    multipliers: tuple[Tree, ...] = ()
    violation: Any = 0.0
    single: bool = static(default=False)  # whether the run was in float32
    has_terms: bool = static(default=False)  # and whether g had no exact prox
    causes: Causes = static(default=())
    solver: str = static(default="proximal_gradient")

    @property
    def converged(self) -> Array:
        """Whether x meets the stopping rule."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> Any:
        """Why the run stopped, and what to try; for a batch, nested lists. Not for use inside `jit`."""
        message = functools.partial(
            describe, single=self.single, has_terms=self.has_terms, causes=self.causes
        )
        return np.vectorize(message, otypes=[object])(self.status, self.violation).tolist()

    def _because(self, status: Status, message: str) -> "Solution":
        return self.replace(causes=(*self.causes, (status, message))) if message else self

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray):
            return super().__repr__()
        status = abbreviated(self.status)
        if is_concrete(self.status):
            codes, counts = np.unique(np.asarray(self.status), return_counts=True)
            names = [Status(code).name for code in codes]
            status = (
                names[0] if self.status.ndim == 0 else str(dict(zip(names, counts.tolist(), strict=True)))
            )
        shown = (
            f"{name}={abbreviated(getattr(self, name))}"
            for name in ("converged", "steps", "value", "residual", "x")
        )
        return f"Solution(status={status}, {', '.join(shown)})"


exportable(Solution)
