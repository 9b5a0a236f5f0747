"""The smooth part of each inner problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import tree
from ..._jax.layout import join, split
from ..._jax.matrices import adjoint
from ..._jax.scalars import norm
from ..._jax.tree import Tree
from ..._model.fixed_point import prox_jacobian
from ..._model.metric import inverse
from ..._model.objective import Objective
from ..._model.scaling import Scales
from ..._model.terms import Terms
from ...losses._smooth import Evaluation, Point, Smooth
from ...prox._base import OF_LOSS, Penalty, Role, Zero
from ...prox._combine import Scaled, Separable
from ...prox._entrywise import SquaredL2

OF_G = Role(OF_LOSS, on_x=True, selects=True)  # the exact part, where it is taken for a term


def dual_pair(terms: Any, x: Tree, u: Tree, sigma: Tree) -> tuple[Tree, Tree]:
    """The point s that stands in for Kx, and h's subgradient there: the next multipliers."""
    argument = tree.add(terms.K(x), 1, tree.over(u, sigma))
    s = terms.h._prox_at(argument, inverse(sigma))
    return s, tree.times(sigma, tree.sub(argument, s))


def distance_from_domain(terms: Any, scales: Scales, x: Tree) -> Array:
    """How far Kx is from dom h, in the scales of the rows."""
    image = terms.K(x)
    return norm(tree.times(tree.sqrt(scales.rows), tree.sub(image, terms.nearest_in_domain(image))))


def snapped(objective: Objective, sigma: Tree, x: Tree, s: Tree, u: Tree) -> Tree:
    """Where a term on x itself holds an entry at a kink or a bound, x takes that very value."""
    terms: Any = objective.terms
    x, g = split(terms.layout, x), objective.g
    for part, near, slope, steps in zip(terms.parts, s, u, inverse(sigma), strict=True):
        if part.role.selects:
            D = prox_jacobian(part.h, tree.add(near, 1, tree.times(steps, slope)), steps)
            held = jax.tree.map(lambda d: (d == 0).astype(d.dtype), D(tree.cast_like(tree.noise(near), near)))
            on, values = adjoint(part.K, held, x), adjoint(part.K, near, x)
            x = jax.tree.map(lambda on, a, b: jnp.where(on != 0, a, b), on, values, x)
    for h in (part.h for part in terms.parts if part.role == OF_G and part.h._constrains):
        x = h.prox(x, 0.0)
    x, moved = join(terms.layout, x), any(part.role.selects for part in terms.parts)
    return g.prox(x, 0.0) if moved and g._entrywise and g._constrains else x


class Lagrangian(Smooth):
    """f, plus the Moreau envelope of h at Kx + u / sigma, plus rho / 2 ||x - center||^2."""

    f: Smooth
    terms: Terms
    u: Tree
    sigma: Tree
    center: Tree
    rho: Tree
    curvatures: Tree  # in each variable, if every row were active, as any may become within a step

    @property
    def has_value(self) -> bool:  # type: ignore[override]
        return self.terms.h.has_value

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        """Steps on a quadratic are judged by gradients alone, which is all that there is without h's
        value."""
        return not self.has_value

    def pair(self, x: Tree) -> tuple[Tree, Tree]:
        return dual_pair(self.terms, x, self.u, self.sigma)

    def corrected(self, x: Tree, step: Tree, soft: Tree) -> tuple[Tree, Tree, Tree]:
        """The pair at x + step, for a Newton step that may be too short to change x. Sigma magnifies the
        rounding of Kx in u, and this takes it out again. The `soft` steps then make u a subgradient once
        more. The last result is the gradient that this leaves, where the step would have passed a kink."""
        s, u = self.pair(x)
        u = tree.add(u, 1, self._bend(x)(self.terms.jacobian(x)(step)))
        argument = tree.add(s, 1, tree.times(soft, u))
        s = self.terms.h._prox_at(argument, soft)
        kept = tree.over(tree.sub(argument, s), soft)
        return s, kept, self.terms.adjoint(tree.sub(kept, u), x)

    def _with_terms(self, x: Tree, value: Array, grad: Tree) -> tuple[Array, Tree]:
        (s, u), move = self.pair(x), tree.sub(x, self.center)
        pull = tree.times(self.rho, move)
        value += (
            sum(self.terms.values(s)) + (tree.dot(u, tree.over(u, self.sigma)) + tree.dot(move, pull)) / 2
        )
        return value, tree.add(tree.add(grad, 1, pull), 1, self.terms.adjoint(u, x))

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        return self._with_terms(point.x, *self.f.value_and_grad(Point(point.x, self.f.image(point.x))))

    def value(self, point: Point) -> Array:
        return self.value_and_grad(point)[0]

    def _bend(self, x: Tree) -> Callable[[Tree], Tree]:
        """The Hessian of the envelope."""
        argument = tree.add(self.terms.K(x), 1, tree.over(self.u, self.sigma))
        D, root = prox_jacobian(self.terms.h, argument, inverse(self.sigma)), tree.sqrt(self.sigma)

        def product(z: Tree) -> Tree:
            z = tree.times(root, z)
            return tree.times(root, tree.sub(z, D(z)))

        return product

    def expand(self, point: Point) -> tuple[Array, Tree, Callable[[Tree], Tree]]:
        x = point.x
        (value, grad, of_f), bend = self.f.expand(Point(x, self.f.image(x))), self._bend(x)
        of_f, K = self.terms.with_curvature(of_f, self.pair(x)[1], x), self.terms.jacobian(x)

        def hessian(v: Tree) -> Tree:
            return tree.add(
                tree.add(of_f(v), 1, tree.times(self.rho, v)), 1, self.terms.adjoint(bend(K(v)), x)
            )

        return *self._with_terms(x, value, grad), hessian

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        return self.expand(at.point)[2]

    def diagonal(self, point: Point) -> Tree:
        return self.curvatures


class Distance(Smooth):
    """||x - center||^2 / (2 steps), whose minimum beside g is g's prox."""

    center: Tree
    steps: Tree

    quadratic = nonnegative = True

    def dtype(self, x: Tree) -> jnp.dtype:
        return tree.real_dtype(x)

    def value(self, point: Point) -> Array:
        move = tree.sub(point.x, self.center)
        return tree.dot(move, tree.over(move, self.steps)) / 2

    def diagonal(self, point: Point) -> Tree:
        return jax.tree.map(jnp.reciprocal, self.steps)


def has_kinks(g: Penalty) -> bool:
    if isinstance(g, Separable):
        return any(map(has_kinks, g._members))
    return has_kinks(g.g) if isinstance(g, Scaled) else not isinstance(g, Zero | SquaredL2)
