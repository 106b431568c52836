"""Fits each fold and measures its error on the rows that it left out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxreg.compression.triangle import block_length, width
from jaxreg.core import Fit, Moments, Status, merge, moments_of, no_moments, pool_moments
from jaxreg.designs import Design
from jaxreg.inputs import Data, Folds
from jaxreg.linalg import divide_or_zero
from jaxreg.runtime import MAX_GRAM_COLUMNS, copy_to_mesh, is_eager, map_batch, moving_jvp, program
from jaxreg.selection.call import Call
from jaxreg.selection.errors import Measure, Rows
from jaxreg.shapes import Loaded, OneOrMore, Options, PyTree

# Below this many products for one Gram matrix, sharing moments saves less than compiling it costs.
_WORTH_SHARING = 1 << 20
_SPARE_ELEMENTS = 1 << 24


class Experiment(NamedTuple):
    """All that the folds share.

    Attributes:
        error: From `load_error`.
        moments: Those of each fold's held-out rows, stacked; or None to fit from the rows.
        blocks: A compressed block for each fold's held-out rows, joined, to fit in place of `data`.
    """

    call: Call
    error: Measure
    data: Data
    moments: Moments | None = None
    blocks: Data | None = None

    def fit(self, param: Array | None, options: Options) -> Fit:
        """The fit to all of `data`, by the quickest route. `moments` must be those of all of it."""
        if self.blocks is None or is_eager():
            return self.call.fit(self.blocks or self.data, self.moments, param, **options)
        return _fit_blocks((self.call, self.data, param, dict(options)), self.blocks)


class Scores(NamedTuple):
    """A fold's mean held-out error and status for each model, and its held-out weight.

    A fold on which no model has an optimum, such as one of a single class, has weight 0.
    """

    error: Any
    status: Any
    weight: Loaded


def shares_moments(call: Call, data: Data, folds: Folds | None = None) -> bool:
    """Whether to take the moments once for many fits. Folds must be a partition of tall data."""
    rows, p = data.X.shape
    if not (call.described and call.described.uses_gram) or isinstance(data.X, Design):
        return False
    if call.method.keywords.get("offset") is not None:
        return False
    if folds is not None and not folds.is_partition:
        return False
    count = 1 if folds is None else len(folds.rows)
    fits = p <= MAX_GRAM_COLUMNS and count * p * p <= max(2 * rows * p, _SPARE_ELEMENTS)
    return rows > p and rows * p * p >= _WORTH_SHARING and fits


def shares_blocks(call: Call, data: Data, folds: Folds) -> bool:
    """Whether to compress each fold once, for a squared loss that is solved from the rows."""
    if not (call.described and call.described.compressible) or isinstance(data.X, Design):
        return False
    rows, p = data.X.shape
    shrinks = rows >= 4 * len(folds.rows) * block_length(data)
    return shrinks and rows * p * p >= _WORTH_SHARING and folds.is_partition


def held_out_moments(data: Data, fold: Folds) -> Moments:
    """The moments of one fold's held-out rows."""
    empty = no_moments(width(data), data.X.dtype)
    return fold.reduce(data, lambda total, block: merge(total, moments_of(block)), empty)


def score_fold(
    experiment: Experiment, param: Any, options: Mapping[str, Any], number: Any, fold: Folds
) -> Scores:
    """Fits the fold's training rows at `param`, with further `options`, and scores the fit."""
    call, error, data, moments, blocks = experiment
    if blocks is not None:
        held_out = jnp.arange(len(blocks.X), dtype=jnp.int32) // block_length(data) == number
        blocks = blocks._replace(weights=jnp.where(held_out, 0, blocks.weights))
    training = data._replace(weights=fold.training_weights(data))
    moments = None if moments is None else pool_moments(moments, without=number)
    fit = Experiment(call, error, training, moments, blocks).fit(param, options)
    return _scores(error, fit, Rows.of(data, {**call.method.keywords, **options}), fold)


@jax.custom_jvp
def _fit_blocks(inputs: tuple[Call, Data, Array | None, Options], blocks: Data) -> Fit:
    call, _, param, options = inputs
    return call.fit(blocks, None, param, **options)


def _fit_blocks_jvp(primals: PyTree, tangents: PyTree) -> tuple[Fit, Fit]:
    # Compressing has no derivative, so that is taken from the rows themselves.
    return moving_jvp(lambda inputs: _fit_blocks.fun(inputs, inputs[1]), primals[0], tangents[0])


_fit_blocks.defjvp(_fit_blocks_jvp, symbolic_zeros=True)


@program()
def _scores(measure: Measure, fit: Fit, rows: Rows, fold: Folds) -> Scores:
    rows = measure.coded(fit, rows)
    if measure.needs_training_rows(fit):
        data = Data(*rows[:3])
        held_out = rows._replace(weights=fold.held_out_weights(data))
        return as_scores(fit, *measure.total(fit, held_out, fold.training_weights(data)))

    def add(so_far: tuple[Array, Array], block: Rows) -> tuple[Array, Array]:
        return jax.tree.map(jnp.add, so_far, measure.total(fit, block))

    shape = *fit.shape, *measure.outputs(rows.y)
    zero, fold = jnp.zeros((), rows.y.dtype), fold.joined() if measure.maximize else fold
    return as_scores(fit, *fold.reduce(rows, add, (jnp.broadcast_to(zero, shape), zero)))


@program()
def scores_of(measure: Measure, fit: Fit, rows: Rows, training: Array | None) -> Scores:
    """The scores on `rows`, whose y is coded already."""
    return as_scores(fit, *measure.total(fit, rows, training))


def as_scores(fit: Fit, total: Array, weight: Array) -> Scores:
    """From the sum of the errors, and the weight that it is over."""
    unbounded = fit.status == Status.NO_OPTIMUM.value
    unusable = unbounded | (fit.status == Status.INVALID.value)
    unusable = unusable.reshape(*fit.shape, *[1] * (total.ndim - len(fit.shape)))
    mean = jnp.where(unusable, jnp.nan, 0) + divide_or_zero(total, weight)
    status = jnp.where(weight == 0, Status.SOLVED.value, fit.status)
    return Scores(mean, status, jnp.where(unbounded.all(), 0, weight))


def score_folds(
    experiment: Experiment, param: OneOrMore | None, options: Options, folds: Folds
) -> Scores:
    """`score_fold` for every fold, inside compiled code."""
    numbered = jnp.arange(len(folds.rows), dtype=jnp.int32), folds
    return map_batch(lambda item: score_fold(experiment, param, options, *item), numbered)


def mean_error(scores: Scores, errors: Array | None = None) -> Array:
    """The mean over folds of their errors, or of `errors`, weighted by their held-out weight."""
    errors = scores.error if errors is None else errors
    weight = scores.weight.reshape(-1, *[1] * (errors.ndim - 1))
    arrays = np if isinstance(errors, np.ndarray) else jnp
    return (arrays.where(weight != 0, errors, 0) * (weight / weight.sum())).sum(0)


def on_device(data: Data) -> Data:
    """Moves the data once, not once for each compiled call. Inside `jit` it stays concrete."""
    if is_eager():
        return copy_to_mesh(data, None)
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, data)
