"""Newton's system in no particular units, with the regularisation that keeps its factor accurate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.tree import Scalar
from ..._linalg.entries import Entries
from ..._linalg.factors import Solver, factorise
from ..._linalg.refinement import accelerated
from ..._model.row_problem import RowProblem


class Regularisation(NamedTuple):
    """Beside the curvature that is natural to a variable or a row, what keeps a factor accurate."""

    curved: float  # a row's compliance, as far as f curves in its variables
    flat: float  # and as far as it does not; and the curvature that a sparse factor needs in those


# A dense factor in float32 keeps two or three digits of the rest. A sparse one is always in float64.
_SINGLE, _DOUBLE, _SPARSE = (
    Regularisation(1e-4, 1e-3),
    Regularisation(1e-11, 2e-8),
    Regularisation(1e-13, 1e-8),
)


class RowSystem(NamedTuple):
    """The problem near x and y. Sizes follow the iterate, so they suit each variable however the others
    grow."""

    problem: RowProblem
    H: Entries
    size: Array  # of each variable
    load: Array  # of the terms in each entry of the Lagrangian's gradient
    compliance: Array  # the least 1 / D that each row may have

    @staticmethod
    def at(problem: RowProblem, x: Array, y: Array, grad: Array, size_floor: Scalar) -> "RowSystem":
        """`size_floor` is the share of its first guess below which no size falls."""
        H, K, size = problem.hessian(x), problem.K, jnp.abs(x) + size_floor * problem.sizes
        load = (
            jnp.abs(grad)
            + K.mapped(jnp.abs).transposed_times(jnp.abs(y))
            + size_floor * problem.energy / (size + problem.sizes)
        )
        by = _SPARSE if problem.sparse else _SINGLE if problem.eps > 1e-10 else _DOUBLE
        stiffest = jnp.abs(H.diagonal()) / by.curved + load / size / by.flat
        compliance = K.mapped(jnp.square).times(1 / stiffest)
        return RowSystem(
            problem, H, size, load, jnp.where(compliance > 0, compliance, by.flat / problem.energy)
        )

    def solver(self, D: Array) -> Solver:
        """For H dx + K'dy = a and K dx - dy / D = c, regularised."""
        K, first = self.problem.K, self.problem.K.selected
        floor = (_SPARSE.flat if self.problem.sparse else self.problem.eps) * self.load / self.size
        scale = self.H.mapped(jnp.abs).times(self.size) / self.size
        inner = factorise(self.H, K.general, floor + K.placed(D), D[first:], scale)

        def solve(a: Array, c: Array) -> tuple[Array, Array, Array]:
            dx, dy, shift = inner(a + K.placed(D * c), c[first:])
            return dx, jnp.concatenate([D[:first] * (K.select(dx) - c[:first]), dy]), shift

        return solve

    def refined(
        self, compliance: Array, a: Array, c: Array, allowed: tuple[Array, Array], most: Scalar
    ) -> tuple[Array, ...]:
        """dx and dy without regularisation, and what is left of a and of c. A row of infinite compliance has
        dy = 0."""
        K, n, on = self.problem.K, len(a), compliance < np.inf
        solve = self.solver(1 / (compliance + self.compliance))

        def matvec(v: Array) -> Array:
            rows = jnp.where(on, K.times(v[:n]) - jnp.where(on, compliance, 0) * v[n:], 0)
            return jnp.concatenate([self.H.times(v[:n]) + K.transposed_times(v[n:]), rows])

        found, left = accelerated(
            matvec,
            lambda r: jnp.concatenate(solve(r[:n], r[n:])[:2]),
            jnp.concatenate([a, jnp.where(on, c, 0)]),
            jnp.concatenate(self.weights(compliance)),
            jnp.concatenate(allowed),
            most,
        )
        return found[:n], found[n:], left[:n], left[n:]

    def weights(self, compliance: Array) -> tuple[Array, Array]:
        """What brings the two residuals to the unit of the root of F."""
        softness = 1 / (jnp.abs(self.H.diagonal()) + self.load / self.size)
        of_rows = self.problem.K.mapped(jnp.square).times(softness) + jnp.where(
            compliance < np.inf, compliance, 0
        )
        return jnp.sqrt(softness), lax.rsqrt(jnp.where(of_rows > 0, of_rows, 1))
