"""Projections under JAXopt's names: `projection(x, hyperparams)`."""

from typing import Any

import jax.numpy as jnp

from ... import prox
from ..._jax.tree import Scalar, Tree
from .prox import _or_one

__all__ = [
    "projection_affine_set",
    "projection_box",
    "projection_box_section",
    "projection_halfspace",
    "projection_hypercube",
    "projection_hyperplane",
    "projection_l1_ball",
    "projection_l2_ball",
    "projection_linf_ball",
    "projection_non_negative",
    "projection_simplex",
]


def projection_non_negative(x: Tree, hyperparams: Any = None) -> Tree:
    """Onto x >= 0."""
    return prox.nonnegative().prox(x)


def projection_box(x: Tree, hyperparams: tuple[Tree, Tree]) -> Tree:
    """Onto lower <= x <= upper, with hyperparams = (lower, upper). `None` is no bound."""
    lower, upper = hyperparams
    return prox.box(-jnp.inf if lower is None else lower, jnp.inf if upper is None else upper).prox(x)


def projection_hypercube(x: Tree, unit: Scalar = 1.0) -> Tree:
    """Onto 0 <= x <= unit."""
    return prox.box(0.0, _or_one(unit)).prox(x)


def projection_simplex(x: Tree, value: Scalar = 1.0) -> Tree:
    """Onto x >= 0, sum(x) = value."""
    return prox.simplex(_or_one(value)).prox(x)


def projection_l1_ball(x: Tree, max_value: Scalar = 1.0) -> Tree:
    """Onto ||x||_1 <= max_value."""
    return prox.l1_ball(_or_one(max_value)).prox(x)


def projection_l2_ball(x: Tree, max_value: Scalar = 1.0) -> Tree:
    """Onto ||x|| <= max_value."""
    return prox.l2_ball(_or_one(max_value)).prox(x)


def projection_linf_ball(x: Tree, max_value: Scalar = 1.0) -> Tree:
    """Onto |x| <= max_value."""
    return prox.linf_ball(_or_one(max_value)).prox(x)


def projection_hyperplane(x: Tree, hyperparams: tuple[Tree, Scalar]) -> Tree:
    """Onto a.x = b, with hyperparams = (a, b)."""
    return prox.hyperplane(*hyperparams).prox(x)


def projection_halfspace(x: Tree, hyperparams: tuple[Tree, Scalar]) -> Tree:
    """Onto a.x <= b, with hyperparams = (a, b)."""
    return prox.halfspace(*hyperparams).prox(x)


def projection_affine_set(x: Tree, hyperparams: tuple[Any, Any]) -> Tree:
    """Onto Ax = b, with hyperparams = (A, b)."""
    return prox.affine(*hyperparams).prox(x)


def projection_box_section(
    x: Tree, hyperparams: tuple[Tree, Tree, Tree, Scalar], check_feasible: bool = False
) -> Tree:
    """Onto alpha <= x <= beta, w.x = c, with hyperparams = (alpha, beta, w, c)."""
    return prox.box_hyperplane(*hyperparams).prox(x)
