"""Measures a fit on rows that it has not seen."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import Fit, row_count, shares_of
from jaxreg.designs import Design
from jaxreg.inputs import Data, check_flag, with_options
from jaxreg.linalg import aligned_to, sum_over_rows
from jaxreg.losses import LOSSES, Binary, Cox, Logistic, Loss, is_coupled, load_loss
from jaxreg.runtime import Node, in_pieces, static_field
from jaxreg.selection import rankings
from jaxreg.selection.call import Bound, Call
from jaxreg.selection.row_errors import deviance, loss_error, misclassified, users_error
from jaxreg.shapes import Loaded, Options, PerRow, Scalar

ErrorLike = str | Loss | Callable[[Array, Array], Array] | None
MEASURES = ("deviance", "misclassification", "auc", "concordance")
_RANKINGS = ("auc", "concordance")


class Rows(NamedTuple):
    """Data to score, with what else follows each row."""

    X: Loaded | Design
    y: Loaded
    weights: Loaded | None
    offset: Loaded | None = None
    strata: Loaded | None = None

    @classmethod
    def of(cls, data: Data, options: Options) -> "Rows":
        """With the offset and the strata among a method's options, if they are by row."""
        beside = (options.get(name) for name in ("offset", "strata"))
        return cls(
            *data, *(v if getattr(v, "shape", ())[:1] == data.y.shape[:1] else None for v in beside)
        )


class Measure(Node):
    """How to score. `by_row(y, predictions, fitted loss)` serves all but the rankings and Cox."""

    by_row: Bound | None
    name: str = static_field("error")
    is_default: bool = static_field(False)
    per_output: bool = static_field(False)

    @property
    def maximize(self) -> bool:
        """Whether larger is better."""
        return self.name in _RANKINGS

    def outputs(self, y: Loaded) -> tuple[int, ...]:
        """The shape of one model's score."""
        return y.shape[1:] if self.per_output else ()

    def needs_training_rows(self, fit: Fit) -> bool:
        """Whether it is the partial likelihood, which a few rows alone estimate badly."""
        return isinstance(fit.loss, Cox) and (self.is_default or self.name in ("deviance", "cox"))

    def coded(self, fit: Fit, rows: Rows) -> Rows:
        """With two numeric labels as 0 and 1. It must see all the rows, to see both labels."""
        if not (isinstance(fit.loss, Binary) or self.name in ("auc", "misclassification")):
            return rows
        loss, y = Logistic(), jnp.asarray(rows.y)
        return rows._replace(y=Logistic(*loss.labels_in(y, rows.weights)).coded(y))

    def total(self, fit: Fit, rows: Rows, training: PerRow | None = None) -> tuple[Array, Scalar]:
        """The weighted sum over `rows` for each model, and the weight that it is a mean over.

        `training` holds the weights that the same rows had in the fit, for `needs_training_rows`.
        """
        assert rows.weights is not None
        weights, y = jnp.asarray(rows.weights), jnp.asarray(rows.y)
        fitted = jax.tree.map(lambda leaf: jnp.ravel(leaf)[0], fit.loss)
        score: Callable[[Array], Array]
        if self.needs_training_rows(fit):
            weight = (weights * y[:, -1]).sum()
            score = functools.partial(_partial_deviance, fitted, rows, training)
        elif self.maximize:
            ranking = rankings.auc if self.name == "auc" else rankings.concordance
            weight, score = ranking(y, weights, rows.strata)
        else:
            weight, score = weights.sum(), functools.partial(self._summed, fitted, rows)

        def of_models(models: Fit) -> Array:
            predictions = models.predict(rows.X, offset=rows.offset if fit.has_offset else None)
            stacked = predictions.reshape(-1, *predictions.shape[len(models.shape) :])
            return score(stacked.astype(weights.dtype)).reshape(*models.shape, *self.outputs(y))

        return in_pieces(of_models, fit, y.size, rows.X.size) if fit.shape else of_models(
            fit
        ), weight

    def _summed(self, fitted: Loss | None, rows: Rows, predictions: Array) -> Array:
        return sum_over_rows(self.of_rows(fitted, rows, predictions), jnp.asarray(rows.weights))

    def of_rows(self, fitted: Loss | None, rows: Rows, predictions: Array) -> Array:
        """The errors (models, *outputs, rows) of a stack of predictions."""
        if predictions.shape[1:] != rows.y.shape or self.by_row is None:
            raise ValueError(
                'A Cox fit is scored by error="deviance" or "concordance".'
                if isinstance(fitted, Cox)
                else "method must predict every output of y, for its error to be measured."
            )
        errors, weights = self.by_row(rows.y, predictions, fitted), jnp.asarray(rows.weights)
        errors = errors.astype(weights.dtype).reshape(len(errors), len(rows.y), -1)
        errors = errors.mT if self.per_output else errors.sum(-1)
        # A row of weight 0 may overflow, and otherwise keeps its error for the sake of derivatives.
        return jnp.where(aligned_to(errors, weights != 0) | jnp.isfinite(errors), errors, 0)


def load_error(error: ErrorLike, call: Call) -> Measure:
    """The measure that `error` names. By default it is the loss that the method minimises."""
    options, is_default = call.method.keywords, error is None
    fitted = options.get("loss")
    if error is None:
        # A user's method may mean anything by `loss`, so only the usual meanings are followed.
        error = options.get("loss", "squared")
        if not (call.built_in or isinstance(error, Loss) or error in tuple(LOSSES)):
            raise TypeError(f"The method's loss is {error!r}. Say how to score it, with error=.")
    if callable(error) and not isinstance(error, Loss):
        return Measure(Bound.of(users_error, {"function": Bound.of(error, {})}))
    if not isinstance(error, Loss) and error not in (*MEASURES, *LOSSES):
        raise ValueError(
            f"error must be one of {', '.join(map(repr, (*MEASURES, *LOSSES)))} or a function "
            f"error(y, prediction), not {error!r}."
        )
    if isinstance(error, Loss) and error.couples_rows:
        raise TypeError("A loss that couples rows has no error for a row that is held out alone.")
    if error in ("cox", *_RANKINGS):
        return Measure(None, str(error))
    given = {
        "own": fitted if isinstance(fitted, Loss) else None,
        # Elsewhere a prediction on no known scale is taken to be on the error's.
        "predicts_mean": call.built_in and (isinstance(fitted, Loss) or not callable(fitted)),
    }
    if error in MEASURES:
        function = deviance if error == "deviance" else misclassified
        return Measure(Bound.of(function, given), str(error))
    loss = load_loss(error)
    loss = with_options(
        loss, {k: v for k, v in options.items() if v is not None and k != "grouped"}
    )
    return Measure(Bound.of(loss_error, {"loss": loss, **given}), is_default=is_default)


def for_each_output(measure: Measure, call: Call, data: Data, per_output: object) -> Measure:
    """`measure`, kept apart for each output if that is asked for and y has any to tell apart."""
    if not check_flag("per_output", per_output) or data.y.ndim == 1:
        return measure
    options = call.method.keywords
    loss = options.get("loss", "squared")
    is_ours = isinstance(loss, Loss) or (isinstance(loss, str) and loss in LOSSES)
    if is_ours and is_coupled(load_loss(loss)):
        raise ValueError("per_output=True needs separate outputs, but this loss joins y's columns.")
    if measure.by_row is None or measure.name == "misclassification":
        raise ValueError(f"error={measure.name!r} scores all of y at once, so not per_output.")
    if options.get("output_factor") is not None:
        raise TypeError("per_output=True gives each output its own lam. Drop output_factor.")
    return dataclasses.replace(measure, per_output=True)


def _partial_deviance(loss: Cox, rows: Rows, training: PerRow | None, predictions: Array) -> Array:
    """What the held-out rows add to the training rows' deviance, as glmnet measures it."""
    if loss.stratified and rows.strata is None:
        raise TypeError("The fit has strata. Pass them as strata=, so that they follow their rows.")
    loss, y = with_options(loss, {"strata": rows.strata}), jnp.asarray(rows.y)

    def deviance_of(weights: PerRow) -> Array:
        shares, total = shares_of(weights, len(y), y.dtype)
        tied = loss.on(y, shares, row_count(Data(y, y, weights)))
        values = jax.vmap(lambda prediction: tied.value(y, prediction, shares))(predictions)
        return 2 * total * sum_over_rows(values, shares)

    held_out = jnp.asarray(rows.weights)
    if training is None:
        return deviance_of(held_out)
    both = jax.lax.map(deviance_of, jnp.stack([training + held_out, training]))
    return both[0] - both[1]
