"""Scores the folds of a small problem by direct calls, which need no program of their own."""

import dataclasses

import jax
import numpy as np

from jaxreg.core import GRID_LENGTH, ConvergenceWarning, Fit, Status
from jaxreg.inputs import Folds, warning_as
from jaxreg.runtime import padded, progress_bar, repeated, standard_size
from jaxreg.selection.cv.held_out import Experiment, Scores, scores_of
from jaxreg.selection.errors import Measure, Rows
from jaxreg.shapes import Keywords, Loaded

_FEWEST_ROWS, _FEWEST_COLUMNS = 64, 16


def score_one_by_one(
    experiment: Experiment,
    path: Fit,
    grid: Loaded | None,
    settings: Keywords,
    plan: Folds,
    progress: bool | None,
) -> Scores:
    """The same as `score_fold` for each fold and setting. `path` holds the fits to all the data."""
    call, measure, data = (
        experiment.call,
        experiment.error,
        jax.tree.map(np.asarray, experiment.data),
    )
    rows = jax.tree.map(np.asarray, Rows.of(data, call.method.keywords))
    scores = Scores(
        np.full((len(plan.rows), *path.shape, *measure.outputs(data.y)), np.nan, data.y.dtype),
        np.full((len(plan.rows), *path.shape), Status.INVALID.value, np.int32),
        np.zeros(len(plan.rows), data.y.dtype),
    )
    with progress_bar(len(plan.rows), "folds", progress) as advance:
        for fold, (training, held_out) in enumerate(plan.weights_on_host(data)):
            for line in range(len(path)):
                setting = {name: values[line] for name, values in settings.items()}
                param = None if grid is None else grid[line]
                try:
                    with warning_as({ConvergenceWarning: None}):
                        fit = call.fit(data._replace(weights=training), None, param, **setting)
                except ValueError:
                    # All the rows could be fitted, so it is these that are invalid.
                    weight = held_out.sum()
                    scores.status[fold, line] *= weight > 0
                else:
                    *each, weight = _scores(measure, fit, rows._replace(weights=held_out), training)
                    for whole, part in zip(scores, each, strict=False):
                        whole[fold, line] = part[: fit.status.size].reshape(whole.shape[2:])
                scores.weight[fold] = max(scores.weight[fold], weight)
            advance(1)
    return scores


def _scores(measure: Measure, fit: Fit, rows: Rows, training: np.ndarray) -> list[np.ndarray]:
    """Scores in a standard shape, and without what would tell one method from another."""
    assert rows.weights is not None
    whole = measure.needs_training_rows(fit)
    index = (
        np.arange(len(training))
        if whole or not rows.weights.any()
        else np.flatnonzero(rows.weights)
    )
    size, columns = (
        standard_size(len(index), _FEWEST_ROWS),
        standard_size(rows.X.shape[1], _FEWEST_COLUMNS),
    )
    some = jax.tree.map(lambda part: repeated(part[index], size), rows)
    some = some._replace(X=padded(some.X, columns, 1), weights=padded(rows.weights[index], size))

    models = GRID_LENGTH if fit.status.size <= GRID_LENGTH else standard_size(fit.status.size, 128)
    plain = dataclasses.replace(
        fit,
        details={},
        names=None,
        method="",
        param_name="",
        penalty=None,
        parameter=None,
        labels=None,
    )
    plain = jax.tree.map(
        lambda leaf: repeated(
            np.reshape(np.asarray(leaf), (-1, *leaf.shape[len(fit.shape) :])), models
        ),
        plain,
    )
    plain = dataclasses.replace(plain, coef=padded(plain.coef, columns, 1))
    found = scores_of(measure, plain, some, padded(training, size) if whole else None)
    return [np.asarray(part) for part in found]
