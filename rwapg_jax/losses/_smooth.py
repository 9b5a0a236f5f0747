"""The smooth part f, as a run uses it."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Checked, Rule
from .._jax.compiling import own_rules
from .._jax.jacobians import Mode, symmetric_jacobian
from .._jax.labels import Labels, column_labels, in_order, row_labels
from .._jax.tree import Tree


class Point(NamedTuple):
    """x with its image Ax under the linear part of f, if f has one.

    Linear combinations of points carry their images along, and so need no product with A.
    """

    x: Tree
    image: Tree


class Evaluation(NamedTuple):
    """f and its gradient at a point. For complex x, `grad` is the direction of steepest ascent."""

    point: Point
    value: Any  # `None` if nothing reads it, so that a loop does not compute it
    grad: Tree

    def without_value(self) -> "Evaluation":
        return self._replace(value=None)


def like_variable(grad: Tree, x: Tree) -> Tree:
    """A gradient in the dtypes of x. A real x sees only the real part."""
    return tree.cast_like(jax.tree.map(lambda u, v: u if jnp.iscomplexobj(v) else jnp.real(u), grad, x), x)


def in_order_of(x: Tree, variables: Labels, targets: Labels) -> Tree:
    """x with its series and frames in the order of f's labels."""

    def ordered(leaf: Any, rows: Labels) -> Any:
        if row_labels(leaf) is None:
            return leaf
        array = in_order(checks.as_floats(leaf, "x"), row_labels(leaf), rows, "x", "the columns of f")
        return in_order(array, column_labels(leaf), targets, "x", "the targets", 1)

    if variables is None and targets is None:
        return x
    return (
        (ordered(x[0], variables), ordered(x[1], targets))
        if type(x) is tuple and len(x) == 2
        else ordered(x, variables)
    )


class Smooth(Checked):
    """The interface of f. A subclass needs `dtype` and `value`; the rest are short cuts."""

    # Whether f is known to be quadratic, so that its curvature is the same everywhere.
    quadratic: ClassVar[bool] = False
    linear: ClassVar[bool] = False  # and whether that is known to be 0
    nonnegative: ClassVar[bool] = False
    # Whether it has a gradient everywhere. A loss that has not is solved as one more term.
    smooth: ClassVar[bool] = True
    has_value: ClassVar[bool] = True  # If not, slopes alone must judge a step.

    @own_rules()
    def __call__(self, x: Tree) -> Array:
        x = checks.variable(in_order_of(x, *self._labels()), "x")
        bound = self.bind(x)
        return bound.value(Point(x, bound.image(x)))

    def _labels(self) -> tuple[Labels, Labels]:
        """Those of the variables; and of the targets, if x has a column for each."""
        return None, None

    def _without_labels(self) -> "Smooth":
        return self

    def bind(self, x: Tree) -> "Smooth":
        """Check the shapes against x, and stage any Python function inside."""
        return self

    def dtype(self, x: Tree) -> np.dtype:
        """The type in which f is computed."""
        raise NotImplementedError

    def image(self, x: Tree) -> Tree:
        return None

    def value(self, point: Point) -> Array:
        raise NotImplementedError

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        value, grad = jax.value_and_grad(lambda x: self.value(Point(x, None)))(point.x)
        return value, jax.tree.map(jnp.conj, grad)

    def gradient(self, x: Tree) -> Tree:
        return self.value_and_grad(Point(x, self.image(x)))[1]

    def second_order(self, x: Tree) -> Mode:
        """How JAX can differentiate the gradient."""
        return Mode.FORWARD

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        """The product with the Hessian."""
        return symmetric_jacobian(self.gradient, at.point.x, self.second_order(at.point.x))

    def expand(self, point: Point) -> tuple[Array, Tree, Callable[[Tree], Tree]]:
        """The value, the gradient and the product with the Hessian."""
        value, grad = self.value_and_grad(point)
        return value, grad, self.hessian(Evaluation(point, value, grad))

    def diagonal(self, point: Point) -> Tree:
        """The diagonal of the Hessian, or `None` if it has to be found from products."""
        return None

    @property
    def has_aux(self) -> bool:
        return False

    def aux(self, x: Tree) -> Tree:
        return None


class Nothing(Smooth):
    """f = 0. In the place of a loss that became a term, it remembers whether that was valid."""

    valid: Any = None

    quadratic = linear = nonnegative = True

    def _rules(self) -> Iterator[Rule]:
        return iter([] if self.valid is None else [Rule("f", "valid", lambda valid: valid, (self.valid,))])

    def dtype(self, x: Tree) -> np.dtype:
        return tree.real_dtype(x)

    def value(self, point: Point) -> Array:
        return jnp.zeros((), tree.real_dtype(point.x))

    def diagonal(self, point: Point) -> Tree:
        return tree.filled(point.x, 0)
