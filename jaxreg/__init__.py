"""Exact, batched and differentiable linear regression in JAX.

Every method is called as `method(X, y, param=None, *, weights=None, intercept=True,
standardize=True, ...)` and returns a `Fit`. A scalar `param` gives one model, a vector gives a
path, and None gives the method's default path.

`jaxreg.plot` and `jaxreg.sklearn` need extras, and are imported when first used.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxreg import _moved, studies
from jaxreg.compression.rows import compress
from jaxreg.core import ConvergenceWarning, Fit, Status
from jaxreg.designs import Design
from jaxreg.inference.bayes import Posterior, bayesian_regression
from jaxreg.inference.debiased import DebiasedLasso, debiased_lasso
from jaxreg.inference.least_squares import ols_inference
from jaxreg.inference.nodewise import Nodewise, nodewise_lasso
from jaxreg.inference.result import Inference
from jaxreg.inference.ridge_sampling import ridge_sampling
from jaxreg.inference.selective import SelectiveInference, selective_inference
from jaxreg.inference.stability import Stability, stability_selection
from jaxreg.inference.survival import BaselineHazard, baseline_hazard
from jaxreg.inputs import PrecisionWarning, design, dummies
from jaxreg.losses import Loss
from jaxreg.methods.paths.dantzig import dantzig
from jaxreg.methods.paths.forward_stagewise import forward_stagewise
from jaxreg.methods.paths.lar import lar, lasso_by_bound, lasso_by_fraction
from jaxreg.methods.penalized.concave import bridge, mcp, scad
from jaxreg.methods.penalized.convex import elastic_net, fused_lasso, group_lasso, lasso
from jaxreg.methods.penalized.general import penalized
from jaxreg.methods.penalized.two_stage import adaptive_lasso, relaxed_lasso
from jaxreg.methods.spectral.directions import pcr, pls
from jaxreg.methods.spectral.ols import ols
from jaxreg.methods.spectral.orthogonalize import orthogonalize
from jaxreg.methods.spectral.outputs import (
    CanonicalCorrelation,
    canonical_correlation,
    curds_and_whey,
    reduced_rank,
)
from jaxreg.methods.spectral.ridge import ridge, ridge_by_bound, ridge_by_df, ridge_gcv, ridge_loo
from jaxreg.methods.subsets.best_subset import best_subset
from jaxreg.methods.subsets.nested import backward_stepwise, forward_stepwise
from jaxreg.methods.subsets.two_way import stepwise
from jaxreg.penalties import Penalty
from jaxreg.runtime import enable_cache, strategy
from jaxreg.selection.criteria import Criteria, criteria
from jaxreg.selection.cv.cross_validation import cross_validate
from jaxreg.selection.cv.curve import CrossValidation
from jaxreg.selection.cv.leave_one_out import leave_one_out
from jaxreg.selection.optimality import optimality
from jaxreg.selection.tuning.tuner import Tuning, tune
from jaxreg.studies._replicate import replicate

__version__ = "0.1.0"

__all__ = [
    "BaselineHazard",
    "CanonicalCorrelation",
    "ConvergenceWarning",
    "Criteria",
    "CrossValidation",
    "DebiasedLasso",
    "Design",
    "Fit",
    "Inference",
    "Loss",
    "Nodewise",
    "Penalty",
    "Posterior",
    "PrecisionWarning",
    "SelectiveInference",
    "Stability",
    "Status",
    "Tuning",
    "adaptive_lasso",
    "backward_stepwise",
    "baseline_hazard",
    "bayesian_regression",
    "best_subset",
    "bridge",
    "canonical_correlation",
    "compress",
    "criteria",
    "cross_validate",
    "curds_and_whey",
    "dantzig",
    "debiased_lasso",
    "design",
    "dummies",
    "elastic_net",
    "enable_cache",
    "forward_stagewise",
    "forward_stepwise",
    "fused_lasso",
    "group_lasso",
    "lar",
    "lasso",
    "lasso_by_bound",
    "lasso_by_fraction",
    "leave_one_out",
    "mcp",
    "nodewise_lasso",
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
    "selective_inference",
    "stability_selection",
    "stepwise",
    "strategy",
    "studies",
    "tune",
]

_moved.install()


def __getattr__(name: str) -> _ModuleType:
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"jaxreg.{name}")
    raise AttributeError(f"module 'jaxreg' has no attribute {name!r}")
