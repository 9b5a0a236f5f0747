"""scikit-learn estimators for any loss and penalty. They need the extra `sklearn`."""

from ._estimators import Classifier, Regressor

__all__ = ["Classifier", "Regressor"]

Classifier.__module__ = Regressor.__module__ = __name__  # A pickle names the public path.
