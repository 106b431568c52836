"""Ridge regression, at a given `alpha` or at the best of several."""

import inspect
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
from jax import Array
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, get_routing_for_object

from jaxreg.core import prepare_rows
from jaxreg.inputs import Argument, Data, check_flag
from jaxreg.methods.penalized.convex import elastic_net
from jaxreg.methods.spectral.ridge import ridge, ridge_loo
from jaxreg.runtime import check_size, program
from jaxreg.shapes import Keywords, OneOrMore, PyTree, Splitting, Values
from jaxreg.sklearn._base import LinearRegressor, SplitsRows, load_numbers, parameters
from jaxreg.sklearn._sample import Sample
from jaxreg.solvers.spectral.leave_one_out import left_out_residuals
from jaxreg.solvers.spectral.spectrum import ridge_spectrum

_ALPHA = Argument("alpha", 0, shape="path")
_ALPHAS = Argument("alphas", 0, shape="path")
# Without a penalty, a row's leave-one-out prediction need not exist.
_POSITIVE_ALPHAS = Argument("alphas", 0, ends="()", shape="path")


@parameters
class _RidgeModel(LinearRegressor):
    _: KW_ONLY
    fit_intercept: bool = True
    standardize: bool = False

    def _options(self) -> dict[str, bool]:
        return self._flags(standardize="standardize")

    def _fit_at(self, sample: Sample, alpha: Any) -> None:
        factors = np.broadcast_to(alpha, sample.outputs)
        fit = sample.call(ridge, 1.0, output_factor=factors, **self._options())
        self._store(sample, fit.coef, fit.intercept)


@parameters
class Ridge(_RidgeModel):
    """Minimises RSS + alpha·‖β‖², as scikit-learn's `Ridge` does.

    `copy_X`, `max_iter`, `tol`, `solver` and `random_state` are accepted and have no effect: they
    steer scikit-learn's solvers, not the answer.

    Args:
        alpha: The strength of the penalty, or one for each output.
        fit_intercept: Whether to fit an unpenalised intercept.
        standardize: Whether to penalise the columns as scaled to unit variance.
        positive: Whether to keep every coefficient at or above zero.

    Attributes:
        coef_, intercept_: (p,) and a float, or (K, p) and (K,).
        n_iter_: (K,), the solver's steps; a direct solve is one.
    """

    alpha: OneOrMore = 1.0
    _: KW_ONLY
    positive: bool = False
    copy_X: bool = True
    max_iter: int | None = None
    tol: float = 1e-4
    solver: str = "auto"
    random_state: object = None

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,) or (n, K). Weights count rows."""
        sample, alpha = self._load(X, y, sample_weight), load_numbers(_ALPHA, self.alpha)
        if alpha.size not in (1, sample.outputs):
            raise ValueError(
                f"alpha must be one number, or one for each of the {sample.outputs} outputs, but "
                f"has {alpha.size}. To choose among several, use RidgeCV."
            )
        if not check_flag("positive", self.positive):
            self._fit_at(sample, alpha)
            self.n_iter_ = np.ones(sample.outputs, int)
            return self
        lams = np.broadcast_to(alpha, sample.outputs) / sample.weights.sum()
        options: dict[str, Any] = {"l1_ratio": 0.0, "lower": 0.0, **self._options()}
        fits = [sample.call(elastic_net, lam, output=k, **options) for k, lam in enumerate(lams)]
        coef = np.column_stack([fit.coef for fit in fits])
        self._store(sample, coef, np.array([fit.intercept for fit in fits]))
        self.n_iter_ = np.maximum([fit.n_iter for fit in fits], 1)
        return self


@parameters
class RidgeCV(SplitsRows, _RidgeModel):
    """Ridge at the `alpha` with the best cross-validated score, as scikit-learn's `RidgeCV`.

    The arguments and attributes not listed here are those of `Ridge`. `gcv_mode` has no effect.

    Args:
        alphas: The values to try.
        cv: None for exact leave-one-out from one factorisation, which holds out a whole row
            whatever its weight. Otherwise a count of folds, a splitter or (train, test) pairs.
        scoring: A scorer or its name. The default is the negative mean squared error for
            leave-one-out, and R² otherwise.
        store_cv_results: Whether to keep `cv_results_`. For leave-one-out only.
        alpha_per_target: Whether each output gets its own `alpha_`. For leave-one-out only.

    Attributes:
        alpha_, best_score_: The choice and its score.
        cv_results_: (n, alphas) or (n, K, alphas): each row's weighted squared error when it is
            left out, or with a `scoring` its prediction.
    """

    alphas: OneOrMore | None = (0.1, 1.0, 10.0)
    _: KW_ONLY
    scoring: str | Callable[..., float] | None = None
    cv: Splitting | None = None
    gcv_mode: str | None = None
    store_cv_results: bool = False
    alpha_per_target: bool = False

    def fit(
        self, X: Values, y: Values, sample_weight: Values | float | None = None, **params: Any
    ) -> Self:
        """Chooses `alpha` and fits all rows. `params` are routed to the splitter and the scorer."""
        sample = self._load(X, y, sample_weight)
        for name in ("store_cv_results", "alpha_per_target"):
            if check_flag(name, getattr(self, name)) and self.cv is not None:
                raise ValueError(f"{name}=True needs leave-one-out. Pass cv=None.")
        alphas = load_numbers(_POSITIVE_ALPHAS if self.cv is None else _ALPHAS, self.alphas).ravel()
        keywords = self._for_scorer(sample, params)
        if self.cv is None:
            scores = self._score_rows(sample, alphas, keywords)
        else:
            scores = self._score_folds(sample, alphas, params, keywords)
        if np.isnan(scores).all(0).any():
            raise ValueError(
                "No alpha has a score: it is NaN for all of them. R² needs two test rows in every "
                'fold; use fewer folds, or scoring="neg_mean_squared_error".'
            )
        self.alpha_, self.best_score_ = alphas[np.nanargmax(scores, 0)], np.nanmax(scores, 0)
        self._fit_at(sample, self.alpha_)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Where `fit` sends its further keywords."""
        router = super().get_metadata_routing()
        if not self._scorer_has_requests():
            return router
        mapping = MethodMapping().add(caller="fit", callee="score")
        return router.add(scorer=self.scoring, method_mapping=mapping)

    def _scorer_has_requests(self) -> bool:
        requests = get_routing_for_object(self.scoring)
        named = getattr(getattr(requests, "score", None), "requests", {})
        return any(request is not None for request in named.values())

    def _for_scorer(self, sample: Sample, params: Keywords) -> Keywords:
        """The metadata that the scorer asks for. One that asks for nothing gets any weights."""
        weights = {"sample_weight": sample.weights} if sample.weighted else {}
        self._route(params)
        if get_config()["enable_metadata_routing"] and self._scorer_has_requests():
            return self._route(params | weights, "scorer", "score")
        scorer = check_scoring(self, self.scoring)
        accepted = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
        return weights if "sample_weight" in accepted or "kwargs" in accepted else {}

    def _score_folds(
        self, sample: Sample, alphas: np.ndarray, params: PyTree, metadata: Keywords
    ) -> np.ndarray:
        scorer, scores = check_scoring(self, self.scoring), []
        y, model = sample.y[:, 0] if sample.flat else sample.y, Ridge()
        for train, test in self._split(sample, params):
            path = sample.restricted(train).call(ridge, sample.grid(alphas), **self._options())
            held_out, keywords = (sample.X[test], y[test]), _of_rows(metadata, sample.rows, test)
            for alpha, coef, intercept in zip(alphas, path.coef, path.intercept, strict=False):
                model.alpha = alpha
                model._store(sample, coef, intercept)
                scores.append(scorer(model, *held_out, **keywords))
        return np.reshape(scores, (-1, len(alphas))).mean(0)

    def _score_rows(self, sample: Sample, alphas: np.ndarray, keywords: Keywords) -> np.ndarray:
        """The leave-one-out scores: (alphas,), or (alphas, K) if each output chooses its own."""
        if np.count_nonzero(sample.weights) < 2:
            raise ValueError("Leave-one-out needs two rows of positive weight, but n_samples=1.")
        if sample.is_sparse:
            remedy = "Leave-one-out needs it dense. Pass cv=5, which keeps it sparse."
            check_size("Once dense, the sparse matrix X", sample.X.shape, remedy)
            sample = sample.replace(X=sample.X.toarray())  # type: ignore[attr-defined]
        apart = self.alpha_per_target and sample.outputs > 1
        if self.scoring is not None or self.store_cv_results:
            residuals = sample.call(_left_out_residuals, sample.grid(alphas), **self._options())
            residuals = residuals[: len(alphas), : sample.rows]
            squares = sample.weights[:, None] * residuals**2
            results = squares if self.scoring is None else sample.y - residuals
            if self.store_cv_results:
                self.cv_results_ = np.moveaxis(results[..., 0] if sample.flat else results, 0, -1)
            if self.scoring is not None:
                return self._score_predictions(sample, results, apart, keywords)
            errors = squares.mean(1)
        else:
            # ridge_loo holds out one unit of weight, which is the whole row if none weighs more.
            unit = sample.weights.max()
            errors = sample.replace(weights=sample.padded.weights / unit).call(
                ridge_loo, sample.grid(alphas / unit), per_output=True, **self._options()
            )
            errors = errors[: len(alphas)] * sample.weights.mean()
        return -errors if apart else -errors.mean(1)

    def _score_predictions(
        self, sample: Sample, predictions: np.ndarray, apart: bool, keywords: Keywords
    ) -> Any:
        scorer = check_scoring(self, self.scoring)

        def score(outputs: Any) -> list[float]:
            y = sample.y[:, outputs]
            return [scorer(_Echo(), each[:, outputs], y, **keywords) for each in predictions]

        if apart:
            return np.transpose([score(k) for k in range(sample.outputs)])
        return np.array(score(0 if sample.flat else slice(None)))


class _Echo(RegressorMixin, BaseEstimator):
    """Lets a scorer, which wants a model and rows, score predictions that are already made."""

    def predict(self, X: np.ndarray) -> np.ndarray:
        return X


def _of_rows(metadata: Keywords, count: int, rows: np.ndarray) -> Keywords:
    """`metadata`, with whatever has a value for each of `count` rows cut down to these."""

    def cut(value: Any) -> Any:
        if isinstance(value, str | dict) or np.shape(value)[:1] != (count,):
            return value
        return value.iloc[rows] if hasattr(value, "iloc") else np.asarray(value)[rows]

    return {name: cut(value) for name, value in metadata.items()}


@program("intercept", "standardize")
def _left_out_residuals(
    X: Array, y: Array, alphas: Array, weights: Array, intercept: bool, standardize: bool
) -> Array:
    """Each row's residual when the fit leaves it out, (alphas, rows, K)."""
    problem, _ = prepare_rows(Data(X, y, weights), intercept, standardize)
    spectrum, lam = ridge_spectrum(problem, even=standardize), alphas[:, None] / problem.n
    return left_out_residuals(
        spectrum, lam, intercept, problem.design.dense(), problem.y, problem.w
    )[0].mT
