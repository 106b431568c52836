"""Estimates of prediction error from the training error and the degrees of freedom."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Status, Table, Tabular, load_new_rows, prepare_rows
from jaxreg.designs import by_products
from jaxreg.inputs import (
    Argument,
    Data,
    check_choice,
    check_flag,
    check_values,
    explains_keywords,
    load_data,
    load_lazily,
    small_weights,
    warn,
)
from jaxreg.linalg import divide_or_zero, exact_fit, resolution, smallest_square, sum_over_rows
from jaxreg.losses import (
    Cox,
    Likelihood,
    Squared,
    check_domain,
    load_by_row,
    load_response,
    reading,
)
from jaxreg.methods.spectral.ols import ols
from jaxreg.runtime import in_pieces, in_precision, is_concrete, program
from jaxreg.selection.deviances import Deviances, deviances
from jaxreg.shapes import Keywords, Number, Options, Values

_NAMES = ("cp", "aic", "bic", "adjusted_r2", "gcv")
_NOISE_VARIANCE = Argument("noise_variance", 0, ends="()")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Criteria(Tabular):
    """Five criteria for each model of `path`, with d its degrees of freedom plus the intercept.

    Attributes:
        cp: (RSS + 2 d σ²) / n.
        aic, bic: n log(2π σ²) + RSS / σ², plus 2 d or d log n.
        adjusted_r2: 1 − RSS / (n − d) over the same for the null model; −inf if d ≥ n.
        gcv: (RSS / n) / (1 − d / n)²; inf if d ≥ n.
        noise_variance: The σ² that was used; NaN if each model used its own.
        path: The fit that was scored.

    For a likelihood, its deviance D replaces RSS and its dispersion σ², and AIC is D / σ² + 2 d.
    """

    cp: Array
    aic: Array
    bic: Array
    adjusted_r2: Array
    gcv: Array
    noise_variance: Array
    path: Fit

    def best(self, criterion: str) -> Fit:
        """The model that is best by "cp", "aic", "bic", "adjusted_r2" or "gcv".

        A tie goes to the fewest degrees of freedom, and a NaN never wins.
        """
        check_choice("criterion", criterion, _NAMES)
        if self.cp.ndim == self.noise_variance.ndim:
            return self.path
        if self.noise_variance.ndim:
            return jax.vmap(lambda one: one.best(criterion))(self)
        values = -self.adjusted_r2 if criterion == "adjusted_r2" else getattr(self, criterion)
        return self.path[_simplest_minimum(values, self.path.df)]

    def _title(self) -> str:
        variance = np.asarray(self.noise_variance)
        known = variance.ndim == 0 and np.isfinite(variance)
        return f"Criteria for {self.path.method}" + (
            f", noise variance {variance:.4g}" if known else ""
        )

    def _table(self) -> Table:
        columns = [self.path.param, self.path.df, *(getattr(self, name) for name in _NAMES)]
        headers = [self.path.param_name or "param", "df", *_NAMES]
        return Table(headers, [np.ravel(column) for column in columns], range(self.cp.size))


@explains_keywords
def criteria(
    fit: Fit,
    X: Values,
    y: Values,
    *,
    noise_variance: Number | str | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    offset: Values | None = None,
    strata: Values | None = None,
) -> Criteria:
    """Cp, AIC, BIC, adjusted R² and GCV along the path of least squares or of a likelihood.

    They use `fit.df`, which for a subset method leaves out the cost of the search. K outputs
    count as n·K observations with one variance.

    Args:
        fit: One model or a path.
        X, y, weights, intercept, offset, strata: As they were given to the method.
        noise_variance: σ². None estimates it from the residuals of least squares on all columns.
            "each" lets every model use its own: RSS / n in AIC and BIC, as statsmodels and R do,
            and RSS / (n − d) in Cp. For the gamma and Tweedie losses, None is Pearson's estimate
            from the largest model of `fit`; for other likelihoods it is 1.

    Example:
        >>> import jaxreg, numpy as np
        >>> X, noise = np.split(np.random.default_rng(0).normal(size=(40, 9)), [8], axis=1)
        >>> y = 3 * X[:, 0] - 2 * X[:, 5] + noise[:, 0]
        >>> model = jaxreg.criteria(jaxreg.forward_stepwise(X, y), X, y).best("bic")
        >>> np.flatnonzero(model.coef).tolist()
        [0, 5]
    """
    intercept = check_flag("intercept", intercept)
    data, by_row = _load(fit, X, y, weights, {"offset": offset, "strata": strata})
    if isinstance(fit.loss, Likelihood):
        return _by_deviance(fit, deviances(fit, data, by_row, intercept), noise_variance)
    full = variance = None
    if isinstance(noise_variance, str):
        check_choice("noise_variance", noise_variance, ("each",))
    elif noise_variance is None:
        full = ols(data.X, data.y, weights=data.weights, intercept=intercept)
    else:
        variance = _NOISE_VARIANCE.load(noise_variance, data.X.dtype, None, 0)
        _NOISE_VARIANCE.check(variance)
    result = _criteria(fit, data, full, variance, intercept)
    if full is not None and is_concrete(result.cp) and np.isnan(result.noise_variance):
        raise ValueError(
            "Least squares on all columns leaves no residual degrees of freedom from which to "
            'estimate the noise. Pass noise_variance, as a number or "each", or use cross_validate.'
            + small_weights(data.weights)
        )
    if (
        (cause := small_weights(data.weights))
        and is_concrete(result.gcv)
        and np.isinf(result.gcv).any()
    ):
        warn(
            f"Some criteria are infinite, as their models have more terms than n.{cause}",
            RuntimeWarning,
        )
    return result


def _by_deviance(fit: Fit, found: Deviances, variance: Number | str | None) -> Criteria:
    if variance is not None:
        variance = _NOISE_VARIANCE.load(variance, found.n.dtype, None, 0)  # type: ignore[assignment]
        _NOISE_VARIANCE.check(variance)
    elif is_concrete(found.dispersion) and np.isnan(found.dispersion):
        raise ValueError("No degrees of freedom are left for the dispersion. Pass noise_variance.")
    return _scored(fit, found if variance is None else found._replace(dispersion=variance))  # type: ignore[arg-type]


@program()
def _scored(fit: Fit, found: Deviances) -> Criteria:
    (deviance, null, n, constants, variance), d = found, fit.df + found.constants
    # A model without an optimum has a deviance that only its solver's limit kept above zero.
    deviance = jnp.where(fit.status == Status.NO_OPTIMUM.value, jnp.nan, deviance)
    unbiased = jnp.where(n > d, divide_or_zero(deviance, n - d), jnp.inf)
    return Criteria(
        cp=(deviance + 2 * d * variance) / n,
        aic=deviance / variance + 2 * d,
        bic=deviance / variance + jnp.log(n) * d,
        adjusted_r2=1 - unbiased * divide_or_zero(n - constants, null),
        gcv=jnp.where(n > d, unbiased * divide_or_zero(n, n - d), jnp.inf),
        noise_variance=variance,
        path=fit,
    )


def _load(
    fit: Fit, X: Values, y: Values, weights: Values | None, by_row: Options
) -> tuple[Data, Keywords]:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a jaxreg.Fit, not {type(fit).__name__}. It comes before X.")
    loss = fit.loss
    if "loss" in fit.details and not (isinstance(loss, Likelihood) and loss.is_deviance):
        raise ValueError(
            "These criteria are for squared error or a likelihood, but the fit minimises another "
            "loss. Choose its model with cross_validate."
        )
    for name, needed in ("offset", fit.has_offset), ("strata", getattr(loss, "stratified", False)):
        if needed != (by_row[name] is not None):
            raise TypeError(f"Pass {name}= exactly if the fit was made with it.")
    y = y if loss is None else load_response(loss, y, weights, fit.labels).y
    if len(fit.shape) > 1:
        raise ValueError(
            f"fit must be one model or one path, but has shape {fit.shape}. Use jax.vmap."
        )
    data, names = load_data(X, y, weights, lazy=by_products)
    check_values(data, names)
    model_shape = fit.coef.shape[len(fit.shape) :]
    if model_shape[1:] != data.y.shape[1:] and not isinstance(loss, Cox):
        raise ValueError(
            f"y has shape {data.y.shape}, but the fit's models have shape {model_shape}."
        )
    lazy, dtype = by_products(data.X), data.X.dtype
    rows = load_new_rows(data.X if names is None else X, fit.names, model_shape[0], lazy)
    data = data._replace(X=load_lazily(rows, dtype) if lazy else rows.astype(dtype))
    loaded = in_precision(load_by_row(by_row, X, y), data.X.dtype)
    if any(value.shape[:1] != data.y.shape[:1] for value in loaded.values()):
        raise ValueError(f"offset and strata must have a value for each of the {len(data.y)} rows.")
    if isinstance(loss, Likelihood):
        check_domain(loss, data.y, data.weights)
    return reading(loss, data, loaded.get("offset"))[1] if isinstance(
        loss, Squared
    ) else data, loaded


@program("intercept")
def _criteria(
    fit: Fit, data: Data, full: Fit | None, variance: Array | None, intercept: bool
) -> Criteria:
    problem, units = prepare_rows(
        data._replace(y=data.y.reshape(len(data.y), -1)), intercept, False
    )
    (p, outputs), dtype = problem.xy.shape, data.X.dtype
    n, constants = problem.n * outputs, outputs * int(intercept)

    def mean_squares(models: tuple[Array, Array]) -> Array:
        coef, offset = models
        return sum_over_rows(((problem.residual(coef) - offset) ** 2).sum(-1), problem.w)

    def rss_of(fit: Fit) -> Array:
        # From the residuals, since a user's method may report any RSS.
        coef = fit.coef.astype(dtype).reshape(-1, p, outputs)
        offset = fit.intercept.reshape(-1, 1, outputs) - units.restore(coef)[1][:, None]
        each = in_pieces(mean_squares, (coef, offset.astype(dtype)), problem.y.size, problem.X.size)
        return problem.n * each.reshape(fit.shape)

    rss, d = jnp.where(units.valid, rss_of(fit), jnp.nan), fit.df.astype(dtype) + constants
    total, left = problem.n * problem.yy.sum(), n - d
    # On an exact fit this floor makes the simplest exact model win, not the luckiest round-off.
    floor = jnp.maximum(exact_fit(rss) * total / n, smallest_square(rss))
    if full is not None:
        residual_df = n - full.df - constants
        variance = jnp.maximum(divide_or_zero(rss_of(full), residual_df), floor)
        variance = jnp.where(residual_df > resolution(n) * n, variance, jnp.nan)

    def unless_saturated(value: Array) -> Array:
        return jnp.where(left <= resolution(n) * n, jnp.inf, value)

    unbiased = divide_or_zero(rss, left)
    if variance is None:
        deviance = unless_saturated(n * (jnp.log(2 * math.pi * jnp.maximum(rss / n, floor)) + 1))
        cp = unless_saturated((rss + 2 * d * jnp.maximum(unbiased, floor)) / n)
        variance = jnp.full((), jnp.nan, dtype)
    else:
        variance = jnp.where(variance > 0, variance, jnp.nan)
        deviance = n * jnp.log(2 * math.pi * variance) + rss / variance
        cp = (rss + 2 * d * variance) / n
    unbiased = jnp.maximum(unbiased, floor)
    return Criteria(
        cp=cp,
        aic=deviance + 2 * d,
        bic=deviance + jnp.log(n) * d,
        adjusted_r2=1
        - unless_saturated(unbiased / jnp.maximum(divide_or_zero(total, n - constants), floor)),
        gcv=unless_saturated(unbiased * divide_or_zero(n, left)),
        noise_variance=variance,
        path=fit,
    )


@program()
def _simplest_minimum(values: Array, df: Array) -> Array:
    lowest = values <= jnp.where(jnp.isnan(values), jnp.inf, values).min()
    return jnp.where(lowest, df, jnp.inf).argmin()
