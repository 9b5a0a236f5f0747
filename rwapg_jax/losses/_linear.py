"""Losses of the form sum(weight[i] l(z[i], target[i])), with z = Aw + intercept + offset."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, ParamSpec, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax import checks, tree
from .._jax.checks import Rule, checked, on_device, shapes
from .._jax.labels import Labels, check_rows, column_labels, index_of
from .._jax.matrices import Dense, Matrix, Operator, as_operator
from .._jax.struct import static
from .._jax.tables import is_table, refuse_gaps
from .._jax.tree import Tree
from ._smooth import Evaluation, Point, Smooth, like_variable

P = ParamSpec("P")
R = TypeVar("R")

# A sample's curvature counts for at least this share of the mean. A loss can be flat or saturated on all the
# rows of a column, which says nothing of that column's units.
_LEAST_CURVATURE = 1e-3
SATURATION = 7.0  # the margin at which a fitted probability or rate is below a thousandth


def with_rows_checked(build: Callable[P, R]) -> Callable[P, R]:
    """A loss's constructor, which first compares the indexes of its data, and keeps their labels."""

    @functools.wraps(build)
    def checked_build(*args: P.args, **kwargs: P.kwargs) -> R:
        given = dict(zip(inspect.signature(build).parameters, args, strict=False)) | kwargs
        check_rows(given)
        loss: Any = build(*args, **kwargs)
        targets = column_labels(given.get("y", given.get("b")))
        loss = loss.replace(targets=targets) if loss.target.ndim == 2 else loss
        # The index is no part of the pytree, or each new sample of rows would compile again.
        vars(loss)["index"] = next((i for i in map(index_of, given.values()) if i is not None), None)
        return loss

    return checked_build


def by_rows(values: Array, model: Array) -> Array:
    """Real values for the rows or the entries of `model`, ready to broadcast against it."""
    return jnp.expand_dims(tree.like(values, model), tuple(range(values.ndim, model.ndim)))


def _from_first_row(A: Any) -> tuple[Any, Array | None]:
    """Data that JAX is about to round to float32, counted from their first row; and minus that row. A column
    such as a date varies only in digits that the rounding would drop."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64 or not (
        is_table(A) or isinstance(A, np.ndarray | list)
    ):
        return A, None
    A = checks.as_floats(A, "A")
    if not (isinstance(A, np.ndarray) and A.dtype == np.float64 and A.ndim == 2 and len(A)):
        return A, None
    origin = np.nan_to_num(A[0].astype(np.float32), posinf=0, neginf=0)
    return A - origin, on_device(-origin, "A")


class LinearLoss(Smooth):
    """With an intercept, x is the pair `(w, intercept)`. A point's image is z without the offset.

    A subclass gives l by `terms`, `slopes` and `conjugate_terms`.
    """

    A: Operator
    target: Array
    weight: Array | None
    offset: Array | None
    means: Tree  # of the columns, where they are to be taken off in every product
    intercept: bool = static()
    labels: tuple[Any, ...] | None = static()
    free_intercept: bool = static()  # whether a `Problem` has found that g leaves it alone
    columns: Labels = static(default=None, kw_only=True)  # their labels, if A was a frame
    targets: Labels = static(default=None, kw_only=True)  # and those of the target's

    target_name: ClassVar[str] = "y"
    # Whether the target holds measurements, whose type counts as the data's, and not labels.
    measured_target: ClassVar[bool] = True
    # Whether l can fall for ever towards a bound that it never reaches.
    saturates: ClassVar[bool] = False
    link: ClassVar[str] = "identity"  # from the fitted mean to z
    additive: ClassVar[bool] = True  # whether each term depends on its own sample's z alone
    factorised: ClassVar[bool] = False  # whether A enters Newton's system as rows

    @classmethod
    def build(
        cls,
        A: Any,
        target: Array,
        sample_weight: Any,
        offset: Any,
        intercept: bool,
        labels: Any = None,
        **more: Any,
    ) -> Self:
        refuse_gaps(A, "A")
        columns, (A, means) = column_labels(A), _from_first_row(A) if intercept else (A, None)
        operator = as_operator(A, "A", cls.factorised)
        if target.ndim == 0 or (isinstance(operator, Matrix) and operator.shape[0] != len(target)):
            rows = f", {operator.shape}" if isinstance(operator, Matrix) else ""
            raise ValueError(
                f"{cls.target_name} has shape {target.shape}, but needs a row for each row of A{rows}"
            )

        def column(value: Any, name: str, *others: tuple[int, ...]) -> Array | None:
            array = None if value is None else on_device(value, name)
            if array is not None and array.shape not in (target.shape[:1], target.shape, *others):
                raise ValueError(f"{name} must have shape {target.shape[:1]}; got {array.shape}")
            return array

        weight, offset = column(sample_weight, "sample_weight"), column(offset, "offset", ())
        return checked(
            cls(
                operator,
                target,
                weight,
                offset,
                means,
                bool(intercept),
                labels,
                False,
                columns=columns,
                **more,
            )
        )

    def _rules(self) -> Iterator[Rule]:
        return checks.nonnegative("sample_weight", self.weight)

    def _labels(self) -> tuple[Labels, Labels]:
        if self.target.ndim != 2:
            return self.columns, None
        return self.columns, self.targets or self.labels or tuple(range(self.target.shape[1]))

    def _without_labels(self) -> Self:
        return self.replace(columns=None, targets=None)

    @property
    def classes(self) -> np.ndarray | None:
        """The label behind each class, where the labels were words or a categorical."""
        return None if self.labels is None else np.array(self.labels, dtype=object)

    def zeros(self) -> Tree:
        """The start x = 0, in the shape that this loss takes."""
        if not isinstance(self.A, Matrix):
            raise ValueError("A is a function, so the shape of x is not known: pass x0")
        dtype, outputs = (
            jnp.result_type(self.A.dtype, *[self.target] * self.measured_target),
            self.target.shape[1:],
        )
        w, intercept = (checks.zeros(shape, dtype) for shape in ((self.A.shape[1], *outputs), outputs))
        return self.join(w, intercept)

    def start(self) -> Tree:
        """Where a path begins."""
        return self.zeros()

    def with_rows(self, rows: int) -> Self:
        """The loss with what else it keeps for each row brought to so many. The new rows will have no
        weight."""
        return self

    def why_no_minimiser(self) -> str:
        """What the data show to be the cause, if anything."""
        return ""

    def terms(self, z: Array) -> Array:
        """l at each sample."""
        raise NotImplementedError

    def slopes(self, z: Array) -> Array:
        """The derivative of l."""
        raise NotImplementedError

    def conjugate_terms(self, u: Array) -> Array:
        """The conjugate of l at each sample, for a u in its domain."""
        raise NotImplementedError

    def curvatures(self, z: Array) -> Array:
        """The second derivative of l in each entry of z."""
        return jnp.real(jax.jvp(self.slopes, (z,), (jnp.ones_like(z),))[1])

    def margins(self, dz: Array) -> Array:
        """For a loss that saturates: a linear function of z that rises towards the flat side of each term."""
        raise NotImplementedError

    def saturated(self, z: Array) -> Array:
        """The margins that are far out on a side where their term stays flat for ever."""
        raise NotImplementedError

    def balance(self, u: Array) -> Array:
        """Shrink slopes towards 0, which keeps them in the conjugate's domain, until they sum to 0."""
        above, below = (jnp.sum(self.weigh(jax.nn.relu(side)), axis=0, keepdims=True) for side in (u, -u))
        shared = jnp.minimum(above, below)
        return u * jnp.where(u > 0, tree.safe_divide(shared, above), tree.safe_divide(shared, below))

    def split(self, x: Tree) -> tuple[Tree, Array | None]:
        return (x[0], x[1]) if self.intercept else (x, None)

    def join(self, w: Tree, intercept: Array | None) -> Tree:
        return (w, intercept) if self.intercept else w

    def bind(self, x: Tree) -> Self:
        outputs = self.target.shape[1:]
        if self.intercept and not (type(x) is tuple and len(x) == 2 and shapes(x[1]) == outputs):
            raise ValueError(
                f"with intercept=True, x must be a tuple (w, intercept of shape {outputs}); got {shapes(x)}. "
                "loss.zeros() makes one."
            )
        w, _ = self.split(x)
        A = self.A.bind(w, "A")
        image = A.image_shape(w)
        if image != self.target.shape:
            raise ValueError(f"{self.target_name} has shape {self.target.shape}, but A x has shape {image}")
        return self.replace(A=A)

    def dtype(self, x: Tree) -> np.dtype:
        return tree.real_dtype((x, self.A.dtype, *[self.target] * self.measured_target))

    def weigh(self, terms: Array) -> Array:
        """A sample of weight 0 is left out, even if its term is not finite."""
        if self.weight is None:
            return terms
        weight = by_rows(self.weight, terms)
        return weight * jnp.where((weight == 0) & ~jnp.isfinite(terms), 0, terms)

    def predictor(self, image: Array) -> Array:
        return image if self.offset is None else image + by_rows(self.offset, image)

    def image(self, x: Tree) -> Array:
        w, intercept = self.split(x)
        z = self.A.apply(w)
        if intercept is None:
            return z
        return (
            z + (intercept if self.means is None else intercept - mean_effect(self.means, w, intercept))[None]
        )

    def pull_back(self, u: Array, x: Tree) -> Tree:
        """The adjoint of `image`."""
        grad, total = self.A.adjoint(u, self.split(x)[0]), jnp.sum(u, axis=0)
        if self.means is not None:
            grad = jax.tree.map(
                lambda v, mean: v - jnp.tensordot(mean, total, 0, precision="highest"), grad, self.means
            )
        return like_variable(self.join(grad, total), x)

    def value(self, point: Point) -> Array:
        return jnp.sum(self.weigh(self.terms(self.predictor(point.image))))

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        return self.value(point), self.pull_back(
            self.weigh(self.slopes(self.predictor(point.image))), point.x
        )

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        _, bend = jax.linearize(self.slopes, self.predictor(at.point.image))
        return lambda v: self.pull_back(self.weigh(bend(self.image(v))), v)

    def diagonal(self, point: Point) -> Tree:
        if not isinstance(self.A, Matrix):
            return None
        rows = jnp.nan_to_num(self.curvatures(self.predictor(point.image)))
        mean = jnp.mean(rows)
        rows = self.weigh(jnp.where(mean > 0, rows + _LEAST_CURVATURE * mean, 1))
        return self.column_curvatures(jnp.mean(rows, axis=tuple(range(1, rows.ndim))), point.x)

    def column_curvatures(self, rows: Array, x: Tree) -> Tree:
        """The diagonal of the Hessian, if l had these curvatures on the rows."""
        assert isinstance(self.A, Matrix)
        (w, intercept), squares, mass = self.split(x), self.A.column_squares(rows), jnp.sum(rows)
        if self.means is not None:
            centred = squares - self.means * (2 * self.A.adjoint(rows, w) - self.means * mass)
            # What is left of a constant column is rounding, and no measure of its units.
            squares = jnp.where(centred > 16 * jnp.finfo(rows.dtype).eps * squares, centred, squares)
        return self.join(jnp.broadcast_to(by_rows(squares, w), w.shape), tree.filled(intercept, mass))

    def can_centre(self, x: Tree) -> bool:
        real = not any(map(jnp.iscomplexobj, jax.tree.leaves((x, self))))
        return self.free_intercept and real and (isinstance(self.A, Matrix) or self.target.ndim == 1)

    def centred(self, x: Tree) -> tuple[Self, Tree]:
        """The loss with its column means taken off, and those means. That changes only the intercept."""
        rows = self.weigh(jnp.ones(self.target.shape, self.dtype(x)))
        rows = jnp.mean(rows, axis=tuple(range(1, rows.ndim)))
        share = lax.stop_gradient(tree.safe_divide(rows, jnp.sum(rows)))
        if not isinstance(self.A, Dense):
            means = lax.stop_gradient(self.A.adjoint(share, self.split(x)[0]))
            return self.replace(means=means), means
        # A dense matrix is centred before any product, in which float32 would lose the small part. Counting
        # from one row keeps the mean accurate, and leaves nothing of a constant column.
        entries = lax.stop_gradient(self.A.entries)
        means = entries[0] + Dense(entries - entries[:1]).adjoint(share, x).astype(entries.dtype)
        centred = self.replace(A=Dense(self.A.entries - means[None]), means=None)
        return centred, means if self.means is None else means - self.means

    def uncentred(self) -> Self:
        """The loss with a dense A as it was given."""
        if self.means is None or not isinstance(self.A, Dense):
            return self
        return self.replace(A=Dense(self.A.entries - self.means[None]), means=None)


def mean_effect(means: Tree, w: Tree, intercept: Array) -> Array:
    """What w adds to z on average: the centred intercept less the plain one. All three may be batched."""

    def effect(mean: Array, v: Array) -> Array:
        batch = intercept.ndim - (v.ndim - mean.ndim)
        return jnp.sum(by_rows(mean, v) * v, axis=tuple(range(batch, mean.ndim)))

    return jnp.asarray(sum(jax.tree.leaves(jax.tree.map(effect, means, w))), intercept.dtype)
