"""What a method carries between steps, and what it reports of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._jax.struct import Struct, brief, exportable, unwrap
from .._jax.tree import Tree
from .._model.frame import Frame
from .._model.probe import CLEAR_ROUNDINGS
from ..losses._smooth import Evaluation, Point


class Info(Struct):
    """One row of history: the numbers after a step. `trace` stacks these.

    Attributes:
        value: f + g at the new iterate.
        residual: the norm of the gradient mapping at the point that the step left from.
        L: the Lipschitz constant of the gradient that the step assumed.
        mu: the strong convexity constant that it assumed.
        alpha: the paper's alpha_k.
        theta: the momentum that made the next extrapolated point.
        measures: your own, by name.
    """

    value: Array
    residual: Array
    L: Array
    mu: Array
    alpha: Array
    theta: Array
    measures: Any = None


class Gauges(NamedTuple):
    """What every method tells the loop. All lengths and curvatures but `residual` are in the metric."""

    L: Array
    mu: Array
    alpha: Array
    theta: Array
    residual: Array  # the Euclidean norm of the last step's gradient mapping
    scaled_residual: Array
    norm_y: Array
    gradient_norm: Array  # over the entries that moved
    least_curvature: Array  # of f, seen near here
    status: Array


class State(Struct):
    """What a method carries between steps. Pass it as `x0` to resume or to warm-start.

    `x` is the iterate, `y` the extrapolated point at which the next gradient is taken, and `v` the paper's
    auxiliary point. `L`, `mu` and `alpha` are as in `Info`, and `steps`, `status` and `aux` as in `Solution`.
    `inner` is the state of a `custom_method`. The other fields are private.
    """

    point: Point
    at: Evaluation  # f and its gradient at y
    steps: Array
    gauges: Gauges
    own: Any  # the method's own record
    metric: Tree
    dual: Tree  # where g has no exact prox
    frame: Frame
    aux: Tree = None  # f's second output at x, with `has_aux`

    def set(self, **gauges: Any) -> "State":
        """A copy with some gauges changed. Each keeps its type."""
        typed = {name: jnp.asarray(value, getattr(self.gauges, name).dtype) for name, value in gauges.items()}
        return self.replace(gauges=self.gauges._replace(**typed))

    @property
    def x(self) -> Tree:
        """The iterate."""
        return self.frame.to_user(self.point.x)

    @property
    def y(self) -> Tree:
        """The extrapolated point, from which the next step leaves."""
        return self.frame.to_user(self.at.point.x)

    @property
    def v(self) -> Tree:
        """R-WAPG's auxiliary point, in the forms that have one."""
        return self.frame.to_user(self.own.extra.v.x)

    @property
    def inner(self) -> Tree:
        """The state that a `custom_method` keeps for itself."""
        return unwrap(self.own.extra[0])

    @property
    def L(self) -> Array:
        """The inverse of the step. In a metric, that of the stiffest variable."""
        return self.gauges.L

    @property
    def mu(self) -> Array:
        return self.gauges.mu

    @property
    def alpha(self) -> Array:
        return self.gauges.alpha

    @property
    def status(self) -> Array:
        """`RUNNING`, or the failure that the method met. Convergence is judged by `minimize` and `trace`."""
        return self.gauges.status

    def __repr__(self) -> str:
        if not isinstance(self.steps, jax.Array):
            return super().__repr__()
        shown = (f"{name}={brief(getattr(self, name))}" for name in ("x", "steps", "L", "mu"))
        return f"State({', '.join(shown)})"


def least_curvature(old: Array, new: Array, travel: Array, eps: float) -> Array:
    """Update the least curvature with one measured over a move of `travel` times ||y||.

    It is a running minimum that forgets as the iterate travels, so a far start leaves no mark. Moves of
    a few roundings say nothing, and are ignored.
    """
    relaxed = old + (new - old) * jnp.minimum(travel, 1)
    return jnp.where((travel > CLEAR_ROUNDINGS * eps) & jnp.isfinite(new), jnp.minimum(new, relaxed), old)


exportable(Evaluation, Frame, Gauges, Info, Point, State)
