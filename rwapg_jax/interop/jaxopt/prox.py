"""Proximal operators under JAXopt's names and scalings: `prox(x, hyperparams, scaling)`."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from ... import prox
from ..._jax.checks import parameter
from ..._jax.tree import Scalar, Tree
from ...prox._base import Penalty
from ._native import backed_by, or_one, penalty_of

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


def _elastic_net(hyperparams: tuple[Tree, Tree] | None) -> Penalty:
    lam, gamma = (parameter(v, "hyperparams") for v in ((1.0, 1.0) if hyperparams is None else hyperparams))
    structure: Any = jax.tree.structure
    coarse, fine = sorted((lam, gamma), key=lambda v: structure(v).num_nodes)
    return prox.elastic_net(lam, jax.tree.map(lambda a, b: a * b, jax.tree.broadcast(coarse, fine), fine))


@backed_by(lambda hyperparams: prox.zero())
def prox_none(x: Tree, hyperparams: Any = None, scaling: Scalar = 1.0) -> Tree:
    """g = 0."""
    return x


@backed_by(lambda l1reg: prox.l1(or_one(l1reg)))
def prox_lasso(x: Tree, l1reg: Tree = None, scaling: Scalar = 1.0) -> Tree:
    """g = l1reg ||x||_1."""
    return penalty_of(prox_lasso, l1reg).prox(x, scaling)


@backed_by(lambda l1reg: prox.l1(or_one(l1reg), nonnegative=True))
def prox_non_negative_lasso(x: Tree, l1reg: Tree = None, scaling: Scalar = 1.0) -> Tree:
    """g = l1reg ||x||_1 on x >= 0."""
    return penalty_of(prox_non_negative_lasso, l1reg).prox(x, scaling)


@backed_by(_elastic_net)
def prox_elastic_net(x: Tree, hyperparams: tuple[Tree, Tree] | None = None, scaling: Scalar = 1.0) -> Tree:
    """g = lam (||x||_1 + gamma / 2 ||x||^2), with hyperparams = (lam, gamma)."""
    return penalty_of(prox_elastic_net, hyperparams).prox(x, scaling)


@backed_by(lambda l2reg: prox.l2_norm(or_one(l2reg)))
def prox_group_lasso(x: Tree, l2reg: Scalar = 1.0, scaling: Scalar = 1.0) -> Tree:
    """g = l2reg ||x||, with all of x as one group."""
    return penalty_of(prox_group_lasso, l2reg).prox(x, scaling)


@backed_by(lambda l2reg: prox.squared_l2(or_one(l2reg)))
def prox_ridge(x: Tree, l2reg: Scalar = 1.0, scaling: Scalar = 1.0) -> Tree:
    """g = l2reg / 2 ||x||^2."""
    return penalty_of(prox_ridge, l2reg).prox(x, scaling)


@backed_by(lambda l2reg: prox.elastic_net(0.0, or_one(l2reg), nonnegative=True))
def prox_non_negative_ridge(x: Tree, l2reg: Scalar = 1.0, scaling: Scalar = 1.0) -> Tree:
    """g = l2reg / 2 ||x||^2 on x >= 0."""
    return penalty_of(prox_non_negative_ridge, l2reg).prox(x, scaling)


def _project(
    projection: Callable[[Tree, Any], Tree], x: Tree, hyperparams: Any = None, scaling: Scalar = 1.0
) -> Tree:
    return projection(x, hyperparams)


def make_prox_from_projection(projection: Callable[[Tree, Any], Tree]) -> Callable[..., Tree]:
    """Turn `projection(x, hyperparams)` into a prox."""
    return functools.partial(_project, projection)
