"""What a method is: a start and a step. Calling one gives the `(state, step)` pair."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._jax import tree
from .._jax.checks import Checked
from .._jax.compiling import call_compiled, own_rules
from .._jax.precision import full_precision
from .._jax.scalars import coarsen
from .._jax.sharding import on_any_mesh
from .._jax.tree import Scalar, Tree
from .._model.frame import Frame
from .._model.objective import Objective
from .._model.probe import probe
from ..losses._smooth import Evaluation
from ..problem import Problem
from ..status import Status
from ._blocks import step_once
from ._observation import Observation
from ._start import begin, follow, set_up
from ._state import Info, Iterates, State

_call = on_any_mesh(call_compiled)
# A look costs about two steps, and a block overshoots the end of a run by half of its length.
_LONGEST_BLOCK, _STEPS_FOR_EACH_IN_A_BLOCK = 32, 6


class Method(Checked):
    """A proximal gradient method. Calling it on a problem and a start gives the `(state, step)` pair.

    `step(state)` returns the next `State` and an `Info`. In each method's formulas, T_L(y) is the prox of
    g / L at y - grad f(y) / L, and a plus sign marks the next value. To backtrack is to raise L until f lies
    below its quadratic model at the new point.
    """

    monotone = False  # whether x is always the best point so far, so that a driver need keep no other
    has_mu = False  # whether it has a mu to report
    joins = True  # whether small leaves may be joined: nothing in the method is shaped like the user's x
    centres = False  # whether a loss with a free intercept is centred
    searches = False  # whether it finds L by itself
    compares_values = False  # whether a step compares F with its value at the last x
    restarts = False  # whether it has a momentum that `restarted` can drop
    splits = False  # whether it takes steps for the multipliers of terms, and solves for no prox
    ends = False  # whether it judges its own convergence, and says so by its `status`

    @own_rules()
    @full_precision()
    def __call__(self, problem: Problem, x0: Tree) -> tuple[State, Callable[[State], tuple[State, Info]]]:
        """`step(state)` returns the next state and a row of history. `x0` may be an earlier state."""
        method, objective, start, frame = set_up(self, problem, x0)
        state = _call(_first, method, objective, start, frame)
        return state, jax.tree_util.Partial(_step, method, objective)

    @own_rules()
    @full_precision()
    def update(self, problem: Problem, state: State, x: Tree = None) -> tuple[State, Info]:
        """One step on a problem whose data may differ from the last step's, at the cost of a few gradients.

        If they do, or if `x` is given and is not `state.x`, the momentum is dropped and L and mu are kept.
        """
        if not isinstance(state, State):
            raise TypeError(
                f"state must come from method(problem, x0) or a solution; got {type(state).__name__}"
            )
        method, objective, _, frame = set_up(self, problem, state)
        x = None if x is None else problem._variable(x, "x")[0]
        return _call(_update, method, objective, state, frame, x)

    # A new method writes `step`, and `start` if it has constants or keeps more than x and y.

    def start(self, objective: Objective, now: Iterates) -> Iterates:
        """The first iterates, from ones with y = x, alpha = 1 and mu = 0."""
        return now

    def step(self, objective: Objective, now: Iterates, k: Array) -> Iterates:
        """The iterates after one more step, when k have been taken."""
        raise NotImplementedError

    # How a run is set up.

    def suited_to(self, objective: Objective, x: Tree) -> "Method":
        """The method with the choices made that depend on the problem as it was written."""
        return self

    def given_its_steps(self) -> "Method":
        """The method for a run whose step sizes the user supplies."""
        raise ValueError("this method chooses its own steps, so it takes no step_size and no denoiser")

    def bind(self, objective: Objective, x: Tree) -> "Method":
        """Refuse a problem that the method cannot solve, and stage any Python function inside."""
        return self

    def entry(self, objective: Objective, x0: Tree) -> Tree:
        """The point to start from."""
        return x0

    def scales(self, objective: Objective, at: Evaluation, metric: Tree) -> tuple[Tree, Array]:
        """The first metric and L. `metric` is that of an earlier run, or `None`."""
        return None, coarsen(probe(objective, at, None)) if self.searches else objective.number(1)

    def fitted_metric(self, objective: Objective, x: Tree, metric: Tree) -> Tree:
        """The metric before anything is measured, from that of an earlier run or `None`."""
        return None

    def first_products(self, objective: Objective, x: Tree) -> Scalar:
        """The products with the Hessian that `scales` takes."""
        return 0

    def keeps(self, old: Iterates, fresh: Iterates) -> Scalar:
        """Whether earlier iterates were made with the constants that this method has."""
        return self.searches or fresh.L == old.L

    def inherit(self, fresh: Iterates, old: Iterates) -> Iterates:
        """First iterates, with the constants that a run on a nearby problem learned."""
        return fresh._replace(L=old.L) if self.searches else fresh

    # What a driver asks.

    def block_length(self, now: Iterates, k: Array) -> Scalar:
        """The steps that `minimize` takes before it looks again."""
        return jnp.clip(k // _STEPS_FOR_EACH_IN_A_BLOCK, 1, _LONGEST_BLOCK)

    def review(
        self, objective: Objective, first: Iterates, last: Iterates, seen: Observation
    ) -> tuple[Iterates, Observation]:
        """The iterates to go on from after a block, and what its last step showed. A residual of inf says
        that the block was not kept."""
        return last, seen

    def renewed(self, objective: Objective, now: Iterates, k: Array) -> tuple[Iterates, Scalar]:
        """Before a lone step: the iterates with their scales measured again if it is time, and the products
        with the Hessian that this took."""
        return now, 0

    def candidate(self, now: Iterates) -> Tree:
        """The point to judge."""
        return now.x.x

    def move(self, left: Evaluation, now: Iterates) -> Tree:
        """T_L(y) - y, for the y that the last step left from."""
        return tree.sub(self.candidate(now), left.point.x)

    def value(self, objective: Objective, now: Iterates) -> Array:
        """F at x."""
        return objective.value(now.x) if now.value is None else now.value

    def status(self, now: Iterates) -> Scalar:
        """An end that only the method can see."""
        return Status.RUNNING

    def explain(self, state: State) -> str:
        """Why a step of a run that began well was `INVALID_INPUT`."""
        return ""

    def evaluations(self, objective: Objective, old: Iterates, new: Iterates) -> tuple[Scalar, Scalar]:
        """The calls of f that a step needed, and how many of those gave a gradient or a product with the
        Hessian."""
        return 1, 1

    def bound(self, steps: int, L: Array, gap: Array, x0: Tree, minimiser: Tree) -> Array | None:
        """The proved bound on F - F* after 1, ..., `steps` steps, for convex f and g, or `None`.
        `gap` is F - F* at x0, and L the last that the run used."""
        return None

    def report(self, objective: Objective, state: State) -> Info:
        now = state.iterates
        return Info(self.value(objective, now), state.residual, now.L, now.mu, now.alpha, now.theta)


def as_method(method: Method) -> Method:
    if isinstance(method, Method):
        return method
    advice = " A function (problem, x0) -> (state, step) goes in rw.custom_method." * callable(method)
    raise TypeError(f"method must be built by a call, such as rw.fista(); got {method!r}.{advice}")


def with_aux(objective: Objective, state: State) -> State:
    return state.replace(aux=objective.f.aux(state.iterates.x.x))


def _first(method: Method, objective: Objective, start: Tree, frame: Frame) -> State:
    return with_aux(objective, begin(method, objective, start, frame))


def _step_and_report(method: Method, objective: Objective, state: State) -> tuple[State, Info]:
    state = step_once(method, objective, state.replace(aux=None)).state
    return with_aux(objective, state), method.report(objective, state)


def _step(method: Method, objective: Objective, state: State) -> tuple[State, Info]:
    return _call(_step_and_report, method, objective, state)


def _update(method: Method, objective: Objective, state: State, frame: Frame, x: Tree) -> tuple[State, Info]:
    return _step_and_report(method, objective, follow(method, objective, state, frame, x))
