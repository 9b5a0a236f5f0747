"""The default method: Free R-WAPG, rebuilt to adapt in both directions and to survive float32."""

import jax.numpy as jnp
from jax import lax

from .._jax import tree
from .._jax.scalars import coarsen, first_of, ratios, roots
from .._jax.struct import static
from .._jax.tree import Tree
from .._model.objective import Objective, evaluate_trial
from ..status import Status
from ._base import Gauges, Method, State, least_curvature

# Step counts change by under 10% for a fall of 0.85 to 0.95, and for a share of 0.001 to 0.25.
_FALL = 0.9  # of L after an accepted trial
_SHARE = 0.1  # of the least curvature, taken as mu
_PATIENCE = 4  # failed trials in a row before the momentum takes the blame
_STREAK = 20  # accepted trials in a row, after which L is clearly too high and halves
_MAX_STRIKES = 40


class AdaptiveRwapg(Method):
    """`state.extra` is the gradient at x, interpolated from the gradients at successive y.

    `strikes` counts failed trials in a row, and is -1 when the next step is a restart.
    """

    working_set: bool = static(default=True)

    _monotone = True

    def _entry(self, objective: Objective, x0: Tree) -> Tree:
        if not (objective.g._constrains and objective.g.has_value):
            return x0
        return tree.where(jnp.isfinite(objective.g(x0)), x0, objective.g.prox(x0, 1.0))

    def _start(self, objective: Objective, state: State) -> State:
        return state.replace(extra=state.at.grad).set(mu=state.gauges.curvature * _SHARE, steepest=jnp.inf)

    def _inherit(self, state: State, old: Gauges) -> State:
        curvature = jnp.minimum(old.curvature, state.gauges.curvature)
        return state.set(L=old.L, mu=old.mu, curvature=curvature)

    def _advance(self, objective: Objective, state: State) -> State:
        old, x, y, eps = lax.stop_gradient(state.gauges), state.point, state.at, objective.eps
        L, alpha = old.L, old.alpha

        # Propose x+ and y+, with V-FISTA's momentum. A restart spends its step going back to y+ = x.
        step, theta = ratios((1, L), (1 - alpha, 1 + alpha))
        restart = old.strikes < 0
        proposal = tree.where(restart, x.x, objective.prox_gradient(y, step))
        x_next = objective.point(proposal)
        y_next = evaluate_trial(objective, tree.extrapolate(x_next, x, theta), y.point)

        # x+ lies between x and y+, so its gradient follows by interpolation, exactly if f is quadratic.
        grad_x = tree.extrapolate(y_next.grad, state.extra, jnp.where(restart, 0, (alpha - 1) / 2))
        d, s = tree.sub(proposal, y.point.x), tree.sub(y_next.point.x, y.point.x)
        push = tree.scale(step, y.grad)
        dd, ahead, bend, yy, pull, slope, ss, su, descent = tree.dots(
            (d, d),
            (d, tree.sub(proposal, x.x)),
            (d, tree.sub(grad_x, y.grad)),
            (y.point.x, y.point.x),
            (tree.where_moved(push, d), push),
            (push, push),
            (s, s),
            (s, tree.sub(y_next.grad, y.grad)),
            (s, y.grad),
        )
        moved, size, pull, stride, travel, root, alpha_next = roots(
            (dd, 1), (yy, 1), (pull, 1), (slope, yy), (ss, yy), (jnp.abs(su), ss), (old.mu, L)
        )

        # Judge the trial by gradients. Values cancel in short steps, so only long ones consult them.
        before, after = lax.stop_gradient((y.value, y_next.value))
        noise = 16 * eps * (jnp.abs(before) + jnp.abs(after))
        rose = (travel > 0.01) & (after - before - descent > 0.75 * L * ss + noise)
        fits = jnp.isfinite(after + su + bend) & (bend <= L * dd) & ~rose
        # By the proximal inequality F(x+) <= F(x) if <d, x+ - x> >= ||d||^2 / 2. If not, restart.
        uphill = fits & ~(ahead >= dd / 2)
        accept = restart | (fits & ~uphill)
        strikes = first_of(
            (accept, 0),
            (uphill | ((old.strikes >= _PATIENCE) & (old.theta > 0)), -1),
            otherwise=old.strikes + 1,
        )

        # L falls while trials pass, fast where f is flat, but never so far that the gradient step dwarfs x.
        # At rest on a curved f it holds, or an unrolled derivative would run with an unstable step.
        resting = (dd == 0) & (old.curvature > 0)
        fall = first_of((resting, _FALL), (bend == 0, 0.25), (old.streak > _STREAK, 0.5), otherwise=_FALL)
        holds = resting & ((slope == 0) | (fall * L < old.curvature))
        room = (fall > 1e-3 * stride) & (L > 1e5 / objective.huge) & ~holds
        rise = jnp.minimum(2 + 2 * old.strikes**2, 1024)
        L_next = L * first_of((restart | uphill, 1), (~accept, rise), (room, fall), otherwise=1)
        status = first_of(
            (old.status != Status.RUNNING, old.status),
            (after == -jnp.inf, Status.UNBOUNDED),
            ((strikes > _MAX_STRIKES) | (L_next > objective.huge), Status.LINE_SEARCH_FAILED),
            otherwise=Status.RUNNING,
        )
        measured = accept & ~restart
        curvature = jnp.where(measured, least_curvature(old.curvature, root**2, travel, eps), old.curvature)
        new = state.set(
            L=jnp.minimum(L_next, objective.huge),
            mu=_SHARE * curvature,
            alpha=jnp.where(strikes >= _PATIENCE, 1, jnp.minimum(coarsen(alpha_next), 1)),
            theta=first_of((restart, 0), (accept, theta), otherwise=old.theta),
            residual=jnp.where(measured, L * moved, old.residual),
            size=size,
            pull=jnp.where(measured, L * pull, old.pull),
            curvature=curvature,
            strikes=strikes,
            streak=jnp.where(fits | restart, old.streak + 1, 0),
            status=status,
        )
        point, at, extra = tree.where(new.gauges.strikes == 0, (x_next, y_next, grad_x), (x, y, state.extra))
        return State(point, at, state.steps + 1, new.packed, extra)


def adaptive_rwapg(*, working_set: bool = True) -> Method:
    """The default method. It needs neither L nor mu, and costs one gradient a step.

    One step is one trial: a rejected trial raises L and leaves x where it was. No rate is proved.

    Args:
        working_set: let `minimize` solve a loss from `rw.losses` with a sparse penalty on a few
            columns at a time.
    """
    return AdaptiveRwapg(bool(working_set))
