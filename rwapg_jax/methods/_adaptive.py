"""The default method: Free R-WAPG, rebuilt to adapt in both directions and to survive float32."""

import jax.numpy as jnp
from jax import lax

from .. import _tree as tree
from .._objective import Objective, evaluate_trial
from .._struct import static
from .._tree import Tree
from ..status import Status
from ._base import Gauges, Method, State, coarsen, first_of, least_curvature

# Step counts change by under 10% for a fall of 0.85 to 0.95, and for a share of 0.001 to 0.25.
_FALL = 0.9  # of L after an accepted trial
_SHARE = 0.1  # of the least curvature, taken as mu
_PATIENCE = 4  # failed trials in a row before the momentum takes the blame
_MAX_STRIKES = 40


class AdaptiveRwapg(Method):
    """`state.extra` is the gradient at x, interpolated from the gradients at successive y."""

    working_set: bool = static(default=True)

    _monotone = True

    def _entry(self, objective: Objective, x0: Tree) -> Tree:
        if not (objective.g._constrains and objective.g.has_value):
            return x0
        return tree.where(jnp.isfinite(objective.g(x0)), x0, objective.g.prox(x0, 1.0))

    def _start(self, objective: Objective, state: State) -> State:
        return state.replace(extra=state.at.grad).set(mu=state.gauges.curvature * _SHARE)

    def _inherit(self, state: State, old: Gauges) -> State:
        curvature = jnp.minimum(old.curvature, state.gauges.curvature)
        return state.set(L=old.L, mu=old.mu, curvature=curvature)

    def _advance(self, objective: Objective, state: State) -> State:
        old, x, y, eps = lax.stop_gradient(state.gauges), state.point, state.at, objective.eps
        L = old.L

        # Propose. By the proximal inequality, F(x+) <= F(x) if <d, x+ - x> >= ||d||^2 / 2. If that
        # fails, or trials keep failing, stay at x and drop the momentum.
        proposal = objective.prox_gradient(y, 1 / L)
        d, step = tree.sub(proposal, y.point.x), tree.scale(1 / L, y.grad)
        dd, ahead, yy, pull, slope = tree.dots(
            (d, d), (d, tree.sub(proposal, x.x)), (y.point.x,) * 2, (tree.where_moved(step, d), step), (step, step)
        )
        size = jnp.sqrt(yy)
        retreat = (old.theta > 0) & (~(ahead >= dd / 2) | (old.strikes > _PATIENCE))
        alpha = jnp.sqrt(jnp.minimum(coarsen(old.mu / L), 1))
        theta = jnp.where(retreat | (old.strikes >= _PATIENCE), 0, (1 - alpha) / (1 + alpha))
        x_next = objective.point(tree.where(retreat | ~jnp.isfinite(dd), x.x, proposal))
        y_next = evaluate_trial(objective, tree.extrapolate(x_next, x, theta), y.point)

        # Judge. x+ lies between x and y+, so its gradient follows by interpolation, exactly if f is
        # quadratic or theta is 0. Values cancel in short steps, so only long ones consult them.
        grad_x = tree.extrapolate(y_next.grad, state.extra, -theta / (1 + theta))
        s = tree.sub(y_next.point.x, y.point.x)
        bend, ss, su, descent = tree.dots(
            (tree.sub(grad_x, y.grad), d), (s, s), (tree.sub(y_next.grad, y.grad), s), (y.grad, s)
        )
        before, after = lax.stop_gradient((y.value, y_next.value))
        noise = 16 * eps * (jnp.abs(before) + jnp.abs(after))
        rose = (ss > 1e-4 * yy) & (after - before - descent > 0.75 * L * ss + noise)
        finite = jnp.isfinite(after + su + bend)
        accept = retreat | (finite & (bend <= L * dd) & ~rose)

        # Learn. L falls while trials pass, fast where f is flat, but never so far that the gradient step dwarfs x.
        fall = jnp.where(bend == 0, 0.25, _FALL)
        floor = jnp.maximum(1e-3 * L * jnp.sqrt(slope / yy), 1e4 / objective.huge)
        lower = jnp.where(retreat | ~(fall * L > floor), L, fall * L)
        higher = L * jnp.minimum(2 * jnp.exp2(old.strikes), 1024)
        strikes = jnp.where(accept, 0, old.strikes + 1)
        curvature = jnp.where(accept, least_curvature(old.curvature, su, ss, size, eps), old.curvature)
        status = first_of(
            (old.status != Status.RUNNING, old.status),
            (after == -jnp.inf, Status.UNBOUNDED),
            (~accept & ((strikes > _MAX_STRIKES) | (higher > objective.huge)), Status.LINE_SEARCH_FAILED),
            otherwise=Status.RUNNING,
        )
        point, at, extra = tree.where(accept, (x_next, y_next, grad_x), (x, y, state.extra))
        return State(point, at, state.steps + 1, state.packed, extra).set(
            L=jnp.where(accept, lower, jnp.minimum(higher, objective.huge)),
            mu=curvature * _SHARE,
            alpha=alpha,
            theta=jnp.where(accept, theta, old.theta),
            residual=jnp.where(accept & ~retreat, L * jnp.sqrt(dd), old.residual),
            size=size,
            pull=jnp.where(accept, L * jnp.sqrt(pull), old.pull),
            curvature=curvature,
            strikes=strikes,
            status=status,
        )


def adaptive_rwapg(*, working_set: bool = True) -> Method:
    """The default method. It needs neither L nor mu, and costs one gradient a step.

    One step is one trial: a rejected trial raises L and leaves x where it was. No rate is proved.

    Args:
        working_set: let `minimize` solve a loss from `rw.losses` with a sparse penalty on a few
            columns at a time.
    """
    return AdaptiveRwapg(bool(working_set))
