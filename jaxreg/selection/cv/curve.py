"""The result of cross-validation: the error curve, and the two models chosen from it."""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.core import Fit, Status, Table, Tabular, shrinks
from jaxreg.runtime import from_host, may_pass_through_host, program, static_field
from jaxreg.selection.cv.approximate import MOST_LEVERAGE
from jaxreg.selection.cv.held_out import Scores, mean_error
from jaxreg.selection.errors import Measure
from jaxreg.shapes import Loaded

_OF_AN_OUTPUT = (
    "mean",
    "se",
    "fold_errors",
    "best",
    "one_se",
    "best_index",
    "one_se_index",
    "best_options",
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Tabular):
    """What `cross_validate` and `leave_one_out` return: an immutable pytree.

    The grid has shape (L,), with one more axis in front for each entry of `over`. With
    `per_output`, the errors and the choices have a last axis for the outputs, and `best` and
    `one_se` are each one model whose `param` has a value for each output.

    Attributes:
        param: The grid.
        mean: The held-out error at each point of the grid; glmnet's `cvm`.
        se: Its standard error; glmnet's `cvsd`. NaN with a single fold.
        fold_errors: (folds, *grid), each fold's mean error; NaN if it held out no weight, or if
            its fit has no optimum.
        fold_status: (folds, *grid), the `Status` of each fold's fit.
        path: The fits to all the data.
        best: The fit with the best `mean`. Among equals, the simplest.
        one_se: The simplest fit on `best`'s path whose `mean` is within one `se` of the best.
        best_index, one_se_index: Their positions along that path.
        over: For each entry of `over`, its value at each point of the grid.
        best_options: For each entry of `over`, its value at `best` and `one_se`.
        measure, maximize: The name of what `mean` holds, and whether larger is better.
        leverage: For an approximate `leave_one_out`, each model's largest leverage; else None.
        scheme: How the rows were held out, if not by folds.
    """

    param: Array
    mean: Array
    se: Array
    fold_errors: Array
    fold_status: Array
    path: Fit
    best: Fit
    one_se: Fit
    best_index: Array
    one_se_index: Array
    over: dict[str, Array]
    best_options: dict[str, Array]
    measure: str = static_field("error")
    maximize: bool = static_field(False)
    leverage: Array | None = None
    scheme: str = static_field("")

    @property
    def reliable(self) -> Array:
        """False for a model whose leverage is too near 1 for its error to be approximated."""
        if self.leverage is None:
            return jnp.ones(self.path.shape, bool)
        return self.leverage <= MOST_LEVERAGE

    @property
    def per_output(self) -> bool:
        """Whether each output has its own curve and choices."""
        return self.mean.ndim > len(self.path.shape)

    @property
    def converged(self) -> Array:
        """For each point of the grid, whether every fold and the full fit were solved."""
        folds = (self.fold_status == Status.SOLVED.value).all(len(self.best.shape))
        return folds & self.path.converged

    def _title(self) -> str:
        batch = self.best.shape
        scheme = self.scheme or f"{self.fold_errors.shape[len(batch)]}-fold cross-validation"
        title = f"{self.path.method}: {scheme}"
        if batch:
            title += f" of {' x '.join(map(str, batch))} problems"
        elif self.per_output:
            title += f" of each of {self.mean.shape[-1]} outputs"
        elif self.path.param_name:
            name = self.path.param_name
            options = [f", {k}={v:.4g}" for k, v in self.best_options.items() if not v.ndim]
            title += f"; best {name}={self.best.param:.4g}{''.join(options)}"
            title += f"; one_se {name}={self.one_se.param:.4g}"
        failed = np.count_nonzero(self.fold_status)
        return title + (f"; {failed} fits in the folds not solved" if failed else "")

    def _table(self) -> Table:
        if self.per_output:
            chosen = {"best": self.best.param, "one_se": self.one_se.param}
            chosen |= {
                k: v for k, v in self.best_options.items() if v.shape == self.best_index.shape
            }
            return Table(
                list(chosen), list(map(np.ravel, chosen.values())), range(self.best_index.size)
            )
        shape = self.mean.shape
        columns = {name: values for name, values in self.over.items() if values.shape == shape}
        if self.path.param_name and self.param.shape == shape:
            columns[self.path.param_name] = self.param
        columns |= {"df": self.path.df, "mean": self.mean, "se": self.se}
        columns |= {} if self.leverage is None else {"leverage": self.leverage}
        labels = list(np.ndindex(shape)) if len(shape) > 1 else range(self.mean.size)
        return Table(list(columns), [np.ravel(column) for column in columns.values()], labels)

    def _notes(self) -> list[tuple[int, str]]:
        """Where `best` and `one_se` stand in the table of one problem's path."""
        one_curve = self.mean.ndim and not (self.best.shape or self.per_output)
        if not one_curve or self.best.status == Status.INVALID.value:
            return []
        on_line = np.ones(self.mean.shape, bool)
        for name, values in self.over.items():
            equal = np.asarray(values) == np.asarray(self.best_options[name])
            on_line &= equal.reshape(*self.mean.shape, -1).all(-1)
        start = int(on_line.argmax())
        return [(start + int(self.best_index), "best"), (start + int(self.one_se_index), "one_se")]


def summarise(
    path: Fit,
    param: Loaded,
    scores: Scores,
    settings: dict[str, Array],
    axes: tuple[int, ...],
    one_copy: bool,
    measure: Measure,
    leverage: Array | None = None,
) -> CrossValidation:
    """The curve and its choices.

    `path`, `param` and `settings` have one leading axis, over the flattened `axes` of the further
    parameters. In `scores` the folds come before that.
    """
    given, static = (
        (path, param, scores, settings, leverage),
        (axes, one_copy, measure.name, measure.maximize),
    )
    if measure.per_output:
        return _by_output(given, static)
    if not may_pass_through_host(given):
        return _compiled(jnp, *given, *static)
    with np.errstate(all="ignore"):
        return from_host(_summary(np, *jax.tree.map(np.asarray, given) + static))


def _summary(
    xp: ModuleType,
    path: Fit,
    param: Any,
    scores: Scores,
    settings: dict[str, Array],
    leverage: Array | None,
    axes: tuple[int, ...],
    one_copy: bool,
    measure: str,
    maximize: bool,
) -> CrossValidation:
    """`summarise` in NumPy or in JAX, which is `xp`."""
    mean, weight = mean_error(scores), scores.weight
    # With one copy held out at a time, a row of weight 3 stands for three equal folds.
    folds = xp.where(weight > 0, xp.maximum(weight, 1) if one_copy else 1, 0).sum(dtype=mean.dtype)
    variance = mean_error(scores, (scores.error - mean[None]) ** 2) / xp.maximum(folds - 1, 1)
    se = xp.where(variance <= 0, 0, xp.sqrt(xp.where(variance <= 0, 1, variance)))
    se = xp.where(folds > 1, se, np.nan)

    lines = len(mean)
    models = jax.tree.map(lambda leaf: leaf.reshape(lines, -1, *leaf.shape[mean.ndim :]), path)
    cost = (-mean if maximize else mean).reshape(lines, -1)
    if leverage is not None:
        # An unreliable model is chosen only if there is no other.
        sound = (leverage <= MOST_LEVERAGE).reshape(lines, -1)
        cost = xp.where(sound | ~sound.any(), cost, np.nan)
    line, best, one_se, found = _choose(xp, models, cost, se.reshape(lines, -1))
    empty = (weight == 0).reshape(-1, *[1] * mean.ndim)

    def grid(array: Array, axis: int = 0) -> Array:
        return array.reshape((*array.shape[:axis], *axes, *array.shape[axis + 1 :]))

    def along_path(values: Array) -> Array:
        spread = values.reshape(lines, *[1] * (mean.ndim - 1), *values.shape[1:])
        return grid(xp.broadcast_to(spread, (*mean.shape, *values.shape[1:])))

    def chosen(position: Array) -> Fit:
        """That model, or if none could be chosen, NaN with the status that says so."""
        fit = jax.tree.map(lambda leaf: leaf[line, position], models)
        poison = xp.where(found, 1, np.nan).astype(fit.coef.dtype)
        arrays = {name: getattr(fit, name) * poison for name in ("coef", "intercept", "df", "rss")}
        status = xp.where(found, fit.status, Status.INVALID.value)
        return dataclasses.replace(fit, status=status, **arrays)

    return CrossValidation(
        param=grid(param),
        mean=grid(mean),
        se=grid(se),
        fold_errors=grid(xp.where(empty, np.nan, scores.error), axis=1),
        fold_status=grid(scores.status, axis=1),
        path=jax.tree.map(grid, path),
        best=chosen(best),
        one_se=chosen(one_se),
        best_index=best,
        one_se_index=one_se,
        over={name: along_path(values) for name, values in settings.items()},
        best_options={name: values[line] for name, values in settings.items()},
        measure=measure,
        maximize=maximize,
        leverage=None if leverage is None else grid(leverage),
    )


_compiled = program("xp", "axes", "one_copy", "measure", "maximize")(_summary)


@program("static")
def _by_output(given: tuple[Any, ...], static: tuple[Any, ...]) -> CrossValidation:
    """Each output's summary. The choices' `df` and `rss` are still those of their whole models."""
    path, param, scores, settings, leverage = given
    fixed = settings, leverage, *static

    def own(coef: Array, intercept: Array, error: Array) -> dict[str, Any]:
        alone = dataclasses.replace(path, coef=coef, intercept=intercept)
        result = _summary(jnp, alone, param, scores._replace(error=error), *fixed)
        return {name: getattr(result, name) for name in _OF_AN_OUTPUT}

    each = jax.vmap(own, -1, -1)(path.coef, path.intercept, scores.error)
    for name in "best", "one_se":
        fit = each[name]
        summaries = {key: getattr(fit, key).max() for key in ("status", "n_iter", "gap")}
        # The parts can no longer say what was minimised if an option differs between outputs.
        parts = jax.tree.map(lambda leaf: leaf[0], (fit.loss, fit.penalty))
        penalty = None if settings or "lam" in fit.details else parts[1]
        each[name] = dataclasses.replace(
            fit, **summaries, details={}, loss=parts[0], penalty=penalty
        )
    whole = _summary(jnp, path, param, scores._replace(error=scores.error.sum(-1)), *fixed)
    return dataclasses.replace(whole, **each)


def _choose(
    xp: ModuleType, models: Fit, cost: Array, se: Array
) -> tuple[Array, Array, Array, Array]:
    """The best line, the two positions along it, and whether any model had a finite error."""
    usable = xp.isfinite(cost) & (models.status != Status.INVALID.value)
    cost = xp.where(usable, cost, np.inf)
    line = xp.argmin(cost.min(1))
    cost, se, simplicity = cost[line], se[line], _simplicity(models)[line]

    def simplest(within: Array) -> Array:
        candidates = cost <= within
        first = xp.where(candidates, simplicity, -np.inf)
        # A user's method may vary something else at one `lam`; the looser fit is then simpler.
        tied = candidates & (first == first.max())
        return xp.argmax(xp.where(tied, models.rss[line], -np.inf)).astype(np.int32)

    best = simplest(cost.min())
    return line, best, simplest(cost[best] + xp.nan_to_num(se[best])), usable.any()


def _simplicity(models: Fit) -> Array:
    """A number that is larger for a simpler model of the same path."""
    direction = shrinks(models)
    return models.rss if direction is None else models.param if direction else -models.param
