"""Least squares on a chosen subset of the columns."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from jaxreg.core import Fit, room_for
from jaxreg.inputs import as_array, check_choice, check_count, column_positions, warn
from jaxreg.methods.subsets.best_subset import best_subset
from jaxreg.methods.subsets.nested import backward_stepwise, forward_stepwise
from jaxreg.methods.subsets.two_way import stepwise
from jaxreg.selection.criteria import criteria
from jaxreg.shapes import Columns, Values
from jaxreg.sklearn._base import LinearRegressor, parameters
from jaxreg.sklearn._sample import Sample

_CRITERIA = "aic", "bic", "cp", "gcv", "adjusted_r2"


@parameters
class _Subset(LinearRegressor):
    _several_outputs = False

    n_features_to_select: int | None = None
    _: KW_ONLY
    criterion: str = "bic"
    noise_variance: float | None = None
    max_size: int | None = None
    force: Columns | None = None
    fit_intercept: bool = True

    def _forced(self, sample: Sample) -> list[int]:
        return column_positions("force", self.force, self._column_names(), sample.columns)

    def _sizes(self, sample: Sample, forced: int) -> tuple[int, int]:
        """The least and the greatest size to search."""
        if self.n_features_to_select is None:
            if self.max_size is None:
                most = (
                    min(sample.columns, forced + room_for(None))
                    if sample.is_sparse
                    else sample.columns
                )
                return forced, max(forced, _distinct_rows(sample, 2 * most) // 2)
            return forced, min(check_count("max_size", self.max_size, forced), sample.columns)
        size = check_count("n_features_to_select", self.n_features_to_select, forced)
        if size > sample.columns:
            raise ValueError(
                f"n_features_to_select is {size}, but X has only n_features={sample.columns}."
            )
        return size, size

    def _fit_by_size(self, sample: Sample, method: Callable[..., Fit], **options: Any) -> Self:
        check_choice("criterion", self.criterion, _CRITERIA)
        force, flags = self._forced(sample), self._flags()
        sizes = sample.counts(*self._sizes(sample, len(force)))
        options |= {"force": force, "max_size": len(sizes) - 1, **flags}
        path = sample.call(method, sizes, output=0, **options)
        best = 0
        if sizes[0] < sizes[-1]:
            variance = "each" if self.noise_variance is None else self.noise_variance
            score = functools.partial(criteria, path, noise_variance=variance)
            values = getattr(sample.call(score, output=0, **flags), self.criterion)
            if not np.isfinite(values).any():
                raise ValueError(
                    f"{self.criterion} is undefined, because sample_weight counts rows and sums to "
                    f"{sample.weights.sum():.3g}. Scale it up, or pass n_features_to_select."
                )
            best = int(np.nanargmin(-values if self.criterion == "adjusted_r2" else values))
            if self.max_size is None and sizes[best] == sizes[-1] < sample.columns:
                warn(
                    f"{self.criterion} was still improving at {sizes[-1]} columns, the most that "
                    "it tries, so the model probably overfits. Pass noise_variance or "
                    "max_size, or cross-validate n_features_to_select.",
                    UserWarning,
                )
        return self._store_subset(sample, path.coef[best], path.intercept[best])

    def _store_subset(self, sample: Sample, coef: np.ndarray, intercept: np.ndarray) -> Self:
        self._store(sample, coef, intercept)
        self.support_ = self.coef_ != 0
        self.support_[self._forced(sample)] = True
        return self


@parameters
class BestSubset(_Subset):
    """Least squares on the best subset of the columns, by exact search.

    Args:
        n_features_to_select: The size of the subset. None chooses it by `criterion`.
        criterion: "aic", "bic", "cp", "gcv" or "adjusted_r2", as in `jaxreg.criteria`. Its n is
            the sum of the weights.
        noise_variance: σ² for the criterion. With None each model estimates its own.
        max_size: The largest size to choose. The default is half the number of distinct rows,
            since a criterion favours a model that nearly interpolates; reaching that warns. On
            a large sparse X it is at most 100.
        force: The columns that every model has, as positions, names or a mask.
        fit_intercept: Whether to fit one.
        max_nodes: The budget of `jaxreg.best_subset`.

    Attributes:
        coef_, intercept_: (p,), zero outside the subset, and a float.
        support_: (p,), whether each column was chosen.
    """

    _: KW_ONLY
    max_nodes: int | None = None

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,). Weights count rows."""
        sample = self._load(X, y, sample_weight)
        return self._fit_by_size(sample, best_subset, max_nodes=self.max_nodes)


@parameters
class Stepwise(_Subset):
    """Least squares on a subset found one column at a time.

    The other arguments and the attributes are those of `BestSubset`.

    Args:
        direction: "forward" or "backward" for a nested path, of which one size is kept; or "both"
            for `jaxreg.stepwise`, which adds and drops until "aic" or "bic" stops improving.
    """

    _: KW_ONLY
    direction: str = "forward"

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,). Weights count rows."""
        check_choice("direction", self.direction, ("forward", "backward", "both"))
        forward = self.direction == "forward"
        # The other searches compare the number of columns with the number of rows.
        sample = self._load(X, y, sample_weight, pad_columns=forward)
        if self.direction != "both":
            return self._fit_by_size(sample, forward_stepwise if forward else backward_stepwise)
        if self.n_features_to_select is not None or self.max_size is not None:
            raise ValueError(
                'direction="both" stops by its criterion, so it takes neither n_features_to_select '
                'nor max_size. Use direction="forward".'
            )
        options: dict[str, Any] = {
            "criterion": self.criterion,
            "noise_variance": self.noise_variance,
        }
        fit = sample.call(
            stepwise, output=0, force=self._forced(sample), **options, **self._flags()
        )
        return self._store_subset(sample, fit.coef, fit.intercept)


def _distinct_rows(sample: Sample, enough: int) -> int:
    """How many different rows have weight, counted up to `enough`."""
    seen: set[bytes] = set()
    for row in np.flatnonzero(sample.weights):
        seen.add(as_array("X", sample.X[[row]]).tobytes() + sample.y[row].tobytes())
        if len(seen) == enough:
            break
    return len(seen)
