"""Functions with JAXopt's signatures that remember the penalty behind them.

A solver given one of them uses that penalty itself, and so gets its value, a step for each entry, and a
warm-started dual.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from ..._jax.tree import Tree
from ...prox._base import Penalty

F = TypeVar("F", bound=Callable[..., Tree])

_BUILDERS: dict[Any, Callable[[Any], Penalty]] = {}


def backed_by(build: Callable[[Any], Penalty]) -> Callable[[F], F]:
    """Note that a function applies the prox of `build(hyperparams)`."""

    def note(function: F) -> F:
        _BUILDERS[function] = build
        return function

    return note


def is_backed(function: Any) -> bool:
    return any(known is function for known in _BUILDERS)


def penalty_of(function: Any, hyperparams: Any) -> Penalty:
    return _BUILDERS[function](hyperparams)


def or_one(value: Tree) -> Tree:
    return 1.0 if value is None else value
