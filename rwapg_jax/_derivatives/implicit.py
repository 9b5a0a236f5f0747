"""Derivatives of a solution, from the equation that it satisfies and not from the steps that found it.

Where the solution or the linear solve cannot be trusted, the derivative is NaN. `lax.custom_root` would trace
the linear solve on every compilation, and so refuse a prox with no derivative even when none is asked for.
The rules here run only under differentiation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._jax import tree
from .._jax.compiling import call_compiled
from .._jax.jacobians import Mode
from .._jax.sharding import varying, varying_axes
from .._jax.staging import is_staged
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from .._model.penalty import prox_mode
from .._solvers.interior.method import FaceRows
from . import optimality, rows, saddle
from .linear import or_nan


class SolveRecord(NamedTuple):
    """What a run knew at its end. None of it has a derivative."""

    trusted: Array
    L: Array
    metric: Tree
    curvatures: Tree  # `None` if they were not measured
    rows: Tree
    like: Tree  # x
    # Whether the run was cut short, and the user wants the derivative at its last point whatever its error.
    unchecked: Array
    step: Scalar = None  # of the fixed-point equation there, if the caller prescribes one


def _conditions(objective: Objective, record: SolveRecord) -> Any:
    """The module that knows what a solution of this kind of problem satisfies."""
    return rows if isinstance(record.rows, FaceRows) else optimality if objective.exact else saddle


def _given(objective: Objective, tangent: Objective) -> list[Any]:
    """The tangent of each leaf, or `None` for a constant. A tangent of zeros would not do: times the infinite
    slope of sqrt at 0, it is NaN."""
    structure: Any = jax.tree.structure(objective)
    leaves = structure.flatten_up_to(tangent)
    return [
        None if isinstance(leaf, SymbolicZero) or jax.typeof(leaf).dtype == jax.dtypes.float0 else leaf
        for leaf in leaves
    ]


def _along(
    function: Callable[[Objective], Tree], objective: Objective, tangents: list[Any], trusted: Array
) -> Tree:
    """The derivative of `function` along the tangents. A failed batch member passes none of it back, NaN or
    not."""
    structure: Any
    leaves, structure = jax.tree.flatten(objective)
    moving = {index: leaves[index] for index, tangent in enumerate(tangents) if tangent is not None}

    def of_moving(moving: dict[int, Array]) -> Tree:
        return function(structure.unflatten([moving.get(index, leaf) for index, leaf in enumerate(leaves)]))

    gated = {index: jnp.where(trusted, tangents[index], 0) for index in moving}
    return jax.jvp(of_moving, (jax.tree.map(jnp.asarray, moving),), (gated,))[1]


def _spoiled(result: Tree, tangents: list[Any], trusted: Array) -> Tree:
    """The result, made NaN in a failed batch member. In reverse, that batch member gives NaN unless its
    cotangent is zero."""
    dtype = tree.real_dtype(result)
    total = sum((jnp.sum(jnp.real(t)).astype(dtype) for t in tangents if t is not None), jnp.zeros((), dtype))

    def forwards(_: Any, b: Tree) -> Tree:
        return tree.where(trusted, tree.zeros_like(b), jax.tree.map(lambda v: v + np.nan, b))

    def backwards(_: Any, b: Tree) -> Tree:
        return or_nan(tree.zeros_like(b), b, trusted)

    spread = jax.tree.map(lambda leaf: jnp.broadcast_to(total.astype(leaf.dtype), leaf.shape), result)
    return tree.add(result, 1, lax.custom_linear_solve(lambda v: v, spread, forwards, backwards))


def _varying_like(objective: Objective, x: Tree) -> Objective:
    """Under `shard_map`, the arrays that a linear solve closes over must all vary. A staged program keeps the
    types that it was traced with."""
    axes = varying_axes(x)
    return jax.tree.map(lambda v: v if is_staged(v) else varying(v, axes), objective, is_leaf=is_staged)


@jax.custom_jvp
def _solution_point(objective: Objective, x: Tree, record: SolveRecord) -> Tree:
    return x


def _point_tangent(objective: Objective, x: Tree, record: SolveRecord, tangents: list[Any]) -> Tree:
    objective = _varying_like(objective, x)
    equation = _conditions(objective, record).fixed_point_equation(objective, x, record)
    rhs = _along(equation.image, objective, tangents, record.trusted)
    # This also makes every leaf depend on the tangents, without which JAX cannot transpose the solve.
    return equation.solve(_spoiled(rhs, tangents, record.trusted))


@functools.partial(_solution_point.defjvp, symbolic_zeros=True)
def _solution_point_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    x = _solution_point(*primals)
    return x, call_compiled(_point_tangent, primals[0], x, primals[2], _given(primals[0], tangents[0]))


@jax.custom_vjp
def _without_derivative(objective: Objective, x: Tree) -> Tree:
    return x


def _refuse(_: None, cotangent: Tree) -> tuple[None, None]:
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(cotangent)):
        return None, None
    raise TypeError(
        "The derivative of solution.x needs a second derivative of f and a first of the prox, and JAX can "
        "take neither forward nor reverse mode through one of them. With Diffrax, use "
        "adjoint=diffrax.DirectAdjoint(); with a callback, give it a jax.custom_jvp. The derivative of "
        "solution.value needs neither."
    )


_without_derivative.defvjp(
    lambda _, x: (jax.custom_derivatives.custom_vjp_primal_tree_values(x), None), _refuse, symbolic_zeros=True
)


def solution_point(objective: Objective, x: Tree, record: SolveRecord) -> Tree:
    """x, with its multipliers if it has any, as a function of the problem that it solves."""
    primal = record.like
    if Mode.DIFFERENCES in (objective.f.second_order(primal), prox_mode(objective.g, primal)):
        return _without_derivative(objective, x)
    return _solution_point(objective, x, record)


@jax.custom_jvp
def solution_value(objective: Objective, x: Tree, record: SolveRecord, value: Array) -> Array:
    """The least value, as a function of the problem. `x` must come from `solution_point`."""
    return value


def _of_penalty(objective: Objective, tangents: list[Any]) -> list[Any]:
    """The tangents that are not of f's data."""
    marked = jax.tree.map(lambda _: True, objective).replace(f=jax.tree.map(lambda _: False, objective.f))
    return [t for t, kept in zip(tangents, jax.tree.leaves(marked), strict=True) if kept and t is not None]


def _value_tangent(objective: Objective, x: Tree, record: SolveRecord, tangents: list[Any]) -> Array:
    """The envelope theorem: x may be held still. The multipliers then price any change in the constraints."""
    trusted, conditions = record.trusted & objective.has_value, _conditions(objective, record)
    result = _along(conditions.lagrangian(objective, x, record), objective, tangents, trusted)
    if conditions is saddle and (priced := _of_penalty(objective, tangents)):
        result = _spoiled(result, priced, saddle.has_sure_prices(_varying_like(objective, x), x, record))
    return _spoiled(result, tangents, trusted)


@functools.partial(solution_value.defjvp, symbolic_zeros=True)
def _solution_value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    objective, x, record, _ = primals
    return solution_value(*primals), call_compiled(
        _value_tangent, objective, x, record, _given(objective, tangents[0])
    )
