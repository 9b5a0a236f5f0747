"""Projections under JAXopt's names: `projection(x, hyperparams)`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ... import prox
from ..._jax import checks, tree
from ..._jax.selection import largest
from ..._jax.tree import Scalar, Tree
from ...prox._base import Penalty, flat, length
from ._native import backed_by, or_one, penalty_of

__all__ = [
    "projection_affine_set",
    "projection_box",
    "projection_box_section",
    "projection_halfspace",
    "projection_hypercube",
    "projection_hyperplane",
    "projection_l1_ball",
    "projection_l1_sphere",
    "projection_l2_ball",
    "projection_l2_sphere",
    "projection_linf_ball",
    "projection_non_negative",
    "projection_polyhedron",
    "projection_simplex",
    "projection_sparse_simplex",
]


def _box(lower: Tree, upper: Tree) -> Penalty:
    return prox.box(-jnp.inf if lower is None else lower, jnp.inf if upper is None else upper)


def _polyhedron(A: Any, b: Any, G: Any, h: Any) -> Penalty:
    equalities = prox.zero() if A is None else prox.polyhedron(A, b, b)
    return equalities + (prox.zero() if G is None else prox.polyhedron(G, upper=h))


def _non_convex(project: Callable[[Tree, Scalar], Tree], radius: Scalar) -> Penalty:
    radius = checks.scalar(or_one(radius), "value")
    checks.enforce(checks.nonnegative("value", radius))
    return prox.custom(lambda x, step: project(x, radius), convex=False)


def _onto_l1_sphere(x: Tree, radius: Scalar) -> Tree:
    v, restore = flat(x)
    signs = jnp.where(v < 0, -1, 1)
    return restore(signs * prox.simplex(radius).prox(signs * v))


def _onto_l2_sphere(x: Tree, radius: Scalar) -> Tree:
    x = tree.where(length(x) == 0, jax.tree.map(jnp.ones_like, x), x)
    return tree.scale(radius / length(x), x)


@backed_by(lambda hyperparams: prox.nonnegative())
def projection_non_negative(x: Tree, hyperparams: Any = None) -> Tree:
    """Onto x >= 0."""
    return penalty_of(projection_non_negative, hyperparams).prox(x)


@backed_by(lambda hyperparams: _box(*hyperparams))
def projection_box(x: Tree, hyperparams: tuple[Tree, Tree]) -> Tree:
    """Onto lower <= x <= upper, with hyperparams = (lower, upper). `None` is no bound."""
    return penalty_of(projection_box, hyperparams).prox(x)


@backed_by(lambda unit: prox.box(0.0, or_one(unit)))
def projection_hypercube(x: Tree, unit: Scalar = 1.0) -> Tree:
    """Onto 0 <= x <= unit."""
    return penalty_of(projection_hypercube, unit).prox(x)


@backed_by(lambda value: prox.simplex(or_one(value)))
def projection_simplex(x: Tree, value: Scalar = 1.0) -> Tree:
    """Onto x >= 0, sum(x) = value."""
    return penalty_of(projection_simplex, value).prox(x)


@backed_by(lambda value: _non_convex(_onto_l1_sphere, value))
def projection_l1_sphere(x: Tree, value: Scalar = 1.0) -> Tree:
    """Onto ||x||_1 = value. An entry of 0 counts as positive."""
    return penalty_of(projection_l1_sphere, value).prox(x)


@backed_by(lambda max_value: prox.l1_ball(or_one(max_value)))
def projection_l1_ball(x: Tree, max_value: Scalar = 1.0) -> Tree:
    """Onto ||x||_1 <= max_value."""
    return penalty_of(projection_l1_ball, max_value).prox(x)


@backed_by(lambda value: _non_convex(_onto_l2_sphere, value))
def projection_l2_sphere(x: Tree, value: Scalar = 1.0) -> Tree:
    """Onto ||x|| = value. The origin goes to the diagonal."""
    return penalty_of(projection_l2_sphere, value).prox(x)


@backed_by(lambda max_value: prox.l2_ball(or_one(max_value)))
def projection_l2_ball(x: Tree, max_value: Scalar = 1.0) -> Tree:
    """Onto ||x|| <= max_value."""
    return penalty_of(projection_l2_ball, max_value).prox(x)


@backed_by(lambda max_value: prox.linf_ball(or_one(max_value)))
def projection_linf_ball(x: Tree, max_value: Scalar = 1.0) -> Tree:
    """Onto |x| <= max_value."""
    return penalty_of(projection_linf_ball, max_value).prox(x)


@backed_by(lambda hyperparams: prox.hyperplane(*hyperparams))
def projection_hyperplane(x: Tree, hyperparams: tuple[Tree, Scalar]) -> Tree:
    """Onto a.x = b, with hyperparams = (a, b)."""
    return penalty_of(projection_hyperplane, hyperparams).prox(x)


@backed_by(lambda hyperparams: prox.halfspace(*hyperparams))
def projection_halfspace(x: Tree, hyperparams: tuple[Tree, Scalar]) -> Tree:
    """Onto a.x <= b, with hyperparams = (a, b)."""
    return penalty_of(projection_halfspace, hyperparams).prox(x)


@backed_by(lambda hyperparams: prox.affine(*hyperparams))
def projection_affine_set(x: Tree, hyperparams: tuple[Any, Any]) -> Tree:
    """Onto Ax = b, with hyperparams = (A, b)."""
    return penalty_of(projection_affine_set, hyperparams).prox(x)


@backed_by(lambda hyperparams: _polyhedron(*hyperparams))
def projection_polyhedron(
    x: Tree, hyperparams: tuple[Any, Any, Any, Any], check_feasible: bool = True
) -> Tree:
    """Onto Ax = b, Gx <= h, with hyperparams = (A, b, G, h). An empty set raises, or gives NaN if traced."""
    return penalty_of(projection_polyhedron, hyperparams).prox(x)


@backed_by(lambda hyperparams: prox.box_hyperplane(*hyperparams))
def projection_box_section(
    x: Tree, hyperparams: tuple[Tree, Tree, Tree, Scalar], check_feasible: bool = False
) -> Tree:
    """Onto alpha <= x <= beta, w.x = c, with hyperparams = (alpha, beta, w, c)."""
    return penalty_of(projection_box_section, hyperparams).prox(x)


def _sparse_simplex(max_nz: int) -> Any:
    return prox.custom(lambda x, step: projection_sparse_simplex(x, max_nz), convex=False)


@backed_by(_sparse_simplex)
def projection_sparse_simplex(
    x: Tree, max_nz: int, use_approx_max_nz: bool = False, value: Scalar = 1.0
) -> Tree:
    """Onto x >= 0, sum(x) = value, with at most `max_nz` non-zeros (Kyrillidis and others, 2013)."""
    v, restore = flat(checks.variable(x, "x"))
    kept = largest(v, checks.count(max_nz, "max_nz", 1))
    return restore(prox.simplex(or_one(value)).prox(jnp.where(kept, v, -jnp.inf)))
