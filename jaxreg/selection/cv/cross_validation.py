"""Cross-validation of any method, with all the folds in one compiled map."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxreg.compression.triangle import blocks_of, factor_of_fold, is_sound
from jaxreg.core import (
    UNCHECKED,
    ConvergenceWarning,
    Fit,
    Status,
    is_repeated,
    may_pad,
)
from jaxreg.inputs import (
    Folds,
    as_array,
    check_values,
    indexed,
    load_folds,
    load_placement,
    warning_as,
)
from jaxreg.runtime import (
    SMALL_ELEMENTS,
    Placement,
    is_concrete,
    is_eager,
    map_batch,
    run_batch,
)
from jaxreg.selection.call import Call, check_keywords, load_given, with_progress
from jaxreg.selection.cv.curve import CrossValidation, summarise
from jaxreg.selection.cv.held_out import (
    Experiment,
    Scores,
    held_out_moments,
    on_device,
    score_fold,
    shares_blocks,
    shares_moments,
)
from jaxreg.selection.cv.one_by_one import score_one_by_one
from jaxreg.selection.cv.outputs import with_totals
from jaxreg.selection.cv.settings import fit_all, grid_of, load_settings, only_blends
from jaxreg.selection.cv.verdicts import report
from jaxreg.selection.errors import ErrorLike, for_each_output, load_error
from jaxreg.selection.leaks import check_leak
from jaxreg.shapes import Key, Keywords, Loaded, OneOrMore, Options, Splitting, Values

# With fewer values than this in all the folds together, threads cost more than they save.
_WORTH_THREADS = 1 << 16


def cross_validate(
    method: Callable[..., Fit],
    X: Values,
    y: Values,
    param: OneOrMore | None = None,
    *,
    folds: Splitting = 10,
    key: Key | None = None,
    weights: Values | None = None,
    error: ErrorLike = None,
    stratify: bool | None = None,
    over: Options | None = None,
    per_output: bool | None = None,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Estimates the prediction error along a method's path, and chooses a model from it.

    One grid, from all the data, serves every fold. Each fold centres, scales and selects on its
    own training rows.

    Args:
        method: Any `method(X, y, param, weights=..., **options) -> Fit`, your own included.
        X, y: The data, (n, p) and (n,) or (n, K).
        param: The grid, in any order. None takes the method's default path.
        folds: A count; `"loo"` for leave-one-out; a label for each row; a list of (train, test)
            pairs of row numbers or boolean masks; or a scikit-learn splitter.
        key: Shuffles the rows when `folds` is a count. Without it the shuffle is fixed.
        weights: (n,). They count rows, in the fits and in the errors.
        error: `"deviance"`, `"misclassification"`, `"auc"`, `"concordance"`, the name of a loss,
            or a function `error(y, prediction)` that gives a value for each row. The default is the
            method's `loss`, or squared error. A named error compares y with the fitted mean. A
            function gets the link, and classes as 0 and 1.
        stratify: Whether to balance the classes, or the events, across a count of `folds`.
        over: Further options to search, such as `{"l1_ratio": [0.2, 0.5, 1.0]}`. Each adds an
            axis in front of the grid, and each value gets its own default path.
        per_output: Whether each column of y chooses its own point of the grid.
        mesh: The devices to spread the folds over. The default is all local accelerators.
        batch_size: How many folds a device fits side by side. The default suits the device.
        progress: Whether to show the folds done. The default shows them after two seconds, in a
            terminal or a notebook.
        **options: Passed to `method`.

    Returns:
        The curve `.mean` with its `.se`, and the fits `.best` and `.one_se`.

    Example:
        >>> import jaxreg, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(40, 8))
        >>> cv = jaxreg.cross_validate(jaxreg.ridge, X, X[:, 0], [100.0, 10.0, 1.0], folds=4)
        >>> float(cv.best.param), cv.fold_errors.shape
        (1.0, (4, 3))
    """
    options = dict(
        with_progress(method, options, progress, stratify=stratify, per_output=per_output)
    )
    call, data, param = load_given(method, (X, y, weights), param, options)
    if not call.built_in:
        check_values(data, call.names)
    stratify = "stratify" not in options and stratify is not None and stratify
    plan = load_folds(folds, key, data, indexed(X, y, weights), stratify)
    axes, settings = load_settings(
        over, call.method.keywords, call.param_name, data.X.dtype, call.names
    )
    check_keywords(call, [name for name in settings if "." in name])
    param = None if param is None else as_array(call.param_name or "param", param)
    apart = "per_output" not in options and per_output is not None and per_output
    experiment = Experiment(call, for_each_output(load_error(error, call), call, data, apart), data)
    threaded = data.X.size * len(plan.rows) >= _WORTH_THREADS
    placement = load_placement(mesh, batch_size, progress)._replace(threaded=threaded)

    small = call.built_in and data.X.size <= SMALL_ELEMENTS and may_pad(data, call, param, plan)
    fits = len(plan.rows) * math.prod(axes)
    if small and placement[:2] == (None, None) and not only_blends(call, settings):
        small = not is_repeated(
            (call.method.rest, data.X.shape, getattr(param, "shape", None)), fits
        )
    else:
        small = False
    experiment = (
        experiment if small else _shared(experiment._replace(data=on_device(data)), plan, placement)
    )
    path = fit_all(experiment, param, settings)
    grid = grid_of(path, param, call.param_name)
    if small:
        scores = score_one_by_one(experiment, path, grid, settings, plan, progress)
    else:
        scores = _score_batch(experiment, grid, settings, plan, placement)
    used = path.param if grid is None else grid
    result = summarise(path, used, scores, settings, axes, plan.one_copy, experiment.error)
    report(result, data, plan)
    return with_totals(result, call, data)


def _shared(experiment: Experiment, plan: Folds, placement: Placement) -> Experiment:
    """With what one pass over tall data can do for every fold."""
    call, data = experiment.call, experiment.data
    each_fold = functools.partial(run_batch, placement=placement._replace(progress=False), unit="")
    if shares_moments(call, data, plan):
        return experiment._replace(moments=each_fold(held_out_moments, data, plan))
    if shares_blocks(call, data, plan):
        blocks = blocks_of(
            each_fold(factor_of_fold, lax.stop_gradient(data), plan), data.y.shape[1:]
        )
        # Bad values are left to the method, which finds them in the rows as they were given.
        if not is_eager() or is_sound(blocks):
            return experiment._replace(blocks=blocks)
    return experiment


def _score_batch(
    experiment: Experiment,
    grid: Loaded | None,
    settings: Keywords,
    plan: Folds,
    placement: Placement,
) -> Scores:
    """Every fold and setting, through one program."""
    call, numbered = experiment.call, (np.arange(len(plan.rows), dtype=np.int32), plan)
    if is_eager():
        first = {name: values[0] for name, values in settings.items()}
        check_leak(call, experiment.data, None if grid is None else grid[0], first)

    def scored(call: Call) -> Scores:
        shared = experiment._replace(call=call), grid, settings
        return run_batch(_score_settings, shared, numbered, placement, "folds")

    try:
        scores = scored(call.deferring())
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        if call.built_in or not all(map(is_concrete, call.method.traced)):
            raise
        # A user's method may branch on an option. Each new value of it then recompiles.
        experiment = experiment._replace(
            call=dataclasses.replace(call, method=call.method.frozen())
        )
        scores = scored(experiment.call)
    if not is_eager():
        return scores
    scores = scored(call) if (np.asarray(scores.status) == UNCHECKED).any() else scores
    return _retry_unsolved(experiment, grid, settings, plan, scores)


def _score_settings(
    shared: tuple[Experiment, Array | None, dict[str, Array]], fold: tuple[Array, Folds]
) -> Scores:
    experiment, grid, settings = shared

    def score(line: tuple[Array | None, dict[str, Array]]) -> Scores:
        return score_fold(experiment, *line, *fold)

    if settings:
        if only_blends(experiment.call, settings):
            scores = jax.vmap(lambda setting: score((None if grid is None else grid[0], setting)))(
                settings
            )
        else:
            scores = map_batch(score, (grid, settings))
        return scores._replace(weight=scores.weight.max(0))
    error, status, weight = score((None if grid is None else grid[0], {}))
    return Scores(error[None], status[None], weight)


def _retry_unsolved(
    experiment: Experiment, grid: Loaded | None, settings: Keywords, plan: Folds, scores: Scores
) -> Scores:
    """Refits unsolved folds one by one, since only a direct call compiles a method's fallback."""
    status = np.asarray(scores.status)
    failed = np.argwhere((status.reshape(*status.shape[:2], -1) == Status.MAX_ITER).any(2))
    if not len(failed):
        return scores
    error, status = np.array(scores.error), status.copy()
    for number, line in failed:
        fold = jax.tree.map(operator.itemgetter(number), plan)
        setting = {name: values[line] for name, values in settings.items()}
        with warning_as({ConvergenceWarning: None}):
            again = score_fold(
                experiment, None if grid is None else grid[line], setting, number, fold
            )
        unsolved = [
            np.sum(np.asarray(s) == Status.MAX_ITER) for s in (again.status, status[number, line])
        ]
        if unsolved[0] >= unsolved[1]:
            # The method has no fallback, or it does not help.
            break
        error[number, line], status[number, line] = again.error, again.status
    return scores._replace(error=jnp.asarray(error), status=jnp.asarray(status))
