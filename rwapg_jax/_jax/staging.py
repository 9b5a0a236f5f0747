"""Turn users' Python functions into pytrees.

A staged function is a program, which is structure, and the arrays that the function closed over, which
are leaves. So closed-over data are neither baked into the compiled solver nor kept alive by it, and
derivatives reach them. A function is traced anew on every call, as `jax.grad` would trace it, and
programs are compared by content: nothing can go stale, and an equal program is not compiled again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .keys import Program
from .modulus import with_smooth_squares
from .precision import evaluate
from .programs import degrees, equations, hides_arrays, lift_numbers, opened, run_inlined, touches_ref
from .struct import Struct, is_data, is_opaque, static
from .tree import Tree


class Staged(Struct):
    """A function traced at fixed shapes and dtypes."""

    arrays: list[Any]  # what it closed over, and then its owner's data
    program: Program = static()

    def __call__(self, *inputs: Tree) -> Tree:
        out = evaluate(self.program.jaxpr, *self.arrays, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(self.program.out_tree, out)

    @property
    def output(self) -> Tree:
        """The types of the result."""
        return jax.tree.unflatten(self.program.out_tree, [atom.aval for atom in self.program.jaxpr.outvars])

    def degrees(self) -> list[float]:
        """A bound on the degree of each leaf of the result, as a polynomial in the inputs."""
        jaxpr = self.program.jaxpr
        return degrees(jaxpr, [float(index >= len(self.arrays)) for index in range(len(jaxpr.invars))])


def _trace(function: Callable[..., Tree], data: list[Any]) -> tuple[Any, Any]:
    """The closed jaxpr, whose constants are all that the function reads, and the structure of the result."""
    traced, out = jax.make_jaxpr(function, return_shape=True)(*data)
    if hides_arrays(traced.jaxpr):
        traced = jax.make_jaxpr(functools.partial(run_inlined, traced))(*data)
    if any(map(touches_ref, equations(traced.jaxpr))):
        raise TypeError("a function that the solver calls may not use a jax.Ref: read it first, as ref[...]")
    return with_smooth_squares(traced), jax.tree.structure(out)


def stage(call: Callable[..., Tree], owner: Tree, *inputs: Tree) -> Staged:
    """Stage `lambda *inputs: call(owner, *inputs)`. `owner` holds functions and data, which are traced."""
    nodes, structure = jax.tree.flatten((owner, inputs), is_leaf=is_opaque)
    data = [node for node in nodes if is_data(node)]

    def flat(*values: Any) -> Tree:
        fresh = iter(values)
        held, given = jax.tree.unflatten(structure, [next(fresh) if is_data(n) else n for n in nodes])
        return call(held, *given)

    traced, out_tree = _trace(flat, data)
    owned = data[: len(data) - len(jax.tree.leaves(inputs))]
    return Staged([*traced.consts, *owned], Program(opened(traced), out_tree))


def stage_as_given(call: Callable[..., Tree], owner: Tree, x: Tree) -> Staged:
    """As `stage`, but the function gets its data as `jax.grad` would pass them: a NumPy array keeps its
    precision, and an integer can set a shape. One that needs JAX arrays, as for `A[i]`, gets those."""
    on_host = [leaf for leaf in jax.tree.leaves(owner) if not isinstance(leaf, jax.Array)]
    if not on_host:
        return stage(call, owner, x)
    leaves, structure = jax.tree.flatten(x)
    try:
        traced, out_tree = _trace(lambda *leaves: call(owner, jax.tree.unflatten(structure, leaves)), leaves)
    except Exception as refusal:
        try:
            return stage(call, owner, x)
        except Exception:
            raise refusal from None
    # The data may have left numbers in the program, which would make it a new one whenever they change.
    jaxpr, numbers = lift_numbers(opened(traced))
    return Staged([*numbers, *traced.consts], Program(jaxpr, out_tree))


def is_staged(node: Any) -> bool:
    return isinstance(node, Staged)


def programs_in(values: Tree) -> list[Program]:
    return [node.program for node in jax.tree.leaves(values, is_leaf=is_staged) if is_staged(node)]


def has_effects(values: Tree) -> bool:
    """Whether a staged function among them has a side effect, or names an axis of an enclosing `vmap`."""
    return any(program.jaxpr.effects for program in programs_in(values))
