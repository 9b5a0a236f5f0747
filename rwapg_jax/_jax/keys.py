"""When two traced programs are the same. A cache may miss, but never lie: what a key cannot see is a miss."""

import hashlib
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from .compiling import is_eager
from .programs import alone
from .struct import is_concrete

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
OPAQUE_RULE = "call_hi_primitive"  # JAX's coming form of those, and of `checkpoint`. It shows no program.
_ORDERS = 2  # A solve takes gradients and products with the Hessian.


class _Key(NamedTuple):
    content: Hashable
    complete: bool  # whether it covers derivatives of every order


def _array_key(array: Any) -> Hashable:
    if not is_concrete(array):
        return object()
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    data = np.asarray(array).tobytes()
    return data if len(data) <= 64 else hashlib.blake2b(data).digest()


def _derivative(jaxpr: Jaxpr, eqn: JaxprEqn) -> ClosedJaxpr | None:
    """What a custom rule traces to, or `None` if it refuses. It has no derivative in what it closed over."""
    single, arguments = alone(jaxpr, eqn), eqn.invars[eqn.params["num_consts"] :]

    def derivative(*inputs: Any) -> Any:
        def outputs(moving: dict[int, Any]) -> list[Any]:
            results = jax.core.eval_jaxpr(single, [], *(moving.get(i, v) for i, v in enumerate(inputs)))
            return [out for out in results if jnp.issubdtype(out.dtype, jnp.inexact)]

        moving = {i: inputs[i] for i, var in enumerate(single.invars) if any(var is a for a in arguments)}
        results, pull_back = jax.vjp(outputs, moving)
        return pull_back(results)

    try:
        return jax.make_jaxpr(derivative)(*(var.aval for var in single.invars))
    except Exception:  # Each library raises its own kind.
        return None


def _rule_key(jaxpr: Jaxpr, eqn: JaxprEqn, orders: int, callers: tuple[Hashable, ...]) -> _Key:
    """A rule is a Python function, known by the derivative that it traces to. That may hold further rules,
    and most often itself."""
    if orders == 0:
        return _Key(None, False)
    if (derivative := _derivative(jaxpr, eqn)) is None:
        return _Key(object(), False)
    first_order = _key(eqn.params["call_jaxpr"], 0).content, _key(derivative, 0).content
    if first_order in callers:
        return _Key(callers.index(first_order), True)
    return _key(derivative, orders - 1, (*callers, first_order))


def _lowered_key(jaxpr: Jaxpr, eqn: JaxprEqn) -> _Key:
    """An opaque operation is known by the code that it and its derivatives lower to."""
    single = alone(jaxpr, eqn)

    def function(*inputs: Any) -> Any:
        return jax.core.eval_jaxpr(single, [], *inputs)

    def with_derivative(function: Any) -> Any:
        def both(*inputs: Any) -> Any:
            results, pull_back = jax.vjp(function, *inputs)
            return [*results, *(v for v in pull_back(results) if v.dtype != jax.dtypes.float0)]

        return both

    for _ in range(_ORDERS):
        function = with_derivative(function)
    try:
        text = jax.jit(function).lower(*(var.aval for var in single.invars)).as_text()
    except Exception:  # Each library raises its own kind.
        return _Key(object(), False)
    return _Key(object() if "callback" in text else hashlib.blake2b(text.encode()).digest(), False)


# JAX reuses the jaxprs of its own jitted functions, so their keys are kept for as long as they are.
_nested_keys: weakref.WeakKeyDictionary[Any, dict[Hashable, _Key]] = weakref.WeakKeyDictionary()


def _key(closed: Any, orders: int, callers: tuple[Hashable, ...] = ()) -> _Key:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}
    parts: list[_Key] = []

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, _array_key(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def parameter(value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            known = _nested_keys.setdefault(value, {})
            if (orders, callers) not in known:
                known[orders, callers] = _key(value, orders, callers)
            parts.append(known[orders, callers])
            return parts[-1].content
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        if isinstance(value, np.ndarray):
            return value.shape, value.dtype, _array_key(value)
        try:
            hash(value)
        except TypeError:
            return object()
        return value

    def parameters(eqn: JaxprEqn) -> Hashable:
        if eqn.primitive.name == OPAQUE_RULE:
            parts.append(_lowered_key(jaxpr, eqn))
            return parts[-1].content
        if eqn.primitive.name not in _CUSTOM_RULES:
            # `lax.reduce` keeps the Python function beside its jaxpr.
            return parameter([item for item in eqn.params.items() if item[0] != "computation"])
        parts.append(rule := _rule_key(jaxpr, eqn, orders, callers))
        return rule.content, parameter(eqn.params["call_jaxpr"])

    content = (
        tuple(map(_array_key, getattr(closed, "consts", ()))),
        tuple(map(name, [*jaxpr.constvars, *jaxpr.invars])),
        tuple((e.primitive, e.ctx, parameters(e), *map(name, [*e.invars, *e.outvars])) for e in jaxpr.eqns),
        tuple(map(name, jaxpr.outvars)),
    )
    return _Key(content, all(part.complete for part in parts))


class Program:
    """A jaxpr, equal to any other with the same equations, settings and derivatives."""

    def __init__(self, jaxpr: Jaxpr, out_tree: Any) -> None:
        self.jaxpr, self.out_tree = jaxpr, out_tree
        content, complete = _key(jaxpr, _ORDERS)
        # A transformation may go on to take derivatives of any order.
        self._key = content, out_tree, None if complete or is_eager() else object()
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)
