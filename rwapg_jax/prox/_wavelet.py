"""A penalty on the detail coefficients of an orthogonal wavelet transform."""

import functools
import importlib.util
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.struct import static
from .._jax.tree import Tree
from ._base import Penalty, Term, as_penalty
from ._combine import Reparametrised

Filters = tuple[tuple[float, ...], tuple[float, ...]]  # low and high
Bands = dict[str, Array]  # by PyWavelets' names, with "a" or "d" for each axis

_POLISHING_STEPS = 200  # Only "dmey" needs more than a few.


def _orthonormal(low: np.ndarray) -> np.ndarray:
    """The nearest filter whose even shifts are orthonormal, by Levenberg-Marquardt steps. The tables give
    symlets to twelve digits, and Meyer's wavelet to three, which would leave the prox inexact."""
    for _ in range(_POLISHING_STEPS):
        shifts = [np.eye(len(low), k=k) for k in range(0, len(low), 2)]
        error = np.array([low @ shift @ low for shift in shifts]) - np.eye(len(shifts))[0]
        if np.abs(error).max() < 1e-15:
            break
        slopes = np.array([(shift + shift.T) @ low for shift in shifts])
        damping = np.abs(error).max() * np.eye(len(shifts))
        low = low - slopes.T @ np.linalg.solve(slopes @ slopes.T + damping, error)
    return low


@functools.cache
def _filters(name: str) -> Filters:
    if importlib.util.find_spec("pywt") is None:
        raise ImportError(
            'wavelet needs PyWavelets: install the extra "wavelets", or run pip install PyWavelets'
        )
    import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f'name must be a discrete wavelet of PyWavelets, such as "haar" or "db4"; got {name!r}'
        )
    if not (found := pywt.Wavelet(name)).orthogonal:
        raise ValueError(
            f"name must be an orthogonal wavelet, and {name!r} is not, so it has no exact prox. Write its "
            "transform in JAX, and use rw.prox.compose(g, transform)."
        )
    low = _orthonormal(np.array(found.dec_lo))
    return tuple(low.tolist()), tuple((low[::-1] * (-1.0) ** np.arange(1, len(low) + 1)).tolist())


def _periodic_sums(v: Array, axis: int, stride: int, *weights: dict[int, float]) -> list[Array]:
    """For each set of weights, the sum of weight[k] v[stride n + k] over k, with indices that wrap around."""
    offsets, size = [k for some in weights for k in some], v.shape[axis]
    before, after = max(-min(offsets), 0), max(max(offsets) - stride + 1, 0)
    v = jnp.pad(v, [(before, after) if other == axis else (0, 0) for other in range(v.ndim)], "wrap")

    def shifted(k: int) -> Array:
        return lax.slice_in_dim(v, before + k, before + k + size - stride + 1, stride, axis)

    return [sum(weight * shifted(k) for k, weight in some.items()) for some in weights]  # type: ignore[misc]


def _analysis(v: Array, axis: int, filters: Filters) -> list[Array]:
    """The coarse and the detail coefficients along one axis."""
    return _periodic_sums(v, axis, 2, *({len(h) // 2 - k: tap for k, tap in enumerate(h)} for h in filters))


def _synthesis(coarse: Array, detail: Array, axis: int, filters: Filters) -> Array:
    """The inverse of `_analysis`. Even and odd entries are found apart, and then interleaved."""

    def phases(v: Array, h: tuple[float, ...]) -> list[Array]:
        taps = [(k - len(h) // 2, tap) for k, tap in enumerate(h)]
        return _periodic_sums(
            v, axis, 1, *({(k + p) // 2: tap for k, tap in taps if (k + p) % 2 == 0} for p in (0, 1))
        )

    both = [a + d for a, d in zip(phases(coarse, filters[0]), phases(detail, filters[1]), strict=True)]
    return lax.collapse(jnp.stack(both, axis + 1), axis, axis + 2)


class Wavelet(Reparametrised):
    """g sees, for each leaf, a tuple of levels from the coarsest to the finest, and in each a dict of
    bands."""

    filters: Filters = static()
    levels: int | None = static()
    axes: tuple[int, ...] | None = static()

    def _layout(self, leaf: Array) -> tuple[tuple[int, ...], int]:
        axes = tuple(range(leaf.ndim)) if self.axes is None else checks.within_rank(self.axes, leaf, "axis")
        sizes = [leaf.shape[axis] for axis in axes]
        if not sizes:
            return axes, 0
        halvings = min((size & -size).bit_length() - 1 for size in sizes)
        useful = int(math.log2(max(min(sizes) / (len(self.filters[0]) - 1), 1)))  # as `pywt.dwt_max_level`
        levels = self.levels or max(min(halvings, useful), 1)
        if levels > halvings:
            unit = 2**levels
            below, above = (
                [unit * max(near(size / unit), 1) for size in sizes] for near in (math.floor, math.ceil)
            )
            raise ValueError(
                f"wavelet with levels={levels} needs sizes that {unit} divides, along the axes {axes} of x; "
                f"got {sizes}. Crop or pad it to {below} or {above}, take fewer levels, or leave an axis "
                "such as that of colour out of axis."
            )
        return axes, levels

    def _details(self, leaf: Array) -> tuple[Bands, ...]:
        (axes, levels), details = self._layout(leaf), list[Bands]()
        for _ in range(levels):
            bands = {"": leaf}
            for axis in axes:
                bands = {
                    name + letter: band
                    for name, v in bands.items()
                    for letter, band in zip("ad", _analysis(v, axis, self.filters), strict=True)
                }
            leaf = bands.pop("a" * len(axes))
            details.append(bands)
        return tuple(details[::-1])

    def _from_details(self, leaf: Array, details: tuple[Bands, ...]) -> Array:
        """The array that has these details, and zeros in its coarsest band."""
        axes, result = self._layout(leaf)[0], None
        for level in details:
            bands = level | {
                "a" * len(axes): jnp.zeros_like(level["d" * len(axes)]) if result is None else result
            }
            for axis in reversed(axes):
                names = sorted({name[:-1] for name in bands})
                bands = {n: _synthesis(bands[n + "a"], bands[n + "d"], axis, self.filters) for n in names}
            result = bands[""]
        return jnp.zeros_like(leaf) if result is None else result

    def _forward(self, x: Tree) -> Tree:
        return jax.tree.map(self._details, x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        z = self._forward(x)
        return tree.add(x, 1, jax.tree.map(self._from_details, x, tree.sub(self.g._prox_at(z, step), z)))

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        exact, terms = self.g._split(tree.zeros_like(jax.eval_shape(self._forward, x)))
        return self.replace(g=exact), [term.after(self._forward, selects=False) for term in terms]


def wavelet(g: Any, name: str = "haar", levels: int | None = None, axis: Any = None) -> Penalty:
    r"""g on the detail coefficients of an orthogonal wavelet transform W. The coarsest band is free.

    $$g(Wx)$$

    Source: Mallat (1989), for the transform. The filters are those of PyWavelets (Lee and others, 2019).

    The transform is the one that PyWavelets calls `"periodization"`, and g sees what `pywt.wavedecn` gives
    after its first entry. So a tuple of weights gives one to each level, from the coarsest to the finest.

    >>> from rwapg_jax.prox import l1
    >>> wavelet(l1(2**0.5))(jnp.array([1.0, 4.0])).round(4).item()
    3.0

    Args:
        name: any of PyWavelets' orthogonal wavelets, such as `"db4"` or `"sym8"`.
        levels: each halves the sizes, which must allow it. By default, as many as they do allow, up to the
            last in which the filter still fits.
        axis: the axis or axes to transform; by default all.
    """
    levels = None if levels is None else checks.count(levels, "levels", 1)
    axes = None if axis is None else checks.axes(axis, "axis")
    return Wavelet(as_penalty(g)._matched(), _filters(str(getattr(name, "name", name))), levels, axes)
