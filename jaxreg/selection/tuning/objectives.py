"""The criteria that `tune` minimises. Each gives a model or a path its values and statuses."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import (
    UNCHECKED,
    Fit,
    Moments,
    Padding,
    Pads,
    Status,
    description_of,
    load_new_rows,
    may_pad,
    moments_of,
)
from jaxreg.designs import Design, Sparse
from jaxreg.inputs import (
    Argument,
    Data,
    Folds,
    check_choice,
    check_values,
    load_data,
    load_folds,
    load_lazily,
)
from jaxreg.losses import load_by_row, load_loss, load_response, traceable
from jaxreg.methods.spectral.ols import ols
from jaxreg.runtime import from_host, in_precision, map_batch, padded, standard_size
from jaxreg.selection.call import Bound, Call
from jaxreg.selection.criteria import criteria
from jaxreg.selection.cv.approximate import MOST_LEVERAGE, left_out_predictions
from jaxreg.selection.cv.held_out import (
    Experiment,
    held_out_moments,
    mean_error,
    score_folds,
    shares_moments,
)
from jaxreg.selection.cv.leave_one_out import score_rows
from jaxreg.selection.cv.outputs import for_output
from jaxreg.selection.errors import Measure, Rows, load_error
from jaxreg.selection.tuning.banded import Banded
from jaxreg.shapes import HeldOut, Key, Number, OneOrMore, Options, Scalar, Splitting, Values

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

    def in_standard_shape(self) -> "CrossValidated":
        """With small tall data padded by rows of weight 0, so that nearby sizes share a search."""
        (call, _, data, *_), folds = self.experiment, self.folds
        by_row = any(call.method.keywords.get(name) is not None for name in ("offset", "strata"))
        named = call.built_in and isinstance(call.method.keywords.get("loss", ""), str)
        if by_row or folds.one_copy or not (named and may_pad(data, folds)):
            return self
        padding = Padding.of(Pads.ROWS, data, ())
        table = np.reshape(np.asarray(folds.rows), (len(folds.rows), 1, -1))
        width = standard_size(
            max(int((table >= 0).sum(2).max()), -(-padding.rows // len(table))), 8
        )
        table = padded(-np.sort(-table)[..., :width], width, 2, -1)
        train = None if folds.train is None else padded(folds.train, padding.rows, 1)
        experiment = self.experiment._replace(data=padding.data(data))
        return CrossValidated(experiment, *from_host([Folds(table, train)]))  # type: ignore[arg-type]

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


class Approximated(NamedTuple):
    """The approximate leave-one-out error; NaN where it is not reliable."""

    call: Call
    data: Data
    error: Measure

    def prepared(self) -> "Approximated":
        """The same: it needs the rows."""
        return self

    def __call__(self, param: OneOrMore | None, options: Options) -> tuple[Array, Array]:
        fit = self.call.fit(self.data, None, param, **options)
        predictions, leverage = left_out_predictions(self.call, self.data, fit, options)
        rows = Rows.of(self.data, self.call.method.keywords)
        error = mean_error(score_rows(self.error, fit, rows, predictions))
        return jnp.where(leverage <= MOST_LEVERAGE, error, jnp.nan), fit.status


Objective = CrossValidated | Scored | ClosedForm | Approximated | Banded


def load_objective(
    call: Call,
    data: Data,
    X: Values,
    criterion: str | Callable[[Fit], Number],
    validation: HeldOut | None,
    *,
    folds: Splitting,
    key: Key | None,
    error: Any,
    noise_variance: Number | str | None,
    stratify: bool,
) -> tuple[Objective, str]:
    """The objective that `tune`'s arguments describe, and its name."""
    if not callable(criterion):
        check_choice("criterion", criterion, ("cv", "loo", "alo", "gcv", "sure"))
    if noise_variance is not None and criterion != "sure":
        raise TypeError('noise_variance is used only by criterion="sure".')
    if criterion not in ("cv", "loo", "alo") and error is not None:
        raise TypeError("error is the loss on held-out rows, and this criterion holds none out.")
    if isinstance(error, str) and error in ("misclassification", "auc", "concordance"):
        raise ValueError(
            f'error={error!r} has no gradient. Tune "deviance", or use cross_validate.'
        )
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
    if criterion == "alo" and not closed_form:
        return Approximated(call, data, load_error(error, call)), "approximate leave-one-out error"
    criterion = "loo" if criterion == "alo" else criterion
    if criterion == "loo" and closed_form and error in (None, "squared"):
        errors = Bound.of(closed_form, call.method.keywords)
        return ClosedForm(dataclasses.replace(call, method=errors), data), "leave-one-out error"
    plan = load_folds("loo" if criterion == "loo" else folds, key, data, X, stratify)
    name = "leave-one-out error" if plan.one_copy else f"{len(plan.rows)}-fold cross-validation"
    return CrossValidated(Experiment(call, load_error(error, call), data), plan), name


def with_call(objective: Objective, call: Call) -> Objective:
    """`objective`, with its fits made by `call`."""
    if isinstance(objective, CrossValidated):
        return objective._replace(experiment=objective.experiment._replace(call=call))
    return (
        objective._replace(call=call) if isinstance(objective, Scored | Approximated) else objective
    )


def of_output(objective: Objective, k: Scalar, pooled_noise: bool) -> Objective:
    """`objective` for one column of y. With `pooled_noise`, SURE's variance is estimated afresh."""
    if isinstance(objective, CrossValidated):
        call, data = for_output(objective.experiment.call, objective.experiment.data, k)
        return objective._replace(experiment=objective.experiment._replace(call=call, data=data))
    if isinstance(objective, ClosedForm):
        return ClosedForm(*for_output(*objective, k))
    assert not isinstance(objective, Banded)
    call, data = for_output(objective.call, objective.data, k)
    if isinstance(objective, Approximated):
        return objective._replace(call=call, data=data)
    score = objective.score
    if (rows := validation_rows(objective)) is not None:
        offset = (
            rows.offset if getattr(rows.offset, "ndim", 0) < 2 else jnp.asarray(rows.offset)[:, k]
        )
        score = score.with_keywords(rows=rows._replace(y=jnp.asarray(rows.y)[:, k], offset=offset))
    elif score.function is _sure and pooled_noise:
        score = _load_estimate("sure", call, data, None)
    elif score.function in (_gcv, _sure):
        score = score.with_keywords(y=data.y)
    return Scored(call, data, score)


def validation_rows(objective: Objective) -> Rows | None:
    """The rows that it is scored on, if they are a validation set."""
    is_validated = isinstance(objective, Scored) and objective.score.function is _validation_error
    return objective.score.keywords["rows"] if is_validated else None  # type: ignore[union-attr]


def _load_estimate(criterion: str, call: Call, data: Data, noise_variance: Any) -> Bound:
    """GCV or SURE, as estimates of the mean squared error of a prediction."""
    keywords = call.method.keywords
    if keywords.get("loss", "squared") != "squared":
        raise ValueError(f'{criterion.upper()} holds only for squared loss. Use criterion="cv".')
    shared = {"weights": data.weights, "intercept": keywords.get("intercept", True)}
    if keywords.get("offset") is not None:
        raise ValueError(f"{criterion.upper()} takes no offset. Subtract it from y.")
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


def _load_validation(validation: HeldOut | None, call: Call, data: Data, error: Measure) -> Bound:
    """The mean error on held-out `(X, y)` or `(X, y, weights)`, as a score.

    A last element may be a dict of their offset and strata.
    """
    if not isinstance(validation, tuple | list) or len(validation) < 2:
        raise TypeError("validation must be (X, y) or (X, y, weights).")
    (X, y, *rest), options = validation, call.method.keywords
    beside = rest.pop() if rest and isinstance(rest[-1], Mapping) else {}
    wanted = {name for name in ("offset", "strata") if options.get(name) is not None}
    if (
        len(rest) > 1
        or set(beside) - {"offset", "strata"}
        or (call.built_in and set(beside) != wanted)
    ):
        last = f", and then a dict of its own {' and '.join(sorted(wanted))}" * bool(wanted)
        raise TypeError(f"validation must be (X, y) or (X, y, weights){last}.")
    weights = rest[0] if rest else None
    try:
        if call.labels is not None:
            y = load_response(load_loss(options["loss"]), y, weights, call.labels).y
        rows, _ = load_data(X, y, weights, lazy=True)
        rows = rows._replace(X=load_new_rows(X, call.names, data.X.shape[1], lazy=True))
        check_values(rows, call.names)
        beside = load_by_row(beside, X, y)
    except (TypeError, ValueError) as cause:
        raise type(cause)(f"In validation: {cause}") from None
    if rows.y.shape[1:] != data.y.shape[1:]:
        raise ValueError(
            f"In validation: y has shape {rows.y.shape}, but the training y has {data.y.shape}."
        )
    if any(value.shape[:1] != rows.y.shape[:1] for value in beside.values()):
        raise ValueError(f"In validation: the offset and the strata must have {len(rows.y)} rows.")
    if rows.weights is None:
        rows = rows._replace(weights=np.ones(len(rows.X)))
    if isinstance(rows.X, Sparse):
        rows = rows._replace(X=load_lazily(rows.X, data.X.dtype))
    elif not isinstance(rows.X, Design):
        rows = rows._replace(X=rows.X.astype(data.X.dtype))
    return Bound.of(
        _validation_error,
        {"error": error, "rows": in_precision(Rows.of(rows, beside), data.X.dtype)},
    )


def _validation_error(fit: Fit, error: Measure, rows: Rows) -> Array:
    total, weight = error.total(fit, error.coded(fit, rows))
    return total / weight
