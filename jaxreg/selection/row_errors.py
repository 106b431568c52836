"""Errors that have a value for each row. Each takes y, a stack of predictions, and their loss."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from jaxreg.inputs import Forgotten, with_fields
from jaxreg.linalg import epsilon
from jaxreg.losses import (
    Binary,
    Likelihood,
    Loss,
    Squared,
    is_rowwise,
    link_of,
    traceable,
    usable,
)
from jaxreg.selection.call import Bound


def _log(mean: Array) -> Array:
    return jnp.log(jnp.maximum(mean, epsilon(mean) ** 2))


def _logit(mean: Array) -> Array:
    return logit(jnp.clip(mean, epsilon(mean), 1 - epsilon(mean)))


# From a mean to each scale. One outside a deviance's range is scored as the nearest inside.
_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda mean: mean,
    "log": _log,
    "softmax": _log,
    "logit": _logit,
    "half_logit": lambda mean: _logit(mean) / 2,
    "margin": lambda mean: 2 * mean - 1,
    "sign": lambda mean: 2 * mean - 1,
}


def users_error(y: Array, predictions: Array, fitted: Loss | None, function: Bound) -> Array:
    """`function(y, prediction)`, or NaN if that mixes rows."""
    sound = is_rowwise("error(y, prediction)", function, y, predictions[0])
    errors = jax.vmap(lambda prediction: jnp.asarray(function(y, prediction)))(predictions)
    return errors.astype(y.dtype) + jnp.where(sound, 0, jnp.nan).astype(y.dtype)


def loss_error(
    y: Array,
    predictions: Array,
    fitted: Loss | None,
    loss: Loss,
    own: Loss | None,
    predicts_mean: bool,
) -> Array:
    """`loss` at the fitted mean. `own` is the method's loss with any arrays that a fit forgets."""
    link, wanted, sound = link_of(fitted), link_of(loss), jnp.bool_(True)
    if link != wanted and wanted != "custom" and (link != "identity" or predicts_mean):
        predictions = _LINKS[wanted](_mean_of(predictions, _as_fitted(own, fitted)))
    if not loss.couples_outputs:
        y, predictions = y.ravel(), predictions.reshape(len(predictions), -1)
    if not loss.is_built_in:
        sound = is_rowwise("error", loss.value, y, predictions[0])
    with traceable("error"):
        values = jax.vmap(lambda prediction: loss.value(y, prediction))(predictions)
    # These are half a deviance, and it is the deviance that people report.
    halved = isinstance(loss, Squared) or (isinstance(loss, Likelihood) and loss.is_deviance)
    return jnp.where((usable(loss, y)[1] & sound)[None], (1 + halved) * values, jnp.nan)


def deviance(
    y: Array, predictions: Array, fitted: Loss | None, own: Loss | None, predicts_mean: bool
) -> Array:
    """That of the fit's own loss; for one that has none, the loss itself."""
    loss = own or fitted or Squared()
    errors = loss_error(y, predictions, fitted, loss, own, predicts_mean)
    if isinstance(loss, Likelihood) and not loss.couples_outputs:
        return errors - 2 * jnp.ravel(loss.saturated(y) + 0 * y)[None]
    return errors


def misclassified(
    y: Array, predictions: Array, fitted: Loss | None, own: Loss | None, predicts_mean: bool
) -> Array:
    """The share of each row that is not in its likeliest class."""
    loss = own or fitted
    if y.ndim == 2 and y.shape[1] > 1 and not isinstance(loss, Binary):
        chosen = jax.nn.one_hot(predictions.argmax(-1), y.shape[1], dtype=y.dtype)
        errors, valid = 1 - (chosen * y[None]).sum(-1), ((y >= 0) & (y <= 1)).all(1)
    else:
        event = (
            predictions > 0
            if isinstance(loss, Binary)
            else _mean_of(predictions, _as_fitted(own, fitted)) > 0.5
        )
        errors, valid = jnp.where(event, 1 - y, y), (y >= 0) & (y <= 1)
    return jnp.where(valid, errors, jnp.nan)


def _mean_of(predictions: Array, loss: Loss | None) -> Array:
    return predictions if loss is None else jax.vmap(loss.mean)(predictions)


def _as_fitted(own: Loss | None, fitted: Loss | None) -> Loss | None:
    """`own` with the scalars of this fit, which a search may have moved."""
    if own is None or fitted is None:
        return own or fitted
    kept = {k: v for k, v in vars(fitted).items() if not isinstance(v, Forgotten)}
    return with_fields(own, kept)
