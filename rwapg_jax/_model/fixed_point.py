"""The linearisation of x = prox(x - t grad f(x)), solved matrix-free.

With D the Jacobian of the prox (symmetric, between 0 and I for a convex g) and B = I - t H, the system
is (I - D B) u = r. Putting u = r + D w turns it into (D - D B D) w = D B r, which is symmetric and
semidefinite, so conjugate gradients apply without the squared conditioning of the normal equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._jax import tree
from .._jax.tree import Scalar, Tree
from .objective import Objective

Map = Callable[[Array], Array]


def as_real_vector(x: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """All entries as one real vector, in which a complex entry takes two places, and the way back."""
    parts = jax.tree.map(lambda v: (v.real, v.imag) if jnp.iscomplexobj(v) else v, x)
    vector, unravel = ravel_pytree(parts)

    def restore(entries: Array) -> Tree:
        parts = unravel(entries.astype(vector.dtype))
        return jax.tree.map(lambda v, part: lax.complex(*part) if jnp.iscomplexobj(v) else part, x, parts)

    return vector, restore


def _conjugate_gradients(matvec: Map, b: Array, tol: float, max_steps: Scalar) -> Array:
    """CG for a semidefinite system, which returns the iterate of least residual.

    Where D is a projection, rounding leaves a little of the residual in the null space. JAX's `cg` then
    divides by a vanishing curvature, and returns its last iterate, which is far off.
    """
    eps, first = jnp.finfo(b.dtype).eps, tree.dot(b, b)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, x, r, p, rr, best, least = carry
        Sp = matvec(p)
        bend, pp = tree.dots((p, Sp), (p, p))
        curved = jnp.abs(bend) > eps / 4 * pp
        length = jnp.where(curved, rr / bend, 0)
        x, r = x + length * p, r - length * Sp
        following = tree.dot(r, r)
        best, least = tree.where(following < least, (x, following), (best, least))
        return jnp.where(curved, k + 1, max_steps), x, r, r + following / rr * p, following, best, least

    start: tuple[Array, ...] = (jnp.zeros_like(max_steps), 0 * b, b, b, first, 0 * b, first)
    return lax.while_loop(lambda carry: (carry[0] < max_steps) & (carry[-1] > tol**2 * first), step, start)[
        -2
    ]


class Linearisation(NamedTuple):
    D: Map
    tH: Map

    def matvec(self, u: Array) -> Array:
        return u - self.D(u) + self.D(self.tH(u))

    def _solve_symmetric(self, rhs: Array, tol: float, max_steps: Scalar) -> Array:
        """D w, where (D - D B D) w = D rhs."""

        def symmetric(w: Array) -> Array:
            Dw = self.D(w)
            return self.D(w - Dw + self.tH(Dw))

        rhs = self.D(rhs)
        unit = jnp.max(jnp.abs(rhs))
        unit = jnp.where(unit > 0, unit, 1)
        return unit * self.D(_conjugate_gradients(symmetric, rhs / unit, tol, max_steps))

    def solve(self, r: Array, tol: float, max_steps: Scalar) -> Array:
        return r + self._solve_symmetric(r - self.tH(r), tol, max_steps)

    def solve_transposed(self, c: Array, tol: float, max_steps: Scalar) -> Array:
        Dw = self._solve_symmetric(c, tol, max_steps)
        return c + Dw - self.tH(Dw)


def linearise(objective: Objective, x: Tree, step: Scalar) -> Linearisation:
    vector, restore = as_real_vector(x)

    def gradient_step(v: Array) -> Array:
        return as_real_vector(tree.scale(step, objective.evaluate(objective.point(restore(v))).grad))[0]

    move, tH = jax.linearize(gradient_step, vector)
    _, D = jax.linearize(lambda v: as_real_vector(objective.g.prox(restore(v), step))[0], vector - move)
    return Linearisation(D, tH)
