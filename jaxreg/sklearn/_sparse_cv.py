"""The sparse penalties, with `alpha` and `l1_ratio` chosen by cross-validation."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from jaxreg.core import Fit, prepare_rows
from jaxreg.inputs import Data, load_data, load_groups
from jaxreg.methods.penalized.convex import elastic_net, lasso
from jaxreg.methods.penalized.grid import squared_lam_max
from jaxreg.penalties import L1_RATIO, GroupLasso, Lasso, Regularizer
from jaxreg.runtime import program
from jaxreg.selection.cv.cross_validation import cross_validate
from jaxreg.shapes import ByColumn, Grouping, Keywords, Number, Options, Scalar, Splitting, Values
from jaxreg.sklearn._base import SplitsRows, load_numbers, parameters
from jaxreg.sklearn._paths import ALPHAS, NEARLY_RIDGE, falling_grid, lasso_path
from jaxreg.sklearn._sample import Sample
from jaxreg.sklearn._sparse import Grouped, Separable, SparseRegressor

Splits = list[tuple[np.ndarray, np.ndarray]]

_L1_RATIOS = dataclasses.replace(L1_RATIO, shape="path")


@parameters
class _Searched(SplitsRows, SparseRegressor):
    _several_outputs = False

    _: KW_ONLY
    eps: float = 1e-3
    alphas: Any = 100
    cv: Splitting | None = None
    verbose: bool | int = False
    n_jobs: int | None = None

    def fit(
        self, X: Values, y: Values, sample_weight: Values | float | None = None, **params: Any
    ) -> Self:
        """Chooses the penalty and fits all rows. `params` are routed to the splitter."""
        sample = self._load(X, y, sample_weight)
        options, splits = self._options(sample), self._split(sample, params)
        settings: list[dict[str, float]] = [{}]
        if hasattr(self, "l1_ratio"):
            ratios = load_numbers(_L1_RATIOS, self.l1_ratio).ravel()
            settings = [{"l1_ratio": float(ratio)} for ratio in ratios]
        automatic = self.alphas is None or isinstance(self.alphas, int | np.integer)
        if automatic:
            grids = np.array([self._grid(sample, options | setting) for setting in settings])
        else:
            given = np.sort(load_numbers(ALPHAS, self.alphas).ravel())[::-1]
            grids = np.tile(given, (len(settings), 1))

        search = _search_together if sample.is_large else _search_in_turn
        found = [
            search(type(self)._method, sample, grid, splits, options | setting)
            for grid, setting in zip(grids, settings, strict=True)
        ]
        errors = np.array([fold_errors.T for fold_errors, _ in found])
        line, at = np.unravel_index(np.argmin(errors.mean(2)), grids.shape)
        self.alpha_, self.mse_path_ = float(grids[line, at]), np.squeeze(errors)
        self.alphas_ = grids if automatic and len(grids) > 1 else grids[0]
        if settings[line]:
            self.l1_ratio_ = settings[line]["l1_ratio"]
        self._store_fits(sample, [found[line][1]], at)
        return self

    def _grid(self, sample: Sample, options: dict[str, Any]) -> np.ndarray:
        count = 100 if self.alphas is None else self.alphas
        return falling_grid(self._alpha_max(sample, options), count, self.eps)

    def _alpha_max(self, sample: Sample, options: Keywords) -> float:
        top = _lam_max(sample, Lasso(lower=options["lower"]), options)
        return top / (options.get("l1_ratio", 1) or NEARLY_RIDGE)


@parameters
class LassoCV(_Searched, Separable):
    """The lasso at the `alpha` of least cross-validated error, as scikit-learn's `LassoCV`.

    The arguments and attributes not listed here are those of `Lasso`. `verbose` and `n_jobs` have
    no effect.

    Args:
        alphas: The values to try; or how many, falling geometrically from the least that zeroes
            every coefficient.
        eps: The last of those values over the first.
        cv: A count of unshuffled folds, by default 5; a splitter; or (train, test) pairs. A split
            with no weight on one side is left out.

    Attributes:
        alpha_: The value with the least mean error over the folds.
        alphas_, mse_path_: The grid, largest first, and its errors, of shape (alphas, folds).
    """

    _method = lasso
    path = staticmethod(lasso_path)


@parameters
class ElasticNetCV(_Searched, Separable):
    """The elastic net with the least cross-validated error, as scikit-learn's `ElasticNetCV`.

    It is `LassoCV` with an `l1_ratio`. Given several, `l1_ratio_` is the best of them, and
    `mse_path_` and an automatic `alphas_` have an axis for them in front.
    """

    _method = elastic_net

    _: KW_ONLY
    l1_ratio: Number = 0.5


@parameters
class GroupLassoCV(_Searched, Grouped):
    """`GroupLasso`, with `alpha` and `l1_ratio` chosen as `ElasticNetCV` chooses them."""

    _: KW_ONLY
    groups: Grouping | int | None = None
    l1_ratio: Number = 0.0
    group_weights: ByColumn | None = None

    def _alpha_max(self, sample: Sample, options: Keywords) -> float:
        width = sample.padded.X.shape[1]
        groups, weights = load_groups(options["groups"], options["group_weights"], None, width)
        return _lam_max(sample, GroupLasso(groups, options["l1_ratio"], weights), options)


def _search_in_turn(
    method: Callable[..., Fit], sample: Sample, grid: np.ndarray, splits: Splits, options: Any
) -> tuple[np.ndarray, Fit]:
    """The errors (folds, alphas) and the path on all rows, from one program for any splitter."""
    lams, errors = sample.grid(grid), []
    for train, test in splits:
        path = sample.restricted(train).call(method, lams, output=0, **options)
        residuals = sample.padded.X[test] @ path.coef.T + path.intercept - sample.y[test]
        errors.append(np.average(residuals**2, 0, sample.weights[test])[: len(grid)])
    return np.array(errors), sample.call(method, lams, output=0, **options)


def _search_together(
    method: Callable[..., Fit], sample: Sample, grid: np.ndarray, splits: Splits, options: Any
) -> tuple[np.ndarray, Fit]:
    """The same from `cross_validate`, whose folds share one pass over X and run in threads."""
    # That takes a partition of the rows, so each added row is held out by one fold too.
    added = np.arange(sample.rows, len(sample.padded.y))
    owner = added % len(splits)
    folds = [
        (np.append(train, added[owner != k]), np.append(test, added[owner == k]))
        for k, (train, test) in enumerate(splits)
    ]
    search = functools.partial(cross_validate, method)
    result = sample.call(search, grid, output=0, folds=folds, **options)
    return result.fold_errors, result.path


def _lam_max(sample: Sample, penalty: Regularizer, options: Options) -> float:
    flags = options["intercept"], options["standardize"]

    def top(X: Values, y: Values, weights: Values) -> Scalar:
        return _posed_lam_max(load_data(X, y, weights, lazy=True)[0], penalty, flags)

    return float(sample.call(top, output=0))


@program("flags")
def _posed_lam_max(data: Data, penalty: Regularizer, flags: tuple[bool, bool]) -> Scalar:
    return squared_lam_max(prepare_rows(data, *flags)[0], penalty, None)
