"""The multipliers of g's terms, in the order and the shapes in which the user wrote them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .._jax import tree
from .._jax.matrices import adjoint
from .._jax.scalars import norm
from .._jax.tree import Tree
from ..prox._base import OF_LOSS, Penalty
from ..prox._combine import is_zero
from .objective import Objective

_SWEEPS = 8


def _shared_out(shares: list[Penalty], x: Tree, total: Tree) -> list[Tree]:
    """Subgradients of each share at x that add up to `total`. Each in turn takes what it can of the
    remainder: the prox with a short step projects that on its subdifferential."""
    if len(shares) < 2:
        return [total] * len(shares)
    eps = float(tree.coarsest(x).eps)
    overall = jnp.nan_to_num(norm(x) / norm(total), nan=1, posinf=1)
    each = jax.tree.map(
        lambda x, v: jnp.where((x != 0) & (v != 0), jnp.abs(x / v), overall + (overall == 0)), x, total
    )
    steps = lax.stop_gradient(
        jax.tree.map(lambda t: eps**0.4 * jnp.minimum(t, overall + (overall == 0)), each)
    )

    def sweep(_: Any, slopes: list[Tree]) -> list[Tree]:
        slopes = list(slopes)
        for index, g in enumerate(shares):
            rest, own = total, g._usable(steps)
            for other in slopes[:index] + slopes[index + 1 :]:
                rest = tree.sub(rest, other)
            argument = tree.add(x, 1, tree.times(own, rest))
            near = g._prox_at(argument, own)
            found = tree.over(tree.sub(argument, near), own)
            slopes[index] = jax.tree.map(
                lambda near, x, rest, v: jnp.where(near == x, rest, v), near, x, rest, found
            )
        return slopes

    return lax.fori_loop(0, _SWEEPS, sweep, [tree.scale(0, total)] * len(shares))


def written_multipliers(objective: Objective, x: Tree, subgradient: Tree, u: Tree) -> tuple[Tree, ...]:
    """`subgradient` is that of the exact part."""
    shares = objective.shares or (objective.g,)
    parts = () if objective.terms is None else objective.terms.parts
    used = [index for index, g in enumerate(shares) if not is_zero(g)]
    slopes = dict(zip(used, _shared_out([shares[index] for index in used], x, subgradient), strict=True))

    def of(index: int) -> Tree:
        own = [
            (part, v)
            for part, v in zip(parts, u or (), strict=True)
            if part.role.owner == index or (len(shares) == 1 and part.role.owner != OF_LOSS)
        ]
        if own and index not in slopes and not any(part.role.on_x for part, _ in own):
            return own[0][1] if len(own) == 1 else tuple(v for _, v in own)
        total: Any = slopes.get(index, tree.zeros_like(x))
        for part, v in own:
            total = tree.add(total, 1, adjoint(part.K, v, x))
        return total[0] if objective.on_coefficients else total

    return tuple(map(of, range(len(shares))))
