"""The criteria that `tune` minimises. Each gives a model or a path its values and statuses."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxreg.core import UNCHECKED, Fit, Moments, Status, description_of, load_new_rows, moments_of
from jaxreg.inputs import Argument, Data, Folds, check_choice, check_values, load_data, load_folds
from jaxreg.losses import traceable
from jaxreg.methods.spectral.ols import ols
from jaxreg.runtime import map_batch
from jaxreg.selection.call import Bound, Call
from jaxreg.selection.criteria import criteria
from jaxreg.selection.cv.held_out import (
    Experiment,
    held_out_moments,
    mean_error,
    score_folds,
    shares_moments,
)
from jaxreg.selection.errors import load_error, total_error
from jaxreg.shapes import Key, OneOrMore, Options, Values

_NOISE_VARIANCE = Argument("noise_variance", 0, ends="()")


class CrossValidated(NamedTuple):
    """The mean held-out error over folds."""

    experiment: Experiment
    folds: Folds

    def prepared(self) -> "CrossValidated":
        """The same, after the pass over X that every evaluation shares."""
        call, data = self.experiment.call, self.experiment.data
        if not shares_moments(call, data, self.folds):
            return self
        moments = map_batch(lambda fold: held_out_moments(data, fold), self.folds)
        return self._replace(experiment=self.experiment._replace(moments=moments))

    def __call__(self, param: OneOrMore | None, options: Options) -> tuple[Array, Array]:
        scores = score_folds(self.experiment, param, options, self.folds)
        unsolved = (scores.status == Status.MAX_ITER.value).any(0)
        status = jnp.where(unsolved, Status.MAX_ITER.value, scores.status.max(0))
        return mean_error(scores), jnp.where((scores.status == UNCHECKED).any(0), UNCHECKED, status)


class Scored(NamedTuple):
    """`score(fit)` for the fit to all the data."""

    call: Call
    data: Data
    score: Bound
    moments: Moments | None = None

    def prepared(self) -> "Scored":
        """The same, after the pass over X that every evaluation shares."""
        worth_it = shares_moments(self.call, self.data)
        return self._replace(moments=moments_of(self.data)) if worth_it else self

    def __call__(self, param: OneOrMore | None, options: Options) -> tuple[Array, Array]:
        fit = self.call.fit(self.data, self.moments, param, **options)
        with traceable("criterion(fit)"):
            values = jnp.asarray((jax.vmap(self.score) if fit.shape else self.score)(fit))
        if values.shape != fit.shape:
            raise ValueError(
                "criterion(fit) must return one number, but gave shape "
                f"{values.shape[len(fit.shape) :]}."
            )
        unusable = (fit.status == Status.INVALID.value) | (fit.status == Status.NO_OPTIMUM.value)
        return jnp.where(unusable, jnp.nan, values).astype(self.data.X.dtype), fit.status


class ClosedForm(NamedTuple):
    """`errors(X, y, param, weights=...)`, which needs no fit: ridge's leave-one-out error."""

    errors: Call
    data: Data

    def prepared(self) -> "ClosedForm":
        """The same: it needs the rows."""
        return self

    def __call__(self, param: OneOrMore | None, options: Options) -> tuple[Array, Array]:
        values = self.errors.apply(self.data, None, param, **options)
        values = values.sum(-1) if self.data.y.ndim > 1 else values
        return values, jnp.zeros(values.shape, jnp.int32)


Objective = CrossValidated | Scored | ClosedForm


def load_objective(
    call: Call,
    data: Data,
    X: Values,
    criterion: Any,
    validation: Any,
    *,
    folds: Any,
    key: Key | None,
    error: Any,
    noise_variance: Any,
) -> tuple[Objective, str]:
    """The objective that `tune`'s arguments describe, and its name."""
    if not callable(criterion):
        check_choice("criterion", criterion, ("cv", "loo", "gcv", "sure"))
    if noise_variance is not None and criterion != "sure":
        raise TypeError('noise_variance is used only by criterion="sure".')
    if criterion not in ("cv", "loo") and error is not None:
        raise TypeError("error is the loss on held-out rows, and this criterion holds none out.")
    if validation is not None:
        if criterion != "cv":
            raise TypeError("validation is a criterion in itself. Pass only one of the two.")
        score = _load_validation(validation, call, data, load_error(error, call))
        return Scored(call, data, score), "validation error"
    if callable(criterion):
        return Scored(call, data, Bound.of(criterion, {})), "a custom criterion"
    if criterion in ("gcv", "sure"):
        return Scored(
            call, data, _load_estimate(criterion, call, data, noise_variance)
        ), criterion.upper()
    closed_form = getattr(description_of(call.method.function), "leave_one_out", None)
    if criterion == "loo" and closed_form and error in (None, "squared"):
        errors = Bound.of(closed_form, {**call.method.keywords, "per_output": True})
        return ClosedForm(dataclasses.replace(call, method=errors), data), "leave-one-out error"
    plan = load_folds("loo" if criterion == "loo" else folds, key, data, X)
    name = "leave-one-out error" if plan.one_copy else f"{len(plan.rows)}-fold cross-validation"
    return CrossValidated(Experiment(call, load_error(error, call), data), plan), name


def with_call(objective: Objective, call: Call) -> Objective:
    """`objective`, with its fits made by `call`."""
    if isinstance(objective, CrossValidated):
        return objective._replace(experiment=objective.experiment._replace(call=call))
    return objective._replace(call=call) if isinstance(objective, Scored) else objective


def _load_estimate(criterion: str, call: Call, data: Data, noise_variance: Any) -> Bound:
    """GCV or SURE, as estimates of the mean squared error of a prediction."""
    keywords = call.method.keywords
    if keywords.get("loss", "squared") != "squared":
        raise ValueError(f'{criterion.upper()} holds only for squared loss. Use criterion="cv".')
    shared = {"weights": data.weights, "intercept": keywords.get("intercept", True)}
    if criterion == "gcv":
        # GCV uses no variance, and any number saves estimating one.
        noise_variance = 1.0
    elif noise_variance is None:
        full = dataclasses.replace(call, method=Bound.of(ols, {}), param_name=None)
        fit = full.fit(data, None, None, intercept=shared["intercept"])
        noise_variance = criteria(fit, data.X, data.y, **shared).noise_variance
    elif not isinstance(noise_variance, str):
        noise_variance = _NOISE_VARIANCE.load(noise_variance, data.X.dtype, None, 0)
        _NOISE_VARIANCE.check(noise_variance)
    given = {"X": data.X, "y": data.y, "noise_variance": noise_variance, **shared}
    return Bound.of(_gcv if criterion == "gcv" else _sure, given)


def _gcv(fit: Fit, **given: Any) -> Array:
    return criteria(fit, **given).gcv


def _sure(fit: Fit, **given: Any) -> Array:
    """Stein's estimate, with the noise added back, is Mallows's Cp."""
    return criteria(fit, **given).cp


def _load_validation(validation: Any, call: Call, data: Data, error: Bound) -> Bound:
    """The mean error on held-out `(X, y)` or `(X, y, weights)`, as a score."""
    if not isinstance(validation, tuple | list) or len(validation) not in (2, 3):
        raise TypeError("validation must be (X, y) or (X, y, weights).")
    try:
        rows, _ = load_data(*validation)
        rows = rows._replace(X=load_new_rows(validation[0], call.names, data.X.shape[1]))
        check_values(rows, call.names)
    except (TypeError, ValueError) as cause:
        raise type(cause)(f"In validation: {cause}") from None
    if rows.y.shape[1:] != data.y.shape[1:]:
        raise ValueError(
            f"In validation: y has shape {rows.y.shape}, but the training y has {data.y.shape}."
        )
    if rows.weights is None:
        rows = rows._replace(weights=jnp.ones(len(rows.X)))
    rows = jax.tree.map(lambda part: part.astype(data.X.dtype), rows)
    return Bound.of(_validation_error, {"error": error, "rows": rows})


def _validation_error(fit: Fit, error: Bound, rows: Data) -> Array:
    return total_error(error, fit, rows) / rows.weights.sum()
