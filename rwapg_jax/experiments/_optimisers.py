"""An optax optimiser as a method to compare."""

from collections.abc import Callable
from typing import Any

import jax

from .._jax.tree import Tree
from ..methods._custom import custom_method
from ..problem import Problem


def as_compared(method: Any) -> Any:
    """An optimiser is given the problem's g through `proximal`, unless it is one of our wrappers already."""
    if not (hasattr(method, "init") and hasattr(method, "update")):
        return method
    import optax

    from ..interop._optax import OptaxState, eval_params
    from ..interop._proximal import ProximalState, proximal

    def holds(kind: type, state: Tree) -> bool:
        return any(
            isinstance(node, kind) for node in jax.tree.leaves(state, lambda node: isinstance(node, kind))
        )

    def build(problem: Problem, x0: Tree) -> tuple[Tree, Callable[[Tree], tuple[Tree, Tree]]]:
        own = method.init(x0)
        wrapped = holds(ProximalState, own) or holds(OptaxState, own)
        optimiser = optax.with_extra_args_support(method) if wrapped else proximal(method, problem.g)

        def f(x: Tree) -> jax.Array:
            return problem.f(x)

        def step(carry: Tree) -> tuple[Tree, Tree]:
            x, state = carry
            grad = problem.gradient(x)
            updates, state = optimiser.update(grad, state, x, value=f(x), grad=grad, value_fn=f)
            x = optax.apply_updates(x, updates)
            return (x, state), eval_params(state) if holds(OptaxState, state) else x

        return (x0, optimiser.init(x0)), step

    return custom_method(build)
