"""The way between the user's x and the variables that a method works in."""

from jax import Array

from .._jax import tree
from .._jax.held import restore
from .._jax.struct import Struct
from .._jax.tree import Tree
from ..losses._linear import LinearLoss, mean_effect
from ..prox._base import Penalty, Zero
from ..prox._combine import Scaled, Separable
from .objective import Objective


class Frame(Struct):
    """The leaves of x that are held fixed, and the column means by which a loss was centred."""

    held: tuple[Array, ...] = ()
    means: Tree = None

    def uncentred(self, x: Tree) -> Tree:
        return x if self.means is None else _shifted(x, tree.scale(-1, self.means))

    def to_user(self, x: Tree) -> Tree:
        return restore(self.uncentred(x), self.held)

    def adopt(self, x: Tree, old: "Frame") -> Tree:
        """A point of the old frame in this one. It is unchanged if the means are."""
        if old.means is None or self.means is None:
            return old.uncentred(x) if self.means is None else _shifted(x, self.means)
        return _shifted(x, tree.sub(self.means, old.means))


def _shifted(x: Tree, means: Tree) -> Tree:
    w, intercept = x
    return w, intercept + mean_effect(means, w, intercept)


def on_coefficients(g: Penalty, loss: LinearLoss) -> Penalty | None:
    """The penalty on w, or `None` if g also touches the intercept."""
    if not loss.intercept or isinstance(g, Zero):
        return g
    if isinstance(g, Scaled):
        inner = on_coefficients(g.g, loss)
        return None if inner is None else g.replace(g=inner)
    free = isinstance(g, Separable) and type(g.parts) is tuple and isinstance(g.parts[-1], Zero)
    return g.parts[0] if free else None  # type: ignore[attr-defined]


def centre(objective: Objective, x: Tree) -> tuple[Objective, Tree]:
    """The problem with its loss centred, and the means. The intercept must be free."""
    assert isinstance(objective.f, LinearLoss)
    loss, means = objective.f.centred(x)
    return objective.replace(f=loss), means
