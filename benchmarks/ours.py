"""jaxreg's side of each workload: the public call, with its default options.

Each function takes the arrays and returns the call to time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxreg
from benchmarks.problems import FOLDS, GROUP_SIZE, L1_RATIO, Arrays

jax.config.update("jax_enable_x64", True)

Call = Callable[[], Any]


def lasso(data: Arrays, solver: str = "auto") -> Call:
    """A path, or one model if the grid has one value."""
    lam = data["lams"].squeeze()
    return lambda: jaxreg.lasso(data["X"], data["y"], lam, solver=solver).coef


def elastic_net(data: Arrays) -> Call:
    """A path."""
    return lambda: jaxreg.elastic_net(data["X"], data["y"], data["lams"], l1_ratio=L1_RATIO).coef


def group_lasso(data: Arrays) -> Call:
    """A path."""
    groups = np.arange(data["X"].shape[1]) // GROUP_SIZE
    return lambda: jaxreg.group_lasso(data["X"], data["y"], data["lams"], groups=groups).coef


def study(data: Arrays) -> Call:
    """A lasso path for each replicate."""
    return _over_replicates(_lasso_of, data)


def subsets(data: Arrays) -> Call:
    """The best subset of each size from 1, for each replicate."""
    return _over_replicates(_subsets_of, data)


def cv(data: Arrays) -> Call:
    """The λ of least error, and its coefficients."""

    def call() -> np.ndarray:
        best = jaxreg.cross_validate(
            jaxreg.lasso, data["X"], data["y"], data["lams"], folds=FOLDS
        ).best
        return np.append(best.param, best.coef)

    return call


def ridge(data: Arrays) -> Call:
    """The leave-one-out error at each λ."""
    return lambda: jaxreg.ridge_loo(data["X"], data["y"], data["lams"])


def one_ridge(data: Arrays) -> Call:
    """One model."""
    return lambda: jaxreg.ridge(data["X"], data["y"], data["lams"][0]).coef


def gradient(data: Arrays) -> Call:
    """The held-out error and its derivative in λ."""
    both = jax.jit(lambda lam, data: jnp.stack(jax.value_and_grad(held_out_error)(lam, data)))
    return lambda: both(data["lams"][0], data)


def held_out_error(lam: Array, data: Arrays, penalty_factor: Array | None = None) -> Array:
    """The mean squared error on the held-out rows."""
    fit = jaxreg.lasso(data["X"], data["y"], lam, penalty_factor=penalty_factor)
    return jnp.mean((data["y_new"] - fit.predict(data["X_new"])) ** 2)


def _over_replicates(fit: Callable[..., Array], data: Arrays) -> Call:
    key, count = jax.random.key(0), len(data["X"])
    return lambda: jaxreg.replicate(jax.tree_util.Partial(fit, data), key, count, numbered=True)


def _lasso_of(data: Arrays, key: Array, i: Array) -> Array:
    return jaxreg.lasso(data["X"][i], data["y"][i], data["lams"][i]).coef


def _subsets_of(data: Arrays, key: Array, i: Array) -> Array:
    return jaxreg.best_subset(data["X"][i], data["y"][i]).coef[1:]
