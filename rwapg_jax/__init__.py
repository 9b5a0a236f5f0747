"""A proximal gradient solver for JAX that needs no step size."""

from . import experiments, losses, prox, schedules
from .duality import duality_gap, lambda_max
from .interop._optax import as_optax, eval_params
from .methods._adaptive import adaptive_rwapg
from .methods._base import Info, Method, State
from .methods._fista import fista, ista, m_fista, restart_fista
from .methods._free import free_rwapg
from .methods._rwapg import chambolle_dossal, constant_momentum, rwapg, v_fista
from .paths import path
from .problem import Problem
from .solution import Solution
from .solve import minimize, trace
from .status import ConvergenceWarning, Status

__all__ = [
    "ConvergenceWarning",
    "Info",
    "Method",
    "Problem",
    "Solution",
    "State",
    "Status",
    "adaptive_rwapg",
    "as_optax",
    "chambolle_dossal",
    "constant_momentum",
    "duality_gap",
    "eval_params",
    "experiments",
    "fista",
    "free_rwapg",
    "ista",
    "lambda_max",
    "losses",
    "m_fista",
    "minimize",
    "path",
    "prox",
    "restart_fista",
    "rwapg",
    "schedules",
    "trace",
    "v_fista",
]
