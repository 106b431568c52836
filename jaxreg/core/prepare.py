"""Centres and scales data for the solvers, and restores the user's units afterwards."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.core.moments import Moments, origin_of, shares_of
from jaxreg.core.problem import GramProblem, RowProblem
from jaxreg.core.products import split, split_moments
from jaxreg.designs import Dense, Design, Gram, faults_of
from jaxreg.inputs import Data
from jaxreg.linalg import (
    Block,
    cached_rows,
    column_means,
    epsilon,
    half_digits,
    map_blocks,
    matmul,
    smallest_square,
    sum_over_rows,
)
from jaxreg.runtime import on_accelerator

# A column is constant if its standard deviation is within this many roundings of its mean.
_ROUNDINGS = 2
_LARGE, _FEWEST_BLOCK_ROWS = 1 << 20, 16


class Units(NamedTuple):
    """What preparing took out of the data.

    Attributes:
        x_mean, y_mean: Zero without an intercept.
        scale: (p,), ones without standardising.
        varies: (p,), False for a constant column (without an intercept, a zero column).
        valid: Whether the data's squares were finite and in range, and the weights usable. If
            not, y is all zeros, so that solvers return at once.
    """

    x_mean: Array
    y_mean: Array
    scale: Array
    varies: Array
    valid: Array

    def restore(self, coef: Array, offset: Array | None = None) -> tuple[Array, Array]:
        """Coefficients (L, p) or (L, p, K) in the user's units, and their intercepts."""
        factor = jnp.where(self.varies, 1 / self.scale, 0)
        if coef.ndim == 2:
            coef = coef * factor[None]
            shift = matmul(coef, self.x_mean)
        else:
            coef = coef * factor[:, None][None]
            shift = matmul(self.x_mean, coef)
        return coef, (self.y_mean[None] if offset is None else offset) - shift


def prepare_rows(
    data: Data, intercept: bool, standardize: bool, center_y: bool = True
) -> tuple[RowProblem, Units]:
    """The problem as centred, scaled rows."""
    w, n = shares_of(data.weights, len(data.X), data.X.dtype)
    y, y_mean, y_square = _center(data.y, w, data.weights, intercept and center_y)
    if isinstance(data.X, Design):
        x_mean, x_square = data.X.moments(w, intercept)
        lost = faults_of(data.X, w, x_mean, x_square).any()
    else:
        X, x_mean, x_square = _center(data.X, w, data.weights, intercept)
        lost = _underflows(origin_of(data.X, data.weights), x_mean, x_square)
    usable = _is_usable(n, x_square, lost)
    y_lost = _underflows(origin_of(data.y, data.weights), y_mean, y_square)
    valid = usable & _is_usable(n, y_square, y_lost)
    units, factor = _units(x_mean, x_square, y_mean, usable, valid, standardize)
    y = jnp.where(units.valid, _zeroed_unless(_varies(y_mean, y_square), y), 0)
    y = y if data.weights is None else _tame(y, w, y_square)
    diagonal = jnp.where(usable, x_square * factor**2, 0)
    design: Design
    if isinstance(data.X, Design):
        design = (data.X.centred(x_mean) if intercept else data.X).scaled(factor)
    else:
        X = jnp.where(usable, X * factor[None], 0)
        design = Dense(X if data.weights is None else _tame(X, w, diagonal))
    w, n = jnp.where(usable, w, 1 / len(w)), jnp.where(usable, n, 1)
    return RowProblem(design, y, w, n, units.scale, diagonal, row_count(data), _grain(y)), units


def prepare_gram(
    data: Data, moments: Moments | None, intercept: bool, standardize: bool
) -> tuple[GramProblem, Units]:
    """The problem as a Gram matrix, from the `moments` of `data` if they are known."""
    if isinstance(data.X, Design):
        rows, units = prepare_rows(data, intercept, standardize)
        return rows.as_gram(), units
    of_x, of_y = split_moments(data) if moments is None else split(moments, data.X.shape[1])
    x_mean, y_mean = of_x.origin + of_x.mean, of_y.origin + of_y.mean
    gram, xy, y_square = of_x.covariance, of_y.xy, of_y.square
    if not intercept:
        gram, xy = gram + jnp.outer(x_mean, x_mean), xy + jnp.outer(x_mean, y_mean)
        x_mean, y_mean, y_square = (
            jnp.zeros_like(x_mean),
            jnp.zeros_like(y_mean),
            y_square + y_mean**2,
        )
    x_square, outputs = jnp.diagonal(gram), data.y.shape[1:]
    usable = _is_usable(of_x.n, x_square, _underflows(of_x.origin, x_mean, x_square))
    valid = usable & _is_usable(of_x.n, y_square, _underflows(of_y.origin, y_mean, y_square))
    y_mean, y_square = y_mean.reshape(outputs), y_square.reshape(outputs)
    units, factor = _units(x_mean, x_square, y_mean, usable, valid, standardize)
    y_counts = valid & _varies(y_mean, y_square)
    xy = (xy * factor[:, None]).reshape(len(factor), *outputs)
    problem = GramProblem(
        design=Gram(jnp.where(usable, gram * factor[None] * factor[:, None], 0)),
        xy=jnp.where(valid, _zeroed_unless(y_counts, xy), 0),
        yy=jnp.where(y_counts, y_square, 0),
        n=jnp.where(usable, of_x.n, 1),
        scale=units.scale,
        diagonal=jnp.where(usable, x_square * factor**2, 0),
        row_count=row_count(data),
        grain=_grain(x_square),
    )
    return problem, units


def row_count(data: Data) -> Array:
    """See `RowProblem`. Unlike the sum of the weights, it does not follow their unit."""
    if data.weights is None:
        return jnp.asarray(len(data.X), data.X.dtype)
    weights = lax.stop_gradient(data.weights)
    whole = (weights == jnp.round(weights)).all()
    return jnp.where(whole, weights, jnp.sign(weights)).sum()


def _grain(like: Array) -> Array:
    return jnp.asarray(epsilon(like), like.dtype)


def _center(
    values: Array, w: Array, weights: Array | None, intercept: bool
) -> tuple[Array, Array, Array]:
    """The centred values, their mean and their mean square."""
    origin = shift = jnp.zeros(values.shape[1:], values.dtype)
    if intercept:
        origin = origin_of(values, weights)
        shift = _summed(
            lambda rows: column_means(rows.once(w), rows.of(values) - origin[None]), values
        )

    def centred(values: Array) -> Array:
        return (values - origin[None]) - shift[None] if intercept else values

    def mean_square(block: Block) -> Array:
        part = centred(block.of(values))
        squares = part**2
        if weights is not None:
            # An extreme value of weight 0 may overflow, and 0 × infinity is NaN.
            ignored = _weightless(part, block.of(w)) & jnp.isinf(squares) & jnp.isfinite(part)
            squares = jnp.where(ignored, 0, squares)
        return sum_over_rows(block.once(w), squares)

    return centred(values), origin + shift, _summed(mean_square, values)


def _summed(of_block: Callable[[Block], Array], values: Array) -> Array:
    """Taken whole, the terms of a large matrix would each be written out first."""
    if values.size < _LARGE or on_accelerator():
        return of_block(Block(0, 0, len(values)))
    about = cached_rows(values.size // len(values), _FEWEST_BLOCK_ROWS)
    # Given a running total, XLA would add a product's terms to it one by one.
    return map_blocks(of_block, len(values), about).sum(0)


def _weightless(values: Array, w: Array) -> Array:
    return (w == 0).reshape(-1, *[1] * (values.ndim - 1))


def _varies(mean: Array, square: Array) -> Array:
    """False when the spread is no more than the round-off in values of this size."""
    return jnp.sqrt(square) > _ROUNDINGS * epsilon(mean) * jnp.abs(mean)


def _underflows(row: Array, mean: Array, square: Array) -> Array:
    """Whether a column that differs from its mean in `row` would pass for a constant."""
    differs = jnp.abs(row - mean) > 8 * _ROUNDINGS * epsilon(mean) * jnp.abs(mean)
    return (differs & (square < smallest_square(square))).any()


def _zeroed_unless(kept: Array, values: Array) -> Array:
    """Zero in value only: a fit to a constant y still moves when y does."""
    return values - jnp.where(kept, 0, lax.stop_gradient(values))


def _is_usable(n: Array, square: Array, lost: Array) -> Array:
    # NaN and infinity reach the mean squares even from a row of weight 0.
    return (n > 0) & jnp.isfinite(n) & jnp.isfinite(square).all() & ~lost


def _units(
    x_mean: Array, x_square: Array, y_mean: Array, usable: Array, valid: Array, standardize: bool
) -> tuple[Units, Array]:
    """The units, and the factor for each column, which is 0 for a constant one.

    `usable` is `valid` for X and the weights alone. Nothing of X's may depend on y, or a `vmap`
    over y would copy it.
    """
    varies = usable & _varies(x_mean, x_square)
    scale = jnp.sqrt(jnp.where(varies, x_square, 1)) if standardize else jnp.ones_like(x_square)
    return Units(x_mean, y_mean, scale, varies, valid), jnp.where(varies, 1 / scale, 0)


def _tame(values: Array, w: Array, square: Array) -> Array:
    """Clips absurd values in rows of weight 0, where 0 × overflow would give NaN."""
    limit = jnp.sqrt(lax.stop_gradient(jnp.nan_to_num(square))) / half_digits(values)
    limit = limit[None]
    absurd = _weightless(values, w) & ~(jnp.abs(values) <= limit)
    return jnp.where(absurd, jnp.sign(values) * limit, values)
