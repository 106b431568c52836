"""Least squares, and the regressions of counts, of quantiles and of data with outliers."""

import math
from dataclasses import KW_ONLY
from typing import Self

import numpy as np
from scipy.optimize import brentq
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from jaxreg.core import Fit
from jaxreg.inputs import Argument, check_flag
from jaxreg.methods.penalized.convex import elastic_net, lasso
from jaxreg.methods.spectral.ols import ols
from jaxreg.shapes import Keywords, Options, Values
from jaxreg.sklearn._base import LinearRegressor, load_numbers, parameters
from jaxreg.sklearn._paths import solver_options
from jaxreg.sklearn._sample import Sample

_ALPHA = Argument("alpha", 0)
_EPSILON = Argument("epsilon", 1)
# Huber's scale is sought down to this share of the spread of y. It is 0 if most rows fit exactly.
_LEAST_SCALE = 1e-9


@parameters
class LinearRegression(LinearRegressor):
    """Least squares, as scikit-learn's `LinearRegression`; of least norm if X is rank deficient.

    `copy_X`, `tol` and `n_jobs` have no effect. `positive` keeps coefficients at or above zero.

    Attributes:
        coef_, intercept_: (p,) and a float, or (K, p) and (K,).
        rank_: The rank of X, unless `positive`.
    """

    _: KW_ONLY
    fit_intercept: bool = True
    copy_X: bool = True
    tol: float = 1e-6
    n_jobs: int | None = None
    positive: bool = False

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,) or (n, K). Weights count rows."""
        sample = self._load(X, y, sample_weight)
        if check_flag("positive", self.positive):
            fit = sample.call(lasso, 0.0, lower=0.0, **self._flags())
        else:
            fit = sample.call(ols, **self._flags())
            self.rank_ = int(fit.details["rank"])
        self._store(sample, fit.coef, fit.intercept)
        if not sample.flat:
            self.coef_ = np.atleast_2d(self.coef_)
        return self


@parameters
class _OneLoss(LinearRegressor):
    _several_outputs = False

    _: KW_ONLY
    fit_intercept: bool = True
    standardize: bool = False
    max_iter: int | None = None
    tol: float = 1e-8

    def _options(self) -> Keywords:
        return self._flags(standardize="standardize") | solver_options(self.tol, self.max_iter)

    def _keep(self, sample: Sample, fit: Fit) -> Self:
        self._store(sample, np.asarray(fit.coef), np.asarray(fit.intercept))
        self.n_iter_ = max(int(fit.n_iter), 1)
        return self


@parameters
class PoissonRegressor(_OneLoss):
    """Minimises half the mean Poisson deviance + alpha·‖β‖²/2, as scikit-learn's does.

    `solver`, `warm_start` and `verbose` have no effect. The rest is as in `Lasso`.
    """

    _: KW_ONLY
    alpha: float = 1.0
    solver: str = "lbfgs"
    warm_start: bool = False
    verbose: int = 0

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and counts or rates y (n,). Weights count rows."""
        sample, alpha = self._load(X, y, sample_weight), load_numbers(_ALPHA, self.alpha)
        options: Options = {"loss": "poisson", "l1_ratio": 0.0, **self._options()}
        return self._keep(sample, sample.call(elastic_net, alpha, output=0, **options))

    def predict(self, X: Values) -> np.ndarray:
        """The expected y for each row of X."""
        return np.exp(super().predict(X))

    def score(self, X: Values, y: Values, sample_weight: Values | None = None) -> float:
        """The share of the deviance that is explained."""
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


@parameters
class QuantileRegressor(_OneLoss):
    """Minimises the mean pinball loss + alpha·‖β‖₁, as scikit-learn's does.

    `solver` and `solver_options` have no effect. The rest is as in `Lasso`.
    """

    _: KW_ONLY
    quantile: float = 0.5
    alpha: float = 1.0
    solver: str = "highs"
    solver_options: Options | None = None

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,). Weights count rows."""
        sample, alpha = self._load(X, y, sample_weight), load_numbers(_ALPHA, self.alpha)
        options: Options = {"loss": "quantile", "quantile": self.quantile, **self._options()}
        return self._keep(sample, sample.call(lasso, alpha, output=0, **options))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # The default alpha zeroes most coefficients.
        tags.regressor_tags.poor_score = True
        return tags


@parameters
class HuberRegressor(_OneLoss):
    """Huber's regression with its scale fitted too, as scikit-learn's `HuberRegressor`.

    It minimises Σ (σ + σ·H(r/σ)) + alpha·‖β‖², where H(z) is z² up to |z| = epsilon and straight
    from there on. `warm_start` has no effect.

    Attributes:
        scale_, outliers_: σ, and which rows have a residual above epsilon·σ.
    """

    _: KW_ONLY
    epsilon: float = 1.35
    alpha: float = 1e-4
    warm_start: bool = False

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,). Weights count rows."""
        sample = self._load(X, y, sample_weight)
        alpha, epsilon = load_numbers(_ALPHA, self.alpha), load_numbers(_EPSILON, self.epsilon)
        weights, response = sample.weights, sample.y[:, 0]
        options: Options = {"loss": "huber", "l1_ratio": 0.0, **self._options()}

        def residuals(fit: Fit) -> np.ndarray:
            return np.abs(response - sample.X @ fit.coef[: sample.columns] - fit.intercept)

        def at_scale(scale: float, quiet: bool = True) -> tuple[Fit, np.ndarray]:
            lam, own = alpha * scale / weights.sum(), {"delta": epsilon * scale, **options}
            fit = sample.call(elastic_net, lam, output=0, quiet=quiet, **own)
            return fit, residuals(fit)

        def slope(log_scale: float) -> float:
            """That of the objective in σ, once the coefficients are solved for. It only rises."""
            sizes = at_scale(math.exp(log_scale))[1] / math.exp(log_scale)
            return 1 - np.average(np.minimum(sizes, epsilon) ** 2, weights=weights)

        counted = response[weights > 0]
        high = math.log(
            2 * ((np.ptp(counted) if self.fit_intercept else np.abs(counted).max()) or 1)
        )
        low, floor = high - 2, high + math.log(_LEAST_SCALE)
        while (is_above := slope(low) > 0) and low > floor:
            high, low = low, low - 2
        self.scale_ = math.exp(low if is_above else brentq(slope, low, high, xtol=1e-12))
        if is_above:
            # As σ falls to 0 the loss becomes 2·epsilon·|r|, whose kink has a solver of its own.
            sharp: Options = {**options, "loss": "absolute"}
            fit = sample.call(elastic_net, alpha / epsilon / weights.sum(), output=0, **sharp)
            sizes = residuals(fit)
        else:
            fit, sizes = at_scale(self.scale_, quiet=False)
        self.outliers_ = sizes > epsilon * self.scale_
        return self._keep(sample, fit)
