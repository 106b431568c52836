from jaxreg.methods.directions import pcr, pls
from jaxreg.methods.inference.bayes import Posterior, bayesian_regression
from jaxreg.methods.inference.least_squares import ols_inference
from jaxreg.methods.inference.result import Inference
from jaxreg.methods.inference.ridge_sampling import ridge_sampling
from jaxreg.methods.ols import ols
from jaxreg.methods.orthogonalize import orthogonalize
from jaxreg.methods.outputs import (
    CanonicalCorrelation,
    canonical_correlation,
    curds_and_whey,
    reduced_rank,
)
from jaxreg.methods.ridge import ridge, ridge_by_bound, ridge_by_df, ridge_gcv, ridge_loo

__all__ = [
    "CanonicalCorrelation",
    "Inference",
    "Posterior",
    "bayesian_regression",
    "canonical_correlation",
    "curds_and_whey",
    "ols",
    "ols_inference",
    "orthogonalize",
    "pcr",
    "pls",
    "reduced_rank",
    "ridge",
    "ridge_by_bound",
    "ridge_by_df",
    "ridge_gcv",
    "ridge_loo",
    "ridge_sampling",
]
