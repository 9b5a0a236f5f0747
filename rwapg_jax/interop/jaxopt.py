"""JAXopt's proximal solvers, operators and projections, on this package's methods.

Change `import jaxopt` to `from rwapg_jax.interop import jaxopt`. docs/jaxopt.md lists the differences.
"""

from . import _jaxopt_projection as projection
from . import _jaxopt_prox as prox
from ._jaxopt_projection import *  # noqa: F403
from ._jaxopt_prox import *  # noqa: F403
from ._jaxopt_solvers import OptStep, ProjectedGradient, ProxGradState, ProximalGradient

__all__ = ["OptStep", "ProjectedGradient", "ProxGradState", "ProximalGradient", "projection", "prox"]
__all__ += prox.__all__
__all__ += projection.__all__
