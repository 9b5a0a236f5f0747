"""Penalties with no closed-form prox: g(Kx), polyhedra and smooth constraints."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import checks, tree
from .._jax.adjoints import transposable
from .._jax.labels import column_labels, labelled, row_labels
from .._jax.matrices import Function, Matrix, as_operator
from .._jax.staging import Staged
from .._jax.struct import static, unwrap, wrap
from .._jax.tree import Scalar, Tree
from ._base import (
    Penalty,
    Role,
    Term,
    Zero,
    as_penalty,
    flat,
    peak,
)
from ._combine import is_zero
from ._entrywise import box

_ROW_SAMPLES = 4


def solver() -> Any:
    """The one import that goes upward: a prox with no closed form is itself a problem for the solver."""
    return importlib.import_module(".._prox_of_sum", __package__)


def nearest_in_domain(g: Penalty, x: Tree) -> Tree:
    """The prox with a vanishing step is the projection onto the domain."""
    return g.prox(x, float(tree.coarsest(x).tiny) ** 0.5) if g._constrains else x


def _term_value(term: Term, x: Tree) -> Array:
    """h(Kx). An iterative prox meets a constraint only closely, so half of the digits are forgiven."""
    z = term.K(x)
    if not term.h._constrains:
        return term.h(z)
    eps, inside = float(tree.coarsest(x).eps), nearest_in_domain(term.h, z)
    slope = jax.linearize(term.K, x)[1]
    samples = [slope(tree.cast_like(tree.noise(x, seed), x)) for seed in range(_ROW_SAMPLES)]

    def is_close(z: Array, inside: Array, *rows: Array) -> Array:
        row_size = sum(map(jnp.abs, rows))
        return jnp.all(jnp.abs(z - inside) <= row_size * (eps**0.5 * peak(x) + eps**1.75))

    close = jax.tree.leaves(jax.tree.map(is_close, z, inside, *samples))
    return jnp.where(jnp.all(jnp.stack(close)), term.h(inside), jnp.inf)


class Composite(Penalty):
    """A penalty that is known by its `_split`."""

    def _value(self, x: Tree) -> Scalar:
        exact, terms = self._split(x)
        return exact(x) + sum(_term_value(term, x) for term in terms)

    def _prox(self, x: Tree, step: Array) -> Tree:
        exact, terms = self._split(x)
        if not terms:
            return exact._prox_at(x, step)
        return solver().prox_of_sum(self, x, step)


class Composed(Composite):
    g: Penalty
    K: Matrix | Function
    linear: bool = static(default=True)
    adjoint: Any = None  # the user's, if K is a function

    @property
    def convex(self) -> bool:
        return self.linear and self.g.convex

    @property
    def has_value(self) -> bool:
        return self.g.has_value

    @property
    def _constrains(self) -> bool:  # type: ignore[override]
        return self.g._constrains

    def _apply(self, x: Tree) -> Tree:
        if isinstance(self.K, Function):
            return jax.tree.map(jnp.asarray, unwrap(self.K.function)(unwrap(x)))
        columns = self.K.shape[1]
        if isinstance(x, jax.Array) and x.ndim == 2 and len(x) == columns:
            return self.K.apply(x)
        if tree.size(x) != columns:
            raise ValueError(f"K has shape {self.K.shape}, which does not fit x of shape {checks.shapes(x)}")
        return self.K.apply(flat(x)[0])

    def _split(self, x: Tree) -> tuple[Penalty, list[Term]]:
        is_users = isinstance(self.K, Function) and self.linear and not isinstance(self.K.function, Staged)
        K = transposable(self.K.function, self.adjoint, x) if is_users else self._apply  # type: ignore[union-attr]
        exact, inner = self.g._split(tree.zeros_like(jax.eval_shape(K, x)))
        role = Role(
            matrix_free=isinstance(self.K, Function) or any(term.role.matrix_free for term in inner),
            linear=self.linear and all(term.role.linear for term in inner),
            fills=self.K.fills or any(term.role.fills for term in inner),
        )
        terms = [term.after(K)._replace(role=role) for term in inner]
        return Zero(), terms if is_zero(exact) and terms else [Term(exact, K, role), *terms]


def compose(
    g: Any, K: Any | Callable[[Tree], Tree], adjoint: Callable[[Tree], Tree] | None = None
) -> Penalty:
    r"""A convex g after a linear map.

    $$g(Kx)$$

    Source: Mehrotra (1992) and Rockafellar (1976), for the methods that solve it.

    >>> from rwapg_jax.prox import l1
    >>> compose(l1(1.0), jnp.diff)(jnp.array([1.0, 3.0, 2.0])).item()
    3.0

    Args:
        K: a dense or sparse matrix, or a linear function of x. A matrix multiplies a 2-D x with a row for
            each of its columns, and any other x as one long vector.
        adjoint: the conjugate transpose of a function K. With it K may be any linear function, such as a
            projector that runs in NumPy. Outside `jit` it is checked by one inner product.
    """
    g = as_penalty(g)
    if not (g.convex or isinstance(g, Composite)):
        raise ValueError(f"compose needs a convex g, and {type(g).__name__} is not convex")
    if adjoint is not None and not (callable(adjoint) and callable(K)):
        raise TypeError(
            f"adjoint must be a function, beside a function K; got {type(adjoint).__name__} beside "
            f"{type(K).__name__}"
        )
    operator = as_operator(K, "K", factorised=True)
    if (columns := column_labels(K)) is not None:
        operator = operator.replace(entries=labelled(operator.entries, columns, 1, broadcasts=False))
    return Composed(g._matched(row_labels(K), target="the rows of K"), operator, adjoint=wrap(adjoint))


def polyhedron(K: Any, lower: Tree = -np.inf, upper: Tree = np.inf) -> Penalty:
    r"""A polyhedron. A bound may be infinite, or equal to the other.

    $$l \le Kx \le u$$

    Source: Mehrotra (1992), for the interior-point method that solves it.
    """
    return compose(box(lower, upper), K)


def constraint(c: Callable[[Tree], Tree], lower: Tree = -np.inf, upper: Tree = np.inf) -> Penalty:
    r"""Bounds on any smooth function of x. A bound may be infinite, or equal to the other.

    $$l \le c(x) \le u$$

    Source: Hestenes (1969) and Powell (1969), for the method of multipliers that solves it.

    The set need not be convex, so a converged point is stationary, and may be only a local minimum.

    >>> import rwapg_jax as rw
    >>> rw.minimize(jnp.sum, jnp.zeros(2), constraint(lambda x: x @ x, upper=2.0)).x.round(3).tolist()
    [-1.0, -1.0]
    """
    if not callable(c):
        raise TypeError(f"c must be a function of x; got {type(c).__name__}. For a matrix, use polyhedron.")
    return Composed(box(lower, upper)._matched(), as_operator(c, "c"), linear=False)
