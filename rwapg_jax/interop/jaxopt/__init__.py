"""JAXopt's proximal solvers, operators and projections, on this package's methods.

Change `import jaxopt` to `from rwapg_jax.interop import jaxopt`. docs/jaxopt.md lists the differences.
"""

from . import projection, prox
from ._solvers import GradientDescent, OptStep, ProjectedGradient, ProxGradState, ProximalGradient
from .projection import *  # noqa: F403
from .prox import *  # noqa: F403

__all__ = [
    "GradientDescent",
    "OptStep",
    "ProjectedGradient",
    "ProxGradState",
    "ProximalGradient",
    "projection",
    "prox",
]
__all__ += prox.__all__
__all__ += projection.__all__
