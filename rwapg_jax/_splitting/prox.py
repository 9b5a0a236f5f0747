"""`g.prox` on its own, for a g with no exact one."""

import warnings

import numpy as np
from jax import Array, lax

from .._jax import tree
from .._jax.compiling import call_compiled
from .._jax.struct import is_concrete
from .._jax.tree import Tree
from .._model.objective import Objective
from ..prox._base import Penalty
from ..status import ConvergenceWarning, Status
from .objective import SplitObjective
from .steps import Distance


def accurate_prox(g: Penalty, x: Tree, step: Array) -> Tree:
    """An empty set raises, and a solve that falls short warns. Where they are traced, both give NaN."""
    objective = Objective.of(Distance(None, None), g, x)
    z, empty, failed = call_compiled(SplitObjective.accurate_prox, objective, x, step)
    if not is_concrete(failed):
        return tree.where(failed | ~objective.is_valid(), tree.scale(np.nan, lax.stop_gradient(z)), z)
    if empty:
        raise ValueError(Status.INFEASIBLE.message)
    if failed:
        warnings.warn(f"g.prox is not accurate. {Status.STALLED.message}", ConvergenceWarning, stacklevel=4)
    return z
