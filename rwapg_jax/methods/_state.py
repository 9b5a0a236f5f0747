"""What a method carries between steps, and what it reports of each."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .._jax.struct import Struct, abbreviated, exportable, unwrap
from .._jax.tree import Tree
from .._model.frame import Frame
from ..losses._smooth import Evaluation, Point


class Iterates(NamedTuple):
    """The variables of a method, under the paper's names."""

    x: Point
    y: Evaluation  # with the gradient of f there, and with f itself if the method reads it
    L: Array
    mu: Array
    alpha: Array
    theta: Array
    value: Any  # F(x), if the method computes it; otherwise `None`
    u: Tree  # the multipliers of the terms h(Kx), if there are any
    metric: Tree  # `None` for the Euclidean one
    own: dict[str, Any]  # what else the method keeps, by name: scalars, and vectors as `Point`s

    def keeping(self, **own: Any) -> "Iterates":
        """A copy with some entries of `own` changed."""
        return self._replace(own=self.own | own)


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


class State(Struct):
    """What a method carries between steps. Pass it as `x0` to resume or to warm-start.

    `x` is the iterate, `y` the extrapolated point at which the next gradient is taken, and `v` the paper's
    auxiliary point. `L`, `mu`, `alpha` and `residual` are as in `Info`, and `steps` and `aux` as in
    `Solution`. `status` is `RUNNING`, or the failure that the method met: convergence is judged by `minimize`
    and `trace`. `inner` is the state of a `custom_method`. The other fields are private.
    """

    iterates: Iterates
    steps: Array
    status: Array
    residual: Array
    frame: Frame
    aux: Tree = None  # f's second output at x, with `has_aux`

    def set(self, **iterates: Any) -> "State":
        """A copy with some of the iterates changed."""
        return self.replace(iterates=self.iterates._replace(**iterates))

    def _own(self, name: str, owner: str) -> Any:
        if name not in self.iterates.own:
            raise AttributeError(f"this method's state has no {name}, which only {owner} keeps")
        return self.iterates.own[name]

    @property
    def x(self) -> Tree:
        """The iterate."""
        return self.frame.to_user(self.iterates.x.x)

    @property
    def y(self) -> Tree:
        """The extrapolated point, from which the next step leaves."""
        return self.frame.to_user(self.iterates.y.point.x)

    @property
    def v(self) -> Tree:
        """R-WAPG's auxiliary point, in the forms that have one."""
        return self.frame.to_user(self._own("v", "rwapg, outside its momentum form,").x)

    @property
    def inner(self) -> Tree:
        """The state that a `custom_method` keeps for itself."""
        return unwrap(self._own("inner", "a custom_method"))

    @property
    def L(self) -> Array:
        """The inverse of the step. In a metric, that of the stiffest variable."""
        return self.iterates.L

    @property
    def mu(self) -> Array:
        return self.iterates.mu

    @property
    def alpha(self) -> Array:
        return self.iterates.alpha

    def __repr__(self) -> str:
        if not isinstance(self.steps, jax.Array):
            return super().__repr__()
        shown = (f"{name}={abbreviated(getattr(self, name))}" for name in ("x", "steps", "L", "mu"))
        return f"State({', '.join(shown)})"


def point_of(start: Tree, frame: Frame) -> Tree:
    """The x of a start, which is a point of this frame or the state of an earlier run."""
    return frame.adopt(start.iterates.x.x, start.frame) if isinstance(start, State) else start


exportable(Evaluation, Frame, Info, Iterates, Point, State)
