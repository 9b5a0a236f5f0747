"""What every penalty shares: the interface, and parameters spread over a pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.checks import Checked, as_floats, is_number_list, same_shape, shapes
from .._jax.compiling import own_rules
from .._jax.labels import Labels, column_labels, is_labelled, row_labels, unlabelled
from .._jax.loops import with_derivative_of
from .._jax.struct import static, unwrap, wrap
from .._jax.tree import Scalar, Tree
from ._pieces import Pieces, entries

OF_LOSS = -1


class Role(NamedTuple):
    """What a term stands for."""

    owner: int = 0  # the place in a sum, as the user wrote it, of the term that it comes from
    on_x: bool = False  # whether that one acts on x itself, and has its multiplier there
    selects: bool = False  # whether K only picks out entries of x
    matrix_free: bool = False  # whether K is a function, which may not be linear
    linear: bool = True  # whether K is meant to be
    fills: bool = False  # whether K is sparse, but a factor of Newton's system would not be


class Term(NamedTuple):
    """h(Kx), for an h with an exact prox and a function K that is linear unless its role says not."""

    h: "Penalty"
    K: Callable[[Tree], Tree]
    role: Role

    def after(self, inner: Callable[[Tree], Tree], **role: Any) -> "Term":
        return Term(self.h, lambda x: self.K(inner(x)), self.role._replace(**role))


class AsLasso(NamedTuple):
    """g as l1 |x| + l2 x^2 / 2, with x >= 0 where `nonnegative` is 1. Those three are trees like x."""

    l1: Tree
    l2: Tree
    nonnegative: Tree
    has_l1: bool
    has_l2: bool
    has_bound: bool

    @staticmethod
    def of(x: Tree, l1: Tree = None, l2: Tree = None, nonnegative: bool = False) -> "AsLasso":
        weights = (spread(0.0 if w is None else w, x, "weight") for w in (l1, l2))
        return AsLasso(*weights, tree.filled(x, nonnegative), l1 is not None, l2 is not None, nonnegative)  # type: ignore[call-arg]


class Penalty(Checked):
    """A function g with a proximal operator. `g(x)` is its value, and `g1 + g2` a sum.

    `g.convex` and `g.has_value` say what the solver may assume.
    """

    # Whether g is +inf somewhere, so that a start may have to be projected.
    _constrains = False
    # Whether `_prox` takes a step for each entry, as a tree like x, as well as a scalar.
    _takes_steps = False
    # Whether g is a sum of functions of one entry each.
    _entrywise = False
    # Whether such a g may well hold entries at 0, so that working sets are worth trying.
    _makes_zeros = False

    @property
    def convex(self) -> bool:
        return True

    @property
    def has_value(self) -> bool:
        return True

    @own_rules()
    def __call__(self, x: Tree) -> Array:
        g, x = self._matched(row_labels(x), column_labels(x)), _arrays(x)
        return jnp.asarray(g._value(x), tree.real_dtype(x))

    @own_rules()
    def prox(self, x: Tree, step: Scalar = 1.0) -> Tree:
        """The minimiser over z of g(z) + ||z - x||^2 / (2 step)."""
        g, x = self._matched(row_labels(x), column_labels(x)), _arrays(x)
        return g._prox_at(x, jnp.asarray(step, tree.real_dtype(x)))

    def __add__(self, other: Any) -> "Penalty":
        from ._sums import add  # Sums know every other operator, so they are imported last.

        if isinstance(other, int) and other == 0:  # The start of Python's `sum`.
            return self
        return add(self, as_penalty(other, "each term of a sum"))

    __radd__ = __add__

    def _matched(self, variables: Labels = None, targets: Labels = None, target: str = "x") -> "Penalty":
        """g with plain arrays, in the order of x's labels. If x has none, the arrays of each block of g are
        matched to each other."""
        if not any(map(is_labelled, jax.tree.leaves(self, is_leaf=is_labelled))):
            return self
        g = self
        if variables is None:
            g = jax.tree.map(
                lambda node: node._by_block() if _has_blocks(node) else node, g, is_leaf=_has_blocks
            )
        return unlabelled(
            g, variables, targets, target=f"those of {target}" if variables else "the others in g"
        )

    def _prox_at(self, x: Tree, step: Tree) -> Tree:
        """The prox for a scalar step, or for steps that `_usable` has passed."""
        if not self._takes_steps and not is_scalar(step):
            step = next(leaf for leaf in jax.tree.leaves(step) if leaf.size).ravel()[0]
        return tree.cast_like(self._prox(x, step), x)

    def _usable(self, steps: Tree) -> Tree:
        """The longest steps that the prox can take within these, one for each entry."""
        if self._takes_steps:
            return steps
        least = tree.least(steps)  # It is the quicker to compile, but has no derivative.
        exact = jnp.min(jnp.stack([jnp.min(leaf, initial=np.inf) for leaf in jax.tree.leaves(steps)]))
        return tree.filled(steps, with_derivative_of(least, exact.astype(least.dtype)))

    def _tied(self, sizes: Tree) -> Tree:
        """For each entry, the greatest size among the entries that g ties to it, as one cone does its own."""
        return sizes if self._entrywise else tree.filled(sizes, peak(sizes))

    def _split(self, x: Tree) -> tuple["Penalty", list[Term]]:
        """g as a penalty with an exact prox, plus terms that need multipliers."""
        return self, []

    def _shares(self, x: Tree) -> tuple["Penalty", ...]:
        """For a sum, what each of its written terms gives to the exact part of `_split`. Otherwise
        nothing."""
        return ()

    def _as_rows(self, x: Tree) -> tuple["Penalty", list[Term]]:
        """As `_split`, beside other terms: a linear constraint then does better as rows of K."""
        return self._split(x)

    def _pieces(self, x: Tree) -> Pieces | None:
        """g on a real x as rows and quadratics, if it has that form."""
        return None

    def _as_lasso(self, x: Tree) -> AsLasso | None:
        """g in the form that pivots can take, if it has that. A concave g gives its tangent at x."""
        return None

    def _as_groups(self, w: Array) -> "Penalty | None":
        """g as a `SparseGroupL1`, if it is one."""
        return None

    def _is_empty(self, x: Tree) -> Scalar:
        """Whether g is +inf everywhere, where that shows only on applying it."""
        return False

    def _value(self, x: Tree) -> Scalar:
        raise NotImplementedError

    def _prox(self, x: Tree, step: Array) -> Tree:
        raise NotImplementedError

    def _conjugate_prox(self, x: Tree, step: Tree) -> Tree:
        """The prox of g*, by Moreau's identity. Scaling last makes 0 of what g's prox leaves alone."""
        inverse = jax.tree.map(jnp.reciprocal, step)
        z = tree.times(spread(inverse, x, "step"), x)
        return tree.times(spread(step, x, "step"), tree.sub(z, self._prox_at(z, inverse)))

    def _conjugate_value(self, x: Tree) -> Scalar:
        """g*(x), for the penalties that know it."""
        raise NotImplementedError

    def _dual_norm(self, u: Tree) -> Scalar:
        """The least s for which u / s is a subgradient of g at 0, for the penalties that know it."""
        raise NotImplementedError


def _has_blocks(node: Any) -> bool:
    return hasattr(node, "_by_block")


def is_scalar(step: Tree) -> bool:
    return jax.tree_util.treedef_is_leaf(jax.tree.structure(step)) and jnp.ndim(step) == 0


def flat_steps(step: Tree, v: Array) -> Array:
    """The step or steps, to go with the entries of x as one vector v."""
    return tree.like(step if is_scalar(step) else ravel_pytree(step)[0], v)


def _arrays(x: Tree) -> Tree:
    return jax.tree.map(lambda v: jnp.asarray(as_floats(v, "x")), x, is_leaf=is_number_list)


def indicator(holds: Scalar) -> Array:
    return jnp.where(holds, 0.0, jnp.inf)


def peak(x: Tree) -> Array:
    """The largest magnitude among the entries."""
    return jnp.max(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x)]))


def within_rounding(a: Tree, b: Tree) -> Array:
    """Whether a and b differ by no more than the rounding of a projection."""
    eps = float(tree.coarsest(a).eps)
    a, b = jax.lax.stop_gradient((a, b))
    return peak(tree.sub(a, b)) <= 256 * eps * peak(a) + eps**1.75


class Set(Penalty):
    """The indicator of a closed set: 0 inside, +inf outside. Its prox is the projection."""

    _constrains = True

    def _project(self, x: Tree) -> Tree:
        raise NotImplementedError

    def _prox(self, x: Tree, step: Array) -> Tree:
        return self._project(x)

    def _value(self, x: Tree) -> Scalar:
        return indicator(within_rounding(x, self._project(x)))


class Norm(Penalty):
    """A norm, whose conjugate is the indicator of the dual norm's unit ball."""

    def _conjugate_value(self, x: Tree) -> Scalar:
        return indicator(self._dual_norm(x) <= 1 + float(tree.coarsest(x).eps) ** (2 / 3))


def spread(value: Tree, x: Tree, name: str) -> Tree:
    """A parameter in the shape and precision of x.

    A scalar reaches every leaf below it. An array must broadcast to its leaf without enlarging it.
    """

    def fit(item: Any, leaf: Array) -> Array:
        if jnp.iscomplexobj(item) and not jnp.iscomplexobj(leaf):
            raise TypeError(f"{name} is complex but x is real")
        item = jnp.asarray(item, leaf.dtype) if jnp.iscomplexobj(item) else tree.like(item, leaf)
        trailing = zip(item.shape[::-1], leaf.shape[::-1], strict=False)
        if item.ndim > leaf.ndim or any(size not in (1, wanted) for size, wanted in trailing):
            raise ValueError(f"{name} has shape {item.shape}, which does not fit x of shape {leaf.shape}")
        return jnp.broadcast_to(item, leaf.shape)

    structure: Any
    items, structure = jax.tree.flatten(value)
    try:
        subtrees = structure.flatten_up_to(x)
    except (ValueError, TypeError):
        raise ValueError(f"{name} has structure {shapes(value)}, which does not fit x, {shapes(x)}") from None
    return structure.unflatten(
        [
            jax.tree.map(lambda leaf, item=item: fit(item, leaf), subtree)
            for item, subtree in zip(items, subtrees, strict=True)
        ]
    )


def entrywise(function: Callable[..., Array], x: Tree, **parameters: Tree) -> Tree:
    """Apply `function(leaf, *parameters)` to every leaf."""
    return jax.tree.map(function, x, *(spread(value, x, name) for name, value in parameters.items()))


def each(value: Tree, x: Tree, name: str) -> Array:
    """A parameter as one vector, with an entry for each of x."""
    return entries(spread(value, x, name))


def flat(x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """All entries as one vector, and the way back."""
    vector, restore = ravel_pytree(x)
    return vector, lambda result: restore(result.astype(vector.dtype))


def real_only(x: Tree, name: str) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise TypeError(f"{name} needs a real x; got a complex one")


def magnitude(v: Array) -> Array:
    """|v|, with derivative 0 at 0."""
    return jnp.where(v == 0, 0, jnp.abs(jnp.where(v == 0, 1, v)))


def weighted(weight: Scalar, size: Scalar) -> Array:
    """weight * size, where an infinite weight on a zero size is 0."""
    return jnp.where((size == 0) & (weight == np.inf), 0, weight) * size


def shrink_factor(size: Array, threshold: Scalar) -> Array:
    """max(1 - threshold / size, 0). A threshold of 0 leaves even a zero block free."""
    keep = size > threshold
    ratio = jnp.where(keep, threshold, 0) / jnp.where(keep, size, 1)
    return jnp.where(keep | (threshold == 0), 1 - ratio, 0 * size)


def soft_threshold(v: Array, threshold: Scalar) -> Array:
    if jnp.iscomplexobj(v):
        return v * shrink_factor(magnitude(v), threshold)
    dead = (jnp.abs(v) <= threshold) & (threshold > 0)
    return jnp.where(dead, 0, v - jnp.sign(v) * jnp.where(dead, 0, threshold))


def length(x: Tree) -> Array:
    """The Euclidean norm, with derivative 0 at 0. In float32 it rescales first, against overflow."""
    if tree.coarsest(x).bits == 64:
        return tree.safe_sqrt(tree.dot(x, x))
    unit = jax.lax.stop_gradient(peak(x))
    unit = jnp.where((unit > 0) & (unit < np.inf), unit, 1)
    scaled = jax.tree.map(lambda leaf: leaf / tree.like(unit, leaf), x)
    return unit * tree.safe_sqrt(tree.dot(scaled, scaled))


class Custom(Penalty):
    """A penalty from a user's functions."""

    operator: Any
    function: Any
    is_convex: bool = static()
    by_entry: bool = static(default=False, kw_only=True)

    _constrains = True

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return self.by_entry

    _takes_steps = _makes_zeros = _entrywise  # type: ignore[assignment]

    @property
    def convex(self) -> bool:
        return self.is_convex

    @property
    def has_value(self) -> bool:
        return self.function is not None

    def _value(self, x: Tree) -> Scalar:
        if self.function is None:
            raise ValueError("this penalty has no value: give one, as in custom(prox, value)")
        value = unwrap(self.function)(unwrap(x))
        if shapes(value) != ():
            raise ValueError(f"g(x) must be a scalar; got shape {shapes(value)}")
        return value

    def _prox(self, x: Tree, step: Array) -> Tree:
        step = unwrap(spread(step, tree.filled(x, 1), "step")) if self.by_entry else step
        result = wrap(self._apply(unwrap(x), step))
        same_shape(result, x, "the result of g.prox")
        return result

    def _apply(self, x: Tree, step: Array) -> Tree:
        return unwrap(self.operator)(x, step)


class Foreign(Custom):
    """A user's object with a `prox` method."""

    def _apply(self, x: Tree, step: Array) -> Tree:
        return unwrap(self.operator).prox(x, step)


def custom(
    prox: Callable[[Tree, Array], Tree],
    value: Callable[[Tree], Scalar] | None = None,
    *,
    convex: bool = True,
    entrywise: bool = False,
) -> Penalty:
    r"""A penalty of your own, from `prox(x, step)` and, if you have it, `value(x)`.

    $$\operatorname{prox}(x, t) = \operatorname{argmin}_z\ g(z) + \frac{1}{2t} \|z - x\|^2$$

    Source: Moreau (1965).

    Without `value`, reported objective values are NaN, and the methods that compare values refuse it.

    Args:
        entrywise: promises that the prox acts on each entry alone. `step` then has an entry for each of x, so
            the variables may be in any units, and a sparse fit of a loss is solved on a few columns at a
            time.
    """
    if not callable(prox):
        raise TypeError(f"prox must be a function of (x, step); got {prox!r}")
    if value is not None and not callable(value):
        raise TypeError(f"value must be a function of x, or None; got {value!r}")
    return Custom(wrap(prox), wrap(value), convex, by_entry=bool(entrywise))


class Zero(Penalty):
    """g = 0."""

    _takes_steps = _entrywise = True

    def _value(self, x: Tree) -> Scalar:
        return 0.0

    def _pieces(self, x: Tree) -> Pieces:
        return Pieces()

    def _as_lasso(self, x: Tree) -> AsLasso:
        return AsLasso.of(x)

    def _prox(self, x: Tree, step: Array) -> Tree:
        return x

    def _conjugate_value(self, x: Tree) -> Scalar:
        return indicator(peak(x) == 0)


def zero() -> Penalty:
    r"""No penalty.

    $$g(x) = 0$$
    """
    return Zero()


def is_family(g: Any) -> bool:
    """Whether g is a function that gives a penalty: from a weight, or from a count of steps."""
    return callable(g) and not hasattr(g, "prox")


def as_penalty(g: Any, name: str = "g") -> Penalty:
    """`None`, one of ours, or any object with a `prox` method."""
    if g is None:
        return Zero()
    if isinstance(g, Penalty):
        return g
    if not callable(getattr(g, "prox", None)):
        raise TypeError(
            f"{name} must have a prox(x, step) method, like rw.prox.l1(0.1); got {g!r}. "
            "Wrap a bare function in rw.prox.custom."
        )
    return Foreign(wrap(g), wrap(g) if callable(g) else None, bool(getattr(g, "convex", True)))
