"""Classical and robust inference for least squares."""

import dataclasses
from typing import Literal

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxreg.core import Fit, RowProblem, Units, prepare_rows
from jaxreg.inference.distributions import f_tail
from jaxreg.inference.geometry import Geometry, ratio, refinement
from jaxreg.inference.result import Inference, f_test_within
from jaxreg.inputs import Data, check_choice, explains_keywords, load_data
from jaxreg.linalg import divide_or_zero, epsilon, matmul, remnant, safe_sqrt, sum_over_rows
from jaxreg.methods.spectral.ols import ols
from jaxreg.runtime import is_concrete, program
from jaxreg.shapes import Values
from jaxreg.solvers.spectral.ridge import least_squares_system
from jaxreg.solvers.spectral.spectrum import row_space


@explains_keywords
def ols_inference(
    X: Values,
    y: Values,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    weight_type: Literal["count", "precision"] = "count",
    robust: Literal["HC0", "HC1", "HC2", "HC3"] | None = None,
) -> Inference:
    """Least squares with standard errors, tests, intervals and a printed summary.

    Args:
        X: (n, p).
        y: (n,), or one column.
        weights: (n,). Both types give the same estimates.
        intercept: Whether to fit one. If so, it is the first term.
        weight_type: With `"count"`, a row stands for that many observations. With `"precision"`,
            it is one observation of variance σ²/weight, as in R's `lm`.
        robust: A sandwich estimator, which allows each row its own error variance. It needs the
            original rows, not those from `compress`.

    >>> result = ols_inference([[0], [1], [2], [3]], [0, 2, 3, 7])
    >>> print(result.estimate.round(3), result.se.round(3), result.df_residual)
    [-0.3  2.2] [0.794 0.424] 2.0
    """
    check_choice("weight_type", weight_type, ("count", "precision"))
    check_choice("robust", robust, (None, "HC0", "HC1", "HC2", "HC3"))
    data, names = load_data(X, y, weights)
    if data.y.shape[1:] == (1,):
        y = data.y[:, 0]
        data = data._replace(y=y)
    if data.y.ndim != 1:
        raise ValueError(
            f"ols_inference takes one output, but y has shape {data.y.shape}. Pass one column, or "
            "map over them with jax.vmap(ols_inference, (None, 1))."
        )
    fit = ols(X, y, weights=weights, intercept=intercept)
    unnamed = dataclasses.replace(fit, names=None)
    result = _infer(data, unnamed, bool(intercept), weight_type == "count", robust)
    if is_concrete(result.df_residual) and not result.df_residual > 0:
        hint = ' If the weights do not count rows, pass weight_type="precision".'
        raise ValueError(
            f"No residual degrees of freedom are left to estimate σ² from: X has rank {fit.df:g}. "
            f"Drop columns, or use bayesian_regression.{'' if weights is None else hint}"
        )
    return result if names is None else dataclasses.replace(result, fit=fit)


@program("intercept", "counts", "robust")
def _infer(data: Data, fit: Fit, intercept: bool, counts: bool, robust: str | None) -> Inference:
    problem, units = prepare_rows(data, intercept, standardize=False)
    w, total = problem.w, problem.n
    geometry, design = _geometry(problem, units, intercept)
    residuals = problem.residual(fit.coef)
    n = total if counts else (w > 0).sum(dtype=w.dtype)
    df_residual = n - geometry.kept.sum(dtype=w.dtype)
    df_residual = jnp.where(df_residual <= 8 * epsilon(n) * n, 0, df_residual)
    df = jnp.where(df_residual > 0, df_residual, jnp.nan)
    mean_square = fit.rss / total
    # The share of the total weight that one observation has.
    share = 1 / total if counts else w
    leverage = share * (design**2).sum(1)

    geometry = geometry._replace(variance=mean_square / df)
    if robust is not None:
        inflation = n / df if robust == "HC1" else _leverage_inflation(leverage, robust)
        squares = divide_or_zero(residuals**2, geometry.variance) * share * inflation
        # An exact fit has no residuals to give the covariance a shape.
        squares = jnp.where(mean_square == 0, 1, jnp.where(w > 0, squares, 0))
        geometry = geometry._replace(shape=sum_over_rows(design.T * (w * squares)[None], design))

    constant = jnp.zeros(len(fit.coef) + 1, w.dtype).at[0].set(1)
    vectors = jnp.concatenate([geometry.coordinates(constant)[None], geometry.axes.T[1:]])
    terms = slice(0 if intercept else 1, None)
    identified = jnp.append(geometry.estimable(constant), geometry.space.identified)[terms]
    estimate, se = (
        jnp.append(fit.intercept, fit.coef)[terms],
        geometry.standard_error(vectors)[terms],
    )
    t = ratio(estimate, se)
    se, t, p_value = jnp.where(identified, jnp.stack([se, t, f_tail(t**2, 1, df)]), jnp.nan)

    slopes = jnp.diag(geometry.kept.at[0].set(False)).astype(w.dtype)
    explained = (geometry.position[1:] ** 2).sum()
    r_squared = divide_or_zero(explained, explained + mean_square)
    log_weights = 0 if counts else jnp.log(jnp.where(w > 0, w * total, 1)).sum()
    return Inference(
        fit=fit,
        estimate=estimate,
        se=se,
        t=t,
        p_value=p_value,
        identified=identified,
        sigma=safe_sqrt(fit.rss / df),
        df_residual=df_residual,
        r_squared=r_squared,
        adjusted_r_squared=1 - (1 - r_squared) * (n - int(intercept)) / df,
        overall=f_test_within(geometry, slopes, geometry.position, df),
        log_likelihood=(log_weights - n * (jnp.log(2 * jnp.pi * fit.rss / n) + 1)) / 2,
        residuals=residuals,
        leverage=jnp.where(units.valid, leverage, jnp.nan),
        _geometry=geometry,
        robust=robust,
    )


def _geometry(problem: RowProblem, units: Units, intercept: bool) -> tuple[Geometry, Array]:
    """The geometry with unit variance, and the orthonormal design (rows, m)."""
    X, w = problem.design.dense(), problem.w
    spectrum = least_squares_system(problem).spectrum
    norms = jnp.sqrt(lax.stop_gradient(problem.diagonal))
    rough = matmul(X, spectrum.directions.T)
    refine = refinement(sum_over_rows(rough.T * w[None], rough), spectrum.kept)
    columns = matmul(rough, refine.T)
    constant = jnp.full((1, 1), intercept, w.dtype)
    # The factorisation knows the images better than this product does, which lends its derivative.
    images = sum_over_rows(columns.T * w[None], X)
    images = spectrum.duals + (images - lax.stop_gradient(images))
    geometry = Geometry(
        axes=block_diag(constant, matmul(refine, spectrum.directions)),
        images=block_diag(constant, images),
        kept=jnp.append(intercept, spectrum.kept),
        position=jnp.append(units.y_mean, sum_over_rows(w * problem.y, columns)),
        variance=jnp.ones((), w.dtype),
        shape=None,
        x_mean=units.x_mean,
        norms=norms,
        space=row_space(spectrum.duals, norms),
    )
    return geometry, jnp.concatenate([jnp.broadcast_to(constant, (len(X), 1)), columns], axis=1)


def _leverage_inflation(leverage: Array, robust: str) -> Array:
    """1 / (1 − h) to the power that the estimator uses. A row fitted exactly adds nothing."""
    slack = jnp.where(1 - leverage > remnant(leverage), 1 - leverage, 1)
    return slack ** -{"HC0": 0, "HC2": 1, "HC3": 2}[robust]
