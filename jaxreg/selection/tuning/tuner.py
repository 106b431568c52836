"""Tunes a method's continuous arguments by the gradient of a criterion."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.core import NO_OPTIMUM, ConvergenceWarning, Fit, Status, Table, Tabular
from jaxreg.inputs import (
    Argument,
    align_columns,
    align_to_columns,
    as_array,
    check_count,
    check_indexes,
    check_values,
    column_names,
    indexed,
    small_weights,
    warn,
)
from jaxreg.runtime import is_concrete, read, static_field
from jaxreg.selection.call import (
    check_keywords,
    load_call,
    load_given,
    unwrap,
    with_progress,
)
from jaxreg.selection.cv.approximate import MOST_LEVERAGE, left_out_predictions
from jaxreg.selection.cv.held_out import on_device
from jaxreg.selection.errors import ErrorLike, for_each_output, load_error
from jaxreg.selection.leaks import check_leak
from jaxreg.selection.tuning.domains import load_domains
from jaxreg.selection.tuning.objectives import (
    Approximated,
    CrossValidated,
    load_objective,
    with_call,
)
from jaxreg.selection.tuning.outputs import Task, tune_each
from jaxreg.selection.tuning.search import Arguments, Outcome
from jaxreg.selection.tuning.starts import load_init, with_each_factor
from jaxreg.shapes import HeldOut, Key, Number, Optimizer, Options, Splitting, Values

_RTOL = Argument("rtol", 0)
_NEAR_THE_LIMIT = 0.97


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning(Tabular):
    """What `tune` returns: an immutable pytree.

    With `per_output`, every array has a last axis for the outputs, and `fit` is one model.

    Attributes:
        params: The best values seen, keyed and shaped as `init`.
        loss: The criterion there.
        fit: The fit to all the data there.
        history: (max_steps + 1,), the criterion at `init` and after each step. From
            `n_iter + 1` on it repeats `loss`.
        param_history: For each entry of `params`, its values at those points.
        n_iter: The steps taken.
        status: A `Status`. `MAX_ITER` means that `params` is not known to be a minimum.
        criterion: The criterion's name.
    """

    params: dict[str, Array]
    loss: Array
    fit: Fit
    history: Array
    param_history: dict[str, Array]
    n_iter: Array
    status: Array
    criterion: str = static_field("criterion")
    per_output: bool = static_field(False)

    @property
    def converged(self) -> Array:
        """Whether the search ended near a minimum."""
        return self.status == Status.SOLVED.value

    def _title(self) -> str:
        title = f"{self.fit.method} tuned by {self.criterion}"
        if self.status.ndim:
            kind = "outputs" if self.per_output else "problems"
            return f"{title}: {self.status.size} {kind}, {np.count_nonzero(self.status)} unsolved"
        outcome = Status(int(self.status)).name
        return f"{title}: loss={self.loss:.6g} after {self.n_iter} steps, {outcome}"

    def _table(self) -> Table:
        if self.per_output:
            axis, curves = self.status.ndim - 1, (self.params, self.param_history)
            params, history = jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, axis), curves)
            return dataclasses.replace(
                self, params=params, param_history=history, per_output=False
            )._table()
        problems = self.status.size
        labels, tuned, start = [], [], []
        for name, values in self.params.items():
            shape = values.shape[self.status.ndim :]
            labels += [name + (str(list(index)) if shape else "") for index in np.ndindex(shape)]
            tuned += list(np.reshape(values, (problems, -1)).T)
            start += list(np.asarray(self.param_history[name]).take(0, self.status.ndim).ravel())
        if self.status.ndim:
            return Table(["loss", *labels], [np.ravel(self.loss), *tuned], range(problems))
        return Table(["start", "tuned"], [start, np.ravel(tuned)], labels)


def tune(
    method: Callable[..., Fit],
    X: Values,
    y: Values,
    init: Options,
    *,
    folds: Splitting = 5,
    optimizer: Optimizer | None = None,
    criterion: str | Callable[[Fit], Number] = "cv",
    validation: HeldOut | None = None,
    key: Key | None = None,
    weights: Values | None = None,
    error: ErrorLike = None,
    stratify: bool | None = None,
    per_output: bool | None = None,
    noise_variance: Number | str | None = None,
    bounds: Options | None = None,
    max_steps: int = 300,
    rtol: Number = 1e-4,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Minimises a criterion over any of a method's continuous arguments.

    The search scans the method's path, descends from the best start, and returns the best point
    that it saw. That is a local minimum; tuning very many parameters overfits the criterion.

    Args:
        method: Any differentiable `method(X, y, param, weights=..., **options) -> Fit`.
        X, y, weights, folds, key, error, stratify, per_output: As for `cross_validate`.
        init: The arguments to tune, with their starts: `{"lam": 0.1, "l1_ratio": 0.5}`. With
            `groups` among the options, `"penalty_factor"` has one value for each group. A scalar
            start is repeated for factors, and for `"weights"`, which needs `validation`.
            `"penalty.name"` and `"loss.name"` are fields of your own `Penalty` and `Loss`.
        optimizer: Any optax optimiser. It moves logarithms of positive arguments and logits of
            those in [0, 1]. It is given the criterion and its gradient as they are. The default
            needs no learning rate.
        criterion: `"cv"`, `"loo"`, `"alo"` (see `leave_one_out`), `"gcv"`, `"sure"`, or a function
            from one `Fit` to a number.
        validation: `(X, y)` or `(X, y, weights)`, to minimise the error there instead. With an
            offset or strata, end it with a dict of those for its own rows.
        noise_variance: σ², for `"sure"`. The default comes from least squares.
        bounds: `{name: (low, high)}`, with None for no end. An argument that jaxreg does not know
            is otherwise kept positive if it starts so.
        max_steps: The most steps of the descent.
        rtol: The relative fall in the criterion that counts as progress.
        progress: Whether to show the steps taken. The default shows them after two seconds, in a
            terminal or a notebook.
        **options: Passed to `method`.

    Returns:
        The tuned `.params`, the criterion's `.loss` and `.history`, and the `.fit` to all rows.
    """
    given = with_progress(method, options, progress, stratify=stratify, per_output=per_output)
    method, options = unwrap(method, given)
    fixed = {name: value for name, value in options.items() if name != "groups"}
    call, data, _ = load_given(method, (X, y, weights), None, fixed)
    names, labels, data = call.names, call.labels, on_device(data)
    options |= {k: v for k, v in call.method.keywords.items() if k in ("offset", "strata")}
    if isinstance(init, Mapping):
        init = _by_row_or_output(
            init, (X, y, weights), validation is not None or callable(criterion)
        )
    init = load_init(init, options, data, names)
    init, group_of = with_each_factor(method, init, options, data, names)
    call, param = load_call(method, None, options, names)
    call = dataclasses.replace(call, labels=labels)
    check_keywords(call, init)
    domains = load_domains(init, bounds, call.described)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise TypeError(f"optimizer must be like optax.adam(0.1), but is {optimizer!r}.")
    _RTOL.check(rtol)
    objective, label = load_objective(
        call,
        data,
        indexed(X, y, weights),
        criterion,
        _with_outputs_in_order(validation, column_names(y)),
        folds=folds,
        key=key,
        error=error,
        noise_variance=noise_variance,
        stratify="stratify" not in options and stratify is not None and stratify,
    )
    param = None if param is None else as_array(call.param_name or "param", param)
    arguments = Arguments(call, param, group_of)
    if isinstance(objective, CrossValidated):
        check_leak(call, data, *arguments(init))
    settings = tuple(domains.items()), optimizer, check_count("max_steps", max_steps)
    task = Task(objective, arguments, data, init, rtol, *settings, noise_variance is None)
    apart = "per_output" not in options and per_output is not None and per_output
    apart = apart and for_each_output(load_error(error, call), call, data, apart).per_output
    if apart:
        outcome, fit = tune_each(task, error in (None, "squared"), progress)
        _report_each(outcome, fit, task)
        fit = dataclasses.replace(fit, names=names)
    else:
        outcome = _searched(task, progress)
        _report(outcome, task)
        param, tuned = arguments(outcome.params)
        fit = call.fit(data, None, param, **tuned)
        if isinstance(objective, Approximated) and is_concrete(fit.coef):
            _check_leverage(left_out_predictions(call, data, fit, tuned)[1])
    members = {
        k: v
        for k, v in outcome._asdict().items()
        if k not in ("flat", "fits", "unchecked", "stuck")
    }
    return Tuning(fit=fit, criterion=label, per_output=apart, **members)


def _searched(task: Task, progress: bool | None) -> Outcome:
    """Runs the search with fits that leave their checks out, and again if any needed one."""
    objective, data, call = task.objective, task.data, task.arguments.call
    if isinstance(objective, CrossValidated):
        objective = objective.in_standard_shape()
        data = objective.experiment.data
    for fitted_by in call.deferring(), call:
        stated = dataclasses.replace(task, objective=with_call(objective, fitted_by), data=data)
        outcome = stated.search(progress)
        if not (fitted_by.defers and read(outcome.unchecked)):
            break
    return outcome


def _by_row_or_output(init: Options, data: tuple[Values, Values, Any], is_apart: bool) -> Options:
    """With the starts that follow y's rows or columns checked against them."""
    X, y, weights = data
    if "weights" in init and weights is not None:
        raise TypeError(
            "weights is both in init and given beside X and y. Put their start in init."
        )
    if "weights" in init and not is_apart:
        raise ValueError(
            "Tuning the weights needs validation=(X, y), of other rows. Any error on these rows "
            "would fall as the hard ones lost their weight."
        )
    check_indexes(X=X, y=y, weights=init.get("weights"))
    if "output_factor" not in init:
        return init
    factor = align_to_columns("output_factor", init["output_factor"], column_names(y), "y")
    return {**init, "output_factor": factor}


def _with_outputs_in_order(validation: HeldOut | None, outputs: tuple[str, ...] | None) -> Any:
    if not isinstance(validation, tuple | list) or len(validation) < 2:
        return validation
    X, y, *rest = validation
    check_indexes(X=X, y=y)
    several = outputs is not None and len(outputs) > 1
    return X, align_columns("validation's y", y, outputs, "y") if several else y, *rest


def _check_leverage(leverage: Array) -> None:
    if leverage > _NEAR_THE_LIMIT * MOST_LEVERAGE:
        warn(
            f'tune stopped at a leverage of {leverage:.2f}, where criterion="alo" is about to '
            'become unreliable. A better model may lie beyond: use criterion="cv".',
            UserWarning,
        )


def _report_each(outcome: Outcome, fit: Fit, task: Task) -> None:
    """Reports the first of the outputs that fared worst."""
    if not is_concrete(outcome.status):
        return
    outcome = jax.device_get(outcome)
    k = int(np.argmax(4 * outcome.status + outcome.fits))
    where = (
        f" for {np.count_nonzero(outcome.status)} of {outcome.status.size} outputs. For output {k}"
    )
    _report(jax.tree.map(lambda leaf: leaf[..., k], outcome), task, where)
    if fit.status != Status.SOLVED and not outcome.status.any():
        warn("The fit at the tuned values was not solved; see its status.", ConvergenceWarning)


def _report(outcome: Outcome, task: Task, where: str = "") -> None:
    arguments, data, init = task.arguments, task.data, task.init
    if not is_concrete(outcome.status):
        return
    outcome = jax.device_get(outcome)
    if outcome.fits == Status.NO_OPTIMUM and outcome.status != Status.INVALID:
        warn(f"tune left out folds that have no optimum: {NO_OPTIMUM}.", ConvergenceWarning)
    if outcome.status == Status.SOLVED:
        return
    if outcome.status == Status.INVALID:
        # The method explains bad data or options in its own words.
        check_values(data, arguments.call.names)
        param, options = arguments(init)
        arguments.call.fit(data, None, param, **options)
        if isinstance(task.objective, Approximated):
            raise ValueError(
                'criterion="alo" is unreliable at every start, since some row has a leverage near '
                '1. Use criterion="cv".'
            )
        raise ValueError(
            "The criterion is NaN or infinite at init and at every other start. Check it on one "
            "fit, or use more folds so that each trains on more rows. An error= must give each "
            f"row a value from that row alone.{small_weights(data.weights)}"
        )
    if outcome.flat:
        reason = (
            f"the criterion was the same for every value of {', '.join(init)} that was tried. "
            "Either they do not affect the fit, or another option already zeroes every coefficient."
        )
    elif stuck := [name for name, is_stuck in outcome.stuck.items() if is_stuck]:
        reason = (
            f"the criterion has no gradient in {', '.join(stuck)} at any point that was tried. "
            "Start where it affects the fit, or search it with cross_validate(over=...)."
        )
    elif outcome.fits == Status.MAX_ITER:
        reason = "the fits at its best point did not converge. Raise max_iter, or use float64."
    else:
        reason = (
            f"it was still improving after {outcome.n_iter} steps. Raise max_steps or rtol, or "
            "change the optimizer's learning rate."
        )
    warn(f"tune found no minimum{where}: {reason}", ConvergenceWarning)
