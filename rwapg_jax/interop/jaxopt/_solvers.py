"""`ProximalGradient`, `ProjectedGradient` and `GradientDescent`, with JAXopt's interface."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import tree
from ..._jax.compiling import call_compiled
from ..._jax.layout import split
from ..._jax.loops import where_needed
from ..._jax.precision import full_precision
from ..._jax.sharding import on_any_mesh
from ..._jax.staging import stage
from ..._jax.struct import is_concrete, unwrap, wrap
from ..._jax.tree import Scalar, Tree
from ..._minimize import solve_problem, trace
from ..._model.frame import Frame
from ..._model.objective import Objective
from ..._solving import MAX_STEPS, Unconverged
from ...methods._adaptive import AdaptiveRwapg
from ...methods._blocks import step_once
from ...methods._fista import fista, ista
from ...methods._method import Method, with_aux
from ...methods._start import follow, set_up
from ...methods._state import State
from ...problem import Problem
from ...prox._base import length
from ._adapters import Call, Scheduled, as_penalty
from .prox import make_prox_from_projection, prox_none

# JAXopt's update searches until it has moved. Ours stops at three trials, to stay differentiable.
_TRIALS = 3


class _LeftOut(int):
    """JAXopt's default for `maxiter`. It limits only a run that is unrolled, which needs a number
    beforehand."""


class OptStep(NamedTuple):
    params: Tree
    state: "ProxGradState"


class ProxGradState(NamedTuple):
    """JAXopt's fields, then a `Status` code and the method's own state."""

    iter_num: Array
    stepsize: Array
    error: Array
    aux: Tree
    velocity: Tree
    t: Array
    status: Array
    solver: State


def _report(state: State, steps: Array, error: Array, aux: Tree, status: Array) -> ProxGradState:
    return ProxGradState(steps, 1 / state.L, error, aux, state.y, 1 / state.alpha, status, state)


def _update(method: Method, objective: Objective, state: State, frame: Frame, x: Tree) -> State:
    def trial(carry: tuple[State, Array], _: None) -> tuple[tuple[State, Array], None]:
        def step() -> tuple[State, Array]:
            block = step_once(method, objective, carry[0])
            return block.state, jnp.isinf(block.seen.residual)

        return where_needed(carry[1], step, carry), None

    state = follow(method, objective, state, frame, split(frame.layout, x))
    if not method.monotone:
        return with_aux(objective, step_once(method, objective, state).state)
    return with_aux(objective, lax.scan(trial, (state, state.steps >= 0), length=_TRIALS)[0][0])


@on_any_mesh
@full_precision()
def _minimize(
    f: Any, x0: Tree, g: Any, has_aux: bool, method: Method, tol: Scalar, maxiter: int, verbose: Any
) -> Any:
    """JAXopt differentiates its fixed-point equation, with a step of 1, wherever a run has ended."""
    return solve_problem(
        Problem(f, g, has_aux=has_aux), x0, method, tol, maxiter, verbose, Unconverged("implicit", 1.0)
    )


class _Solver:
    """What the three classes share. Each is a dataclass with JAXopt's fields."""

    fun: Callable[..., Any]
    value_and_grad: bool | Callable[..., Any]
    has_aux: bool
    stepsize: Any
    maxiter: int
    tol: Scalar
    acceleration: bool
    verbose: bool | int
    implicit_diff: bool

    def _prox(self) -> Callable[..., Tree]:
        raise NotImplementedError

    def _method(self) -> Method:
        plain: Any = fista if self.acceleration else ista
        if callable(self.stepsize):
            return Scheduled(
                plain(1.0), stage(lambda s, k: jnp.asarray(unwrap(s)(k)), wrap(self.stepsize), np.int32(0))
            )
        if not is_concrete(self.stepsize) or self.stepsize > 0:
            return plain(1 / self.stepsize)
        return AdaptiveRwapg(newton=self.acceleration, momentum=self.acceleration)

    def _problem(self, hyperparams: Any, args: Any, kwargs: Any) -> Problem:
        fun = self.value_and_grad if callable(self.value_and_grad) else self.fun
        f = Call(wrap(fun), wrap((args, kwargs)), bool(self.value_and_grad), self.has_aux)
        return Problem(f, as_penalty(self._prox(), hyperparams), has_aux=self.has_aux)

    def _run(self, init_params: Tree, problem: Problem) -> OptStep:
        warm = hasattr(init_params, "params") and isinstance(
            getattr(init_params, "state", None), ProxGradState
        )
        x0 = init_params.state.solver if warm else init_params
        if self.implicit_diff:
            solution = _minimize(
                problem.f,
                x0,
                problem.g,
                self.has_aux,
                self._method(),
                self.tol,
                MAX_STEPS if isinstance(self.maxiter, _LeftOut) else self.maxiter,
                self.verbose,
            )
        else:
            options: Any = {
                "method": self._method(),
                "tol": self.tol,
                "has_aux": self.has_aux,
                "progress": self.verbose,
            }
            solution, _ = trace(
                problem.f,
                x0,
                problem.g,
                steps=int(self.maxiter),
                **options,
            )
        return OptStep(
            solution.x,
            _report(solution.state, solution.steps, solution.residual, solution.aux, solution.status),
        )

    def _init_state(self, init_params: Tree, hyperparams: Any, args: Any, kwargs: Any) -> ProxGradState:
        try:
            state, _ = self._method()(self._problem(hyperparams, args, kwargs), init_params)
        except TypeError:
            if args or kwargs or self.has_aux:
                raise
            # The first update brings the data. An infinite mu tells it that nothing here was measured.
            g = None if hyperparams is None else as_penalty(self._prox(), hyperparams)
            state = self._method()(Problem(lambda x: jnp.zeros((), tree.real_dtype(x)), g), init_params)[0]
            state = state.set(mu=jnp.full_like(state.mu, np.inf))
        return _report(state, state.steps, jnp.full_like(state.L, jnp.inf), state.aux, state.status)

    def _update(self, params: Tree, state: ProxGradState, problem: Problem) -> OptStep:
        method, objective, x, frame = set_up(self._method(), problem, params)
        new = call_compiled(_update, method, objective, state.solver, frame, x)
        return OptStep(new.x, _report(new, state.iter_num + 1, new.residual, new.aux, new.status))

    def optimality_fun(self, *args: Any, **kwargs: Any) -> Tree:
        raise NotImplementedError

    def l2_optimality_error(self, params: Tree, *args: Any, **kwargs: Any) -> Array:
        """The norm of `optimality_fun`."""
        return length(self.optimality_fun(params, *args, **kwargs))

    def attribute_names(self) -> tuple[str, ...]:
        return tuple(field.name for field in dataclasses.fields(self))  # type: ignore[arg-type]

    def attribute_values(self) -> tuple[Any, ...]:
        return tuple(getattr(self, name) for name in self.attribute_names())


@dataclasses.dataclass(eq=False)
class _Function(_Solver):
    fun: Callable[..., Any]


@dataclasses.dataclass(eq=False)
class _WithProx(_Function):
    prox: Callable[..., Tree] = prox_none


@dataclasses.dataclass(eq=False)
class _WithProjection(_Function):
    projection: Callable[..., Tree]


@dataclasses.dataclass(eq=False)
class _Options:
    """Dataclass fields run from the last base to the first, so these follow `fun` and the operator."""

    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    stepsize: Scalar | Callable[[Array], Scalar] = 0.0
    maxiter: int = _LeftOut(500)
    maxls: int = 15
    tol: Scalar = 1e-3
    acceleration: bool = True
    decrease_factor: float = 0.5
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: str | bool = "auto"


@dataclasses.dataclass(eq=False)
class ProximalGradient(_Options, _WithProx):
    """Minimise `fun(params, *args, **kwargs)` plus the penalty behind `prox(x, hyperparams_prox, scaling)`.

    By default it runs `adaptive_rwapg`, and with `acceleration=False` the same without momentum. A positive
    or callable `stepsize` runs FISTA or ISTA. `maxls`, `decrease_factor`, `implicit_diff_solve`, `jit` and
    `unroll` are accepted and have no effect.
    """

    def _prox(self) -> Callable[..., Tree]:
        return self.prox

    def run(self, init_params: Tree, hyperparams_prox: Any = None, *args: Any, **kwargs: Any) -> OptStep:
        """Solve. `init_params` may be an earlier `OptStep`, to warm-start."""
        return self._run(init_params, self._problem(hyperparams_prox, args, kwargs))

    def init_state(
        self, init_params: Tree, hyperparams_prox: Any = None, *args: Any, **kwargs: Any
    ) -> ProxGradState:
        """The state before the first `update`. The data may be left out."""
        return self._init_state(init_params, hyperparams_prox, args, kwargs)

    def update(
        self, params: Tree, state: ProxGradState, hyperparams_prox: Any = None, *args: Any, **kwargs: Any
    ) -> OptStep:
        """Take one step."""
        return self._update(params, state, self._problem(hyperparams_prox, args, kwargs))

    def optimality_fun(self, sol: Tree, hyperparams_prox: Any = None, *args: Any, **kwargs: Any) -> Tree:
        """prox(sol - grad fun(sol)) - sol, which is zero at a solution."""
        return tree.scale(-1, self._problem(hyperparams_prox, args, kwargs).gradient_mapping(sol, 1.0))


@dataclasses.dataclass(eq=False)
class ProjectedGradient(_Options, _WithProjection):
    """`ProximalGradient` with `projection(x, hyperparams_proj)` in place of `prox`."""

    def _prox(self) -> Callable[..., Tree]:
        return make_prox_from_projection(self.projection)

    def run(self, init_params: Tree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any) -> OptStep:
        return self._run(init_params, self._problem(hyperparams_proj, args, kwargs))

    def init_state(
        self, init_params: Tree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any
    ) -> ProxGradState:
        return self._init_state(init_params, hyperparams_proj, args, kwargs)

    def update(
        self, params: Tree, state: ProxGradState, hyperparams_proj: Any = None, *args: Any, **kwargs: Any
    ) -> OptStep:
        return self._update(params, state, self._problem(hyperparams_proj, args, kwargs))

    def optimality_fun(self, sol: Tree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any) -> Tree:
        return tree.scale(-1, self._problem(hyperparams_proj, args, kwargs).gradient_mapping(sol, 1.0))


@dataclasses.dataclass(eq=False)
class GradientDescent(ProximalGradient):
    """`ProximalGradient` with no hyperparameters between `params` and the data."""

    def run(self, init_params: Tree, *args: Any, **kwargs: Any) -> OptStep:  # type: ignore[override]
        return super().run(init_params, None, *args, **kwargs)

    def init_state(self, init_params: Tree, *args: Any, **kwargs: Any) -> ProxGradState:  # type: ignore[override]
        return super().init_state(init_params, None, *args, **kwargs)

    def update(self, params: Tree, state: ProxGradState, *args: Any, **kwargs: Any) -> OptStep:  # type: ignore[override]
        return super().update(params, state, None, *args, **kwargs)

    def optimality_fun(self, params: Tree, *args: Any, **kwargs: Any) -> Tree:  # type: ignore[override]
        """The gradient of `fun`."""
        return self._problem(None, args, kwargs).gradient(params)
