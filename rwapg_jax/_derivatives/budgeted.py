"""The implicit derivative of a fixed point, within a budget of linear iterations."""

from collections.abc import Callable

from jax import lax

from .._jax import tree
from .._jax.tree import Tree
from .._linalg.refinement import conjugate_residuals

Map = Callable[[Tree], Tree]


def as_fixed_point(T: Map, z: Tree, most: int, contracts: bool) -> Tree:
    """z, with the derivative of a solution of z = T(z). It is finite, but its error is not checked.

    Args:
        contracts: whether T's Jacobian shortens vectors, which conjugate residuals need. Otherwise the linear
            system is solved by the iteration that T itself makes.
    """

    def solve(matvec: Map, b: Tree) -> Tree:
        if contracts:
            return conjugate_residuals(matvec, b, tree.coarsest(b).eps, most)[0]
        return lax.fori_loop(0, most, lambda _, u: tree.add(u, 1, tree.sub(b, matvec(u))), b)

    def solve_linear(matvec: Map, b: Tree) -> Tree:
        return lax.custom_linear_solve(matvec, b, solve, solve)

    return lax.custom_root(lambda z: tree.sub(z, T(z)), z, lambda _, z: z, solve_linear)
