"""What the solvers ask of a loss, and the built-in losses."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.penalties.base import Node


class Loss(Node, abc.ABC):
    """The cost of one prediction. `penalized` minimises its weighted mean.

    A subclass lists its parameters as annotated fields, as a dataclass does, and defines `value`,
    which must have a continuous derivative in the prediction. JAX supplies the derivatives.

    Attributes:
        domain: The least and greatest valid y.
        of_residual: Whether the value depends on y − prediction alone. The solver can then take
            out a large offset in y before it costs digits.
    """

    domain: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    of_residual: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, y: Array, prediction: Array) -> Array:
        """The loss of each row. Both arguments have shape (rows,)."""

    def mean(self, prediction: Array) -> Array:
        """The fitted y for a linear prediction, from which `Fit.rss` is computed."""
        return prediction


class FunctionLoss(Loss):
    """A loss given as a plain function of y and the prediction."""

    function: Callable[[Array, Array], Array] = dataclasses.field(metadata={"static": True})

    def value(self, y: Array, prediction: Array) -> Array:
        return self.function(y, prediction)


class Squared(Loss):
    """r²/2, for the residual r."""

    of_residual: ClassVar[bool] = True

    def value(self, y: Array, prediction: Array) -> Array:
        return (y - prediction) ** 2 / 2


class Huber(Loss):
    """r²/2 up to |r| = delta, and linear from there on."""

    delta: Any = 1.0
    of_residual: ClassVar[bool] = True

    def value(self, y: Array, prediction: Array) -> Array:
        return _rounded(y - prediction, -self.delta, self.delta)


class Quantile(Loss):
    """height · max(quantile·r, (quantile − 1)·r). It is not smooth, and has its own solvers."""

    quantile: Any = 0.5
    height: Any = 1.0
    of_residual: ClassVar[bool] = True

    def slopes(self) -> tuple[Any, Any]:
        """The slopes for a negative and for a positive residual."""
        return self.height * (self.quantile - 1), self.height * self.quantile

    def value(self, y: Array, prediction: Array) -> Array:
        low, high = self.slopes()
        return jnp.maximum(low * (y - prediction), high * (y - prediction))


class RoundedQuantile(Loss):
    """The Moreau envelope of a quantile loss: its kink is replaced by r² / (2·width)."""

    sharp: Quantile
    width: Array
    of_residual: ClassVar[bool] = True

    def value(self, y: Array, prediction: Array) -> Array:
        return self.width * _rounded((y - prediction) / self.width, *self.sharp.slopes())


class Logistic(Loss):
    """The binomial negative log-likelihood of the log-odds. y is 0, 1 or a proportion."""

    domain: ClassVar[tuple[float, float]] = (0, 1)

    def value(self, y: Array, prediction: Array) -> Array:
        # Unlike softplus(η) − y·η, this keeps its digits when a row is classified well.
        positive = prediction > 0
        size = jnp.where(positive, prediction, -prediction)
        return jnp.log1p(jnp.exp(-size)) + size * jnp.where(positive, 1 - y, y)

    def mean(self, prediction: Array) -> Array:
        return jax.nn.sigmoid(prediction)


class Poisson(Loss):
    """Half the Poisson deviance of the log of the mean. y is a count or a rate."""

    domain: ClassVar[tuple[float, float]] = (0, math.inf)

    def value(self, y: Array, prediction: Array) -> Array:
        log_y = jnp.log(jnp.where(y > 0, y, 1))
        return jnp.exp(prediction) - y + y * (log_y - prediction)

    def mean(self, prediction: Array) -> Array:
        return jnp.exp(prediction)


def link_of(loss: Loss) -> str:
    """The name of the scale on which `loss` takes its prediction; see `Fit.link`."""
    names = {Loss.mean: "identity", Logistic.mean: "logit", Poisson.mean: "log"}
    return names.get(type(loss).mean, "custom")


def _rounded(residual: Array, low: Any, high: Any) -> Array:
    """residual²/2 between `low` and `high`, continued by its tangents."""
    edge = jnp.where(residual < low, low, high)
    inside = (residual >= low) & (residual <= high)
    return jnp.where(inside, jnp.where(inside, residual, 0) ** 2 / 2, edge * (residual - edge / 2))
