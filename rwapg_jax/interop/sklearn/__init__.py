"""scikit-learn estimators for any loss and penalty. They need the extra `sklearn`."""

from ._estimators import Classifier, Regressor

__all__ = ["Classifier", "Regressor"]
