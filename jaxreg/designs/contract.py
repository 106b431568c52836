"""Checks that a user's design does what the solvers take for granted."""

import jax.numpy as jnp
from jax import Array, lax

from jaxreg.designs.base import Design
from jaxreg.linalg import (
    divide_or_zero,
    epsilon,
    irregular,
    matmul,
    noticeable,
    sum_over_rows,
    well_conditioned,
)
from jaxreg.runtime import at, program
from jaxreg.shapes import PerColumn, PerRow

FAULTS = (
    "X has NaN or infinity in a column, or its squares overflow.",
    "X's times, transpose_times and columns do not describe one matrix. Check each against a "
    "small dense copy.",
    "A column of X has a mean so far above its spread that centring its products would lose too "
    "many digits. Subtract the means inside the design, or use float64.",
)


def column_moments(design: Design, w: PerRow, centre: bool) -> tuple[PerColumn, PerColumn]:
    """Each column's mean, or zero, and its mean square about that."""

    def moments(columns: Array) -> tuple[Array, Array]:
        origin = lax.stop_gradient(at(columns, jnp.argmax(w), axis=1))[:, None] * float(centre)
        shift = sum_over_rows(columns - origin, w)[:, None] * float(centre)
        return (origin + shift)[:, 0], sum_over_rows((columns - origin - shift) ** 2, w)

    return design.over_columns(moments)


def faults_of(design: Design, w: PerRow, mean: PerColumn, square: PerColumn) -> Array:
    """Which of `FAULTS` the design has, given its `column_moments`."""
    design, w, mean, square = lax.stop_gradient((design, w, mean, square))
    values, size = w * (irregular(w) - 2), jnp.sqrt(square + mean**2)
    coef = divide_or_zero(irregular(mean), size)
    products, fitted = design.transpose_times(values), design.times(coef)
    by_columns = design.over_columns(lambda columns: sum_over_rows(columns, values))
    allowed = noticeable(w) * jnp.sqrt(matmul(w, fitted**2) + len(coef))
    agree = (jnp.abs(products - by_columns) <= noticeable(w) * size).all()
    agree &= jnp.abs(matmul(values, fitted) - matmul(products, coef)) <= allowed
    spread = jnp.sqrt(square)
    drowned = (spread > 2 * epsilon(w) * size) & (spread < well_conditioned(w) * size)
    return jnp.stack([~jnp.isfinite(size).all(), ~agree, drowned.any()])


def check_design(design: Design, w: PerRow, centre: bool) -> None:
    """Raises for the first of `FAULTS` that a concrete design has."""
    for message, found in zip(FAULTS, _faults(design, w, centre), strict=True):
        if found:
            raise ValueError(message)


@program("centre")
def _faults(design: Design, w: PerRow, centre: bool) -> Array:
    return faults_of(design, w, *column_moments(design, w, centre))
