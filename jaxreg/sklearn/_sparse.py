"""The lasso, the elastic net and the group lasso at one `alpha`."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from jaxreg.core import Fit
from jaxreg.inputs import Argument, check_count, check_flag, load_groups
from jaxreg.methods.penalized.convex import elastic_net, group_lasso, lasso
from jaxreg.penalties import L1_RATIO
from jaxreg.shapes import ByColumn, Grouping, Keywords, Values
from jaxreg.sklearn._base import LinearRegressor, load_numbers, parameters
from jaxreg.sklearn._paths import enet_path, solver_options
from jaxreg.sklearn._sample import Sample

_ALPHA = Argument("alpha", 0)


@parameters
class SparseRegressor(LinearRegressor):
    """The options of every sparse penalty. A subclass names its function and adds to them."""

    _method: ClassVar[Callable[..., Fit]]

    _: KW_ONLY
    fit_intercept: bool = True
    standardize: bool = False
    max_iter: int | None = None
    tol: float = 1e-8

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a SciPy sparse matrix, with a row for each output."""
        check_is_fitted(self, "coef_")
        arrays = get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if arrays else sparse.csr_matrix)(np.atleast_2d(self.coef_))

    def _options(self, sample: Sample) -> Keywords:
        """The function's keywords, but for `l1_ratio`."""
        return self._flags(standardize="standardize") | solver_options(self.tol, self.max_iter)

    def _store_fits(self, sample: Sample, fits: list[Fit], at: Any = ...) -> None:
        """Keeps the models `at` one place of `fits`, which hold one output each, or all of them."""
        coef = np.column_stack([fit.coef[at] for fit in fits])
        self._store(sample, coef, np.hstack([fit.intercept[at] for fit in fits]))
        mean = np.average(sample.y, 0, sample.weights) if self.fit_intercept else 0
        null_objective = np.average((sample.y - mean) ** 2, 0, sample.weights) / 2
        gaps = np.array([fit.gap[at] for fit in fits]) * null_objective
        # Finding that the start is optimal is one iteration to scikit-learn.
        steps = np.broadcast_to([max(int(fit.n_iter[at]), 1) for fit in fits], gaps.shape).tolist()
        self.dual_gap_, self.n_iter_ = (gaps, steps) if len(gaps) > 1 else (gaps[0], steps[0])


@parameters
class Separable(SparseRegressor):
    """Adds `positive`, and scikit-learn's options that only steer its own solver."""

    path = staticmethod(enet_path)

    _: KW_ONLY
    positive: bool = False
    precompute: object = False
    copy_X: bool = True
    random_state: object = None
    selection: str = "cyclic"

    def _options(self, sample: Sample) -> Keywords:
        lower = 0.0 if check_flag("positive", self.positive) else None
        return {**super()._options(sample), "lower": lower}


class Grouped(SparseRegressor):
    """Reads `groups` and `group_weights`, and gives each added column a group of its own."""

    _method = group_lasso
    groups: Grouping | int | None
    group_weights: ByColumn | None

    def _options(self, sample: Sample) -> Keywords:
        p, groups = sample.columns, 1 if self.groups is None else self.groups
        if np.isscalar(groups):
            groups = np.arange(p) // check_count("groups", groups)
        layout, weights = load_groups(groups, self.group_weights, self._column_names(), p)
        count, added = len(layout.sizes), np.arange(p, sample.padded.X.shape[1])
        if layout.columns is None:
            groups = np.concatenate([layout.labels, added - p + count])
        else:
            members = np.split(layout.columns, np.cumsum(layout.sizes)[:-1])
            groups = [group.tolist() for group in (*members, *added[:, None])]
        if weights is not None:
            weights = np.concatenate([np.broadcast_to(weights, count), np.ones(len(added))])
        return {**super()._options(sample), "groups": groups, "group_weights": weights}


@parameters
class _AtAlpha(SparseRegressor):
    alpha: float = 1.0

    def fit(self, X: Values, y: Values, sample_weight: Values | float | None = None) -> Self:
        """Fits X (n, p) and y (n,), or each column of y (n, K). Weights count rows."""
        sample = self._load(X, y, sample_weight)
        alpha, options = load_numbers(_ALPHA, self.alpha), self._options(sample)
        if hasattr(self, "l1_ratio"):
            options["l1_ratio"] = load_numbers(L1_RATIO, self.l1_ratio)
        together = sample.is_large and sample.outputs > 1
        outputs: Any = [None] if together else range(sample.outputs)
        fits = [sample.call(type(self)._method, alpha, output=k, **options) for k in outputs]
        self._store_fits(sample, fits)
        return self


@parameters
class Lasso(_AtAlpha, Separable):
    """Minimises RSS/(2n) + alpha·‖β‖₁, as scikit-learn's `Lasso` does.

    `precompute`, `copy_X`, `warm_start`, `random_state` and `selection` are accepted and have no
    effect: they steer scikit-learn's solver, not the answer.

    Args:
        alpha: The strength of the penalty.
        fit_intercept: Whether to fit an unpenalised intercept.
        standardize: Whether to penalise the columns as scaled to unit variance.
        max_iter: The most steps of the solver; None leaves it to `jaxreg.lasso`.
        tol: The duality gap to reach, over the null model's objective.
        positive: Whether to keep every coefficient at or above zero.

    Attributes:
        coef_, intercept_: (p,) and a float, or (K, p) and (K,).
        dual_gap_, n_iter_: The gap in the units of the objective, and the solver's steps.
        sparse_coef_: `coef_` as a SciPy sparse matrix.
    """

    _method = lasso

    _: KW_ONLY
    warm_start: bool = False


@parameters
class ElasticNet(_AtAlpha, Separable):
    """Minimises RSS/(2n) + alpha·(l1_ratio·‖β‖₁ + (1 − l1_ratio)·‖β‖²/2), as scikit-learn's does.

    The other arguments and the attributes are those of `Lasso`.
    """

    _method = elastic_net

    _: KW_ONLY
    l1_ratio: float = 0.5
    warm_start: bool = False


@parameters
class GroupLasso(_AtAlpha, Grouped):
    """Minimises RSS/(2n) + alpha·((1 − l1_ratio)·Σ √p_g·‖β_g‖ + l1_ratio·‖β‖₁).

    The arguments not listed here and the attributes are those of `Lasso`.

    Args:
        groups: Any form that `jaxreg.group_lasso` takes, or a number, for groups of that many
            neighbouring columns. None makes each column a group.
        l1_ratio: Above 0, coefficients within a chosen group may be zero too.
        group_weights: Replaces √p_g, as in `jaxreg.group_lasso`.
    """

    _: KW_ONLY
    groups: Grouping | int | None = None
    l1_ratio: float = 0.0
    group_weights: ByColumn | None = None
