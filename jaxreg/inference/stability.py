"""Stability selection (Meinshausen and Bühlmann, 2010)."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxreg.core import Fit, Table, Tabular, shrinks
from jaxreg.inference.statements import load_or_nan
from jaxreg.inputs import (
    Argument,
    Data,
    as_array,
    check_count,
    check_values,
    load_placement,
    warn,
)
from jaxreg.linalg import divide_or_zero, resolution
from jaxreg.runtime import is_concrete, program, run_batch, splittable
from jaxreg.selection.call import Call, load_given, with_progress
from jaxreg.selection.leaks import check_leak
from jaxreg.shapes import Key, Number, OneOrMore, PerRow, Scalar, Values

_THRESHOLD = Argument("threshold", 0.5, 1, ends="(]")
_MAX_SELECTED = Argument("max_selected", 0, ends="(]")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Stability(Tabular):
    """How often each column is selected on half of the rows: an immutable pytree.

    Attributes:
        fit: The method's fit to all rows.
        probability: (p,), each column's highest share of half-samples, over the models `used`.
        selected: (p,), whether that reaches `threshold`.
        bound: q² / ((2·threshold − 1)·p), which bounds the expected number of false selections.
        mean_selected: q, the mean number of columns that are in any of the models `used`.
        threshold: The share that makes a column stable.
        path: The share for each model and column, (L, p), or (p,) for one model.
        used: For each model, whether it counts: the simplest do, as far as `max_selected` allows.
        flagged: How many half-samples had a model in use that was not solved, and is left out.
    """

    fit: Fit
    probability: Array
    selected: Array
    bound: Array
    mean_selected: Array
    threshold: Array
    path: Array
    used: Array
    flagged: Array

    def _has_values(self) -> bool:
        return super()._has_values() and not self.bound.ndim

    def _title(self) -> str:
        return (
            f"Stability selection by {self.fit.method}: {np.count_nonzero(self.selected)} of "
            f"{len(self.selected)} columns reach {self.threshold:g}; at most {self.bound:.3g} "
            "false selections are expected"
        )

    def _notes(self) -> list[tuple[int, str]]:
        return [(int(j), "*") for j in np.flatnonzero(self.selected)]

    def _table(self) -> Table:
        if self.bound.ndim:
            raise ValueError("This is a batch of results. Take one of them with jax.tree.map.")
        names = self.fit.names or [f"x{j}" for j in range(len(self.selected))]
        columns = [np.asarray(self.probability), np.asarray(self.selected)]
        return Table(["probability", "selected"], columns, names)


def stability_selection(
    method: Callable[..., Fit],
    X: Values,
    y: Values,
    param: OneOrMore | None = None,
    *,
    key: Key,
    replicates: int = 100,
    threshold: Number = 0.75,
    max_selected: Number | None = None,
    weights: Values | None = None,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> Stability:
    """Refits a method to random halves of the rows, and keeps the columns that most fits select.

    The bound holds if the noise columns are equally likely to be selected, and the method is no
    worse than guessing. A column counts as selected if any of its coefficients is not zero.

    Args:
        method: Any `method(X, y, param, weights=..., **options) -> Fit`, your own included.
        X, y: The data, (n, p) and (n,) or (n, K). Compressed rows cannot be halved.
        param: One model or a grid. None takes the method's default path on all the data.
        key: A JAX random key.
        replicates: How many half-samples. They are drawn in pairs that share no row.
        threshold: The share of half-samples that makes a column stable, above 0.5.
        max_selected: Ends the path before the mean number of columns selected so far exceeds it.
            The default is √(0.8·p), rounded up, for a default path, and no limit for your own.
        weights: (n,). They count rows, so the copies of a row may fall in either half.
        mesh, batch_size, progress: As in `replicate`.
        **options: Passed to `method`.
    """
    given = with_progress(method, options, progress)
    call, data, param = load_given(method, (X, y, weights), param, given)
    check_values(data, call.names)
    (rows, p), dtype, key = data.X.shape, data.X.dtype, splittable(key)
    if rows < 4:
        raise ValueError(f"stability_selection needs at least 4 rows to halve, but X has {rows}.")
    numbers = np.arange(check_count("replicates", replicates, minimum=2), dtype=np.int32)
    if max_selected is None:
        max_selected = math.ceil(math.sqrt(0.8 * p)) if param is None else math.inf
    limits = (
        load_or_nan(_THRESHOLD, threshold, dtype),
        load_or_nan(_MAX_SELECTED, max_selected, dtype),
    )
    placement = load_placement(mesh, batch_size, progress)

    data = data if all(map(is_concrete, jax.tree.leaves(data))) else lax.stop_gradient(data)
    fit = call.fit(data, None, param)
    if len(fit.shape) > 1:
        raise ValueError(f"method must return one model or one path, not shape {fit.shape}.")
    grid = fit.param if fit.shape else None
    grid = grid if param is None else as_array("param", param).astype(dtype)
    check_leak(call, data, grid, {})
    halves = run_batch(_on_half, (call, data, grid, key), numbers, placement, "half-samples")
    result = _summarise(fit, halves, *limits)
    if is_concrete(result.flagged) and result.flagged:
        warn(
            f"{int(result.flagged):,} of {replicates:,} half-samples had a model that was not "
            "solved, which is left out. Half of the rows may be too few for this method.",
            RuntimeWarning,
        )
    return result


class _Half(NamedTuple):
    """For each of L models on one half-sample, its (L, p) columns and whether it was solved."""

    chosen: Array
    solved: Array


def _on_half(shared: tuple[Call, Data, Array | None, Key], number: Scalar) -> _Half:
    call, data, grid, key = shared
    weights = jnp.ones(len(data.y), data.y.dtype) if data.weights is None else data.weights
    half = half_of(jax.random.fold_in(key, number // 2), weights, number % 2 == 1)
    fit = call.fit(data._replace(weights=half), None, grid)
    solved = fit.converged.reshape(-1)
    chosen = (fit.coef != 0).reshape(len(solved), data.X.shape[1], -1).any(2)
    return _Half(chosen & solved[:, None], solved)


def half_of(key: Key, weights: PerRow, second: Array) -> PerRow:
    """The weights of one of two random halves, which share no copy of a row.

    Single rows are dealt out evenly. Each copy of a repeated row tosses a coin.
    """
    dealing, tossing = jax.random.split(key)
    copies = jnp.floor(weights)
    single = (weights > 0) & (copies < 2)
    draws = jax.random.bits(dealing, weights.shape, jnp.uint32)
    place = jnp.argsort(jnp.lexsort((draws, ~single))).astype(jnp.int32)
    size = single.sum(dtype=jnp.int32) // 2
    dealt = jnp.where(second, (place >= size) & (place < 2 * size), place < size)
    heads = jax.random.binomial(tossing, jnp.where(copies >= 2, copies, 0), 0.5, dtype=copies.dtype)
    share = divide_or_zero(jnp.where(second, copies - heads, heads), copies)
    return weights * jnp.where(single, dealt.astype(copies.dtype), share)


@program()
def _summarise(fit: Fit, halves: _Half, threshold: Scalar, max_selected: Scalar) -> Stability:
    dtype, p = threshold.dtype, halves.chosen.shape[2]
    counts = halves.solved.sum(0, dtype)
    path = divide_or_zero(halves.chosen.sum(0, dtype), counts[:, None])
    direction = shrinks(fit)
    complexity = path.sum(1) if direction is None else fit.param.reshape(-1)
    order = jnp.argsort(-complexity if direction else complexity)
    so_far = lax.cummax(halves.chosen[:, order].astype(jnp.int8), axis=1)
    # A half-sample that solved nothing selected nothing, which must not flatter the bound.
    sizes = divide_or_zero(so_far.sum((0, 2), dtype), lax.cummax(counts[order]))
    sizes = jnp.maximum(sizes, lax.cummax(path[order].sum(1)))
    # A mean of counts that equals a limit must not miss it by round-off.
    margin = 1 + resolution(sizes)
    within = (sizes <= max_selected * margin).at[0].set(True)
    used, size = within[jnp.argsort(order)], jnp.where(within, sizes, 0).max()
    known = (used & (counts > 0)).any() & ~jnp.isnan(threshold + max_selected)
    probability = jnp.where(known, jnp.where(used[:, None], path, 0).max(0), jnp.nan)
    size = jnp.where(known, size, jnp.nan)
    return Stability(
        fit=fit,
        probability=probability,
        selected=probability * margin >= threshold,
        bound=size**2 / ((2 * threshold - 1) * p),
        mean_selected=size,
        threshold=threshold,
        path=jnp.where(counts[:, None] > 0, path, jnp.nan).reshape(*fit.shape, p),
        used=used.reshape(fit.shape),
        flagged=(used[None] & ~halves.solved).any(1).sum(dtype=jnp.int32),
    )
