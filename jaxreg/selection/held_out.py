"""Fits each fold and measures its error on the rows that it left out."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from jaxreg.core.batching import is_eager, map_over
from jaxreg.core.data import Data
from jaxreg.core.fit import Fit, Status
from jaxreg.core.limits import MAX_GRAM_COLUMNS
from jaxreg.core.linalg import divide_or_zero, epsilon, sum_over_rows
from jaxreg.core.loops import in_pieces
from jaxreg.core.moments import Moments, merge, moments_of, no_moments
from jaxreg.methods.penalized import load_loss
from jaxreg.penalties.contract import is_rowwise, traceable
from jaxreg.penalties.losses import Logistic, Loss, Poisson, Squared, link_of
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
        error: From `load_error`.
        moments: Those of each fold's held-out rows, stacked; or None to fit from the rows.
        blocks: A compressed block for each fold's held-out rows, joined, to fit in place of `data`.
    """

    call: Call
    error: Bound
    data: Data
    moments: Moments | None = None
    blocks: Data | None = None


class Scores(NamedTuple):
    """A fold's mean held-out error and status for each model, and its held-out weight.

    A fold on which no model has an optimum, such as one of a single class, has weight 0.
    """

    error: Array
    status: Array
    weight: Array


def load_error(error: Any, call: Call) -> Bound:
    """The held-out loss, as `error(y, predictions, link)` for a stack of predictions.

    By default it is the one that the method minimises.
    """
    options = call.method.keywords
    if error is None:
        # A user's method may mean anything by `loss`, so only the usual meanings are followed.
        error = options.get("loss", "squared")
        if not (call.built_in or isinstance(error, Loss) or error in _LOSS_NAMES):
            raise TypeError(f"The method's loss is {error!r}. Say how to score it, with error=.")
    if callable(error) and not isinstance(error, Loss):
        return Bound.of(_users_error, {"function": Bound.of(error, {})})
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
    fitted = options.get("loss")
    return Bound.of(
        _loss_error,
        {
            "loss": loss,
            "times": times,
            "fitted": fitted if isinstance(fitted, Loss) else None,
            # Elsewhere a prediction on no known scale is taken to be on this loss's.
            "predicts_mean": call.built_in and (isinstance(fitted, Loss) or not callable(fitted)),
        },
    )


def _users_error(y: Array, predictions: Array, link: str, function: Bound) -> Array:
    sound = is_rowwise("error(y, prediction)", function, y, predictions[0])
    errors = jax.vmap(lambda prediction: jnp.asarray(function(y, prediction)))(predictions)
    return errors + jnp.where(sound, 0, jnp.nan).astype(y.dtype)


def _loss_error(
    y: Array,
    predictions: Array,
    link: str,
    loss: Loss,
    times: int,
    fitted: Loss | None,
    predicts_mean: bool,
) -> Array:
    wanted, sound = link_of(loss), jnp.bool_(True)
    if link != wanted and wanted != "custom" and (link != "identity" or predicts_mean):
        predictions = _LINKS[wanted](_mean_of(predictions, link, fitted))
    if not type(loss).__module__.startswith("jaxreg."):
        sound = is_rowwise("error", loss.value, y.ravel(), predictions[0].ravel())
    with traceable("error"):
        values = jax.vmap(lambda prediction: loss.value(y.ravel(), prediction.ravel()))(predictions)
    inside = (y >= loss.domain[0]) & (y <= loss.domain[1]) & sound
    return jnp.where(inside[None], times * values.reshape(predictions.shape), jnp.nan)


def _mean_of(predictions: Array, link: str, fitted: Loss | None) -> Array:
    if link != "custom":
        return {"identity": Squared(), "logit": Logistic(), "log": Poisson()}[link].mean(
            predictions
        )
    if fitted is None:
        raise TypeError(
            "A named error compares y with the fitted mean, which only the method's own Loss "
            "knows. Pass that Loss as loss= or error=, or pass a function error(y, prediction)."
        )
    return jax.vmap(fitted.mean)(predictions)


# A mean outside a deviance's range is scored as the nearest one inside.
_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda mean: mean,
    "logit": lambda mean: logit(jnp.clip(mean, epsilon(mean), 1 - epsilon(mean))),
    "log": lambda mean: jnp.log(jnp.maximum(mean, epsilon(mean) ** 2)),
}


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
    unbounded = fit.status == Status.NO_OPTIMUM.value
    unusable = unbounded | (fit.status == Status.INVALID.value)
    mean = jnp.where(unusable, jnp.nan, 0) + divide_or_zero(total, weight)
    status = jnp.where(weight == 0, Status.SOLVED.value, fit.status)
    return Scores(mean, status, jnp.where(unbounded.all(), 0, weight))


def score_folds(
    experiment: Experiment, param: Any, options: Mapping[str, Any], folds: Folds
) -> Scores:
    """`score_fold` for every fold, inside compiled code."""
    numbered = jnp.arange(len(folds.rows)), folds
    return map_over(lambda item: score_fold(experiment, param, options, *item), numbered)


def total_error(error: Bound, fit: Fit, rows: Data) -> Array:
    """The weighted sum of the error over `rows` and outputs, for each model."""

    def of_models(models: Fit) -> Array:
        predictions = models.predict(rows.X)
        if predictions.shape[len(models.shape) :] != rows.y.shape:
            raise ValueError("method must predict every output of y, for its error to be measured.")
        errors = error(rows.y, predictions.reshape(-1, *rows.y.shape), fit.link)
        errors = errors.astype(rows.X.dtype).reshape(len(errors), len(rows.y), -1).sum(-1)
        # A row of weight 0 may overflow, and otherwise keeps its error for the sake of derivatives.
        errors = jnp.where((rows.weights != 0) | jnp.isfinite(errors), errors, 0)
        return sum_over_rows(errors, rows.weights).reshape(models.shape)

    return in_pieces(of_models, fit, rows.y.size, rows.X.size) if fit.shape else of_models(fit)


def mean_error(scores: Scores, errors: Array | None = None) -> Array:
    """The mean over folds of their errors, or of `errors`, weighted by their held-out weight."""
    errors = scores.error if errors is None else errors
    weight = scores.weight.reshape(-1, *[1] * (errors.ndim - 1))
    return (jnp.where(weight != 0, errors, 0) * (weight / weight.sum())).sum(0)
