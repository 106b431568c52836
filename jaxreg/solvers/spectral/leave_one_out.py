"""Ridge's leave-one-out and generalised cross-validation errors, without refitting.

Near interpolation both are ratios of two small numbers. So each is written as its least-squares
value plus λ times a sum, and where the least-squares values are zero the λ cancels.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.linalg import (
    Block,
    divide_or_zero,
    epsilon,
    matmul,
    noticeable,
    remnant,
    sum_blocks,
    sum_over_rows,
)
from jaxreg.runtime import in_pieces, loops
from jaxreg.solvers.formulas import with_formula
from jaxreg.solvers.spectral.many_outputs import error_by_patterns, room_for_patterns
from jaxreg.solvers.spectral.normal_equations import RidgeSystem, with_data_derivative
from jaxreg.solvers.spectral.reduction import CACHED_SUM_ROWS
from jaxreg.solvers.spectral.ridge import (
    smooth_df,
    smooth_mean_square,
    smooth_quadratic_forms,
    smooth_residuals,
)
from jaxreg.solvers.spectral.spectrum import Spectrum


def leave_one_out_error(system: RidgeSystem, lam: Array, intercept: bool) -> Array:
    """The mean squared error (L, K) on each row when one copy of it is left out."""
    directly = functools.partial(_in_pieces, _from_residuals, intercept)
    if not (room := room_for_patterns(system.problem, lam)):
        return directly(system, lam)
    frozen, fixed = lax.stop_gradient((system, lam))
    share = _share_left_out(frozen)
    value, enough = error_by_patterns(
        frozen.problem, frozen.spectrum, fixed, share, intercept, room
    )
    value = loops.mend_if(~enough, lambda: directly(frozen, fixed), value)
    return with_formula(value, directly, system, lam)


def leave_one_out_residuals(system: RidgeSystem, lam: Array, intercept: bool) -> Array:
    """Each row's residual (L, K, rows) when one copy of it is left out; infinite if it has none."""
    frozen = lax.stop_gradient(system)
    problem, share = frozen.problem, _share_left_out(frozen)
    alone = _interpolates(frozen, intercept) & (share >= problem.w * (1 - remnant(lam)))
    residuals, undefined = left_out_residuals(
        frozen.spectrum, lam, intercept, problem.design.dense(), problem.y, share, alone
    )
    value = jnp.where((undefined & (problem.w > 0))[None, None], jnp.inf, residuals)
    return with_data_derivative(value, functools.partial(_smooth_residuals, intercept), system, lam)


def _in_pieces(
    error: Callable[..., Array], intercept: bool, system: RidgeSystem, lam: Array
) -> Array:
    X, y = system.problem.design, system.problem.y
    # A long X is taken in blocks of rows, which leaves the outputs to bound.
    each = y.shape[1] * min(len(y), max(2 * CACHED_SUM_ROWS, X.shape[1]))
    return in_pieces(lambda lam: error(system, lam, intercept), lam, each, X.size + y.size)


def _from_residuals(system: RidgeSystem, lam: Array, intercept: bool) -> Array:
    frozen = lax.stop_gradient(system)
    problem, tolerance = frozen.problem, remnant(lam)
    interpolates = _interpolates(frozen, intercept)

    def block_error(block: Block) -> Array:
        w, share = block.once(problem.w), block.of(_share_left_out(frozen))
        X, y = block.of(problem.design.dense()), block.of(problem.y)
        counted, alone = w > 0, interpolates & (share >= w * (1 - tolerance))
        residuals, undefined = left_out_residuals(
            frozen.spectrum, lam, intercept, X, y, share, alone
        )
        errors = jnp.where(counted, residuals, 0) ** 2
        return matmul(errors, w) + jnp.where((counted & undefined).any(), jnp.inf, 0)

    value = sum_blocks(block_error, len(problem.w), CACHED_SUM_ROWS)
    return with_data_derivative(value, functools.partial(_smooth_loo, intercept), system, lam)


def left_out_residuals(
    spectrum: Spectrum,
    lam: Array,
    intercept: bool,
    X: Array,
    y: Array,
    share: Array,
    interpolated: Array | bool = False,
) -> tuple[Array, Array]:
    """Each row's residual (L, K, rows) once it loses `share` of the weight, and if it has none.

    `interpolated` marks rows that least squares is known to fit exactly.
    """
    tolerance, rates = remnant(lam), spectrum.rates(lam)
    U = matmul(spectrum.directions, X.T)
    squares = U**2
    slack = 1 - share * (int(intercept) + matmul(jnp.ones_like(spectrum.costs), squares))
    exact = (slack < tolerance) | interpolated
    residual, scale = y.T - matmul(spectrum.scores, U), jnp.where(exact, 1, lam[..., None])
    residual = jnp.where(exact, 0, residual)[None] + scale * matmul(
        rates * spectrum.scores[None], U
    )
    slack = jnp.where(exact, 0, slack)[None, None] + scale * share[None, None] * matmul(
        rates, squares
    )
    # Only unpenalised terms fit such a row, and without it nothing determines them.
    undefined = exact & (share * matmul(jnp.sign(spectrum.costs), squares) < tolerance)
    return divide_or_zero(residual, slack), undefined


def generalized_error(system: RidgeSystem, lam: Array, intercept: bool) -> Array:
    """(RSS/n) / (1 − tr(H)/n)², (L, K); infinite where tr(H) exceeds n."""
    return _in_pieces(_from_trace, intercept, system, lam)


def _from_trace(system: RidgeSystem, lam: Array, intercept: bool) -> Array:
    frozen = lax.stop_gradient(system)
    n, spectrum = frozen.problem.n, frozen.spectrum
    rates = spectrum.rates(lam)
    spare = n - int(intercept) - spectrum.rank
    exact = _interpolates(frozen, intercept) & (jnp.abs(spare) <= 8 * epsilon(n) * n)
    scale = jnp.where(exact, 1, lam)
    removed = ((scale[..., None] * rates * spectrum.scores[None]) ** 2).sum(-1)
    spare = jnp.where(exact, 0, spare) + scale * rates.sum(-1)
    value = (jnp.where(exact, 0, spectrum.floor)[None] + removed) * divide_or_zero(n, spare) ** 2
    value = jnp.where(spare > 0, value, jnp.inf)
    return with_data_derivative(value, functools.partial(_smooth_gcv, intercept), system, lam)


def _interpolates(system: RidgeSystem, intercept: bool) -> Array:
    return system.spectrum.rank + int(intercept) >= jnp.sign(system.problem.w).sum()


def _share_left_out(system: RidgeSystem) -> Array:
    """min(weight, 1) / n. At the corner, up to round-off, the derivative is the mean of the two."""
    w, one = system.problem.w, 1 / system.problem.n
    corner = jnp.abs(w - one) <= 4 * epsilon(w) * one
    return jnp.where(corner, (w + one) / 2, jnp.minimum(w, one))


def _away_from_zero(system: RidgeSystem, lam: Array, needed: Array) -> Array:
    """Raises a tiny λ to where the plain ratios and their Hessians are not lost to cancellation."""
    least = jnp.where(needed, divide_or_zero(noticeable(lam), system.spectrum.costs.max()), 0)
    return lam + lax.stop_gradient(jnp.maximum(least - lam, 0))


def _smooth_loo(intercept: bool, system: RidgeSystem, lam: Array) -> Array:
    return sum_over_rows(_smooth_residuals(intercept, system, lam) ** 2, system.problem.w)


def _smooth_residuals(intercept: bool, system: RidgeSystem, lam: Array) -> Array:
    share, U = _share_left_out(system), system.problem.design.fitted(system.spectrum.directions)
    nearly_exact = (share * (int(intercept) + (U**2).sum(0))).max() > 1 - noticeable(lam)
    lam = _away_from_zero(system, lam, nearly_exact)
    slack = 1 - share[None, None] * (int(intercept) + smooth_quadratic_forms(system, lam))
    return divide_or_zero(smooth_residuals(system, lam), slack)


def _smooth_gcv(intercept: bool, system: RidgeSystem, lam: Array) -> Array:
    lam = _away_from_zero(system, lam, _interpolates(system, intercept))
    slack = 1 - (int(intercept) + smooth_df(system, lam)) / system.problem.n
    return divide_or_zero(smooth_mean_square(system, lam), slack**2)
