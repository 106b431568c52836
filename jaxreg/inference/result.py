"""The result of `ols_inference`, and the tests and intervals that follow from it."""

import dataclasses
import html
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Table, Tabular, load_new_rows
from jaxreg.inference.distributions import f_quantile, f_tail
from jaxreg.inference.geometry import Geometry, orthonormalizer
from jaxreg.inference.multiplicity import Adjustment, adjusted
from jaxreg.inference.statements import LEVEL, FTest, Interval, load_or_nan
from jaxreg.inputs import (
    Argument,
    align_columns,
    align_to_columns,
    as_array,
    check_choice,
    check_finite,
    column_names,
    column_positions,
)
from jaxreg.linalg import aligned_to, matmul, safe_sqrt, well_conditioned
from jaxreg.runtime import check_gram, is_concrete, program, static_field
from jaxreg.shapes import Columns, Loaded, Number, OneOrMore, Values

_NEW_WEIGHTS = Argument("weights", 0, ends="()", shape="path")
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Inference(Tabular):
    """A least-squares fit with its sampling distribution: an immutable pytree.

    The q terms are the intercept, if there is one, and then the columns.

    Attributes:
        fit: The `ols` fit.
        estimate, se, t, p_value: (q,). The p-values are two-sided, from Student's t.
        identified: (q,), False for a term that the data does not determine. Its estimate is that
            of the minimum-norm solution, and its `se`, `t` and `p_value` are NaN.
        sigma, df_residual: The residual standard error and its degrees of freedom.
        r_squared, adjusted_r_squared: About the mean, or about zero without an intercept.
        overall: The F test of all the columns.
        log_likelihood: The Gaussian log-likelihood at its maximum.
        residuals: (rows,), y less the fitted values.
        leverage: (rows,), the diagonal of the hat matrix; under count weights, for one copy.
        robust: The kind of robust standard errors, or None.
        support: (p,), the columns in the model, if they were chosen. The others have NaN for their
            `estimate`, `se`, `t` and `p_value`, and 0 in `fit`.
    """

    fit: Fit
    estimate: Array
    se: Array
    t: Array
    p_value: Array
    identified: Array
    sigma: Array
    df_residual: Array
    r_squared: Array
    adjusted_r_squared: Array
    overall: FTest
    log_likelihood: Array
    residuals: Array
    leverage: Array
    _geometry: Geometry
    robust: str | None = static_field(None)
    support: Array | None = None

    @property
    def terms(self) -> list[str]:
        """The names of the terms."""
        p = self.fit.coef.shape[-1]
        names = self.fit.names or [f"x{j}" for j in range(p)]
        return ["(intercept)", *names][-self.estimate.shape[-1] :]

    @property
    def covariance(self) -> Array:
        """The covariance (q, q) of `estimate`; NaN for terms that are not identified."""
        check_gram(self._check_single(), "Use se, or f_test.")
        return _covariance(self)

    def confidence_interval(self, level: Number = 0.95) -> Interval:
        """The t interval of each term, also for a batch of results."""
        parts = self.estimate, self.se, self.identified, self.df_residual
        return _term_intervals(*parts, self._load(LEVEL, level))

    def adjusted_p_value(self, method: Adjustment = "holm") -> Array:
        """`p_value` adjusted by Holm's method, or with "bh" by Benjamini and Hochberg's.

        Every term that has a p-value counts as a test, the intercept too.
        """
        return adjusted(self.p_value, method)

    def band(
        self,
        X: Values,
        level: Number = 0.95,
        *,
        kind: Literal["pointwise", "simultaneous", "prediction"] = "pointwise",
        weights: OneOrMore = 1.0,
    ) -> Interval:
        """Limits at the rows of X; NaN at a row whose mean the data does not determine.

        Args:
            X: (m, p), or one row (p,).
            level: The coverage.
            kind: `"pointwise"` covers the mean at each row; `"simultaneous"` (Scheffé) covers the
                means at all possible rows at once; `"prediction"` covers a new observation.
            weights: The precision of each new observation, for `"prediction"`.
        """
        check_choice("kind", kind, ("pointwise", "simultaneous", "prediction"))
        self._check_single()
        rows = load_new_rows(X, self.fit.names, len(self.fit.coef)).astype(self.estimate.dtype)
        given = self._load(_NEW_WEIGHTS, weights)
        if given.shape not in ((), rows.shape[:-1]):
            raise ValueError(f"weights must have one value for each row of X, not {given.shape}.")
        return _band(self, rows, self._load(LEVEL, level), given, kind)

    def f_test(self, columns: Columns) -> FTest:
        """Tests against the model without `columns`, given by name or position: ESL (3.13).

        `df` is the rank that they add. With robust errors this is the Wald test.
        """
        self._check_single()
        dropped = np.zeros(len(self.fit.coef), bool)
        dropped[column_positions("columns", columns, self.fit.names, len(dropped))] = True
        if not dropped.any():
            raise ValueError("columns is empty. Name those that the smaller model leaves out.")
        test = _nested_test(self, dropped)
        if is_concrete(test.df) and test.df == 0:
            raise ValueError(
                f"The other columns span {columns!r}, so dropping them changes nothing to test."
            )
        return test

    def linear_test(self, matrix: Values, value: OneOrMore = 0.0) -> FTest:
        """Tests `matrix @ terms == value`, for `matrix` (r, q) or (q,) and `value` (r,) or ()."""
        q = self._check_single()
        matrix, value = self._load_terms("matrix", matrix).reshape(-1, q), as_array("value", value)
        if value.shape not in ((), (len(matrix),)):
            raise ValueError(
                f"value must have one entry for each row of matrix, not {value.shape}."
            )
        check_finite("value", value.reshape(-1))
        test = _linear_test(self, matrix, value.astype(matrix.dtype))
        if is_concrete(test.statistic) and np.isnan(test.statistic):
            raise ValueError(
                "This hypothesis cannot be tested: its rows are zero, contradict each other, or "
                "involve terms that are not identified. To drop columns, use f_test."
            )
        return test

    def contains(self, terms: Values, level: Number = 0.95) -> Array:
        """Whether `terms` (q,) or (m, q) lie in the joint confidence set.

        This is ESL (3.15) with the exact F quantile in place of the chi-squared one.
        """
        self._check_single()
        return _contains(self, self._load_terms("terms", terms), self._load(LEVEL, level))

    def summary(self) -> str:
        """The coefficient table and the measures of fit, as printed."""
        if not self._has_values() or self.sigma.ndim:
            return f"Inference(<{'batched' if self._has_values() else 'abstract'}>)"
        title, header, *rows = super().__repr__().splitlines()
        marks = list(map(_mark, np.asarray(self.p_value), self._unidentified()))
        if len(rows) == len(marks):
            rows = [f"{row} {mark}".rstrip() for row, mark in zip(rows, marks, strict=True)]
        legend = "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1 ' ' 1"
        return "\n".join([title, header, *rows, "---", legend, "", *self._footer()])

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str | None:
        if not self._has_values() or self.sigma.ndim:
            return None
        return f"{super()._repr_html_()}<p>{'<br>'.join(map(html.escape, self._footer()))}</p>"

    def _title(self) -> str:
        missing = np.count_nonzero(self._unidentified())
        notes = [f"{self.robust} standard errors"] if self.robust else []
        notes += [f"{missing} not identified"] if missing else []
        return f"Coefficients ({'; '.join(notes)}):" if notes else "Coefficients:"

    def _unidentified(self) -> np.ndarray:
        """The terms that are in the model, and that the data does not determine."""
        missing = ~np.asarray(self.identified)
        return missing if self.support is None else missing & ~np.isnan(self.estimate)

    def _table(self) -> Table:
        self._check_single()
        columns = list(map(np.asarray, (self.estimate, self.se, self.t, self.p_value)))
        return Table(["Estimate", "Std. Error", "t value", "Pr(>|t|)"], columns, self.terms)

    def _footer(self) -> list[str]:
        df_residual = float(self.df_residual)
        return [
            f"Residual standard error: {self.sigma:.4g} on {df_residual:.10g} degrees of freedom",
            f"Multiple R-squared: {self.r_squared:.4g}, "
            f"Adjusted R-squared: {self.adjusted_r_squared:.4g}",
            repr(self.overall),
        ]

    def _check_single(self) -> int:
        if self.sigma.ndim:
            raise ValueError("This is a batch of results. Call the method inside jax.vmap.")
        return len(self.estimate)

    def _load(self, argument: Argument, value: OneOrMore) -> Loaded:
        return load_or_nan(argument, value, self.estimate.dtype)

    def _load_terms(self, name: str, value: Values) -> Loaded:
        if self.fit.names is not None:
            align = align_to_columns if column_names(value) is None else align_columns
            value = align(name, value, self.terms, "the model's terms")
        array, q = as_array(name, value).astype(self.estimate.dtype), len(self.estimate)
        if array.ndim not in (1, 2) or array.shape[-1] != q or array.size == 0:
            raise ValueError(
                f"{name} must have one entry for each of the {q} terms, the intercept first if "
                f"there is one, but has shape {array.shape}."
            )
        check_finite(name, array)
        return array


def _f_test_within(
    geometry: Geometry, projector: Array, difference: Array, df_residual: Array
) -> FTest:
    """The test that `difference` has no part in the subspace."""
    statistic, df = geometry.f_statistic(projector, difference)
    return FTest(statistic, f_tail(statistic, jnp.maximum(df, 1), df_residual), df, df_residual)


def _mark(p_value: float, unidentified: bool) -> str:
    if unidentified:
        return "(not identified)"
    return next((stars for limit, stars in _STARS if p_value < limit), "")


def _fitted_terms(result: Inference) -> Array:
    """`estimate`, with 0 outside the support."""
    return jnp.append(result.fit.intercept, result.fit.coef)[-len(result.estimate) :]


def _with_intercept_slot(result: Inference, terms: Array) -> Array:
    missing = len(result.fit.coef) + 1 - terms.shape[-1]
    return jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(missing, 0)])


@program()
def _covariance(result: Inference) -> Array:
    terms = jnp.eye(len(result.estimate), dtype=result.estimate.dtype)
    vectors = result._geometry.coordinates(_with_intercept_slot(result, terms))
    covariance = matmul(result._geometry.covariance_times(vectors), vectors.T)
    return jnp.where(result.identified[None] & result.identified[:, None], covariance, jnp.nan)


@program()
def _term_intervals(
    estimate: Array, se: Array, identified: Array, df_residual: Array, level: Array
) -> Interval:
    multiple = jnp.sqrt(f_quantile(level, 1, df_residual))[..., None]
    interval = Interval.around(estimate, jnp.where(identified, se, 0), multiple)
    return Interval(estimate, *(jnp.where(identified, part, jnp.nan) for part in interval[1:]))


@program("kind")
def _band(result: Inference, rows: Array, level: Array, weights: Array, kind: str) -> Interval:
    geometry = result._geometry
    rows = rows if result.support is None else jnp.where(result.support, rows, 0)
    combinations = jnp.concatenate([jnp.ones_like(rows[..., :1]), rows], axis=-1)
    se = geometry.standard_error(geometry.coordinates(combinations))
    if kind == "prediction":
        se = safe_sqrt(se**2 + result.sigma**2 / weights)
    df = geometry.kept.sum(dtype=se.dtype) if kind == "simultaneous" else 1
    multiple = jnp.sqrt(df * f_quantile(level, df, result.df_residual))
    estimate = geometry.position[0] + matmul(
        rows - aligned_to(rows, geometry.x_mean), result.fit.coef
    )
    limits = jnp.stack(Interval.around(estimate, se, multiple)[1:])
    return Interval(estimate, *jnp.where(geometry.estimable(combinations), limits, jnp.nan))


@program()
def _nested_test(result: Inference, dropped: Array) -> FTest:
    geometry = result._geometry
    remaining = jnp.where(jnp.pad(dropped, (1, 0)), 0, geometry.images).T
    basis = matmul(orthonormalizer(remaining), remaining)
    projector = jnp.diag(geometry.kept).astype(basis.dtype) - matmul(basis.T, basis)
    return _f_test_within(geometry, projector, geometry.position, result.df_residual)


@program()
def _linear_test(result: Inference, matrix: Array, value: Array) -> FTest:
    geometry, combinations = result._geometry, _with_intercept_slot(result, matrix)
    estimate = _fitted_terms(result)
    vectors, excess = geometry.coordinates(combinations), matmul(matrix, estimate) - value
    transform = orthonormalizer(vectors)
    basis = matmul(transform, vectors)
    difference = matmul(matmul(transform, excess), basis)
    size = matmul(jnp.abs(matrix), jnp.abs(estimate)) + jnp.abs(value)
    size += matmul(jnp.abs(vectors), jnp.abs(difference))
    consistent = jnp.abs(matmul(vectors, difference) - excess) <= well_conditioned(excess) * size
    testable = (consistent & geometry.estimable(combinations)).all()
    difference = jnp.where(testable, difference, jnp.nan)
    return _f_test_within(geometry, matmul(basis.T, basis), difference, result.df_residual)


@program()
def _contains(result: Inference, terms: Array, level: Array) -> Array:
    geometry = result._geometry
    projector = jnp.diag(geometry.kept).astype(terms.dtype)

    def inside(terms: Array) -> Array:
        change = _with_intercept_slot(result, terms - _fitted_terms(result))
        centred = change.at[0].add(matmul(geometry.x_mean, change[1:]))
        statistic, df = geometry.f_statistic(projector, matmul(geometry.images, centred))
        allowed = result.support is None or (result.support | (change[1:] == 0)).all()
        return (f_tail(statistic, df, result.df_residual) >= 1 - level) & allowed

    return jnp.vectorize(inside, signature="(q)->()")(terms)
