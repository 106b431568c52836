"""Tunes a method's continuous arguments by the gradient of a criterion."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxreg.core import NO_OPTIMUM, ConvergenceWarning, Fit, Status, Table, Tabular, description_of
from jaxreg.inputs import (
    Argument,
    Data,
    align_columns,
    align_to_columns,
    as_array,
    check_count,
    check_indexes,
    check_values,
    column_names,
    has_row_labels,
    indexed,
    load_groups,
    small_weights,
    warn,
)
from jaxreg.runtime import is_concrete, read, static_field
from jaxreg.selection.call import (
    accepts,
    check_keywords,
    load_call,
    load_given,
    unwrap,
    with_progress,
)
from jaxreg.selection.cv.held_out import on_device
from jaxreg.selection.errors import ErrorLike
from jaxreg.selection.leaks import check_leak
from jaxreg.selection.tuning.domains import load_domains
from jaxreg.selection.tuning.objectives import CrossValidated, load_objective, with_call
from jaxreg.selection.tuning.search import Arguments, Outcome, search
from jaxreg.shapes import ByColumn, Key, Keywords, Loaded, Number, Options, Values

_RTOL = Argument("rtol", 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning(Tabular):
    """What `tune` returns: an immutable pytree.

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

    @property
    def converged(self) -> Array:
        """Whether the search ended near a minimum."""
        return self.status == Status.SOLVED.value

    def _title(self) -> str:
        title = f"{self.fit.method} tuned by {self.criterion}"
        if self.status.ndim:
            return f"{title}: {self.status.size} problems, {np.count_nonzero(self.status)} unsolved"
        outcome = Status(int(self.status)).name
        return f"{title}: loss={self.loss:.6g} after {self.n_iter} steps, {outcome}"

    def _table(self) -> Table:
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
    folds: Any = 5,
    optimizer: Any = None,
    criterion: str | Callable[[Fit], Any] = "cv",
    validation: Any = None,
    key: Key | None = None,
    weights: Values | None = None,
    error: ErrorLike = None,
    stratify: bool | None = None,
    noise_variance: Number | str | None = None,
    bounds: Options | None = None,
    max_steps: int = 300,
    rtol: Any = 1e-4,
    progress: bool | None = None,
    **options: Any,
) -> Tuning:
    """Minimises a criterion over any of a method's continuous arguments.

    The search scans the method's path, descends from the best start, and returns the best point
    that it saw. That is a local minimum; tuning very many parameters overfits the criterion.

    Args:
        method: Any differentiable `method(X, y, param, weights=..., **options) -> Fit`.
        X, y, weights, folds, key, error, stratify: As for `cross_validate`.
        init: The arguments to tune, with their starts: `{"lam": 0.1, "l1_ratio": 0.5}`. With
            `groups` among the options, `"penalty_factor"` has one value for each group.
        optimizer: Any optax optimiser. It moves logarithms of positive arguments and logits of
            those in [0, 1]. It is given the criterion and its gradient as they are. The default
            needs no learning rate.
        criterion: `"cv"`, `"loo"`, `"gcv"`, `"sure"`, or a function from one `Fit` to a number.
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
    method, options = unwrap(method, with_progress(method, options, progress, stratify=stratify))
    fixed = {name: value for name, value in options.items() if name != "groups"}
    call, data, _ = load_given(method, (X, y, weights), None, fixed)
    names, labels, data = call.names, call.labels, on_device(data)
    options |= {k: v for k, v in call.method.keywords.items() if k in ("offset", "strata")}
    init = _load_init(init, options, data, names)
    init, group_of = _load_groups(method, init, options, data, names)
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
        objective = objective.in_standard_shape()
    searched = objective.experiment.data if isinstance(objective, CrossValidated) else data
    for fitted_by in call.deferring(), call:
        outcome = search(
            with_call(objective, fitted_by),
            arguments,
            searched,
            init,
            rtol,
            domains=tuple(domains.items()),
            optimizer=optimizer,
            max_steps=check_count("max_steps", max_steps),
            progress=progress,
        )
        if not (fitted_by.defers and read(outcome.unchecked)):
            break
    _report(outcome, arguments, data, init)
    param, tuned = arguments(outcome.params)
    members = {
        k: v
        for k, v in outcome._asdict().items()
        if k not in ("flat", "fits", "unchecked", "stuck")
    }
    return Tuning(fit=call.fit(data, None, param, **tuned), criterion=label, **members)


def _with_outputs_in_order(validation: Any, outputs: tuple[str, ...] | None) -> Any:
    if not isinstance(validation, tuple | list) or len(validation) < 2:
        return validation
    X, y, *rest = validation
    check_indexes(X=X, y=y)
    several = outputs is not None and len(outputs) > 1
    return X, align_columns("validation's y", y, outputs, "y") if several else y, *rest


def _load_init(
    init: ByColumn | None, options: Options, data: Data, names: tuple[str, ...] | None
) -> Keywords:
    if not isinstance(init, Mapping) or not init:
        raise TypeError(f'init must be a dict of starts, such as {{"lam": 0.1}}, not {init!r}.')
    loaded = {}
    for name, value in init.items():
        if name in options:
            raise TypeError(f"{name} is both in init and fixed as an option. Drop one.")
        labelled = isinstance(value, Mapping) or has_row_labels(value)
        by_column = labelled and set(map(str, value.keys())) == set(names or ())
        if labelled and "groups" in options and (name == "group_weights" or not by_column):
            value = load_groups(options["groups"], value, names, data.X.shape[1], name)[1]
        elif name != "group_weights":
            value = align_to_columns(name, value, names)
        loaded[name] = as_array(f"init[{name!r}]", value).astype(data.X.dtype)
    return loaded


def _load_groups(
    method: Any,
    init: Keywords,
    options: Keywords,
    data: Data,
    names: tuple[str, ...] | None,
) -> tuple[Keywords, Loaded | None]:
    """`init` with a value for each column or group, and the group of each column if tied.

    `groups` leaves `options` if it is there only to tie penalty factors together.
    """
    p, group_of = data.X.shape[1], None
    if not {"penalty_factor", "group_weights"} & set(init) or not callable(method):
        return init, None
    layout = load_groups(options["groups"], None, names, p)[0] if "groups" in options else None
    counts = {"penalty_factor": p, "group_weights": p if layout is None else len(layout.sizes)}
    if layout is not None and "penalty_factor" in init:
        grouped = accepts(method, "groups", by_name=True) or options.get("penalty") == "group_lasso"
        # Ridge's groups only tie its factors together, which the search does for it.
        grouped &= not (description_of(method) and accepts(method, "penalty_matrix", by_name=True))
        shape, count = init["penalty_factor"].shape, len(layout.sizes)
        if not grouped:
            del options["groups"]
        if not (grouped and shape == (p,)):
            if shape not in ((), (count,)) or layout.columns is not None:
                raise ValueError(
                    "init['penalty_factor'] must be a scalar or have one value for each of the "
                    f"{count} groups, which must not overlap, but has shape {shape}."
                )
            counts["penalty_factor"], group_of = count, layout.labels
    return {
        name: value * np.ones(counts[name], value.dtype)
        if name in counts and not value.ndim
        else value
        for name, value in init.items()
    }, group_of


def _report(outcome: Outcome, arguments: Arguments, data: Data, init: Keywords) -> None:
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
    warn(f"tune found no minimum: {reason}", ConvergenceWarning)
