"""The leave-one-out curve from the one fit to all the rows."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Status, description_of
from jaxreg.inputs import Data, as_array, warn
from jaxreg.linalg import aligned_to
from jaxreg.runtime import is_concrete, program
from jaxreg.selection import rankings
from jaxreg.selection.call import Bound, Call, check_keywords, load_given
from jaxreg.selection.cv.approximate import MOST_LEVERAGE, left_out_predictions
from jaxreg.selection.cv.curve import CrossValidation, summarise
from jaxreg.selection.cv.held_out import Experiment, Scores
from jaxreg.selection.cv.outputs import with_totals
from jaxreg.selection.cv.settings import fit_all, load_settings
from jaxreg.selection.cv.verdicts import check_edge
from jaxreg.selection.errors import ErrorLike, Measure, Rows, for_each_output, load_error
from jaxreg.selection.restated import flattened
from jaxreg.shapes import Keywords, OneOrMore, Options, Values

# Beyond this many, ridge sums its left-out residuals without forming them.
_MOST_RESIDUALS = 1 << 25


def leave_one_out(
    method: Callable[..., Fit],
    X: Values,
    y: Values,
    param: OneOrMore | None = None,
    *,
    weights: Values | None = None,
    error: ErrorLike = None,
    over: Options | None = None,
    per_output: bool = False,
    **options: Any,
) -> CrossValidation:
    """Estimates the leave-one-out error along a path, and chooses a model, without refitting.

    It is exact for `ridge`. For a convex penalty and a smooth loss it takes one Newton step from
    the fit for each row (Rad and Maleki, 2020). That fails where some row's leverage is near 1:
    `.reliable` is False for those models, they are not chosen, and it warns.

    The column scales and n·lam stay those of all the data. Weights count rows, so one copy of a row
    is left out, or all of it if its weight is below 1. The arguments are `cross_validate`'s.

    Returns:
        As `cross_validate` does, with a fold for each row. `se` is NaN for "auc", and for a ridge
        with over 33 million residuals (rows × outputs × lam), which are then not formed.

    >>> from jaxreg import ridge
    >>> print(leave_one_out(ridge, [[0], [1], [2]], [0.0, 1.0, 1.0], 0.0).mean.round(6))
    0.75
    """
    call, data, param = load_given(method, (X, y, weights), param, options)
    measure = for_each_output(load_error(error, call), call, data, per_output)
    axes, settings = load_settings(
        over, call.method.keywords, call.param_name, data.X.dtype, call.names
    )
    check_keywords(call, settings)
    param = None if param is None else as_array(call.param_name or "param", param)
    rows, rss, leverage = Rows.of(data, call.method.keywords), None, None
    exact = getattr(description_of(call.method.function), "leave_one_out", None)
    if exact is None:
        path = fit_all(Experiment(call, measure, data), param, settings)
        predictions, leverage = _approximated(call, data, path, settings)
        scores = score_rows(measure, path, rows, predictions)
    else:
        models = call.method.keywords.get("n_lam", 100) if param is None else param.size
        by_row = models * data.y.size <= _MOST_RESIDUALS or error not in (None, "squared")
        closed = dataclasses.replace(
            call, method=Bound.of(exact, {**call.method.keywords, "by_row": by_row})
        )
        path = fit_all(Experiment(closed, measure, data), param, settings)
        scores, rss = _exact_scores(measure, path, rows, by_row), path.details["rss"]
        path = dataclasses.replace(path, details={})
    by_row = len(scores.weight) == len(data.y)
    result = summarise(path, path.param, scores, settings, axes, by_row, measure, leverage)
    result = dataclasses.replace(result, scheme="approximate " * (exact is None) + "leave-one-out")
    _report(result)
    return with_totals(result, call, data, None if settings else rss)


def _approximated(call: Call, data: Data, path: Fit, settings: Keywords) -> tuple[Array, Array]:
    lines = [jax.tree.map(operator.itemgetter(i), (path, settings)) for i in range(len(path))]
    each = [left_out_predictions(call, data, *line) for line in lines]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)


@program("by_row")
def _exact_scores(measure: Measure, path: Fit, rows: Rows, by_row: bool) -> Scores:
    left_out = path.details["left_out"]
    if by_row:
        residuals = left_out[..., : len(rows.y)].mT.reshape(*path.shape, *rows.y.shape)
        return score_rows(measure, path, rows, aligned_to(residuals, rows.y) - residuals)
    error = left_out if measure.per_output else left_out.sum(-1)
    return Scores(error[None], path.status[None], jnp.ones(1, error.dtype))


@program()
def score_rows(measure: Measure, fit: Fit, rows: Rows, predictions: Array) -> Scores:
    """The scores of left-out `predictions`, with a fold for each row; for a ranking, one fold."""
    weights = jnp.ones(len(rows.y), predictions.dtype) if rows.weights is None else rows.weights
    rows = measure.coded(fit, rows._replace(weights=weights))
    stacked = predictions.reshape(-1, *predictions.shape[len(fit.shape) :])
    if measure.maximize:
        ranking = rankings.auc if measure.name == "auc" else rankings.concordance
        pairs, score = ranking(jnp.asarray(rows.y), jnp.asarray(weights), None)
        errors, weights = (score(stacked) / pairs)[None], jnp.ones(1, stacked.dtype)
    else:
        fitted = jax.tree.map(lambda leaf: jnp.ravel(leaf)[0], fit.loss)
        errors = jnp.moveaxis(measure.of_rows(fitted, rows, stacked), -1, 0)
    status = flattened(fit).status
    unusable = (status == Status.INVALID.value) | (status == Status.NO_OPTIMUM.value)
    errors = jnp.where(unusable.reshape(1, -1, *[1] * (errors.ndim - 2)), jnp.nan, errors)
    errors = errors.reshape(len(errors), *fit.shape, *errors.shape[2:])
    return Scores(errors, jnp.broadcast_to(fit.status, (len(errors), *fit.shape)), weights)


def _report(result: CrossValidation) -> None:
    if not is_concrete(result.mean):
        return
    remedy, doubts = "Use cross_validate for those.", []
    if result.leverage is not None:
        leverage = np.asarray(result.leverage)
        solved = np.asarray(result.path.status) == Status.SOLVED
        if high := np.count_nonzero(leverage > MOST_LEVERAGE):
            doubts += [f"{high} have a row of leverage above {MOST_LEVERAGE}"]
        if large := np.count_nonzero(np.isnan(leverage) & solved):
            doubts += [f"{large} have a support that is too large to factor, or a singular one"]
    if not np.isfinite(np.asarray(result.mean)).any():
        cause = " and ".join(doubts) or "without some row the fit is not determined, or not scored"
        raise ValueError(f"No model has a finite leave-one-out {result.measure}: {cause}. {remedy}")
    if doubts:
        warn(
            f"leave_one_out is unreliable for some of the {leverage.size} models: "
            f"{' and '.join(doubts)}; see the result's reliable. They are chosen only if no other "
            f"is left. {remedy}",
            UserWarning,
        )
    check_edge(result)
