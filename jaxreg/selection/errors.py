"""Measures the error of a fit on rows that it has not seen."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from jaxreg.core import Fit
from jaxreg.inputs import Data, with_options
from jaxreg.linalg import epsilon, sum_over_rows
from jaxreg.losses import (
    LOSSES,
    Logistic,
    Loss,
    Poisson,
    Squared,
    is_rowwise,
    link_of,
    load_loss,
    traceable,
)
from jaxreg.runtime import in_pieces
from jaxreg.selection.call import Bound, Call


def load_error(error: Any, call: Call) -> Bound:
    """The held-out loss, as `error(y, predictions, link)` for a stack of predictions.

    By default it is the one that the method minimises.
    """
    options = call.method.keywords
    if any(getattr(loss, "couples_rows", False) for loss in (error, options.get("loss"))):
        raise TypeError("A loss that couples rows has no error for a row that is held out alone.")
    if error is None:
        # A user's method may mean anything by `loss`, so only the usual meanings are followed.
        error = options.get("loss", "squared")
        if not (call.built_in or isinstance(error, Loss) or error in tuple(LOSSES)):
            raise TypeError(f"The method's loss is {error!r}. Say how to score it, with error=.")
    if callable(error) and not isinstance(error, Loss):
        return Bound.of(_users_error, {"function": Bound.of(error, {})})
    if not isinstance(error, Loss) and error not in tuple(LOSSES):
        raise ValueError(
            f"error must be one of {', '.join(map(repr, LOSSES))} or a function "
            f"error(y, prediction), not {error!r}."
        )
    loss = with_options(load_loss(error), options)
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
    if not loss.couples_outputs:
        y, predictions = y.ravel(), predictions.reshape(len(predictions), -1)
    if not loss.is_built_in:
        sound = is_rowwise("error", loss.value, y, predictions[0])
    with traceable("error"):
        values = jax.vmap(lambda prediction: loss.value(y, prediction))(predictions)
    inside = ((y >= loss.domain[0]) & (y <= loss.domain[1])).reshape(len(y), -1).all(1) & sound
    return jnp.where(inside[None], times * values, jnp.nan)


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


def total_error(error: Bound, fit: Fit, rows: Data) -> Array:
    """The weighted sum of the error over `rows` and outputs, for each model."""

    def of_models(models: Fit) -> Array:
        predictions = models.predict(rows.X)
        if predictions.shape[len(models.shape) :] != rows.y.shape:
            raise ValueError("method must predict every output of y, for its error to be measured.")
        errors = error(rows.y, predictions.reshape(-1, *rows.y.shape), fit.link)
        errors = errors.astype(rows.X.dtype).reshape(len(errors), len(rows.y), -1).sum(-1)
        # A row of weight 0 may overflow, and otherwise keeps its error for the sake of derivatives.
        errors = jnp.where((rows.weights != 0)[None] | jnp.isfinite(errors), errors, 0)
        return sum_over_rows(errors, rows.weights).reshape(models.shape)

    return in_pieces(of_models, fit, rows.y.size, rows.X.size) if fit.shape else of_models(fit)
