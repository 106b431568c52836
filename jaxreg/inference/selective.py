"""Exact inference given what the lasso selected, by the polyhedral lemma of Lee et al. (2016).

The lasso selects a set of columns, with given signs, exactly when y lies in a polyhedron. Moving
one least-squares coefficient of that set while holding the rest of y leaves the residual as it is.
So only the signs can fail, and the coefficient is a normal variable seen between two limits.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Status, Table, prepare_rows
from jaxreg.inference import truncated
from jaxreg.inference.after_selection import ColumnTests, exact_lasso, load_selection, status_of
from jaxreg.inference.geometry import ratio
from jaxreg.inference.noise import Noise, load_noise
from jaxreg.inference.sparse_fits import Support, refitted, support_of
from jaxreg.inference.statements import Interval
from jaxreg.inputs import Data, check_flag, explains_keywords
from jaxreg.linalg import epsilon, matmul, ratio_or
from jaxreg.runtime import program, without_derivative
from jaxreg.shapes import Loaded, Number, PerColumn, Values

# A sum within this many round-offs of its terms counts as zero.
_ROUND_OFFS = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SelectiveInference(ColumnTests):
    """Tests and intervals that allow for the lasso's selection: an immutable pytree.

    Each array of length p is NaN for the columns that were not selected.

    Attributes:
        fit: The lasso fit.
        estimate, se: (p,), least squares on the selected columns, and its usual standard error.
        p_value: (p,), two-sided, given the selection and its signs.
        sigma: The noise's standard deviation, as given or estimated.
        status: A `Status`. Unless it is `SOLVED`, the selection is in doubt and the rest is NaN.
        selected: (p,), whether the lasso kept each column.
        below, above: (p,), how far each estimate could fall and rise with the same selection. If
            either is 0, as at a knot of the path, the interval is infinite and the p-value is 1.
    """

    selected: Array
    below: Array
    above: Array

    def _interval(self, level: Loaded) -> Interval:
        return _interval(self.estimate, self.se, self.below, self.above, level)

    def _title(self) -> str:
        count = f"{np.count_nonzero(self.selected)} of {len(self.selected)} columns"
        return f"Selective inference on {count}: {self._remarks()}"

    def _cells(self) -> list[list[str]]:
        (headers, columns, labels), shown = self._table(), np.flatnonzero(self.selected)
        if not shown.size:
            return [["", *headers]]
        return Table(
            headers, [c[shown] for c in columns], [labels[j] for j in shown.tolist()]
        ).cells()


@explains_keywords
def selective_inference(
    X: Values,
    y: Values,
    lam: Number,
    *,
    noise_variance: Number | None = None,
    weights: Values | None = None,
    intercept: bool = True,
    standardize: bool = True,
) -> SelectiveInference:
    """Tests and intervals for the columns that `lasso(X, y, lam)` selects, given that it did.

    They are for the coefficients of the mean of y regressed on the selected columns, whether or
    not that model is true. They are exact for normal errors of known variance.

    Args:
        X: (n, p), tall or wide.
        y: (n,), or one column.
        lam: The lasso's penalty. It must be chosen without looking at y.
        noise_variance: σ². By default it is estimated as in `debiased_lasso`, and taken as known.
        weights, intercept, standardize: As for `lasso`.

    >>> X = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    >>> result = selective_inference(X, [3, 2, -1, -4], 2.25, noise_variance=1.0)
    >>> print(result.estimate.round(3), result.p_value.round(3))
    [2.5 nan] [0.169   nan]
    """
    if lam is None:
        raise TypeError(
            "selective_inference needs a lam that is chosen without looking at y, such as "
            "σ·√(2·log(p)/n)."
        )
    data, names, penalty = load_selection("selective_inference", X, y, weights, lam)
    centred = check_flag("intercept", intercept)
    fit = exact_lasso(data, penalty, centred, standardize)
    noise = without_derivative("selective_inference", load_noise(data, centred, noise_variance))
    result = _condition(data, fit, noise, centred, bool(standardize))
    return dataclasses.replace(result, fit=dataclasses.replace(fit, names=names))


@program("intercept", "standardize")
def _condition(
    data: Data, fit: Fit, noise: Noise, intercept: bool, standardize: bool
) -> SelectiveInference:
    problem = prepare_rows(data, intercept, standardize=True)[0]
    coef, p = jnp.where(fit.converged, fit.coef * problem.scale, 0), data.X.shape[1]
    support, signs, sigma = support_of(problem, coef), jnp.sign(coef), jnp.sqrt(noise.variance)
    estimate = refitted(problem, support, coef)
    # The lasso again, with the digits that its cross-products lost.
    shrinkage = support.solve(signs * (fit.param if standardize else fit.param / problem.scale))
    slack = signs * (estimate - shrinkage)
    blur = _ROUND_OFFS * epsilon(coef) * (jnp.abs(estimate) + jnp.abs(shrinkage))
    spread, below, above = _limits(support, signs, jnp.where(slack > blur, slack, 0))

    se = sigma * spread / jnp.sqrt(problem.n)
    z, *room = (ratio(part, se) for part in (estimate[support.columns], below, above))
    p_value = jnp.where((below > 0) & (above > 0), truncated.two_sided(z, *room), 1)
    status = status_of(fit, jnp.isfinite(sigma), support.complete)

    def by_column(values: PerColumn, scale: Array | float = problem.scale) -> PerColumn:
        return jnp.where((coef != 0) & (status == Status.SOLVED.value), values / scale, jnp.nan)

    se, below, above, p_value = support.spread(jnp.stack([se, below, above, p_value], 1), p).T
    return SelectiveInference(
        fit=fit,
        estimate=by_column(estimate),
        se=by_column(se),
        p_value=by_column(p_value, 1.0),
        sigma=jnp.where(status == Status.INVALID.value, jnp.nan, sigma),
        status=status,
        selected=coef != 0,
        below=by_column(below),
        above=by_column(above),
    )


def _limits(support: Support, signs: PerColumn, slack: PerColumn) -> tuple[Array, Array, Array]:
    """For each slot, √G⁻¹ⱼⱼ and how far its estimate can fall and rise within the `slack`."""
    covariance = matmul(support.root.T, support.root)
    variance = jnp.diagonal(covariance)
    spread = jnp.sqrt(variance)
    coupled = jnp.abs(covariance) > _ROUND_OFFS * epsilon(spread) * jnp.outer(spread, spread)
    # Entry [k, j] is how fast coefficient k leaves zero as estimate j rises, times j's variance.
    rate = jnp.where(coupled, signs[support.columns, None] * covariance, 0)
    room = jnp.outer(slack[support.columns], variance)
    return spread, ratio_or(room, rate, jnp.inf).min(0), ratio_or(room, -rate, jnp.inf).min(0)


@program()
def _interval(estimate: Array, se: Array, below: Array, above: Array, level: Array) -> Interval:
    on_edge = (below == 0) | (above == 0)
    down, up = (ratio(side, se).ravel() for side in (below, above))
    odds = jnp.log1p(level) - jnp.log1p(-level)
    shifts = truncated.shifts_at(odds, down, up, ((se > 0) & ~on_edge).ravel())
    lower, upper = (estimate - se * shift.reshape(se.shape) for shift in shifts)
    ends = jnp.where(on_edge, -jnp.inf, lower), jnp.where(on_edge, jnp.inf, upper)
    return Interval(estimate, se, *(jnp.where(jnp.isnan(level), jnp.nan, end) for end in ends))
