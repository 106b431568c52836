"""The exact bias and covariance of ridge on a fixed design."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import Solution, origin_of
from jaxreg.inputs import LAM, Argument, check_values, explains_keywords, load_without_y
from jaxreg.linalg import aligned_to, matmul
from jaxreg.methods.spectral.ridge_options import (
    call_ridge,
    factor_by_column,
    lam_path,
    ridge_method,
)
from jaxreg.runtime import check_size
from jaxreg.shapes import ByColumn, Grouping, Loaded, Number, OneOrMore, Values
from jaxreg.solvers.spectral.normal_equations import RidgeSystem
from jaxreg.solvers.spectral.ridge import coefficients, sampling_covariance

_COEF = Argument("coef", ends="()", shape="columns")
_NOISE = Argument("noise_variance", 0)


class RidgeSampling(NamedTuple):
    """The sampling distribution of ridge's coefficients, with the shape of `lam` in front.

    Attributes:
        lam: The penalties.
        bias: (..., p), E[β̂] − β.
        covariance: (..., p, p).
        mse: E‖β̂ − β‖², the squared bias plus the trace of the covariance.
    """

    lam: Array
    bias: Array
    covariance: Array
    mse: Array


@explains_keywords
def ridge_sampling(
    X: Values,
    coef: Loaded,
    lam: OneOrMore | None = None,
    *,
    noise_variance: Number | str | None = 1.0,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    penalty_factor: ByColumn | None = None,
    groups: Grouping | None = None,
    penalty_matrix: Values | None = None,
) -> RidgeSampling:
    """The bias and covariance of `ridge(X, y, lam).coef` when y is `X @ coef` plus noise.

    The noise is independent with variance `noise_variance`. The other arguments are `ridge`'s.

    >>> print(ridge_sampling([[-1.0], [1.0]], [3.0], 2.0).mse.round(6))
    2.375
    """
    data, names = load_without_y(X, weights)
    check_values(data, names)
    design, p = jnp.asarray(data.X), data.X.shape[1]
    coef = _COEF.load(coef, design.dtype, names, p)
    noise = _NOISE.load(noise_variance, design.dtype, names, p)
    _COEF.check(coef, names)
    _NOISE.check(noise)
    coef = jnp.broadcast_to(coef, (p,))
    # Measuring from a row keeps a large offset, which the intercept absorbs, out of the signal.
    signal = matmul(design - origin_of(design, data.weights)[None] if intercept else design, coef)
    penalties = factor_by_column(X, penalty_factor, groups), penalty_matrix
    fit = call_ridge(_SAMPLING, X, signal, lam, weights, intercept, standardize, *penalties)
    bias = fit.coef - aligned_to(fit.coef, coef)
    covariance = jnp.where(_NOISE.holds(noise), noise, jnp.nan) * fit.details["covariance"]
    mse = (bias**2).sum(-1) + jnp.trace(covariance, axis1=-2, axis2=-1)
    return RidgeSampling(fit.param, bias, covariance, mse)


def _solve(system: RidgeSystem, path: Array, *_: object) -> Solution:
    n, scale = system.problem.n, system.problem.scale
    check_size("The covariances", (len(path), len(scale), len(scale)), "Pass fewer lam or columns.")
    covariance = sampling_covariance(system, path / n)[:, 0] / jnp.outer(scale, scale)[None] / n
    return Solution(coefficients(system, path / n).mT, 0, details={"covariance": covariance})


_SAMPLING = ridge_method("ridge_sampling", LAM, _solve, lam_path)
