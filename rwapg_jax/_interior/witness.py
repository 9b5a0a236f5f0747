"""What a claim rests on. Each test goes entry by entry, against that entry's own terms (Oettli and Prager,
1964), so no change of units alters it. docs/stopping.md states them for users."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.scalars import norm
from .._jax.tree import Scalar
from .._linalg.entries import Entries
from .._verdicts.ray import follow_ray
from .system import Setting

# The backward error in a row or in an entry of the gradient, and the gap beside F.
_PROMISE = {np.dtype("float32"): (4e-6, 2e-5), np.dtype("float64"): (1e-12, 1e-9)}
_ROUNDINGS = 4


def _worst(errors: Array, allowed: Array) -> Array:
    return jnp.max(jnp.where(errors == 0, 0, errors / allowed), initial=0)


class Errors(NamedTuple):
    """The first three are over what is allowed. The rest are in the user's units."""

    rows: Array
    gradient: Array
    gap: Array
    value: Array  # F
    residual: Array  # the larger of the primal and dual residuals' norms
    violation: Array  # the most by which a constraint fails; 0 if all hold as `rows` asks

    @staticmethod
    def unknown(dtype: Any) -> "Errors":
        return Errors(*[jnp.full((), np.inf, dtype)] * 6)

    @property
    def worst(self) -> Array:
        return jnp.maximum(jnp.maximum(self.rows, self.gradient), self.gap)

    def are_small(self, tol: Scalar) -> Array:
        return self.worst <= 1 if tol is None else self.residual <= tol


def rounding_in(setting: Setting, H: Entries, x: Array, y: Array, grad: Array) -> tuple[Array, Array]:
    """One rounding of the terms in each entry of the Lagrangian's gradient, and in each row."""
    K, size = setting.K.mapped(jnp.abs), jnp.abs(x)
    load = jnp.abs(grad) + H.mapped(jnp.abs).times(size) + K.transposed_times(jnp.abs(y))
    return setting.eps * load, setting.eps * K.times(size)


def errors_at(
    setting: Setting,
    H: Entries,
    x: Array,
    y: Array,
    value: Array,
    grad: Array,
    face: tuple[Array, Array] | None,
    gain: Scalar,
) -> Errors:
    """y must lie in the domain of the rows' conjugate.

    Args:
        face: the least and the greatest Kx at which y is a subgradient, if Kx is to lie between them.
        gain: what F could still fall, as a Newton step showed.
    """
    K, limits, eps = setting.K, setting.limits, setting.eps
    backward, relative_gap = _PROMISE[setting.programme.objective.precision]
    s, residual, (of_gradient, of_rows) = (
        K.times(x),
        grad + K.transposed_times(y),
        rounding_in(setting, H, x, y, grad),
    )
    penalty, violation = limits.penalty(s), limits.violation(s)
    off = violation if face is None else jnp.abs(s - jnp.clip(s, *face))

    # Where all terms vanish, a row borrows the rounding of its variables' sizes, and a variable that of F.
    floor = eps * setting.sizes
    of_size = K.mapped(jnp.abs).times(floor)
    allowed = backward / eps * of_rows + of_size
    energy = jnp.abs(grad) @ jnp.abs(x) + jnp.abs(y) @ jnp.abs(s)
    cancelling = jnp.sqrt(jnp.abs(H.diagonal())) * jnp.sqrt(jnp.abs(value))  # inside a sum of squares
    borrowed = cancelling + (energy / len(x) + eps * setting.price) / (jnp.abs(x) + setting.sizes)
    gradient = _worst(jnp.abs(residual), backward / eps * of_gradient + _ROUNDINGS * eps * borrowed)

    # Fenchel and Young's gap in each row. No x could meet a constraint more closely than its rounding.
    gaps = jnp.abs(penalty - jnp.where(y == 0, 0, y * (s - jnp.where(y > 0, limits.upper, limits.lower))))
    blur = _ROUNDINGS * jnp.abs(y) * (of_rows + of_size)
    soft = jnp.minimum(limits.below, limits.above) < np.inf
    kinks = jnp.where(soft, gaps, 0)
    gap = jnp.sum(jnp.where(soft, 0, jnp.maximum(gaps - blur, 0))) + jnp.fmin(
        gain, jnp.abs(residual) @ jnp.abs(x)
    )
    size = jnp.abs(value) + jnp.sum(penalty)
    noise = (
        _ROUNDINGS * (eps * jnp.abs(grad) + _ROUNDINGS * eps * of_gradient) @ jnp.abs(x)
        + eps**2 * setting.price
    )
    # The rounding at kinks counts in F, and is forgiven only if F is no larger.
    slopes = sum(jnp.where(w < np.inf, w, 0) for w in (limits.below, limits.above))
    of_kinks = _ROUNDINGS * slopes @ (of_rows + of_size)
    gap = (gap + jnp.sum(kinks)) / (
        relative_gap * size + noise + jnp.where(size <= noise + of_kinks, of_kinks, 0)
    )

    primal = norm(off) + norm(of_rows) if face is not None else jnp.sum(gaps) + norm(off)
    plain = jnp.maximum(primal, norm(residual) + eps * norm(grad))
    outside = jnp.where(_worst(violation, allowed) <= 1, 0, jnp.max(violation, initial=0))
    return Errors(_worst(off, allowed), gradient, gap, value + jnp.sum(penalty), plain, outside)


def _cleaned(v: Array, sizes: Array, eps: float) -> Array:
    """Copies of v without the entries that are negligible beside the largest, at several levels."""
    shares, levels = jnp.abs(v) * sizes, eps ** np.linspace(0.15, 1.5, 10)
    return jnp.where(shares[None] > jnp.max(shares, initial=0) * levels[:, None].astype(v.dtype), v[None], 0)


def shows_empty(setting: Setting, y: Array) -> Array:
    """Whether some part v of the multipliers is Farkas's witness: K'v = 0, and v prices the bounds below
    0."""
    K, (lower, upper, below, above) = setting.K, setting.limits
    backward = _PROMISE[setting.programme.objective.precision][0]
    y = jnp.where(jnp.where(y > 0, above, below) == np.inf, y, 0)
    bound = jnp.where(y == 0, 0, jnp.where(y > 0, upper, lower))

    def holds(v: Array) -> Array:
        balanced = jnp.abs(K.transposed_times(v)) <= backward * K.mapped(jnp.abs).transposed_times(jnp.abs(v))
        return jnp.all(balanced) & (v @ bound < -_ROUNDINGS * backward * (jnp.abs(v) @ jnp.abs(bound)))

    sizes = K.mapped(jnp.abs).times(setting.sizes) + jnp.abs(bound)
    return jnp.any(jax.vmap(holds)(_cleaned(y, sizes, setting.eps)))


def shows_ray(setting: Setting, start: Array, x: Array) -> Array:
    """Whether some part of x - start keeps to the constraints for ever, while F falls without limit."""
    K, limits, eps = setting.K, setting.limits, setting.eps
    backward, H = _PROMISE[setting.programme.objective.precision][0], setting.hessian(x).mapped(jnp.abs)
    cone = limits._replace(
        **{
            name: jnp.where(jnp.isfinite(v), 0, v)
            for name, v in zip(("lower", "upper"), limits, strict=False)
        }
    )

    def holds(d: Array) -> Array:
        def value(t: Array) -> Array:
            return setting.programme.value(start + t * d) + jnp.sum(limits.penalty(K.times(start + t * d)))

        keeps = jnp.all(cone.violation(K.times(d)) <= backward * K.mapped(jnp.abs).times(jnp.abs(d)))
        return follow_ray(value, jnp.max(jnp.abs(d)), jnp.abs(d) @ H.times(jnp.abs(d)), eps, keeps).unbounded

    return jnp.any(lax.map(holds, _cleaned(x - start, 1 / setting.sizes, eps)))
