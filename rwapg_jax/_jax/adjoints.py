"""A linear function that JAX cannot transpose, made one that it can from the function and its adjoint."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from . import checks, tree
from .compiling import call_compiled, is_eager
from .matrices import adjoint as derived_adjoint
from .programs import equations
from .staging import Staged, stage
from .struct import is_concrete, unwrap
from .tree import Tree

Map = Callable[[Tree], Tree]

_MISMATCH = 1e-3  # Projectors that compute in float32 agree with their adjoints far more closely.


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """A NumPy function, with results in the types that were promised. Equal ones share a compiled program."""

    function: Map
    dtypes: tuple[Any, ...]

    def __call__(self, x: Tree) -> list[np.ndarray]:
        leaves = jax.tree.leaves(self.function(jax.tree.map(np.array, x)))
        return [np.asarray(leaf, dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=True)]


def _traceable(function: Map, x: Tree) -> Map:
    """The function; or if it needs NumPy arrays, a call of it on the host."""
    try:
        jax.eval_shape(lambda x: function(x), x)
        return function
    except Exception:  # Each library refuses a tracer in its own way. Any other fault is met again below.
        leaves, structure = jax.tree.flatten(function(jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), x)))
    real = tree.real_dtype(x)
    dtypes = tuple(np.result_type(real, np.complex64) if np.iscomplexobj(leaf) else real for leaf in leaves)
    kinds = [jax.ShapeDtypeStruct(np.shape(leaf), dtype) for leaf, dtype in zip(leaves, dtypes, strict=True)]
    return lambda x: jax.tree.unflatten(
        structure, jax.pure_callback(_OnHost(function, dtypes), kinds, x, vmap_method="sequential")
    )


def _staged(function: Map, x: Tree) -> Staged:
    traceable = _traceable(function, x)
    return stage(lambda _, x: jax.tree.map(jnp.asarray, traceable(x)), None, x)


def _is_native(K: Staged) -> bool:
    """Whether JAX can differentiate it in every way by itself."""
    opaque = ("custom_vjp_call", "pure_callback", "io_callback", "ffi_call")
    return not any(eqn.primitive.name in opaque for eqn in equations(K.program.jaxpr))


@jax.custom_jvp
def _constant(array: Array) -> Array:
    return array


def _refuse_derivative(primals: Any, tangents: Any) -> tuple[Array, Any]:
    if not isinstance(tangents[0], SymbolicZero):
        raise TypeError(
            "K is a callback or has a custom_vjp, so there is no derivative in the arrays that it closes "
            "over. Write K in plain JAX to learn those, or put them in jax.lax.stop_gradient."
        )
    return primals[0], tangents[0]


_constant.defjvp(_refuse_derivative, symbolic_zeros=True)


def _products(K: Staged, adjoint: Staged, x: Tree) -> tuple[Array, Array, Array]:
    """<Kv, u> and <v, K'u> at random points, and the size that either may be expected to have."""
    v = tree.cast_like(tree.noise(x, 0), x)
    image = K(v)
    u = tree.cast_like(tree.noise(image, 1), image)
    return tree.dot(image, u), tree.dot(v, adjoint(u)), jnp.sqrt(tree.dot(image, image))


def _check_adjoint(K: Staged, adjoint: Staged, x: Tree) -> None:
    if is_eager() and is_concrete((K, adjoint)):
        left, right, size = map(float, call_compiled(_products, K, adjoint, x, unoptimised=True))
        if not abs(left - right) <= _MISMATCH * size:
            raise ValueError(
                f"adjoint is not the adjoint of K: at random points <K x, u> is {left:.6g}, and <x, "
                f"adjoint(u)> is {right:.6g}. It must be the conjugate transpose, and not the inverse or a "
                "filtered back-projection."
            )


def _paired(K: Staged, adjoint: Staged, x: Tree) -> Tree:
    """K x. A linear solve is JAX's one operation that takes a transpose of our own, and can also be batched
    and differentiated to any order. It must be square, so x and K x each become one vector, padded with
    zeros."""
    K, adjoint = lax.stop_gradient((K, adjoint))
    blank_x, blank_image = tree.zeros_like((x, jax.eval_shape(K, x)))
    size, dtype = (
        max(tree.size(x), tree.size(blank_image)),
        jnp.result_type(*jax.tree.leaves((x, blank_image))),
    )

    def packed(values: Tree) -> Array:
        return jnp.pad(ravel_pytree(values)[0].astype(dtype), (0, size - tree.size(values)))

    def unpacked(v: Array, like: Tree) -> Tree:
        flat, restore = ravel_pytree(like)
        return restore((v if jnp.iscomplexobj(flat) else jnp.real(v))[: flat.size].astype(flat.dtype))

    def solve(_: Any, v: Array) -> Array:
        return packed(K(unpacked(v, blank_x)))

    def transposed(_: Any, v: Array) -> Array:
        return jnp.conj(packed(adjoint(unpacked(jnp.conj(v), blank_image))))

    return unpacked(lax.custom_linear_solve(lambda v: v, packed(x), solve, transposed), blank_image)


def transposable(function: Any, adjoint: Any, x: Tree) -> Map:
    """A user's linear function of trees like x. With no `adjoint`, one that has a `custom_vjp` is given
    that."""
    x = tree.zeros_like(x)

    def apply(x: Tree) -> Tree:
        return jax.tree.map(jnp.asarray, unwrap(function)(unwrap(x)))

    try:
        K = stage(lambda _, x: apply(x), None, x) if adjoint is None else _staged(unwrap(function), x)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            "K does not run under JAX. For one that runs on the host, give adjoint too."
        ) from error
    if adjoint is None and _is_native(K):
        return apply
    image = tree.zeros_like(jax.eval_shape(K, x))
    given = (lambda u: derived_adjoint(K, u, x)) if adjoint is None else _traceable(unwrap(adjoint), image)

    def pulled_back(_: None, u: Tree) -> Tree:
        checks.same_shape(result := given(u), x, "the result of adjoint")
        return jax.tree.map(
            lambda a, b: (a if jnp.iscomplexobj(b) else jnp.real(a)).astype(b.dtype), result, x
        )

    back = stage(pulled_back, None, image)
    _check_adjoint(K, back, x)
    if _is_native(K) and not is_concrete(K):  # JAX's own transpose has the derivative in what K closes over.
        return apply
    K, back = jax.tree.map(lambda v: v if is_concrete(v) else _constant(v), (K, back))
    return lambda x: _paired(K, back, x)
