"""Fits each fold and measures its error on the rows that it left out."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core.batching import is_eager, map_over
from jaxreg.core.data import Data
from jaxreg.core.fit import Fit, Status
from jaxreg.core.limits import MAX_GRAM_COLUMNS
from jaxreg.core.linalg import divide_or_zero, sum_over_rows
from jaxreg.core.moments import Moments, merge, moments_of, no_moments
from jaxreg.methods.penalized import load_loss
from jaxreg.penalties.losses import Logistic, Loss, Poisson, Squared
from jaxreg.selection.call import Bound, Call
from jaxreg.selection.factor import block_length, width
from jaxreg.selection.folds import Folds
from jaxreg.selection.pooling import pool_moments

# Below this many products for one Gram matrix, sharing moments saves less than compiling it costs.
_WORTH_SHARING = 1 << 20
_SPARE_ELEMENTS = 1 << 24
_LOSS_NAMES = ("squared", "absolute", "huber", "quantile", "logistic", "poisson")
# These factor the rows themselves, for accuracy, and so have no use for moments.
_FACTOR_ROWS = frozenset(
    {"ols", "ridge", "ridge_by_df", "ridge_by_bound", "pcr", "pls", "reduced_rank"}
)


class Experiment(NamedTuple):
    """All that the folds share.

    Attributes:
        error: `error(y, prediction)`, for each row.
        moments: Those of each fold's held-out rows, stacked; or None to fit from the rows.
        blocks: A compressed block for each fold's held-out rows, joined, to fit in place of `data`.
    """

    call: Call
    error: Bound
    data: Data
    moments: Moments | None = None
    blocks: Data | None = None


class Scores(NamedTuple):
    """A fold's mean held-out error and status for each model, and its held-out weight."""

    error: Array
    status: Array
    weight: Array


def load_error(error: Any, call: Call) -> Bound:
    """The held-out loss. By default it is the one that the method minimises."""
    options = call.method.keywords
    if error is None:
        # A user's method may mean anything by `loss`, so only the usual meanings are followed.
        error = options.get("loss", "squared")
        if not (call.built_in or isinstance(error, Loss) or error in _LOSS_NAMES):
            raise TypeError(f"The method's loss is {error!r}. Say how to score it, with error=.")
    if callable(error) and not isinstance(error, Loss):
        return Bound.of(error, {})
    if not isinstance(error, Loss) and error not in _LOSS_NAMES:
        raise ValueError(
            f"error must be one of {', '.join(map(repr, _LOSS_NAMES))} or a function "
            f"error(y, prediction), not {error!r}."
        )
    loss, defaults = load_loss(error)
    fields = {name: options.get(name, default) for name, default in defaults.items()}
    loss = dataclasses.replace(loss, **fields) if fields else loss
    # These three are half a deviance, and it is the deviance that people report.
    times = 2 if isinstance(loss, Squared | Logistic | Poisson) else 1
    return Bound.of(_loss_value, {"loss": loss, "times": times})


def _loss_value(y: Array, prediction: Array, loss: Loss, times: int) -> Array:
    values = times * loss.value(y.ravel(), prediction.ravel()).reshape(y.shape)
    return jnp.where((y < loss.domain[0]) | (y > loss.domain[1]), jnp.nan, values)


def shares_moments(call: Call, data: Data, folds: Folds | None = None) -> bool:
    """Whether to take the moments once for many fits. Folds must be a partition of tall data."""
    rows, p = data.X.shape
    if not call.built_in or call.method.function.__name__ in _FACTOR_ROWS:
        return False
    if folds is not None and not folds.is_partition:
        return False
    count = 1 if folds is None else len(folds.rows)
    fits = p <= MAX_GRAM_COLUMNS and count * p * p <= max(2 * rows * p, _SPARE_ELEMENTS)
    return rows > p and rows * p * p >= _WORTH_SHARING and fits


def shares_blocks(call: Call, data: Data, folds: Folds) -> bool:
    """Whether to compress each fold once, for a squared loss that is solved from the rows."""
    if not call.built_in or call.method.function.__name__ not in _FACTOR_ROWS:
        return False
    rows, p = data.X.shape
    shrinks = rows >= 4 * len(folds.rows) * block_length(data)
    # Compressing has no derivative, and only an eager call is sure not to need one.
    return shrinks and rows * p * p >= _WORTH_SHARING and folds.is_partition and is_eager()


def held_out_moments(data: Data, fold: Folds) -> Moments:
    """The moments of one fold's held-out rows."""
    empty = no_moments(width(data), data.X.dtype)
    return fold.reduce(data, lambda total, block: merge(total, moments_of(block)), empty)


def score_fold(
    experiment: Experiment, param: Any, options: Mapping[str, Any], number: Any, fold: Folds
) -> Scores:
    """Fits the fold's training rows at `param`, with further `options`, and scores the fit."""
    call, error, data, moments, blocks = experiment
    if blocks is None:
        training = data._replace(weights=fold.training_weights(data))
    else:
        held_out = jnp.arange(len(blocks.X)) // block_length(data) == number
        training = blocks._replace(weights=jnp.where(held_out, 0, blocks.weights))
    moments = None if moments is None else pool_moments(moments, without=number)
    return _scores(error, call.fit(training, moments, param, **options), data, fold)


@jax.jit
def _scores(error: Bound, fit: Fit, data: Data, fold: Folds) -> Scores:
    def add(total: tuple[Array, Array], block: Data) -> tuple[Array, Array]:
        return total[0] + total_error(error, fit, block), total[1] + block.weights.sum()

    zero = jnp.zeros((), data.X.dtype)
    total, weight = fold.reduce(data, add, (jnp.broadcast_to(zero, fit.shape), zero))
    mean = jnp.where(fit.status == Status.INVALID.value, jnp.nan, 0) + divide_or_zero(total, weight)
    return Scores(mean, fit.status, weight)


def score_folds(
    experiment: Experiment, param: Any, options: Mapping[str, Any], folds: Folds
) -> Scores:
    """`score_fold` for every fold, inside compiled code."""
    numbered = jnp.arange(len(folds.rows)), folds
    return map_over(lambda item: score_fold(experiment, param, options, *item), numbered)


def total_error(error: Callable[[Array, Array], Array], fit: Fit, rows: Data) -> Array:
    """The weighted sum of the error over `rows` and outputs, for each model."""
    predictions = fit.predict(rows.X)
    if predictions.shape[len(fit.shape) :] != rows.y.shape:
        raise ValueError("method must predict every output of y, for its error to be measured.")
    errors = jax.vmap(lambda prediction: jnp.asarray(error(rows.y, prediction)))(
        predictions.reshape(-1, *rows.y.shape)
    ).astype(rows.X.dtype)
    if errors.shape[1:] not in (rows.y.shape, rows.y.shape[:1]):
        raise ValueError(
            "error(y, prediction) must return a value for each row, not their sum or mean, so "
            f"that rows can be weighted. For y of shape {rows.y.shape} it gave {errors.shape[1:]}."
        )
    errors = errors.reshape(len(errors), len(rows.y), -1).sum(-1)
    # A row of weight 0 may overflow, and otherwise keeps its error for the sake of derivatives.
    errors = jnp.where((rows.weights != 0) | jnp.isfinite(errors), errors, 0)
    return sum_over_rows(errors, rows.weights).reshape(fit.shape)


def mean_error(scores: Scores, errors: Array | None = None) -> Array:
    """The mean over folds of their errors, or of `errors`, weighted by their held-out weight."""
    errors = scores.error if errors is None else errors
    weight = scores.weight.reshape(-1, *[1] * (errors.ndim - 1))
    return (jnp.where(weight != 0, errors, 0) * (weight / weight.sum())).sum(0)
