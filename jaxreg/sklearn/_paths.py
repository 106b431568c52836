"""The `path` of the lasso and elastic net estimators, with scikit-learn's arguments."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_X_y

from jaxreg.inputs import Argument, check_count, check_flag
from jaxreg.methods.penalized.convex import elastic_net, group_lasso, lasso
from jaxreg.penalties import L1_RATIO
from jaxreg.shapes import Keywords, Number, OneOrMore, Values
from jaxreg.sklearn._base import SPARSE_FORMATS, load_numbers, load_weights
from jaxreg.sklearn._sample import Sample

ALPHAS = Argument("alphas", 0, shape="path")
EPS = Argument("eps", 0, ends="()")
# No alpha zeroes a ridge fit, so its grid starts where that of this l1_ratio would.
NEARLY_RIDGE = 1e-3
_TOL = Argument("tol", 0)
# Round-off in the gap itself is not far below this.
_LEAST_TOL = 1e-12
_WITHOUT_EFFECT = frozenset(
    "precompute Xy copy_X coef_init verbose check_input random_state selection".split()  # noqa: SIM905
)


def solver_options(tol: Number | None, max_iter: int | None) -> Keywords:
    """These two as the functions take them."""
    return {
        "tol": max(float(load_numbers(_TOL, tol)), _LEAST_TOL),
        "max_iter": None if max_iter is None else check_count("max_iter", max_iter),
    }


def falling_grid(top: float, count: int, eps: Any) -> np.ndarray:
    """`count` values from `top` down to `eps` times it."""
    count, eps = check_count("alphas", count), load_numbers(EPS, eps)
    return (
        np.geomspace(top, top * eps, count) if top else np.full(count, np.finfo(float).resolution)
    )


def enet_path(
    X: Values,
    y: Values,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int = 100,
    alphas: OneOrMore | None = None,
    return_n_iter: bool = False,
    positive: bool = False,
    sample_weight: Values | float | None = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    **ignored: object,
) -> tuple[np.ndarray | list[int], ...]:
    """The elastic net without an intercept along a grid, as scikit-learn's `enet_path`.

    Returns:
        The alphas (L,), largest first; the coefficients (p, L); the duality gaps; and if asked for,
        the steps. For y (n, K) the outputs share their columns, and the coefficients are (K, p, L).
    """
    for name in ignored.keys() - _WITHOUT_EFFECT:
        raise TypeError(f"path has no option {name!r}.")
    rows, targets = check_X_y(X, y, accept_sparse=SPARSE_FORMATS, multi_output=True, y_numeric=True)
    sample = Sample.of(rows, targets, load_weights(sample_weight, len(targets)), True)
    ratio, shares = float(load_numbers(L1_RATIO, l1_ratio)), sample.weights / sample.weights.sum()
    if check_flag("positive", positive) and not sample.flat:
        raise ValueError("positive=True needs one output. Pass a column of y.")
    if alphas is None or isinstance(alphas, int | np.integer):
        pull = sample.X.T @ (shares[:, None] * sample.y)
        top = np.linalg.norm(np.maximum(pull, 0) if positive else pull, axis=1).max()
        grid = falling_grid(
            top / (ratio or NEARLY_RIDGE), n_alphas if alphas is None else int(alphas), eps
        )
    else:
        grid = np.sort(load_numbers(ALPHAS, alphas).ravel())[::-1]

    options = {"intercept": False, "standardize": False, **solver_options(tol, max_iter)}
    if sample.flat:
        options |= {"lower": 0.0 if positive else None} | (
            {} if ratio == 1 else {"l1_ratio": ratio}
        )
        fit = sample.call(
            lasso if ratio == 1 else elastic_net, sample.grid(grid), output=0, **options
        )
        coef, gaps, steps = fit.coef, fit.gap, fit.n_iter
    else:
        fits = [_several_outputs(sample, alpha, ratio, options) for alpha in grid]
        coef, gaps, steps = (
            np.array([getattr(f, name) for f in fits]) for name in ("coef", "gap", "n_iter")
        )
    count, null_objective = len(grid), (shares @ sample.y**2).sum() / 2
    path = grid, coef[:count, : sample.columns].T, gaps[:count] * null_objective
    return (*path, np.maximum(steps[:count], 1).tolist()) if return_n_iter else path


def lasso_path(X: Values, y: Values, **options: Any) -> tuple[np.ndarray | list[int], ...]:
    """`enet_path` with an `l1_ratio` of 1, as scikit-learn's `lasso_path`."""
    return enet_path(X, y, l1_ratio=1.0, **options)


def _several_outputs(sample: Sample, alpha: float, ratio: float, options: Keywords) -> Any:
    """The multi-task lasso, with the ridge term as a further row for each column."""
    n, p = sample.weights.sum(), sample.columns
    if ratio < 1:
        rows = np.sqrt(n * alpha * (1 - ratio)) * sparse.eye_array(p)
        X = sparse.vstack([sparse.csr_array(sample.X), rows])
        weights = np.append(sample.weights, np.ones(p))
        sample = Sample.of(X, np.pad(sample.y, ((0, p), (0, 0))), weights, True)
    lam = alpha * ratio * n / sample.weights.sum()
    return sample.call(group_lasso, lam, multitask=True, **options)
