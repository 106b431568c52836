"""The result of cross-validation: the error curve, and the two models chosen from it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxreg.core import Fit, Status, Table, Tabular, shrinks
from jaxreg.linalg import safe_sqrt
from jaxreg.runtime import program
from jaxreg.selection.cv.held_out import Scores, mean_error


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Tabular):
    """What `cross_validate` returns: an immutable pytree.

    The grid has shape (L,), with one more axis in front for each entry of `over`.

    Attributes:
        param: The grid.
        mean: The held-out error at each point of the grid; glmnet's `cvm`.
        se: Its standard error; glmnet's `cvsd`. NaN with a single fold.
        fold_errors: (folds, *grid), each fold's mean error; NaN if it held out no weight, or if
            its fit has no optimum.
        fold_status: (folds, *grid), the `Status` of each fold's fit.
        path: The fits to all the data.
        best: The fit with the least `mean`. Among equals, the simplest.
        one_se: The simplest fit on `best`'s path whose `mean` is within one `se` of the least.
        best_index, one_se_index: Their positions along that path.
        over: For each entry of `over`, its value at each point of the grid.
        best_options: For each entry of `over`, its value at `best` and `one_se`.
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

    @property
    def converged(self) -> Array:
        """For each point of the grid, whether every fold and the full fit were solved."""
        folds = (self.fold_status == Status.SOLVED.value).all(len(self.best.shape))
        return folds & self.path.converged

    def _title(self) -> str:
        batch = self.best.shape
        title = f"{self.path.method}: {self.fold_errors.shape[len(batch)]}-fold cross-validation"
        if batch:
            title += f" of {' x '.join(map(str, batch))} problems"
        elif self.path.param_name:
            name = self.path.param_name
            options = [f", {k}={v:.4g}" for k, v in self.best_options.items() if not v.ndim]
            title += f"; best {name}={self.best.param:.4g}{''.join(options)}"
            title += f"; one_se {name}={self.one_se.param:.4g}"
        failed = np.count_nonzero(self.fold_status)
        return title + (f"; {failed} fits in the folds not solved" if failed else "")

    def _table(self) -> Table:
        shape = self.mean.shape
        columns = {name: values for name, values in self.over.items() if values.shape == shape}
        if self.path.param_name and self.param.shape == shape:
            columns[self.path.param_name] = self.param
        columns |= {"df": self.path.df, "mean": self.mean, "se": self.se}
        labels = list(np.ndindex(shape)) if len(shape) > 1 else range(self.mean.size)
        return Table(list(columns), [np.ravel(column) for column in columns.values()], labels)

    def _notes(self) -> list[tuple[int, str]]:
        """Where `best` and `one_se` stand in the table of one problem's path."""
        if self.best.shape or self.mean.ndim == 0 or self.best.status == Status.INVALID.value:
            return []
        on_line = np.ones(self.mean.shape, bool)
        for name, values in self.over.items():
            equal = np.asarray(values) == np.asarray(self.best_options[name])
            on_line &= equal.reshape(*self.mean.shape, -1).all(-1)
        start = int(on_line.argmax())
        return [(start + int(self.best_index), "best"), (start + int(self.one_se_index), "one_se")]


@program("axes", "one_copy")
def summarise(
    path: Fit,
    param: Array,
    scores: Scores,
    settings: dict[str, Array],
    axes: tuple[int, ...],
    one_copy: bool,
) -> CrossValidation:
    """The curve and its choices.

    `path`, `param` and `settings` have one leading axis, over the flattened `axes` of the further
    parameters. In `scores` the folds come before that.
    """
    mean = mean_error(scores)
    # With one copy held out at a time, a row of weight 3 stands for three equal folds.
    folds = jnp.where(scores.weight > 0, jnp.maximum(scores.weight, 1) if one_copy else 1, 0).sum()
    se = safe_sqrt(
        mean_error(scores, (scores.error - mean[None]) ** 2)
        / jnp.maximum(folds - 1, 1).astype(mean.dtype)
    )
    se = jnp.where(folds > 1, se, jnp.nan)

    lines = len(mean)
    models = jax.tree.map(lambda leaf: leaf.reshape(lines, -1, *leaf.shape[mean.ndim :]), path)
    line, best, one_se, found = _choose(models, mean.reshape(lines, -1), se.reshape(lines, -1))
    empty = (scores.weight == 0).reshape(-1, *[1] * mean.ndim)

    def grid(array: Array, axis: int = 0) -> Array:
        return array.reshape((*array.shape[:axis], *axes, *array.shape[axis + 1 :]))

    def along_path(values: Array) -> Array:
        spread = values.reshape(lines, *[1] * (mean.ndim - 1), *values.shape[1:])
        return grid(jnp.broadcast_to(spread, (*mean.shape, *values.shape[1:])))

    return CrossValidation(
        param=grid(param),
        mean=grid(mean),
        se=grid(se),
        fold_errors=grid(jnp.where(empty, jnp.nan, scores.error), axis=1),
        fold_status=grid(scores.status, axis=1),
        path=jax.tree.map(grid, path),
        best=invalid_unless(found, models[line, best]),
        one_se=invalid_unless(found, models[line, one_se]),
        best_index=best,
        one_se_index=one_se,
        over={name: along_path(values) for name, values in settings.items()},
        best_options={name: values[line] for name, values in settings.items()},
    )


def invalid_unless(valid: Array, fit: Fit) -> Fit:
    """One model, or if it is not `valid`, NaN with the status that says so."""
    poison = jnp.where(valid, 1, jnp.nan).astype(fit.coef.dtype)
    arrays: dict[str, Any] = {
        name: getattr(fit, name) * poison for name in ("coef", "intercept", "df", "rss")
    }
    status = jnp.where(valid, fit.status, Status.INVALID.value)
    return dataclasses.replace(fit, status=status, **arrays)


def _choose(models: Fit, mean: Array, se: Array) -> tuple[Array, Array, Array, Array]:
    """The best line, the two positions along it, and whether any model had a finite error."""
    usable = jnp.isfinite(mean) & (models.status != Status.INVALID.value)
    mean = lax.stop_gradient(jnp.where(usable, mean, jnp.inf))
    line = jnp.argmin(mean.min(1))
    mean, se, simplicity = mean[line], se[line], _simplicity(models)[line]

    def simplest(within: Array) -> Array:
        candidates = mean <= within
        first = jnp.where(candidates, simplicity, -jnp.inf)
        # A user's method may vary something else at one `lam`; the looser fit is then simpler.
        tied = candidates & (first == first.max())
        return jnp.argmax(jnp.where(tied, models.rss[line], -jnp.inf)).astype(jnp.int32)

    best = simplest(mean.min())
    return line, best, simplest(mean[best] + jnp.nan_to_num(se[best])), usable.any()


def _simplicity(models: Fit) -> Array:
    """A number that is larger for a simpler model of the same path."""
    direction = shrinks(models)
    return models.rss if direction is None else models.param if direction else -models.param
