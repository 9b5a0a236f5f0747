"""Traced programs that are compared by content, and what can be read off one."""

import functools
import hashlib
import weakref
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .struct import is_concrete

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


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


def _alone(jaxpr: Jaxpr, eqn: JaxprEqn) -> Jaxpr:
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
            single = _alone(jaxpr, eqn)
            results = jax.core.eval_jaxpr(single, [], *read(single.invars))
        values.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _array_key(array: Any) -> Hashable:
    if not is_concrete(array):
        return object()
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    data = np.asarray(array).tobytes()
    return data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _rule_key(jaxpr: Jaxpr, eqn: JaxprEqn) -> Hashable:
    """A custom derivative is a Python function. It is known by the derivative that it traces to."""
    single = _alone(jaxpr, eqn)

    def derivative(*inputs: Any) -> Any:
        outputs, pull_back = jax.vjp(functools.partial(_inexact_outputs, single), *inputs)
        return pull_back(outputs)

    try:
        return _key(jax.make_jaxpr(derivative)(*(var.aval for var in single.invars)), with_rules=False)
    except Exception as error:  # A rule may refuse some inputs, or exist only to raise.
        return type(error).__name__


def _inexact_outputs(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    return [out for out in jax.core.eval_jaxpr(jaxpr, [], *inputs) if jnp.issubdtype(out.dtype, jnp.inexact)]


# JAX reuses the jaxprs of its own jitted functions, so their keys are kept for as long as they are.
_nested_keys: dict[bool, Any] = {True: weakref.WeakKeyDictionary(), False: weakref.WeakKeyDictionary()}


def _parameter_key(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        known = _nested_keys[with_rules]
        if value not in known:
            known[value] = _key(value, with_rules)
        return known[value]
    if isinstance(value, tuple | list):
        return tuple(_parameter_key(item, with_rules) for item in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, _array_key(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _key(closed: Any, with_rules: bool) -> Hashable:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _array_key(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameters(eqn: JaxprEqn) -> Hashable:
        if eqn.primitive.name not in _CUSTOM_RULES:
            # `lax.reduce` keeps the Python function beside its jaxpr.
            return _parameter_key(
                [item for item in eqn.params.items() if item[0] != "computation"], with_rules
            )
        return _parameter_key(eqn.params["call_jaxpr"], with_rules), with_rules and _rule_key(jaxpr, eqn)

    return (
        tuple(map(_array_key, getattr(closed, "consts", ()))),
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
        tuple(
            (eqn.primitive, parameters(eqn), *map(name, [*eqn.invars, *eqn.outvars])) for eqn in jaxpr.eqns
        ),
        tuple(map(name, jaxpr.outvars)),
    )


class Program:
    """A jaxpr, equal to any other with the same equations and the same first derivatives."""

    def __init__(self, jaxpr: Jaxpr, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        self._key = _key(jaxpr, with_rules=True), out_tree
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


# Primitives that are linear in all of their floating inputs together, and in each of two.
_LINEAR = frozenset(
    "add add_any sub neg reduce_sum cumsum broadcast_in_dim reshape squeeze transpose rev slice pad "
    "concatenate stack unstack split tile copy dynamic_slice dynamic_update_slice gather scatter scatter-add "
    "select_n real imag conj complex fft psum psum_invariant pvary sharding_constraint".split()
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
        if eqn.primitive.name == "jit":
            results = degrees(eqn.params["jaxpr"].jaxpr, read(eqn.invars))
        else:
            results = [_degree(eqn, read(eqn.invars))] * len(eqn.outvars)
        known.update(zip(eqn.outvars, results, strict=True))
    return read(jaxpr.outvars)
