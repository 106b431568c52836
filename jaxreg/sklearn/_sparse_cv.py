"""The sparse penalties, with `alpha` and `l1_ratio` chosen by cross-validation."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxreg.core.data import Data
from jaxreg.core.fit import Fit
from jaxreg.core.prepare import prepare_rows
from jaxreg.methods.elastic_net import L1_RATIO, elastic_net, pose_elastic_net
from jaxreg.methods.group_lasso import pose_group_lasso
from jaxreg.methods.groups import load_groups
from jaxreg.methods.lasso import lasso
from jaxreg.methods.sparse import Posed, lam_max
from jaxreg.selection.cross_validation import cross_validate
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
    cv: Any = None
    verbose: Any = False
    n_jobs: int | None = None

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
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

    def _alpha_max(self, sample: Sample, options: dict[str, Any]) -> float:
        top = _lam_max(sample, pose_elastic_net, options, lower=options["lower"])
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
    l1_ratio: Any = 0.5


@parameters
class GroupLassoCV(_Searched, Grouped):
    """`GroupLasso`, with `alpha` and `l1_ratio` chosen as `ElasticNetCV` chooses them."""

    _: KW_ONLY
    groups: Any = None
    l1_ratio: Any = 0.0
    group_weights: Any = None

    def _alpha_max(self, sample: Sample, options: dict[str, Any]) -> float:
        width = sample.padded.X.shape[1]
        groups, weights = load_groups(options["groups"], options["group_weights"], None, width)
        penalty = {"groups": groups, "group_weights": weights, "l1_ratio": options["l1_ratio"]}
        return _lam_max(sample, pose_group_lasso, options, **penalty)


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
    added = np.arange(sample.rows, len(sample.padded.X))
    owner = added % len(splits)
    folds = [
        (np.append(train, added[owner != k]), np.append(test, added[owner == k]))
        for k, (train, test) in enumerate(splits)
    ]
    search = functools.partial(cross_validate, method)
    result = sample.call(search, grid, output=0, folds=folds, **options)
    return result.fold_errors, result.path


def _lam_max(sample: Sample, pose: Callable[..., Posed], options: Any, **penalty: Any) -> float:
    flags = options["intercept"], options["standardize"]
    return float(sample.call(_posed_lam_max, output=0, pose=pose, flags=flags, **penalty))


@functools.partial(jax.jit, static_argnames=("pose", "flags"))
def _posed_lam_max(
    X: Array, y: Array, weights: Array, pose: Any, flags: tuple[bool, bool], **penalty: Any
) -> Array:
    problem, _ = prepare_rows(Data(X, y, weights), *flags)
    return lam_max(pose(problem, **penalty))
