"""scikit-learn estimators over jaxreg's functions.

Where scikit-learn has the same class, the arguments and fitted attributes keep its names and
meanings. The estimators compute in float64 whatever JAX's flag says, and hold only NumPy arrays.
"""

# ruff: noqa: E402

from jaxreg.runtime import import_extra

import_extra("sklearn", extra="sklearn")

from jaxreg.sklearn._directions import PCR, PLS
from jaxreg.sklearn._linear import (
    HuberRegressor,
    LinearRegression,
    PoissonRegressor,
    QuantileRegressor,
)
from jaxreg.sklearn._logistic import LogisticRegression, LogisticRegressionCV
from jaxreg.sklearn._ridge import Ridge, RidgeCV
from jaxreg.sklearn._sparse import ElasticNet, GroupLasso, Lasso
from jaxreg.sklearn._sparse_cv import ElasticNetCV, GroupLassoCV, LassoCV
from jaxreg.sklearn._subsets import BestSubset, Stepwise

__all__ = [
    "PCR",
    "PLS",
    "BestSubset",
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "GroupLassoCV",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "Stepwise",
]
