"""A proximal gradient solver for JAX that needs no step size."""

import importlib
from typing import TYPE_CHECKING, Any

from . import prox
from ._solvers.interior.method import interior_point
from .methods._adaptive import adaptive_rwapg
from .methods._base import Method
from .methods._state import Info, State
from .problem import Problem
from .solution import Solution
from .solve import minimize, trace
from .status import ConvergenceWarning, Status

if TYPE_CHECKING:
    from . import experiments, losses, schedules
    from .duality import duality_gap, lambda_max
    from .interop._optax import as_optax, eval_params
    from .interop._proximal import proximal
    from .layer import Iterate, iterate
    from .methods._custom import custom_method
    from .methods._fista import fista, ista, m_fista, restart_fista
    from .methods._free import free_rwapg
    from .methods._rwapg import chambolle_dossal, constant_momentum, rwapg, v_fista
    from .paths import path
    from .validation import CrossValidation, cross_validate

# What a plain solve does not need is imported on first use. optax alone takes longer than all the rest.
_LATER = {
    "duality": ("duality_gap", "lambda_max"),
    "interop._optax": ("as_optax", "eval_params"),
    "interop._proximal": ("proximal",),
    "layer": ("Iterate", "iterate"),
    "methods._custom": ("custom_method",),
    "methods._fista": ("fista", "ista", "m_fista", "restart_fista"),
    "methods._free": ("free_rwapg",),
    "methods._rwapg": ("chambolle_dossal", "constant_momentum", "rwapg", "v_fista"),
    "paths": ("path",),
    "validation": ("CrossValidation", "cross_validate"),
}
_MODULES = ("duality", "experiments", "interop", "losses", "paths", "schedules")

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
    "interior_point",
    "ista",
    "iterate",
    "lambda_max",
    "losses",
    "m_fista",
    "minimize",
    "path",
    "prox",
    "proximal",
    "restart_fista",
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
