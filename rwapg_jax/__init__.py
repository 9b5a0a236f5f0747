"""A proximal gradient solver for JAX that needs no step size."""

import importlib
from typing import TYPE_CHECKING, Any

from . import prox
from ._minimize import minimize, trace
from ._solvers.interior.method import interior_point
from .methods._adaptive import adaptive_rwapg
from .methods._method import Method
from .methods._state import Info, State
from .problem import Problem
from .solution import Solution
from .status import ConvergenceWarning, Status

if TYPE_CHECKING:
    from . import experiments, losses, schedules
    from ._duality import duality_gap, lambda_max
    from ._layer import Iterate, iterate
    from ._paths import path
    from ._validation import CrossValidation, cross_validate
    from .interop._optax import as_optax, eval_params
    from .interop._proximal import proximal
    from .methods._adapg import adapg
    from .methods._custom import custom_method
    from .methods._fista import fista, ista, m_fista
    from .methods._free import free_rwapg
    from .methods._greedy import greedy_fista
    from .methods._pogm import pogm
    from .methods._primal_dual import primal_dual
    from .methods._restart import restart_fista, restarted
    from .methods._rwapg import chambolle_dossal, constant_momentum, rwapg, v_fista

# What a plain solve does not need is imported on first use. optax alone takes longer than all the rest.
_LATER = {
    "_duality": ("duality_gap", "lambda_max"),
    "interop._optax": ("as_optax", "eval_params"),
    "interop._proximal": ("proximal",),
    "_layer": ("Iterate", "iterate"),
    "methods._adapg": ("adapg",),
    "methods._greedy": ("greedy_fista",),
    "methods._pogm": ("pogm",),
    "methods._custom": ("custom_method",),
    "methods._fista": ("fista", "ista", "m_fista"),
    "methods._primal_dual": ("primal_dual",),
    "methods._restart": ("restart_fista", "restarted"),
    "methods._free": ("free_rwapg",),
    "methods._rwapg": ("chambolle_dossal", "constant_momentum", "rwapg", "v_fista"),
    "_paths": ("path",),
    "_validation": ("CrossValidation", "cross_validate"),
}
_MODULES = ("experiments", "interop", "losses", "schedules")

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Info",
    "Iterate",
    "Method",
    "Problem",
    "Solution",
    "State",
    "Status",
    "adapg",
    "adaptive_rwapg",
    "as_optax",
    "chambolle_dossal",
    "constant_momentum",
    "cross_validate",
    "custom_method",
    "duality_gap",
    "eval_params",
    "experiments",
    "fista",
    "free_rwapg",
    "greedy_fista",
    "interior_point",
    "ista",
    "iterate",
    "lambda_max",
    "losses",
    "m_fista",
    "minimize",
    "path",
    "pogm",
    "primal_dual",
    "prox",
    "proximal",
    "restart_fista",
    "restarted",
    "rwapg",
    "schedules",
    "trace",
    "v_fista",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    for module, names in _LATER.items():
        if name in names:
            return getattr(importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
