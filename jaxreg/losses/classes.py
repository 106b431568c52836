"""Losses for class labels."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit, xlogy

from jaxreg.linalg import epsilon, noticeable
from jaxreg.losses.base import BuiltIn, Likelihood
from jaxreg.losses.residuals import Kinked
from jaxreg.runtime import static_field
from jaxreg.shapes import Flag, Loaded, Number, PerRow, Scalar


class Binary(BuiltIn):
    """A loss for two classes. Its y is 0 or 1; `low` and `high` are the labels that those code."""

    low: Number = 0.0
    high: Number = 1.0
    domain = (0, 1)
    takes_proportions: ClassVar[bool] = False

    @property
    def rule(self) -> str:
        return "one of two labels" + ", or a proportion in [0, 1]" * self.takes_proportions

    def takes(self, y: Loaded) -> Loaded:
        return super().takes(y) if self.takes_proportions else (y == 0) | (y == 1)

    def labels_in(self, y: Array, weights: Loaded | None) -> tuple[Scalar, Scalar]:
        """The two labels of a numeric y, for when the host could not read them."""
        y = lax.stop_gradient(y)
        counts = True if weights is None else (weights > 0).reshape(-1, *[1] * (y.ndim - 1))
        low, high = jnp.where(counts, y, jnp.inf).min(), jnp.where(counts, y, -jnp.inf).max()
        as_given = jnp.where(counts, self.takes(y), True).all()
        # One class alone is taken for the event if it is positive.
        low, high = (
            jnp.where(low < high, low, jnp.minimum(low, 0)),
            jnp.where(high > low, high, jnp.maximum(high, 1)),
        )
        return jnp.where(as_given, 0, low), jnp.where(as_given, 1, high)

    def coded(self, y: Array) -> Array:
        """y as 0 and 1. Any third label comes out as −1, which no such loss takes."""
        labelled = jnp.where(y == self.high, 1, jnp.where(y == self.low, 0, -jnp.ones_like(y)))
        return jnp.where((self.low == 0) & (self.high == 1), y, labelled)


class Logistic(Binary, Likelihood):
    """The binomial negative log-likelihood of the log-odds."""

    takes_proportions = True
    _link = "logit"

    def value(self, y: Array, prediction: Array) -> Array:
        # Unlike softplus(η) − y·η, this keeps its digits when a row is classified well.
        positive = prediction > 0
        size = jnp.where(positive, prediction, -prediction)
        return jnp.log1p(jnp.exp(-size)) + size * jnp.where(positive, 1 - y, y)

    def saturated(self, y: Array) -> Array:
        return -xlogy(y, jnp.where(y > 0, y, 1)) - xlogy(1 - y, jnp.where(y < 1, 1 - y, 1))

    def mean(self, prediction: Array) -> Array:
        return jax.nn.sigmoid(prediction)

    def null_fit(self, mean: Array) -> tuple[Array, Flag]:
        least = epsilon(mean)
        return logit(jnp.clip(mean, least, 1 - least)), (mean <= 0) | (mean >= 1 - 4 * least)


class Exponential(Binary, Likelihood):
    """AdaBoost's exp(−s·η), for s = ±1. It is no likelihood, but is curved like one."""

    is_deviance = False
    _link = "half_logit"

    def value(self, y: Array, prediction: Array) -> Array:
        return jnp.exp((1 - 2 * y) * prediction)

    def mean(self, prediction: Array) -> Array:
        return jax.nn.sigmoid(2 * prediction)

    def null_fit(self, mean: Array) -> tuple[Array, Flag]:
        log_odds, unbounded = Logistic().null_fit(mean)
        return log_odds / 2, unbounded


class SquaredHinge(Binary):
    """max(0, 1 − s·η)², whose minimiser is twice the probability less one."""

    _link = "margin"

    def value(self, y: Array, prediction: Array) -> Array:
        shortfall = 1 - (2 * y - 1) * prediction
        return jnp.where(shortfall > 0, shortfall, 0) ** 2

    def mean(self, prediction: Array) -> Array:
        return jnp.clip((1 + prediction) / 2, 0, 1)


class Hinge(Binary):
    """max(0, 1 − s·η). It estimates the class, and no probability."""

    _link = "sign"

    def value(self, y: Array, prediction: Array) -> Array:
        return jnp.maximum(1 - (2 * y - 1) * prediction, 0)

    def mean(self, prediction: Array) -> Array:
        return (prediction > 0).astype(prediction.dtype)


class Margins(Kinked):
    """The hinge as a loss of the residual from ±1, which costs on one side for each of `events`."""

    events: PerRow

    def slopes(self) -> tuple[PerRow, PerRow]:
        return self.events - 1, self.events


class Multinomial(Likelihood):
    """Half the deviance of softmax probabilities. Each row of y (rows, K) sums to one."""

    grouped: bool = static_field(False)
    option_names = ("grouped",)
    couples_outputs = True
    _link = "softmax"

    @property
    def rule(self) -> str:
        return "labels, or rows of proportions that sum to 1 (pass counts' totals as weights)"

    def takes(self, y: Loaded) -> Loaded:
        return (y >= 0) & (abs(y.sum(-1, keepdims=True) - 1) <= 10 * noticeable(y))

    def value(self, y: Array, prediction: Array) -> PerRow:
        log_y = self.log_of(y)
        return (y * (log_y - jax.nn.log_softmax(prediction))).sum(-1)

    def mean(self, prediction: Array) -> Array:
        return jax.nn.softmax(prediction)

    def null_fit(self, mean: Array) -> tuple[Array, Flag]:
        return jnp.log(jnp.maximum(mean, epsilon(mean))), (mean <= 0).any()

    def row_hessians(self, y: Array, prediction: Array, w: PerRow) -> tuple[Array, Array]:
        probabilities = self.mean(prediction).T
        return w[None] * probabilities, jnp.sqrt(w)[None] * probabilities

    def settled(self, intercept: Array) -> Array:
        return intercept - intercept.mean(-1, keepdims=True)
