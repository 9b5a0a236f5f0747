"""Losses to pass as f. All are sums over samples, not means."""

from ._catalogue import huber, least_squares, logistic, multinomial, poisson, squared_hinge
from ._cox import cox
from ._custom import custom, gamma, negative_binomial, tweedie
from ._nonsmooth import hinge, quantile, residual_norm
from ._quadratic import quadratic

__all__ = [
    "cox",
    "custom",
    "gamma",
    "hinge",
    "huber",
    "least_squares",
    "logistic",
    "multinomial",
    "negative_binomial",
    "poisson",
    "quadratic",
    "quantile",
    "residual_norm",
    "squared_hinge",
    "tweedie",
]
