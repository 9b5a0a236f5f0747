"""Any optax optimiser, made to minimise f + g through Robinson's normal map.

`ProximalState` is a stored format, whose layout docs/optax.md gives. Pickle knows it by this module's name. A
change needs a new version, and a way up from the old one.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from .. import prox
from .._jax import checks, tree
from .._jax.checks import all_valid, same_shape
from .._jax.compiling import own_rules
from .._jax.precision import precisely
from .._jax.sharding import is_explicit
from .._jax.struct import is_concrete
from .._jax.tree import Scalar, Tree
from .._model.metric import inverse
from ..prox._base import Penalty, as_penalty
from ..prox._combine import Separable
from ..prox._composed import nearest_in_domain
from ..prox._denoiser import step_of_denoiser
from ._landing import HalfPrecision, is_placeholder, landing, widened

VERSION = 1

_DECAY = 0.99  # of the running squares, whose ratio is the optimiser's own step
_OUTLIER = 100  # No update counts for more than this times all before it, which 500 more then outweigh.
# v averages the gradient's noise over so many updates, and so a zero stays zero. The memory grows from 1 by
# one in every five updates, because a long one from the start can wipe out a network before it has learnt.
_LONGEST_MEMORY, _UPDATES_PER_MEMORY = 3000, 5
# An optimiser that has been given only zeros has shown no step. These are then tried, one an update, until
# the prox moves x by more than rounding.
_TRIAL_STEPS = 1e3 ** np.arange(-4, 4)
_NNX_SHARDING = ("out_sharding", "sharding_names", "optimizer_sharding")


class ProximalState(NamedTuple):
    """All but `inner_state` and the scalars are trees like the penalised parameters."""

    version: Array
    steps: Array
    inner_state: Any
    subgradient: Tree  # v, of g at x
    remainder: Tree  # x less the parameters, if any of those are in half precision; otherwise `None`
    update_square: Tree  # a scalar for each leaf: running squares of what the optimiser gives
    residual_square: Tree  # and of what it is given


def _square(v: Array) -> Array:
    """A sum that is not finite counts for nothing, so that one bad gradient does not end the measuring."""
    # A product is the quicker, but an explicit mesh refuses one over a sharded axis.
    total = jnp.real(jnp.sum(v * jnp.conj(v)) if is_explicit(v) else precisely(jnp.vdot, v, v))
    return jnp.where(jnp.isfinite(total), total, 0)


def _running_squares(state: ProximalState, new: Tree) -> tuple[Tree, Tree]:
    """An outlier is weighed down, in both squares alike."""
    old = jax.tree.map(lambda a: jnp.nan_to_num(a, posinf=0), (state.update_square, state.residual_square))

    def share(before: Array, now: Array) -> Array:
        cut = (before > 0) & (now > _OUTLIER * before)
        return jnp.where(cut, _OUTLIER * before, 1) / jnp.where(cut, now, 1)

    weight = jax.tree.map(share, old[1], new[1])
    return jax.tree.map(lambda a, w, b: (_DECAY * a + w * b).astype(a.dtype), old, (weight, weight), new)


def _is_frozen(update_square: Tree, residual_square: Tree) -> Tree:
    """For each leaf, whether the optimiser gives nothing for it in return for a gradient, though it moves
    another."""
    moves = tree.total(update_square) > 0
    return jax.tree.map(lambda u, r: moves & (u == 0) & (r > 0), update_square, residual_square)


def _steps(g: Penalty, x: Tree, update_square: Tree, residual_square: Tree, unknown: Scalar = 0) -> Tree:
    """The optimiser's own step: one for each leaf, or one for all if g ties the leaves together."""

    def step(a: Array, b: Array) -> Array:
        return jnp.where(
            b == 0, tree.like(unknown, b), tree.safe_divide(tree.safe_sqrt(a), tree.safe_sqrt(b))
        )

    if not (g._entrywise or isinstance(g, Separable)):
        return step(tree.total(update_square), tree.total(residual_square))
    steps = jax.tree.map(step, update_square, residual_square)
    if not g._entrywise:  # A frozen leaf's step of 0 would switch g off for the leaves that are tied to it.
        frozen = _is_frozen(update_square, residual_square)
        steps = jax.tree.map(
            lambda on, t: jnp.where(on, tree.greatest(steps).astype(t.dtype), t), frozen, steps
        )
    return g._usable(jax.tree.map(lambda t, leaf: jnp.broadcast_to(t, leaf.shape), steps, x))


def _resolve(g: Penalty, x: Tree, v: Tree, move: Tree, steps: Tree) -> tuple[Tree, Tree]:
    """z = x + t v + move, split anew as x + t v with x = prox(z). Where that leaves x alone, as it does to
    within rounding if v is a subgradient and nothing moves, both stay exactly as they are."""
    t = jax.tree.map(lambda t: jnp.maximum(t, float(jnp.finfo(t.dtype).tiny) ** 0.45), steps)
    each = jax.tree.map(lambda _: t, x) if isinstance(t, Array) else t
    z = tree.add(x, 1, tree.times(each, v))
    z = z if move is None else tree.add(z, 1, move)
    new = g._prox_at(z, t)
    slope = tree.times(inverse(each), tree.sub(z, new))

    def is_still(x: Array, z: Array, new: Array, u: Any) -> Array:
        return (jnp.abs(new - x) <= 4 * jnp.finfo(x.dtype).eps * (jnp.abs(x) + jnp.abs(z))) & (u == 0)

    still = jax.tree.map(is_still, x, z, new, tree.zeros_like(x) if move is None else move)
    return jax.tree.map(jnp.where, still, x, new), jax.tree.map(jnp.where, still, v, slope)


def _point(state: ProximalState, params: Tree) -> Tree:
    return widened(params) if state.remainder is None else tree.add(widened(params), 1, state.remainder)


def _before(g: Penalty, state: ProximalState, params: Tree) -> tuple[Tree, Tree]:
    """x, and a subgradient there. If g has changed since the last update, one short step brings v in line.
    The long one would move x by the whole memory's worth of the change."""
    x, v = _point(state, params), state.subgradient
    if g._constrains:  # Or the distance to the set would become a subgradient, and be slow to fade.
        frozen = _is_frozen(state.update_square, state.residual_square)
        at_start = tree.total(state.update_square) == 0
        outside = jax.tree.map(lambda on: at_start | (on & g._entrywise), frozen)
        x = jax.tree.map(jnp.where, outside, nearest_in_domain(g, x), x)
    trial = jnp.asarray(_TRIAL_STEPS)[state.steps % len(_TRIAL_STEPS)]
    measured = state.update_square if g.convex else tree.zeros_like(state.update_square)
    steps = _steps(g, x, measured, state.residual_square, trial)
    if g.convex:
        return x, _resolve(g, x, v, None, steps)[1]
    if g._constrains:
        return x, v
    # Any step would change the subgradient of a non-convex g, so only a trial step is taken.
    blank = jax.tree.map(lambda square: square == 0, state.residual_square)
    return x, jax.tree.map(jnp.where, blank, _resolve(g, x, v, None, steps)[1], v)


def _after(
    g: Penalty,
    state: ProximalState,
    params: Tree,
    x: Tree,
    v: Tree,
    r: Tree,
    u: Tree,
    longest: Scalar,
    alone: bool,
) -> tuple[Tree, ProximalState]:
    now = jax.tree.map(_square, (u, r))
    squares = _running_squares(state, now)
    # The fixed points of a non-convex prox depend on its step, so that keeps the optimiser's own.
    memory = jnp.minimum(1 + state.steps.astype(np.float32) / _UPDATES_PER_MEMORY, longest) if g.convex else 1
    x, v = _resolve(g, x, v, tree.cast_like(u, x), tree.scale(memory, _steps(g, x, *squares)))
    # A frozen leaf stays. Its v goes on changing, until the prox too would leave it there.
    # So does one that has had gradients and no update yet, unless it is `alone`. Only the first update will
    # tell.
    waits = jax.tree.map(lambda moved, given, r: (moved == 0) & ((given > 0) | jnp.any(r != 0)), *squares, r)
    stays = jax.tree.map(lambda frozen, waits: frozen | (waits & (not alone)), _is_frozen(*now), waits)
    x = jax.tree.map(jnp.where, stays, _point(state, params), x)
    x = jax.tree.map(lambda leaf: jnp.where(all_valid(g), leaf, np.nan), x)
    updates, remainder = landing(params, x, g)
    return updates, state._replace(
        subgradient=v,
        remainder=None if state.remainder is None else remainder,
        update_square=squares[0],
        residual_square=squares[1],
    )


def _exact(g: Any, x: Tree) -> Penalty:
    """g, checked against the parameters."""
    try:
        exact, terms = as_penalty(g)._matched()._split(x)
        if not terms:
            jax.eval_shape(lambda x: exact.prox(x), x)
    except ValueError as error:
        raise ValueError(f"g does not fit params, which are its x here: {error}") from error
    if step_of_denoiser(exact) is not None:
        raise ValueError(
            "g is a denoiser, whose fixed point needs its own step. Use rw.iterate or rw.minimize."
        )
    if terms:
        raise ValueError(
            "g has no exact prox, which every update would need. Add its other terms to the loss, smoothed "
            "by rw.prox.moreau_envelope if need be, or use rw.minimize or rw.as_optax."
        )
    return exact


def _tilted(extra: dict[str, Any], x: Tree, v: Tree, r: Tree) -> dict[str, Any]:
    """An optimiser that evaluates f for itself must see f + <v, . - x>, whose gradient it was given."""

    def value_fn(params: Tree, **keywords: Any) -> Array:
        value = extra["value_fn"](params, **keywords)
        return value + tree.dot(v, tree.sub(params, x)).astype(value.dtype)

    def grad_fn(*args: Any, **keywords: Any) -> Tree:
        grad = extra["grad_fn"](*args, **keywords)
        return tree.add(grad, 1, tree.cast_like(v, grad))

    if "value_fn" in extra:  # optax reads its signature, to choose the arguments that it passes on.
        functools.update_wrapper(value_fn, extra["value_fn"], updated=())
    tilted = {"grad": r, "value_fn": value_fn, "grad_fn": grad_fn}
    return {name: tilted.get(name, given) for name, given in extra.items()}


def _without_stored_value(state: Any) -> Any:
    """A line search keeps its last value for `optax.value_and_grad_from_state`. The prox has moved on
    since."""

    def is_search(node: Any) -> bool:
        return isinstance(node, optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState)

    def forget(node: Any) -> Any:
        return node._replace(value=jnp.full_like(node.value, np.inf)) if is_search(node) else node

    return jax.tree.map(forget, state, is_leaf=is_search)


def _is_function(mask: Any, params: Tree) -> bool:
    """An Equinox module of booleans can be called too."""
    structure: Any = jax.tree.structure(mask)
    return callable(mask) and (
        jax.tree_util.treedef_is_leaf(structure) or structure != jax.tree.structure(params)
    )


def _flag(on: Any) -> bool:
    if np.size(on) != 1:
        raise TypeError(
            f"mask needs one boolean for each leaf; got an array of shape {np.shape(on)}. To leave single "
            "entries free, give them a weight of 0 in g."
        )
    return bool(on)


def _check_gradients(grads: Tree, params: Tree) -> None:
    shapes = list(zip(*(map(np.shape, jax.tree.leaves(v)) for v in (grads, params)), strict=False))
    if shapes and all(given and given[1:] == wanted for given, wanted in shapes):
        raise ValueError(
            "grads has one more axis than params, and an optimiser that takes a gradient for each example "
            "cannot go inside proximal. For DP-SGD, chain optax.contrib.differentially_private_aggregate "
            "before proximal(optax.sgd(rate), g)."
        )
    same_shape(grads, params, "grads")


def _unsharded(scalars: Tree) -> Tree:
    """Flax keeps a parameter's sharding in a box around it, which a scalar cannot follow."""

    def is_box(node: Any) -> bool:
        return hasattr(type(node), "get_partition_spec") or hasattr(type(node), "get_metadata")

    def emptied(node: Any) -> Any:
        if hasattr(type(node), "get_metadata"):  # NNX
            return node.replace(**{key: None for key in node.get_metadata() if key in _NNX_SHARDING})
        return node.replace(names=()) if is_box(node) else node

    return jax.tree.map(emptied, scalars, is_leaf=is_box)


def _with_squares_like(state: ProximalState, model: Tree) -> ProximalState:
    squares = state.update_square, state.residual_square
    update, residual = jax.tree.unflatten(jax.tree.structure((model, model)), jax.tree.leaves(squares))
    return state._replace(update_square=update, residual_square=residual)


def _is_none(node: Any) -> bool:
    return node is None


def proximal(
    optimiser: optax.GradientTransformation,
    g: Any,
    *,
    mask: Tree | Callable[[Tree], Tree] = None,
    memory: Scalar = _LONGEST_MEMORY,
) -> optax.GradientTransformationExtraArgs:
    r"""Make any optax optimiser minimise f + g, where `update` is given the gradient of f alone.

    It carries a subgradient $v$ of $g$, and gives the optimiser $\nabla f(x) + v$. With the update $u$ that
    comes back, and a step $t$ that it measures,

    $$z = x + t v + u, \qquad x^+ = \operatorname{prox}_{t g}(z), \qquad v^+ = (z - x^+) / t.$$

    So a fixed point is stationary for f + g, whatever the optimiser's scaling. This is the normal map of
    Robinson (1992), which Qiu, Jiang and Milzarek (arXiv:2305.05828) use for SGD.

    >>> import jax.numpy as jnp, optax, rwapg_jax as rw
    >>> optimiser, x = rw.proximal(optax.sgd(0.5), rw.prox.l1(1.0)), jnp.zeros(2)
    >>> state = optimiser.init(x)
    >>> for _ in range(60):
    ...     updates, state = optimiser.update(x - jnp.array([3.0, 0.5]), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> x.round(3).tolist()
    [2.0, 0.0]

    Args:
        optimiser: the whole of it, with any clipping, weight decay and schedule.
        g: a penalty or set with an exact prox; or a function from the number of updates so far to one.
        mask: the leaves that g acts on, as for `optax.masked`: a tree of booleans, or a function from the
            parameters to one. By default, all.
        memory: the most updates over which v averages the gradient. A long memory keeps zeros through noise,
            and a short one lets them go sooner when the data change.
    """
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(
            f"optimiser must be an optax transformation, such as optax.adam(1e-3); got {optimiser!r}"
        )
    if any(g is getattr(prox, name) for name in prox.__all__):
        raise TypeError(
            f"g must be built by a call, as in rw.prox.l1(0.1); got the function {g.__name__} itself"
        )
    checks.enforce(
        iter([checks.Rule("memory", "at least 1", lambda v: v >= 1, (checks.scalar(memory, "memory"),))])
    )
    half_precision = HalfPrecision()
    inner, scheduled = optax.with_extra_args_support(optimiser), callable(g) and not hasattr(g, "prox")
    g = g if scheduled else as_penalty(g)

    def chosen(values: Tree, params: Tree) -> Tree:
        """With `None` for the leaves that g leaves alone."""
        if mask is None or not jax.tree.leaves(params):
            return values
        wanted = mask(params) if _is_function(mask, params) else mask
        try:
            return jax.tree.map(
                lambda on, part: part if _flag(on) else jax.tree.map(lambda _: None, part), wanted, values
            )
        except ValueError as error:
            raise ValueError(f"mask does not fit params: {error}") from error

    def penalty(steps: Array, x: Tree) -> Penalty:
        return _exact(g(steps) if scheduled else g, x)

    @own_rules()
    def init(params: Tree) -> ProximalState:
        params = jax.tree.map(lambda p: jnp.asarray(p) if isinstance(p, float | np.ndarray) else p, params)
        part, zero = chosen(params, params), jnp.zeros((), np.int32)
        x = widened(part)
        for leaf in jax.tree.leaves(x):
            if not jnp.issubdtype(getattr(leaf, "dtype", object), jnp.inexact):
                raise TypeError(
                    f"params must be floating-point where g acts; got {getattr(leaf, 'dtype', type(leaf))}. "
                    "Cast that leaf, or leave it out with mask."
                )
        if jax.tree.leaves(x):
            penalty(zero, x)

        def scalars() -> Tree:
            if is_placeholder(params):  # These are not shaped like the parameters.
                return zero
            return _unsharded(jax.tree.map(lambda leaf: jnp.zeros((), jnp.finfo(leaf.dtype).dtype), x))

        def zeros() -> Tree:
            return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, leaf.dtype), x)

        remainder = zeros() if half_precision.holds(part) else None
        version = jnp.array(VERSION, np.int32)
        return ProximalState(
            version, zero, inner.init(widened(params)), zeros(), remainder, scalars(), scalars()
        )

    @own_rules()
    def update(updates: Tree, state: Any, params: Tree = None, **extra: Any) -> tuple[Tree, ProximalState]:
        if params is None:
            raise ValueError("update needs params: call it as update(grads, state, params)")
        if is_concrete(state.version) and np.any(np.asarray(state.version) != VERSION):
            raise ValueError(f"state has format version {state.version}, and this release reads {VERSION}")
        # As in Equinox, params may hold leaves that have no gradient.
        params = jax.tree.map(
            lambda u, p: None if u is None else jnp.asarray(p), updates, params, is_leaf=_is_none
        )
        _check_gradients(updates, params)
        part = chosen(params, params)

        def merged(values: Tree, otherwise: Tree) -> Tree:
            return jax.tree.map(lambda a, b: b if a is None else a, values, otherwise, is_leaf=_is_none)

        x = v = r = part
        stored, state = state.update_square, _with_squares_like(state, part)
        if has_part := bool(jax.tree.leaves(part)):
            exact = penalty(state.steps, widened(part))
            x, v = _before(exact, state, part)
            r = tree.add(tree.cast_like(chosen(updates, params), x), 1, v)
        point, residual = merged(x, widened(params)), merged(r, widened(updates))
        extra = _tilted(extra, point, merged(v, tree.zeros_like(point)), residual) if extra else extra
        u, inner_state = inner.update(residual, state.inner_state, point, **extra)
        if has_part:
            alone = len(jax.tree.leaves(params)) == 1
            part, state = _after(exact, state, part, x, v, r, chosen(u, params), memory, alone)
            inner_state = _without_stored_value(inner_state)
        return merged(part, tree.cast_like(u, params)), _with_squares_like(state, stored)._replace(
            steps=optax.safe_increment(state.steps), inner_state=inner_state
        )

    return optax.GradientTransformationExtraArgs(init, update)
