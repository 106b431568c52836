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
    unscored = np.isnan(np.asarray(result.fold_errors)).reshape(len(status), -1).all(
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
    check_edge(result)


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


def check_edge(result: CrossValidation) -> None:
    """Warns if the least error is at an end of the grid of λ, and is still falling there."""
    if not (shrinks(result.path) and result.path.shape):
        return
    length, outputs = result.path.shape[-1], result.mean.size // result.path.status.size
    lam, df = (np.reshape(np.asarray(a), (-1, length)) for a in (result.path.param, result.path.df))
    mean, se = (np.asarray(a).reshape(-1, length, outputs).T for a in (result.mean, result.se))
    cost = -mean if result.maximize else mean
    edges = [_edge(lam, df / outputs, cost[k].T, se[k].T) for k in range(outputs)]
    if found := [edge for edge in edges if edge is not None]:
        (best, smallest), some = found[0], f" for {len(found)} of {outputs} outputs" * (outputs > 1)
        warn(
            f"The best lam, {best:.3g}, is at the edge of the grid{some}, and the error is "
            f"still falling there. Pass a grid with {'smaller' if smallest else 'larger'} values.",
            UserWarning,
        )


def _edge(
    lam: np.ndarray, df: np.ndarray, mean: np.ndarray, se: np.ndarray
) -> tuple[float, bool] | None:
    """The best λ and whether it is the smallest, if the curve still falls there."""
    line, best = np.unravel_index(np.argmin(np.where(np.isnan(mean), np.inf, mean)), mean.shape)
    smallest = lam[line, best] == lam[line].min()
    # Nothing lies beyond λ = 0, or beyond the null model.
    is_limit = lam[line, best] == 0 if smallest else df[line, best] < 0.5
    if is_limit or not (smallest or lam[line, best] == lam[line].max()):
        return None
    order = np.unique(lam[line], return_index=True)[1][:: 1 if smallest else -1]
    if len(order) < _SHORTEST_GRID:
        return None
    gain = mean[line, order[max(int(_END_SHARE * len(order)), 1)]] - mean[line, best]
    falls = gain > np.fmax(_GAIN_IN_MEAN * abs(mean[line, best]), _GAIN_IN_SE * se[line, best])
    return (lam[line, best], smallest) if falls else None
