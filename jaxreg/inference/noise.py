"""The noise variance behind an interval after selection, for any n and p."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxreg.core import RowProblem, prepare_rows
from jaxreg.inference.sparse_fits import (
    for_homotopy,
    refitted,
    scaled_lasso,
    support_of,
    universal_level,
)
from jaxreg.inference.statements import load_or_nan
from jaxreg.inputs import Argument, Data, small_weights
from jaxreg.linalg import epsilon
from jaxreg.runtime import is_concrete, loops, program
from jaxreg.shapes import Loaded, Number, Scalar
from jaxreg.solvers.spectral.ridge import least_squares_system

_VARIANCE = Argument("noise_variance", 0, ends="()")
# With fewer residual degrees of freedom than this, and than p, the full fit says too little.
_ENOUGH_DF = 10


class Noise(NamedTuple):
    """σ², or NaN if nothing determines it, and its degrees of freedom; None if it is given."""

    variance: Loaded
    df: Array | None


def load_noise(data: Data, intercept: bool, variance: Number | None) -> Noise:
    """The given variance, or an estimate. Raises if concrete data leaves no room for one."""
    if variance is not None:
        return Noise(load_or_nan(_VARIANCE, variance, data.X.dtype), None)
    noise = _estimate(data, intercept)
    if is_concrete(noise.df) and noise.df == 0:
        raise ValueError(
            "No residual degrees of freedom are left to estimate σ² from. Pass noise_variance."
            f"{small_weights(data.weights)}"
        )
    return noise


@program("intercept", solver=True)
def _estimate(data: Data, intercept: bool) -> Noise:
    problem, units = prepare_rows(data, intercept, standardize=True)
    (rows, p), n = data.X.shape, problem.n
    spare = int(intercept) + min(p, _ENOUGH_DF)
    if rows <= p + intercept or (data.weights is None and rows < p + spare):
        mean_square, rank = _sparse_fit(problem)
    else:
        spectrum = least_squares_system(problem).spectrum
        mean_square, rank = spectrum.floor[0], spectrum.rank
        if data.weights is not None:
            # Repeating a row adds to n, but gives least squares no residual.
            scarce = (n < p + spare) | (jnp.count_nonzero(problem.w) <= p + intercept)
            sparse = functools.partial(_sparse_fit, problem)
            mean_square, rank = loops.mend_if(scarce, sparse, (mean_square, rank))
    df = n - int(intercept) - rank
    df = jnp.where(df > 8 * epsilon(n) * n, df, 0)
    variance = jnp.where(df > 0, mean_square * n / jnp.where(df > 0, df, 1), jnp.nan)
    return Noise(variance, jnp.where(units.valid, df, jnp.nan))


def _sparse_fit(problem: RowProblem) -> tuple[Scalar, Scalar]:
    """RSS / n and the rank of least squares on the columns that the scaled lasso selects."""
    coef = scaled_lasso(for_homotopy(problem), universal_level(problem)).coef
    support = support_of(problem, coef)
    mean_square = problem.mean_square(refitted(problem, support, coef))
    return mean_square, support.filled.sum(dtype=coef.dtype)
