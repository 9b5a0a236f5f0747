"""Traced programs: rewriting them, and what can be read off one."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

_MAX_LIFTED = 64  # Each input adds to the cost of every call, and so many numbers are an unrolled loop's.


def opened(jaxpr: Any) -> Jaxpr:
    """The same program with its constants as leading inputs, so that it holds no array."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, nested ones included."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)


def rewritten(node: Any, change: Callable[[Jaxpr], Jaxpr], applies: Callable[[JaxprEqn], bool]) -> Any:
    """A program, changed at every depth that holds an equation to which the change `applies`."""
    if isinstance(node, Jaxpr):
        if not any(map(applies, equations(node))):
            return node
        eqns = [
            eqn.replace(
                params={name: rewritten(value, change, applies) for name, value in eqn.params.items()}
            )
            for eqn in node.eqns
        ]
        return change(node.replace(eqns=eqns))
    if isinstance(node, ClosedJaxpr):
        return node.replace(jaxpr=rewritten(node.jaxpr, change, applies))
    return tuple(rewritten(item, change, applies) for item in node) if type(node) is tuple else node


def touches_ref(eqn: JaxprEqn) -> bool:
    """Whether it reads or writes a mutable array."""
    return any(isinstance(atom.aval, jax.ref.AbstractRef) for atom in eqn.invars)


def alone(jaxpr: Jaxpr, eqn: JaxprEqn) -> Jaxpr:
    """One equation as a program of its distinct variables."""
    inputs = list(dict.fromkeys(atom for atom in eqn.invars if not isinstance(atom, Literal)))
    return jaxpr.replace(constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn], effects=eqn.effects)


def hides_arrays(jaxpr: Jaxpr) -> bool:
    """Whether a jitted function that the program calls has closed over an array."""
    inner = (eqn.params["jaxpr"] for eqn in jaxpr.eqns if eqn.primitive.name == "jit")
    return any(closed.consts or hides_arrays(closed.jaxpr) for closed in inner)


def run_inlined(closed: ClosedJaxpr, *inputs: Any) -> list[Any]:
    """Evaluate without the inner calls of `jit`. Tracing this brings their arrays out as constants."""
    jaxpr = opened(closed)
    values = dict(zip(jaxpr.invars, [*closed.consts, *inputs], strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit":
            results = run_inlined(eqn.params["jaxpr"], *read(eqn.invars))
        else:
            single = alone(jaxpr, eqn)
            results = jax.core.eval_jaxpr(single, [], *read(single.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def lift_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """The program with its literal numbers as leading inputs, and those numbers."""
    lifted: dict[Var, Any] = {}

    def lift(atom: Any) -> Any:
        kind: Any = atom.aval
        if not (isinstance(atom, Literal) and jnp.issubdtype(kind.dtype, np.number)):
            return atom
        if kind.dtype != jax.dtypes.canonicalize_dtype(kind.dtype):  # As an input it would be narrowed.
            return atom
        lifted[var := Var(kind)] = np.asarray(atom.val, kind.dtype)
        return var

    # XLA has quick forms of a power only if it can see the exponent.
    eqns = [
        e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars))) for e in jaxpr.eqns
    ]
    if len(lifted) > _MAX_LIFTED:
        return jaxpr, []
    return jaxpr.replace(invars=[*lifted, *jaxpr.invars], eqns=eqns), list(lifted.values())


# Primitives that are linear in all of their floating inputs together, and in each of two.
_LINEAR = frozenset(
    "add add_any sub neg reduce_sum cumsum broadcast_in_dim reshape squeeze transpose rev slice pad "
    "concatenate stack unstack split tile copy dynamic_slice dynamic_update_slice gather scatter scatter-add "
    "select_n real imag conj complex fft psum psum_invariant pvary sharding_constraint "
    "reduce_precision".split()
)
_BILINEAR = frozenset(("mul", "dot_general", "conv_general_dilated"))


def _degree(eqn: JaxprEqn, inputs: list[float]) -> float:
    name = eqn.primitive.name
    if not any(inputs):
        return 0
    if name in _LINEAR:
        return max(inputs)
    if name == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.inexact):
        return inputs[0]
    if name in _BILINEAR:
        return sum(inputs)
    if name == "div" and not inputs[1]:
        return inputs[0]
    power = 2 if name == "square" else eqn.params["y"] if name == "integer_pow" else 0
    return power * inputs[0] if power > 0 else np.inf


def degrees(jaxpr: Jaxpr, inputs: Sequence[float]) -> list[float]:
    """An upper bound on each output's degree as a polynomial, given the inputs'. It is inf if unknown."""
    known: dict[Any, float] = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[float]:
        return [0 if isinstance(atom, Literal) else known.get(atom, 0) for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit" and not eqn.effects:
            results = degrees(eqn.params["jaxpr"].jaxpr, read(eqn.invars))
        else:
            results = [_degree(eqn, read(eqn.invars))] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def work(jaxpr: Jaxpr) -> float:
    """About the arithmetic in a program: the multiplications in its products, and an operation for each entry
    of any other result. The body of a `while` counts once."""

    def of(eqn: JaxprEqn) -> float:
        if inner := list(jaxprs_in_params(eqn.params)):
            return max(map(work, inner)) * eqn.params.get("length", 1) + largest_result([eqn])
        name, size = eqn.primitive.name, largest_result([eqn])
        kinds: list[Any] = [atom.aval for atom in eqn.invars]
        if name == "dot_general":
            return size * math.prod(kinds[0].shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
        return size * kinds[1].size if name == "conv_general_dilated" else size

    return sum(map(of, jaxpr.eqns))


def largest_result(eqns: Iterable[JaxprEqn]) -> int:
    return max((getattr(var.aval, "size", 0) for eqn in eqns for var in eqn.outvars), default=0)
