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
from jax.extend.core import Jaxpr, jaxprs_in_params

from .devices import on_cpu
from .programs import equations, rewritten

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
    return _SLOWS_THE_CPU and on_cpu()


def _asks(eqn: Any) -> bool:
    return eqn.primitive.name == "dot_general" and eqn.params["precision"] == (lax.Precision.HIGHEST,) * 2


def _unasked(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, with the default precision in its products."""

    def changed(eqn: Any) -> Any:
        return (
            eqn.replace(params=eqn.params | {"precision": (lax.Precision.DEFAULT,) * 2})
            if _asks(eqn)
            else eqn
        )

    return rewritten(jaxpr, lambda part: part.replace(eqns=list(map(changed, part.eqns))), _asks)


def _has_request(jaxpr: Jaxpr) -> bool:
    return any(map(_asks, equations(jaxpr)))


def asks_in_a_rule(jaxpr: Jaxpr) -> bool:
    """Whether a product has a derivative of the user's own. That is traced only when it is needed, and so
    asks again."""
    rules = (eqn for eqn in equations(jaxpr) if eqn.primitive.name in ("custom_vjp_call", "custom_jvp_call"))
    return _needs_two_forms() and any(_has_request(p) for eqn in rules for p in jaxprs_in_params(eqn.params))


def evaluate(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    """Run a program that was traced under `full_precision`."""
    asked = functools.partial(jax.core.eval_jaxpr, jaxpr, [])
    if jaxpr.effects or not (_needs_two_forms() and _has_request(jaxpr)):
        return asked(*inputs)
    return lax.platform_dependent(
        *inputs, cpu=functools.partial(jax.core.eval_jaxpr, _unasked(jaxpr), []), default=asked
    )
