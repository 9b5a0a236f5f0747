"""A penalty with its Python functions traced."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import tree
from .._jax.checks import Rule, all_valid
from .._jax.compiling import call_compiled
from .._jax.jacobians import Mode, mode_of
from .._jax.staging import Staged, programs_in, stage
from .._jax.struct import is_concrete, is_opaque, static
from .._jax.tree import Scalar, Tree
from ..prox._base import Custom, Penalty, Zero, spread
from ..prox._combine import Separable


class StagedPenalty(Custom):
    """A penalty that holds Python functions, with those traced. `operator` takes a step for each entry."""

    levelling: Staged
    tying: Staged
    validity: Staged
    takes_steps: bool = static()
    makes_zeros: bool = static()

    @property
    def _takes_steps(self) -> bool:  # type: ignore[override]
        return self.takes_steps

    @property
    def _makes_zeros(self) -> bool:  # type: ignore[override]
        return self.makes_zeros

    def _rules(self) -> Iterator[Rule]:
        yield Rule("g", "valid", lambda valid: valid, (self.validity(),))

    def _value(self, x: Tree) -> Scalar:
        return self.function(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        return self.operator(x, spread(step, x, "step"))

    def _usable(self, steps: Tree) -> Tree:
        return self.levelling(steps)

    def _tied(self, sizes: Tree) -> Tree:
        return self.tying(sizes)


def bind_penalty(g: Penalty, x: Tree) -> Penalty:
    """Stage the Python functions in a g whose prox is exact."""

    def is_users(node: Any) -> bool:
        return is_opaque(node) or isinstance(node, Custom)

    if isinstance(g, StagedPenalty) or not any(map(is_users, jax.tree.leaves(g, is_leaf=is_users))):
        return g
    if (
        isinstance(g, Separable)
        and g._structure == jax.tree.structure((0, 0))
        and isinstance(g.parts[1], Zero)
    ):
        # A free intercept must still show.
        return Separable((bind_penalty(g.parts[0], g._blocks(x)[0]), Zero()))
    operator, promises = (
        _staged_prox(g, x),
        [node for node in jax.tree.leaves(g, is_leaf=is_users) if getattr(node, "by_entry", False)],
    )
    kept = _checked_entrywise(operator, x) if promises and g._entrywise else True
    return StagedPenalty(
        operator,
        stage(Penalty.__call__, g, x) if g.has_value else None,
        g.convex,
        stage(lambda g, steps: g._usable(steps), g, _real_like(x)),
        stage(lambda g, sizes: g._tied(sizes), g, _real_like(x)),
        stage(lambda owner: jnp.asarray(all_valid(owner[0]) & owner[1]), (g, jnp.asarray(kept))),
        g._takes_steps,
        g._makes_zeros,
        by_entry=bool(promises) and g._entrywise,
    )


def _staged_prox(g: Penalty, x: Tree) -> Staged:
    try:
        return stage(lambda g, x, steps: g._prox_at(x, steps), g, x, _real_like(x))
    except (TypeError, ValueError) as error:
        if g._entrywise:
            error.add_note(
                "With entrywise=True, prox(x, step) is given a step for each entry, shaped like x."
            )
        raise


def _acts_by_entry(operator: Staged, x: Tree) -> Array:
    """Whether changing half of the entries and steps leaves the other results alone, at sizes far apart."""

    def holds(seed: Array, size: Array) -> Array:
        a, b = (tree.cast_like(tree.scale(size, tree.noise(x, 2 * seed + k)), x) for k in (0, 1))
        changed = jax.tree.map(lambda place: (place + seed.astype(place.dtype)) % 2 == 0, tree.positions(x))
        b = jax.tree.map(jnp.where, changed, tree.scale(3, b), a)
        steps = jax.tree.map(lambda on, v: tree.like(jnp.where(on, 3, 1), v), changed, x)
        before, after = operator(a, tree.filled(x, 1)), operator(b, steps)
        # An iterative prox may end a few roundings apart.
        close = float(tree.coarsest(x).eps) ** 0.5
        return (
            tree.total(
                jax.tree.map(
                    lambda on, u, v: ~on & (jnp.abs(u - v) > close * (size + jnp.abs(u))),
                    changed,
                    before,
                    after,
                )
            )
            == 0
        )

    sizes = jnp.asarray(np.repeat([1e-4, 1e-2, 1, 1e2, 1e4], 2), tree.real_dtype(x))
    return jnp.all(jax.lax.map(lambda pair: holds(*pair), (jnp.arange(len(sizes), dtype=np.int32), sizes)))


def _checked_entrywise(operator: Staged, x: Tree) -> Array:
    """It raises where it can, and otherwise leaves the verdict to the run."""
    holds = call_compiled(_acts_by_entry, *jax.lax.stop_gradient((operator, x)), unoptimised=True)
    if is_concrete(holds) and not holds:
        raise ValueError(
            "entrywise=True is not true of this prox: one entry's result depends on other entries or steps"
        )
    return holds


def _real_like(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.real(leaf) if jnp.iscomplexobj(leaf) else leaf, x)


def prox_mode(g: Penalty, x: Tree) -> Mode:
    """How JAX can differentiate the prox."""
    modes = (mode_of(Penalty.prox, g, x, program) for program in programs_in(g))
    return max(modes, key=lambda mode: mode.value, default=Mode.FORWARD)
