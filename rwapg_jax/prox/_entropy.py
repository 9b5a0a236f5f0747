"""Negative entropy, alone and on a simplex."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule, checked, parameter
from .._jax.loops import while_loop
from .._jax.tree import Scalar, Tree, like
from ._base import Penalty, each, entrywise, flat, indicator, real_only
from ._entrywise import Entrywise
from ._sets import Simplex

_NEWTON_STEPS = 4  # from a guess within 0.4, which with two more reach the last digit
_MAX_PASSES = 100


def _entropy_prox(v: Array, t: Array) -> Array:
    """The root of z + t (1 + log z) = v, by Newton's method in log z. It is t times Wright's omega."""
    info, vanishes = jnp.finfo(v.dtype), t == 0
    t = jnp.where(vanishes, 1, t)
    b, floor = v - t, np.log(float(info.tiny))
    gone = b < t * floor  # z underflows.
    b = jnp.where(gone, 0, b)

    def improved(u: Array, b: Array, t: Array) -> Array:
        return u - (jnp.exp(u) + t * u - b) / (jnp.exp(u) + t)

    fixed_b, fixed_t = lax.stop_gradient((b, t))
    a = jnp.minimum(fixed_b / fixed_t - jnp.log(fixed_t), 1 / float(info.eps))
    u = jnp.where(
        a > 1, jnp.log(fixed_b - fixed_t * jnp.log(fixed_t * a)), fixed_b / fixed_t - jax.nn.softplus(a)
    )
    u = lax.fori_loop(0, _NEWTON_STEPS, lambda _, u: improved(u, fixed_b, fixed_t), u)
    u = improved(improved(u, b, t), b, t)  # These two give the first derivatives their exact values.
    z = jnp.exp(u)
    z += lax.stop_gradient(z / (z + t) * (b - z - t * u))  # exp magnified the rounding of u.
    return jnp.where(vanishes, jax.nn.relu(v), jnp.where(gone, 0, z))


class Entropy(Entrywise):
    weight: Tree

    _constrains = True

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _value(self, x: Tree) -> Scalar:
        return tree.total(
            entrywise(
                lambda v, w: indicator(v >= 0) + w * v * jnp.log(jnp.where(v > 0, v, 1)),
                x,
                weight=self.weight,
            )
        )

    def _prox(self, x: Tree, step: Tree) -> Tree:
        real_only(x, "entropy")
        return entrywise(lambda v, t, w: _entropy_prox(v, t * w), x, step=step, weight=self.weight)


def entropy(weight: Tree = 1.0) -> Penalty:
    r"""Negative entropy, on x >= 0. Beside `simplex()` it has an exact prox too, and makes a softmax.

    $$g(x) = \sum_i w_i x_i \log x_i$$

    Source: Combettes and Pesquet, *Proximal Splitting Methods in Signal Processing* (2011).
    """
    return checked(Entropy(parameter(weight, "weight")))


class EntropyOnSimplex(Penalty):
    entropy: Entropy
    simplex: Simplex

    _constrains = _takes_steps = True

    def _value(self, x: Tree) -> Scalar:
        return self.entropy(x) + self.simplex(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        """The entropy's prox at v - step level. Its sum is convex in the level, so Newton's method rises to
        it."""
        real_only(x, "entropy")
        (v, restore), rate = flat(x), each(step, x, "step")
        t, total = rate * each(self.entropy.weight, x, "weight"), like(self.simplex.total, v)
        # At this level one entry is the whole total, and none is more. Counting from it, nothing cancels.
        heights = (v - total - t * (1 + jnp.log(jnp.where(total > 0, total, 1)))) / rate
        v = v - rate * lax.stop_gradient(jnp.max(heights))

        def improved(level: Array, v: Array, t: Array, rate: Array, total: Array) -> Array:
            z = _entropy_prox(v - rate * level, t)
            return level + tree.safe_divide(jnp.sum(z) - total, jnp.sum(rate * tree.safe_divide(z, z + t)))

        fixed = lax.stop_gradient((v, t, rate, total))
        level, _, _ = while_loop(
            lambda carry: (carry[0] > carry[1]) & (carry[2] < _MAX_PASSES),
            lambda carry: (improved(carry[0], *fixed), carry[0], carry[2] + 1),
            (0 * fixed[0][0], 0 * fixed[0][0] - 1, jnp.int32(0)),
        )
        z = _entropy_prox(v - rate * improved(level, v, t, rate, total), t)
        return restore(z + lax.stop_gradient(total * tree.safe_divide(z, jnp.sum(z)) - z))
