"""A proximal gradient solver for JAX that needs no step size."""

from . import losses, prox, schedules
from .methods._adaptive import adaptive_rwapg
from .methods._base import Info, Method, State
from .methods._fista import fista, ista, m_fista, restart_fista
from .methods._free import free_rwapg
from .methods._rwapg import chambolle_dossal, constant_momentum, rwapg, v_fista
from .problem import Problem
from .solution import Solution
from .solve import minimize, trace
from .status import ConvergenceWarning, Status
