"""Regression on principal components and on partial least squares directions."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from jaxreg.core import Fit
from jaxreg.inputs import as_array, check_count, design, stays_sparse
from jaxreg.methods.spectral.directions import pcr, pls
from jaxreg.shapes import Loaded, Values
from jaxreg.sklearn._base import LinearRegressor, parameters
from jaxreg.sklearn._sample import Sample


class _Derived(ClassNamePrefixFeaturesOutMixin, TransformerMixin, LinearRegressor):
    n_components: int | None
    scale: bool
    fit_intercept: bool

    def transform(self, X: Values) -> np.ndarray:
        """The components of the rows of X, (n, n_components_)."""
        return self._scores(self._load_new(X))

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _scores(self, X: Values) -> np.ndarray:
        rotations = self._rotations / self._x_scale[:, None]
        if stays_sparse(X):
            return X @ rotations - self._x_mean @ rotations
        return (as_array("X", X) - self._x_mean) @ rotations

    def _restored(self, name: str, scores: Any, loadings: np.ndarray) -> np.ndarray:
        scores = check_array(scores, dtype=float, input_name=name)
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"{name} must hold the {self.n_components_} components that transform gives, but "
                f"has {scores.shape[1]} columns."
            )
        return scores @ loadings.T

    def _fit_path(self, sample: Sample, method: Callable[..., Fit]) -> Any:
        """The models from 0 components up, the last being the one wanted."""
        most = min(sample.rows, sample.columns)
        count = check_count(
            "n_components", most if self.n_components is None else self.n_components
        )
        if count > most:
            raise ValueError(
                f"n_components is {count}, but can be at most {most}, with "
                f"n_samples={sample.rows} and n_features={sample.columns}."
            )
        path = sample.call(method, sample.counts(0, count), **self._flags(standardize="scale"))
        directions = path.details["direction"][1 : count + 1, : sample.columns]
        self.n_components_ = count
        if self.n_components is None:
            self.n_components_ = int(directions.any(1).sum())
        self._rotations = directions[: self.n_components_].T
        self._x_mean, self._x_scale = self._units(sample.X, sample.weights)
        return path

    def _units(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the scale of each column, with scikit-learn's divisor of n − 1."""
        n, mean = weights.sum(), np.zeros(values.shape[1])
        if stays_sparse(values):
            with jax.enable_x64(True):
                moments = design(values).moments(jnp.asarray(weights / n), bool(self.fit_intercept))
                mean, square = map(np.array, moments)
        else:
            if self.fit_intercept:
                # Measured from one of its own values, a constant column has no round-off.
                origin = values[np.argmax(weights)]
                mean = origin + weights @ (values - origin) / n
            square = weights @ (values - mean) ** 2 / n
        if not self.scale:
            return mean, np.ones_like(mean)
        scale = np.sqrt(square * (n / (n - 1) if n >= 2 else 1))
        return mean, np.where(scale > 0, scale, 1)


@parameters
class PCR(_Derived):
    """Least squares on the first principal components: `PCA`, then `LinearRegression`.

    Args:
        n_components: How many. None takes all that there are.
        scale: Whether to take the components of columns scaled to unit variance.
        fit_intercept: Whether to centre the data and fit one.

    Attributes:
        coef_, intercept_: For the original columns: (p,) and a float, or (K, p) and (K,).
        components_: (n_components_, p), the principal axes. Any beyond the rank of X are zero.
        explained_variance_ratio_: (n_components_,), the share of X's variance along each.
    """

    n_components: int | None = None
    _: KW_ONLY
    scale: bool = False
    fit_intercept: bool = True

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,) or (n, K). Weights count rows."""
        sample = self._load(X, y, sample_weight)
        path = self._fit_path(sample, pcr)
        self._store(sample, path.coef[-1], path.intercept[-1])
        self._rotations = self._rotations * _signs(self._rotations)
        self.components_ = self._rotations.T
        explained = path.details["explained_variance"]
        self.explained_variance_ratio_ = np.diff(explained)[: self.n_components_]
        return self

    def inverse_transform(self, X: Values) -> np.ndarray:
        """The rows (n, p) that these components stand for."""
        check_is_fitted(self, "coef_")
        return self._restored("X", X, self._rotations) * self._x_scale + self._x_mean


@parameters
class PLS(_Derived):
    """Partial least squares, as scikit-learn's `PLSRegression`.

    `max_iter`, `tol` and `copy` are accepted and have no effect: each direction is found exactly.

    Args:
        n_components: How many directions.
        scale: Whether to scale the columns of X and y to unit variance.
        fit_intercept: Whether to centre the data and fit one.

    Attributes:
        coef_, intercept_: (K, p) and (K,), so that a prediction is `X @ coef_.T + intercept_`.
            `PLSRegression` keeps the mean of y as its `intercept_`, and centres X to predict.
        x_weights_, x_rotations_, x_loadings_: (p, n_components), as in `PLSRegression`.
        y_weights_, y_rotations_, y_loadings_: (K, n_components), likewise.
        x_scores_, y_scores_: (n, n_components), likewise.
    """

    n_components: int = 2
    _: KW_ONLY
    scale: bool = True
    fit_intercept: bool = True
    max_iter: int = 500
    tol: float = 1e-6
    copy: bool = True

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,) or (n, K). Weights count rows."""
        sample = self._load(X, y, sample_weight)
        y_mean, y_scale = self._units(sample.y, sample.weights)
        path = self._fit_path(sample.replace(y=sample.padded.y / y_scale), pls)
        self.coef_ = (path.coef[-1, : sample.columns] * y_scale).T
        self.intercept_ = path.intercept[-1] * y_scale
        self.n_iter_, self._flat = 1, sample.flat
        self._describe_x(sample)
        self._describe_y((sample.y - y_mean) / y_scale, sample.weights)
        return self

    def predict(self, X: Values) -> np.ndarray:
        """The predictions for the rows of X, with the shape that y had."""
        predictions = super().predict(X)
        return predictions[:, 0] if self._flat else predictions

    def inverse_transform(
        self, X: Values, y: Loaded | None = None
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """The rows (n, p) that the scores X stand for; with scores `y`, the responses too."""
        check_is_fitted(self, "coef_")
        rows = self._restored("X", X, self.x_loadings_) * self._x_scale + self._x_mean
        if y is None:
            return rows
        # The model is that of the scaled columns, so it holds the units of y.
        scaled = self.y_loadings_ @ self._rotations.T / self._x_scale
        y_scale = (self.coef_ * scaled).sum(1) * _reciprocal((scaled**2).sum(1))
        y_mean = self.coef_ @ self._x_mean + self.intercept_
        return rows, self._restored("y", y, self.y_loadings_) * y_scale + y_mean

    def _describe_x(self, sample: Sample) -> None:
        # Each rotation is its weight vector plus earlier ones, and those are orthonormal.
        weights, triangle = np.linalg.qr(self._rotations)
        signs = _signs(weights) * self._rotations.any(0)
        self.x_weights_ = weights * signs
        self._rotations = self._rotations * signs * _reciprocal(np.diagonal(triangle))
        self.x_rotations_ = self._rotations
        self.x_scores_ = self._scores(sample.X)
        # Centred scores take the mean out of a sparse X by themselves.
        X = sample.X if sample.is_sparse else sample.X - self._x_mean
        self.x_loadings_ = self._loadings(X, sample.weights) / self._x_scale[:, None]

    def _describe_y(self, scaled: np.ndarray, weights: np.ndarray) -> None:
        self.y_weights_ = self.y_loadings_ = loadings = self._loadings(scaled, weights)
        overlap = loadings.T @ loadings
        self.y_rotations_ = loadings @ np.linalg.pinv(overlap, rtol=1e-14)
        # Each score is taken of what the earlier components leave of y.
        left = scaled @ loadings - self.x_scores_ @ np.triu(overlap, 1)
        self.y_scores_ = left * _reciprocal(np.diagonal(overlap))

    def _loadings(self, scaled: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The slope of each column on each component."""
        weighted = weights[:, None] * self.x_scores_
        return scaled.T @ weighted * _reciprocal(weights @ self.x_scores_**2)


def _signs(vectors: np.ndarray) -> np.ndarray:
    """The sign of each column's largest entry, which scikit-learn makes positive."""
    return np.sign(vectors[np.abs(vectors).argmax(0), np.arange(vectors.shape[1])])


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)
