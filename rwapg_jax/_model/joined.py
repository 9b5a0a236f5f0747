"""f and g as functions of joined leaves. The user's own functions still see the user's pytree."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array

from .._jax.jacobians import Mode
from .._jax.layout import Layout
from .._jax.struct import static
from .._jax.tree import Scalar, Tree
from ..losses._smooth import Evaluation, Point, Smooth
from ..prox._base import Penalty, Zero, is_scalar, spread
from ..prox._combine import Derived, Separable
from ..prox._entrywise import L1, Box, ElasticNet, SquaredL2


class JoinedSmooth(Smooth):
    f: Smooth
    layout: Layout = static()

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return self.f.quadratic

    @property
    def linear(self) -> bool:  # type: ignore[override]
        return self.f.linear

    @property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return self.f.nonnegative

    def _apart(self, point: Point) -> Point:
        return point._replace(x=self.layout.split(point.x))

    def _joined(self, hessian: Callable[[Tree], Tree]) -> Callable[[Tree], Tree]:
        return lambda v: self.layout.join(hessian(self.layout.split(v)))

    def image(self, x: Tree) -> Tree:
        return self.f.image(self.layout.split(x))

    def value(self, point: Point) -> Array:
        return self.f.value(self._apart(point))

    def value_and_grad(self, point: Point) -> tuple[Array, Tree]:
        value, grad = self.f.value_and_grad(self._apart(point))
        return value, self.layout.join(grad)

    def second_order(self, x: Tree) -> Mode:
        return self.f.second_order(self.layout.split(x))

    def hessian(self, at: Evaluation) -> Callable[[Tree], Tree]:
        return self._joined(self.f.hessian(at._replace(point=self._apart(at.point))))

    def expand(self, point: Point) -> tuple[Array, Tree, Callable[[Tree], Tree]]:
        value, grad, hessian = self.f.expand(self._apart(point))
        return value, self.layout.join(grad), self._joined(hessian)

    def diagonal(self, point: Point) -> Tree:
        diagonal = self.f.diagonal(self._apart(point))
        return None if diagonal is None else self.layout.join(diagonal)

    @property
    def has_aux(self) -> bool:
        return self.f.has_aux

    def aux(self, x: Tree) -> Tree:
        return self.f.aux(self.layout.split(x))


class JoinedPenalty(Derived):
    """`direct` is the same penalty with its parameters joined, where it has such a form."""

    direct: Penalty | None
    layout: Layout = static()

    @property
    def _takes_steps(self) -> bool:  # type: ignore[override]
        return self.g._takes_steps

    @property
    def _entrywise(self) -> bool:  # type: ignore[override]
        return self.g._entrywise

    def _usable(self, steps: Tree) -> Tree:
        return steps if self._entrywise else self.layout.join(self.g._usable(self.layout.split(steps)))

    def _tied(self, sizes: Tree) -> Tree:
        return self.layout.join(self.g._tied(self.layout.split(sizes)))

    def _is_empty(self, x: Tree) -> Scalar:
        return self.g._is_empty(self.layout.split(x))

    def _value(self, x: Tree) -> Scalar:
        return self.g(self.layout.split(x)) if self.direct is None else self.direct(x)

    def _prox(self, x: Tree, step: Tree) -> Tree:
        if self.direct is not None:
            return self.direct._prox_at(x, step)
        step = step if is_scalar(step) else self.layout.split(step)
        return self.layout.join(self.g._prox_at(self.layout.split(x), step))


def _parameters(g: Penalty) -> dict[str, Tree]:
    fields = dataclasses.fields(g)  # type: ignore[arg-type]
    return {field.name: getattr(g, field.name) for field in fields if not field.metadata.get("static")}


def _as_one(g: Penalty) -> Penalty | None:
    """g as one entrywise penalty, whose parameters may be trees. A free block has a weight of 0."""
    if not isinstance(g, Separable):
        return g if isinstance(g, Zero | L1 | SquaredL2 | ElasticNet | Box) else None
    used = [member for member in g._members if not isinstance(member, Zero)]
    if not used:
        return Zero()
    model = used[0]
    if not isinstance(model, L1 | SquaredL2 | ElasticNet) or any(
        type(member) is not type(model) or member._constrains for member in used
    ):
        return None
    return model.replace(
        **{
            name: g._joined([getattr(member, name, np.zeros(())) for member in g._members])
            for name in _parameters(model)
        }
    )


def joined_penalty(g: Penalty, x: Tree, layout: Layout) -> Penalty:
    direct = _as_one(g)
    if direct is not None:
        trees = {name: value for name, value in _parameters(direct).items() if not is_scalar(value)}
        direct = direct.replace(**{name: layout.join(spread(v, x, name)) for name, v in trees.items()})
    return JoinedPenalty(g, direct, layout)
