"""Products with a symmetric Jacobian, by whichever derivative a user's function has."""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from . import tree
from .keys import OPAQUE_RULE, Program
from .programs import equations
from .scalars import norms
from .tree import Tree


class Mode(enum.Enum):
    FORWARD = enum.auto()
    REVERSE = enum.auto()
    DIFFERENCES = enum.auto()


def _has_own_rules(program: Program) -> bool:
    """Only a custom rule or a foreign call can lack a forward derivative."""
    names = {eqn.primitive.name for eqn in equations(program.jaxpr)}
    return any(part in name for name in names for part in ("custom_vjp", "callback", "ffi", OPAQUE_RULE))


def mode_of(function: Callable[[Any, Tree], Tree], owner: Tree, x: Tree, program: Program) -> Mode:
    """The best way to differentiate `function(owner, x)`, which runs `program`. It is found by trying."""
    if not _has_own_rules(program):
        return Mode.FORWARD
    for mode in (Mode.FORWARD, Mode.REVERSE):

        def product(owner: Tree, x: Tree, mode: Mode = mode) -> Tree:
            return symmetric_jacobian(lambda x: function(owner, x), x, mode)(x)

        try:
            jaxpr = jax.make_jaxpr(product)(owner, x).jaxpr
            if any(eqn.primitive.name == OPAQUE_RULE for eqn in equations(jaxpr)):
                jax.jit(product).lower(*jax.eval_shape(lambda *given: given, owner, x))
        except Exception:  # Each library raises its own kind.
            continue
        # Forward mode through a reverse rule traces, and fails only when it is compiled.
        if not any(eqn.primitive.name == "custom_lin" for eqn in equations(jaxpr)):
            return mode
    return Mode.DIFFERENCES


def _differences(function: Callable[[Tree], Tree], x: Tree) -> Callable[[Tree], Tree]:
    """Central differences. The step is relative to x in the entries where the direction lies."""
    relative = float(tree.coarsest(x).eps) ** (1 / 3)

    def product(v: Tree) -> Tree:
        sizes = norms(v=v, overlap=jax.tree.map(lambda a, b: jnp.sqrt(jnp.abs(a * b)), x, v))
        length = jnp.where(sizes.v > 0, sizes.v, 1)
        h = relative * jnp.where(sizes.overlap > 0, (sizes.overlap / length) ** 2, 1 / length)
        return tree.scale(0.5 / h, tree.sub(function(tree.add(x, h, v)), function(tree.add(x, -h, v))))

    return product


def symmetric_jacobian(function: Callable[[Tree], Tree], x: Tree, mode: Mode) -> Callable[[Tree], Tree]:
    if mode is Mode.FORWARD:
        return jax.linearize(function, x)[1]
    if mode is Mode.DIFFERENCES:
        return _differences(function, x)
    _, pull_back = jax.vjp(function, x)
    return lambda v: jax.tree.map(jnp.conj, pull_back(jax.tree.map(jnp.conj, v))[0])
