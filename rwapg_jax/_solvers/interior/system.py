"""Newton's system in no particular units: the size of each variable, and the regularisation that follows."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._certificates.rows import RowProblem
from ..._jax import tree
from ..._jax.sharding import varying, varying_axes
from ..._jax.tree import Scalar
from ..._linalg.entries import Entries
from ..._linalg.equilibration import mean, or_else
from ..._linalg.factors import Solver, factorise
from ..._linalg.refinement import accelerated
from ..._model.programme import Limits, Programme, RowMatrix, entries_of

_SWEEPS = 3  # that carry sizes from the variables that have one to their neighbours
_HINT = 1e-3  # the weight of a size that is only suggested: by a neighbour, or by a bound that may be loose
_DUST = 1e-10  # Beside the others, a smaller bound is what float64's rounding left of a 0.


def variable_sizes(K: RowMatrix, limits: Limits, x: Array, own: Array) -> Array:
    """A guess at each |x| that changes with its units as x does: the geometric mean of what each row's bound
    suggests, and of a size of its `own` where that is positive."""
    s = K.times(x)
    sides = jnp.nan_to_num(jnp.abs(jnp.stack([limits.lower, limits.upper])), posinf=0)
    low, high = jnp.where(sides > _DUST * jnp.minimum(tree.greatest(sides), 1), sides, 0)
    nearer = jnp.where(jnp.abs(s - limits.lower) < jnp.abs(s - limits.upper), low, high)
    # A bound that x must move to meet is the best guide.
    bound, firm = (
        jnp.where(nearer > 0, nearer, low + high),
        (nearer > 0) & ((s <= limits.lower) | (s >= limits.upper)),
    )
    of_bound, of_own = jnp.where(firm, 1, _HINT) * (bound > 0), (own > 0).astype(x.dtype)
    log_bound, log_own = (jnp.log(jnp.where(v > 0, v, 1)) for v in (bound, own))
    pattern = K.mapped(lambda v: (v != 0).astype(v.dtype))
    logs = K.general.mapped(lambda v: jnp.log(jnp.where(v != 0, jnp.abs(v), 1)))

    def sweep(_: Array, known: tuple[Array, Array]) -> tuple[Array, Array]:
        size, trust = known
        in_rows = pattern.times(trust * size) + jnp.pad(logs.times(trust), (K.selected, 0))
        weight = pattern.times(trust)
        row_trust = of_bound + _HINT * jnp.minimum(weight, 1)
        row = of_bound * log_bound + _HINT * in_rows / jnp.maximum(weight, 1)
        total = (
            of_own * log_own + pattern.transposed_times(row) - logs.transposed_times(row_trust[K.selected :])
        )
        trust = of_own + pattern.transposed_times(row_trust)
        return tree.safe_divide(total, trust), jnp.minimum(trust, 1)

    size, trust = lax.fori_loop(
        0, _SWEEPS, sweep, varying((log_own, of_own), varying_axes((K.general[0], limits, x)))
    )
    sizes = jnp.where(trust > 0, jnp.exp(size), 0)
    return or_else(sizes, mean(sizes, otherwise=1, geometric=True))


class Equilibrated(NamedTuple):
    """The problem with its matrices formed, and a size for each variable and row."""

    programme: Programme
    K: RowMatrix
    H: Entries | None  # if f is quadratic
    sparse: bool
    sizes: Array  # of the variables
    row_sizes: Array
    energy: Array  # what F changes by over one of those

    @staticmethod
    def of(programme: Programme, sparse: bool) -> "Equilibrated":
        """A quadratic f is measured at 0, so that no start can mislead. Any other may be undefined there."""
        x = jnp.zeros_like(programme.x) if programme.objective.f.quadratic else programme.x
        grad = programme.value_and_grad(x)[1]
        K, H = RowMatrix.of(programme, sparse), entries_of(sparse)(programme.hessian(x), x)
        slope, bend = (jnp.nan_to_num(jnp.abs(v), posinf=0) for v in (grad, H.diagonal()))
        quadratic, limits = programme.objective.f.quadratic, programme.limits
        sizes = variable_sizes(K, limits, x, jnp.abs(x) + quadratic * tree.safe_divide(slope, bend))
        weight = sum(jnp.where(w < np.inf, w, 0) for w in (limits.below, limits.above))
        row_sizes = K.mapped(jnp.abs).times(sizes)
        of_rows = mean(weight * row_sizes, geometric=True)
        energy = jnp.maximum(tree.dots((slope + bend * sizes, sizes))[0] / len(x), of_rows)
        return Equilibrated(
            programme, K, H if quadratic else None, sparse, sizes, row_sizes, jnp.where(energy > 0, energy, 1)
        )

    @property
    def problem(self) -> RowProblem:
        return RowProblem(self.programme, self.K, self.sizes, self.row_sizes, self.energy)

    @property
    def eps(self) -> float:
        return self.programme.objective.eps

    @property
    def limits(self) -> Limits:
        return self.programme.limits

    def hessian(self, x: Array) -> Entries:
        return entries_of(self.sparse)(self.programme.hessian(x), x) if self.H is None else self.H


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

    scaled: Equilibrated
    H: Entries
    size: Array  # of each variable
    load: Array  # of the terms in each entry of the Lagrangian's gradient
    compliance: Array  # the least 1 / D that each row may have

    @staticmethod
    def at(scaled: Equilibrated, x: Array, y: Array, grad: Array, size_floor: Scalar) -> "RowSystem":
        """`size_floor` is the share of its first guess below which no size falls."""
        H, K, size = scaled.hessian(x), scaled.K, jnp.abs(x) + size_floor * scaled.sizes
        load = (
            jnp.abs(grad)
            + K.mapped(jnp.abs).transposed_times(jnp.abs(y))
            + size_floor * scaled.energy / (size + scaled.sizes)
        )
        by = _SPARSE if scaled.sparse else _SINGLE if scaled.eps > 1e-10 else _DOUBLE
        stiffest = jnp.abs(H.diagonal()) / by.curved + load / size / by.flat
        compliance = K.mapped(jnp.square).times(1 / stiffest)
        return RowSystem(
            scaled, H, size, load, jnp.where(compliance > 0, compliance, by.flat / scaled.energy)
        )

    def solver(self, D: Array) -> Solver:
        """For H dx + K'dy = a and K dx - dy / D = c, regularised."""
        K, first = self.scaled.K, self.scaled.K.selected
        floor = (_SPARSE.flat if self.scaled.sparse else self.scaled.eps) * self.load / self.size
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
        K, n, on = self.scaled.K, len(a), compliance < np.inf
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
        of_rows = self.scaled.K.mapped(jnp.square).times(softness) + jnp.where(
            compliance < np.inf, compliance, 0
        )
        return jnp.sqrt(softness), lax.rsqrt(jnp.where(of_rows > 0, of_rows, 1))
