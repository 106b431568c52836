"""The built-in losses, and their names."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.inputs import Argument, check_choice
from jaxreg.losses.base import FunctionLoss, Loss
from jaxreg.shapes import Number


class _BuiltIn(Loss):
    is_built_in = True


class Squared(_BuiltIn):
    """r²/2, for the residual r."""

    of_residual = True

    def value(self, y: Array, prediction: Array) -> Array:
        return (y - prediction) ** 2 / 2


class Huber(_BuiltIn):
    """r²/2 up to |r| = delta, and linear from there on."""

    delta: Number = 1.0
    option_names = ("delta",)
    of_residual = True

    def value(self, y: Array, prediction: Array) -> Array:
        return _rounded(y - prediction, -self.delta, self.delta)


class Quantile(_BuiltIn):
    """height · max(quantile·r, (quantile − 1)·r). It is not smooth, and has its own solvers."""

    quantile: Number = 0.5
    height: ClassVar[float] = 1.0
    option_names: ClassVar[tuple[str, ...]] = ("quantile",)
    of_residual = True

    def slopes(self) -> tuple[Any, Any]:
        """The slopes for a negative and for a positive residual."""
        return self.height * (self.quantile - 1), self.height * self.quantile

    def value(self, y: Array, prediction: Array) -> Array:
        low, high = self.slopes()
        return jnp.maximum(low * (y - prediction), high * (y - prediction))


class Absolute(Quantile):
    """|r|."""

    height = 2.0
    option_names = ()


class RoundedQuantile(_BuiltIn):
    """The Moreau envelope of a quantile loss: its kink is replaced by r² / (2·width)."""

    sharp: Quantile
    width: Array
    of_residual = True

    def value(self, y: Array, prediction: Array) -> Array:
        return self.width * _rounded((y - prediction) / self.width, *self.sharp.slopes())


class Logistic(_BuiltIn):
    """The binomial negative log-likelihood of the log-odds. y is 0, 1 or a proportion."""

    domain = (0, 1)
    _link = "logit"

    def value(self, y: Array, prediction: Array) -> Array:
        # Unlike softplus(η) − y·η, this keeps its digits when a row is classified well.
        positive = prediction > 0
        size = jnp.where(positive, prediction, -prediction)
        return jnp.log1p(jnp.exp(-size)) + size * jnp.where(positive, 1 - y, y)

    def mean(self, prediction: Array) -> Array:
        return jax.nn.sigmoid(prediction)


class Poisson(_BuiltIn):
    """Half the Poisson deviance of the log of the mean. y is a count or a rate."""

    domain = (0, math.inf)
    _link = "log"

    def value(self, y: Array, prediction: Array) -> Array:
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        return jnp.exp(prediction) - y + y * (log_y - prediction)

    def mean(self, prediction: Array) -> Array:
        return jnp.exp(prediction)


LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "huber": Huber,
    "absolute": Absolute,
    "quantile": Quantile,
    "logistic": Logistic,
    "poisson": Poisson,
}
LOSS_ARGUMENTS = Argument("delta", 0, ends="()"), Argument("quantile", 0, 1, ends="()")


def load_loss(loss: str | Loss | Callable[[Array, Array], Array]) -> Loss:
    """The loss that a name or a function stands for."""
    if isinstance(loss, str):
        check_choice("loss", loss, list(LOSSES))
        return LOSSES[loss].blank()
    if isinstance(loss, Loss):
        return loss
    if callable(loss) and not isinstance(loss, type):
        return FunctionLoss(loss)
    raise TypeError(
        "loss must be a name, a function of y and the prediction, or an instance of a subclass of "
        f"jaxreg.Loss, not {loss!r}."
    )


def _rounded(residual: Array, low: Number, high: Number) -> Array:
    """residual²/2 between `low` and `high`, continued by its tangents."""
    edge = jnp.where(residual < low, low, high)
    inside = (residual >= low) & (residual <= high)
    return jnp.where(inside, jnp.where(inside, residual, 0) ** 2 / 2, edge * (residual - edge / 2))
