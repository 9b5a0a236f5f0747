"""Proximal operators under JAXopt's names and scalings: `prox(x, hyperparams, scaling)`."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ... import prox
from ..._jax.struct import unwrap
from ..._jax.tree import Scalar, Tree
from ...prox._base import spread

__all__ = [
    "make_prox_from_projection",
    "prox_elastic_net",
    "prox_group_lasso",
    "prox_lasso",
    "prox_non_negative_lasso",
    "prox_non_negative_ridge",
    "prox_none",
    "prox_ridge",
]


def _or_one(weight: Tree) -> Tree:
    return 1.0 if weight is None else weight


def prox_none(x: Tree, hyperparams: Any = None, scaling: Scalar = 1.0) -> Tree:
    """g = 0."""
    return x


def prox_lasso(x: Tree, l1reg: Tree = None, scaling: Scalar = 1.0) -> Tree:
    """g = l1reg ||x||_1."""
    return prox.l1(_or_one(l1reg)).prox(x, scaling)


def prox_non_negative_lasso(x: Tree, l1reg: Tree = None, scaling: Scalar = 1.0) -> Tree:
    """g = l1reg ||x||_1 on x >= 0."""
    return prox.l1(_or_one(l1reg), nonnegative=True).prox(x, scaling)


def prox_elastic_net(x: Tree, hyperparams: tuple[Tree, Tree] | None = None, scaling: Scalar = 1.0) -> Tree:
    """g = lam (||x||_1 + gamma / 2 ||x||^2), with hyperparams = (lam, gamma)."""
    lam, gamma = (
        spread(weight, x, "hyperparams") for weight in ((1.0, 1.0) if hyperparams is None else hyperparams)
    )
    return prox.elastic_net(lam, jax.tree.map(lambda a, b: a * b, lam, gamma)).prox(x, scaling)


def prox_group_lasso(x: Tree, l2reg: Scalar = 1.0, scaling: Scalar = 1.0) -> Tree:
    """g = l2reg ||x||, with all of x as one group."""
    return prox.l2_norm(_or_one(l2reg)).prox(x, scaling)


def prox_ridge(x: Tree, l2reg: Scalar = 1.0, scaling: Scalar = 1.0) -> Tree:
    """g = l2reg / 2 ||x||^2."""
    return prox.squared_l2(_or_one(l2reg)).prox(x, scaling)


def prox_non_negative_ridge(x: Tree, l2reg: Scalar = 1.0, scaling: Scalar = 1.0) -> Tree:
    """g = l2reg / 2 ||x||^2 on x >= 0."""
    return prox.nonnegative().prox(prox_ridge(x, l2reg, scaling))


def _project(
    projection: Callable[[Tree, Any], Tree], x: Tree, hyperparams: Any = None, scaling: Scalar = 1.0
) -> Tree:
    return unwrap(projection)(x, hyperparams)


def make_prox_from_projection(projection: Callable[[Tree, Any], Tree]) -> Callable[..., Tree]:
    """Turn `projection(x, hyperparams)` into a prox."""
    return functools.partial(_project, projection)
