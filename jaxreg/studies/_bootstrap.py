"""The bootstrap of any method, with each resample as a vector of weights."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxreg.core import Fit, Table, Tabular
from jaxreg.inputs import Argument, Data, check_count, check_values, warn
from jaxreg.linalg import safe_sqrt
from jaxreg.runtime import is_concrete, without_derivative
from jaxreg.selection.call import Call, load_given
from jaxreg.selection.errors import Measure, Rows, load_error
from jaxreg.selection.leaks import check_leak
from jaxreg.shapes import OneOrMore, Values
from jaxreg.studies._diagnostics import shared_grid
from jaxreg.studies._replicate import replicate

_LEVEL = Argument("level", 0, 1, ends="()")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Tabular):
    """A fit and its refits to resampled rows: an immutable pytree.

    A refit that was not solved is left out of the summaries of that model.

    Attributes:
        fit: The fit to the data itself.
        draws: The refits, as one `Fit` with the replicates in front.
        se, bias: The refits' standard deviation, and their mean less `fit`, shaped like its `coef`.
        selected: The share of refits in which each coefficient is not zero.
        out_of_bag_error: For each model, the mean error on rows that a refit left out: squared,
            or the method's own loss.
        flagged: How many replicates had a model that was not solved.
    """

    fit: Fit
    draws: Fit
    se: Array
    bias: Array
    selected: Array
    out_of_bag_error: Array
    flagged: Array

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of each coefficient's percentile interval."""
        _LEVEL.check(level)
        tails = jnp.asarray([1 - level, 1 + level], self.se.dtype) / 2
        lower, upper = jnp.nanquantile(_solved_coef(self.draws), tails, axis=self.flagged.ndim)
        return lower, upper

    def _title(self) -> str:
        replicates = self.draws.shape[self.flagged.ndim] * self.flagged.size
        flagged = int(self.flagged.sum())
        return f"Bootstrap of {self.fit.method}: {replicates:,} replicates, {flagged:,} flagged"

    def _table(self) -> Table:
        axis = len(self.fit.shape)
        names = self.fit.names or [f"x{j}" for j in range(self.se.shape[axis])]
        labels = [
            "".join(f"{i} " for i in at[:axis])
            + names[at[axis]]
            + "".join(f":y{k}" for k in at[axis + 1 :])
            for at in np.ndindex(self.se.shape)
        ]
        columns = [self.fit.coef, self.bias, self.se, *self.interval(), self.selected]
        headers = ["coef", "bias", "se", "2.5%", "97.5%", "selected"]
        return Table(headers, [np.ravel(column) for column in columns], labels)


def bootstrap(
    method: Callable[..., Fit],
    X: Values,
    y: Values,
    param: OneOrMore | None = None,
    *,
    key: Array,
    replicates: int = 1000,
    weights: Values | None = None,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    **options: Any,
) -> Bootstrap:
    """Refits a method to rows drawn with replacement, redoing its scaling and its selection.

    Args:
        method: Any `method(X, y, param, weights=..., **options) -> Fit`, your own included.
        X, y: The data, (n, p) and (n,) or (n, K). Compressed rows cannot be resampled.
        param: The grid. None takes the method's default path on all the data.
        key: A JAX random key.
        replicates: How many resamples.
        weights: (n,). They count rows: a resample draws as many rows as their sum.
        mesh, batch_size: As in `replicate`.
        **options: Passed to `method`.
    """
    call, data, param = load_given(method, (X, y, weights), param, options)
    check_values(data, call.names)
    _check_counts(data.weights)
    replicates = check_count("replicates", replicates, minimum=2)
    fit = call.fit(data, None, param)
    check_leak(call, data, shared_grid(fit, param), {})
    refit = Partial(_refit, call, load_error(None, call), data, shared_grid(fit, param))
    result = _summarise(fit, *replicate(refit, key, replicates, mesh=mesh, batch_size=batch_size))
    if is_concrete(result.flagged) and result.flagged:
        warn(
            f"{int(result.flagged):,} of {replicates:,} resamples had a model that was not solved, "
            "which is left out of the summaries; see the result's draws.status.",
            RuntimeWarning,
        )
    return result


def _check_counts(weights: Values | None) -> None:
    if weights is None or not is_concrete(weights):
        return
    total, rows = np.asarray(weights, float).sum(), np.count_nonzero(np.asarray(weights))
    if total < rows / 2:
        raise ValueError(
            f"weights count rows, so each resample would draw only {total:.3g} of these {rows:,}. "
            "Scale the weights to sum to the number of observations."
        )


def _refit(
    call: Call, error: Measure, data: Data, param: OneOrMore | None, key: Array
) -> tuple[Fit, Array, Array]:
    """The fit to one resample, its total error on the rows left out, and their weight."""
    rows, dtype = len(data.X), data.X.dtype
    if data.weights is None:
        drawn = jax.random.randint(key, (rows,), 0, rows, jnp.int32)
        counts = jnp.zeros(rows, dtype).at[drawn].add(1)
        left_out = (counts == 0).astype(dtype)
    else:
        weights = without_derivative("bootstrap in its weights", data.weights)
        total = weights.sum()
        counts = jax.random.multinomial(key, total.round(), weights / total, dtype=dtype)
        # Of a row's copies, this many are expected to be missed by all of its draws.
        left_out = weights * (1 - 1 / jnp.maximum(weights, 1)) ** counts
    fit = call.fit(data._replace(weights=counts), None, param)
    scored = error.coded(fit, Rows.of(data, call.method.keywords))._replace(weights=left_out)
    total, weight = error.total(fit, scored)
    return fit, total, weight


def _solved_coef(draws: Fit) -> Array:
    solved = jnp.expand_dims(draws.converged, range(len(draws.shape), draws.coef.ndim))
    return jnp.where(solved, draws.coef, jnp.nan)


@jax.jit
def _summarise(fit: Fit, draws: Fit, errors: Array, left_out: Array) -> Bootstrap:
    coef, solved = _solved_coef(draws), draws.converged
    left_out = jnp.where(solved, jnp.expand_dims(left_out, range(1, solved.ndim)), 0)
    variance = jnp.nanvar(coef, 0, ddof=1)
    return Bootstrap(
        fit=fit,
        draws=draws,
        se=safe_sqrt(variance),
        bias=jnp.nanmean(coef, 0) - fit.coef,
        selected=jnp.nanmean(jnp.abs(jnp.sign(coef)), 0),
        out_of_bag_error=jnp.where(solved, errors, 0).sum(0) / left_out.sum(0),
        flagged=(~solved.reshape(len(solved), -1).all(1)).sum(),
    )
