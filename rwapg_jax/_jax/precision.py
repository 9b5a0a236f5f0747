"""Products at full precision on every device.

A GPU must be asked for it. A CPU always gives it, and there the request does harm: from JAX 0.12 on, it makes
the product of a matrix and a vector 8 to 17 times as slow. So the request is dropped when lowering for a CPU.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from .programs import equations

_SLOWS_THE_CPU = jax.__version_info__ >= (0, 12)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Trace every product at full precision, unless the user has chosen one. It also serves as a decorator.

    A GPU would round the factors of a float32 product to 10 bits, and a line search takes that for curvature.
    """
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):  # type: ignore[attr-defined]
        yield


def precisely(product: Callable[..., Any], *operands: Any) -> Any:
    """`product(*operands, precision=)`, at full precision."""
    asked, unasked = (
        functools.partial(product, precision=p) for p in (lax.Precision.HIGHEST, lax.Precision.DEFAULT)
    )
    return (
        lax.platform_dependent(*operands, cpu=unasked, default=asked)
        if _needs_two_forms()
        else asked(*operands)
    )


def matmul(a: Any, b: Any) -> Array:
    return precisely(jnp.matmul, a, b)


def _needs_two_forms() -> bool:
    return _SLOWS_THE_CPU and jax.default_backend() == "cpu"


def _asks(eqn: Any) -> bool:
    return eqn.primitive.name == "dot_general" and eqn.params["precision"] == (lax.Precision.HIGHEST,) * 2


def _unasked(jaxpr: Any) -> Any:
    """The same program, with the default precision in its products."""

    def changed(eqn: Any) -> Any:
        if _asks(eqn):
            return eqn.replace(params=eqn.params | {"precision": (lax.Precision.DEFAULT,) * 2})
        inner = eqn.params.get("jaxpr") if eqn.primitive.name in ("jit", "scan") else None
        return eqn if inner is None else eqn.replace(params=eqn.params | {"jaxpr": _unasked(inner)})

    if not isinstance(jaxpr, Jaxpr):
        return jaxpr.replace(jaxpr=_unasked(jaxpr.jaxpr))
    return jaxpr.replace(eqns=list(map(changed, jaxpr.eqns)))


def evaluate(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    """Run a program that was traced under `full_precision`."""
    asked = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
    if jaxpr.effects or not (_needs_two_forms() and any(map(_asks, equations(jaxpr)))):
        return asked(*inputs)
    return lax.platform_dependent(
        *inputs, cpu=functools.partial(jax.core.eval_jaxpr, _unasked(jaxpr), []), default=asked
    )
