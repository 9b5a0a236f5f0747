"""The entries of a linear function's matrix: all of them, or the non-zeros.

The non-zeros are read from the program. Each operation has a sparse matrix of its own, whose size is known
when tracing even if its indices are not, and SciPy multiplies those on the host.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, Var, jaxpr_as_fun

from .._jax.host import on_host
from .._jax.precision import matmul
from .._jax.programs import alone, opened
from .._jax.sharding import varying, varying_axes

Map = Callable[[Array], Array]

_ENTRYWISE = frozenset(
    "add add_any sub neg mul div select_n convert_element_type copy real reduce_precision "
    "optimization_barrier sharding_constraint pvary reshard device_put name".split()
)
# Each entry of the result is one entry of an input. The first kind uses none twice.
_MOVING = frozenset(
    "reshape squeeze transpose rev slice pad concatenate stack unstack split dynamic_slice "
    "dynamic_update_slice scatter".split()
)
_COPYING = frozenset(("broadcast_in_dim", "tile", "gather"))
_SUMMING = frozenset(("reduce_sum", "scatter-add", "scatter_add"))
_COUNTABLE = 2**23  # Entries are followed by their numbers, which float32 must hold for two inputs.


class Full(NamedTuple):
    values: Array

    def times(self, v: Array) -> Array:
        return matmul(self.values, v)

    def transposed_times(self, u: Array) -> Array:
        return matmul(u, self.values)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.values)

    def mapped(self, function: Map) -> "Full":
        return Full(function(self.values))


class Triplets(NamedTuple):
    """No entry repeats, but for the zeros that fill the room that is left."""

    values: Array
    row: Array
    column: Array
    shape: tuple[int, int]

    def times(self, v: Array) -> Array:
        return jax.ops.segment_sum(self.values * v[self.column], self.row, self.shape[0])

    def transposed_times(self, u: Array) -> Array:
        return Triplets(self.values, self.column, self.row, self.shape[::-1]).times(u)

    def diagonal(self) -> Array:
        return jax.ops.segment_sum(
            jnp.where(self.row == self.column, self.values, 0), self.row, self.shape[0]
        )

    def mapped(self, function: Map) -> "Triplets":
        """`function` must keep 0 at 0."""
        return self._replace(values=function(self.values))


Entries = Full | Triplets


def full(function: Map, v: Array) -> Full:
    return Full(jax.vmap(function, out_axes=1)(varying(jnp.eye(len(v), dtype=v.dtype), varying_axes(v))))


class UnreadableError(Exception):
    """The program has an operation whose sparsity is not known."""


@dataclasses.dataclass(eq=False)
class _Node:
    """An array that depends on the argument: a sparse matrix times its inputs, laid end to end."""

    size: int
    count: int  # a bound on the non-zeros of its matrix in the argument
    width: int  # and on those in one row
    inputs: Sequence["_Node"] = ()
    local: Any = None  # values, rows and columns


def _numbers(shape: Sequence[int]) -> Array:
    return jnp.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _products(eqn: Any, inputs: list[Any]) -> tuple[Array, ...]:
    """The triplets of a `dot_general` with one constant factor."""
    side = int(isinstance(inputs[1], _Node))
    factors = [
        _numbers(a.aval.shape) if isinstance(v, _Node) else v for a, v in zip(eqn.invars, inputs, strict=True)
    ]
    for k, (summed, batch) in enumerate(zip(*eqn.params["dimension_numbers"], strict=True)):
        free = [axis for axis in range(factors[k].ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(factors[k].shape[axis] for axis in axes) for axes in (batch, free, summed)]
        factors[k] = jnp.expand_dims(
            jnp.transpose(factors[k], (*batch, *free, *summed)).reshape(sizes), 2 - k
        )
    factors = jnp.broadcast_arrays(*factors)
    return factors[1 - side], _numbers((*factors[0].shape[:3], 1)), factors[side]


def _with_one_tap(
    apply: Callable[[list[Any]], list[Array]], signal: Array, kernel: Array, tap: Array
) -> Array:
    return apply([signal, (_numbers(kernel.shape) == tap).astype(kernel.dtype)])[0]


def _in_plain_operations(eqn: Any, kinds: list[Any]) -> Any:
    """A program that does what this operation does, if the operation is not read itself; otherwise `None`."""
    name, params = eqn.primitive.name, eqn.params
    if name in ("jit", "checkpoint", "remat", "remat2"):
        return params["jaxpr"]
    if name == "cond" and params.get("branches_platforms"):  # The forms for each device agree.
        return jax.make_jaxpr(lambda _, *operands: jaxpr_as_fun(params["branches"][-1])(*operands))(*kinds)

    def both_branches(index: Array, *operands: Array) -> list[Array]:
        results = (jaxpr_as_fun(branch)(*operands) for branch in params["branches"])
        return [lax.select_n(index, *choices) for choices in zip(*results, strict=True)]

    def coordinates(data: Array, indices: Array, v: Array) -> Array:
        summed, shape = params["dimension_numbers"][0][0][0], params["lhs_spinfo"].shape
        terms = data * v.at[indices[:, summed]].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(terms, indices[:, 1 - summed], shape[1 - summed])

    if name == "bcoo_dot_general" and [kind.shape[1:] for kind in kinds] == [(), (2,), ()]:
        return jax.make_jaxpr(coordinates)(*kinds)
    return jax.make_jaxpr(both_branches)(*kinds) if name == "cond" else None


def _nodes_of(eqn: Any, inputs: list[Any], apply: Callable[[list[Any]], list[Array]]) -> Iterator[_Node]:
    """One for each result of an operation. Most are read by applying it to ones, or to the entries'
    numbers."""
    name, places = eqn.primitive.name, [k for k, v in enumerate(inputs) if isinstance(v, _Node)]
    nodes, kinds = [inputs[k] for k in places], [eqn.invars[k].aval for k in places]
    starts = np.cumsum([0, *(node.size for node in nodes)])
    count, width = sum(node.count for node in nodes), sum(node.width for node in nodes)
    numbers = [_numbers(kind.shape) + start for kind, start in zip(kinds, starts, strict=False)]
    zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]

    def on(*arrays: Array) -> list[Array]:
        """A constant that is added or placed among the entries is 0, since the function is linear."""
        given = dict(zip(places, arrays, strict=True))
        return apply([given.get(k, v) for k, v in enumerate(inputs)])

    if starts[-1] > 2 * _COUNTABLE:
        raise UnreadableError(name)
    for index, result in enumerate(var.aval for var in eqn.outvars):
        size, rows, parts = result.size, _numbers(result.shape), list[Any]()
        if name in _ENTRYWISE and len(eqn.outvars) == 1:
            for k, columns in enumerate(numbers):
                parts.append((on(*zeros[:k], zeros[k] + 1, *zeros[k + 1 :])[0], rows, columns))
            most, widest = sum(node.count * (size // node.size) for node in nodes), width
        elif name in _MOVING | _COPYING:
            source = jnp.nan_to_num(on(*(z + n + 1 for z, n in zip(zeros, numbers, strict=True)))[index])
            parts.append((source > 0, rows, jnp.maximum(source - 1, 0)))
            copies = 1 if name in _MOVING else size if name == "gather" else size // nodes[0].size
            most, widest = count * copies, max(node.width for node in nodes)
        elif name in _SUMMING:
            targets = jax.vjp(on, *zeros)[1]([(rows + 1).astype(result.dtype)])
            parts += [(t > 0, jnp.maximum(t - 1, 0), n) for t, n in zip(targets, numbers, strict=True)]
            most, widest = count, width * (nodes[0].size // max(size, 1)) if name == "reduce_sum" else count
        elif name == "dot_general" and len(nodes) == 1:
            parts.append(_products(eqn, inputs))
            most, widest = count * (parts[0][0].size // nodes[0].size), width * parts[0][0].shape[-1]
        elif name == "conv_general_dilated" and places == [0]:
            # With one entry of the kernel at a time, each entry of the result is one of the signal.
            kernel, signal = jnp.asarray(inputs[1]), zeros[0] + numbers[0] + 1
            taps = jnp.arange(kernel.size)
            source = jnp.rint(jax.vmap(functools.partial(_with_one_tap, apply, signal, kernel))(taps))
            values = jnp.expand_dims(kernel.ravel(), range(1, source.ndim)) * (source > 0)
            parts.append((values, rows[None], jnp.maximum(source - 1, 0)))
            most, widest = count * kernel.size, width * kernel.size
        else:
            raise UnreadableError(name)
        flat = [[a.ravel() for a in jnp.broadcast_arrays(*part)] for part in parts]
        columns = zip(zip(*flat, strict=True), (result.dtype, np.int32, np.int32), strict=True)
        local = [jnp.concatenate([a.astype(kind) for a in arrays]) for arrays, kind in columns]
        yield _Node(size, min(most, size * widest), widest, nodes, local)


def _follow(closed: Any, inputs: list[Any], tape: list[_Node]) -> list[Any]:
    """Run a program, in which what depends on the argument is a node."""
    jaxpr = opened(closed)
    values = dict(zip(jaxpr.invars, [*getattr(closed, "consts", ()), *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        found = [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]
        empty = [isinstance(v, _Node) and not v.size for v in found]
        return [
            jnp.zeros(a.aval.shape, a.aval.dtype) if e else v
            for a, v, e in zip(atoms, found, empty, strict=True)
        ]

    for eqn in jaxpr.eqns:
        given, single = read(eqn.invars), alone(jaxpr, eqn)

        def apply(arrays: list[Any], eqn: Any = eqn, single: Any = single) -> list[Array]:
            by_var = {a: v for a, v in zip(eqn.invars, arrays, strict=True) if not isinstance(a, Literal)}
            return jax.core.eval_jaxpr(single, [], *(by_var[var] for var in single.invars))

        if not any(isinstance(v, _Node) for v in given):
            results: list[Any] = apply(given)
        elif (plain := _in_plain_operations(eqn, [atom.aval for atom in eqn.invars])) is not None:
            results = _follow(plain, given, tape)
        else:  # An input that is used twice must be told apart in each use.
            invars = [a if isinstance(a, Literal) else Var(a.aval) for a in eqn.invars]
            eqn = eqn.replace(invars=invars)
            results = list(_nodes_of(eqn, given, functools.partial(apply, eqn=eqn, single=alone(jaxpr, eqn))))
            tape += results
        values.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _tape(function: Map, v: Array) -> list[_Node]:
    """From the argument to the result; or the argument alone, if the result is 0."""
    tape = [_Node(len(v), len(v), 1)]
    (result,) = _follow(jax.make_jaxpr(function)(v), tape[:1], tape)
    return [*tape, result] if isinstance(result, _Node) else tape[:1]


def most_nonzeros(function: Map, v: Array) -> float:
    """A bound on the non-zeros of the matrix; inf if the program cannot be read."""
    try:
        *before, result = _tape(function, v)
    except UnreadableError:
        return np.inf
    return max(node.count for node in (*before, result))


def triplets(function: Map, v: Array) -> Triplets:
    *tape, result = _tape(function, v)
    shape, dtype = (jax.eval_shape(function, v).size, len(v)), v.dtype
    if not tape:
        return Triplets(jnp.zeros(0, dtype), *jnp.zeros((2, 0), np.int32), shape)  # type: ignore[call-arg]
    places = {node: k for k, node in enumerate(tape)}
    plan = [(node.size, [places[source] for source in node.inputs]) for node in tape[1:]]
    last, room = places[result], min(result.count, math.prod(shape))

    def multiply(*parts: Any) -> tuple[np.ndarray, ...]:
        from scipy import sparse

        found = [sparse.eye_array(shape[1], format="csr")]
        for (size, sources), part in zip(plan, parts, strict=True):
            below, (values, *ends) = sparse.vstack([found[k] for k in sources], "csr"), map(np.asarray, part)
            found.append(sparse.csr_array((values.astype(float), ends), shape=(size, below.shape[0])) @ below)
        matrix = found[last].tocoo()
        columns = matrix.data.astype(dtype), matrix.row.astype(np.int32), matrix.col.astype(np.int32)
        return tuple(np.pad(column, (0, room - matrix.nnz)) for column in columns)

    kinds = tuple(jax.ShapeDtypeStruct((room,), kind) for kind in (dtype, np.int32, np.int32))
    return Triplets(*on_host(multiply, kinds, *(node.local for node in tape[1:])), shape)  # type: ignore[call-arg]
