"""Any map in the place of a prox."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array

from .._jax import checks
from .._jax.checks import Rule
from .._jax.struct import unwrap, wrap
from .._jax.tree import Scalar, Tree
from ._base import Custom, Penalty
from ._combine import Separable

_HAS_STATE = (
    "The denoiser changes its own state, as dropout and batch statistics do, and a solve cannot carry that "
    "from step to step. Call model.eval() first. Or pass a key for each step to iterate, as in g=lambda "
    "step: rw.prox.denoiser(lambda v: model(v, rngs=nnx.Rngs(jax.random.fold_in(key, step))), 1.0), and "
    "update batch statistics by a call outside the solve."
)


class Denoiser(Custom):
    step: Scalar

    def _rules(self) -> Iterator[Rule]:
        return checks.positive("step", self.step)

    def _apply(self, x: Tree, step: Array) -> Tree:
        fn = unwrap(self.operator)
        before = jax.tree.leaves(fn)
        try:
            result = fn(x)
        except Exception as error:
            if type(error).__name__ == "TraceContextError":  # Flax's, for a module that fn closes over
                raise ValueError(_HAS_STATE) from error
            raise
        if any(a is not b for a, b in zip(before, jax.tree.leaves(fn), strict=False) if isinstance(a, Array)):
            raise ValueError(_HAS_STATE)
        return result


def denoiser(fn: Callable[[Tree], Tree], step: Scalar) -> Penalty:
    r"""Any map in the place of a prox, for plug-and-play and deep-equilibrium models. The solution is the
    fixed point

    $$x = \operatorname{fn}(x - \text{step} \cdot \nabla f(x)).$$

    Source: Venkatakrishnan, Bouman and Wohlberg (2013).

    There is no objective, so values are NaN. The fixed point exists and is found if the whole map is a
    contraction. Derivatives reach the step and whatever `fn` holds, and assume no symmetry.

    >>> import jax.numpy as jnp, rwapg_jax as rw
    >>> rw.minimize(lambda x: (x - 3) ** 2 / 2, 0.0, denoiser(lambda v: v / 2, 0.5)).x.round(4).item()
    1.0
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of x; got {fn!r}")
    return checks.checked(Denoiser(wrap(fn), None, False, checks.scalar(step, "step")))


def step_of_denoiser(g: Penalty) -> Scalar:
    """The step of the denoiser in g, or `None` if there is none. It may act on one block of x."""

    def is_one(node: Any) -> bool:
        return isinstance(node, Denoiser)

    found = list(filter(is_one, jax.tree.leaves(g, is_leaf=is_one)))
    if found and (len(found) > 1 or not any(map(is_one, g._members if isinstance(g, Separable) else [g]))):
        raise ValueError(
            "g may hold one denoiser, alone or as a block of separable. Put the rest inside its fn."
        )
    return found[0].step if found else None
