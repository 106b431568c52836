"""Methods that pool several outputs: canonical correlation, reduced rank, and curds and whey."""

import dataclasses
import functools
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import (
    GRID_LENGTH,
    Fit,
    Method,
    Pads,
    RowProblem,
    Solution,
    Table,
    Tabular,
    describe,
    load_new_rows,
    prepare_rows,
)
from jaxreg.inputs import (
    LAM,
    Argument,
    Data,
    check_choice,
    check_flag,
    check_magnitudes,
    check_values,
    column_names,
    explains_keywords,
    load_data,
)
from jaxreg.linalg import aligned_to, divide_or_zero, matmul
from jaxreg.methods.spectral.directions import leading_signs
from jaxreg.methods.spectral.ols import check_factor_size
from jaxreg.methods.spectral.ridge_options import lam_path
from jaxreg.runtime import check_gram, is_concrete, program, static_field, without_derivative
from jaxreg.shapes import Loaded, Number, OneOrMore, Values
from jaxreg.solvers.formulas import with_formula
from jaxreg.solvers.spectral.canonical import OutputAxes, follow_axes, output_axes
from jaxreg.solvers.spectral.normal_equations import RidgeSystem
from jaxreg.solvers.spectral.ridge import degrees_of_freedom, ridge_system, smooth_coefficients
from jaxreg.solvers.spectral.spectrum import ridge_spectrum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CanonicalCorrelation(Tabular):
    """M = min(n, p, K) pairs of variates with unit variance: an immutable pytree.

    Attributes:
        correlations: (M,), largest first. A pair with no correlation has zero coefficients.
        x_coef, y_coef: (p, M) and (K, M), in the units of the data.
        x_mean, y_mean: (p,) and (K,), zero without an intercept.
        x_names, y_names: The column names of data frames.
    """

    correlations: Array
    x_coef: Array
    y_coef: Array
    x_mean: Array
    y_mean: Array
    x_names: tuple[str, ...] | None = static_field(None)
    y_names: tuple[str, ...] | None = static_field(None)

    def variates(self, X: Values, y: Loaded) -> tuple[Array, Array]:
        """The canonical variates, each (rows, M), of rows of X and of y."""
        if self.correlations.ndim > 1:
            raise ValueError("This is a batch of results. Call the method inside jax.vmap.")
        if len(self.y_mean) == 1 and np.ndim(y) == 1:
            y = jnp.asarray(y)[:, None]
        X = load_new_rows(X, self.x_names, len(self.x_mean))
        y = load_new_rows(y, self.y_names, len(self.y_mean))
        X, y = X - aligned_to(X, self.x_mean), y - aligned_to(y, self.y_mean)
        return matmul(X, self.x_coef), matmul(y, self.y_coef)

    def _has_values(self) -> bool:
        return super()._has_values() and self.correlations.ndim == 1

    def _title(self) -> str:
        return "Canonical correlations and coefficients"

    def _table(self) -> Table:
        x_names = self.x_names or [f"x{j}" for j in range(len(self.x_mean))]
        y_names = self.y_names or [f"y{k}" for k in range(len(self.y_mean))]
        values = np.vstack([self.correlations, self.x_coef, self.y_coef])
        headers = [f"pair {m + 1}" for m in range(values.shape[1])]
        return Table(headers, list(values.T), ["(correlation)", *x_names, *y_names])


@explains_keywords
def canonical_correlation(
    X: Values, y: Values, *, weights: Values | None = None, intercept: bool = True
) -> CanonicalCorrelation:
    """The most correlated combinations of the columns of X (n, p) and y (n, K), ESL (3.67).

    `weights` count rows, and without `intercept` nothing is centred.

    >>> print(canonical_correlation([[0], [1], [2]], [[0], [2], [1]]).correlations.round(6))
    [0.5]
    """
    data, names = load_data(X, y, weights)
    _check(data)
    check_values(data, names)
    result = _canonical_correlation(data, check_flag("intercept", intercept))
    if is_concrete(result.correlations) and np.isnan(result.correlations).any():
        check_magnitudes(data, names, intercept)
    return dataclasses.replace(result, x_names=names, y_names=column_names(y))


@explains_keywords
def reduced_rank(
    X: Values,
    y: Values,
    rank: OneOrMore | None = None,
    *,
    lam: OneOrMore = 0.0,
    metric: Literal["canonical", "identity"] = "canonical",
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> Fit:
    """Minimises tr[(Y − XB) Σ⁻¹ (Y − XB)' + lam·B Σ⁻¹ B'] over B of at most this rank, ESL (3.68).

    Args:
        X: (n, p).
        y: (n, K).
        rank: A whole number, a vector of them, or None for 0, 1, …, min(p, K).
        lam: A ridge penalty, which wide data needs.
        metric: `"canonical"` takes Σ as the covariance of y, so that the fit follows the units of
            each output. `"identity"` minimises plain RSS.
        weights, intercept, standardize: As for `ridge`.

    `df` counts the free parameters of B, rank·(p + K − rank), with ridge's df in place of p.
    """
    check_choice("metric", metric, ("canonical", "identity"))
    flags = {"intercept": intercept, "standardize": standardize}
    static = {"canonical": metric == "canonical", "even": standardize}
    return _REDUCED_RANK(X, y, rank, weights=weights, static=static, lam=lam, **flags)


@explains_keywords
def curds_and_whey(
    X: Values,
    y: Values,
    lam: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
    n_lam: int = GRID_LENGTH,
    lam_min_ratio: Number | None = None,
) -> Fit:
    """Shrinks each canonical variate of y (n, K) by c² / (c² + (p/n)(1 − c²)), ESL (3.72–3.75).

    `lam=0` shrinks least squares. A positive `lam` is the hybrid, which shrinks `ridge`'s fit, and
    None gives `ridge`'s default path. c is the canonical correlation and p the rank of X.
    `details["shrinkage"]` holds the factors, and `df` is ridge's for one output times their sum.
    """
    flags = {"intercept": intercept, "standardize": standardize}
    return _CURDS_AND_WHEY(
        X,
        y,
        lam,
        weights=weights,
        static={"even": standardize},
        n_lam=n_lam,
        lam_min_ratio=lam_min_ratio,
        **flags,
    )


def _check(data: Data, *_: object) -> None:
    check_factor_size(data)
    check_gram(data.y.size // len(data.y), "y has too many outputs to pool. Use ridge.")


@program("intercept")
def _canonical_correlation(data: Data, intercept: bool) -> CanonicalCorrelation:
    data = without_derivative("canonical_correlation", data)
    problem, units = prepare_rows(data._replace(y=data.y.reshape(len(data.y), -1)), intercept, True)
    spectrum = ridge_spectrum(problem, even=True)
    axes = output_axes(problem, spectrum, spectrum.scores)
    signs = leading_signs(axes.outputs * jnp.sqrt(problem.yy)[None])
    x_coef = signs * matmul(axes.inputs, spectrum.directions) / problem.scale[None]
    parts = axes.strengths, x_coef.T, (signs * axes.outputs).T, units.x_mean, units.y_mean
    correlations, x_coef, y_coef, x_mean, y_mean = (
        jnp.where(units.valid, p, jnp.nan) for p in parts
    )
    return CanonicalCorrelation(correlations, x_coef, y_coef, x_mean, y_mean)


def _solve_reduced_rank(
    problem: RowProblem, path: Array, lam: Array, canonical: bool, even: bool
) -> Solution:
    system, lam = ridge_system(problem, even=even), (lam / problem.n).reshape(1, 1)
    frozen, spectrum, path = lax.stop_gradient(problem), system.spectrum, lax.stop_gradient(path)
    shrinkage = spectrum.shrinkage(lax.stop_gradient(lam))[0]
    axes = output_axes(frozen, spectrum, spectrum.scores * jnp.sqrt(shrinkage), canonical)
    number = jnp.arange(len(axes.strengths), dtype=path.dtype)
    used = ((number[None] < path[:, None]) & (axes.strengths[None] > 0)).astype(path.dtype)
    fitted = axes.smooth(used, spectrum.scores * shrinkage)
    models = matmul(fitted, spectrum.directions).mT, spectrum.mean_square(fitted)
    formula = functools.partial(_smooth_reduced_rank, canonical)
    coef, mean_square = with_formula(models, formula, system, lam, axes, used, path)
    rank, df = used.sum(1), degrees_of_freedom(system, lam)[0]
    df = jnp.minimum(rank, df) * (axes.output_rank - rank) + rank * df
    return Solution(coef, df, mean_square=mean_square)


def _smooth_reduced_rank(
    canonical: bool, system: RidgeSystem, lam: Array, axes: OutputAxes, used: Array, path: Array
) -> tuple[Array, Array]:
    both = smooth_coefficients(system, jnp.pad(lam, [(1, 0), (0, 0)]))
    cuts = (used[:, 1:] < used[:, :-1]).any(0)
    coef = follow_axes(axes, system.problem, both, cuts, canonical).smooth(used, both[1])
    # A rank that leaves room for more pairs than exist constrains nothing as the data moves.
    free = path > used.sum(1)
    coef = jnp.where(free[:, None, None], both[1], coef).mT
    return coef, system.problem.mean_square(coef)


def _solve_curds_and_whey(problem: RowProblem, path: Array, even: bool) -> Solution:
    spectrum = ridge_spectrum(problem, even=even)
    axes = output_axes(problem, spectrum, spectrum.scores)
    squares = axes.strengths**2
    factors = divide_or_zero(squares, squares + spectrum.rank / problem.n * (1 - squares))
    shrinkage = spectrum.shrinkage(path / problem.n)
    fitted = axes.smooth(factors, spectrum.scores)[None] * shrinkage[:, None]
    return Solution(
        coef=matmul(fitted, spectrum.directions).mT,
        df=shrinkage.sum(1) * factors.sum(),
        mean_square=spectrum.mean_square(fitted),
        details={"shrinkage": jnp.broadcast_to(factors, (len(path), len(factors)))},
    )


_REDUCED_RANK = Method(
    "reduced_rank",
    Argument("rank", 0, shape="path", whole=True),
    _solve_reduced_rank,
    lambda problem, **_: jnp.arange(min(problem.xy.shape) + 1),
    arguments=[Argument("lam", 0)],
    check=_check,
    joint=True,
    differentiable=True,
    compressible=True,
    pads=Pads.ROWS,
)
_CURDS_AND_WHEY = Method(
    "curds_and_whey",
    LAM,
    _solve_curds_and_whey,
    lambda problem, even: lam_path(problem, None, even),
    check=_check,
    joint=True,
    pads=Pads.ROWS,
)
describe(reduced_rank, _REDUCED_RANK)
describe(curds_and_whey, _CURDS_AND_WHEY)
