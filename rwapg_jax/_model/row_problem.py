"""A programme with its matrices formed, and a size for each variable and row that follows its units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.sharding import varying, varying_axes
from .._linalg.entries import Entries
from .._linalg.equilibration import mean, or_else
from .programme import Limits, Programme, RowMatrix, entries_of

_SWEEPS = 3  # that carry sizes from the variables that have one to their neighbours
_HINT = 1e-3  # the weight of a size that is only suggested: by a neighbour, or by a bound that may be loose
_NEGLIGIBLE = 1e-10  # Beside the others, a smaller bound is what float64's rounding left of a 0.
_NEAR = 1e-3  # A variable that moves by less than this share of itself lies on an offset.
# This share of an offset stays in the variable, to give it a size. Equalities that agree only to their own
# rounding must still be consistent, so beside those the 33 roundings that the certificate allows are two of
# x.
_LEFT, _LEFT_BESIDE_EQUALITIES = 1 / 256, 1 / 16


def variable_sizes(K: RowMatrix, limits: Limits, x: Array, own: Array) -> Array:
    """A guess at each |x| that changes with its units as x does: the geometric mean of what each row's bound
    suggests, and of a size of its `own` where that is positive."""
    s = K.times(x)
    sides = jnp.nan_to_num(jnp.abs(jnp.stack([limits.lower, limits.upper])), posinf=0)
    low, high = jnp.where(sides > _NEGLIGIBLE * jnp.minimum(tree.greatest(sides), 1), sides, 0)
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


def _origin(programme: Programme, K: RowMatrix, H: Entries, grad: Array) -> Array:
    """A point near the solution, in those variables where that lies on a large offset; and 0 in the others.
    `grad` is that of the quadratic f at 0.

    The candidate is Jacobi's step from the start. A variable is on an offset if neither f nor any row could
    move it far from there.
    """
    x, bend, limits, sizes = programme.x, H.diagonal(), programme.limits, K.mapped(jnp.abs)
    c = x - tree.safe_divide(grad + H.times(x), bend)
    force = jnp.abs(grad + H.times(c))
    below, above = (jnp.where(w < np.inf, w, 0) for w in (limits.below, limits.above))
    pull = sizes.transposed_times(below + above)
    terms, violation = sizes.times(jnp.abs(c)), limits.violation(K.times(c))
    is_held_off = sizes.transposed_times((violation > _NEAR * terms).astype(x.dtype)) > 0
    is_near = (force + pull < _NEAR * bend * jnp.abs(c)) & ~is_held_off
    left = jnp.where(jnp.any(limits.lower == limits.upper), _LEFT_BESIDE_EQUALITIES, _LEFT).astype(x.dtype)
    return jnp.where(is_near, (1 - left) * c, 0)


class RowProblem(NamedTuple):
    """The sizes regularise the interior point. A certificate borrows them where an entry's terms vanish."""

    programme: Programme
    K: RowMatrix
    H: Entries | None  # if f is quadratic
    sparse: bool
    sizes: Array  # of the variables
    row_sizes: Array
    energy: Array  # what F changes by over one of those

    @staticmethod
    def of(programme: Programme, sparse: bool) -> "RowProblem":
        """A quadratic f is measured at 0, so that no start can mislead. Any other may be undefined there."""
        x = jnp.zeros_like(programme.x) if programme.objective.f.quadratic else programme.x
        K, H = RowMatrix.of(programme, sparse), entries_of(sparse)(programme.hessian(x), x)
        value, grad = programme.value_and_grad(x)
        if programme.objective.f.quadratic and not programme.objective.f.linear:
            programme = programme.about(_origin(programme, K, H, grad))
            grad += H.times(programme.origin)
        slope, bend = (jnp.nan_to_num(jnp.abs(v), posinf=0) for v in (grad, H.diagonal()))
        quadratic, limits = programme.objective.f.quadratic, programme.limits
        step = tree.safe_divide(slope, bend)  # Newton's step, in each variable alone
        if not quadratic:  # On a flat tail that is far too long, so it may promise no more than f itself.
            step = jnp.fmin(step, tree.safe_divide(jnp.abs(value), slope))
        sizes = variable_sizes(K, limits, x, jnp.abs(x) + step)
        weight = sum(jnp.where(w < np.inf, w, 0) for w in (limits.below, limits.above))
        row_sizes = K.mapped(jnp.abs).times(sizes)
        of_rows = mean(weight * row_sizes, geometric=True)
        energy = jnp.maximum(tree.dots((slope + bend * sizes, sizes))[0] / len(x), of_rows)
        return RowProblem(
            programme, K, H if quadratic else None, sparse, sizes, row_sizes, jnp.where(energy > 0, energy, 1)
        )

    @property
    def eps(self) -> float:
        return self.programme.objective.eps

    @property
    def limits(self) -> Limits:
        return self.programme.limits

    def hessian(self, x: Array) -> Entries:
        return entries_of(self.sparse)(self.programme.hessian(x), x) if self.H is None else self.H

    def at(self, H: Entries, x: Array, grad: Array) -> "RowProblem":
        """With scales no larger than x and the data bear out. Those of a quadratic f come from its data
        alone, but any other f had to be measured where a run began, which may be far off."""
        if self.programme.objective.f.quadratic:
            return self
        own = jnp.abs(x) + jnp.nan_to_num(jnp.abs(tree.safe_divide(grad, H.diagonal())), posinf=0)
        sizes = jnp.fmin(self.sizes, own + jnp.mean(own))
        at_zero = jnp.mean(jnp.abs(self.programme.value_and_grad(0 * x)[1]) * sizes)
        energy = jnp.fmin(self.energy, jnp.where(at_zero > 0, at_zero, np.inf))
        return self._replace(sizes=sizes, row_sizes=self.K.mapped(jnp.abs).times(sizes), energy=energy)
