"""Losses of the form sum(weight[i] l(z[i], target[i])), with z = Aw or Aw + intercept."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.checks import Rule, checked, shapes
from .._jax.struct import static
from .._jax.tree import Tree
from .._model.objective import Point, Smooth
from ._operators import Matrix, Operator, as_operator, on_device


def like_variable(grad: Tree, x: Tree) -> Tree:
    """A gradient in the dtypes of x. A real x sees only the real part."""
    return tree.cast_like(jax.tree.map(lambda u, v: u if jnp.iscomplexobj(v) else jnp.real(u), grad, x), x)


class LinearLoss(Smooth):
    """With an intercept, x is the pair `(w, intercept)`."""

    A: Operator
    target: Array
    weight: Array | None
    intercept: bool = static()

    _target_name: ClassVar[str] = "y"
    # Whether l acts on each entry of z alone, and whether it is quadratic in it.
    _entrywise: ClassVar[bool] = True
    _quadratic: ClassVar[bool] = False

    @classmethod
    def _build(cls, A: Any, target: Array, sample_weight: Any, intercept: bool, **more: Any) -> Self:
        operator = as_operator(A, "A")
        if target.ndim == 0 or (isinstance(operator, Matrix) and operator.shape[0] != len(target)):
            rows = f", {operator.shape}" if isinstance(operator, Matrix) else ""
            raise ValueError(
                f"{cls._target_name} has shape {target.shape}, but needs a row for each row of A{rows}"
            )
        weight = None if sample_weight is None else on_device(sample_weight, "sample_weight")
        if weight is not None and weight.shape not in (target.shape[:1], target.shape):
            raise ValueError(f"sample_weight must have shape {target.shape[:1]}; got {weight.shape}")
        return checked(cls(operator, target, weight, bool(intercept), **more))

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("sample_weight", self.weight)

    def _terms(self, z: Array) -> Array:
        """l at each sample."""
        raise NotImplementedError

    def _slopes(self, z: Array) -> Array:
        """The derivative of l."""
        raise NotImplementedError

    def _conjugate_terms(self, u: Array) -> Array:
        """The conjugate of l at each sample, for a u in its domain."""
        raise NotImplementedError

    def __call__(self, x: Tree) -> Array:
        x = checks.variable(x, "x")
        bound = self._bind(x)
        return bound._value(Point(x, bound._image(x)))

    def zeros(self) -> Tree:
        """The start x = 0, in the shape that this loss takes."""
        if not isinstance(self.A, Matrix):
            raise ValueError("A is a function, so the shape of x is not known: pass x0")
        dtype, outputs = jnp.result_type(self.A.dtype, self.target), self.target.shape[1:]
        w = jnp.zeros((self.A.shape[1], *outputs), dtype)
        return (w, jnp.zeros(outputs, dtype)) if self.intercept else w

    def _split(self, x: Tree) -> tuple[Tree, Array | None]:
        return (x[0], x[1]) if self.intercept else (x, None)

    def _join(self, w: Tree, intercept: Array | None) -> Tree:
        return (w, intercept) if self.intercept else w

    def _bind(self, x: Tree) -> Self:
        outputs = self.target.shape[1:]
        if self.intercept and not (type(x) is tuple and len(x) == 2 and shapes(x[1]) == outputs):
            raise ValueError(
                f"with intercept=True, x must be a tuple (w, intercept of shape {outputs}); got {shapes(x)}. "
                "loss.zeros() makes one."
            )
        w, _ = self._split(x)
        A = self.A.bind(w, "A")
        image = A.image_shape(w)
        if image != self.target.shape:
            raise ValueError(f"{self._target_name} has shape {self.target.shape}, but A x has shape {image}")
        return self.replace(A=A)

    def _dtype(self, x: Tree) -> np.dtype:
        return tree.real_dtype((x, self.A.dtype, self.target))

    def _weigh(self, terms: Array) -> Array:
        """A sample of weight 0 is left out, even if its term is not finite."""
        if self.weight is None:
            return terms
        weight = jnp.expand_dims(tree.like(self.weight, terms), tuple(range(self.weight.ndim, terms.ndim)))
        return weight * jnp.where((weight == 0) & ~jnp.isfinite(terms), 0, terms)

    def _image(self, x: Tree) -> Array:
        w, intercept = self._split(x)
        z = self.A.apply(w)
        return z if intercept is None else z + intercept[None]

    def _pull_back(self, u: Array, x: Tree) -> Tree:
        return like_variable(self._join(self.A.adjoint(u, self._split(x)[0]), jnp.sum(u, axis=0)), x)

    def _value(self, point: Point) -> Array:
        return jnp.sum(self._weigh(self._terms(point.image)))

    def _value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        return self._value(point), self._pull_back(self._weigh(self._slopes(point.image)), point.x)

    def _balance(self, u: Array) -> Array:
        """Shrink slopes towards 0, which keeps them in the conjugate's domain, until they sum to 0."""
        above, below = (jnp.sum(self._weigh(jax.nn.relu(side)), axis=0, keepdims=True) for side in (u, -u))
        shared = jnp.minimum(above, below)
        return u * jnp.where(u > 0, tree.safe_divide(shared, above), tree.safe_divide(shared, below))
