"""Total variation, of images, videos and volumes."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule
from .._jax.struct import static
from .._jax.tree import Scalar, Tree, like
from ._base import Penalty, Role, Term, Zero, is_scalar, shrink_factor, spread, weighted
from ._chains import TotalVariation
from ._combine import AlongAxis, Separable
from ._composed import Composite
from ._entrywise import L1


class PixelNorms(Penalty):
    """sum(weight sqrt(a^2 + b^2 + ...)) over a tuple of arrays of one shape. The squares are also summed
    along the `joint` axes."""

    weight: Array
    joint: tuple[int, ...] = static(default=())

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("weight", self.weight)

    def _squares(self, x: tuple[Array, ...]) -> Array:
        squares: Any = sum(jnp.real(jnp.conj(part) * part) for part in x)
        return jnp.sum(squares, self.joint, keepdims=True) if self.joint else squares

    def _weights(self, squares: Array) -> Array:
        """A map of weights may leave out the joint axes."""
        fits = jnp.shape(self.weight) == jnp.squeeze(squares, self.joint).shape
        return spread(jnp.expand_dims(self.weight, self.joint) if fits else self.weight, squares, "weight")

    def _value(self, x: Tree) -> Scalar:
        squares = self._squares(x)
        return jnp.sum(weighted(self._weights(squares), tree.safe_sqrt(squares)))

    def _prox(self, x: Tree, step: Array) -> Tree:
        squares = self._squares(x)
        factor = shrink_factor(tree.safe_sqrt(squares), like(step, squares) * self._weights(squares))
        return tuple(factor * part for part in x)

    def _conjugate_prox(self, x: Tree, step: Tree) -> Tree:
        """The projection on each pixel's disc."""
        squares = self._squares(x)
        radius = self._weights(squares)
        outside = squares > radius**2
        factor = jnp.where(
            outside, jnp.where(outside, radius, 0) * lax.rsqrt(jnp.where(outside, squares, 1)), 1
        )
        return tuple(factor * part for part in x)


def _differences(index: int, axes: tuple[int, ...], spacing: Any, x: Tree) -> tuple[Array, ...]:
    """Forward differences of one leaf along each axis, padded with a zero to the leaf's shape."""
    v = jax.tree.leaves(x)[index]

    def along(axis: int, place: int) -> Array:
        padding = [(0, int(other == axis), 0) for other in range(v.ndim)]
        steps = lax.pad(jnp.diff(v, axis=axis), np.zeros((), v.dtype), padding)
        return steps if spacing is None else steps * like(1 / spacing[place], v)

    return tuple(along(axis, place) for place, axis in enumerate(axes))


class Variation(Composite):
    weight: Array
    isotropic: bool = static()
    axes: tuple[int, ...] | None = static(default=None)
    joint: tuple[int, ...] = static(default=())
    spacing: Any = None  # `None` for 1

    def _rules(self) -> Iterator[Rule]:
        yield from checks.nonnegative("weight", self.weight)
        yield from checks.positive("spacing", self.spacing)

    def _layout(self, leaf: Array) -> tuple[tuple[int, ...], tuple[int, ...], Any]:
        """The axes of the differences, the joint axes, and a spacing for each of the first."""
        joint = checks.within_rank(self.joint, leaf, "joint")
        rest = tuple(axis for axis in range(leaf.ndim) if axis not in joint)
        axes = rest if self.axes is None else checks.within_rank(self.axes, leaf, "axis")
        if set(axes) & set(joint):
            raise ValueError(f"axis and joint must name different axes; got {self.axes} and {self.joint}")
        if self.spacing is None:
            return axes, joint, None
        if jnp.shape(self.spacing) not in ((), (len(axes),)):
            raise ValueError(
                f"spacing must be a number, or one for each of the axes {axes}; got {jnp.size(self.spacing)}"
            )
        return axes, joint, jnp.broadcast_to(jnp.where(self.spacing > 0, self.spacing, np.nan), len(axes))

    def _of_leaf(self, index: int, leaf: Array) -> tuple[Penalty, list[Term]]:
        axes, joint, spacing = self._layout(leaf)
        if not axes:
            return Zero(), []
        if len(axes) == 1 and not joint and is_scalar(self.weight) and not jnp.iscomplexobj(leaf):
            chain = TotalVariation(self.weight if spacing is None else self.weight / spacing[0])
            return chain if leaf.ndim == 1 else AlongAxis(chain, axes, False), []
        K, norms = functools.partial(_differences, index, axes, spacing), PixelNorms(self.weight, joint)
        if self.isotropic or not joint:
            return Zero(), [Term(norms if self.isotropic else L1(self.weight), K, Role(matrix_free=True))]
        each = Separable((norms,) * len(axes))
        return Zero(), [Term(each, lambda x: tuple((part,) for part in K(x)), Role(matrix_free=True))]

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        leaves, structure = jax.tree.flatten(x)
        exact, terms = zip(*(self._of_leaf(*pair) for pair in enumerate(leaves)), strict=True)
        is_uniform = all(isinstance(g, Zero) for g in exact) or (
            all(isinstance(g, TotalVariation) for g in exact)
        )
        whole = (
            exact[0] if is_uniform or len(leaves) == 1 else Separable(jax.tree.unflatten(structure, exact))
        )
        return whole, [term for some in terms for term in some]


def tv(
    weight: Any = 1.0, isotropic: bool = True, axis: Any = None, joint: Any = None, spacing: Any = 1.0
) -> Penalty:
    r"""The total variation of each array in x, by forward differences with none across the edge.

    $$g(x) = \sum_p w_p \|(\nabla x)_p\|$$

    It sums weight times the Euclidean norm of the differences at each entry (Rudin, Osher and Fatemi, 1992),
    or their L1 norm if not `isotropic`. x may be complex.

    >>> tv(1.0)(jnp.array([[0.0, 3.0], [4.0, 4.0]])).item()
    6.0
    >>> tv(1.0, joint=-1)(jnp.array([[0.0, 0.0], [3.0, 4.0]])).item()  # two pixels, of two channels
    5.0

    Args:
        weight: a scalar, or an array that broadcasts to x. It has one entry along a joint axis, or lacks it.
        axis: the axis or axes along which differences are taken; by default all that are not in `joint`.
        joint: axes, such as that of colour, whose entries share one norm, so that their edges line up. Along
            an axis that is in neither, the slices are independent.
        spacing: the distance between neighbours, which divides the differences: a number, or one for each of
            `axis`.
    """
    spacing = (
        None if isinstance(spacing, int | float) and spacing == 1 else checks.as_floats(spacing, "spacing")
    )
    axes = None if axis is None else checks.axes(axis, "axis")
    shared = () if joint is None else checks.axes(joint, "joint")
    return checks.checked(
        Variation(checks.as_floats(weight, "weight"), bool(isotropic), axes, shared, spacing)
    )
