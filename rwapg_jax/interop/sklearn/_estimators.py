"""The estimators. A pickled one is a stored format, whose layout docs/sparse-models.md gives."""

import functools
import numbers
from typing import Any, Self

import jax
import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.metrics import r2_score
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_consistent_length, column_or_1d
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from ... import losses, prox
from ..._jax.checks import as_floats
from ..._jax.labels import check_rows, column_labels
from ..._jax.tables import columns_of, is_table, refuse_missing_labels
from ..._minimize import minimize
from ..._validation import cross_validate
from ...losses._linear import LinearLoss
from ...losses._padding import padded, room_for
from ...prox._base import as_penalty, is_family
from ...prox._combine import Weighted
from ._columns import deviations, encoded, learn_categories, names_of, scaled_and_widened
from ._survival import concordance, time_and_event
from ._tuning import fold_counts

FORMAT_VERSION = 1

_PENALTIES = {
    None: prox.zero(),
    "l1": prox.l1(1.0),
    "l2": prox.squared_l2(1.0),
    "elastic_net": prox.elastic_net(0.5, 0.5),
    "mcp": prox.mcp,
    "scad": prox.scad,
}
_CLASSIFYING = ("logistic", "multinomial", "hinge", "squared_hinge")
_REGRESSING = tuple(name for name in losses.__all__ if name not in (*_CLASSIFYING, "custom", "quadratic"))


class _Estimator(BaseEstimator):
    """It minimises the mean loss plus alpha times the penalty, always in float64."""

    _losses: tuple[str, ...]
    __metadata_request__fit = {"groups": False}  # The splitter asks for them, if it uses them.

    def __init__(
        self, loss: Any, penalty: Any, alpha: Any, cv: Any, fit_intercept: bool, standardize: bool
    ) -> None:
        self.loss, self.penalty, self.alpha, self.cv = loss, penalty, alpha, cv
        self.fit_intercept, self.standardize = fit_intercept, standardize

    def _targets(self, y: Any, weights: np.ndarray) -> tuple[Any, Any]:
        """y as the folds see it, and the function from A and the options to the loss."""
        raise NotImplementedError

    def _keep(self, loss: LinearLoss, coef: np.ndarray, intercept: np.ndarray) -> None:
        raise NotImplementedError

    def _check_parameters(self) -> None:
        if not callable(self.loss) and self.loss not in self._losses:
            raise ValueError(
                f"loss must be one of {self._losses}, or a function like those; got {self.loss!r}"
            )
        if isinstance(self.penalty, str) and self.penalty not in _PENALTIES:
            raise ValueError(
                f"penalty must be one of {tuple(_PENALTIES)}, or come from rw.prox; got {self.penalty!r}"
            )
        if not (self.penalty is None or isinstance(self.penalty, str) or is_family(self.penalty)):
            as_penalty(self.penalty, "penalty")
        alpha = np.asarray(0 if self.alpha is None else self.alpha)
        if alpha.dtype.kind not in "iuf" or not np.all((alpha >= 0) & np.isfinite(alpha)):
            raise ValueError(
                f"alpha must be None, a non-negative number or a list of them; got {self.alpha!r}"
            )

    def _matrix(self, X: Any, reset: bool) -> Any:
        if columns_of(X) is None:
            X = encoded(X, None if reset else self.categories_)
            X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=np.float64, reset=reset)
            if reset:
                self.columns_: Any = None
                self.categories_: Any = [None] * X.shape[1]
            return X
        if reset or self.columns_ is None:
            validate_data(self, X, skip_check_array=True, reset=reset)
        if reset:
            self.columns_, self.categories_ = column_labels(X), learn_categories(X)
        return check_array(encoded(X, self.categories_, self.columns_), dtype=np.float64, estimator=self)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit, and choose `alpha_` by cross-validation unless `alpha` is one number. `groups` go to the
        splitter."""
        self._check_parameters()
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        check_rows({"X": X, "y": y, "sample_weight": sample_weight, "groups": groups})
        A = self._matrix(X, reset=True)
        weights = _weights(sample_weight, A.shape[0])
        y, build = self._targets(y, weights)
        check_consistent_length(A, y)
        n, shares = A.shape[1], weights / weights.sum()
        self.coef_names_ = names_of(
            columns_of(X) or [f"x{k}" for k in range(self.n_features_in_)], self.categories_
        )
        named = self.penalty is None or isinstance(self.penalty, str)
        g: Any = _PENALTIES[self.penalty] if named else self.penalty
        spreads = deviations(A, shares)
        scales = np.where(spreads > 0, spreads, 1) if self.standardize else np.ones(n)
        # A penalty that we name leaves a column of zeros at 0, so tables of about one width share a program.
        matrix = scaled_and_widened(A, scales, room_for(n, "columns") if named else n)

        with jax.enable_x64(True):
            loss = build(matrix, sample_weight=shares, intercept=bool(self.fit_intercept))
            loss = loss if named or self.columns_ is None else loss.replace(columns=tuple(self.coef_names_))
            for stale in ("alphas_", "cv_scores_", "alpha_1se_"):
                self.__dict__.pop(stale, None)
            if self.alpha is not None and np.ndim(self.alpha) == 0:
                self.alpha_, loss = float(self.alpha), padded(loss)
                g = (
                    g(self.alpha_)
                    if is_family(g)
                    else Weighted(as_penalty(g, "penalty"), np.array(self.alpha_))
                )
                solution = minimize(loss, loss.start(), g)
            else:
                splits = check_cv(self.cv, y, classifier=is_classifier(self)).split(A, y, groups)
                folds = fold_counts(
                    splits, weights, y if is_classifier(self) and loss.saturates and loss.intercept else None
                )
                alphas = None if self.alpha is None else np.sort(np.asarray(self.alpha, float))[::-1]
                found = cross_validate(loss, alphas, g, folds)
                self.alpha_, self.alpha_1se_, solution = (
                    float(found.best_lambda),
                    float(found.lambda_1se),
                    found.refit,
                )
                self.alphas_, self.cv_scores_ = np.array(found.lambdas), np.array(found.scores)
            w, intercept = loss.split(jax.tree.map(np.array, solution.x))
        self.converged_, self.n_steps_ = int(solution.status) == 0, int(solution.steps)
        self._keep(
            loss, w[:n].T / scales, np.zeros(w.shape[1:]) if intercept is None else np.asarray(intercept)
        )
        return self

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return self._matrix(X, reset=False) @ self.coef_.T + self.intercept_

    def get_metadata_routing(self) -> MetadataRouter:
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if not hasattr(self.cv, "get_metadata_routing"):
            return router
        return router.add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        penalty = jax.tree.map(lambda v: np.asarray(v) if isinstance(v, jax.Array) else v, self.penalty)
        return {**vars(self), "penalty": penalty, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A fitted model is plain arrays, so it opens under any version of scikit-learn."""
        state = dict(state)
        if (version := state.pop("format_version")) != FORMAT_VERSION:
            raise ValueError(
                f"this estimator has format version {version}, and this release reads {FORMAT_VERSION}"
            )
        if "coef_" in state and "columns_" not in state:  # Its first writer kept only labels that are text.
            names = state.get("feature_names_in_")
            state["columns_"] = None if names is None else tuple(names)
        self.__dict__.update(state)


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape {(rows,)}; got {weights.shape}")
    if np.any(weights < 0) or not weights.any():
        raise ValueError("sample_weight must be non-negative, and not all zero")
    return weights


class Regressor(RegressorMixin, _Estimator):
    """A penalised or constrained linear model, with its weight chosen by cross-validation.

    Args:
        loss: the name of one of `rw.losses`, or a function like them, as from `functools.partial`. For
            `"cox"`, y has the two columns time and event, or is scikit-survival's structured array.
        penalty: `"l1"`, `"l2"`, `"elastic_net"`, `"mcp"`, `"scad"` or `None`; any penalty or set from
            `rw.prox`, which alpha multiplies; or a function from alpha to one.
        alpha: the penalty's weight beside the mean loss, as in scikit-learn. `None` chooses it from a grid of
            our own, and a list from that list.
        cv: a number of folds, a splitter or a list of splits, as in scikit-learn.
        standardize: whether the penalty acts on the coefficients of standardised columns.

    Attributes:
        coef_: in the units of X, with one entry for each of `coef_names_`. A category has an entry of its
            own.
        alpha_: the weight that was used. After cross-validation there are also `alphas_`, `cv_scores_` and
            `alpha_1se_`.
        converged_: whether the fit met the stopping rule.
    """

    _losses = _REGRESSING

    def __init__(
        self,
        loss: Any = "least_squares",
        penalty: Any = "l1",
        alpha: Any = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        standardize: bool = False,
    ) -> None:
        super().__init__(loss, penalty, alpha, cv, fit_intercept, standardize)

    def _is_cox(self) -> bool:
        return getattr(self.loss, "func", self.loss) in ("cox", losses.cox)

    def _numbers(self, y: Any) -> np.ndarray:
        """Dates and durations are seconds, as in the losses."""
        y = as_floats(y, "y") if is_table(y) or np.asarray(y).dtype.kind in "mM" else y
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y", estimator=self)

    def _targets(self, y: Any, weights: np.ndarray) -> tuple[Any, Any]:
        build = self.loss if callable(self.loss) else getattr(losses, self.loss)
        y = time_and_event(y) if self._is_cox() else column_or_1d(self._numbers(y), warn=True)
        return y, lambda A, **options: build(A, *np.atleast_2d(y.T), **options)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R²; or for Cox's loss, Harrell's concordance index."""
        check_rows({"X": X, "y": y, "sample_weight": sample_weight})
        if not self._is_cox():
            return r2_score(self._numbers(y), self.predict(X), sample_weight=sample_weight)
        (time, event), risk = time_and_event(y).T, self.predict(X)
        check_consistent_length(time, risk)
        return concordance(time, event, risk, _weights(sample_weight, len(risk)))

    def _keep(self, loss: LinearLoss, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_, self.link_ = coef, float(intercept), loss.link

    def predict(self, X: Any) -> np.ndarray:
        """The fitted mean or quantile; for Cox's loss or your own, the linear predictor."""
        z = self._linear(X)
        return np.exp(z) if self.link_ == "log" else z


class Classifier(ClassifierMixin, _Estimator):
    """A penalised or constrained linear classifier. Its arguments and attributes are those of `Regressor`.

    Args:
        loss: `"logistic"`, which is multinomial for more than two classes; or `"hinge"` or `"squared_hinge"`,
            which fit each class against the rest.
    """

    _losses = _CLASSIFYING

    def __init__(
        self,
        loss: Any = "logistic",
        penalty: Any = "l1",
        alpha: Any = None,
        cv: Any = 5,
        fit_intercept: bool = True,
        standardize: bool = False,
    ) -> None:
        super().__init__(loss, penalty, alpha, cv, fit_intercept, standardize)

    def _is_logistic(self) -> bool:
        return self.loss in ("logistic", "multinomial", losses.logistic, losses.multinomial)

    def _targets(self, y: Any, weights: np.ndarray) -> tuple[Any, Any]:
        refuse_missing_labels(y, "y")
        y = column_or_1d(
            check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self), warn=True
        )
        check_classification_targets(y)
        check_consistent_length(y, weights)
        self.classes_ = np.unique(y[weights > 0])
        if (count := len(self.classes_)) < 2:
            raise ValueError(f"y must hold at least 2 classes with weight; got 1 class, {self.classes_[0]!r}")
        codes = np.minimum(np.searchsorted(self.classes_, y), count - 1)
        build = self.loss if callable(self.loss) else getattr(losses, self.loss)
        if self._is_logistic():
            build = losses.logistic if count == 2 else functools.partial(losses.multinomial, classes=count)
        target = codes if count == 2 or self._is_logistic() else codes[:, None] == np.arange(count)
        return codes, lambda A, **options: build(A, target, **options)

    def _keep(self, loss: LinearLoss, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.coef_, self.intercept_ = np.atleast_2d(coef), np.atleast_1d(intercept)
        if self._is_logistic() and len(self.classes_) > 2:  # Only their differences matter.
            self.intercept_ = self.intercept_ - self.intercept_.mean()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of the samples that are classified rightly."""
        check_rows({"X": X, "y": y, "sample_weight": sample_weight})
        return super().score(X, y, sample_weight)

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; with two classes, that of the second alone."""
        z = self._linear(X)
        return z[:, 0] if len(self.classes_) == 2 else z

    def predict(self, X: Any) -> np.ndarray:
        z = self.decision_function(X)
        return self.classes_[(z > 0).astype(int) if z.ndim == 1 else z.argmax(axis=1)]

    @available_if(_is_logistic)
    def predict_log_proba(self, X: Any) -> np.ndarray:
        z = self.decision_function(X)
        return scipy.special.log_softmax(np.c_[0 * z, z] if z.ndim == 1 else z, axis=1)

    @available_if(_is_logistic)
    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))
