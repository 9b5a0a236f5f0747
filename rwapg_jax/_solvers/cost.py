"""The estimated work and memory of each way to solve a problem with terms, from its program and shapes.

Work is counted in operations on one entry of an array, about a nanosecond each. The constants were measured
on a CPU, and matter only to within a factor of a few.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.compiling import call_compiled
from .._jax.host import has_host
from .._jax.programs import degrees, equations, largest_result, opened, work
from .._jax.sharding import varying_axes
from .._jax.sparse import MOST_WORK, factor_work
from .._jax.struct import Struct, is_concrete, static
from .._jax.tree import Tree
from .._linalg.entries import most_nonzeros, triplets
from .._model.objective import Objective
from .._model.programme import Programme, pieces_of

_IN_PRODUCTS = 0.1  # A multiplication costs this much in a product of two matrices.
_PASSES = 10  # over the entries of a matrix or a vector, in one step of any solver
_PER_NONZERO = 100  # It is gathered, scattered and sent to the host several times in a step.
_INTERIOR_STEPS, _NEWTON_STEPS, _LEAST_FIRST_ORDER_STEPS = 30, 100, 1000
_FOR_EXACTNESS = 3e8  # A factor gives more digits, for which this much more work is worth doing.
# Up to so many variables a dense factor is always cheap, and keeps the program on its device.
_ALWAYS_DENSE = 200
# The limits of a dense factor, which then takes about a second. The method of multipliers needs more of them.
_MOST_VARIABLES, _MOST_FOR_MULTIPLIERS, _MOST_ENTRIES = 2000, 1200, 20_000_000
_FORCED = 25  # A route that the user asks for is refused beyond so many times a limit.


class Sizes(Struct):
    """What the estimates rest on. All of it is known when tracing."""

    n: int = static()
    m: int = static()  # the rows that do more than pick out an entry
    stored: int = static()  # the entries of the largest array of data
    product: float = static()  # the work of multiplying by the Hessian, K and K'
    widest: int = static()  # the largest array that those products make
    width: float = static()  # of the band that joins neighbours in an image
    is_slow: bool = static()  # whether first-order steps may crawl: with constraints on Kx, or with no f
    nonzeros: tuple[float, ...] = static()  # of the Hessian and K; inf where they cannot be read
    indexed: bool = static()  # whether the pattern of K depends on arrays of indices
    fills: bool = static()  # whether a sparse matrix is known to fill its factor


def _maps(objective: Objective, x: Tree) -> tuple[Callable[[Array], Array], Callable[[Array], Array], Array]:
    """The Hessian and K as functions of one vector, and such a vector."""
    v, restore = ravel_pytree(x)
    if pieces_of(objective, x) is not None:
        programme = Programme(objective, x)
        return programme.hessian(v), jax.linearize(programme.general, v)[1], v
    terms: Any = objective.terms
    hessian, K = objective.f.expand(objective.point(x))[2], terms.jacobian(x)
    return lambda u: ravel_pytree(hessian(restore(u)))[0], lambda u: ravel_pytree(K(restore(u)))[0], v


def _measure(objective: Objective, x: Tree, reads: bool) -> Sizes:
    objective = objective.with_loss_as_term(x)
    *maps, v = _maps(objective, x)
    H, K = (jax.make_jaxpr(function)(v).jaxpr for function in maps)
    terms, apart = objective.terms, objective.apart()
    # The reader of patterns does not follow the types of `shard_map`.
    reads = reads and not varying_axes((objective, x))
    parts = () if terms is None else terms.parts
    is_curved = degrees(opened(H), [0] * len(H.constvars) + [1])[0] > 0
    return Sizes(
        n=len(v),
        m=K.outvars[0].aval.size,
        stored=max(map(np.size, jax.tree.leaves(objective)), default=0),
        product=work(H) + 2 * work(K),
        widest=largest_result(equations(H)),
        width=max(leaf.size // max(*leaf.shape, 1, 1) for leaf in jax.tree.leaves(x)),
        is_slow=any(part.h._constrains for part in parts) or not is_curved,
        nonzeros=tuple(most_nonzeros(function, v) if reads else np.inf for function in maps),
        indexed=any(p.role.matrix_free for p in parts)
        and any(e.primitive.name.startswith(("gather", "scatter")) for e in equations(K)),
        fills=any(part.role.fills for part in parts) or getattr(getattr(apart.f, "Q", None), "fills", False),
    )


def _pattern(objective: Objective, x: Tree) -> tuple[Array, ...]:
    _, K, v = _maps(objective.with_loss_as_term(x), x)
    return triplets(K, v)[:3]


@functools.lru_cache(maxsize=16)
def _analysed(
    structure: Any, kinds: tuple[Any, ...], indices: tuple[bytes | None, ...], m: int, n: int
) -> float:
    """The pattern depends on the indices alone, so other data are replaced by random numbers."""
    rng = np.random.default_rng(0)
    leaves = [
        rng.uniform(1, 2, shape).astype(dtype) if data is None else np.frombuffer(data, dtype).reshape(shape)
        for (shape, dtype), data in zip(kinds, indices, strict=True)
    ]
    with jax.core.eval_context():
        values, row, column = map(
            np.asarray, call_compiled(_pattern, *structure.unflatten(leaves), unoptimised=True)
        )
    return factor_work(row[values != 0], column[values != 0], (m, n))


def _fill(objective: Objective, x: Tree, sizes: Sizes) -> float:
    """The multiplications in a sparse factorisation."""
    full = sizes.n**3 / 3
    if sizes.fills:
        return full
    banded = min(sizes.n * sizes.width**2, full)
    if not sizes.indexed or full <= _FOR_EXACTNESS / _INTERIOR_STEPS:
        return banded
    leaves, structure = jax.tree.flatten((objective, x))
    kinds = tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    whole = [jnp.issubdtype(dtype, np.integer) or dtype == np.bool_ for _, dtype in kinds]
    if not is_concrete([leaf for leaf, on in zip(leaves, whole, strict=True) if on]):
        return full
    indices = (
        np.asarray(v, kind[1]).tobytes() if on else None
        for v, kind, on in zip(leaves, kinds, whole, strict=True)
    )
    return max(banded, _analysed(structure, kinds, tuple(indices), sizes.m, sizes.n))


class Costs(NamedTuple):
    """The work of one step by each factor, and of a whole run with none."""

    dense: float
    sparse: float
    first_order: float
    dense_excess: float  # the memory of each factor, over its limit
    sparse_excess: float


def _costs(objective: Objective, x: Tree, sizes: Sizes) -> Costs:
    n, m, nonzeros = sizes.n, sizes.m, sum(sizes.nonzeros)
    readable = nonzeros < np.inf and has_host()
    fill = _fill(objective, x, sizes) if readable else 0
    # News crosses a band in n / width steps, and the conditioning goes by the square of that. Dense data may
    # be collinear, which no shape shows.
    width = max(sizes.width, (fill / n) ** 0.5, nonzeros / n if readable else 1)
    crawls = sizes.is_slow or sizes.stored > n * n / 10
    steps = np.inf if crawls else max(_LEAST_FIRST_ORDER_STEPS, (n / width) ** 2 / 3)
    return Costs(
        dense=_IN_PRODUCTS * (n * sizes.product + n * n * m + n**3 / 3) + _PASSES * n * (n + m),
        sparse=fill + _PER_NONZERO * nonzeros if readable else np.inf,
        first_order=steps * (sizes.product + _PASSES * (n + m)),
        dense_excess=max(
            (n / _MOST_VARIABLES) ** 2, n * max(m, sizes.widest) / max(_MOST_ENTRIES, 4 * sizes.stored)
        ),
        sparse_excess=max(fill / MOST_WORK, nonzeros / _MOST_ENTRIES) if readable else np.inf,
    )


def _sizes(objective: Objective, x: Tree, reads: bool) -> Sizes:
    """Sparsity is looked for only if it `reads`."""
    return call_compiled(_measure, *lax.stop_gradient((objective, x)), unoptimised=True, reads=reads)


class _Answer(Struct):
    holds: bool = static()


def _has_pieces(objective: Objective, x: Tree) -> _Answer:
    return _Answer(pieces_of(objective.with_loss_as_term(x), x) is not None)


def _is_piecewise_linear(objective: Objective, x: Tree) -> bool:
    """It is traced once for each kind of problem."""
    return call_compiled(_has_pieces, *lax.stop_gradient((objective, x)), unoptimised=True).holds


def cheapest_route(objective: Objective, x: Tree) -> str:
    """The interior point with a "dense" or a "sparse" factor, or else "multipliers"."""
    if not _is_piecewise_linear(objective, x):
        return "multipliers"
    sizes = _sizes(objective, x, reads=tree.size(x) > _ALWAYS_DENSE)
    costs = _costs(objective, x, sizes)
    if sizes.n <= _ALWAYS_DENSE and costs.dense_excess <= _FORCED:
        return "dense"
    routes = {"multipliers": costs.first_order + _FOR_EXACTNESS}
    routes |= {"dense": _INTERIOR_STEPS * costs.dense} if costs.dense_excess <= 1 else {}
    routes |= {"sparse": _INTERIOR_STEPS * costs.sparse} if costs.sparse_excess <= 1 else {}
    return min(routes, key=routes.__getitem__)


def suited_factor(objective: Objective, x: Tree, sparse: bool | None) -> str:
    """The factor for a user who has asked for the interior point, or the reason why there is none."""
    if not _is_piecewise_linear(objective, x):
        raise ValueError(
            "method=interior_point() needs a real x, and a g made of bounds, polyhedra, simplices, "
            "L1 and hinge terms and ridges. Leave method out, and the default will solve this g."
        )
    sizes = _sizes(objective, x, reads=bool(sparse) or tree.size(x) > _ALWAYS_DENSE)
    costs, reasons = _costs(objective, x, sizes), {}
    if costs.dense_excess > _FORCED:
        size = sizes.n * (sizes.n + max(sizes.m, sizes.widest)) * objective.dtype.itemsize / 2**30
        reasons["dense"] = f"a dense factor for {sizes.n:,} variables needs matrices of {size:,.1f} GiB"
    if not has_host():
        reasons["sparse"] = "a sparse factor needs JAX's CPU backend, which JAX_PLATFORMS leaves out"
    elif costs.sparse == np.inf:
        culprit = "f" if sizes.nonzeros[0] == np.inf else "K"
        reasons["sparse"] = f"the sparsity of {culprit} cannot be read from its program"
    elif costs.sparse_excess > _FORCED and not sparse:
        reasons["sparse"] = "a sparse factor would fill in"
    by_cost = (
        ["dense", "sparse"]
        if sizes.n <= _ALWAYS_DENSE or costs.dense <= costs.sparse
        else ["sparse", "dense"]
    )
    asked = by_cost if sparse is None else ["sparse" if sparse else "dense"]
    if usable := [name for name in asked if name not in reasons]:
        return usable[0]
    why = ", and ".join(reasons[name] for name in asked)
    raise ValueError(
        f"method=interior_point(sparse={sparse}) cannot solve this problem: {why}. "
        "Leave method out, and the default will use products alone."
    )


def can_factorise(objective: Objective, x: Tree) -> bool:
    """Whether the method of multipliers should form Newton's matrix, and not only multiply by it."""
    terms: Any = objective.terms
    if any(
        jnp.issubdtype(v.dtype, np.complexfloating) for v in jax.tree.leaves((x, jax.eval_shape(terms.K, x)))
    ):
        return False
    if tree.size(x) > _MOST_FOR_MULTIPLIERS:
        return False
    if (
        tree.size(x) <= _ALWAYS_DENSE
        and tree.size(jax.eval_shape(terms.K, x)) <= _MOST_ENTRIES / _ALWAYS_DENSE
    ):
        return True
    sizes = _sizes(objective, x, reads=False)
    costs = _costs(objective, x, sizes)
    return costs.dense_excess <= 1 and _NEWTON_STEPS * costs.dense <= costs.first_order + _FOR_EXACTNESS
