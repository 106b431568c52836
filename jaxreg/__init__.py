"""Exact, batched and differentiable linear regression in JAX.

Every method is called as `method(X, y, param=None, *, weights=None, intercept=True,
standardize=True, ...)` and returns a `Fit`. A scalar `param` gives one model, a vector gives a
path, and None gives the method's default path.

`jaxreg.plot` and `jaxreg.sklearn` need extras, and are imported when first used.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxreg import studies
from jaxreg.core.data import PrecisionWarning
from jaxreg.core.dummies import dummies
from jaxreg.core.fit import Fit, Status
from jaxreg.core.method import ConvergenceWarning
from jaxreg.core.strategy import strategy
from jaxreg.methods.adaptive_lasso import adaptive_lasso
from jaxreg.methods.backward_stepwise import backward_stepwise
from jaxreg.methods.best_subset import best_subset
from jaxreg.methods.bridge import bridge
from jaxreg.methods.concave import mcp, scad
from jaxreg.methods.dantzig import dantzig
from jaxreg.methods.directions import pcr, pls
from jaxreg.methods.elastic_net import elastic_net
from jaxreg.methods.forward_stagewise import forward_stagewise
from jaxreg.methods.forward_stepwise import forward_stepwise
from jaxreg.methods.fused_lasso import fused_lasso
from jaxreg.methods.group_lasso import group_lasso
from jaxreg.methods.inference.bayes import Posterior, bayesian_regression
from jaxreg.methods.inference.least_squares import ols_inference
from jaxreg.methods.inference.result import Inference
from jaxreg.methods.inference.ridge_sampling import ridge_sampling
from jaxreg.methods.lar import lar, lasso_by_bound, lasso_by_fraction
from jaxreg.methods.lasso import lasso
from jaxreg.methods.ols import ols
from jaxreg.methods.orthogonalize import orthogonalize
from jaxreg.methods.outputs import (
    CanonicalCorrelation,
    canonical_correlation,
    curds_and_whey,
    reduced_rank,
)
from jaxreg.methods.penalized import penalized
from jaxreg.methods.relaxed_lasso import relaxed_lasso
from jaxreg.methods.ridge import ridge, ridge_by_bound, ridge_by_df, ridge_gcv, ridge_loo
from jaxreg.methods.stepwise import stepwise
from jaxreg.penalties.base import Penalty
from jaxreg.penalties.losses import Loss
from jaxreg.selection.compression import compress
from jaxreg.selection.conditions import optimality
from jaxreg.selection.criteria import Criteria, criteria
from jaxreg.selection.cross_validation import cross_validate
from jaxreg.selection.curve import CrossValidation
from jaxreg.selection.tuning import Tuning, tune
from jaxreg.studies._replicate import replicate

__version__ = "0.1.0"

__all__ = [
    "CanonicalCorrelation",
    "ConvergenceWarning",
    "Criteria",
    "CrossValidation",
    "Fit",
    "Inference",
    "Loss",
    "Penalty",
    "Posterior",
    "PrecisionWarning",
    "Status",
    "Tuning",
    "adaptive_lasso",
    "backward_stepwise",
    "bayesian_regression",
    "best_subset",
    "bridge",
    "canonical_correlation",
    "compress",
    "criteria",
    "cross_validate",
    "curds_and_whey",
    "dantzig",
    "dummies",
    "elastic_net",
    "forward_stagewise",
    "forward_stepwise",
    "fused_lasso",
    "group_lasso",
    "lar",
    "lasso",
    "lasso_by_bound",
    "lasso_by_fraction",
    "mcp",
    "ols",
    "ols_inference",
    "optimality",
    "orthogonalize",
    "pcr",
    "penalized",
    "pls",
    "reduced_rank",
    "relaxed_lasso",
    "replicate",
    "ridge",
    "ridge_by_bound",
    "ridge_by_df",
    "ridge_gcv",
    "ridge_loo",
    "ridge_sampling",
    "scad",
    "stepwise",
    "strategy",
    "studies",
    "tune",
]


def __getattr__(name: str) -> _ModuleType:
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"jaxreg.{name}")
    raise AttributeError(f"module 'jaxreg' has no attribute {name!r}")
