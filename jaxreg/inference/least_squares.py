"""Classical and robust inference for least squares."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxreg.core import Fit, RowProblem, Units, prepare_rows
from jaxreg.inference.after_selection import load_one_output
from jaxreg.inference.distributions import f_tail
from jaxreg.inference.geometry import Geometry, ratio, refinement
from jaxreg.inference.result import Inference
from jaxreg.inference.statements import FTest
from jaxreg.inputs import (
    Data,
    Summarised,
    check_choice,
    check_values,
    column_positions,
    explains_keywords,
)
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    matmul,
    rank_tolerance,
    remnant,
    safe_sqrt,
    sum_over_rows,
)
from jaxreg.methods.spectral.ols import ols
from jaxreg.runtime import is_concrete, loops, program
from jaxreg.shapes import Columns, Loaded, Values
from jaxreg.solvers.spectral.ridge import least_squares_system
from jaxreg.solvers.spectral.spectrum import RowSpace, Spectrum, row_space


@explains_keywords
def ols_inference(
    X: Values,
    y: Values,
    *,
    support: Columns | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    weight_type: Literal["count", "precision"] = "count",
    robust: Literal["HC0", "HC1", "HC2", "HC3"] | None = None,
) -> Inference:
    """Least squares with standard errors, tests, intervals and a printed summary.

    Args:
        X: (n, p).
        y: (n,), or one column.
        support: The columns in the model: a mask (p,), which may be traced, or their names or
            positions. The shapes stay those of all columns, with NaN for the rest. The intervals
            hold only if these columns were chosen without looking at this y.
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
    data, names = load_one_output("ols_inference", X, y, weights)
    mask = None if support is None else _load_support(support, names, data.X.shape[1])
    if mask is not None:
        check_values(data, names)
        arrays = np if isinstance(data.X, np.ndarray) and is_concrete(mask) else jnp
        data = data._replace(X=arrays.where(mask[None], data.X, 0))
    named = data.X if names is None else Summarised(data.X, None, names, False)
    fit = ols(named, data.y, weights=data.weights, intercept=intercept)
    rank, count = fit.details["rank"], data.X.shape[1] if mask is None else mask.sum()
    # Columns that are known to be independent need no SVD compiled.
    any_rank = not (is_concrete(rank) and int(rank) == int(count))
    unnamed = dataclasses.replace(fit, names=None)
    result = _infer(data, unnamed, mask, bool(intercept), weight_type == "count", robust, any_rank)
    if is_concrete(result.df_residual) and not np.asarray(result.df_residual) > 0:
        hint = ' If the weights do not count rows, pass weight_type="precision".'
        raise ValueError(
            f"No residual degrees of freedom are left to estimate σ² from: X has rank {fit.df:g}. "
            f"Drop columns, or use bayesian_regression.{'' if weights is None else hint}"
        )
    return result if names is None else dataclasses.replace(result, fit=fit)


def _load_support(support: Columns, names: Sequence[str] | None, p: int) -> Loaded:
    if isinstance(support, Array | np.ndarray) and support.dtype == bool:
        if support.shape != (p,):
            raise ValueError(f"support is a mask of shape {support.shape}, but X has {p} columns.")
        return support
    if not is_concrete(support):
        raise TypeError("A traced support must be a mask of booleans, such as fit.coef != 0.")
    positions = column_positions("support", support, names, p)
    listed = np.asarray(support)
    if listed.dtype.kind in "iu" and listed.size > len(positions):
        raise ValueError("support lists a column twice. A mask must hold booleans, not 0 and 1.")
    return np.isin(np.arange(p), positions)


@program("intercept", "counts", "robust", "any_rank")
def _infer(
    data: Data,
    fit: Fit,
    support: Array | None,
    intercept: bool,
    counts: bool,
    robust: str | None,
    any_rank: bool,
) -> Inference:
    problem, units = prepare_rows(data, intercept, standardize=False)
    w, total = problem.w, problem.n
    geometry, design = _geometry(problem, units, intercept, any_rank)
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
    slopes = jnp.diag(geometry.kept.at[0].set(False)).astype(w.dtype)
    statistic, count = geometry.f_statistic(slopes, geometry.position)
    # The terms and the overall test share one quadrature, which is the largest part to compile.
    df_each = jnp.append(jnp.ones_like(t), jnp.maximum(count, 1))
    tails = f_tail(jnp.append(t**2, statistic), df_each, df)
    se, t, p_value = (jnp.where(identified, part, jnp.nan) for part in (se, t, tails[:-1]))
    if support is not None:
        estimate = jnp.where(jnp.append(True, support)[terms], estimate, jnp.nan)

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
        overall=FTest(statistic, tails[-1], count, df),
        log_likelihood=(log_weights - n * (jnp.log(2 * jnp.pi * fit.rss / n) + 1)) / 2,
        residuals=residuals,
        leverage=jnp.where(units.valid, leverage, jnp.nan),
        _geometry=geometry,
        robust=robust,
        support=support,
    )


def _geometry(
    problem: RowProblem, units: Units, intercept: bool, any_rank: bool
) -> tuple[Geometry, Array]:
    """The geometry with unit variance, and the orthonormal design (rows, m)."""
    X, w = problem.design.dense(), problem.w
    spectrum = least_squares_system(problem, any_rank=any_rank).spectrum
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
        space=_space_of(spectrum, norms, any_rank),
    )
    return geometry, jnp.concatenate([jnp.broadcast_to(constant, (len(X), 1)), columns], axis=1)


def _space_of(spectrum: Spectrum, norms: Array, any_rank: bool) -> RowSpace:
    """What the data determines, which for independent columns is each of them that varies."""
    k, varies = len(spectrum.duals), norms > 0
    own = (jnp.cumsum(varies)[None] == jnp.arange(1, k + 1)[:, None]) & varies[None]
    space = RowSpace(
        own.astype(norms.dtype), varies, jnp.full((), rank_tolerance(norms), norms.dtype)
    )
    if not any_rank:
        return space
    dependent = jnp.count_nonzero(spectrum.kept) < jnp.count_nonzero(varies)
    return loops.mend_if(dependent, lambda: row_space(spectrum.duals, norms), space)


def _leverage_inflation(leverage: Array, robust: str) -> Array:
    """1 / (1 − h) to the power that the estimator uses. A row fitted exactly adds nothing."""
    slack = jnp.where(1 - leverage > remnant(leverage), 1 - leverage, 1)
    return slack ** -{"HC0": 0, "HC2": 1, "HC3": 2}[robust]
