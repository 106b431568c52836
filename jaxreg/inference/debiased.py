"""The debiased lasso: an interval for every coefficient of a sparse model, even if p exceeds n."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxreg.core import Fit, Status, prepare_rows
from jaxreg.inference.after_selection import ColumnTests, exact_lasso, load_selection, status_of
from jaxreg.inference.distributions import f_quantile, f_tail
from jaxreg.inference.geometry import ratio
from jaxreg.inference.nodewise import Nodewise, nodewise_lasso
from jaxreg.inference.noise import Noise, load_noise
from jaxreg.inference.sparse_fits import refitted, support_of, universal_level
from jaxreg.inference.statements import Interval
from jaxreg.inputs import Data, check_flag, explains_keywords
from jaxreg.linalg import divide_or_zero, matmul, noticeable, sum_over_rows
from jaxreg.runtime import is_concrete, program, without_derivative
from jaxreg.shapes import Loaded, Number, Scalar, Values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DebiasedLasso(ColumnTests):
    """Estimates of all p coefficients that are nearly normal and unbiased: an immutable pytree.

    Attributes:
        fit: The lasso fit.
        estimate, se, p_value: (p,), in the units of the data. The p-values are two-sided.
        sigma: The noise's standard deviation, as given or estimated.
        status: A `Status`. If it is `INVALID`, the rest is NaN.
        df_residual: The degrees of freedom of an estimated `sigma`, for Student's t; or None.
        identified: (p,), False for a column that is constant, or that a few others reproduce. Its
            `se` and its interval are infinite, and its `p_value` is 1.
    """

    df_residual: Array | None
    identified: Array

    def _interval(self, level: Loaded) -> Interval:
        return _interval(self.estimate, self.se, self.df_residual, level)

    def _title(self) -> str:
        return f"Debiased lasso: {self._remarks()}"


@explains_keywords
def debiased_lasso(
    X: Values,
    y: Values,
    lam: Number | None = None,
    *,
    noise_variance: Number | None = None,
    nodewise: Nodewise | None = None,
    refit: bool = True,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> DebiasedLasso:
    """Corrects a lasso fit β to β + ΘX'(y − Xβ)/n, as van de Geer et al. (2014) do.

    The intervals are for the coefficients of the full model. They are approximate, and need the
    true coefficients to be few beside √n / log p, unless Θ inverts X'X/n exactly.

    Args:
        X: (n, p), tall or wide.
        y: (n,), or one column.
        lam: The lasso's penalty, by default σ·√(2·log(p)/n).
        noise_variance: σ². By default it comes from the residuals of least squares: on all columns
            if that leaves min(p, 10) degrees of freedom, else on those the scaled lasso selects.
        nodewise: `nodewise_lasso(X)`, which gives Θ and is most of the work. Without it, an X that
            is not traced is still regressed only once, outside the program that is being traced.
        refit: Whether β is least squares on the lasso's columns. False corrects the lasso itself,
            which leaves more bias when the effects are strong.
        weights, intercept, standardize: As for `lasso`.

    >>> X = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    >>> result = debiased_lasso(X, [3, 2, -1, -4], 1.5, noise_variance=1.0)
    >>> print(result.fit.coef.round(6), result.estimate.round(6), result.se.round(6))
    [1. 0.] [2.5 1. ] [0.5 0.5]
    """
    data, names, penalty = load_selection("debiased_lasso", X, y, weights, lam)
    centred, refit = check_flag("intercept", intercept), check_flag("refit", refit)
    nodewise = _load_nodewise(nodewise, data, centred)
    noise = without_derivative("debiased_lasso", load_noise(data, centred, noise_variance))
    if penalty is None:
        penalty = _default_lam(data, noise, centred, check_flag("standardize", standardize))
    fit = exact_lasso(data, penalty, centred, standardize)
    result, matches = _debias(data, fit, nodewise, noise, centred, refit)
    if is_concrete(matches) and fit.status != Status.INVALID and not matches:
        raise ValueError(
            "nodewise was computed for other data. Pass nodewise_lasso the same X, with its "
            "columns in the same order, and the same weights and intercept."
        )
    return dataclasses.replace(result, fit=dataclasses.replace(fit, names=names))


def _load_nodewise(nodewise: Nodewise | None, data: Data, intercept: bool) -> Nodewise:
    if nodewise is None:
        # XLA would not move these loops out of a loop over replicates.
        fixed = is_concrete(data.X) and is_concrete(data.weights)
        now = fixed and not jax.sharding.get_abstract_mesh().manual_axes
        with jax.core.eval_context() if now else contextlib.nullcontext():
            return nodewise_lasso(data.X, weights=data.weights, intercept=intercept)
    if not isinstance(nodewise, Nodewise):
        raise TypeError(
            f"nodewise must be the result of nodewise_lasso, not {type(nodewise).__name__}."
        )
    if nodewise.scores.shape != data.X.shape:
        raise ValueError(
            f"nodewise was computed for an X of shape {nodewise.scores.shape}, not {data.X.shape}."
        )
    return dataclasses.replace(nodewise, names=None)


@program("intercept", "standardize")
def _default_lam(data: Data, noise: Noise, intercept: bool, standardize: bool) -> Scalar:
    problem = prepare_rows(data, intercept, standardize)[0]
    varying = jnp.count_nonzero(problem.diagonal).astype(problem.n.dtype)
    square = divide_or_zero(problem.diagonal.sum(), varying)
    lam = universal_level(problem) * jnp.sqrt(noise.variance) * jnp.sqrt(square)
    # Bad input is reported as itself, and not as a bad lam.
    return jnp.where(jnp.isfinite(lam), lam, 0)


@program("intercept", "refit")
def _debias(
    data: Data, fit: Fit, nodewise: Nodewise, noise: Noise, intercept: bool, refit: bool
) -> tuple[DebiasedLasso, Array]:
    """The result, and whether `nodewise` belongs to this data."""
    problem = prepare_rows(data, intercept, standardize=True)[0]
    X, w, identified = problem.design.dense(), problem.w, nodewise.identified
    scores = nodewise.scores.astype(X.dtype)
    error = jnp.abs(sum_over_rows(w, scores * X) - identified.astype(X.dtype))
    grain = max(noticeable(X), noticeable(nodewise.scores))
    matches = (error <= grain * nodewise.inflation.astype(X.dtype)).all()

    coef = jnp.where(fit.status == Status.INVALID.value, 0, fit.coef * problem.scale)
    support = support_of(problem, coef)
    coef = refitted(problem, support, coef) if refit else coef
    estimate = coef + sum_over_rows(w * problem.residual(coef), scores)

    # Given the support, each estimate is linear in y. Its variance is that of this linear function,
    # which is Θ's for a small support and that of least squares for a full one.
    basis = matmul(X[:, support.columns], support.root.T)
    direct = support.spread(support.root.T, X.shape[1]).T
    influence = scores + matmul(basis, direct - sum_over_rows(basis.T * w[None], scores))
    sigma = jnp.sqrt(noise.variance)
    se = sigma * jnp.sqrt(sum_over_rows(w, influence**2) / problem.n)
    se = jnp.where(identified, se, jnp.inf)
    z = jnp.abs(ratio(estimate, se))
    p_value = lax.erfc(z / 2**0.5) if noise.df is None else f_tail(z**2, 1, noise.df)

    status = status_of(fit, matches & jnp.isfinite(sigma), support.complete)
    parts = estimate / problem.scale, se / problem.scale, p_value, sigma
    estimate, se, p_value, sigma = (
        jnp.where(status == Status.INVALID.value, jnp.nan, part) for part in parts
    )
    return DebiasedLasso(fit, estimate, se, p_value, sigma, status, noise.df, identified), matches


@program()
def _interval(estimate: Array, se: Array, df: Array | None, level: Array) -> Interval:
    if df is None:
        return Interval.around(estimate, se, -ndtri((1 - level) / 2))
    return Interval.around(estimate, se, jnp.sqrt(f_quantile(level, 1, df))[..., None])
