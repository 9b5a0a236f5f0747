"""The interface between a method and whatever drives it."""

import jax.numpy as jnp
from jax import Array

from .._jax.checks import Checked
from .._jax.tree import Scalar, Tree
from .._model.objective import Objective
from .._model.probe import Probe
from ._state import Gauges, Info, State


class Algorithm(Checked):
    """A new method needs `start` and `advance`. The rest say how it differs from a plain one."""

    # Whether state.x is always the best point so far, so that the solver need keep no other.
    monotone = False
    # Whether the method has a mu to report.
    has_mu = False
    # Whether it judges its own convergence, and says so in the state's status.
    ends = False
    # Whether it works in a metric. It then has `first_metric` and the hooks after it.
    scales = False

    @property
    def joins(self) -> bool:
        """Whether small leaves may be joined: nothing in the method is shaped like the user's x."""
        return True

    @property
    def centres(self) -> bool:
        """Whether a loss with a free intercept is centred."""
        return self.scales

    @property
    def searches(self) -> bool:
        """Whether the method finds L by itself."""
        return True

    @property
    def probes(self) -> bool:
        """Whether it takes its first L from the probe."""
        return self.searches

    @property
    def compares_values(self) -> bool:
        """Whether a step compares F with its value at the last x."""
        return False

    @property
    def needs_f(self) -> bool:
        """Whether a step uses more of f than the gradient at y."""
        return self.searches or self.compares_values

    def suited_to(self, objective: Objective, x: Tree) -> "Algorithm":
        """The method with the choices made that depend on the problem as it was written."""
        return self

    def bind(self, objective: Objective, x: Tree) -> "Algorithm":
        """Refuse a problem that the method cannot solve, and stage any Python function inside."""
        return self

    def entry(self, objective: Objective, x0: Tree) -> Tree:
        """The point to start from."""
        return x0

    def start(self, objective: Objective, state: State) -> State:
        """Fill in the method's part of a first state."""
        raise NotImplementedError

    def inherit(self, state: State, old: Gauges) -> State:
        """Give a first state what a run on a nearby problem learned."""
        return state.set(L=old.L) if self.searches else state

    def keeps(self, old: State, fresh: State) -> Scalar:
        """Whether an earlier state was made with the constants that this method has."""
        return self.searches or fresh.L == old.L

    def resume(self, old: State, fresh: State) -> State:
        """Go on from an earlier state on the same f. `fresh` is a first state at its x, under today's g."""
        return old

    def advance(self, objective: Objective, state: State) -> State:
        """Take one step."""
        raise NotImplementedError

    def first_metric(self, objective: Objective, x: Tree) -> Tree:
        """The metric before anything is measured."""
        return None

    def measures(self, objective: Objective) -> bool:
        """Whether the metric comes from the curvatures of f."""
        return False

    def wants_metric(self, objective: Objective, state: State) -> Scalar:
        """Whether the curvatures should be measured again before the next step; `False` if they never are."""
        return False

    def remeasured(self, state: State, due: Scalar, changed: Array, probe: Probe) -> State:
        """Note a measurement, if one was `due`. If the metric `changed`, `probe` was taken in the new one."""
        return state

    def candidate(self, state: State) -> Tree:
        """The point to which `residual` refers."""
        return state.point.x

    def value(self, objective: Objective, state: State) -> Array:
        """F at state.x."""
        return objective.value(state.point)

    def supported_L(self, state: State) -> Array:
        """L, but not far above any curvature that f has shown. An oversized L earns no slack for rounding."""
        return state.L

    def overshoots(self, state: State) -> Scalar:
        """Whether f was last seen to curve more than a fixed L allows."""
        return False

    def evaluations(self, objective: Objective, old: State, new: State) -> tuple[Scalar, Scalar]:
        """The calls of f that a step needed, and how many of those gave a gradient or a product with the
        Hessian."""
        return 1, 1

    def report(self, objective: Objective, state: State) -> Info:
        now = state.gauges
        return Info(
            jnp.asarray(self.value(objective, state)), now.residual, now.L, now.mu, now.alpha, now.theta
        )
