"""The squared modulus of a complex number, which people write as `abs(z) ** 2`.

That is smooth, but `abs` is not: at z = 0, where a mask leaves it, its second derivative is NaN. Written as
real(z conj(z)) it has every derivative, and is seen to be quadratic.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .programs import equations, rewritten


def _is_modulus(eqn: JaxprEqn) -> bool:
    kind: Any = eqn.invars[0].aval if eqn.primitive.name == "abs" else None
    return kind is not None and jnp.issubdtype(kind.dtype, jnp.complexfloating)


def _power(eqn: JaxprEqn) -> Any:
    """To which an equation raises its first input, or 0."""
    name = eqn.primitive.name
    if name == "square" or (name == "mul" and eqn.invars[0] is eqn.invars[1]):
        return 2
    if name == "pow" and isinstance(exponent := eqn.invars[1], Literal):
        return float(exponent.val)
    return eqn.params["y"] if name == "integer_pow" else 0


@functools.partial(jax.jit, static_argnums=1)
def _even_power(z: Array, half: int) -> Array:
    return (jnp.real(z) ** 2 + jnp.imag(z) ** 2) ** half


def _with_squares(jaxpr: Jaxpr) -> Jaxpr:
    moduli = {eqn.outvars[0]: eqn.invars[0] for eqn in jaxpr.eqns if _is_modulus(eqn)}

    def changed(eqn: JaxprEqn) -> JaxprEqn:
        power = _power(eqn)
        if power <= 0 or power % 2 or isinstance(eqn.invars[0], Literal) or eqn.invars[0] not in moduli:
            return eqn
        z = moduli[eqn.invars[0]]
        (call,) = jax.make_jaxpr(lambda z: _even_power(z, int(power) // 2))(z.aval).eqns
        return call.replace(invars=[z], outvars=eqn.outvars)

    eqns = list(map(changed, jaxpr.eqns))
    used = {id(atom) for atom in (*jaxpr.outvars, *(atom for eqn in eqns for atom in eqn.invars))}
    return jaxpr.replace(eqns=[eqn for eqn in eqns if not _is_modulus(eqn) or id(eqn.outvars[0]) in used])


def with_smooth_squares(program: Any) -> Any:
    return rewritten(program, _with_squares, _is_modulus)


def has_modulus(jaxpr: Jaxpr) -> bool:
    return any(map(_is_modulus, equations(jaxpr)))
