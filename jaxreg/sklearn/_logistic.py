"""Logistic regression of two classes or more."""

import copy
import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxreg.core import Fit
from jaxreg.inputs import Argument, check_choice, check_count, check_flag
from jaxreg.methods.penalized.convex import elastic_net
from jaxreg.penalties import L1_RATIO
from jaxreg.shapes import OneOrMore, Splitting, Values
from jaxreg.sklearn._base import (
    SPARSE_FORMATS,
    SplitsRows,
    load_numbers,
    load_weights,
    parameters,
)
from jaxreg.sklearn._paths import solver_options
from jaxreg.sklearn._sample import Sample

_C = Argument("C", 0, ends="(]")
_ALPHA = Argument("alpha", 0)
_CS = Argument("Cs", 0, ends="(]", shape="path")
_L1_RATIOS = dataclasses.replace(L1_RATIO, name="l1_ratios", shape="path")


@parameters
class _Classifier(ClassifierMixin, BaseEstimator):
    _: KW_ONLY
    penalty: str | None = "elasticnet"
    fit_intercept: bool = True
    standardize: bool = False
    class_weight: dict[Any, float] | str | None = None
    max_iter: int | None = None
    tol: float = 1e-8
    solver: str = "lbfgs"
    random_state: object = None
    verbose: int = 0
    n_jobs: int | None = None

    def decision_function(self, X: Values) -> np.ndarray:
        """The log-odds of the later class (n,); or with more than two, each one's score (n, K)."""
        check_is_fitted(self, "coef_")
        scores = validate_data(self, X, accept_sparse=SPARSE_FORMATS, reset=False) @ self.coef_.T
        return (
            (scores + self.intercept_)[:, 0] if len(self.coef_) == 1 else scores + self.intercept_
        )

    def predict(self, X: Values) -> np.ndarray:
        """The likeliest class of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: Values) -> np.ndarray:
        """The probability of each of `classes_`, (n, K)."""
        scores = self.decision_function(X)
        return (
            expit(np.outer(scores, [-1, 1])) if scores.ndim == 1 else np.exp(log_softmax(scores, 1))
        )

    def predict_log_proba(self, X: Values) -> np.ndarray:
        """Its logarithm."""
        scores = self.decision_function(X)
        return log_softmax(np.outer(scores, [0, 1]) if scores.ndim == 1 else scores, 1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _load(self, X: Values, y: Values, sample_weight: Values | float | None) -> Sample:
        """The data, with a column of y for each class, and the classes' weights in the rows'."""
        matrix, labels = validate_data(
            self, X, y, accept_sparse=SPARSE_FORMATS, dtype=[np.float64, np.float32]
        )
        check_classification_targets(labels)
        weights = load_weights(sample_weight, len(labels))
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(
                f"y has only one class, {self.classes_[0]}, and needs at least 2 classes."
            )
        if self.class_weight is not None:
            by_class = compute_class_weight(
                self.class_weight, classes=self.classes_, y=labels, sample_weight=weights
            )
            weights = by_class[codes] * (1 if weights is None else weights)
        return Sample.of(matrix, np.eye(len(self.classes_))[codes], weights, pad_columns=True)

    def _path(self, sample: Sample, lam: np.ndarray, l1_ratio: np.ndarray) -> Fit:
        check_choice("penalty", self.penalty, ("elasticnet", "l1", "l2", None))
        options: dict[str, Any] = solver_options(self.tol, self.max_iter) | {
            "l1_ratio": {"l1": 1.0, "l2": 0.0}.get(self.penalty or "", l1_ratio),
            "intercept": check_flag("fit_intercept", self.fit_intercept),
            "standardize": check_flag("standardize", self.standardize),
        }
        own: Any = (
            {"loss": "logistic", "output": 1} if sample.outputs == 2 else {"loss": "multinomial"}
        )
        return sample.call(elastic_net, lam * (self.penalty is not None), **own, **options)

    def _store(self, sample: Sample, path: Fit, at: Any = ...) -> Self:
        coef = np.asarray(path.coef[at])
        self.coef_ = np.array(coef.reshape(len(coef), -1)[: sample.columns].T, order="C")
        self.intercept_ = np.array(path.intercept[at]).ravel()
        self.n_iter_ = np.array([max(int(path.n_iter[at]), 1)])
        return self


@parameters
class LogisticRegression(_Classifier):
    """Minimises the summed log loss + alpha·(l1_ratio·‖β‖₁ + (1 − l1_ratio)·‖β‖²/2).

    More than two classes get the multinomial loss. `solver`, `random_state`, `warm_start`,
    `verbose` and `n_jobs` have no effect.

    Args:
        alpha, C: The penalty's strength, or its reciprocal. `alpha` wins if it is given.
        l1_ratio: From 0, which is ridge, to 1, which is the lasso.
        penalty: "l1" or "l2" replaces `l1_ratio`, and None removes the penalty.
        class_weight: A weight for each label, or "balanced".

    Attributes:
        classes_, coef_, intercept_: (K,), (K, p) and (K,). Two classes have one row.
    """

    _: KW_ONLY
    C: float = 1.0
    alpha: float | None = None
    l1_ratio: float = 0.0
    warm_start: bool = False

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and labels y (n,). Weights count rows."""
        sample = self._load(X, y, sample_weight)
        alpha = (
            1 / load_numbers(_C, self.C) if self.alpha is None else load_numbers(_ALPHA, self.alpha)
        )
        lam = alpha / sample.weights.sum()
        return self._store(sample, self._path(sample, lam, load_numbers(L1_RATIO, self.l1_ratio)))


@parameters
class LogisticRegressionCV(SplitsRows, _Classifier):
    """`LogisticRegression` at the `C` and `l1_ratio` with the best cross-validated score.

    Args:
        Cs: The values to try; or how many, from 1e-4 to 1e4.
        l1_ratios: The values to try.
        cv: A count of stratified folds, by default 5; a splitter; or (train, test) pairs.
        scoring: A scikit-learn scorer or its name. None is accuracy.

    Attributes:
        C_, l1_ratio_: The choice.
        Cs_, l1_ratios_, scores_: The grids, and the scores, of shape (folds, l1_ratios, Cs).
    """

    _: KW_ONLY
    Cs: OneOrMore = 10
    l1_ratios: OneOrMore = (0.0,)
    cv: Splitting | None = None
    scoring: str | Callable[..., float] | None = None

    def fit(
        self, X: Values, y: Values, sample_weight: Values | float | None = None, **params: Any
    ) -> Self:
        """Chooses the penalty and fits all rows. `params` are routed to the splitter."""
        sample, scorer = self._load(X, y, sample_weight), get_scorer(self.scoring or "accuracy")
        counted = isinstance(self.Cs, int | np.integer)
        grid = np.logspace(-4, 4, check_count("Cs", self.Cs)) if counted else self.Cs
        self.Cs_ = load_numbers(_CS, grid).ravel()
        self.l1_ratios_ = load_numbers(_L1_RATIOS, self.l1_ratios).ravel()
        labels, trial = self.classes_[sample.y.argmax(1)], copy.copy(self)
        # The scorer sees bare arrays, whatever the columns were called.
        trial.__dict__.pop("feature_names_in_", None)
        given = load_weights(sample_weight, sample.rows)

        def scores(train: np.ndarray, test: np.ndarray, ratio: np.ndarray) -> list[float]:
            fold = sample.restricted(train)
            path = self._path(fold, 1 / (self.Cs_ * fold.weights.sum()), ratio)
            weights = {} if given is None else {"sample_weight": given[test]}
            return [
                scorer(trial._store(sample, path, at), sample.X[test], labels[test], **weights)
                for at in range(len(self.Cs_))
            ]

        splits = self._split(sample, params, check_cv(self.cv, labels, classifier=True), labels)
        self.scores_ = np.array([[scores(*pair, r) for r in self.l1_ratios_] for pair in splits])
        line, at = np.unravel_index(np.nanargmax(self.scores_.mean(0)), self.scores_.shape[1:])
        self.C_, self.l1_ratio_ = float(self.Cs_[at]), float(self.l1_ratios_[line])
        path = self._path(sample, 1 / (self.Cs_ * sample.weights.sum()), self.l1_ratios_[line])
        return self._store(sample, path, at)
