"""Penalties on the differences between neighbours: total variation, and monotone order.

Both solutions are constant on runs. A sequential O(n) pass finds the runs, and the result is a closed
form in them, which JAX differentiates. The passes take a fixed number of turns, so that under `vmap`
they still update their buffers in place.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule, checked, scalar
from .._jax.sharding import varying, varying_axes
from .._jax.struct import static
from .._jax.tree import Scalar, Tree, like
from ._base import Penalty, Set, entrywise, magnitude, real_only, weighted
from ._entrywise import L1
from ._pieces import Pieces, entries, rows_of, together


def _vectors(x: Tree, name: str) -> None:
    real_only(x, name)
    if any(leaf.ndim != 1 for leaf in jax.tree.leaves(x)):
        raise ValueError(f"{name} needs 1-D leaves in x; got {checks.shapes(x)}. See rw.prox.along_axis.")


def _jumps(x: Tree) -> Array:
    return entries(jax.tree.map(jnp.diff, x))


def _run_means(v: Array, starts: Array) -> Array:
    """Replace each entry by the mean of its run. `starts` marks each run's first entry."""
    run = jnp.cumsum(starts, dtype=jnp.int32) - 1

    def per_run(values: Array) -> Array:
        return jax.ops.segment_sum(values, run, v.size, indices_are_sorted=True)

    sizes = jnp.maximum(per_run(jnp.ones_like(run)), 1).astype(v.dtype)
    mean = lax.stop_gradient(per_run(v) / sizes)[run]
    return mean + (per_run(v - mean) / sizes)[run]  # Two passes keep long runs accurate in float32.


def _read(buffer: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def _write(buffer: Array, value: Array, index: Array) -> Array:
    return lax.dynamic_update_index_in_dim(buffer, value, index, 0, allow_negative_indices=False)


@jax.jit
def _pool_starts(v: Array) -> Array:
    """Pool adjacent violators, on a stack of (mean, size). Each turn merges two pools or pushes one."""
    n = v.size

    def turn(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        stack, below, pool, depth, index = carry
        live = index < n
        merge = live & (depth > 0) & (below[0] > pool[0])
        push = live & ~merge
        size = below[1] + pool[1]
        merged = jnp.stack([below[0] + (pool[0] - below[0]) * (pool[1] / size), size])
        stack = _write(stack, pool, jnp.where(push, depth, n))
        depth, index = depth + push - merge, index + push
        fresh = jnp.stack([_read(v, index), jnp.ones((), v.dtype)])
        return stack, _read(stack, depth - 1), jnp.where(merge, merged, fresh), depth, index

    first, zero = jnp.stack([v[0], jnp.ones((), v.dtype)]), jnp.int32(0)
    stack, _, _, depth, _ = lax.fori_loop(
        0, 2 * n, turn, varying((jnp.zeros((n + 1, 2), v.dtype), first, first, zero, zero), varying_axes(v))
    )
    sizes = jnp.where(jnp.arange(n) < depth, stack[:n, 1], 0).astype(jnp.int32)
    return jnp.zeros(n, bool).at[jnp.cumsum(sizes) - sizes].set(True, mode="drop")


def isotonic(v: Array) -> Array:
    """The nearest non-decreasing vector."""
    return v if v.size < 2 else _run_means(v, _pool_starts(lax.stop_gradient(v)))


class Monotone(Set):
    increasing: bool = static()

    def _project(self, x: Tree) -> Tree:
        _vectors(x, "monotone")
        return jax.tree.map(isotonic if self.increasing else lambda v: -isotonic(-v), x)

    def _pieces(self, x: Tree) -> Pieces:
        _vectors(x, "monotone")
        return rows_of(_jumps, x, *((0, np.inf) if self.increasing else (-np.inf, 0)))


def monotone(*, increasing: bool = True) -> Penalty:
    r"""The rising sequences, or the falling ones: isotonic regression.

    $$x_1 \le x_2 \le \ldots \le x_n$$

    Source: Ayer, Brunk, Ewing, Reid and Silverman (1955).
    """
    return Monotone(increasing)


@jax.jit
def _tv_jumps(v: Array, weight: Array) -> Array:
    """The signs of the jumps in the solution, by Johnson's (2013) dynamic programme.

    The derivative of the best cost so far is piecewise linear, and its knots sit in a deque. Each entry
    clips it at -weight from the left and at +weight from the right. A turn drops one knot or ends one
    side, so 4 n turns suffice. The last clips, at 0, give the last entry; the others follow backwards.
    """
    n = v.size
    zero = jnp.zeros((), v.dtype)

    def turn(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        knots, cuts, knot, line, ends = carry
        (slope, offset), (left, right, phase) = line, ends
        live, from_right = phase < 2 * n, phase % 2 == 1
        side = jnp.where(from_right, 1, -1).astype(v.dtype)
        bound = jnp.where(phase < 2 * n - 2, side * weight, 0)
        drop = live & (right - left >= from_right) & (side * (slope * knot[0] + offset - bound) > 0)
        close = live & ~drop
        cut = (bound - offset) / slope
        change = close.astype(jnp.int32) - drop
        left, right = left - jnp.where(from_right, 0, change), right + jnp.where(from_right, change, 0)
        place = jnp.where(close, jnp.where(from_right, right, left), 2 * n)
        knots = _write(knots, jnp.stack([cut, -side * slope]), place)
        cuts = _write(cuts, cut, phase)
        phase = phase + close
        opened = jnp.stack([zero + 1, jnp.where(phase < 2, 0, -side * weight) - _read(v, phase // 2)])
        line = jnp.where(drop, jnp.stack([slope - side * knot[1], offset + side * knot[1] * knot[0]]), opened)
        knot = _read(knots, jnp.where(phase % 2 == 1, right, left))
        return knots, cuts, knot, line, jnp.stack([left, right, phase])

    buffers = jnp.zeros((2 * n + 1, 2), v.dtype), jnp.zeros(2 * n + 1, v.dtype)
    start = (
        *buffers,
        jnp.zeros(2, v.dtype),
        jnp.stack([zero + 1, -v[0]]),
        jnp.array([n, n - 1, 0], jnp.int32),
    )
    cuts = lax.fori_loop(0, 4 * n, turn, varying(start, varying_axes((v, weight))))[1][: 2 * n].reshape(n, 2)

    def back(after: Array, bounds: Array) -> tuple[Array, Array]:
        here = jnp.clip(after, bounds[0], bounds[1])
        return here, jnp.sign(after - here)

    return lax.scan(back, cuts[-1, 0], cuts[:-1], reverse=True)[1]


def _tv_prox(v: Array, weight: Array) -> Array:
    if v.size < 2:
        return v
    centred = lax.stop_gradient(v - jnp.mean(v))
    # From this weight on the solution is constant. Capping there keeps a huge weight from swamping v.
    cap = 2 * jnp.max(jnp.abs(jnp.cumsum(centred)))
    jumps = _tv_jumps(centred, jnp.minimum(lax.stop_gradient(weight), cap))
    pulled = v + jnp.where(weight > cap, 0, weight) * jnp.diff(jnp.pad(jumps, 1))
    return _run_means(pulled, jnp.append(True, (jumps != 0) | (weight == 0)))


class TotalVariation(Penalty):
    weight: Scalar

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        _vectors(x, "tv1d")
        return weighted(self.weight, tree.total(jax.tree.map(lambda v: magnitude(jnp.diff(v)), x)))

    def _prox(self, x: Tree, step: Array) -> Tree:
        _vectors(x, "tv1d")
        return entrywise(lambda v: _tv_prox(v, like(step * self.weight, v)), x)

    def _pieces(self, x: Tree) -> Pieces:
        _vectors(x, "tv1d")
        return rows_of(_jumps, x, 0, 0, self.weight, self.weight)


def tv1d(weight: Scalar = 1.0) -> Penalty:
    r"""The total variation of a vector, with an exact O(n) prox.

    $$g(x) = w \sum_i |x_{i+1} - x_i|$$

    Source: Rudin, Osher and Fatemi (1992).
    """
    return checked(TotalVariation(scalar(weight, "weight")))


class FusedLasso(Penalty):
    l1: Scalar
    tv: Scalar

    def _rules(self) -> Iterator[Rule]:
        yield from checks.nonnegative("l1", self.l1)
        yield from checks.nonnegative("tv", self.tv)

    def _value(self, x: Tree) -> Scalar:
        return L1(self.l1)(x) + TotalVariation(self.tv)(x)

    def _prox(self, x: Tree, step: Array) -> Tree:
        return L1(self.l1).prox(TotalVariation(self.tv).prox(x, step), step)

    def _pieces(self, x: Tree) -> Pieces | None:
        return together(L1(self.l1)._pieces(x), TotalVariation(self.tv)._pieces(x))


def fused_lasso(l1: Scalar, tv: Scalar) -> Penalty:
    r"""The fused lasso: `l1(l1)` plus `tv1d(tv)`.

    $$g(x) = \lambda_1 \|x\|_1 + \lambda_2 \sum_i |x_{i+1} - x_i|$$

    Source: Tibshirani, Saunders, Rosset, Zhu and Knight (2005).
    """
    return checked(FusedLasso(scalar(l1, "l1"), scalar(tv, "tv")))
