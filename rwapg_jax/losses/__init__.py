"""Smooth losses to pass as f. All are sums over samples, not means."""

from ._catalogue import huber, least_squares, logistic, multinomial, poisson, squared_hinge
from ._quadratic import quadratic

__all__ = [
    "huber",
    "least_squares",
    "logistic",
    "multinomial",
    "poisson",
    "quadratic",
    "squared_hinge",
]
