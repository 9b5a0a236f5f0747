"""The test for a ray: F is followed along it to the end of the floats."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.loops import while_loop
from .._jax.tree import Scalar, Tree

_RUNG = 4.0  # between the lengths at which F is taken
_ROUNDINGS = 8  # in a value of F, or in the curvature along a ray that is known only to rounding


class Ray(NamedTuple):
    """What was seen along a ray."""

    endless: Array  # F never turned upwards.
    unbounded: Array  # Nor did it level off.
    start: Array  # F where it begins
    least: Array  # and the least that it became, with its rounding added


class _Rung(NamedTuple):
    t: Array
    start: Array  # F at t = 0
    least: Array  # the least value so far, with its rounding added
    fall: Array  # in that, at the last rung where it was clear of rounding
    turned: Array
    going: Array


def without_small(d: Tree, weights: Tree, cut: Scalar) -> Tree:
    """d without the entries that are below this share of the largest, when each is weighed."""
    sizes = jax.tree.map(jnp.abs, tree.times(weights, d))
    floor = cut * tree.greatest(sizes)
    return jax.tree.map(lambda entry, size: jnp.where(size > floor, entry, 0), d, sizes)


def for_some_part(holds: Callable[[Tree], Array], d: Tree, weights: Tree, cuts: Array) -> Array:
    """A run that diverges does so in some entries alone, and the rest are dropped. Several cuts are tried."""
    return jnp.any(jax.lax.map(lambda cut: holds(without_small(d, weights, cut)), cuts))


def follow_ray(value: Callable[[Array], Array], length: Array, bend: Array, eps: float, wanted: Array) -> Ray:
    """Follow F along x + t d, where t = 1 is about as far as a run has seen F fall.

    Args:
        value: F at a multiple t, or NaN where there is no ray.
        length: the largest entry of d.
        bend: the curvature along d if no terms cancelled in it, which sets the rounding of F far out.
    """
    huge = float(np.finfo(np.float32 if eps > 1e-10 else np.float64).max)

    def climb(old: _Rung) -> _Rung:
        here, square = value(old.t), bend * old.t * old.t
        start = jnp.where(old.t == 0, here, old.start)
        noise = _ROUNDINGS * eps * (square + jnp.nan_to_num(jnp.abs(here), posinf=0))
        turned = jnp.isnan(here) | ((old.t > 1) & ~(here - noise <= old.least))
        least = jnp.fmin(old.least, here + noise)
        fall = jnp.where(noise < jnp.abs(start - here) / _RUNG**2, old.least - least, old.fall)
        in_range = jnp.maximum(jnp.maximum(square, old.t * jnp.maximum(length, 1)), -here) < eps * huge
        t = jnp.maximum(_RUNG * old.t, jnp.maximum(eps**2 / jnp.maximum(length, 1), 1 / (eps * huge)))
        return _Rung(t, start, least, fall, turned, in_range & ~turned)

    zero = jnp.zeros_like(length)
    end = while_loop(lambda now: now.going, climb, _Rung(zero, zero, zero + np.inf, zero, ~wanted, wanted))
    endless = ~end.turned & (end.least < end.start)
    # A sum of squares cannot fall below 0, however flat its valley. A logarithm falls alike on every rung.
    steady = (end.least == -np.inf) | (end.fall > eps**0.5 * (end.start - end.least))
    return Ray(endless, endless & steady & (end.least < -jnp.abs(end.start)), end.start, end.least)
