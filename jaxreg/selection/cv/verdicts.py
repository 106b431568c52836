"""Tells the user what stands between a cross-validation's curve and a sound choice."""

import numpy as np

from jaxreg.core import NO_OPTIMUM, ConvergenceWarning, Status, shrinks
from jaxreg.inputs import Data, Folds, warn
from jaxreg.losses import Cox
from jaxreg.runtime import is_concrete
from jaxreg.selection.cv.curve import CrossValidation

# A curve is still falling at its end if the last tenth of the grid gains both of these shares, of
# the error and of its standard error.
_END_SHARE, _GAIN_IN_MEAN, _GAIN_IN_SE = 0.1, 1e-3, 0.05
_SHORTEST_GRID = 3


def report(result: CrossValidation, data: Data, plan: Folds) -> None:
    """Raises if no model can be chosen, and warns of anything that may have bent the choice."""
    if not is_concrete(result.mean) or not result.mean.is_fully_addressable:
        return
    name, mean = result.path.method, np.asarray(result.mean)
    status = np.asarray(result.fold_status).reshape(len(result.fold_status), -1)
    if not np.isfinite(mean).any():
        cause = _cause(result, status) + _lacking(result, data, plan, status)
        raise ValueError(f"No model has a finite cross-validated {result.measure}: {cause}")
    unsolved, unbounded = status == Status.MAX_ITER, status == Status.NO_OPTIMUM
    if unsolved.any():
        warn(
            f"{name} did not converge for {unsolved.sum()} of {status.size} models in "
            f"{unsolved.any(1).sum()} of {len(status)} folds; see the result's fold_status. "
            "Raise max_iter, or use float64.",
            ConvergenceWarning,
        )
    if unbounded.any():
        whole = unbounded.all(1)
        effects = [f"Folds {np.flatnonzero(whole).tolist()} are left out of the curve."] * bool(
            whole.any()
        )
        effects += ["Those models cannot be chosen."] * bool(unbounded[~whole].any())
        warn(
            f"{name} has no optimum for {unbounded.sum()} models in {unbounded.any(1).sum()} of "
            f"{len(status)} folds: {NO_OPTIMUM}. {' '.join(effects)}"
            f"{_lacking(result, data, plan, status) or ' stratify=True may help.'}",
            ConvergenceWarning,
        )
    unscored = np.isnan(np.asarray(result.fold_errors)).reshape(status.shape).all(
        1
    ) & ~unbounded.all(1)
    if (
        unscored.any()
        and (result.maximize or isinstance(result.path.loss, Cox))
        and not plan.one_copy
    ):
        warn(
            f"Folds {np.flatnonzero(unscored).tolist()} hold out no events, or only one class, so "
            "they are left out of the curve. Pass stratify=True, or fewer folds.",
            UserWarning,
        )
    if shrinks(result.path) and mean.ndim:
        _check_edge(result, -mean if result.maximize else mean)


def _lacking(result: CrossValidation, data: Data, plan: Folds, status: np.ndarray) -> str:
    """A sentence on the first class, or the events, that some fold has none of to train on."""
    loss, y = result.path.loss, np.asarray(data.y)
    if isinstance(loss, Cox):
        names, y = ["events"], y[:, -1:]
    elif result.path.classes is not None and result.path.classes.ndim == 1:
        names = [f"rows of the class {label!r}" for label in result.path.classes.tolist()]
        y = y if y.ndim == 2 else np.column_stack([y < y.max(), y > y.min()])
    else:
        return ""
    for fold, (training, _) in enumerate(plan.weights_on_host(data)):
        if status[fold].any() and not (counts := training @ y).all() and len(counts) == len(names):
            return (
                f" Fold {fold} trains on no {names[np.argmin(counts)]}. Pass stratify=True; "
                "a class of one row must be merged or dropped."
            )
    return ""


def _cause(result: CrossValidation, status: np.ndarray) -> str:
    name, unfit = result.path.method, np.flatnonzero((status == Status.INVALID).all(1))
    if unfit.size:
        return (
            f"{name} cannot fit the training rows of fold {unfit[0]}. Use more folds, so that "
            "each trains on more rows."
        )
    if (status == Status.NO_OPTIMUM).any():
        return f"{name} has no optimum in the folds, where {NO_OPTIMUM}."
    if result.maximize:
        return (
            "it needs pairs of held-out rows to compare, and a y of two classes or of survival "
            "times. Use fewer folds, with stratify=True."
        )
    return (
        "the error is NaN or infinite. Check that error= gives each row a finite value from that "
        "row alone, and that the test rows have weight."
    )


def _check_edge(result: CrossValidation, mean: np.ndarray) -> None:
    """Warns if the least error is at an end of the grid of λ, and is still falling there."""
    lines = mean.size // mean.shape[-1]
    lam, mean, se, df = (
        np.asarray(part).reshape(lines, -1)
        for part in (result.path.param, mean, result.se, result.path.df)
    )
    line, best = np.unravel_index(np.nanargmin(mean), mean.shape)
    order = np.unique(lam[line], return_index=True)[1]
    smallest = lam[line, best] == lam[line].min()
    order = order if smallest else order[::-1]
    # Nothing lies beyond λ = 0, or beyond the null model.
    is_limit = lam[line, best] == 0 if smallest else df[line, best] < 0.5
    if len(order) < _SHORTEST_GRID or lam[line, order[0]] != lam[line, best] or is_limit:
        return
    gain = mean[line, order[max(int(_END_SHARE * len(order)), 1)]] - mean[line, best]
    if gain > np.fmax(_GAIN_IN_MEAN * abs(mean[line, best]), _GAIN_IN_SE * se[line, best]):
        warn(
            f"The best lam, {lam[line, best]:.3g}, is at the edge of the grid, and the error is "
            f"still falling there. Pass a grid with {'smaller' if smallest else 'larger'} values.",
            UserWarning,
        )
