"""The study of Hastie, Tibshirani and Tibshirani (2020): best subset, forward stepwise or lasso?"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.core import Fit
from jaxreg.inputs import check_choice
from jaxreg.methods.penalized.convex import lasso
from jaxreg.methods.penalized.two_stage import relaxed_lasso
from jaxreg.methods.subsets.best_subset import best_subset
from jaxreg.methods.subsets.nested import forward_stepwise
from jaxreg.shapes import Keywords, Scalar
from jaxreg.studies._compare import compare
from jaxreg.studies._comparison import Comparison
from jaxreg.studies._generators import PATTERNS
from jaxreg.studies._scoring import METRICS
from jaxreg.studies._trial import Trial

# Rows, columns and true non-zeros.
SIZES = {
    "low": (100, 10, 5),
    "medium": (500, 100, 5),
    "high-5": (50, 1000, 5),
    "high-10": (100, 1000, 10),
}
_LARGEST_SUBSET = 50
_BLENDS = np.linspace(1, 0, 10)


def selection_study(
    key: Array, replicates: int = 10, *, setting: str = "low", **options: Any
) -> Comparison:
    """Best subset, forward stepwise, the lasso and the relaxed lasso, each tuned by validation.

    There are 120 combinations of the four patterns, autoregressive correlation 0, 0.35 and 0.7,
    and ten signal-to-noise ratios from 0.05 to 6. No model has an intercept. Best subset is exact
    in the low setting, and `search="swap"` in the others. The metric "proven", after the usual
    five, is 0 where the chosen subset is not shown to be the best of its size.

    Args:
        key: A JAX random key.
        replicates: How many data sets to draw in each combination.
        setting: (n, p, nonzero): "low" (100, 10, 5), "medium" (500, 100, 5), "high-5"
            (50, 1000, 5) or "high-10" (100, 1000, 10).
        options: `store`, `batch_size`, `mesh` and `progress`, as in `compare`.
    """
    check_choice("setting", setting, list(SIZES))
    metrics = METRICS | {"proven": _proven}
    return compare(methods(setting), grid(setting), key, replicates, metrics=metrics, **options)


def grid(setting: str) -> Keywords:
    """The settings of `simulate`."""
    return dict(
        zip(("n", "p", "nonzero"), SIZES[setting], strict=True),
        structure="autoregressive",
        pattern=list(PATTERNS),
        correlation=[0.0, 0.35, 0.7],
        # Rounded, they name the same stored pieces whatever computed the logarithms.
        snr=np.geomspace(0.05, 6, 10).round(10).tolist(),
    )


def methods(setting: str) -> dict[str, Callable[..., Fit]]:
    """The four methods by name. The grids of λ are as deep as glmnet's."""
    n, p, _ = SIZES[setting]
    subsets: Keywords = {"intercept": False, "max_size": min(n, p, _LARGEST_SUBSET)}
    paths: Keywords = {"intercept": False, "lam_min_ratio": 1e-4 if n > p else 1e-2}
    search = "exact" if setting == "low" else "swap"

    def relaxed(X: Array, y: Array) -> Fit:
        blend = functools.partial(relaxed_lasso, X, y, n_lam=50, **paths)
        return jax.vmap(lambda gamma: blend(gamma=gamma))(_BLENDS.astype(X.dtype))

    return {
        "best subset": functools.partial(best_subset, search=search, **subsets),
        "forward stepwise": functools.partial(forward_stepwise, **subsets),
        "lasso": functools.partial(lasso, **paths),
        "relaxed lasso": relaxed,
    }


def _proven(fit: Fit, trial: Trial) -> Scalar:
    return fit.details.get("proven", fit.converged)
