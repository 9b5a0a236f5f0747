"""`ProximalGradient` and `ProjectedGradient`, with JAXopt's interface."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..._jax import tree
from ..._jax.staging import Staged, call_compiled, stage
from ..._jax.struct import Struct, is_concrete, static, unwrap, wrap
from ..._jax.tree import Scalar, Tree
from ..._model.objective import Objective
from ...methods._adaptive import adaptive_rwapg
from ...methods._base import Method, State, begin
from ...methods._fista import fista, ista
from ...problem import Problem
from ...prox._base import custom
from ...solve import minimize, trace
from .prox import _project, prox_none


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


class _Call(Struct):
    """The user's `fun` with its data, as a function of the parameters."""

    fun: Any
    data: Any
    gives_grad: bool = static()
    has_aux: bool = static()

    def raw(self, x: Tree) -> Any:
        args, kwargs = unwrap(self.data)
        return unwrap(self.fun)(x, *args, **kwargs)

    def __call__(self, x: Tree) -> Any:
        if not self.gives_grad:
            return self.raw(x)
        # Staging makes whatever fun closes over an argument, where the custom derivative can see it.
        staged = stage(_Call.raw, self, x)
        value = _value_with_given_grad(staged, x, self.has_aux)
        return (value, staged(x)[0][1]) if self.has_aux else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _value_with_given_grad(fun: Staged, x: Tree, has_aux: bool) -> Array:
    return fun(x)[0][0] if has_aux else fun(x)[0]


@_value_with_given_grad.defjvp
def _given_grad_jvp(has_aux: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    fun, x = primals
    value = _value_with_given_grad(fun, x, has_aux)
    return value, tree.dot(jax.tree.map(jnp.conj, fun(x)[1]), tangents[1]).astype(value.dtype)


def _apply_prox(prox: Any, hyperparams: Any, x: Tree, step: Array) -> Tree:
    return unwrap(prox)(x, unwrap(hyperparams), step)


def _call_schedule(schedule: Any, k: Array) -> Array:
    return jnp.asarray(unwrap(schedule)(k))


class _Scheduled(Method):
    """A method with a fixed L, which a function of the step count resets before each step."""

    inner: Method
    schedule: Staged

    @property
    def _searches(self) -> bool:
        return False

    def _start(self, objective: Objective, state: State) -> State:
        return self._reset(self.inner._start(objective, state))

    def _reset(self, state: State) -> State:
        return state.set(L=1 / self.schedule(state.steps))

    def _advance(self, objective: Objective, state: State) -> State:
        return self._reset(self.inner._advance(objective, state))


def _resume_and_step(method: Method, objective: Objective, state: State, x: Tree) -> State:
    """The caller may have changed the parameters or the data since the last update."""
    moved = tree.total(jax.tree.map(jnp.not_equal, x, state.point.x)) > 0
    # A NaN value marks the stored evaluation as stale, so that `begin` keeps only the constants.
    at = state.at._replace(value=jnp.where(moved, jnp.nan, state.at.value))
    resumed = begin(method, objective, state.replace(point=objective.point(x), at=at)).replace(
        steps=state.steps
    )
    return method._advance(objective, method._reset(resumed) if isinstance(method, _Scheduled) else resumed)


@dataclasses.dataclass(eq=False)
class ProximalGradient:
    """Minimise `fun(params, *args, **kwargs)` plus the penalty behind `prox(x, hyperparams_prox, scaling)`.

    By default it runs `adaptive_rwapg`. A positive or callable `stepsize` runs FISTA, and
    `acceleration=False` runs ISTA. `maxls`, `decrease_factor`, `implicit_diff_solve`, `jit` and `unroll`
    are accepted and have no effect.
    """

    fun: Callable[..., Any]
    prox: Callable[..., Tree] = prox_none
    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    stepsize: Scalar | Callable[[Array], Scalar] = 0.0
    maxiter: int = 500
    maxls: int = 15
    tol: Scalar = 1e-3
    acceleration: bool = True
    decrease_factor: float = 0.5
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: str | bool = "auto"

    def _method(self) -> Method:
        plain = fista if self.acceleration else ista
        if callable(self.stepsize):
            return _Scheduled(plain(1.0), stage(_call_schedule, wrap(self.stepsize), np.int32(0)))
        if not is_concrete(self.stepsize) or self.stepsize > 0:
            return plain(1 / self.stepsize)
        return adaptive_rwapg() if self.acceleration else ista()

    def _parts(self, hyperparams: Any, args: Any, kwargs: Any) -> tuple[_Call, Any]:
        fun = self.value_and_grad if callable(self.value_and_grad) else self.fun
        f = _Call(wrap(fun), wrap((args, kwargs)), bool(self.value_and_grad), self.has_aux)
        return f, custom(jax.tree_util.Partial(_apply_prox, wrap(self.prox), wrap(hyperparams)))

    def _aux(self, f: _Call, x: Tree) -> Tree:
        return f(x)[1] if self.has_aux else None

    def run(self, init_params: Tree, hyperparams_prox: Any = None, *args: Any, **kwargs: Any) -> OptStep:
        """Solve. `init_params` may be an earlier `OptStep`, to warm-start."""
        x0 = init_params.state.solver if isinstance(init_params, OptStep) else init_params
        f, g = self._parts(hyperparams_prox, args, kwargs)
        options: Any = {
            "method": self._method(),
            "tol": self.tol,
            "has_aux": self.has_aux,
            "progress": self.verbose,
        }
        if self.implicit_diff:
            solution = minimize(f, x0, g, max_steps=self.maxiter, **options)
        else:
            solution, _ = trace(f, x0, g, steps=self.maxiter, **options)
        return OptStep(
            solution.x,
            _report(solution.state, solution.steps, solution.residual, solution.aux, solution.status),
        )

    def init_state(
        self, init_params: Tree, hyperparams_prox: Any = None, *args: Any, **kwargs: Any
    ) -> ProxGradState:
        """The state before the first `update`."""
        f, g = self._parts(hyperparams_prox, args, kwargs)
        state, _ = self._method()(Problem(f, g, has_aux=self.has_aux), init_params)
        return _report(
            state, state.steps, jnp.full_like(state.L, jnp.inf), self._aux(f, state.x), state.status
        )

    def update(
        self, params: Tree, state: ProxGradState, hyperparams_prox: Any = None, *args: Any, **kwargs: Any
    ) -> OptStep:
        """Take one step."""
        f, g = self._parts(hyperparams_prox, args, kwargs)
        method, objective, x = self._method()._setup(Problem(f, g, has_aux=self.has_aux), params)
        new = call_compiled(_resume_and_step, method, objective, state.solver, x)
        return OptStep(
            new.x, _report(new, state.iter_num + 1, new.gauges.residual, self._aux(f, new.x), new.status)
        )

    def optimality_fun(self, sol: Tree, hyperparams_prox: Any = None, *args: Any, **kwargs: Any) -> Tree:
        """prox(sol - grad fun(sol)) - sol, which is zero at a solution."""
        f, g = self._parts(hyperparams_prox, args, kwargs)
        return tree.scale(-1, Problem(f, g, has_aux=self.has_aux).gradient_mapping(sol, 1.0))

    def l2_optimality_error(self, params: Tree, *args: Any, **kwargs: Any) -> Array:
        """The norm of `optimality_fun`."""
        return optax.tree.norm(self.optimality_fun(params, *args, **kwargs))


class ProjectedGradient:
    """`ProximalGradient` with `projection(x, hyperparams_proj)` in place of `prox`."""

    def __init__(
        self, fun: Callable[..., Any], projection: Callable[..., Tree], *options: Any, **named: Any
    ) -> None:
        self.projection = projection
        self._solver = ProximalGradient(
            fun, jax.tree_util.Partial(_project, wrap(projection)), *options, **named
        )

    def __getattr__(self, name: str) -> Any:
        """The constructor's arguments."""
        if name not in ProximalGradient.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self._solver, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ProximalGradient.__dataclass_fields__:
            setattr(self._solver, name, value)
        else:
            super().__setattr__(name, value)

    def run(self, init_params: Tree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any) -> OptStep:
        return self._solver.run(init_params, hyperparams_proj, *args, **kwargs)

    def init_state(
        self, init_params: Tree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any
    ) -> ProxGradState:
        return self._solver.init_state(init_params, hyperparams_proj, *args, **kwargs)

    def update(
        self, params: Tree, state: ProxGradState, hyperparams_proj: Any = None, *args: Any, **kwargs: Any
    ) -> OptStep:
        return self._solver.update(params, state, hyperparams_proj, *args, **kwargs)

    def optimality_fun(self, sol: Tree, hyperparams_proj: Any = None, *args: Any, **kwargs: Any) -> Tree:
        return self._solver.optimality_fun(sol, hyperparams_proj, *args, **kwargs)

    def l2_optimality_error(self, params: Tree, *args: Any, **kwargs: Any) -> Array:
        return optax.tree.norm(self.optimality_fun(params, *args, **kwargs))
